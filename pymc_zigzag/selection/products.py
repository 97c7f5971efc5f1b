"""Finding the products of a Bernoulli indicator and a continuous coefficient in a model."""

from typing import Any, NamedTuple

import pymc as pm
from pytensor.graph.traversal import toposort

from pymc_zigzag.model.interpreter import value_inputs
from pymc_zigzag.model.layout import quoted
from pymc_zigzag.model.rewriting import op_name
from pymc_zigzag.model.variables import choose_variables, is_continuous

_PRODUCTS = {"Mul", "Dot", "Dot22"}
_PASSING = {"Cast", "Identity", "ViewOp", "DimShuffle", "SpecifyShape", "Neg", "Mul", "TrueDiv"}

WITHOUT = "Or drop `sticky`, and pm.sample(step=ZigZag()) gives the indicator a step of its own."


class Pair(NamedTuple):
    indicator: Any
    coefficient: Any


def _roots(model: Any) -> list[Any]:
    """What logp is made of. Deterministics may use the variables in any way."""
    return [v for rv in model.basic_RVs for v in rv.owner.inputs] + model.potentials


def _nodes(model: Any) -> list[Any]:
    return list(toposort(_roots(model), model.basic_RVs))


def carried(node: Any) -> list[Any]:
    """The inputs of which a node's output is a multiple."""
    name = op_name(node)
    return [] if name not in _PASSING else node.inputs if name == "Mul" else node.inputs[:1]


def candidates(model: Any) -> list[Pair]:
    """Each indicator with the free variables that it multiplies."""
    factors, pairs = {rv: [rv] for rv in model.free_RVs}, []
    for node in _nodes(model):
        sides = node.inputs if op_name(node) in _PRODUCTS else carried(node)
        found = [rv for side in sides for rv in factors.get(side, [])]
        if carried(node):
            factors[node.outputs[0]] = found
        indicators = [rv for rv in found if isinstance(rv.owner.op, pm.Bernoulli)]
        pairs += [Pair(rv, other) for rv in indicators for other in found if is_continuous(other)]
    return list(dict.fromkeys(pairs))


def indicator_names(model: Any) -> list[str]:
    return [pair.indicator.name for pair in candidates(model)]


def other_use(model: Any, pair: Pair) -> Any:
    """One of the pair that reaches logp other than through their product, or None."""
    alone = {rv: rv for rv in pair}
    for node in _nodes(model):
        found = [alone[source] for source in value_inputs(node) if source in alone]
        if len(found) == 2 and set(found) == set(pair) and op_name(node) in _PRODUCTS:
            continue
        if len(found) == 1 and any(source in alone for source in carried(node)):
            alone[node.outputs[0]] = found[0]
        elif found:
            return found[0]
    return next((alone[root] for root in _roots(model) if root in alone), None)


def misused(pair: Pair, culprit: Any) -> ValueError:
    return ValueError(
        f"`sticky` needs '{pair.indicator.name}' and '{pair.coefficient.name}' to enter the model "
        f"only as their product, entry by entry, but '{culprit.name}' has another use. Use the "
        f"product there. {WITHOUT}"
    )


def find_pairs(model: Any, values: list[Any]) -> list[Pair]:
    """The products whose coefficients are among these value variables."""
    found = [pair for pair in candidates(model) if model.rvs_to_values[pair.coefficient] in values]
    shapes = model.eval_rv_shapes() if found else {}
    pairs: list[Pair] = []
    for indicator in dict.fromkeys(pair.indicator for pair in found):
        own = [pair for pair in found if pair.indicator is indicator]
        alike = [
            p for p in own if tuple(shapes[p.coefficient.name]) == tuple(shapes[indicator.name])
        ]
        if not alike:
            raise ValueError(
                f"`sticky` needs one indicator for each coefficient, but '{indicator.name}' and "
                f"{quoted(p.coefficient.name for p in own)} differ in shape. {WITHOUT}"
            )
        taken = [pair.coefficient for pair in pairs]
        free = [p for p in alike if other_use(model, p) is None and p.coefficient not in taken]
        if not free:
            culprit = other_use(model, alike[0])
            raise misused(alike[0], alike[0].coefficient if culprit is None else culprit)
        pairs.append(free[0])
    if not pairs:
        raise ValueError(
            "`sticky` found no product of a Bernoulli indicator and a continuous coefficient among "
            f"{quoted(rv.name for rv in model.free_RVs)}. Write one, as in "
            "`pm.Bernoulli('included', 0.1, shape=p) * pm.Normal('b', shape=p)`, or drop `sticky`."
        )
    return pairs


def sticky_variables(model: Any, variables: Any) -> list[Any]:
    """The continuous value variables to sample, and then the indicators of those that have one."""
    listed = variables if isinstance(variables, list | tuple | None) else [variables]
    names = indicator_names(model)
    rest = listed and [v for v in listed if getattr(v, "name", None) not in names]
    chosen = choose_variables(model, rest)
    indicators = [pair.indicator for pair in find_pairs(model, chosen)]
    lone = {v.name for v in listed or () if v.name in names} - {rv.name for rv in indicators}
    if lone:
        raise ValueError(
            f"`vars` has the indicator {quoted(lone)} without its coefficient. Add that."
        )
    return chosen + [model.rvs_to_values[rv] for rv in indicators]
