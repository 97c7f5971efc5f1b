"""Spike and slab: the sticky Zig-Zag, PyMC's default and, if it is installed, millipede.

ESS is the least over the indicators in doubt. Millipede reweights its draws, so for all three it is
also estimated from how far independent chains' inclusion probabilities lie apart.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import logging
import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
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


def with_pymc(sample, x, y, share):
    with pm.Model():
        effects = pm.Bernoulli("included", share, shape=x.shape[1])
        effects *= pm.Normal("b", 0, SLAB, shape=x.shape[1])
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, INTERCEPT) + x @ effects, observed=y)
        idata = sample(**RUN, **QUIET)
    draws = idata.posterior["included"].values.astype(float)
    return draws.mean(axis=1), idata.sample_stats.attrs["sampling_time"], draws


def with_millipede(x, y, share):
    from millipede import BernoulliLikelihoodVariableSelector

    table, means, seconds = pd.DataFrame(x).rename(columns=str).assign(y=1.0 * y), [], 0.0
    for seed in range(CHAINS):
        selector = BernoulliLikelihoodVariableSelector(
            table, "y", S=share * x.shape[1], tau=SLAB**-2, tau_intercept=INTERCEPT**-2
        )
        began = time.perf_counter()
        selector.run(T=RUN["draws"], T_burnin=RUN["tune"], verbosity=None, seed=seed)
        seconds += time.perf_counter() - began
        means.append(selector.pip.values)
    return np.array(means), seconds, None


SAMPLERS = {
    "sticky=True": lambda *data: with_pymc(lambda **run: zz.sample(sticky=True, **run), *data),
    "PyMC's default": lambda *data: with_pymc(pm.sample, *data),
    "millipede": with_millipede,
}

if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    print("| Data | Sampler | Least ESS per second | Median, between chains | Largest gap |")
    print("| --- | --- | ---: | ---: | ---: |")
    for data in (diabetes, simulated):
        first = None
        for name, run in SAMPLERS.items():
            try:
                means, seconds, draws = run(*data())
            except ImportError:
                continue
            first = means.mean(axis=0) if first is None else first
            doubt = np.flatnonzero(np.abs(first - 0.5) < 0.45)
            between = CHAINS * (first * (1 - first))[doubt] / means[:, doubt].var(axis=0, ddof=1)
            least = "–"
            if draws is not None:
                sizes = [np.squeeze(az.ess(draws[..., k], method="mean")) for k in doubt]
                least = f"{min(sizes) / seconds:,.0f}"
            print(
                f"| {data.__name__} | {name} | {least} | {np.median(between) / seconds:,.0f} "
                f"| {np.abs(means.mean(axis=0) - first).max():.3f} |",
                flush=True,
            )
