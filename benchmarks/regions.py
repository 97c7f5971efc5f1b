"""The error in the weight of a mode, and the seconds that it takes, beside SMC and nutpie.

python benchmarks/regions.py [FIGURE]

Each sampler makes 4 chains of 1,000 draws on one core, on its defaults. The seconds are those of
the whole call, after a first call has filled the caches.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import logging
import sys
import time
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_zigzag as zz

WEIGHT, SEEDS = 0.2, 3
RUN = {"draws": 1000, "chains": 4, "cores": 1, "progressbar": False}
SAMPLERS = {
    "`zz.sample`": zz.sample,
    "`pm.sample_smc`": pm.sample_smc,
    "nutpie": partial(pm.sample, nuts_sampler="nutpie"),
}


def two_modes(size):
    """The likelihood has two peaks, whose weights the prior leaves as they are."""
    x = pm.Normal("x", shape=size)
    peaks = pt.stack([pm.logp(pm.Normal.dist(mean, 0.1), x).sum() for mean in (0.5, -0.5)])
    pm.Potential("peaks", pt.logsumexp(np.log([WEIGHT, 1 - WEIGHT]) + peaks))


def measure(sample, seed):
    began = time.perf_counter()
    x = sample(random_seed=seed, **RUN).posterior["x"].values
    return abs(np.mean(x.mean(axis=-1) > 0) - WEIGHT), time.perf_counter() - began


def plot(path):
    with pm.Model():
        means, spreads = [[-3, 1], [0.5, -2], [3, 2]], [[0.3, 0.6], [0.8, 0.3], [0.5, 0.5]]
        laws = [pm.MvNormal.dist(m, np.diag(s) ** 2) for m, s in zip(means, spreads, strict=True)]
        pm.Mixture("x", [0.2, 0.3, 0.5], laws)
        idata = zz.sample(random_seed=1, skeleton=True, **RUN)
    events = zz.Skeleton.from_idata(idata).events(max_switches=60)
    x, is_jump = events.position["x"].values, np.diff(events.time) == 0
    _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.plot(*idata.posterior["x"].values.reshape(-1, 2).T, ".", ms=2, color="0.8", label="draws")
    for label, chosen, style in (("path", ~is_jump, "C0-"), ("jumps", is_jump, "C1:")):
        pieces = np.stack([x[:-1], x[1:], np.nan * x[1:]], axis=1)[chosen].reshape(-1, 2)
        ax.plot(*pieces.T, style, lw=1.2, label=label)
    ax.set(xlabel="x[0]", ylabel="x[1]")
    ax.legend(frameon=False, loc="lower right", markerscale=4)
    plt.savefig(path, dpi=110)


def main():
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        return plot(sys.argv[1])
    print("| Dimensions | Sampler | Error in a weight of 0.2 | Seconds |")
    print("| ---: | --- | ---: | ---: |")
    for size in (4, 80):
        with pm.Model():
            two_modes(size)
            zz.sample(10, tune=10, progressbar=False)
            for name, sample in SAMPLERS.items():
                errors, seconds = np.transpose([measure(sample, seed) for seed in range(SEEDS)])
                error = np.sqrt(np.mean(errors**2))
                print(f"| {size} | {name} | {error:.3f} | {np.median(seconds):.1f} |", flush=True)


if __name__ == "__main__":
    main()
