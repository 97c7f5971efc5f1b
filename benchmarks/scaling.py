"""Costs against dimension, groups, draws and cores; of the first draw; and of the skeleton."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import logging
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
from hierarchies import counties
from likelihoods import ordered_ratings
from targets import logistic_25

import pymc_zigzag as zz
from pymc_zigzag.reports.efficiency import gradients_spent

QUIET = {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False, "cores": 1}

FIRST_DRAW = """
import time, nutpie, pymc as pm, pymc_zigzag as zz, targets
with pm.Model() as model:
    targets.logistic_25()
    began = time.perf_counter()
    {call}
print(time.perf_counter() - began)
"""


def seconds(idata):
    return idata.sample_stats.attrs["sampling_time"]


def timed(call):
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def dimension():
    for size in (1000, 3000, 10_000):
        with pm.Model():
            pm.Normal("first")
            pm.Logistic("x", 0, np.geomspace(0.1, 10, size - 1))

            def run():
                return zz.sample(
                    100,
                    tune=200,
                    chains=1,
                    var_names=["first"],
                    discard_tuned_samples=False,
                    **QUIET,
                )

            idata = run()
            gradients = gradients_spent(idata, include_warmup=True)
            print(
                f"d = {size}: {1e6 * seconds(idata) / gradients:.0f} µs per gradient, "
                f"peak {peak_megabytes(run):.0f} MB"
            )


def run_groups(model, draws=300):
    kept = {"var_names": [model.free_RVs[0].name], "discard_tuned_samples": False}
    return zz.sample(draws, tune=draws, chains=1, model=model, **kept, **QUIET)


def costs_of_groups(model):
    """The seconds per gradient, and those to the first draw, less compilation."""
    idata = run_groups(model)
    gradients = gradients_spent(idata, include_warmup=True)
    return seconds(idata) / gradients, seconds(run_groups(model, 1))


def groups():
    """The sizes take turns for three rounds, since a machine's speed drifts."""
    for build in (counties, ordered_ratings):
        models = {count: pm.Model() for count in (400, 4000)}
        for count, model in models.items():
            with model:
                build(count)
        rounds = [[costs_of_groups(model) for model in models.values()] for _ in range(3)]
        for count, (each, set_up) in zip(models, np.median(rounds, axis=0), strict=True):
            peak = peak_megabytes(partial(run_groups, models[count]))
            print(
                f"{build.__name__}, {count} groups: {1e6 * each:.0f} µs per gradient, "
                f"set-up {set_up:.2f} s, peak {peak:.0f} MB"
            )


def draws_and_cores():
    with pm.Model():
        logistic_25()
        zz.sample(10, **QUIET)
        for draws in (2000, 20_000):

            def run(draws=draws):
                return zz.sample(draws, chains=4, **QUIET)

            wall, idata = timed(run)
            print(
                f"{draws} draws: sampling {seconds(idata):.2f} s, in all {wall:.1f} s, "
                f"peak {peak_megabytes(run):.0f} MB"
            )
        pairs = [  # In turns, as the speed of a shared machine drifts.
            [seconds(zz.sample(5000, chains=4, **QUIET | {"cores": cores})) for cores in (1, 2)]
            for _ in range(5)
        ]
        one, two = np.median(pairs, axis=0)
        print(f"one core {one:.2f} s, two cores {two:.2f} s: {one / two:.2f} times as fast")


def first_draw():
    calls = {
        "zz.sample": "zz.sample(1, chains=1, progressbar=False, compute_convergence_checks=False)",
        "nutpie": "nutpie.sample(nutpie.compile_pymc_model(model), draws=1, chains=1, "
        "progress_bar=False)",
    }
    for name, call in calls.items():
        command = [sys.executable, "-c", FIRST_DRAW.format(call=call)]
        runs = [
            float(
                subprocess.check_output(
                    command, cwd=Path(__file__).parent, stderr=subprocess.DEVNULL
                )
            )
            for _ in range(4)
        ]
        print(f"first draw in a new process with warm caches, {name}: {np.median(runs[1:]):.2f} s")


def skeleton():
    with pm.Model():
        pm.MvStudentT("x", nu=50, mu=np.zeros(100), scale=0.5 + 0.5 * np.eye(100))
        path = zz.Skeleton.from_idata(zz.sample(3100, chains=4, skeleton=True, **QUIET))
    calls = {
        "mean, variance and ESS": path.ess,
        "covariance": path.covariance,
        "median": lambda: path.quantile(0.5),
    }
    for name, call in calls.items():
        print(f"{path.n_switches} switches in 100 dimensions, {name}: {timed(call)[0]:.1f} s")
    zz.direct.gaussian(n_switches=1).mean()
    wall, _ = timed(lambda: zz.direct.gaussian(n_switches=300, chains=100_000).mean(by_chain=True))
    print(f"100,000 direct simulations of 300 switches, and their means: {wall:.1f} s")


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    for measurement in (dimension, groups, draws_and_cores, first_draw, skeleton):
        measurement()
