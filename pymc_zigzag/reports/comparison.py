"""One table that compares runs of any samplers on the same posterior."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pymc_zigzag.base.stats import count_trouble, has_counts, unreported_gradients
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.reports.efficiency import VarNames, ess, gradients_spent, select

_FALSE_ALARMS = 1e-3


class _Moments(NamedTuple):
    """Each column is a scalar of a posterior. The rows are for the mean and for the variance."""

    value: np.ndarray
    error: np.ndarray
    ess: np.ndarray


def compare(results: Mapping[str, compat.Result], var_names: VarNames = None) -> pd.DataFrame:
    """Compare runs on one posterior: `compare({"zigzag": a, "nuts": b})`.

    Parameters
    ----------
    results : dict
        Results of ZigZag or of NUTS, by name.
    var_names : str or list of str, optional
        By default the variables that all have. A leading `~` leaves one out.

    Returns
    -------
    A DataFrame with a row for each run, and these columns.

    gradients, seconds
        Gradients after warm-up, and `sampling_time`, which includes warm-up. NaN if not recorded.
        PyMC's NUTS is charged the one gradient per draw that its `n_steps` leaves out.
    ess_mean, ess_variance
        The least bulk ESS, and the least ESS of a centred square.
    ess_mean_per_gradient, ess_variance_per_gradient, ess_mean_per_second, ess_variance_per_second
        Those, over the two costs.
    r_hat
        The largest.
    trouble
        The sampler's own count. For ZigZag: missed switches, walls and jumps met by thinning, and
        capped draws. For NUTS: divergences, and draws at the maximum tree depth.
    max_z, agrees
        The largest gap to another run in any mean or variance, in standard errors, and whether
        chance explains it.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("`results` must be a dict of results by name, as {'zigzag': a, 'nuts': b}.")
    draws = _common_variables({name: select(r, var_names) for name, r in results.items()})
    moments = {name: _moments(posterior) for name, posterior in draws.items()}
    gaps = dict.fromkeys(results, 0.0 if len(results) > 1 else np.nan)
    for a, b in combinations(results, 2):
        gap = _largest_gap(moments[a], moments[b])
        gaps[a], gaps[b] = np.maximum(gaps[a], gap), np.maximum(gaps[b], gap)
    tests = next(iter(moments.values())).value.size * max(len(results) - 1, 1)
    limit = max(-ndtri(_FALSE_ALARMS / (2 * tests)), 4.0)

    rows = {}
    for name, idata in results.items():
        stats = compat.group(idata, "sample_stats") or xr.Dataset()
        attrs = {**idata.attrs, **compat.require_group(idata, "posterior").attrs, **stats.attrs}
        costs = {
            "gradient": gradients_spent(idata) + unreported_gradients(stats)
            if has_counts(stats)
            else np.nan,
            "second": float(
                np.sum(attrs.get("combined_sampling_time", attrs.get("sampling_time", np.nan)))
            ),
        }
        least = dict(
            zip(("ess_mean", "ess_variance"), np.fmin.reduce(moments[name].ess, 1), strict=True)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            r_hat = np.fmax.reduce(_flat(az.rhat(draws[name])))
        rows[name] = {
            **{f"{unit}s": cost for unit, cost in costs.items()},
            **least,
            **{
                f"{k}_per_{unit}": v / cost
                for unit, cost in costs.items()
                for k, v in least.items()
            },
            "r_hat": r_hat,
            "trouble": count_trouble(stats),
            "max_z": gaps[name],
            "agrees": bool(gaps[name] <= limit or len(results) == 1),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _common_variables(posteriors: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    (first_name, first), *_ = posteriors.items()
    names = [name for name in first.data_vars if all(name in p for p in posteriors.values())]
    if not names:
        raise ValueError("The results have no variable in common. Compare runs on one model.")
    for label, posterior in posteriors.items():
        for name in names:
            if posterior[name].shape[2:] != first[name].shape[2:]:
                raise ValueError(
                    f"'{name}' has different shapes in '{first_name}' and '{label}'. Compare runs "
                    "on one model, or leave it out with `var_names`."
                )
    return {label: posterior[names] for label, posterior in posteriors.items()}


def _flat(values: xr.Dataset) -> np.ndarray:
    return np.concatenate([array.values.ravel() for array in values.data_vars.values()])


def _moments(draws: xr.Dataset) -> _Moments:
    over = ("chain", "draw")
    squares = (draws - draws.mean(over)) ** 2
    value = np.array([_flat(series.mean(over)) for series in (draws, squares)])
    spread = np.array([_flat(series.std(over)) for series in (draws, squares)])
    sizes = np.array([_flat(ess(series, "mean")) for series in (draws, squares)])
    least = np.where(spread > 0, [_flat(ess(draws, "bulk")), sizes[1]], np.nan)
    return _Moments(value, spread / np.sqrt(sizes), least)


def _largest_gap(a: _Moments, b: _Moments) -> float:
    gap = np.abs(a.value - b.value)
    error = np.nan_to_num(np.hypot(a.error, b.error)) + 1e-9 * np.abs(a.value) + 1e-300
    return float(np.fmax.reduce(gap / error, axis=None))
