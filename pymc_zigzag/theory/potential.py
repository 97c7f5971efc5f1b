"""A model with one scalar variable as a potential on the line, and where its mass lies."""

import functools

import numpy as np
from pymc.model import Model

from pymc_zigzag.api.outputs import Outputs
from pymc_zigzag.compiler.target import Binding, Target
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.graph.variables import is_continuous
from pymc_zigzag.process.evaluation import evaluate_rows
from pymc_zigzag.process.state import Tally

DEPTH = 600.0  # The density counts as far as exp(-DEPTH) of its peak.

_FARTHEST = 1e30
_MOST_MODES = 100
_SCAN = np.logspace(-14, 14, 28 * 600)
# Panel edges around a mode, in units of its width: even at first, then geometric.
_LADDER = np.sinh(np.concatenate([np.arange(0, 4, 1 / 64), np.arange(4, np.log(_FARTHEST), 1 / 8)]))


@functools.lru_cache(maxsize=4)
def _compiled(model: Model, n_terms: int) -> tuple[Target, Outputs]:
    """`n_terms` renews the cache when the model has been added to."""
    values = model.value_vars
    point = model.initial_point(0)
    if len(values) != 1 or point[values[0].name].size != 1 or not is_continuous(values[0]):
        raise ValueError(
            "The theory covers a model with one continuous scalar variable; this one has "
            f"{quoted(f'{v.name} {v.dtype}{point[v.name].shape}' for v in values) or 'none'}."
        )
    target = Target(model, values, point)
    return target, Outputs(model, target.layout, [target.layout.blocks[0].name])


class Potential:
    def __init__(self, model: Model) -> None:
        if not hasattr(model, "value_vars"):
            raise TypeError(f"`model` must be a pm.Model; got {model!r}.")
        target, self._outputs = _compiled(model, len(model.named_vars))
        point = model.initial_point(0)
        self.block = target.layout.blocks[0]
        self._initial = target.layout.flatten(point)[0]
        if target.layout.angles.any():
            raise self.refusal("is periodic")
        self._call = Binding(target, point).call

    def potential(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`U` and `U'`. Where either is not finite, `U` is infinite."""
        output = -evaluate_rows(self._call.foreign, Tally(), x.reshape(-1, 1))
        output[~np.isfinite(output).all(axis=1)] = np.inf, 0.0
        return output[:, 0].reshape(x.shape), output[:, 1].reshape(x.shape)

    def variable(self, x: np.ndarray) -> np.ndarray:
        """The variable on the user's scale, from a vector of unconstrained positions."""
        return self._outputs(x[:, None])[self.block.name].reshape(x.shape).astype(float)

    def panel_edges(self) -> tuple[np.ndarray, float]:
        """Edges that resolve every mode and reach far into both tails, and the highest mode."""
        scan = np.unique([c + sign * _SCAN for c in (0.0, self._initial) for sign in (-1, 1)])
        modes, dips = self._turning_points(scan)
        if not len(modes):
            raise self.refusal("has no mode")
        heights = self.potential(modes)[0]
        order = np.argsort(heights)[:_MOST_MODES]
        modes = modes[order][heights[order] < heights.min() + DEPTH]
        peak = heights.min()

        edges = [dips]
        for rank, mode in enumerate(modes):
            for sign in (-1, 1):
                rise = self.potential(mode + sign * _SCAN[::60])[0] - heights[order][rank]
                width = _SCAN[::60][np.argmax(np.abs(rise) > 0.5)] if rise[-1] > 0.5 else None
                if width is None:
                    raise self.refusal("does not fall away on both sides")
                edges.append(mode + sign * width * (_LADDER if rank == 0 else _LADDER[:320:2]))
        x = np.unique(np.concatenate(edges))
        depth = self.potential(x)[0] - peak
        first, last = np.flatnonzero(depth < DEPTH)[[0, -1]]
        if np.isinf(depth[first:last]).any():
            raise self.refusal("vanishes between its modes")
        for end, beyond in ((first, first - 1), (last, last + 1)):
            overflow = self.block.transform and abs(x[end]) > 30
            if (
                0 <= beyond < len(x)
                and np.isinf(depth[beyond])
                and depth[end] < 30
                and not overflow
            ):
                raise self.refusal("ends at a wall")
        return x[first : last + 1], float(modes[0])

    def refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"The density of '{self.block.name}' {fault}. The theory needs a proper density that "
            "is positive and continuous on the whole unconstrained line."
        )

    def _turning_points(self, scan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The minima and the maxima of `U`, by bisection where its slope changes sign."""
        value, slope = self.potential(scan)
        scan = scan[np.isfinite(value)]
        rising = slope[np.isfinite(value)] > 0
        turns = np.flatnonzero(rising[1:] != rising[:-1])
        low = scan[turns]
        high = scan[turns + 1]
        at_low = rising[turns]
        for _ in range(60):
            middle = (low + high) / 2
            like_low = (self.potential(middle)[1] > 0) == at_low
            low, high = np.where(like_low, middle, low), np.where(like_low, high, middle)
        return low[~at_low], low[at_low]
