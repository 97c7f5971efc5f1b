"""The Zig-Zag sampler as a PyMC step."""

import warnings
from abc import ABCMeta
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import cloudpickle
import numpy as np
from pymc.model import Model, modelcontext
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomState, get_random_generator
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_zigzag.api import pointwise
from pymc_zigzag.api.names import check_result, check_visible
from pymc_zigzag.api.stepper import Stepper
from pymc_zigzag.base.checks import ExcessRate
from pymc_zigzag.base.notices import Sender
from pymc_zigzag.chain.sources import compile_source, own_variables
from pymc_zigzag.compat.versions import ChainAwareStep, sample_arguments, variables_of_other_steps
from pymc_zigzag.graph.layout import Layout, Point, quoted
from pymc_zigzag.graph.variables import choose_variables, is_continuous
from pymc_zigzag.options.bounds import Bound
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.state import STATS
from pymc_zigzag.skeleton.records import STAT

# PyMC renames `model_logp` to `lp` in the result.
_STAT_NAMES = tuple("model_logp" if name == "lp" else name for name in STATS.names or ())


class _Stats(dict[str, Any]):
    """Stats that survive a compound step, which leaves `lp` at 0 in all steps but its last."""

    def pop(self, key: str, default: Any = None) -> Any:
        return self[key] if key == "model_logp" else super().pop(key, default)


@dataclass_state
class ZigZagState(StepMethodState):
    tune: bool
    saved_chain: bytes


@Sequence.register
class _StandsForAStep(ABCMeta):
    """`pm.sample` takes a sequence of steps, so the class is one: of a step with the defaults."""

    def __iter__(cls) -> Iterator[Any]:
        if not (arguments := sample_arguments()):
            return  # Some other code is looking at the class.
        if Model.get_context(error_if_none=False) is None:
            raise TypeError(
                "`step=ZigZag` needs a model's context. Call pm.sample inside `with model:`, or "
                "write `step=ZigZag(model=model)`."
            )
        yield cls(model=arguments["model"], compile_kwargs=arguments["compile_kwargs"])


