"""The group `state` of a result, and reading a run back from a result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_zigzag.base import trees
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.graph.layout import Block, Layout
from pymc_zigzag.process.engine import Switches
from pymc_zigzag.process.state import STATS, Draws
from pymc_zigzag.runs.stretch import Stretch
from pymc_zigzag.skeleton import group as skeleton

GROUP = "state"


def add_state(idata: compat.Result, recipe: trees.Tree, stretches: Mapping[int, Stretch]) -> None:
    states = [
        trees.encode({"recipe": recipe, "n_draws": own.end, "last": _last(own), "chain": own.state})
        for own in stretches.values()
    ]
    table = np.zeros((len(states), max(map(len, states))), np.uint8)
    for row, state in zip(table, states, strict=True):
        row[: len(state)] = state
    dims = ("chain", compat.unused("state_byte", compat.dims_of(idata)))
    attrs = {"format_version": trees.VERSION}
    compat.set_group(
        idata, GROUP, xr.Dataset({"state": (dims, table)}, {"chain": [*stretches]}, attrs)
    )


def _last(stretch: Stretch) -> list[float]:
    """The logp of the last draws ties a state to its chain."""
    return stretch.draws.stats["lp"][-3:].tolist()


def read(idata: compat.Result) -> tuple[trees.Tree, Layout, dict[int, Stretch]]:
    """Return the recipe of a run, the layout of its posterior, and its chains in that layout."""
    posterior, stats = (compat.require_group(idata, name) for name in ("posterior", "sample_stats"))
    if (states := compat.group(idata, GROUP)) is None:
        raise ValueError(
            "The result has no state from which to resume. Only pymc_zigzag.sample stores one, and "
            "it is lost when results are joined. Sample again."
        )
    paths = compat.group(idata, skeleton.GROUP)
    arrays = {str(name): array.values for name, array in posterior.data_vars.items()}
    layout = Layout(tuple(Block(k, k, a.shape[2:], a.dtype.name, "") for k, a in arrays.items()))
    stretches, count = {}, posterior.sizes.get("draw", 0)
    is_whole = "chain" in posterior.dims and stats.sizes.get("draw") == count
    for row, chain in enumerate(posterior["chain"].values.tolist() if is_whole else ()):
        stored = trees.decode(states["state"].sel(chain=chain).values)
        draws = Draws.empty(count, layout.size)
        draws.x[:] = np.hstack([array[row].reshape(count, -1) for array in arrays.values()])
        for name in STATS.names or ():
            draws.stats[name] = stats[name].sel(chain=chain).values
        switches, draws.time[:] = None, 0.0
        if paths is not None:
            _, path, _, draws.time[:] = skeleton.read_chain(paths.sel(chain=chain))
            switches = Switches(path.time, path.coordinate, path.landings)
        stretches[chain] = own = Stretch(
            0, draws, draws.rows(0, 0), switches, None, stored["chain"]
        )
        is_whole &= (stored["n_draws"], stored["last"]) == (count, _last(own))
    if not (is_whole and stretches):
        raise ValueError(
            "The result has been sliced or thinned along `draw`, so it does not end where its "
            "chains did. Resume it as it was sampled; selecting chains by a list is fine."
        )
    return stored["recipe"], layout, stretches
