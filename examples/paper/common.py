"""What the experiments of Bierkens and Duncan (2017) share: options, models and figures."""

import argparse
import sys
from pathlib import Path

import numpy as np
import pymc as pm
from matplotlib import pyplot as plt

_parser = argparse.ArgumentParser()
_parser.add_argument("--quick", action="store_true", help="use a fiftieth of the replications")
_parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figure")
_options = _parser.parse_args()

sys.stdout.reconfigure(encoding="utf-8")  # A pipe on Windows would refuse the Greek letters.


def replications(count):
    return count // 50 if _options.quick else count


def normal(sigma=1.0):
    with pm.Model() as model:
        pm.Normal("x", 0, sigma)
    return model


def student(nu):
    with pm.Model() as model:
        pm.StudentT("x", nu=nu)
    return model


def mean_and_error(values):
    """Of independent replications."""
    values = np.asarray(values)
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def figure(columns, **options):
    size = (4.2 * columns + 0.6, 3.4)
    return np.ravel(plt.subplots(1, columns, figsize=size, layout="constrained", **options)[1])


def save(name):
    plt.savefig(_options.out / f"{name}.png", dpi=90)