class ZigZag(ChainAwareStep, metaclass=_StandsForAStep):
    """The Zig-Zag sampler, for `pm.sample(step=ZigZag())` or, with the defaults, `step=ZigZag`.

    Parameters
    ----------
    vars : list of variables, optional
        What to sample. By default all variables that no other step is given or claims.
    tolerance : float
        The share of switches that thinning may get wrong. It governs the bias.
    interval : float, optional
        The time between draws, in posterior standard deviations travelled. Tuned by default.
    precondition : {"auto", "dense", "low-rank", "diagonal", "none", "transport"}
        The whitening learnt in warm-up. "auto" is dense up to 200 coordinates and low-rank above,
        and also speeds up the exponential tails of transformed variables. In a hierarchy or a
        latent series it first whitens the effects given their hyperparameters, if that pays.
        "transport" does so whether it pays or not.
    method : {"auto", "thinning", "adjusted"}
        "adjusted" is the Metropolis-adjusted Zig-Zag, exact for any target. "auto" thins, unless
        warm-up finds a wall, a jump, a wrong gradient, or that thinning is the slower.
    skeleton : bool
        Keep the continuous path after warm-up, for `Skeleton.from_idata`. The chain then thins
        even where the adjusted method would be faster.
    bound : GradientBound or HessianBound, optional
        A proven bound to thin against, in place of the learnt bound.
    excess_rate : float or function, optional
        Switches beyond the necessary ones, per coordinate and unit of distance on the
        unconstrained scale. A function takes the flat unconstrained position, and returns one
        rate or one per coordinate.
    max_grad : int
        The cap on gradients per draw.
    subsample : bool or int
        Estimate the gradient of a tall likelihood from a batch of rows, of this size or with True
        of a tuned one. The draws remain those of the full posterior.
    sticky : bool
        Sample each product of a Bernoulli indicator and a continuous coefficient as a spike and a
        slab. The step then takes the indicators too.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. With any `compile_kwargs`, PyTensor compiles the model in place of
        ZigZag's own vector code: with Numba, unless they name another `mode`.
    """

    name = "zigzag"
    default_blocked = True
    stats_dtypes_shapes: dict[str, tuple[Any, Any]] = {  # noqa: RUF012 (PyMC sets it per instance)
        **{name: (STATS[k].type, []) for k, name in enumerate(_STAT_NAMES)},
        "diverging": (bool, []),  # PyMC wants the very type that its NUTS declares.
        "warning": (SamplerWarning, None),
    }
    _state_class: ClassVar[type] = ZigZagState

    def __new__(cls, vars: Variable | Sequence[Variable] | None = None, **options: Any) -> Any:
        """PyMC would make an unblocked step of every variable, whether it is ours or not."""
        if options.get("blocked") is False and (options.get("sticky") or options.get("subsample")):
            raise ValueError("`sticky` and `subsample` need one block. Drop `blocked=False`.")
        if vars is None and options.get("blocked") is False:
            vars = choose_variables(modelcontext(options.get("model")), None)
        return (
            super().__new__(cls, **options)
            if vars is None
            else super().__new__(cls, vars, **options)
        )

    def __init__(
        self,
        vars: Variable | Sequence[Variable] | None = None,
        *,
        tolerance: float = 1e-4,
        interval: float | None = None,
        precondition: str = "auto",
        method: str = "auto",
        skeleton: bool = False,
        bound: Bound | None = None,
        excess_rate: ExcessRate = None,
        max_grad: int = 50_000,
        subsample: bool | int = False,
        sticky: bool = False,
        model: Model | None = None,
        rng: RandomState = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._options = Options(
            tolerance,
            interval,
            precondition,
            method,
            skeleton,
            bound,
            excess_rate,
            max_grad,
            subsample,
            sticky,
        )
        self._model = modelcontext(model)
        self._compile_kwargs = compile_kwargs
        if vars is None and not blocked:  # A discrete variable could not be a block of its own.
            vars = choose_variables(self._model, None)
        self._vars = own_variables(self._model, vars, self._options)
        # These are left to any other step that `pm.sample` turns out to have for them.
        self._spare = [v for v in self._vars if vars is None and not (sticky or is_continuous(v))]
        self.rng = get_random_generator(rng)
        self.blocked = blocked
        if skeleton:
            self.stats_dtypes_shapes = self.stats_dtypes_shapes | {STAT: (object, [])}
            self.stats_dtypes = [
                {name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}
            ]
        self._sender = Sender()
        self._compile(self._model.initial_point(0) if initial_point is None else initial_point)
        self.begin_chain()

    @property
    def vars(self) -> list[Variable]:
        """`pm.sample` asks for these before it does anything else with its steps."""
        if self._spare and (taken := variables_of_other_steps(self).intersection(self._spare)):
            self._vars = [v for v in self._vars if v not in taken]
            self._spare = [v for v in self._spare if v not in taken]
            self._compile(self._model.initial_point(0))
        return self._vars

    def _compile(self, point: Point) -> None:
        self._source = compile_source(
            self._model, self._vars, point, self._options, self._compile_kwargs
        )

    def begin_chain(self) -> None:
        self.tune = True
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self._stepper: Stepper | None = None

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        if self._stepper is None:
            reshaped = Layout.of(self._model, self._vars, point) != self._source.returned
            if reshaped or not self._source.suits(point):  # New data can do either.
                self._compile(point)
            tune = (self.warmup_length or None) if self.tune else 0
            self._stepper = Stepper(self._source, point, self.rng, tune)
        values, row, record = self._stepper.draw(self._source, point, self.rng, self.tune)
        stats = _Stats(zip(_STAT_NAMES, row, strict=True), warning=None)
        chain = self._stepper.chain
        if chain.notices:
            stats["warning"] = self._sender.warning(chain.notices.copy())
            chain.notices.clear()
        if self._options.skeleton:
            stats[STAT] = record
        return {**point, **values}, [stats]

    @property
    def saved_chain(self) -> bytes:
        """The chain's part of `sampling_state`."""
        return b"" if self._stepper is None else self._stepper.to_bytes()

    @saved_chain.setter
    def saved_chain(self, saved: bytes) -> None:
        self._stepper = cloudpickle.loads(saved) if saved else None

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        return Competence.COMPATIBLE if has_grad and is_continuous(var) else Competence.INCOMPATIBLE

    def _review(self, arguments: dict[str, Any]) -> None:
        """Refuse a result that would lose a variable, and warn of what it should not hold."""
        kept = arguments.get("var_names")
        idata_kwargs = arguments.get("idata_kwargs") or {}
        if arguments.get("return_inferencedata"):
            check_result(self._model, kept, idata_kwargs)
            check_visible(self._model, idata_kwargs)
        if costly := [name for name in self._source.costly if kept is None or name in kept]:
            warnings.warn(
                f"pm.sample computes {quoted(costly)} for every draw, on all rows, which undoes "
                "`subsample`, or on a random pm.Minibatch. Leave it out with `var_names`, or use "
                "pymc_zigzag.sample.",
                stacklevel=2,
            )
        if batched := pointwise.divide(self._model, idata_kwargs)[1]:
            warnings.warn(
                f"pm.sample stores the log likelihood of {quoted(batched)} for a random, scaled "
                "pm.Minibatch in each draw, which is of no use for LOO or WAIC. Use "
                "pymc_zigzag.sample, which stores that of all rows.",
                stacklevel=2,
            )

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        self._sender.begin_run()  # This is PyMC's one call per run in the main process.
        self._review(sample_arguments())
        # PyMC's own columns leave room for one more at a width of 80.
        column = TextColumn("{task.fields[n_grad]}", table_column=Column("Grads"))
        return [column], {"n_grad": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict[str, Any]], dict[str, Any]]]:
        return (lambda stats: {"n_grad": stats["n_grad"]},)
