"""A graph as machine code for one set of data, checked against NumPy's value of it."""

import hashlib
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_zigzag.compat.entry_points import table_of
from pymc_zigzag.compiler.codegen.calls import Calls, Unsupported
from pymc_zigzag.compiler.codegen.cost import cost
from pymc_zigzag.compiler.codegen.emit import NAME, emit
from pymc_zigzag.compiler.codegen.lowering import Lowering
from pymc_zigzag.compiler.codegen.machine import MachineCode
from pymc_zigzag.compiler.codegen.memory import ALIGNMENT, Slot
from pymc_zigzag.compiler.codegen.merging import merged
from pymc_zigzag.compiler.codegen.schedule import needed, scheduled
from pymc_zigzag.compiler.codegen.short_rows import along_short_rows
from pymc_zigzag.compiler.codegen.statements import Access, Buffer, NodeCall, in_c_order
from pymc_zigzag.compiler.codegen.triangles import in_triangles
from pymc_zigzag.graph.interpreter import is_numerical, survey
from pymc_zigzag.native.foreign import CONTEXT_LENGTH, EVALUATIONS, PROTOTYPE

_TOLERANCE = {"float64": 1e-7, "float32": 1e-3}  # Sums differ in their order.
_TREMOR = {"float64": 1e-11, "float32": 1e-5}  # A relative move that shows how much rounding does.
_ROUNDINGS = 20  # Two such moves may both change an entry by far less than its usual rounding.
_COST_OF_NODE, _SLOWER = 10_000, 10  # NumPy costs so much per node, and is so much slower.
_MOST_ENTRIES = 2**31  # Positions have 32 bits.


class Bound(NamedTuple):
    """A function's address, its context, and the arrays that this points to."""

    address: int
    context: np.ndarray
    arrays: Sequence[np.ndarray]


class Verdict(NamedTuple):
    fault: str | None
    evaluations: int  # NumPy's and the code's.


