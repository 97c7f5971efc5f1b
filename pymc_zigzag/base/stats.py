"""The cost and the trouble of a run, from the stats that each sampler stores."""

import re

import numpy as np
import xarray as xr

# Each sampler's name for the gradients of a draw. Zarr traces keep PyMC's own, `tree_size`.
_COUNTS = ("n_grad", "n_steps", "tree_size")
_TROUBLE = ("missed_switches", "n_discontinuities", "reached_max_grad")
_AT_MAX_DEPTH = ("reached_max_treedepth", "maxdepth_reached", "reached_max_tree_depth")
_DEFAULT_DEPTH = 10  # Of NumPyro and BlackJAX, whose results may hold only the depth reached.


def columns(stats: xr.Dataset, *names: str) -> list[xr.DataArray]:
    """The stats with these names, of every step. A Zarr trace puts `sampler_0__` before them."""
    return [stats[key] for key in stats if re.sub(r"^sampler_\d+__", "", str(key)) in names]


def _total(arrays: list[xr.DataArray]) -> float:
    return float(sum(np.nansum(array.values) for array in arrays))


def has_counts(stats: xr.Dataset) -> bool:
    return bool(columns(stats, *_COUNTS))


def count_gradients(stats: xr.Dataset) -> float:
    """The gradients that all the steps behind these stats say they evaluated.

    Where ZigZag says how many passes over the data they came to, each pass counts as one.
    """
    passes = columns(stats, "n_passes")
    total = _total(passes + columns(stats, *_COUNTS[bool(passes) :]))
    if total <= 0:
        raise ValueError(
            "The result has no gradient counts: `sample_stats` has neither 'n_grad' (ZigZag) nor "
            "'n_steps' (NUTS). Use a gradient-based sampler and keep its stats; with NumPyro's own "
            "MCMC, run with extra_fields=('num_steps',)."
        )
    return int(total) if total.is_integer() else total


def unreported_gradients(stats: xr.Dataset) -> int:
    """PyMC's NUTS and HMC evaluate each draw's start again, and leave that out of `n_steps`."""
    return sum(array.size for array in columns(stats, "perf_counter_diff"))


def count_trouble(stats: xr.Dataset) -> float:
    """What the samplers themselves report as having gone wrong; NaN if they report nothing."""
    signs = columns(stats, *_TROUBLE, *_AT_MAX_DEPTH)
    if not signs or columns(stats, "tree_depth", *_AT_MAX_DEPTH):  # ZigZag's only sums up the rest.
        signs += columns(stats, "diverging")
    if not columns(stats, *_AT_MAX_DEPTH):
        for depth in columns(stats, "tree_depth"):
            limit = stats.attrs.get("max_tree_depth", max(_DEFAULT_DEPTH, depth.max()))
            signs.append(depth >= limit)
    return _total(signs) if signs else np.nan
