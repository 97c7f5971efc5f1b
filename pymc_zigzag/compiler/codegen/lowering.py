"""From a graph to statements, by following it through NumPy at one point.

What depends on the data alone is computed here. An Op that only moves entries is applied to their
positions, and so costs nothing at run time.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.blockwise import Blockwise

from pymc_zigzag.compiler.codegen import lookups
from pymc_zigzag.compiler.codegen.calls import Calls, Unsupported
from pymc_zigzag.compiler.codegen.cost import cost_of_node
from pymc_zigzag.compiler.codegen.functions import FUNCTIONS, LOGICAL, NEUTRAL
from pymc_zigzag.compiler.codegen.lapack import lower_algebra
from pymc_zigzag.compiler.codegen.scans import lower_scan
from pymc_zigzag.compiler.codegen.statements import (
    Access,
    Buffer,
    NodeCall,
    Operand,
    Step,
    allocated,
    array_of,
    in_c_order,
    statement,
    thinned,
    with_array,
)
from pymc_zigzag.graph import entries
from pymc_zigzag.graph.interpreter import Values, apply_node, descendants, leaf_value, run
from pymc_zigzag.graph.ops import (
    Kind,
    is_float,
    meaning,
    op_name,
    operands,
    scalar_op,
    value_inputs,
)

_REDUCTIONS = {
    "Sum": "Add",
    "Prod": "Mul",
    "Max": "Maximum",
    "Min": "Minimum",
    "Any": "Maximum",
    "All": "Minimum",
}
# A matrix product goes to BLAS if all three lengths, and the work, are above these.
_NARROW, _LITTLE_WORK = 8, 4096
_LOW_POWERS = (2, 3, 4)  # They are cheaper as products. Each factor adds an ulp.

Results = Sequence[Operand] | None  # None leaves a node to PyTensor's code.


class Lowering:
    """`inputs` says where the inputs are, and `values` what they are at the point."""

    def __init__(self, inputs: Mapping[Variable, Access], values: Values, calls: Calls) -> None:
        self.held = dict(inputs)
        self.values = dict(values)
        self.calls = calls
        self.steps: list[Step] = []
        self.n_inner_nodes = 0  # NumPy runs so many within scans.

    def follow(self, outputs: Sequence[Variable]) -> list[np.ndarray]:
        """Make the steps that lead to `outputs`, and return NumPy's values of these."""
        nodes, leaves = list(toposort(outputs)), list(graph_inputs(outputs))
        for single in [variable for variable in self.held if variable.dtype == "float32"]:
            self._hold(single, self.computed("ToSinglePrecision", [self.held[single]]))
        self.values |= {v: leaf_value(v) for v in leaves if v not in self.values}
        self.may_change = descendants(nodes, (v for v in leaves if not isinstance(v, Constant)))
        last_use = {v: node for node in nodes for v in node.inputs if v not in outputs}
        for node in nodes:
            if any(source in self.held for source in value_inputs(node)):
                self._lower(node)
            else:
                run([node], self.values)
            for source in {*node.inputs}:
                if last_use.get(source) is node:
                    del self.values[source]
        return [self.values[output] for output in outputs]

    def ending_in(self, outputs: Sequence[Variable], targets: Sequence[Access]) -> list[Step]:
        for output, target in zip(outputs, targets, strict=True):
            self.assign(target, "Identity", [self.operand(output)])
        return self.steps

    def _lower(self, node: Apply) -> None:
        kind = meaning(node).kind
        is_scan = op_name(node) == "Scan" and _is_plain(node)
        if kind is Kind.OPAQUE and not is_scan:  # One that needs Python must not be run.
            self.calls.address(node, self.held)
        run([node], self.values)
        rules: dict[Kind, Callable[[Apply], Results]] = {
            Kind.MOVE: self._move,
            Kind.READ: self._move,
            Kind.CHECK: self._check,
            Kind.WRITE: self._write,
            Kind.REDUCTION: self._reduce,
            Kind.DOT: self._dot,
        }
        rule = self._entrywise if scalar_op(node) and node.nout == 1 else rules.get(kind)
        results = self._scan(node) if is_scan else (rule and rule(node)) or self._call(node)
        for output, result in zip(node.outputs, results, strict=True):
            if isinstance(result, Access):
                self._hold(output, result)

    def _hold(self, variable: Variable, access: Access) -> None:
        index = np.broadcast_to(access.index, self.shape(variable))
        self.held[variable] = Access(access.buffer, index)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return np.shape(self.values[variable])

    def operand(self, variable: Variable) -> Operand:
        if variable in self.held:
            return self.held[variable]
        data = np.asarray(self.values[variable])
        if data.dtype.kind not in "biuf" or (data.dtype.kind != "f" and np.any(abs(data) > 2**53)):
            raise Unsupported(f"doubles cannot hold {variable}")
        if variable not in self.may_change and (alike := thinned(data)).size == 1:
            return float(alike.item())
        return data.astype(float, copy=False)

    def entries(self, variable: Variable) -> Operand:
        """Return the operand of a variable, in its full shape."""
        found = self.operand(variable)
        return np.full(self.shape(variable), found) if isinstance(found, float) else found

    def assign(
        self, target: Access, function: str | int, given: list[Operand], combine: str | None = None
    ) -> Access:
        if all((new := statement(target, function, given, combine)).shape):
            self.steps.append(new)
        return target

    def computed(self, function: str | int, given: list[Operand]) -> Access:
        given = [with_array(operand, thinned(array_of(operand))) for operand in given]
        shape = np.broadcast_shapes(*(array_of(operand).shape for operand in given))
        return self.assign(allocated(shape), function, given)

    def _typed(self, result: Access, node: Apply) -> Results:
        if node.outputs[0].dtype == "float32":
            return [self.computed("ToSinglePrecision", [result])]
        return [result]

    def _entrywise(self, node: Apply) -> Results:
        name = op_name(node)
        dtype = node.outputs[0].dtype
        first = node.inputs[0]
        name = {"Add": "OR", "Mul": "AND"}.get(name, name) if dtype == "bool" else name
        given = [self.operand(source) for source in value_inputs(node)]
        if name in ("Identity", "Second") or (name == "Cast" and np.can_cast(first.dtype, dtype)):
            return given
        if name == "Cast" and dtype == "float32":
            return self._typed(self.held[first], node)
        if name == "Switch" and first not in self.held:
            test = np.asarray(given[0], bool)
            if test.all() or not test.any():
                return [given[1 if test.all() else 2]]
        if name not in FUNCTIONS or (FUNCTIONS[name].rounds and not _fits_doubles(name, node)):
            return [self.computed(self.calls.address(node, self.held), given)]
        if name == "Pow" and isinstance(power := given[1], float) and abs(power) in _LOW_POWERS:
            factor = given[0] if power > 0 else self.computed("Reciprocal", given[:1])
            name = "Mul"
            given = [factor] * int(abs(power))
        if name == "TrueDiv" and self._is_shared_divisor(node, given):
            name, given = "Mul", [given[0], self.computed("Reciprocal", given[1:])]
        result = self.computed(name, given)
        return self._typed(result, node) if FUNCTIONS[name].rounds else [result]

    def _is_shared_divisor(self, node: Apply, given: list[Operand]) -> bool:
        size = math.prod(self.shape(node.outputs[0]))
        return isinstance(given[1], Access) and thinned(given[1].index).size < size

    def _has_fixed_places(self, node: Apply) -> bool:
        """Whether the data alone say which entry goes where."""
        others = (v for k, v in enumerate(node.inputs) if k not in operands(node))
        return _is_plain(node) and not any(v in self.held for v in others)

    def _check(self, node: Apply) -> Results:
        for condition in filter(self.held.__contains__, node.inputs[1:]):
            lookups.require(self, self.held[condition])
        return [self.operand(node.inputs[0])]

    def _move(self, node: Apply) -> Results:
        if not self._has_fixed_places(node):
            return lookups.lower_read(self, node)
        if op_name(node) in ("Join", "MakeVector"):
            return self._join(node)
        source = self.held[node.inputs[0]]
        moved = apply_node(node, [source.index, *(self.values[v] for v in node.inputs[1:])])
        return [Access(source.buffer, np.asarray(index, int)) for index in moved]

    def _join(self, node: Apply) -> Results:
        whole = allocated(self.shape(node.outputs[0]))
        parts = [node.inputs[k] for k in operands(node) if all(self.shape(node.inputs[k]))]
        shapes = np.array([self.shape(part) or (1,) for part in parts])
        axis = int(np.argmax(shapes[0] != whole.index.shape))
        places = np.split(whole.index, np.cumsum(shapes[:-1, axis]), axis)
        for part, place in zip(parts, places, strict=True):
            self.assign(Access(whole.buffer, place), "Identity", [self.operand(part)])
        return [whole]

    def _write(self, node: Apply) -> Results:
        sets = node.op.set_instead_of_inc
        if getattr(node.op, "ignore_duplicates", False) > sets or not _fits_doubles("Add", node):
            return None
        if not self._has_fixed_places(node):
            total = None if sets else lookups.lower_addition(self, node)
            return self._typed(total, node) if total else None
        whole = allocated(self.shape(node.outputs[0]))
        new = self.operand(node.inputs[1])
        place = entries.written(node, whole.index, self.values)
        if sets and len(np.unique(place)) < place.size:
            return None
        self.assign(whole, "Identity", [self.operand(node.inputs[0])])
        self.assign(Access(whole.buffer, place), "Identity", [new], "Second" if sets else "Add")
        return self._typed(whole, node)

    def _accumulated(
        self, node: Apply, function: str, given: list[Operand], combine: str
    ) -> Results:
        total = self.assign(allocated(self.shape(node.outputs[0])), "Identity", [NEUTRAL[combine]])
        is_dot = meaning(node).kind is Kind.DOT
        place = total.index[..., None, :] if is_dot else entries.reduced(node, total.index)
        target = Access(total.buffer, place)
        self.assign(target, function, given, combine)
        return self._typed(total, node)

    def _reduce(self, node: Apply) -> Results:
        source = node.inputs[0]
        combine = _REDUCTIONS.get(op_name(node))
        adds = combine in ("Add", "Mul")
        if not (combine and all(self.shape(source))):
            return None
        if adds and not _fits_doubles(combine, node):
            return None
        return self._accumulated(node, "Identity", [self.held[source]], combine)

    def _dot(self, node: Apply) -> Results:
        if op_name(node).startswith("sparse") or min(source.ndim for source in node.inputs) < 2:
            return None
        left, right = map(self.entries, node.inputs)
        a, b = array_of(left), array_of(right)
        lengths = (*a.shape[-2:], b.shape[-1])
        is_large = min(lengths) > _NARROW and math.prod(lengths) > _LITTLE_WORK
        if is_large or not _fits_doubles("Mul", node):
            return None
        given = [with_array(left, a[..., None]), with_array(right, b[..., None, :, :])]
        return self._accumulated(node, "Mul", given, "Add")

    def _scan(self, node: Apply) -> list[Operand]:
        try:
            return lower_scan(self, node)
        except Unsupported:
            return self._call(node)

    def _call(self, node: Apply) -> list[Operand]:
        if algebra := lower_algebra(self, node):
            return algebra
        address = self.calls.address(node, self.held, whole=True)
        given: list[Access | np.ndarray] = [
            self.assign(self.contiguous(source), "Identity", [self.held[source]])
            if source in self.held
            else np.asarray(self.values[source], source.dtype, order="C")
            for source in self.calls.arguments(node)
        ]
        results = [self.contiguous(output) for output in node.outputs]
        self.steps.append(
            NodeCall(address, tuple(given), results, cost_of_node([*given, *results]))
        )
        return [*results]

    def contiguous(self, variable: Variable) -> Access:
        return in_c_order(Buffer(math.prod(self.shape(variable))), self.shape(variable))


def _is_plain(node: Apply) -> bool:
    return not isinstance(node.op, Blockwise)


def _fits_doubles(name: str, node: Apply) -> bool:
    """Whether arithmetic in doubles gives the node's output.

    Narrow integers wrap around, a sum of truths is a truth, and a float that goes into an integer
    loses its fraction.
    """
    dtype = node.outputs[0].dtype
    if name in LOGICAL:
        return dtype == "bool"
    if dtype == "int64":
        return name != "Pow" and not any(map(is_float, node.inputs))
    return dtype in ("float64", "float32")
