"""A whole graph as PyTensor compiles it: with Numba if it can, or else to be called from Python."""

import re
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.model import Model
from pymc.pytensorf import compile as compile_function
from pytensor.compile import Function
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable
from pytensor.link.numba.linker import NumbaLinker

from pymc_zigzag.compat.entry_points import EntryPoint, entry_for_graph
from pymc_zigzag.compat.versions import is_dense, numba_mode
from pymc_zigzag.compiler.literals import with_data_as_inputs

_PYTHON_OP = "Numba will use object mode"


class _NotDense(Exception):
    pass


def _obstacle(error: Exception) -> str:
    if isinstance(error, _NotDense):
        return str(error)
    if op := re.search(f"{_PYTHON_OP} to run (.+?)'s perform", str(error)):
        return f"Numba cannot compile the Op {op[1]}"
    first_line = str(error).partition("\n")[0]
    return f"Numba could not compile it ({type(error).__name__}: {first_line:.200})"


def _function(
    model: Model, inputs: Sequence[Variable], outputs: Sequence[Variable], **options: Any
) -> Function:
    with model:  # PyMC reads `check_bounds` from the context.
        return compile_function(
            list(inputs), list(outputs), **{"on_unused_input": "ignore"} | options
        )


def with_numba(
    model: Model, inputs: Sequence[Variable], outputs: Sequence[Variable], **options: Any
) -> Function:
    """Compile with Numba, and raise for an Op that it would run through Python."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", _PYTHON_OP)
        return _function(
            model, inputs, outputs, **options | {"mode": options.get("mode") or numba_mode()}
        )


class WholeGraph:
    """The function takes data of any shape, and has a C entry point or an `obstacle`."""

    def __init__(
        self, model: Model, inputs: Sequence[Variable], outputs: Sequence[Variable], **options: Any
    ) -> None:
        self._lock = threading.Lock()
        self.entry = None
        mode = options.get("mode")
        self.obstacle: str | None = "`compile_kwargs` asks for a backend other than Numba"
        if mode is None or isinstance(get_mode(mode).linker, NumbaLinker):
            try:
                self.function = with_numba(model, inputs, with_data_as_inputs(outputs), **options)
                self.entry = self._entry_point()
                self.obstacle = None
            except Exception as error:
                self.obstacle = _obstacle(error)
        if self.entry is None:
            self.function = _function(model, inputs, outputs, **options)
        self._cells = self.function.input_storage[len(inputs) :]

    def _entry_point(self) -> EntryPoint:
        for source in self.function.maker.fgraph.inputs:
            if not is_dense(source):
                raise _NotDense(f"its input {source.name or source.type} is not a dense array")
        return entry_for_graph(self.function)

    def data(self) -> list[np.ndarray]:
        """What the entry point reads after the inputs."""
        return [np.asarray(cell.storage[0], order="C") for cell in self._cells]

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        with self._lock:
            return self.function(*inputs)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"entry": self.entry is not None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())
        self.entry = self._entry_point() if state["entry"] else None
