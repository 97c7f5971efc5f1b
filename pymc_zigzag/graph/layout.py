"""Which coordinates of the flat unconstrained vector belong to which variable."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from pymc.logprob.transforms import CircularTransform
from pymc.model import Model
from pytensor.graph.basic import Variable

Point = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Block:
    name: str  # The user knows it as "sigma".
    value_name: str  # PyMC samples it as "sigma_log__".
    shape: tuple[int, ...]
    dtype: str
    transform: str  # The name of the transform's class, or "".


@dataclass(frozen=True)
class Layout:
    blocks: tuple[Block, ...]
    periodic: frozenset[str] = field(default=frozenset(), compare=False)  # The names of angles.

    @classmethod
    def of(cls, model: Model, value_vars: Sequence[Variable], point: Point) -> "Layout":
        blocks = []
        periodic = set()
        for value in value_vars:
            rv = model.values_to_rvs[value]
            transform = model.rvs_to_transforms.get(rv)
            kind = "" if transform is None else type(transform).__name__
            blocks.append(
                Block(rv.name, value.name, np.shape(point[value.name]), value.dtype, kind)
            )
            if _is_circular(transform):
                periodic.add(rv.name)
        return cls(tuple(blocks), frozenset(periodic))

    @cached_property
    def spans(self) -> list[tuple[Block, slice]]:
        ends = np.cumsum([0] + [math.prod(block.shape) for block in self.blocks]).tolist()
        return [(block, slice(ends[k], ends[k + 1])) for k, block in enumerate(self.blocks)]

    @property
    def size(self) -> int:
        return self.spans[-1][1].stop

    @property
    def n_continuous(self) -> int:
        return sum(math.prod(b.shape) for b in self.blocks if b.dtype.startswith("float"))

    def flatten(self, point: Point) -> np.ndarray:
        parts = [np.ravel(point[block.value_name]) for block in self.blocks]
        return np.concatenate(parts, dtype=np.float64)

    def split(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Copies of the value variables, from flat vectors along the last axis of `x`."""
        return {
            block.value_name: x[..., span].astype(block.dtype).reshape(x.shape[:-1] + block.shape)
            for block, span in self.spans
        }

    def label(self, coordinate: int) -> str:
        """One coordinate's name, such as `sigma_log__[2]`."""
        block, span = next(pair for pair in self.spans if coordinate < pair[1].stop)
        index = ", ".join(map(str, np.unravel_index(coordinate - span.start, block.shape)))
        return f"{block.value_name}[{index}]" if index else block.value_name

    def transformed_by(self, transform: str) -> np.ndarray:
        """A mask of the coordinates that have this transform, or with "" none."""
        return self._mask([block.transform == transform for block in self.blocks])

    def _mask(self, by_block: list[bool]) -> np.ndarray:
        return np.repeat(by_block, [math.prod(block.shape) for block in self.blocks])

    @property
    def angles(self) -> np.ndarray:
        """A mask of the coordinates in which logp has the period 2π."""
        return self._mask([block.name in self.periodic for block in self.blocks])

    def owners(self, mask: np.ndarray) -> list[str]:
        """The variables with a coordinate in `mask`."""
        return [block.name for block, span in self.spans if mask[span].any()]


def _is_circular(transform: Any) -> bool:
    """In a chain of transforms, the last is the one whose values are sampled."""
    if chained := getattr(transform, "transform_list", None):
        return _is_circular(chained[-1])
    return isinstance(transform, CircularTransform)


def quoted(names: Iterable[object]) -> str:
    return ", ".join(f"'{name}'" for name in names)
