"""The `Skeleton` class: what users ask of the continuous path."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pymc.model import Model

from pymc_zigzag.base.checks import check_count
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.skeleton import batch_means, levels, reading
from pymc_zigzag.skeleton.events import Events
from pymc_zigzag.skeleton.integrals import Batches, cross_moments, integrate
from pymc_zigzag.skeleton.observable import Labelled, Observable
from pymc_zigzag.skeleton.paths import Paths, walk
from pymc_zigzag.skeleton.scale import UserScale

Function = Callable[[xr.Dataset], Any]


class Skeleton:
    """The continuous paths of all chains. Get one from `Skeleton.from_idata` or `direct`.

    Results have the model's names and dims, on the user's (constrained) scale. Time runs on the
    clock of the textbook process: unconstrained coordinates have a root mean square speed of 1.

    The dims that results add are `time`, `event`, `quantile` and `point`. Where the model has a dim
    or a variable of that name, the added one ends in an underscore.
    """

    def __init__(
        self, paths: Sequence[Paths], chains: np.ndarray, scale: UserScale, n_grad: float | None
    ) -> None:
        self._paths, self._chains, self._scale, self._n_grad = paths, chains, scale, n_grad
        self._speeds = [bundle.whitening.mean_speed() for bundle in paths]
        self._moments: dict[int, Batches] = {}

    @classmethod
    def from_idata(
        cls,
        idata: compat.Result,
        *,
        model: Model | None = None,
        var_names: str | Sequence[str] | None = None,
        block: int | None = None,
    ) -> "Skeleton":
        """Read the path from a result of `ZigZag(skeleton=True)` or of `sample`.

        Parameters
        ----------
        idata : InferenceData or DataTree
            The result, as it was sampled.
        model : pm.Model, optional
            Needed for Deterministics, and for transforms other than log and logit. By default
            the model in context.
        var_names : list of str, optional
            Free variables, their unconstrained forms (`sigma_log__`) or Deterministics. By
            default the free variables that ZigZag sampled.
        block : int, optional
            Which step's path to read, where several ZigZag steps recorded one.
        """
        model = Model.get_context(error_if_none=False) if model is None else model
        names = [var_names] if isinstance(var_names, str) else var_names
        return cls(*reading.load(idata, model, names, block))

    def __repr__(self) -> str:
        names = quoted(self._scale.columns.templates)
        return f"<Skeleton of {names}: {len(self._chains)} chains, {self.n_switches} switches>"

    @property
    def n_switches(self) -> int:
        """The number of switches, over all chains."""
        return int(sum(paths.switch_counts().sum() for paths in self._paths))

    @property
    def duration(self) -> xr.DataArray:
        """The length in time of each chain's path."""
        lengths = [(p.end - p.begin) * s for p, s in zip(self._paths, self._speeds, strict=True)]
        return xr.DataArray(np.concatenate(lengths), {"chain": self._chains}, "chain")

    def events(self, chain: Hashable = None, max_switches: int | None = None) -> Events:
        """The event chain of one chain.

        This is the one method that builds a switches × coordinates array.

        Parameters
        ----------
        chain : int, optional
            The chain's label. By default the first.
        max_switches : int, optional
            Where to stop. By default at the end.
        """
        if max_switches is not None:
            check_count("max_switches", max_switches, least=1)
        return Events.along(self._one_chain(chain), self._scale, max_switches)

    def position(self, time: ArrayLike, chain: Hashable = None) -> xr.Dataset:
        """Return where the chains were at one or more times.

        Parameters
        ----------
        time : float or array
            Counted from the chain's start.
        chain : int, optional
            One chain's label. By default all.
        """
        bundles = self._paths if chain is None else [self._one_chain(chain)]
        speeds = [paths.whitening.mean_speed() for paths in bundles]
        shortest = min((p.end - p.begin).min() * s for p, s in zip(bundles, speeds, strict=True))
        times = np.atleast_1d(np.asarray(time, float))
        if times.ndim > 1 or not (
            times.size and np.all((times >= 0) & (times <= shortest * (1 + 1e-12)))
        ):
            raise ValueError(
                f"`time` must be a number or a list of numbers from 0 to {shortest:g}, where the "
                f"first path ends; got {time!r}."
            )
        cuts, order = np.unique(times, return_inverse=True)
        units = [np.full(len(p.end), 1 / s) for p, s in zip(bundles, speeds, strict=True)]
        values = self._values_at(bundles, cuts, units)[:, order]
        dim = self._scale.columns.unused("time")
        leading = {"chain": self._chains if chain is None else [chain], dim: times}
        result = self._scale.columns.label(values, leading)
        result = result if chain is None else result.isel(chain=0)
        return result if np.ndim(time) else result.isel({dim: 0})

    def to_idata(self, draws: int = 1000) -> compat.Result:
        """An ArviZ result whose posterior holds equally spaced points of the paths.

        Parameters
        ----------
        draws : int
            How many points to take from each chain.
        """
        check_count("draws", draws, least=1)
        cuts = np.arange(1, draws + 1) / draws
        values = self._values_at(
            self._paths, cuts, [paths.end - paths.begin for paths in self._paths]
        )
        leading = {"chain": self._chains, "draw": np.arange(draws)}
        return compat.result_from({"posterior": self._scale.columns.label(values, leading)})

    def mean(self, *, by_chain: bool = False) -> xr.Dataset:
        """The time average of each variable.

        Parameters
        ----------
        by_chain : bool
            Give one value for each chain, and not one for all.
        """
        return self.moment(1, by_chain=by_chain)

    def moment(self, k: int, *, by_chain: bool = False) -> xr.Dataset:
        """The time average of each variable's `k`th power.

        Parameters
        ----------
        k : int
            The power.
        by_chain : bool
            Give one value for each chain, and not one for all.
        """
        check_count("k", k, least=1)
        return self._average(k, None, by_chain)

    def average(self, function: Function, *, by_chain: bool = False) -> Labelled:
        """The time average of any function, by quadrature.

        Parameters
        ----------
        function : function of a Dataset
            From the variables along the dimension `point`, to values along it.
        by_chain : bool
            Give one value for each chain, and not one for all.
        """
        return self._average(1, function, by_chain)

    def variance(self) -> xr.Dataset:
        """The posterior variance of each variable."""
        observable, batches = self._integrate(1, None)
        return observable.label(batches.variance)

    def covariance(self, first: str | None = None, second: str | None = None) -> xr.DataArray:
        """The posterior covariance of two variables.

        Parameters
        ----------
        first : str, optional
            A variable. With no names you get the matrix of them all.
        second : str, optional
            By default `first`. A dim that both have gets the suffix `_bis` the second time.
        """
        columns = self._scale.columns
        mean = self._integrate(1, None)[1].mean()
        names = [] if first is None else [first, second or first]
        self._check_names(names)
        rows, cols = [columns.spans[name] for name in names] or [slice(None)] * 2
        matrix = cross_moments(self._paths, self._scale, mean, rows, cols)
        if not names:
            return xr.DataArray(matrix, [("row", columns.names()), ("column", columns.names())])
        a, b = (columns.templates[name] for name in names)
        b = b.rename({key: f"{key}_bis" for key in {*b.dims, *b.coords} & {*a.dims, *a.coords}})
        return xr.DataArray(
            matrix.reshape(a.shape + b.shape), {**a.coords, **b.coords}, a.dims + b.dims
        )

    def tail_probability(
        self, threshold: float | Mapping[str, ArrayLike], *, by_chain: bool = False
    ) -> xr.Dataset:
        """`P(x ≥ threshold)`.

        Parameters
        ----------
        threshold : float or dict
            One for all variables, or numbers or arrays by name.
        by_chain : bool
            Give one value for each chain, and not one for all.
        """
        columns = self._scale.columns
        named: Mapping[Any, ArrayLike] = (
            threshold if isinstance(threshold, Mapping) else dict.fromkeys(columns.spans, threshold)
        )
        self._check_names(list(named))
        level = np.full(columns.size, np.inf)
        for name, value in named.items():
            shape = columns.templates[name].shape
            try:
                level[columns.spans[name]] = np.broadcast_to(
                    np.asarray(value, float), shape
                ).ravel()
            except (TypeError, ValueError):
                level[:] = np.nan
            if np.isnan(level).any():
                raise ValueError(
                    f"`threshold` for '{name}' must be a number or numbers of shape {shape}; got "
                    f"{value!r}."
                )
        shares = levels.share_above(self._paths, self._scale, level)
        if by_chain:
            return columns.label(shares, {"chain": self._chains})[list(named)]
        weights = np.concatenate([paths.end - paths.begin for paths in self._paths])
        return columns.label(np.average(shares, axis=0, weights=weights))[list(named)]

    def quantile(self, q: ArrayLike) -> xr.Dataset:
        """The values below which the path spends the shares `q` of its time.

        Parameters
        ----------
        q : float or array
            Between 0 and 1.
        """
        shares = np.atleast_1d(np.asarray(q, float))
        if shares.ndim > 1 or not (shares.size and np.all((shares > 0) & (shares < 1))):
            raise ValueError(
                f"`q` must be a number or a list of numbers between 0 and 1; got {q!r}."
            )
        values = levels.quantiles(self._paths, self._scale, shares)
        dim = self._scale.columns.unused("quantile")
        result = self._scale.columns.label(values, {dim: shares})
        return result if np.ndim(q) else result.isel({dim: 0})

    def asymptotic_variance(self, moment: int = 1, *, function: Function | None = None) -> Labelled:
        """`σ²` such that the average over a time `T` has variance `σ² / T`, by batch means.

        Parameters
        ----------
        moment : int
            The power of each variable that is averaged.
        function : function of a Dataset, optional
            What to average in place of that; see `average`.
        """
        observable, _, error = self._squared_error(moment, function)
        return observable.label(error * float(self.duration.sum()))

    def mcse(self, moment: int = 1, *, function: Function | None = None) -> Labelled:
        """The Monte Carlo standard error of the time average.

        Parameters
        ----------
        moment : int
            The power of each variable that is averaged.
        function : function of a Dataset, optional
            What to average in place of that; see `average`.
        """
        observable, _, error = self._squared_error(moment, function)
        return observable.label(np.sqrt(error))

    def ess(self, moment: int = 1, *, function: Function | None = None) -> Labelled:
        """How many independent draws would be as precise. It can exceed the number of switches.

        Parameters
        ----------
        moment : int
            The power of each variable that is averaged.
        function : function of a Dataset, optional
            What to average in place of that; see `average`.
        """
        observable, batches, error = self._squared_error(moment, function)
        with np.errstate(invalid="ignore", divide="ignore"):
            return observable.label(batches.variance / error)

    def ess_per_switch(self, moment: int = 1, *, function: Function | None = None) -> Labelled:
        """The measure of efficiency in the theory of the process.

        Parameters
        ----------
        moment : int
            The power of each variable that is averaged.
        function : function of a Dataset, optional
            What to average in place of that; see `average`.
        """
        return self.ess(moment, function=function) / self.n_switches

    def ess_per_gradient(self, moment: int = 1, *, function: Function | None = None) -> Labelled:
        """The measure of efficiency in practice: ESS per evaluation of the model after warm-up.

        Parameters
        ----------
        moment : int
            The power of each variable that is averaged.
        function : function of a Dataset, optional
            What to average in place of that; see `average`.
        """
        if self._n_grad is None:
            raise ValueError("Direct simulation evaluates no gradients. Use `ess_per_switch`.")
        return self.ess(moment, function=function) / self._n_grad

    def _check_names(self, names: list[str]) -> None:
        if unknown := [name for name in names if name not in self._scale.columns.spans]:
            raise ValueError(
                f"The skeleton has no variable {quoted(unknown)}. Choose from "
                f"{quoted(self._scale.columns.spans)}, or add it with `var_names` in `from_idata`."
            )

    def _one_chain(self, label: Hashable) -> Paths:
        matches = [0] if label is None else np.flatnonzero(self._chains == label)
        if not len(matches):
            raise ValueError(f"`chain` must be one of {self._chains}; got {label!r}.")
        row = matches[0]
        return self._paths[0].chain(row) if len(self._paths) == 1 else self._paths[row]

    def _values_at(
        self, bundles: Sequence[Paths], cuts: np.ndarray, units: list[np.ndarray]
    ) -> np.ndarray:
        values = [
            self._scale(paths.position(part.z))
            for paths, unit in zip(bundles, units, strict=True)
            for part in walk(paths, cuts, unit, switches=False)
        ]
        return np.concatenate(values).reshape(-1, len(cuts), self._scale.columns.size)

    def _integrate(self, power: int, function: Function | None) -> tuple[Observable, Batches]:
        check_count("moment", power, least=1)
        observable = Observable(self._scale, power, function)
        if function is None and power in self._moments:
            return observable, self._moments[power]
        straight = all(map(self._scale.is_linear_along, self._paths))
        degree = 2 * power if straight and function is None else None
        count = batch_means.batches_per_chain(
            self.n_switches, len(self._chains), self._scale.columns.size
        )
        batches = integrate(self._paths, observable, degree, count)
        if function is None:
            self._moments[power] = batches
        return observable, batches

    def _average(self, power: int, function: Function | None, by_chain: bool) -> Labelled:
        observable, batches = self._integrate(power, function)
        if by_chain:
            return observable.label(batches.by_chain(), {"chain": self._chains})
        return observable.label(batches.mean())

    def _squared_error(
        self, power: int, function: Function | None
    ) -> tuple[Observable, Batches, np.ndarray]:
        observable, batches = self._integrate(power, function)
        variance, unsettled = batch_means.estimate(batches)
        if unsettled.any():
            warnings.warn(
                f"The variance estimate for {quoted(observable.columns.owners(unsettled))} keeps "
                "growing with the batch length, or rests on a few long excursions, so its MCSE and "
                "ESS cannot be trusted. Either the run is too short, or the tails are so heavy "
                "that no central limit theorem holds. Run longer, or summarise by quantiles.",
                stacklevel=3,
            )
        return observable, batches, variance / batches.duration.sum()
