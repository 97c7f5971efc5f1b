"""A model's logp and gradient, compiled once and shared by all chains."""

import logging
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.core.errors import NumbaWarning
from pymc.exceptions import SamplingError
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import compile as compile_function
from pytensor.compile.mode import get_mode
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor.type import TensorType

from pymc_zigzag.base.compat import keep_logp_usable
from pymc_zigzag.model.graph import logp_and_gradient
from pymc_zigzag.model.layout import Layout, Point, quoted
from pymc_zigzag.model.native import context_for, entry_point
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.foreign import Callback, Random
from pymc_zigzag.process.state import Links

_log = logging.getLogger("pymc.zigzag")

_PYTHON_OP = "Numba will use object mode"


class Target:
    """The compiled function, with a C entry point if nothing in it needs Python."""

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        point: Point,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        keep_logp_usable(model)
        self.model = model
        self.layout = Layout.of(model, variables, point)
        x, outputs = logp_and_gradient(model, variables, point)
        used = set(graph_inputs(outputs))
        others = [value for value in model.value_vars if value in used]
        self.other_names = [value.name for value in others]
        dtypes = [block.dtype for block in self.layout.blocks] + [outputs[0].dtype]
        if any(getattr(source.type, "dtype", "") == "float32" for source in used if source.name):
            dtypes.append(x.dtype)
        self.precision = max(float(np.finfo(dtype).eps) for dtype in dtypes)
        self.lock = threading.Lock()

        def build(mode: Any) -> Any:
            with model:  # PyMC reads `check_bounds` from the context.
                return compile_function([x, *others], outputs, **options | {"mode": mode})

        options = {"on_unused_input": "ignore", **(compile_kwargs or {})}
        mode, self.entry = options.get("mode"), None
        if mode is None or isinstance(get_mode(mode).linker, NumbaLinker):
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("error", _PYTHON_OP)
                    self.function = build(mode or "NUMBA")
                self.entry = self._entry_point()
            except Exception as error:
                _log.debug("Calling the model through Python, because: %s", error)
        if self.entry is None:
            self.function = build(mode)

    def _entry_point(self) -> Any:
        if not all(isinstance(v.type, TensorType) for v in self.function.maker.fgraph.inputs):
            raise TypeError("an input of logp is not a dense array")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumbaWarning)  # About PyTensor's code, not the user's.
            return entry_point(self.function, self.layout.size)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"entry": self.entry is not None, "lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, lock=threading.Lock())
        self.entry = self._entry_point() if state["entry"] else None


class Binding:
    """One chain's view of a target: the current data and the variables of other steps."""

    def __init__(self, target: Target, point: Point) -> None:
        self.target = target
        self.last_numerical_error: list[Exception] = []
        self._cells = target.function.input_storage[1:]
        self._data: list[Any] = []
        self._others: list[np.ndarray] = []
        size = target.layout.size
        self.callback = Callback(self._through_python, size, size + 1)
        self.address = target.entry.address if target.entry else 0
        self.context = np.zeros(1, np.int64)
        if self.address:
            self.context = np.zeros(1 + sum(1 + cell.type.ndim for cell in self._cells), np.int64)
        self._bind(point)

    def connect(self, engine: Engine, random: Random, excess_rate: Callback | None = None) -> None:
        """Let `engine` call this model."""
        excess = excess_rate.address if excess_rate else 0
        links = Links(self.address, self.callback.address, self.context, excess, random)
        engine.link(links, self.callback, excess_rate)

    def refresh(self, point: Point) -> bool:
        """Take up new data and new values of other variables, and say whether there were any."""
        names = self.target.other_names
        for cell, seen in zip(self._cells[len(names) :], self._data, strict=True):
            if cell.storage[0] is not seen:
                self._bind(point)
                return True
        changed = False
        for name, held in zip(names, self._others, strict=True):
            if np.asarray(point[name]).tobytes() != held.tobytes():
                held[...], changed = point[name], True
        return changed

    def _bind(self, point: Point) -> None:
        names = self.target.other_names
        self._others = [
            np.array(point[name], cell.type.dtype, order="C")
            for name, cell in zip(names, self._cells, strict=False)
        ]
        self._data = [cell.storage[0] for cell in self._cells[len(names) :]]
        if self.address:
            self._arrays = self._others + [np.asarray(value, order="C") for value in self._data]
            self.context[:] = context_for(self._arrays)

    def _through_python(self, x: np.ndarray) -> np.ndarray:
        function = self.target.function
        output = np.full(len(x) + 1, np.nan)
        try:
            with self.target.lock, np.errstate(all="ignore"):
                position = x.astype(function.input_storage[0].type.dtype, copy=False)
                output[0], output[1:] = function(position, *self._others)
        except Exception as error:
            if not _is_numerical(error):
                # PyTensor attaches the graph to the first exception. Once Dask is imported, that
                # is pickled along with this one, and a worker may then be unable to send it.
                vars(error.__context__ or error).pop("__op_instance__", None)
                raise
            self.last_numerical_error[:] = [error]
        return output

    def bad_start(self, point: Point, output: np.ndarray) -> SamplingError:
        """The error for a point at which logp or its gradient is not finite."""
        remedy = "Give `initvals` (or `initval=`) where the model is valid; model.debug() helps."
        if self.last_numerical_error:
            error = self.last_numerical_error[0]
            cause = f"the model raised {type(error).__name__}: {str(error).splitlines()[:1]}"
        elif np.isfinite(output[0]):
            names = self.target.layout.owners(~np.isfinite(output[1:]))
            cause = f"the gradient of logp in {quoted(names)} is not finite"
        else:
            terms = self.target.model.point_logps(dict(point))
            bad = [f"'{name}' ({value})" for name, value in terms.items() if not np.isfinite(value)]
            cause = f"logp is not finite for {', '.join(bad) or 'the model as a whole'}"
        return SamplingError(f"ZigZag cannot start: at the initial point {cause}. {remedy}")


def _is_numerical(error: Exception) -> bool:
    """Whether the model failed at this point only, rather than being broken."""
    if isinstance(error, np.linalg.LinAlgError | ArithmeticError | ParameterValueError):
        return True
    signs = ("infs or NaNs", "math domain error", "not positive definite")
    return isinstance(error, ValueError) and any(sign in str(error) for sign in signs)
