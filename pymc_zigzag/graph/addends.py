"""logp as a sum of arrays that are as fine as its graph shows, in some chosen variables."""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise

from pymc_zigzag.graph.canonical import is_constant
from pymc_zigzag.graph.entries import may_change_shape
from pymc_zigzag.graph.interpreter import Values, descendants, run
from pymc_zigzag.graph.ops import Kind, meaning, op_name, operands, value_inputs


class Dependence:
    """This says what moves in some graphs, as the `given` variables do, and has NumPy's values.

    An array is `unsteady` if its shape may move too. A scalar that is made from one is `sealed`.
    """

    def __init__(
        self, outputs: Sequence[Variable], chosen: Sequence[Variable], given: Values
    ) -> None:
        self.nodes = list(toposort(outputs))
        self.values = run(self.nodes, dict(given))
        self.moving, self.chosen = set(given), set(chosen)  # Each has its descendants too.
        self.unsteady: set[Variable] = set()
        self.sealed: set[Variable] = set()
        for node in self.nodes:
            inputs = value_inputs(node)
            may_change = self.moving.intersection(inputs) and may_change_shape(node, self.moving)
            if may_change or self.unsteady.intersection(node.inputs):
                inputs = node.inputs
                for output in node.outputs:
                    (self.unsteady if getattr(output.type, "ndim", 1) else self.sealed).add(output)
            for group in (self.moving, self.chosen):
                if group.intersection(inputs):
                    group.update(node.outputs)


class Addends(Dependence):
    """The entries of the `arrays` and of the `rest` add up to `logp`. The rest sees nothing chosen.

    `walls` has the conditions that make logp -inf, each with the truth value at which it does.
    """

    def __init__(self, logp: Variable, chosen: Sequence[Variable], given: Values) -> None:
        super().__init__([logp], chosen, given)
        sums = (node.outputs[0] for node in self.nodes if op_name(node) == "Sum")
        self._summed = descendants(self.nodes, self.chosen.intersection(sums))
        self.arrays: list[Variable] = []
        self.rest: list[Variable] = []
        self.walls: list[tuple[Variable, bool]] = []
        self._split(logp, None)

    def _split(self, total: Variable, scale: Variable | None) -> None:
        """Take in `scale · total`. No wall is read under a scale, which may be 0 or negative."""
        node, name = total.owner, self._name(total)
        is_open = total in self._summed or not total.ndim  # Other arrays would be no finer.
        if name in ("Alloc", "Second"):
            (part,) = (node.inputs[slot] for slot in operands(node))
            self._split(part, _times(scale, self._copies(part, total)))
        elif name == "Sum" or (name and _rearranges(node)):
            for slot in operands(node):
                self._split(node.inputs[slot], scale)
        elif name == "Cast" and np.can_cast(node.inputs[0].dtype, total.dtype):
            self._split(node.inputs[0], scale)
        elif name in ("Add", "Sub", "Neg") and is_open and total.dtype != "bool":
            for slot, part in enumerate(node.inputs):
                sign = -1 if name == "Neg" or (name, slot) == ("Sub", 1) else 1
                self._split(part, _times(scale, sign * self._copies(part, total)))
        elif (
            name in ("Mul", "TrueDiv") and is_open and (part := self._scaled_part(node)) is not None
        ):
            one = pt.ones((), "float64")
            inputs = [one if v is part else v.reshape(()) for v in node.inputs]
            self._split(part, _times(scale, node.op(*inputs)))
        elif name and scale is None and is_soft_check(node):
            for condition in node.inputs[1:]:
                self.require(condition)
            self._split(node.inputs[0], None)
        elif (
            name == "Switch"
            and scale is None
            and any(nil := [is_constant(v, -np.inf) for v in node.inputs[1:]])
        ):
            self.require(node.inputs[0], fails_at=nil[0])
            part = node.inputs[1 + nil[0]]
            self._split(part, _times(None, self._copies(part, total)))
        else:
            array = total.astype("float64") if scale is None else scale * total.astype("float64")
            (self.arrays if total in self.chosen else self.rest).append(array)

    def require(self, condition: Variable, fails_at: bool = False) -> None:
        """Take in the walls at which any entry of `condition` has the truth value `fails_at`."""
        for part in self._conditions(condition, fails_at):
            self.walls.append((part, fails_at))
            branches = (np.float64(0), np.float64(-np.inf))[:: -1 if fails_at else 1]
            (self.arrays if part in self.chosen else self.rest).append(pt.switch(part, *branches))

    def _conditions(self, condition: Variable, fails_at: bool) -> Iterator[Variable]:
        joints = ("OR", "Any") if fails_at else ("AND", "All")
        name = self._name(condition)
        node = condition.owner
        if name and condition.type.dtype == "bool" and (name in joints or _rearranges(node)):
            for slot in operands(node):
                yield from self._conditions(node.inputs[slot], fails_at)
        else:
            yield condition

    def _name(self, variable: Variable) -> str:
        """Name the Op of a variable that may be taken apart, and return "" for any other."""
        node = variable.owner
        if node is None or isinstance(node.op, Blockwise) or variable in self.sealed:
            return ""
        return op_name(node) if variable in self.chosen else ""

    def _copies(self, part: Variable, total: Variable) -> float:
        return np.size(self.values[total]) / max(np.size(self.values[part]), 1)

    def _scaled_part(self, node: Apply) -> Variable | None:
        """Return the input that sees the chosen variables, if the others only scale it."""
        parts = [v for v in node.inputs if v in self.chosen or np.size(self.values[v]) != 1]
        is_linear = len(parts) == 1 and (op_name(node) == "Mul" or parts[0] is node.inputs[0])
        return parts[0] if is_linear and node.outputs[0].dtype != "bool" else None


def is_soft_check(node: Apply) -> bool:
    """Say whether a node is a check of parameters that gives -inf where it fails."""
    return isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf


def _rearranges(node: Apply) -> bool:
    """Say whether the output has each entry of the operands once."""
    found = meaning(node)
    is_whole = found.axes is not None or op_name(node) == "MakeVector"
    return found.kind is Kind.MOVE and is_whole and op_name(node) != "Alloc"


def _times(scale: Variable | None, factor: Variable | float) -> Variable | None:
    if isinstance(factor, float) and factor == 1:
        return scale
    factor = pt.constant(factor, dtype="float64") if isinstance(factor, float) else factor
    return factor if scale is None else scale * factor
