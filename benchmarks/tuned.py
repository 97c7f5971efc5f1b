"""What each tuned number of the learnt bound trades: gradients against missed switches.

python benchmarks/bound.py [NAME ...]

Each number of `process/learning.py` is set lower and higher in turn. The first rows repeat the
defaults on other seeds, and so show how much is chance.
"""

import logging
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit
from scipy.stats import gmean
from targets import logistic_25, student_10

import pymc_zigzag as zz
from pymc_zigzag.process.learning import TUNED

RUN = {"draws": 2000, "chains": 8, "cores": 1, "progressbar": False, "skeleton": False}
TRIED = {
    "memory": (100, 10_000),
    "recent_decay": (0, 0.99),
    "peak_share": (0, 0.5),
    "calm_share": (0, 2),
    "rough_share": (0, 3),
    "unusual_share": (0, 1),
    "curvature_gain": (0.02, 0.6),
    "curvature_return": (0, 0.2),
    "most_surprise": (2, 1e9),
    "patience": (1000, 100_000),
    "largest_rise": (0.03, 10),
    "least_log_safety": (-2, 0),
    "noise_width": (2, 5),
    "noise_memory": (20, 2000),
}


def skewed():
    pm.Gamma("x", 0.3, 1)


def banana():
    pm.Normal("y", 0.5 * pm.Normal("x") ** 2, 1)


def funnel():
    pm.Normal("x", 0, pm.LogNormal("s", 0, 0.7), shape=5)
    return {"precondition": "dense"}


def few_counts():
    y = np.random.default_rng(0).poisson(1.5, 40)
    pm.Poisson("y", pt.exp(pm.Normal("a", 0, pm.HalfNormal("s"), shape=40)), observed=y)


def two_modes():
    pm.NormalMixture("x", [0.5, 0.5], [0, 2], [1, 0.4], shape=2)


def tall():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20_000, 4))
    y = rng.random(len(design)) < expit(design.sum(axis=1) - 3)
    pm.Bernoulli("y", logit_p=design @ pm.Normal("b", shape=4) + pm.Normal("a", 0, 5), observed=y)
    return {"subsample": 4}


def measure(cases, seed=0):
    """For each case, the gradients and the missed switches, both per switch."""
    rows = []
    for model, options in cases:
        stats = zz.sample(
            model=model, random_seed=seed, compute_convergence_checks=False, **RUN, **options
        ).sample_stats
        totals = [float(stats[name].sum()) for name in ("n_grad", "missed_switches", "n_switches")]
        rows.append(np.array(totals[:2]) / totals[2])
    return np.array(rows)


def show(label, found, usual):
    cost, missed = found[:, 0] / usual[:, 0], 1e4 * found[:, 1]
    figures = (gmean(cost), cost.max(), missed.mean(), missed.max())
    print(f"| {label} |", *(f"{figure:.2f} |" for figure in figures), flush=True)


def main():
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    cases = []
    for build in (skewed, banana, funnel, few_counts, two_modes, student_10, logistic_25, tall):
        with pm.Model() as model:
            cases.append((model, {"method": "thinning", **(build() or {})}))
    print("| setting | gradients, relative | at worst | missed per 10,000 | at worst |")
    print("| --- | ---: | ---: | ---: | ---: |")
    repeats = [measure(cases, seed) for seed in range(4)]
    usual = np.mean(repeats, axis=0)
    for seed, found in enumerate(repeats):
        show(f"seed {seed}", found, usual)
    for name in sys.argv[1:] or TUNED.fields:
        default, affected = getattr(TUNED, name), slice(-1 if "noise" in name else 0, None)
        for value in TRIED[name]:
            setattr(TUNED, name, value)
            show(f"`{name}` {value:g} for {default:g}", measure(cases[affected]), usual[affected])
        setattr(TUNED, name, default)


if __name__ == "__main__":
    main()
