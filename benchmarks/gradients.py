"""Nanoseconds per row of logp with its gradient: ZigZag's code beside PyTensor's own with Numba."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad

from pymc_zigzag.compiler.compiled import Call, Compiled
from pymc_zigzag.compiler.target import Binding, Target
from pymc_zigzag.graph.logp import flattened
from pymc_zigzag.process.evaluation import evaluate_rows
from pymc_zigzag.process.state import Tally

ROWS, ROUNDS = 5000, 20

LIKELIHOODS = {
    "Bernoulli": lambda eta, y: pm.Bernoulli("y", logit_p=eta, observed=y > 1),
    "probit": lambda eta, y: pm.Bernoulli("y", pm.math.invprobit(eta), observed=y > 1),
    "ordered": lambda eta, y: pm.OrderedLogistic(
        "y", eta, pm.HalfNormal("gap") * np.r_[-2, -1, 1, 2], observed=y % 5, compute_p=False
    ),
    "Poisson": lambda eta, y: pm.Poisson("y", pt.exp(eta), observed=y),
    "negative binomial": lambda eta, y: pm.NegativeBinomial(
        "y", pt.exp(eta), pm.HalfNormal("alpha"), observed=y
    ),
    "Student t": lambda eta, y: pm.StudentT(
        "y", pm.Gamma("nu", 2, 0.1), mu=eta, sigma=pm.HalfNormal("sd"), observed=y
    ),
    "normal, merged": lambda eta, y: pm.Normal("y", eta, pm.HalfNormal("sd"), observed=y),
}


def pytensors_own(model, point):
    """The graph that NUTS is given, behind a C entry point."""
    logp = rewrite_pregrad(model.logp())
    gradient = flattened(pt.grad(logp, model.value_vars))
    outputs, x = join_nonshared_inputs(point, [logp, gradient], model.value_vars)
    size = sum(value.size for value in point.values())
    return Call(Compiled(model, [x], outputs, {"mode": "NUMBA"}), size, [])


def main():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(ROWS, 4)), rng.poisson(2, ROWS)
    print("| Rows | ZigZag | PyTensor | Ratio |\n| --- | ---: | ---: | ---: |")
    for name, likelihood in LIKELIHOODS.items():
        with pm.Model() as model:
            likelihood(pm.Normal("a") + design @ pm.Normal("b", shape=4), y)
        point = model.initial_point()
        target = Target(model, model.value_vars, point)
        calls = Binding(target, point).call, pytensors_own(model, point)
        x, seconds = rng.normal(0, 0.3, (100, target.layout.size)), np.empty((ROUNDS, 2))
        for turn in np.ndindex(seconds.shape):  # In turns, as the speed of a machine drifts.
            began = time.perf_counter()
            evaluate_rows(calls[turn[1]].foreign, Tally(), x)
            seconds[turn] = time.perf_counter() - began
        ours, theirs = np.median(seconds, axis=0) / len(x) / ROWS * 1e9
        print(f"| {name} | {ours:.2g} | {theirs:.1f} | {theirs / ours:.2g} |")


if __name__ == "__main__":
    main()
