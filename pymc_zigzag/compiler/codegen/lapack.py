"""Dense algebra as direct calls to SciPy's BLAS and LAPACK, which leave nothing to compile.

Fortran takes every argument by its address, and sees a matrix in C's order as its transpose.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from pytensor.graph.basic import Apply, Variable

from pymc_zigzag.compiler.codegen import factors
from pymc_zigzag.compiler.codegen.statements import (
    Access,
    Buffer,
    NodeCall,
    Operand,
    array_of,
    in_c_order,
    with_array,
)
from pymc_zigzag.graph.ops import op_name

if TYPE_CHECKING:
    from pymc_zigzag.compiler.codegen.lowering import Lowering

_CALL = 60  # The operations of a call that has nothing to do.
_PER_ENTRY = 1.0  # These are for packing a matrix.
_PER_PRODUCT = {
    "dgemm": 0.04,
    "dtrsm": 0.06,
    "dtrsv": 0,
    "dpotrf": 0.08,
    "dpotri": 0.08,
    "dscal": 0,
}


class _Matrix(NamedTuple):
    stored: Access | np.ndarray  # This is contiguous, in C's order.
    is_transposed: bool  # Whether Fortran sees the transpose of the matrix.

    @property
    def entries(self) -> Operand:
        array = array_of(self.stored)
        return with_array(self.stored, array if self.is_transposed else array.T)

    @property
    def height(self) -> int:
        """The length of one of Fortran's columns."""
        return array_of(self.stored).shape[1]


def lower_algebra(lowering: "Lowering", node: Apply) -> list[Operand] | None:
    """Return None for a node that has no such routine."""
    rule = _RULES.get(op_name(node))
    arrays = [lowering.values[variable] for variable in (*node.inputs, *node.outputs)]
    if not rule or not all(isinstance(a, np.ndarray) and a.size and a.ndim <= 2 for a in arrays):
        return None
    is_batched = getattr(node.op, "batch_ndim", lambda _: 0)(node)
    if is_batched or node.outputs[0].dtype != "float64":
        return None
    return [rule(lowering, node)]


def _product(lowering: "Lowering", node: Apply) -> Operand:
    left, right = (_matrix(lowering, source) for source in node.inputs)
    (rows, inner), columns = array_of(left.entries).shape, array_of(right.entries).shape[1]
    out = in_c_order(Buffer(rows * columns), (rows, columns))
    flips = ["N" if matrix.is_transposed else "T" for matrix in (right, left)]
    factors = right.stored, right.height, left.stored, left.height
    arguments = [*flips, columns, rows, inner, 1.0, *factors, 0.0, out, columns]
    _call(lowering, "dgemm", arguments, [out], rows * inner * columns)
    return out


def _cholesky(lowering: "Lowering", node: Apply) -> Operand:
    """PyTensor gives NaN for a matrix that is not positive definite."""
    op, size = getattr(node.op, "core_op", node.op), len(lowering.values[node.inputs[0]])
    if size <= factors.LARGEST:
        return factors.factor(lowering, lowering.entries(node.inputs[0]), op.lower)
    is_read = np.tri(size) if op.lower else np.tri(size).T
    factor = _matrix(lowering, node.inputs[0], is_changed=True, mask=is_read)
    failure = in_c_order(Buffer(1), ())  # The bits of a whole number, which is 0 or not.
    arguments = [_triangle(factor, op.lower), size, factor.stored, size, failure]
    _call(lowering, "dpotrf", arguments, [factor.stored, failure], size**3 / 6)
    scale = lowering.assign(in_c_order(Buffer(1), ()), "Switch", [failure, np.nan, 1.0])
    _call(lowering, "dscal", [size * size, scale, factor.stored, 1], [factor.stored], 0)
    return factor.entries


def _triangular_solve(lowering: "Lowering", node: Apply) -> Operand:
    op = getattr(node.op, "core_op", node.op)
    x = _matrix(lowering, node.inputs[1], is_changed=True)
    _substitute(lowering, _matrix(lowering, node.inputs[0]), op.lower, False, op.unit_diagonal, x)
    return _shaped(x, lowering.values[node.outputs[0]])


