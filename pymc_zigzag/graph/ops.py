"""What each Op means: the one table that the transport, subsampling and sticking all read.

To teach them an Op, add its name to a line of `_TABLE`. One that is not there is opaque: it is
still evaluated, but nothing is assumed of it.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_zigzag.graph import axes
from pymc_zigzag.graph.axes import Rule


class Kind(Enum):
    ENTRYWISE = auto()  # An entry of the output is a function of the same entry of each input.
    MOVE = auto()  # It is a copy of an entry of an input.
    READ = auto()  # It is such a copy, written `source[index]`.
    WRITE = auto()  # `source[index] = values`, or `+=`.
    REDUCTION = auto()  # It reduces over `op.axis`.
    RUNNING = auto()  # Accumulated along `op.axis`.
    DOT = auto()
    SOLVE = auto()
    FACTOR = auto()  # It factorises a matrix.
    CHECK = auto()  # Its first input, if the others are all true.
    SHAPE = auto()
    OTHER = auto()  # Entries mix in some other way.
    OPAQUE = auto()


class Linear(Enum):
    """This says in which of its operands an Op is linear."""

    NONE = auto()
    ALL = auto()  # Together, as a sum is.
    EACH = auto()  # While the others are fixed, as a product is.
    FIRST = auto()
    SECOND = auto()


class Meaning(NamedTuple):
    kind: Kind
    linear: Linear = Linear.NONE
    operands: slice = slice(None)  # The inputs whose entries reach the output; not shapes or tests.
    axes: Rule | None = None  # How the index of the rows passes through.
    # For an Op that can kink or jump, the smooth piece that entries are on: from the node, the
    # output and the inputs.
    piece: Callable[..., Any] | None = None
    continuous: bool = False  # Its pieces meet, so it only kinks.
    costly: bool = False  # It calls the mathematical library.
    shaped: bool = False  # The shape of the output is among its inputs.
    opens: bool = False  # An inner graph whose stated gradient is only a faster form of its own.

    @property
    def moves(self) -> bool:
        return self.kind in (Kind.MOVE, Kind.READ, Kind.WRITE)


def _entrywise(linear: Linear = Linear.NONE, **rest: Any) -> Meaning:
    return Meaning(Kind.ENTRYWISE, linear, axes=axes.same, **rest)


def _move(rule: Rule | None, operands: slice = slice(1), **rest: Any) -> Meaning:
    return Meaning(Kind.MOVE, Linear.ALL, operands, rule, **rest)


def _winner(node: Apply, out: np.ndarray, x: np.ndarray) -> ArrayLike:
    return x == (out if node.op.axis is None else np.expand_dims(out, node.op.axis))


def _order(node: Apply, out: np.ndarray, x: np.ndarray, *axis: int) -> ArrayLike:
    return np.argsort(x, *axis or [node.op.axis])


def _whole_part(node: Apply, out: np.ndarray, x: np.ndarray) -> ArrayLike | None:
    return out if is_float(node.inputs[0]) and not is_float(node.outputs[0]) else None


_TABLE = {
    "Add Sub Neg Identity": _entrywise(Linear.ALL),
    "Cast": _entrywise(Linear.ALL, piece=_whole_part),
    "Switch Second": _entrywise(Linear.ALL, operands=slice(1, None)),
    "Mul": _entrywise(Linear.EACH),
    "TrueDiv": _entrywise(Linear.FIRST),
    "Exp Log Log1p Softplus Sigmoid GammaLn Tanh Erfc Log1mexp": _entrywise(costly=True),
    "Pow Sqr Sqrt Reciprocal Exp2 Expm1 Log2 Log10 Sin Cos Sinh Cosh ArcSin ArcCos ArcTan ArcSinh "
    "ArcCosh ArcTanh Deg2Rad Rad2Deg Erf Erfcx Erfinv Erfcinv NdtriExp Owens_t Gamma Psi TriGamma "
    "PolyGamma GammaInc GammaIncC GammaIncInv GammaIncCInv GammaL GammaU BetaInc BetaIncInv Hyp2F1 "
    "I0 I1 I0e I1e Iv Ive J0 J1 Jv Kve XlogX XlogY0 EQ NEQ AND OR XOR Invert IsNan IsInf": (
        _entrywise()
    ),
    "LT GT LE GE Sign Floor Ceil Trunc RoundHalfToEven RoundHalfAwayFromZero IntDiv": _entrywise(
        piece=lambda node, out, *inputs: out
    ),
    "Abs": _entrywise(piece=lambda node, out, x: x > 0, continuous=True),
    "Maximum Minimum Clip": _entrywise(
        piece=lambda node, out, x, *ends: np.sign(1.0 * out - x), continuous=True
    ),
    "Mod": _entrywise(piece=lambda node, out, x, y: x // y),
    "Tan": _entrywise(piece=lambda node, out, x: np.round(x / np.pi)),
    "ArcTan2": _entrywise(piece=lambda node, out, y, x: out < 0),
    "ViewOp DeepCopyOp CpuContiguous SpecifyAssumptions ScalarFromTensor TensorFromScalar "
    "TensorFromXTensor XTensorFromTensor ZeroGrad DisconnectedGrad GradClip GradScale": _move(
        axes.first
    ),
    "DimShuffle": _move(axes.shuffled),
    "SpecifyShape": _move(axes.first, shaped=True),
    "Alloc": _move(axes.broadcast, shaped=True),
    "Reshape JoinDims SplitDims": _move(axes.reshaped, shaped=True),
    "Join": _move(axes.joined, slice(None)),
    "MakeVector": _move(None, slice(None)),
    "Split Repeat ExtractDiag": _move(None),
    "Subtensor AdvancedSubtensor AdvancedSubtensor1": Meaning(
        Kind.READ, Linear.ALL, slice(1), axes.read
    ),
    "IncSubtensor AdvancedIncSubtensor AdvancedIncSubtensor1": Meaning(
        Kind.WRITE, Linear.ALL, slice(2), axes.written
    ),
    "Sum": Meaning(Kind.REDUCTION, Linear.ALL, axes=axes.reduced),
    "Prod All Any": Meaning(Kind.REDUCTION, axes=axes.reduced),
    "Max Min": Meaning(Kind.REDUCTION, axes=axes.reduced, piece=_winner, continuous=True),
    "Argmax": Meaning(Kind.REDUCTION, axes=axes.reduced, piece=lambda node, out, x: out),
    "CumOp": Meaning(Kind.RUNNING, Linear.ALL, axes=axes.along),
    "Softmax LogSoftmax": Meaning(Kind.OTHER, axes=axes.along, opens=True),
    "LogSumExp LogAddExp XLogY XLog1PY": Meaning(Kind.OTHER, opens=True),
    "SortOp": Meaning(Kind.OTHER, axes=axes.along, piece=_order, continuous=True),
    "ArgSortOp": Meaning(Kind.OTHER, axes=axes.along, piece=_order),
    "SearchsortedOp": Meaning(Kind.OTHER, axes=axes.looked_up, piece=lambda node, out, *_: out),
    "Dot Dot22 BatchedDot": Meaning(Kind.DOT, Linear.EACH, axes=axes.dot),
    "sparse.Dot sparse.StructuredDot": Meaning(Kind.DOT, Linear.EACH, axes=axes.dot),
    "Solve SolveTriangular": Meaning(Kind.SOLVE, Linear.SECOND, axes=axes.solved),
    "Cholesky": Meaning(Kind.FACTOR),
    "MatrixInverse CholeskySolve Det SLogDet LogDet Eigh Eigvalsh Expm Convolve1d BlockDiagonal "
    "FillDiagonal PosDefMatrix ARange Eye Nonzero AllocEmpty MakeSlice": Meaning(Kind.OTHER),
    "pymc_zigzag.FactorPullback": Meaning(Kind.OTHER),
    "CheckParameterValue CheckAndRaise Assert": Meaning(
        Kind.CHECK, Linear.ALL, slice(1), axes.first
    ),
    "Shape Shape_i": Meaning(Kind.SHAPE, operands=slice(0)),
}  # fmt: skip
_MEANINGS = {name: meaning for names, meaning in _TABLE.items() for name in names.split()}
_OPAQUE = Meaning(Kind.OPAQUE)


def scalar_op(node: Apply | None) -> Op | None:
    """The scalar Op of an elementwise node; None for any other node."""
    return node.op.scalar_op if node is not None and isinstance(node.op, Elemwise) else None


def core_op(node: Apply) -> Op:
    """A node's Op; for one that is applied to each entry or batch, the inner Op."""
    return scalar_op(node) or (node.op.core_op if isinstance(node.op, Blockwise) else node.op)


