"""Spike and slab: the sticky Zig-Zag and PyMC's default.

ESS is of the indicators in doubt: the least by ArviZ, and the median as estimated from how far
independent chains' inclusion probabilities lie apart.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import logging
import warnings
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import expit
from sklearn.datasets import load_diabetes

import pymc_zigzag as zz

CHAINS = 8
RUN = {"draws": 1000, "tune": 500, "chains": CHAINS, "cores": 1, "random_seed": 1}
QUIET = {"progressbar": False, "compute_convergence_checks": False}
SLAB, INTERCEPT = 1.0, 5.0  # The standard deviations of the priors.


def diabetes():
    """Whether the disease progressed more than usual, in the data of Efron et al. (2004)."""
    x, y = load_diabetes(return_X_y=True)
    return x / x.std(axis=0), y > np.median(y), 0.3


def simulated():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(120, 100)) + 0.5 * rng.normal(size=(120, 1))
    return x, rng.random(120) < expit(x[:, :5] @ [1.2, -1.0, 0.8, -0.6, 0.5]), 0.05


def fit(sample, x, y, share):
    with pm.Model():
        effects = pm.Bernoulli("included", share, shape=x.shape[1])
        effects *= pm.Normal("b", 0, SLAB, shape=x.shape[1])
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, INTERCEPT) + x @ effects, observed=y)
        idata = sample(**RUN, **QUIET)
    return idata.posterior["included"].values.astype(float), idata.sample_stats.attrs[
        "sampling_time"
    ]


SAMPLERS = {"sticky=True": partial(zz.sample, sticky=True), "PyMC's default": pm.sample}

if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    print("| Data | Sampler | Least ESS per second | Median, between chains | Largest gap |")
    print("| --- | --- | ---: | ---: | ---: |")
    for data in (diabetes, simulated):
        first = None
        for name, sample in SAMPLERS.items():
            draws, seconds = fit(sample, *data())
            means = draws.mean(axis=1)
            first = means.mean(axis=0) if first is None else first
            doubt = np.flatnonzero(np.abs(first - 0.5) < 0.45)
            between = CHAINS * (first * (1 - first))[doubt] / means[:, doubt].var(axis=0, ddof=1)
            least = min(np.squeeze(az.ess(draws[..., k], method="mean")) for k in doubt)
            print(
                f"| {data.__name__} | {name} | {least / seconds:,.0f} "
                f"| {np.median(between) / seconds:,.0f} "
                f"| {np.abs(means.mean(axis=0) - first).max():.3f} |",
                flush=True,
            )
