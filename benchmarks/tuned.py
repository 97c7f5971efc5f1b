"""What each number of `pymc_zigzag/tuned.py` trades.

python benchmarks/tuned.py [NAME ...]

Each is set lower and higher in turn. Those of the bound trade gradients against missed switches.
Those of warm-up trade its gradients against the effective samples per gradient after it. Those of
discrete unknowns change what a gradient costs, and go by the clock. The first rows of each table
repeat the defaults on other seeds, and so show how much is chance.
"""

import logging
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from curves import media_mix, overlapping_mixture
from hierarchies import crossed_logistic
from likelihoods import choices, learnt_spreads
from scipy.special import expit
from scipy.stats import gmean
from targets import logistic_25, student_10

import pymc_zigzag as zz
from pymc_zigzag.tuned import TUNED

RUN = {"draws": 2000, "chains": 8, "cores": 1, "progressbar": False, "skeleton": False}
OF_THE_BOUND = {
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
OF_WARMUP = {
    "acceptance": (0.6, 0.9),
    "jitter": (0.05, 0.3),
    "far_share": (0.02, 0.5),
    "far_shortening": (0.3, 2),
    "usual_steepness": (0.5, 9),
    "unshrunk_share": (0, 0.6),
    "slowest_weight": (0, 1),
    "top_speed": (1, 8),
    "speed_power": (0.4, 1),
    "longest_memory": (2, 30),
    "most_cost": (50, 2000),
    "longest_adjusted_memory": (1.5, 10),
    "most_adjusted_cost": (10, 400),
    "closest": (0.3, 2.1),
    "most_rank": (4, 64),
    "worth_a_rank": (1.3, 4),
    "noise_margin": (0, 4),
    "growth": (0.3, 2),
    "gaussian_growth": (0.6, 4),
    "horizon": (1, 100),
    "closing": (10, 100),
    "trial_share": (0.1, 2),
    "method_margin": (1, 3),
    "map_margin": (1, 5),
    "neck_margin": (2, 20),
    "held_up": (30, 500),
}
OF_UNKNOWNS = {
    "short_table": (1, 64),
    "short_table_of_counts": (4, 512),
    "small_table": (0, 1e6),
    "stretch": (0.7, 20),
    "most_sweeps": (1, 100),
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


def long_direction():
    x = pm.StudentT("x", 10, shape=300)
    pm.Potential("pull", 0.9 * x.sum() ** 2 / 750)


def labels():
    y = np.random.default_rng(0).normal(np.tile([0, 2], 13_000))
    pm.Normal("y", pm.Gamma("gap", 4, 2) * pm.Bernoulli("label", 0.5, shape=len(y)), observed=y)
    return {"var_names": ["gap"], "draws": 300}


def counts():
    y = np.random.default_rng(0).poisson(4, 2500)
    pm.Binomial("y", pm.Poisson("n", pm.Gamma("rate", 2, 0.2), shape=len(y)), 0.4, observed=y)
    return {"var_names": ["rate"], "draws": 300}


def change_point():
    later = np.arange(200) >= pm.DiscreteUniform("change", 0, 199)
    y = np.random.default_rng(0).normal(np.repeat([0, 0.6], 100))
    pm.Normal("y", pm.Normal("before") + pm.Normal("rise") * later, observed=y)


def hidden_states():
    state = pm.Bernoulli("state", 0.5, shape=100)
    pm.Potential("agree", 1.5 * pt.eq(state[1:], state[:-1]).sum())
    y = np.random.default_rng(0).normal(np.repeat([0, 2, 0, 2], 25))
    pm.Normal("y", pm.Gamma("gap", 4, 2) * state, observed=y)


def measure_seconds(cases, seed=0):
    """Return the seconds, and the least ESS per second, for each case."""
    rows = []
    for model, options in cases:
        run = RUN | {"chains": 2} | options
        idata = zz.sample(model=model, random_seed=seed, compute_convergence_checks=False, **run)
        least = min(float(ess.min()) for ess in az.ess(idata).data_vars.values())
        seconds = idata.sample_stats.attrs["sampling_time"]
        rows.append([seconds, least / seconds])
    return np.array(rows)


def measure_warmup(cases, seed=0):
    """Return the gradients of warm-up and the least ESS per later gradient, for each case."""
    rows = []
    for model, options in cases:
        run = RUN | {"chains": 4, "discard_tuned_samples": False} | options
        idata = zz.sample(model=model, random_seed=seed, compute_convergence_checks=False, **run)
        ess = az.ess(idata)
        least = min(float(ess[variable.name].min()) for variable in model.free_RVs)
        spent = [float(s["n_grad"].sum()) for s in (idata.warmup_sample_stats, idata.sample_stats)]
        rows.append([spent[0], least / spent[1]])
    return np.array(rows)


def show_warmup(label, found, usual):
    cost, gain = (found / usual).T
    figures = (gmean(cost), cost.max(), gmean(gain), gain.min())
    print(f"| {label} |", *(f"{figure:.2f} |" for figure in figures), flush=True)


def measure_bound(cases, seed=0):
    """Return the gradients and the missed switches, both per switch, for each case."""
    rows = []
    for model, options in cases:
        stats = zz.sample(
            model=model, random_seed=seed, compute_convergence_checks=False, **RUN, **options
        ).sample_stats
        totals = [float(stats[name].sum()) for name in ("n_grad", "missed_switches", "n_switches")]
        rows.append(np.array(totals[:2]) / totals[2])
    return np.array(rows)


def show_bound(label, found, usual):
    cost, missed = found[:, 0] / usual[:, 0], 1e4 * found[:, 1]
    figures = (gmean(cost), cost.max(), missed.mean(), missed.max())
    print(f"| {label} |", *(f"{figure:.2f} |" for figure in figures), flush=True)


def table(tried, builds, options, heading, measure, show):
    if not (names := [name for name in sys.argv[1:] or tried if name in tried]):
        return
    cases = []
    for build in builds:
        with pm.Model() as model:
            cases.append((model, options | (build() or {})))
    print(f"| setting | {heading} |\n| --- | ---: | ---: | ---: | ---: |")
    repeats = [measure(cases, seed) for seed in range(4)]
    usual = np.mean(repeats, axis=0)
    for seed, found in enumerate(repeats):
        show(f"seed {seed}", found, usual)
    for name in names:
        default = getattr(TUNED, name)
        affected = slice(-1 if name in ("noise_width", "noise_memory") else 0, None)
        for value in tried[name]:
            setattr(TUNED, name, value)
            show(f"`{name}` {value:g} for {default:g}", measure(cases[affected]), usual[affected])
        setattr(TUNED, name, default)


def main():
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    assert {*OF_THE_BOUND, *OF_WARMUP, *OF_UNKNOWNS} == {*TUNED.fields}
    builds = skewed, banana, funnel, few_counts, two_modes, student_10, logistic_25, tall
    heading = "gradients, relative | at worst | missed per 10,000 | at worst"
    table(OF_THE_BOUND, builds, {"method": "thinning"}, heading, measure_bound, show_bound)
    builds = funnel, media_mix, overlapping_mixture, crossed_logistic, choices, learnt_spreads
    heading = "warm-up, relative | at worst | ESS per gradient, relative | at worst"
    table(OF_WARMUP, (*builds, long_direction), {}, heading, measure_warmup, show_warmup)
    heading = "seconds, relative | at worst | ESS per second, relative | at worst"
    builds = labels, counts, change_point, hidden_states
    table(OF_UNKNOWNS, builds, {}, heading, measure_seconds, show_warmup)


if __name__ == "__main__":
    main()