def op_name(node: Apply) -> str:
    """The Op's name in the table. Another package's Op never passes for PyTensor's."""
    kind = type(core_op(node))
    package, _, rest = kind.__module__.partition(".")
    if package not in ("pytensor", "pymc"):
        return f"{package}.{kind.__name__}"
    return f"sparse.{kind.__name__}" if rest.startswith("sparse") else kind.__name__


def core_meaning(node: Apply) -> Meaning:
    """Return the meaning of the Op that a node applies to each entry or batch."""
    return _MEANINGS.get(op_name(node), _OPAQUE)


def meaning(node: Apply) -> Meaning:
    found = core_meaning(node)
    if isinstance(node.op, Elemwise) and found is _OPAQUE:
        return found._replace(axes=axes.same)
    if isinstance(node.op, Blockwise):
        if found.piece or isinstance(node.op.core_op, HasInnerGraph):
            found = _OPAQUE
        elif found.kind is Kind.READ:
            found = _move(None)
        elif found.kind not in (Kind.DOT, Kind.SOLVE, Kind.FACTOR, Kind.OPAQUE):
            found = Meaning(Kind.OTHER)
        return found._replace(axes=axes.batched(found.axes))
    if found.kind is Kind.RUNNING and node.op.mode != "add":
        return found._replace(linear=Linear.NONE)
    return found


