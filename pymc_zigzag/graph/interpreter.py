"""Evaluating parts of a graph with NumPy, which needs no compiler and checks every index."""

import copy
import functools
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue, ParameterValueError
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.blockwise import Blockwise
from scipy import special

from pymc_zigzag.graph.ops import op_name, scalar_op, value_inputs

Values = dict[Variable, Any]  # Arrays, dense or sparse, and slices.

_local = threading.local()


def _folding(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arrays: functools.reduce(function, arrays)


# Scalar Ops that PyTensor would run entry by entry in Python.
_UFUNCS: dict[type, Callable[..., Any]] = {
    ps.Add: _folding(np.add),
    ps.Mul: _folding(np.multiply),
    ps.Cast: lambda x: x,
    ps.Identity: lambda x: x,
    # `np.broadcast_arrays` raises for a view whose base has since become read-only.
    ps.Second: lambda other, x: np.broadcast_to(x, np.broadcast_shapes(other.shape, x.shape)),
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    ps.Reciprocal: lambda x: 1 / x,
    ps.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    ps.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def _ufunc(node: Apply) -> Callable[..., Any] | None:
    op = scalar_op(node)
    if type(op) in _UFUNCS:
        return _UFUNCS[type(op)]
    name, n_inputs, n_outputs = getattr(op, "nfunc_spec", None) or ("", 0, 0)
    if (n_inputs, n_outputs) != (len(node.inputs), 1):
        return None
    module, _, name = name.rpartition(".")
    return getattr(special if module == "scipy.special" else np, name, None)


def _promoted(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """PyTensor computes in the type of the output. NumPy would take an int8's log in float16."""
    x = np.asarray(x)
    widens = np.can_cast(x.dtype, dtype) or (dtype.kind == "f" and x.dtype.kind != "f")
    return x.astype(dtype, copy=False) if widens else x


def apply_node(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one node."""
    op = node.op
    if (ufunc := _ufunc(node)) is not None:
        dtype = np.dtype(node.outputs[0].dtype)
        return [np.asarray(ufunc(*(_promoted(x, dtype) for x in inputs)), dtype)]
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return [inputs[0] if all(map(np.all, inputs[1:])) else np.full_like(inputs[0], -np.inf)]
    if isinstance(op, AllocEmpty):  # Its garbage would differ from one run to the next.
        return [np.zeros(tuple(map(int, inputs)), node.outputs[0].dtype)]
    if isinstance(op, Blockwise):
        return _by_batch(node, inputs)
    if isinstance(op, OpFromGraph):
        return evaluate(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if isinstance(op, Scan) or op_name(node) == "IfElse":
        return _in_python(node)(*inputs)
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    op.perform(node, list(inputs), cells)
    return [cell[0] for cell in cells]


def _by_batch(node: Apply, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """PyTensor would compile the inner Op, which takes seconds."""
    if op_name(node) == "Dot" and node.op.inputs_sig == [("m", "k"), ("k", "n")]:
        return [_product(*inputs).astype(node.outputs[0].dtype, copy=False)]
    cores = vars(_local).setdefault("cores", weakref.WeakKeyDictionary())
    depth = node.op.batch_ndim(node)
    if node not in cores:
        cores[node] = node.op.core_op.make_node(
            *(source.type.clone(shape=source.type.shape[depth:])() for source in node.inputs)
        )
    batch = np.broadcast_shapes(*(np.shape(x)[:depth] for x in inputs))
    if 0 in batch:
        node.op.perform(node, list(inputs), cells := [[None] for _ in node.outputs])
        return [np.asarray(cell[0]) for cell in cells]
    whole = [np.broadcast_to(x, batch + np.shape(x)[depth:]) for x in inputs]
    results = [apply_node(cores[node], [x[(*k, ...)] for x in whole]) for k in np.ndindex(batch)]
    return [np.reshape(parts, batch + np.shape(parts[0])) for parts in zip(*results, strict=True)]


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """One matrix times many vectors is one product of matrices."""
    if left.size == np.prod(left.shape[-2:]) and right.shape[-1] == 1 and right.ndim == 3:
        return (right[..., 0] @ left[0].T)[..., None]
    return left @ right


def _in_python(node: Apply) -> Callable[..., list[Any]]:
    """Compile an Op that has no `perform`. The function holds state, so each thread has its own."""
    functions = vars(_local).setdefault("functions", weakref.WeakKeyDictionary())
    if node not in functions:
        op = node.op
        if isinstance(op, Scan):
            op = copy.copy(op)
            op.mode, op._fn = "FAST_COMPILE", None
            op = op.clone()  # PyTensor 2 rewrites it in place.
        inputs = [source.type() for source in node.inputs]
        outputs = op.make_node(*inputs).outputs
        plain = pytensor.compile.mode.Mode("py", None)
        with pytensor.config.change_flags(cxx=""):  # An inner graph would be compiled to C.
            function = pytensor.function(inputs, outputs, mode=plain, on_unused_input="ignore")
        functions[node] = _remembering(function)
    return functions[node]


def _remembering(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """A scan is slow in Python, and a search that moves other variables repeats its inputs."""
    last: list[list[Any]] = []

    def call(*inputs: Any) -> list[Any]:
        if not (last and all(map(np.array_equal, inputs, last[0]))):
            last[:] = copy.deepcopy(list(inputs)), function(*inputs)
        return copy.deepcopy(last[1])

    return call


def leaf_value(variable: Variable) -> Any:
    """The value of a constant, or the present one of a shared variable."""
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


def run(nodes: Iterable[Apply], values: Values) -> Values:
    """Add the outputs of `nodes`, which are in order, to `values`."""
    with np.errstate(all="ignore"):
        for node in nodes:
            for source in node.inputs:
                if source not in values:
                    values[source] = leaf_value(source)
            outputs = apply_node(node, [values[source] for source in node.inputs])
            values.update(zip(node.outputs, outputs, strict=True))
    return values


def evaluate(outputs: Sequence[Variable], given: Mapping[Variable, Any]) -> list[Any]:
    """The values of `outputs`, from `given` values of any variables on the way."""
    values = run(toposort(outputs, list(given)), dict(given))
    return [values[output] if output in values else leaf_value(output) for output in outputs]


def survey(
    outputs: Sequence[Variable], given: Values
) -> tuple[list[Any], dict[Variable, tuple[int, ...]]]:
    """Return the values of `outputs` and all shapes on the way, with few arrays held at a time."""
    nodes = list(toposort(outputs, list(given)))
    values = dict(given)
    last = {variable: node for node in nodes for variable in (*node.outputs, *node.inputs)}
    shapes = {variable: np.shape(value) for variable, value in given.items()}
    for node in nodes:
        run([node], values)
        for variable in {*node.inputs, *node.outputs}:
            shapes[variable] = getattr(values[variable], "shape", ())
            if last[variable] is node and variable not in outputs:
                del values[variable]
    return [
        values[output] if output in values else leaf_value(output) for output in outputs
    ], shapes


def descendants(nodes: Iterable[Apply], sources: Iterable[Variable]) -> set[Variable]:
    """`sources`, and the outputs of the ordered `nodes` whose values depend on them."""
    found = set(sources)
    for node in nodes:
        if any(source in found for source in value_inputs(node)):
            found.update(node.outputs)
    return found


def is_numerical(error: Exception) -> bool:
    """Whether the model failed at this point only, rather than being broken."""
    if isinstance(error, np.linalg.LinAlgError | ArithmeticError | ParameterValueError):
        return True
    signs = ("infs or NaNs", "math domain error", "not positive definite")
    return isinstance(error, ValueError) and any(sign in str(error) for sign in signs)


def has_no_value(error: Exception) -> bool:
    """Whether a graph may have raised this only because a made-up point is out of its range."""
    return is_numerical(error) or isinstance(error, IndexError)
