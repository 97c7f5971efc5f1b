"""Bias against `tolerance`, on targets whose quantiles are known exactly."""

import logging

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

import pymc_zigzag as zz

RUN = {"draws": 500_000, "chains": 4, "random_seed": 1, "progressbar": False, "skeleton": False}
EFFECT = np.array([28, 8, -3, 7, -1, 1, 18, 12])  # Rubin (1981).
ERROR = np.array([15, 10, 16, 11, 9, 11, 10, 18])


def gamma():
    pm.Gamma("x", 0.3, 1)
    return stats.gamma(0.3).ppf(0.99)


def eight_schools():
    effects = pm.Normal("mu", 0, 5) + pm.HalfCauchy("x", 5) * pm.Normal("offset", shape=8)
    pm.Normal("y", effects, ERROR, observed=EFFECT)
    tau = np.arange(0.0025, 150, 0.005)
    precision = 1 / (ERROR**2 + tau[:, None] ** 2)
    total = precision.sum(axis=1) + 1 / 25
    misfit = precision @ EFFECT**2 - (precision @ EFFECT) ** 2 / total
    density = np.sqrt(precision.prod(axis=1) / total) * np.exp(-misfit / 2) / (25 + tau**2)
    return np.interp(0.99, np.cumsum(density) / density.sum(), tau + 0.0025)


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print("| target | setting | missed per switch | gradients per draw | P(x < 99% quantile) |")
    print("| --- | --- | ---: | ---: | ---: |")
    settings = [{"tolerance": t} for t in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)] + [{"method": "adjusted"}]
    run = RUN | {"method": "thinning", "var_names": ["x"], "compute_convergence_checks": False}
    for label, build in {"Gamma(0.3)": gamma, "eight schools, τ": eight_schools}.items():
        with pm.Model():
            quantile = build()
            for setting in settings:
                idata = zz.sample(**run | setting)
                below, total = 1.0 * (idata.posterior["x"].values < quantile), idata.sample_stats
                error = float(np.squeeze(az.mcse(below, method="mean")))
                [(name, value)] = setting.items()
                print(
                    f"| {label} | `{name}={value!r}` "
                    f"| {float(total['missed_switches'].sum() / total['n_switches'].sum()):.1e} "
                    f"| {float(total['n_grad'].mean()):.1f} | {below.mean():.5f} ± {error:.5f} |",
                    flush=True,
                )