def _cholesky_solve(lowering: "Lowering", node: Apply) -> Operand:
    """An inverse takes a third of the work of solving for the identity."""
    is_lower, (root, right) = getattr(node.op, "core_op", node.op).lower, node.inputs
    size = len(lowering.values[root])
    if right not in lowering.held and np.array_equal(lowering.values[right], np.eye(size)):
        if size <= factors.LARGEST:
            return factors.inverse(lowering, lowering.entries(root), is_lower)
        inverse, failure = _matrix(lowering, root, is_changed=True), in_c_order(Buffer(1), ())
        arguments = [_triangle(inverse, is_lower), size, inverse.stored, size, failure]
        _call(lowering, "dpotri", arguments, [inverse.stored, failure], size**3 / 3)
        half, places = inverse.entries, array_of(inverse.entries)
        return with_array(half, np.where(np.tri(size, dtype=bool) == is_lower, places, places.T))
    factor, x = _matrix(lowering, root), _matrix(lowering, right, is_changed=True)
    for is_flipped in (not is_lower, is_lower):
        _substitute(lowering, factor, is_lower, is_flipped, False, x)
    return _shaped(x, lowering.values[node.outputs[0]])


def _substitute(
    lowering: "Lowering", a: _Matrix, is_lower: bool, is_flipped: bool, is_unit: bool, x: _Matrix
) -> None:
    """Multiply `x` in place by the inverse of the triangle `a`, or of its transpose."""
    size, count = array_of(x.entries).shape
    on_right = x.is_transposed and count > 1
    flip = "NT"[is_flipped ^ a.is_transposed ^ on_right]
    flags = [_triangle(a, is_lower), flip, "NU"[bool(is_unit)]]
    if count == 1:
        return _call(lowering, "dtrsv", [*flags, size, a.stored, size, x.stored, 1], [x.stored], 0)
    shape = array_of(x.stored).shape[::-1]
    arguments = ["LR"[on_right], *flags, *shape, 1.0, a.stored, size, x.stored, x.height]
    return _call(lowering, "dtrsm", arguments, [x.stored], size**2 * count / 2)


def _triangle(matrix: _Matrix, is_lower: bool) -> str:
    return "UL"[bool(is_lower) ^ matrix.is_transposed]


def _shaped(x: _Matrix, value: np.ndarray) -> Operand:
    return with_array(x.entries, array_of(x.entries).reshape(value.shape))


def _matrix(
    lowering: "Lowering", source: Variable, is_changed: bool = False, mask: np.ndarray | None = None
) -> _Matrix:
    """Return a matrix, or a vector as a column, in its own order. It is copied if need be."""
    operand = lowering.entries(source)
    array = array_of(operand).reshape(len(array_of(operand)), -1)
    operand, is_access = with_array(operand, array), isinstance(operand, Access)
    is_in_rows = not is_access or array.shape[1] == 1 or abs(int(array[0, 1] - array[0, 0])) == 1
    ordered = array if is_in_rows else array.T
    if isinstance(operand, Access) and not (is_changed or operand.buffer.is_lent):
        if np.array_equal(ordered.ravel(), np.arange(operand.buffer.size)):
            return _Matrix(Access(operand.buffer, ordered), is_in_rows)
    elif not (is_access or is_changed):
        return _Matrix(np.ascontiguousarray(array), True)
    copy = _Matrix(in_c_order(Buffer(array.size), ordered.shape), is_in_rows)
    target = copy.entries
    assert isinstance(target, Access)
    if mask is None:
        lowering.assign(target, "Identity", [operand])
    else:
        lowering.assign(target, "Switch", [mask, operand, 0.0])
    return copy


def _call(lowering: "Lowering", name: str, arguments: list, writes: list, products: float) -> None:
    def by_address(argument: object) -> Access | np.ndarray:
        if isinstance(argument, Access | np.ndarray):
            return argument
        if isinstance(argument, str):
            return np.array([ord(argument)], np.uint8)
        return np.array([argument], float if isinstance(argument, float) else np.int32)

    module = "cython_lapack" if name.startswith("dpo") else "cython_blas"
    address = get_cython_function_address(f"scipy.linalg.{module}", name)
    operands = tuple(map(by_address, arguments))
    entries = (name != "dscal") * sum(array_of(operand).size for operand in operands)
    cost = _CALL + _PER_ENTRY * entries + _PER_PRODUCT[name] * products
    lowering.steps.append(NodeCall(address, operands, writes, cost, is_fortran=True))


_RULES = {
    "Dot": _product,
    "Dot22": _product,
    "Cholesky": _cholesky,
    "pymc_zigzag.FactorPullback": factors.pullback,
    "SolveTriangular": _triangular_solve,
    "CholeskySolve": _cholesky_solve,
}
