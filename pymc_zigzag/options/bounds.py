"""Bounds that the user can prove, as bounds on the rate for the thinning kernel."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.process.state import Evaluation


class Bound(ABC):
    predicts: bool  # Whether the bound is centred on the last gradient, rather than on zero.

    def __init__(self, value: ArrayLike, most_dimensions: int, shapes: str) -> None:
        name = type(self).__name__
        try:
            self.value = np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(f"{name} takes {shapes}; got {value!r}.") from None
        if self.value.ndim > most_dimensions or self.value.size == 0:
            raise ValueError(f"{name} takes {shapes}; got shape {self.value.shape}.")
        diagonal = np.diag(self.value) if self.value.ndim == 2 else self.value
        if not (np.isfinite(self.value).all() and (diagonal > 0).all()):
            raise ValueError(
                f"{name} must be finite and above 0 in every coordinate; got {value!r}."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({np.array2string(self.value, threshold=8)})"

    def check_size(self, layout: Layout) -> None:
        if self.value.ndim and len(self.value) != layout.size:
            order = ", ".join(f"{block.value_name} {block.shape}" for block in layout.blocks)
            raise ValueError(
                f"`bound` has shape {self.value.shape}, but there are {layout.size} unconstrained "
                f"coordinates. Give a scalar, or entries for these in this order: {order}."
            )

    @abstractmethod
    def widths(self, whitening: Whitening) -> tuple[ArrayLike, ArrayLike]:
        """The bound's offset and slope in each whitened coordinate."""

    @abstractmethod
    def complaint(self, anchor: Evaluation, trial: Evaluation, layout: Layout) -> str:
        """Say where the bound failed between two points, and the least that would have held."""


class GradientBound(Bound):
    """The promise that `|∂ logp / ∂xᵢ| ≤ Kᵢ` everywhere, on PyMC's unconstrained scale.

    Parameters
    ----------
    K : float or vector
        One bound for all coordinates, or one for each.
    """

    predicts = False

    def __init__(self, K: ArrayLike) -> None:
        super().__init__(K, 1, "a number, or a vector with one entry per coordinate")

    def widths(self, whitening: Whitening) -> tuple[ArrayLike, ArrayLike]:
        return np.concatenate([(np.abs(a) * self.value).sum(axis=1) for a in _axes(whitening)]), 0.0

    def complaint(self, anchor: Evaluation, trial: Evaluation, layout: Layout) -> str:
        needed = np.abs(trial.output[1:])
        stated = np.broadcast_to(self.value, needed.shape)
        worst = int(np.argmax(needed / stated))
        return (
            f"The gradient bound is too small for '{layout.label(worst)}': it is "
            f"{stated[worst]:.6g}, and at least {needed[worst]:.6g} is needed."
        )


class HessianBound(Bound):
    """The promise that `|vᵀ H v| ≤ vᵀ L v` for all `v`, where `H` is the Hessian of logp anywhere.

    Like `GradientBound`, it is stated on PyMC's unconstrained scale.

    Parameters
    ----------
    L : float, vector or matrix
        A symmetric positive semi-definite matrix, such as `XᵀX / 4` for logistic regression. A
        vector stands for a diagonal matrix, and a number for a multiple of the identity.
    """

    predicts = True

    def __init__(self, L: ArrayLike) -> None:
        super().__init__(L, 2, "a number, a vector or a square matrix")
        matrix = self.value
        if matrix.ndim == 2:
            if matrix.shape[0] != matrix.shape[1]:
                raise ValueError(f"HessianBound's matrix must be square; got shape {matrix.shape}.")
            unit = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
            if not np.allclose(unit, unit.T, atol=1e-6) or np.linalg.eigvalsh(unit)[0] < -1e-6:
                raise ValueError(
                    "HessianBound's matrix must be symmetric and positive semi-definite. If it "
                    "bounds the Hessian entry by entry, pass its row sums."
                )

    def _apply(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.value if self.value.ndim == 2 else rows * self.value

    def widths(self, whitening: Whitening) -> tuple[ArrayLike, ArrayLike]:
        # With M the bound in whitened coordinates, |(H θ)ᵢ| ≤ sqrt(Mᵢᵢ · θᵀMθ) by Cauchy-Schwarz,
        # and θᵀMθ ≤ Σ|Mᵢⱼ| for every velocity θ.
        diagonal, total = [], 0.0
        for axes in _axes(whitening):
            pushed = self._apply(axes)
            diagonal.append((pushed * axes).sum(axis=1))
            total += np.abs(whitening.transpose(pushed)).sum()
        return 0.0, np.sqrt(np.maximum(np.concatenate(diagonal), 0) * total)

    def complaint(self, anchor: Evaluation, trial: Evaluation, layout: Layout) -> str:
        # The bound implies ΔgᵀL⁻¹Δg ≤ ΔxᵀLΔx. The ratio of the two sides says how far it is off.
        move = trial.x - anchor.x
        change = trial.output[1:] - anchor.output[1:]
        if self.value.ndim == 2:
            stated = np.diag(self.value)
            solved = np.linalg.solve(self.value + 1e-12 * np.diag(stated), change)
        else:
            stated = np.broadcast_to(self.value, move.shape)
            solved = change / stated
        factor = np.sqrt(change @ solved / (move @ self._apply(move)))
        worst = int(np.argmax(change**2 / stated))
        return (
            f"The Hessian bound is too small, most of all for '{layout.label(worst)}': it must be "
            f"at least {factor:.6g} times as large, so {factor * stated[worst]:.6g} there in place "
            f"of {stated[worst]:.6g}."
        )


def _axes(whitening: Whitening, at_once: int = 256) -> Iterator[np.ndarray]:
    """The columns of the whitening matrix, as rows, a few at a time."""
    size = len(whitening.scale)
    for first in range(0, size, at_once):
        yield whitening.forward(np.eye(min(at_once, size - first), size, first))
