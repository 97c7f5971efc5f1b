"""The draws of generated models, held to identities that need only the model's own logp.

For a density that vanishes at its edges, `E[∂ᵢ logp] = 0` and `E[(xᵢ - m) ∂ᵢ logp] = -1`; and an
indicator's mean is that of its Gibbs conditional. `python tests/test_generated.py FIRST LAST` runs
the seeds from FIRST up to LAST, and prints a line for each.
"""

import logging
import sys
import time
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from generated import SEVERAL_FROM, Generated
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import vectorize_graph
from scipy import special
from support import Z_LIMIT, native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.graph.interpreter import evaluate
from pymc_zigzag.graph.rewriting import inlined, rebuilt

DRAWS, LONGER = 1000, 8
SLOW_SEEDS = (*range(3, 12), *range(SEVERAL_FROM, SEVERAL_FROM + 3))
# These overflow far from their posterior, or have a mode of rounding errors deep in a funnel.
SLOW_SEEDS += (1009, 1018, 1022)
SUSPECT = 3.5  # A bias grows with the run, so a model with an error this large gets a longer one.


def opened(node, inputs):
    """A rule that opens inner graphs, which would be vectorised by a loop in Python."""
    if isinstance(node.op, OpFromGraph):
        return rebuilt(inlined(node.op, inputs), opened, {source: source for source in inputs})


def in_bulk(model, outputs, values):
    """At many points, by NumPy on the model's own graph: a compiler would take far longer."""
    rows = {v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in model.value_vars}
    outputs = vectorize_graph(rebuilt(outputs, opened), rows)
    chunks = zip(*(np.split(values[v.name], len(values[v.name]) // 100) for v in rows), strict=True)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        parts = [evaluate(outputs, dict(zip(rows.values(), c, strict=True))) for c in chunks]
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def identities(model, posterior):
    """By name, chain × draw series whose mean is 0."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    values = {v.name: np.concatenate(posterior[v.name].values) for v in model.value_vars}
    logp, gradient = in_bulk(model, [model.logp(), model.dlogp()], values)
    continuous = [v.name for v in model.continuous_value_vars]
    x = np.hstack([values[name].reshape(len(logp), -1) for name in continuous])
    labels = [f"{name}[{k}]" for name in continuous for k in range(values[name][0].size)]
    found = {}
    for label, own, slope in zip(labels, x.T, gradient.T, strict=True):
        found[f"mean of {label}"] = slope
        found[f"spread of {label}"] = (own - own.mean()) * slope + 1
    for k, flip in enumerate(np.eye(3, dtype=int) if "g" in values else ()):
        (other,) = in_bulk(model, [model.logp()], values | {"g": values["g"] ^ flip})
        # Each side is the flow through a Gibbs step in one direction.
        found[f"share of g[{k}]"] = (2 * values["g"][:, k] - 1) * special.expit(other - logp)
    return {name: series.reshape(shape) for name, series in found.items()}


def worst_error(case, draws, seed):
    """In Monte Carlo errors, and where it is."""
    run = {"chains": 2, "tune": 500, "random_seed": seed}
    run["idata_kwargs"] = {"include_transformed": True}
    with case.model():
        if case.through_pymc:
            idata = through_pymc(draws, zz.ZigZag(**case.options), **run)
        else:
            idata = native(draws, **run, **case.options)
    errors = {}
    for name, series in identities(case.model(plain=True), idata.posterior).items():
        # Flows too rare to be seen both ways give no estimate of their own error.
        rare = 1 / series.size if name.startswith("share") else 0.0
        ess = float(np.squeeze(az.ess(series, method="mean"))) if series.std() else series.size
        errors[name] = abs(series.mean()) / np.hypot(series.std() / np.sqrt(ess), rare)
    return max((np.nan_to_num(error, nan=np.inf), name) for name, error in errors.items())


def judge(seed):
    case = Generated(seed)
    error, where = worst_error(case, DRAWS, 1)
    return (error, where) if error < SUSPECT else worst_error(case, LONGER * DRAWS, 2)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(k, marks=pytest.mark.slow) for k in SLOW_SEEDS)]
)
def test_the_draws_agree_with_the_gradient_of_the_model(seed):
    error, where = judge(seed)
    assert error < Z_LIMIT, f"the {where} of {Generated(seed).picks}"


@pytest.mark.parametrize(("shift", "stretch"), [(0.3, 1.0), (0.0, 1.15)])
def test_the_identities_see_a_wrong_posterior(shift, stretch):

    with pm.Model() as model:
        pm.Normal("x")
    draws = shift + stretch * np.random.default_rng(0).normal(size=(2, DRAWS))
    found = identities(model, xr.Dataset({"x": (("chain", "draw"), draws)})).values()
    assert max(abs(s.mean()) / s.std() * np.sqrt(s.size) for s in found) > Z_LIMIT


class Heard(logging.Handler):
    def __init__(self):
        super().__init__(logging.INFO)
        self.lines = []

    def emit(self, record):
        if (line := record.getMessage()).startswith("ZigZag") and not line.startswith("ZigZag: ["):
            self.lines.append(f"    {record.levelname}: {line}")


def main(first, last):
    warnings.simplefilter("ignore")
    logger, failures = logging.getLogger("pymc"), 0
    for seed in range(first, last):
        logger.handlers, logger.propagate, case = [heard := Heard()], False, Generated(seed)
        began = time.monotonic()
        try:
            error, where = judge(seed)
            verdict = f"{'right' if error < Z_LIMIT else 'WRONG'}, z = {error:.1f} in the {where}"
        except Exception as failure:
            verdict = f"FAILED, {failure!r:.300}"
        failures += not verdict.startswith("right")
        picks = " ".join(map(str, case.picks.values()))
        print(
            f"{seed} {case.layer}: {verdict} ({picks}; {time.monotonic() - began:.0f} s)",
            *heard.lines,
            sep="\n",
            flush=True,
        )
    print(f"{failures} of {last - first} are wrong or failed.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
