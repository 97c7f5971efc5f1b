"""A logistic regression on a million simulated rows, sampled exactly from small batches."""

import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_zigzag as zz

if __name__ == "__main__":
    rng, truth = np.random.default_rng(1), np.linspace(-0.5, 0.5, 5)
    X = rng.normal(size=(1_000_000, 5))
    y = rng.random(len(X)) < expit(X @ truth)

    with pm.Model():
        pm.Bernoulli("y", logit_p=X @ pm.Normal("beta", shape=5), observed=y)
        idata = zz.sample(subsample=True, chains=4, random_seed=1)

    table = zz.summary(idata, round_to=4)[["mean", "sd", "ess_bulk"]]
    print(table.assign(truth=truth).to_string())
    passes = float(idata.sample_stats["n_passes"].sum())
    print(f"\nThe set-up and 4,000 draws took {passes:.0f} passes over the data.")
