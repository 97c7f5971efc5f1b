"""Finding the skeleton in a result, and making sure that it is the one behind its draws."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pymc.model import Model

from pymc_zigzag.base.stats import count_gradients
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.skeleton import group, records, stored
from pymc_zigzag.skeleton.parsing import require
from pymc_zigzag.skeleton.paths import Paths, walk
from pymc_zigzag.skeleton.scale import UserScale

_DRAWS_CHECKED = 8


class Loaded(NamedTuple):
    paths: list[Paths]
    chains: np.ndarray
    scale: UserScale
    n_grad: float


def load(
    idata: compat.Result, model: Model, var_names: Sequence[str] | None, block: int | None
) -> Loaded:
    posterior = compat.require_group(idata, "posterior")
    stats = compat.require_group(idata, "sample_stats")
    source = _find(idata, stats, block)
    if not all(posterior.sizes.get(dim) and source.sizes.get(dim) for dim in ("chain", "draw")):
        raise ValueError(
            "The result has lost its `chain` or `draw` dimension. Select with a list or a slice, "
            "as in `idata.sel(chain=[0])`."
        )
    labels = {dim: posterior[dim].values for dim in ("chain", "draw")}
    rows, draws = (_positions(source, dim, labels[dim]) for dim in ("chain", "draw"))
    read: Any = group.read_chain if isinstance(source, xr.Dataset) else records.read_chain
    chains = [_cut(read(source.isel(chain=row)), draws) for row in rows]
    require(len({chain.layout for chain in chains}) == 1, "its chains have different variables")

    example = chains[0].paths.position(chains[0].paths.start[0])
    scale = UserScale(chains[0].layout, example, posterior, model, var_names)
    for row, chain in enumerate(chains):
        with np.errstate(all="ignore"):
            _check_against_draws(chain, scale, posterior.isel(chain=row))
    stats = stats.sel(labels)
    if stats["n_discontinuities"].any():
        warnings.warn(
            "Thinning met a wall or a jump on this path, so averages along it may be biased. "
            "Sample with method='adjusted' and no skeleton, and average over the draws.",
            stacklevel=3,
        )
    return Loaded([c.paths for c in chains], labels["chain"], scale, count_gradients(stats))


def _find(idata: compat.Result, stats: xr.Dataset, block: int | None) -> Any:
    if (numeric := compat.group(idata, group.GROUP)) is not None:
        return numeric.compute()
    if records.STAT not in stats:
        if "adjusted" in stats and stats["adjusted"].any():
            raise stored.no_path()
        raise ValueError(
            "The result has no skeleton. Sample with ZigZag(skeleton=True), or with "
            "pymc_zigzag.sample(skeleton=True), which keeps it however large it grows."
        )
    strings = stats[records.STAT].compute()
    extra = [dim for dim in strings.dims if dim not in ("chain", "draw")]
    count = strings.sizes[extra[0]] if extra else 1
    if block not in range(count) and (count > 1 or block is not None):
        raise ValueError(
            f"The result holds the paths of {count} ZigZag step(s). Choose one with `block`, from "
            f"0 to {count - 1} in the order of the steps."
        )
    return strings.isel({extra[0]: block or 0}) if extra else strings


def _positions(source: Any, dim: str, labels: np.ndarray) -> np.ndarray:
    index = source.get_index(dim)
    positions = index.get_indexer(labels) if index.is_unique else np.array([-1])
    if (positions < 0).any():
        raise ValueError(
            f"The skeleton and the posterior do not have the same `{dim}` labels, so one was "
            "sliced or joined without the other. Pass the result as it was sampled."
        )
    return positions


def _cut(chain: stored.StoredChain, draws: np.ndarray) -> stored.StoredChain:
    """The part of the path that led to these draws."""
    require(draws.max() < len(chain.draw_end), "it has fewer draws than labels")
    start, end = chain.draw_start[draws], chain.draw_end[draws]
    if not (np.array_equal(start[1:], end[:-1]) and start[0] >= 0 and (end >= start).all()):
        raise ValueError(
            "The result has been thinned or reordered along `draw`, so its draws no longer mark "
            "out one stretch of path. Pass the result as it was sampled."
        )
    require(end[-1] > start[0], "its draws take no time")
    paths = chain.paths._replace(begin=start[:1].copy(), end=end[-1:].copy())
    return stored.StoredChain(chain.layout, paths, start, end)


def _check_against_draws(chain: stored.StoredChain, scale: UserScale, draws: xr.Dataset) -> None:
    """Replay the path to a few draws. That also exposes the wrong model, or changed data."""
    picked = np.unique(np.linspace(0, len(chain.draw_end) - 1, _DRAWS_CHECKED).astype(int))
    cuts = chain.draw_end[picked] - chain.paths.begin[0]
    parts = walk(chain.paths, cuts, np.ones(1), switches=False, velocities=True)
    replayed = scale(np.concatenate([chain.paths.position_after(p.z, p.velocity) for p in parts]))
    wrong, coefficients = [], chain.paths.reparameterization.coefficients
    resting = chain.layout.owners(np.isin(np.arange(chain.layout.size), coefficients))
    for name, span in scale.columns.spans.items():
        if name in draws and draws[name].shape[1:] == scale.columns.templates[name].shape:
            drawn = draws[name].isel(draw=picked).values.reshape(len(picked), -1).astype(float)
            if name in resting:  # A draw has such a coefficient from its prior while it is out.
                drawn = drawn * (replayed[:, span] != 0)
            slack = 1e-4 * np.ptp(drawn, axis=0) + 1e-300
            if not np.isclose(replayed[:, span], drawn, 1e-5, slack, equal_nan=True).all():
                wrong.append(name)
    if wrong:
        raise ValueError(
            f"The path does not pass through the draws of {quoted(wrong)}. Pass the result as it "
            "was sampled, and the model (with the data) that it was sampled from."
        )
