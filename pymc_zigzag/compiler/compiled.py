"""A PyTensor function of a flat vector that compiled code can call."""

import logging
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.model import Model
from pytensor.graph.basic import Variable

from pymc_zigzag.compat.entry_points import context_for
from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.compiler.codegen.calls import Calls, Unsupported
from pymc_zigzag.compiler.codegen.program import Bound, Program, Verdict
from pymc_zigzag.compiler.whole import WholeGraph
from pymc_zigzag.graph.interpreter import evaluate, has_no_value, is_numerical
from pymc_zigzag.graph.logp import shared_data
from pymc_zigzag.graph.probes import close_to, probes
from pymc_zigzag.native.compiling import compiling
from pymc_zigzag.native.foreign import Callback, Foreign

_log = logging.getLogger("pymc.zigzag")


class WrongCode(Exception):
    """The text says how a program differs from NumPy."""


class Compiled:
    """The function. Chains share it.

    Its first input is the flat vector, and its first two outputs are a number and its gradient.
    With a `point`, a value for each input, it is a `Program` of our own if it can be. Otherwise,
    and for any `compile_kwargs`, PyTensor compiles the whole graph. `fault` says why, unless the
    reason is a known limit.
    """

    def __init__(
        self,
        model: Model,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        compile_kwargs: dict[str, Any] | None,
        point: Sequence[np.ndarray] | None = None,
    ) -> None:
        self.model = model
        self.inputs = list(inputs)
        self.outputs = list(outputs)
        self._options = {k: v for k, v in (compile_kwargs or {}).items() if v is not None}
        self._data = shared_data(outputs)
        self._lock = threading.Lock()
        self._whole: WholeGraph | None = None
        self._latest: tuple[Snapshot, Program] | None = None
        self._x = None if point is None or self._options else point[0]
        self.prepared: list[Variable] = []
        self.fault: str | None = None
        self.n_grad = 0  # The evaluations that have checked the latest program.
        program = None if point is None else self.program(self.typed(point[1:]))
        self.obstacle = None if program else self.whole().obstacle
        self.seconds = program.seconds if program else 0.0  # Merging rows is no compilation.

    def typed(self, given: Sequence[Any]) -> list[np.ndarray]:
        pairs = zip(given, self.inputs[1:], strict=True)
        return [np.asarray(value, variable.dtype, order="C") for value, variable in pairs]

    def data(self) -> list[np.ndarray]:
        return [variable.get_value(borrow=True) for variable in self._data]

    def whole(self) -> WholeGraph:
        with self._lock:
            if self._whole is None:
                with compiling():
                    self._whole = WholeGraph(self.model, self.inputs, self.outputs, **self._options)
            return self._whole

    def program(self, given: Sequence[np.ndarray]) -> Program | None:
        """Return the program for the present data, and for inputs of these shapes."""
        with self._lock:
            if self._x is None:
                return None
            if not (self._latest and self._latest[0].is_of(self.data(), given)):
                try:
                    with compiling(), np.errstate(all="ignore"):
                        program = self._generate(self._x, given)
                except Exception as error:  # One of the model shows again when it is sampled.
                    _log.debug("PyTensor compiles the whole graph.", exc_info=True)
                    self.give_up_programs(_fault_in(error))
                    return None
                self._latest = Snapshot(self.data(), given), program
            return self._latest[1]

    def _generate(self, x: np.ndarray, given: Sequence[np.ndarray]) -> Program:
        if not all(map(is_dense, self._data)):
            raise Unsupported("it has data that are not a dense array")
        calls = Calls(self.model)
        self.prepared = self.prepared or calls.prepare(self.outputs)
        start = [x.astype(self.inputs[0].dtype), *given]
        first, *others = probes(start)
        self.n_grad = 0
        for point in (points := [first, close_to(start), *others]):
            try:
                program = Program(self.inputs, self.prepared, point, calls)
                break
            except Exception as error:
                if point is points[-1] or not has_no_value(error):
                    raise
                self.n_grad += 1
        for fault, evaluations in (program.verdict, *map(program.check, others)):
            self.n_grad += evaluations
            if fault:
                raise WrongCode(fault)
        return program

    def give_up_programs(self, fault: str | None) -> None:
        """Let PyTensor compile the graph for all later calls."""
        self._x = None
        self.fault = self.fault or fault

    def cost(self) -> float:
        """Return the operations of the latest program, or 0 if there is none."""
        return self._latest[1].cost if self._latest else 0.0

    def snapshot(self) -> "Snapshot":
        """Return the snapshot of the latest program's data."""
        assert self._latest is not None
        return self._latest[0]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())


