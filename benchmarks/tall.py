"""The cost of a logistic regression against its rows, with subsampling, without, and with nutpie.

python benchmarks/tall.py [FOLDER]
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import logging
import multiprocessing
import resource
import sys
import time
import warnings
from datetime import datetime
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
from matplotlib import pyplot as plt
from scipy.special import expit

import pymc_zigzag as zz

ROWS = (10_000, 100_000, 1_000_000, 10_000_000)
MOST_ROWS_IN_FULL = 100_000  # That cost is in proportion to the rows, and is drawn on from here.
RUN = {"draws": 1000, "chains": 4, "cores": 1}
QUIET = {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


def build(rows):
    rng = np.random.default_rng(0)
    design = rng.standard_t(6, (rows, 10))
    y = rng.random(rows) < expit(design @ np.linspace(-0.5, 0.4, 10))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=design @ pm.Normal("beta", shape=10), observed=y)
    return model, design.nbytes + y.nbytes


def least_ess(idata):
    return zz.compare({"run": idata})[["ess_mean", "ess_variance"]].values.min()


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


class Ready(logging.Handler):
    """Notes when the set-up last reports, which is as it ends."""

    def emit(self, record):
        if record.getMessage().startswith("Subsampling"):
            self.last = record.created


def subsampled(rows):
    """In a process of its own, whose memory after a tiny run is the interpreter's."""
    warnings.simplefilter("ignore")
    logger = logging.getLogger("pymc.zigzag")
    logger.addHandler(ready := Ready())
    logger.propagate = False
    zz.sample(10, model=build(2000)[0], subsample=True, **QUIET)
    idle, (model, size) = peak_bytes(), build(rows)
    idata = zz.sample(model=model, subsample=True, skeleton=False, **RUN, **QUIET)
    seconds = idata.sample_stats.attrs["sampling_time"]
    ended = datetime.fromisoformat(idata.sample_stats.attrs["created_at"]).timestamp()
    drawing = ended - ready.last
    print(
        f"| {rows:,} | {seconds - drawing:.2f} s | {1e6 * drawing / 8000:.0f} µs "
        f"| {float(idata.sample_stats['n_passes'].sum()):.0f} | {least_ess(idata) / seconds:,.0f} "
        f"| {size / 1e6:,.0f} MB | {(peak_bytes() - idle) / 1e6:,.0f} MB |",
        flush=True,
    )
    return seconds / least_ess(idata)


def on_all_rows(rows):
    idata = zz.sample(model=build(rows)[0], **RUN | {"chains": 2}, **QUIET)
    cost = idata.sample_stats.attrs["sampling_time"] / least_ess(idata)
    print(f"zz.sample on all {rows:,} rows: {1 / cost:.3g} ESS per second", flush=True)
    return cost


def with_nuts(rows):
    compiled, began = nutpie.compile_pymc_model(build(rows)[0]), time.perf_counter()
    idata = nutpie.sample(compiled, seed=1, progress_bar=False, **RUN | {"chains": 2})
    cost = (time.perf_counter() - began) / least_ess(idata)
    print(f"nutpie on {rows:,} rows: {1 / cost:.3g} ESS per second", flush=True)
    return cost


if __name__ == "__main__":
    print("| Rows | Set-up | Per draw | Passes | ESS per second | Data | Peak memory |")
    print(f"|{' ---: |' * 7}")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        ours = pool.map(subsampled, ROWS, chunksize=1)
    few = [rows for rows in ROWS if rows <= MOST_ROWS_IN_FULL]
    later = np.array([few[-1], ROWS[-1]])

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for label, run, colour in (
        ("NUTS (nutpie)", with_nuts, "#c2410c"),
        ("zz.sample on all rows", on_all_rows, "#64748b"),
    ):
        costs = [run(rows) for rows in few]
        ax.loglog(few, costs, "o-", color=colour, label=label)
        ax.loglog(later, costs[-1] * later / few[-1], ":", color=colour)
    ax.loglog(ROWS, ours, "o-", color="#2563eb", label="subsample=True")
    ax.set(xlabel="rows", ylabel="seconds per effective sample, all set-up included")
    ax.legend(frameon=False)
    figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "tall.png", dpi=100)
