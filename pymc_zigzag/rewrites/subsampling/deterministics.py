"""The Deterministics that would undo subsampling, as each draw's value reads all rows."""

from pymc.model import Model
from pytensor.graph.traversal import toposort

from pymc_zigzag.graph.canonical import canonical
from pymc_zigzag.graph.interpreter import Values, descendants, survey
from pymc_zigzag.graph.minibatch import has_minibatch
from pymc_zigzag.graph.randomness import is_random


def costly(model: Model, given: Values, n_rows: int) -> list[str]:
    """Name the Deterministics that read all rows. Finding them takes a pass over the data."""
    names = [variable.name for variable in model.deterministics]
    graphs = dict(
        zip(names, canonical(model.replace_rvs_by_values(model.deterministics)), strict=True)
    )
    fixed = [graph for graph in graphs.values() if not is_random(graph)]
    nodes = list(toposort(fixed))
    shapes = survey([graph.sum() for graph in fixed], given)[1]
    lengths = {variable: max(shape, default=0) for variable, shape in shapes.items()}
    moving = descendants(nodes, model.value_vars)
    long = descendants(nodes, (v for v in moving if lengths.get(v, 0) >= n_rows / 2))
    return [
        name
        for name, graph in graphs.items()
        if has_minibatch(graph) or graph in long or lengths.get(graph, 0) >= n_rows
    ]
