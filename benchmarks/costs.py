"""Warm-up's counts of operations against the clock. An operation should take about a nanosecond.

python benchmarks/costs.py

Only ratios of costs ever decide anything. So each is divided by the median, and the script fails if
one is then off by more than a factor of two.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import itertools
import sys
import time

import numpy as np
import pymc as pm
from curves import CURVES
from hierarchies import HIERARCHIES
from likelihoods import LIKELIHOODS

from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.chain.sources import compile_source
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.state import Draws

WAYS = [("thinning", "auto"), ("adjusted", "auto"), ("adjusted", "diagonal")]
TUNE, DRAWS, ROUNDS = 150, 30, 3


def nanoseconds_per_operation(model, method, precondition):
    point = model.initial_point(0)
    options = Options(method=method, precondition=precondition)
    source = compile_source(model, model.value_vars, point, options, frozen=True)
    chain = Chain(source, point, np.random.default_rng(0), TUNE)
    chain.fill(Draws.empty(TUNE, source.layout.size), tuning=True, keep=False)
    chain.end_warmup()
    draws, times = Draws.empty(DRAWS, source.layout.size), []
    for _ in range(ROUNDS):
        chain.engine.process.n_evaluations = 0
        began = time.perf_counter()
        chain.engine.run(draws, DRAWS, sys.maxsize)
        times.append(1e9 * (time.perf_counter() - began) / chain.candidate.spent)
    return min(times)


def main():
    rows = {}
    for name, build in (HIERARCHIES | LIKELIHOODS | CURVES).items():
        with pm.Model() as model:
            build()
        rows[name] = [nanoseconds_per_operation(model, *way) for way in WAYS]
    median = np.median(list(rows.values()))
    print("| model |", *(f"{method}, {precondition} |" for method, precondition in WAYS))
    print("| --- |", *["---: |"] * len(WAYS))
    for name, row in rows.items():
        print(f"| {name} |", *(f"{figure / median:.2f} |" for figure in row))
    ratios = np.array(list(itertools.chain(*rows.values()))) / median
    print(f"An operation takes {median:.2f} ns, times {ratios.min():.2f} to {ratios.max():.2f}.")
    return not 0.5 <= ratios.min() <= ratios.max() <= 2


if __name__ == "__main__":
    sys.exit(main())