class Program:
    """`point` has a value for each of the `inputs`. The first of these is the flat position.

    The first two `outputs` are a number and its gradient, and any others are vectors. NumPy must be
    able to evaluate them at `point`, and `verdict` says whether the code agrees there.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        point: Sequence[np.ndarray],
        calls: Calls,
    ) -> None:
        self._inputs = inputs
        self._outputs = outputs
        size = len(point[0])
        x = Buffer(size, is_lent=True)
        out = Buffer(size + 1, is_lent=True)
        self._lent = [Buffer(value.size, value.dtype.name, is_lent=True) for value in point[1:]]
        held = {
            variable: in_c_order(buffer, value.shape)
            for variable, buffer, value in zip(inputs, [x, *self._lent], point, strict=True)
        }
        lowering = Lowering(held, dict(zip(inputs, point, strict=True)), calls)
        expected = lowering.follow(outputs)
        extras = [in_c_order(Buffer(len(v), is_lent=True), v.shape) for v in expected[2:]]
        self._lent += [extra.buffer for extra in extras]
        targets = [Access(out, np.array(0)), Access(out, np.arange(1, size + 1)), *extras]
        steps = needed(lowering.ending_in(outputs, targets))

        began = time.perf_counter()
        self.steps = in_triangles(along_short_rows(merged(steps)))
        self.seconds = time.perf_counter() - began  # Work on the data, which is not compilation.
        self.cost = cost(self.steps)
        n_nodes = len(lowering.held) + lowering.n_inner_nodes
        self.cost_in_numpy = _COST_OF_NODE * n_nodes + _SLOWER * cost(steps)
        module, memory = emit(scheduled(self.steps), x, out)
        if memory.size >= _MOST_ENTRIES:
            raise Unsupported("it is too large")
        self._offsets = memory.offsets
        self._size = memory.size
        self._slots = _shared(memory.slots)
        self._code = MachineCode(str(module), NAME)
        is_single = any(variable.dtype == "float32" for variable in lowering.held)
        self._dtype = "float32" if is_single else "float64"
        self._extras = [len(value) for value in expected[2:]]
        self.verdict = self.check(point, np.hstack(expected, dtype=float))

    def bound_to(self, arrays: Sequence[np.ndarray]) -> Bound:
        """Give the code a room of its own. `arrays` are the later inputs, and then the extras."""
        room = _aligned(np.zeros(self._size))
        lent = dict(zip(self._lent, arrays, strict=True))
        kept = [room, *arrays]

        def array(operand: Access | np.ndarray) -> np.ndarray:
            if isinstance(operand, np.ndarray):
                return operand
            start = self._offsets[operand.buffer]
            return room[start : start + operand.buffer.size].reshape(operand.index.shape)

        def address(slot: Slot) -> int:
            if isinstance(slot, NodeCall):
                arrays = list(map(array, (*slot.operands, *slot.writes)))
                addresses = np.array([argument.ctypes.data for argument in arrays], np.int64)
                kept.append(slot := addresses if slot.is_fortran else table_of(arrays))
            elif isinstance(slot, Buffer):
                slot = lent[slot]
            return slot if isinstance(slot, int) else slot.ctypes.data

        context = np.array([*[0] * CONTEXT_LENGTH, *map(address, [room, *self._slots])], np.int64)
        return Bound(self._code.address, context, kept)

    @np.errstate(all="ignore")
    def check(self, point: Sequence[np.ndarray], expected: np.ndarray | None = None) -> Verdict:
        """Compare the code with NumPy at one point, entry by entry.

        Where NumPy finds no density, the code must find none. Where it finds one, they must also
        agree on which entries are finite.
        """
        try:
            wanted = self._in_numpy(point) if expected is None else expected
        except IndexError:  # Another step's variable is out of its range.
            return Verdict(None, 1)
        found = self._in_code(point)
        has_density = np.isfinite(wanted[0])
        finite = np.isfinite(wanted)
        if has_density != np.isfinite(found[0]):
            return Verdict(f"it gives the logp {found[0]:.6g} where NumPy gives {wanted[0]:.6g}", 2)
        compared = finite | np.isfinite(found) if has_density else finite & np.isfinite(found)
        error = np.where(compared, np.abs(found - wanted), 0)
        allowed = _TOLERANCE[self._dtype] * (1 + np.abs(np.where(finite, wanted, 0)))
        if (error <= allowed).all():
            return Verdict(None, 2)
        # An entry may be a small difference of large terms. A slight move then changes it as much.
        x = point[0]
        rng = np.random.default_rng(0)
        for _ in range(2):
            moved = x + _TREMOR[self._dtype] * (1 + np.abs(x)) * rng.normal(size=len(x))
            change = self._in_numpy([moved.astype(x.dtype), *point[1:]]) - wanted
            allowed += _ROUNDINGS * np.where(np.isfinite(change), np.abs(change), 0)
        if (error <= allowed).all():
            return Verdict(None, 4)
        k = np.argmin(error <= allowed)
        what = "a slope" if k else "the logp"
        return Verdict(f"it gives {what} {found[k]:.9g} where NumPy gives {wanted[k]:.9g}", 4)

    def _in_numpy(self, point: Sequence[np.ndarray]) -> np.ndarray:
        """All outputs in one vector, which is NaN where the graph raises at this point alone."""
        try:
            values = survey(self._outputs, dict(zip(self._inputs, point, strict=True)))[0]
        except Exception as error:
            if not is_numerical(error):
                raise
            return np.full(1 + len(point[0]) + sum(self._extras), np.nan)
        return np.hstack(values, dtype=float)

    def _in_code(self, point: Sequence[np.ndarray]) -> np.ndarray:
        x = point[0].astype(float)
        out = np.empty(len(point[0]) + 1)
        extras = [np.empty(length) for length in self._extras]
        bound = self.bound_to([*point[1:], *extras])
        PROTOTYPE(bound.address)(x.ctypes.data, out.ctypes.data, bound.context.ctypes.data)
        return np.hstack([out, *extras]) * (1 if bound.context[EVALUATIONS] else np.nan)


def _aligned(array: np.ndarray) -> np.ndarray:
    """A flat copy that starts at a line of the cache."""
    line = 8 * ALIGNMENT
    raw = np.empty(array.nbytes + line, np.uint8)
    copy = raw[-raw.ctypes.data % line :][: array.nbytes].view(array.dtype)
    copy.reshape(array.shape)[...] = array
    return copy


def _shared(slots: Sequence[Slot]) -> list[Slot]:
    """Keep one copy of equal data, such as a design matrix that is read forwards and backwards."""
    copies: dict[bytes, np.ndarray] = {}

    def copy(array: np.ndarray) -> np.ndarray:
        flat = _aligned(array)
        return copies.setdefault(hashlib.sha256(flat.data).digest(), flat)

    return [copy(slot) if isinstance(slot, np.ndarray) else slot for slot in slots]
