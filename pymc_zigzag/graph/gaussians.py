"""The gradient of a Gaussian's logp in its covariance `K`, in closed form.

PyMC writes that logp with `L = cholesky(K)`, as `-Σ log Lᵢᵢ - |L⁻¹ r|² / 2`. The way back through
the factor takes six times the work of `(a aᵀ - K⁻¹) / 2`, with `a = K⁻¹ r`. Any other way back
through a factor, as in a latent Gaussian process, becomes one Op that the compiler knows.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.linalg import cho_solve, solve_triangular

from pymc_zigzag.graph.ops import core_op, op_name
from pymc_zigzag.graph.rewriting import rebuilt

# This maps the slope of logp in a part to the slopes in what that part is a function of.
WayBack = Callable[[Variable], list[tuple[Variable, Variable]]]


class FactorPullback(OpFromGraph):
    """This maps a lower factor, and the slopes in it, to those in its matrix's lower triangle."""


def with_closed_forms(logp: Variable) -> Variable:
    """Return a function whose gradient is that of logp, but cheaper."""
    return _cut(_cut(logp, _gaussian_part), _factor)


def _cut(logp: Variable, find: Callable[[Apply, list[Variable]], WayBack | None]) -> Variable:
    """Cut off the nodes for which there is a way back, and add terms that have its slopes."""
    parts: dict[Variable, WayBack] = {}

    def cut_off(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if (back := find(node, inputs)) is None or not parts.keys().isdisjoint(ancestors(inputs)):
            return None
        parts[part := disconnected_grad(node.op(*inputs))] = back
        return [part]

    (cut,) = rebuilt([logp], cut_off)
    if not parts:
        return logp
    slopes = pt.grad(cut, list(parts), disconnected_inputs="ignore", return_disconnected="none")
    ways = zip(parts.values(), slopes, strict=True)
    pairs = [pair for back, slope in ways if slope is not None for pair in back(slope)]
    return pt.add(cut, *((disconnected_grad(slope) * x).sum() for x, slope in pairs))


def _gaussian_part(node: Apply, inputs: list[Variable]) -> WayBack | None:
    if op_name(node) != "Sum" or not (term := inputs[0].owner):
        return None
    return _log_determinant(node, term) or _squares(node, term)


def _factor(node: Apply, inputs: list[Variable]) -> WayBack | None:
    if (root := _root(node.outputs[0])) is not node.outputs[0] or root.dtype != "float64":
        return None

    def back(slope: Variable) -> list[tuple[Variable, Variable]]:
        factor, bar = pt.dmatrix(), pt.dmatrix()
        lower = pt.tri(factor.shape[0]) - pt.eye(factor.shape[0]) / 2
        half = solve_triangular(factor.T, lower * (factor.T @ pt.tril(bar)), lower=False, b_ndim=2)
        both = solve_triangular(factor.T, half.T, lower=False, b_ndim=2)
        return [(inputs[0], FactorPullback([factor, bar], [lower * (both + both.T)])(root, slope))]

    return back


def _log_determinant(total: Apply, term: Apply) -> WayBack | None:
    diagonal = term.inputs[0].owner if op_name(term) == "Log" else None
    if not (diagonal and op_name(diagonal) == "ExtractDiag" and total.outputs[0].ndim == 0):
        return None
    if getattr(diagonal.op, "offset", None) != 0 or (root := _root(diagonal.inputs[0])) is None:
        return None
    inverse = cho_solve((root, True), pt.eye(root.shape[0], dtype=root.dtype), b_ndim=2)
    return lambda slope: [_in_covariance(root, slope / 2 * inverse)]


def _squares(total: Apply, term: Apply) -> WayBack | None:
    base, *power = term.inputs
    is_two = (
        op_name(term) == "Pow" and isinstance(power[0], Constant) and np.all(power[0].data == 2)
    )
    solve = base.owner if is_two or op_name(term) == "Sqr" else None
    if not (solve and op_name(solve) == "SolveTriangular"):
        return None
    op, (matrix, residual), axes = core_op(solve), solve.inputs, total.op.axis
    is_plain = op.lower and op.b_ndim == 1 and not op.unit_diagonal and base.ndim <= 2
    if not (is_plain and base.type == term.outputs[0].type and base.ndim == residual.ndim):
        return None
    if (root := _root(matrix)) is None or (axes is not None and base.ndim - 1 not in axes):
        return None

    def back(slope: Variable) -> list[tuple[Variable, Variable]]:
        a = solve_triangular(root.T, pt.atleast_2d(base).T, lower=False, b_ndim=2)
        weighted = a * slope
        in_residual = 2 * (weighted.T if base.ndim == 2 else weighted[:, 0])
        return [_in_covariance(root, -weighted @ a.T), (residual, in_residual)]

    return back


def _root(matrix: Variable) -> Variable | None:
    """Return the lower Cholesky factor of one matrix, if that is all that `matrix` is."""
    node = matrix.owner
    if node and op_name(node) == "DimShuffle" and tuple(node.op.new_order) == ("x", 0, 1):
        return _root(node.inputs[0])
    is_root = node and op_name(node) == "Cholesky" and core_op(node).lower and matrix.ndim == 2
    return matrix if is_root else None


def _in_covariance(root: Variable, slope: Variable) -> tuple[Variable, Variable]:
    """The factor reads only the lower triangle, which so gets the slope of its mirror image too."""
    index = pt.arange(root.shape[0])
    return root.owner.inputs[0], slope * (1 + pt.sign(index[:, None] - index)).astype(root.dtype)
