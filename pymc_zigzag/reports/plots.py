"""Plots of paths, comparisons and indicators."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from pymc_zigzag.base.checks import check_count
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.compat.versions import Result
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.reports.comparison import compare
from pymc_zigzag.reports.efficiency import ess
from pymc_zigzag.skeleton.scale import Columns
from pymc_zigzag.skeleton.skeleton import Skeleton

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AxesArray = Any  # A sequence or an array of them.

_MOST_LINES = 8
_DENSITY_POINTS = 100_000
_LOOKS = 100  # Points of a path that tell an indicator from other variables.


def plot_path(
    skeleton: Skeleton,
    var_names: str | Sequence[str] | None = None,
    *,
    chain: Hashable = None,
    max_switches: int = 200,
    axes: AxesArray | None = None,
) -> AxesArray:
    """Draw the start of one chain's path against time, a row per scalar, and return the axes.

    Parameters
    ----------
    skeleton : Skeleton
        The paths.
    var_names : str or list of str, optional
        Variables, or single entries such as `"theta[Choate]"`. By default the first eight scalars.
    chain : int, optional
        The chain's label. By default the first.
    max_switches : int
        How much of the path to draw.
    axes : sequence of matplotlib Axes, optional
        One for each scalar. By default in a new figure.
    """
    skeleton = _as_skeleton(skeleton)
    time, line, corners = _trace(skeleton, chain, max_switches)
    if var_names is None:
        names = list(line)[:_MOST_LINES]
    else:
        wanted = [var_names] if isinstance(var_names, str) else var_names
        names = [label for name in wanted for label in _matching(line, name)]
    if axes is None:
        size = (8, 1.2 + 1.3 * len(names))
        axes = _pyplot().subplots(len(names), sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != len(names):
        raise ValueError(f"`axes` must have one entry for each of {quoted(names)}.")
    for ax, name in zip(axes, names, strict=True):
        ax.plot(time, line[name], lw=1.2)
        if len(line) == 1:  # Otherwise most switches are those of other coordinates.
            ax.plot(time[corners], line[name][corners], ".", ms=3, color="black")
        ax.set(ylabel=name, xlim=(time[0], time[-1]))
    axes[-1].set_xlabel("time")
    return axes


def plot_plane(
    skeleton: Skeleton,
    x: str,
    y: str,
    *,
    chain: Hashable = None,
    max_switches: int = 150,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the start of one chain's path in two scalars, over their density, and return the axes.

    The density is that of the whole path, of all chains.

    Parameters
    ----------
    skeleton : Skeleton
        The paths.
    x, y : str
        Scalar variables, or single entries such as `"theta[Choate]"`.
    chain : int, optional
        The chain's label. By default the first.
    max_switches : int
        How much of the path to draw.
    ax : matplotlib Axes, optional
        Where to draw. By default in a new figure.
    """
    skeleton = _as_skeleton(skeleton)
    _, line, corners = _trace(skeleton, chain, max_switches)
    for name in (x, y):
        if len(options := _matching(line, name)) > 1:
            raise ValueError(f"'{name}' is not a scalar. Choose one of {quoted(options[:8])}.")
    x, y = _matching(line, x)[0], _matching(line, y)[0]
    count = min(_DENSITY_POINTS, 20_000_000 // len(line)) // len(skeleton.duration) + 1
    cloud = _scalars(compat.require_group(skeleton.to_idata(count), "posterior"), 2)
    limits = []
    for name in (x, y):
        low, high = np.quantile(cloud[name], [0.002, 0.998])
        low, high = min(low, line[name].min()), max(high, line[name].max())
        limits.append((low - 0.05 * (high - low), high + 0.05 * (high - low)))
    counts, *edges = np.histogram2d(cloud[x], cloud[y], bins=80, range=limits)
    density = gaussian_filter(counts, 2.0).T

    if ax is None:
        ax = _pyplot().subplots(figsize=(6, 5), layout="constrained")[1]
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    levels = density.max() * np.linspace(0.15, 1, 8) ** 2
    ax.contourf(*centres, density, levels=levels, cmap="Blues", alpha=0.75)
    ax.plot(line[x], line[y], color="#c2410c", lw=1.1)
    ax.plot(line[x][corners], line[y][corners], ".", color="#7c2d12", ms=4)
    ax.set(xlabel=x, ylabel=y)
    return ax


def plot_comparison(
    comparison: pd.DataFrame | Mapping[str, Result], *, axes: AxesArray | None = None
) -> AxesArray:
    """Draw a comparison of runs as bars, and return the two axes.

    Parameters
    ----------
    comparison : DataFrame or dict
        The table from `compare`, or the dict of results that it takes.
    axes : two matplotlib Axes, optional
        Where to draw. By default in a new figure.
    """
    table = comparison if isinstance(comparison, pd.DataFrame) else compare(comparison)
    if "ess_mean_per_gradient" not in table:
        raise ValueError("`comparison` must be the table that `compare` returns.")
    if axes is None:
        size = (9, 1.6 + 0.6 * len(table))
        axes = _pyplot().subplots(1, 2, sharey=True, figsize=size, layout="constrained")[1]
    rows = np.arange(len(table))
    labels = [
        name if agrees else f"{name}\n(disagrees)" for name, agrees in table["agrees"].items()
    ]
    for ax, unit in zip(axes, ("gradient", "second"), strict=True):
        for shift, kind in ((-0.2, "mean"), (0.2, "variance")):
            values = table[f"ess_{kind}_per_{unit}"]
            bars = ax.barh(rows + shift, values, 0.38, label=f"{kind}s")
            ax.bar_label(bars, [f"{v:.2g}" if v < 100 else f"{v:,.0f}" for v in values], padding=3)
        ax.set(xlabel=f"least ESS per {unit}", ylim=(len(table) - 0.4, -0.6))
        ax.set_yticks(rows, labels)
        ax.margins(x=0.18)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return axes


def plot_inclusion(
    source: Skeleton | Result,
    var_names: str | Sequence[str] | None = None,
    *,
    max_rows: int = 30,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw inclusion probabilities, with two Monte Carlo errors either way, and return the axes.

    Parameters
    ----------
    source : Skeleton, InferenceData or DataTree
        A path, which is then averaged, or the result of any sampler, whose draws are.
    var_names : str or list of str, optional
        By default every variable that is only ever 0 or 1.
    max_rows : int
        How many of the likeliest entries to draw.
    ax : matplotlib Axes, optional
        Where to draw. By default in a new figure.
    """
    check_count("max_rows", max_rows, least=1)
    on_path = isinstance(source, Skeleton)
    draws = compat.require_group(source.to_idata(_LOOKS) if on_path else source, "posterior")
    binary = [name for name, array in draws.items() if np.isin(array, (0, 1)).all()]
    wanted = binary if var_names is None else var_names
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names or not set(names) <= set(binary):
        raise ValueError(
            f"`var_names` must name indicators, which are 0 or 1; of those there is "
            f"{quoted(binary) or 'none'}. Sample a model that has some, as with `sticky=True`."
        )
    draws = draws[names].astype(float)
    if on_path:
        with warnings.catch_warnings():  # It would be about indicators that seldom change.
            warnings.simplefilter("ignore")
            mean, error = source.mean()[names], source.mcse()[names]
    else:
        mean = draws.mean(("chain", "draw"))
        error = draws.std(("chain", "draw")) / np.sqrt(ess(draws, "mean"))
    labels = np.array(Columns(mean).names())
    mean, error = (
        np.concatenate([np.ravel(data[name]) for name in names]) for data in (mean, error)
    )
    shown = np.argsort(-mean, kind="stable")[:max_rows]

    if ax is None:
        ax = _pyplot().subplots(figsize=(6, 1.2 + 0.24 * len(shown)), layout="constrained")[1]
    rows = np.arange(len(shown))
    ax.barh(
        rows, mean[shown], 0.7, xerr=2 * np.nan_to_num(error[shown]), color="#60a5fa", capsize=2
    )
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6), xlabel="probability of inclusion ± 2 MCSE")
    ax.set_yticks(rows, labels[shown])
    if len(shown) < len(mean):
        ax.set_title(f"The likeliest {len(shown)} of {len(mean)}", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _pyplot() -> ModuleType:
    from matplotlib import pyplot  # Here, as it takes a while to import.

    return pyplot


def _as_skeleton(source: Skeleton | Result) -> Skeleton:
    return source if isinstance(source, Skeleton) else Skeleton.from_idata(source)


def _scalars(data: xr.Dataset, n_leading: int) -> dict[str, np.ndarray]:
    """A vector for each scalar of the variables, whose first `n_leading` dims count points."""
    first = (0,) * n_leading
    columns = Columns({name: array[first] for name, array in data.items()})
    table = np.hstack([a.values.reshape(-1, a[first].size) for a in data.values() if a.size])
    return dict(zip(columns.names(), table.T, strict=True))


def _matching(scalars: Mapping[str, np.ndarray], name: str) -> list[str]:
    found = [label for label in scalars if label == name or label.startswith(f"{name}[")]
    if not found:
        raise ValueError(f"The skeleton has no '{name}'. It starts with {quoted([*scalars][:8])}.")
    return found


def _trace(
    skeleton: Skeleton, chain: Hashable, max_switches: int
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """Times and values along the path, finely enough for curves, and which of them are switches."""
    switches = skeleton.events(chain, max_switches).time.values
    time = np.union1d(switches, np.linspace(0, switches[-1], 2000))
    values = skeleton.position(
        time, chain=skeleton.duration.chain[0].item() if chain is None else chain
    )
    return time, _scalars(values, 1), np.isin(time, switches[1:-1])