def _fault_in(error: Exception) -> str | None:
    if isinstance(error, Unsupported):
        return None
    problem = str(error).partition("\n")[0]
    if isinstance(error, WrongCode):
        return problem
    return f"making it raised {type(error).__name__}: {problem:.200}"


class Snapshot:
    """What a program was made for. It has its own copy of the data, and would miss any change."""

    def __init__(self, data: Sequence[np.ndarray], given: Sequence[np.ndarray]) -> None:
        self._shapes = [np.shape(array) for array in (*data, *given)]
        self._contents = [array.tobytes() for array in data]

    def is_of(self, data: Sequence[np.ndarray], given: Sequence[np.ndarray]) -> bool:
        """A step asks at every draw, so the data are compared where they lie."""
        return self._shapes == [np.shape(array) for array in (*data, *given)] and all(
            len(content) == array.nbytes and content.startswith(np.ravel(array).view(np.uint8).data)
            for content, array in zip(self._contents, data, strict=True)
        )


class Call:
    """One caller's arguments to a compiled function.

    `given` has the inputs after the first, and `extras` receives the outputs after the second. The
    caller may change their contents between calls.
    """

    def __init__(
        self, compiled: Compiled, size: int, given: Sequence[Any], extras: Sequence[np.ndarray] = ()
    ) -> None:
        self.compiled = compiled
        self.size = size
        self.extras = list(extras)
        self.last_numerical_error: list[Exception] = []
        self.given = compiled.typed(given)
        self.callback = Callback(self._through_python, size, size + 1)
        self.foreign = Foreign(callbacks=[self.callback])
        self.program = compiled.program(self.given)
        self._snapshot = compiled.snapshot() if self.program else None
        self._bind()

    def take_new_data(self) -> bool:
        """Point to what `pm.set_data` has brought, and say whether there was anything.

        Data that change while a chain runs may do so at every draw, and a program for each would
        take too long. So PyTensor's code takes over.
        """
        data = self.compiled.data()
        if self._snapshot is not None:
            is_new = bool(data) and not self._snapshot.is_of(data, self.given)
        else:
            is_new = list(map(id, data)) != list(map(id, self._data))
        if is_new:
            self._leave_program()
        return is_new

    def check_code(self, x: np.ndarray) -> Verdict:
        """Compare the program with NumPy at `x`. If it is wrong, PyTensor's code takes over."""
        assert self.program is not None
        verdict = Verdict(self.compiled.fault, 0)  # Another chain may have found it wrong.
        if verdict.fault is None:
            verdict = self.program.check([x.astype(self.compiled.inputs[0].dtype), *self.given])
        if verdict.fault:
            self.compiled.give_up_programs(verdict.fault)
            self._leave_program()
        return verdict

    def _leave_program(self) -> None:
        self.program = self._snapshot = None
        self._bind()

    def _bind(self) -> None:
        self._data = self.compiled.data()
        if self.program:
            self._bound = self.program.bound_to(self.given + self.extras)
        else:
            whole = self.compiled.whole()
            arrays = self.given + whole.data() + self.extras if whole.entry else []
            address = whole.entry.address if whole.entry else 0
            self._bound = Bound(address, context_for(self.size, arrays), arrays)
        self.foreign.context = self._bound.context
        self.foreign.cost = self.program.cost if self.program else 0.0
        self.foreign.address = self._bound.address or self.callback.address
        self.foreign.fallback = self.callback.address if self._bound.address else 0

    def _through_python(self, x: np.ndarray) -> np.ndarray:
        compiled = self.compiled
        output = np.full(len(x) + 1, np.nan)
        inputs = [x.astype(compiled.inputs[0].dtype, copy=False), *self.given]
        try:
            with np.errstate(all="ignore"):
                output[0], output[1:], *extras = (
                    evaluate(compiled.prepared, dict(zip(compiled.inputs, inputs, strict=True)))
                    if self.program
                    else compiled.whole()(*inputs)
                )
                for room, extra in zip(self.extras, extras, strict=True):
                    room[:] = extra
        except Exception as error:
            if not is_numerical(error):
                # PyTensor attaches the graph to the first exception. Once Dask is imported, that
                # is pickled along with this one, and a worker may then be unable to send it.
                vars(error.__context__ or error).pop("__op_instance__", None)
                raise
            self.last_numerical_error[:] = [error]
        return output
