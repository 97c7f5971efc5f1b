"""NaN in a model's data, which PyMC imputes only in an array that is passed as `observed`."""

import numpy as np
from pymc.model import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pymc_zigzag.compat.versions import is_dense
from pymc_zigzag.graph.interpreter import leaf_value


def advice_on_nan(model: Model) -> str | None:
    """Which data have NaN, and what to do about it; None if none have."""
    found: dict[str, None] = {}
    for term in model.basic_RVs + model.potentials:
        roots = [*term.owner.inputs, model.rvs_to_values.get(term, term)] if term.owner else [term]
        for leaf in graph_inputs(roots, model.basic_RVs):
            if isinstance(leaf, Constant | SharedVariable) and is_dense(leaf):
                count = np.count_nonzero(np.ma.filled(np.isnan(leaf_value(leaf)), True))
                if count and (leaf.name or leaf.type.ndim):
                    what = f"'{leaf.name}'" if leaf.name else f"an array that '{term.name}' uses"
                    found[f"{count} in {what}"] = None
    if not found:
        return None
    return (
        f"The data have NaN: {', '.join(found)}. Drop those rows or fill them in. PyMC imputes "
        "only an array that is passed as `observed` itself, and never one from pm.Data or "
        "pm.set_data."
    )