def is_float(variable: Variable) -> bool:
    return getattr(variable.type, "dtype", "").startswith("float")


def operands(node: Apply) -> list[int]:
    """The places of the inputs whose entries reach the output."""
    slots = list(range(len(node.inputs))[meaning(node).operands])
    # PyTensor 2 has the axis of a Join among its inputs.
    return [k for k in slots if op_name(node) != "Join" or node.inputs[k].type.ndim]


def value_inputs(node: Apply) -> Sequence[Variable]:
    """The inputs of a node that matter for more than their shape."""
    if meaning(node).kind is Kind.SHAPE:
        return ()
    return node.inputs[1:] if op_name(node) == "Second" else node.inputs


def is_linear(node: Apply, slots: Sequence[int]) -> bool:
    """Whether a node is affine in the inputs at `slots` together, for fixed other inputs."""
    if not all(
        is_float(variable) for variable in [node.outputs[0], *(node.inputs[k] for k in slots)]
    ):
        return False
    return {
        Linear.NONE: False,
        Linear.ALL: set(slots) <= set(operands(node)),
        Linear.EACH: len(slots) == 1,
        Linear.FIRST: list(slots) == [0],
        Linear.SECOND: list(slots) == [1],
    }[meaning(node).linear]


def degree_of(name: str, degrees: Sequence[float]) -> float:
    """Return the degree of an Op's output as a polynomial, from that of each input."""
    found = _MEANINGS.get(name, _OPAQUE)
    moving = [k for k, degree in enumerate(degrees) if degree]
    if name == "Sqr" or found.linear is Linear.EACH:
        return sum(degrees) * (2 if name == "Sqr" else 1)
    linear_in = {
        Linear.ALL: range(len(degrees))[found.operands],
        Linear.FIRST: range(1),
        Linear.SECOND: range(1, 2),
    }.get(found.linear, range(0))
    return max(degrees, default=0) if all(k in linear_in for k in moving) else math.inf


def factors(node: Apply) -> list[int]:
    """The places of the inputs of which each entry of the output is a multiple of one entry."""
    found, slots = meaning(node), operands(node)
    if found.kind is not Kind.ENTRYWISE and not found.moves:
        return []
    if found.linear is Linear.ALL:
        return slots if len(slots) == 1 else []
    return {Linear.EACH: slots, Linear.FIRST: [0]}.get(found.linear, [])
