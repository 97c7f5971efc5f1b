"""The tables and the plot of `run.py`. Every figure is a median over the seeds."""

import numpy as np
from matplotlib import pyplot as plt

NUTS = ["PyMC NUTS", "nutpie", "nutpie low-rank"]


def medians(runs, column):
    table = runs.pivot_table(column, ["size", "target"], "sampler", "median")
    return table.reindex(columns=["zz.sample", "ZigZag step", *NUTS])  # Some skip some targets.


def least(runs, unit):
    """ESS per `unit`, for whichever of means and variances is worse."""
    worse = np.minimum(runs[f"ess_mean_per_{unit}"], runs[f"ess_variance_per_{unit}"])
    return medians(runs.assign(worse=worse), "worse")


def against_best_nuts(runs, unit):
    table = least(runs, unit)
    return table["zz.sample"] / table[NUTS].max(axis=1)


def number(value):
    if np.isnan(value):
        return "–"
    return f"{value:,.0f}" if value >= 100 else f"{float(f'{value:.2g}'):g}"


def markdown(runs, first, second, ratio=None, skip=()):
    cells = medians(runs, first).map(number) + " / " + medians(runs, second).map(number)
    cells = cells.replace("– / –", "–").drop(columns=list(skip))
    if ratio is not None:
        cells["× best NUTS"] = [f"{r:.2f}" if r >= 1 else f"**{r:.2f}**" for r in ratio]
    rows = [["target", "d", *cells.columns], ["---", *["---:"] * (cells.shape[1] + 1)]]
    rows += [[name, str(size), *row] for (size, name), row in cells.iterrows()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def tables(runs):
    parts = []
    for unit, skip in (("gradient", ["ZigZag step"]), ("second", [])):
        ratio = against_best_nuts(runs, unit)
        table = markdown(runs, f"ess_mean_per_{unit}", f"ess_variance_per_{unit}", ratio, skip)
        mean = np.exp(np.log(ratio).mean())
        parts += [f"ESS per {unit}, means / variances", table, f"Geometric mean: {mean:.2f}"]
    speed = least(runs, "second")
    step = np.exp(np.log(speed["ZigZag step"] / speed["PyMC NUTS"]).mean())
    parts.append(f"ZigZag step over PyMC NUTS per second, geometric mean: {step:.2f}")
    runs = runs.assign(thousands=runs["warmup_gradients"] / 1000)
    parts += ["Warm-up gradients (thousands) / seconds outside sampling"]
    return "\n\n".join([*parts, markdown(runs, "thousands", "compile_seconds")])


def plot(runs):
    figure, axes = plt.subplots(1, 2, figsize=(9, 7), sharey=True, layout="constrained")
    for ax, unit in zip(axes, ("gradient", "second"), strict=True):
        ratio = against_best_nuts(runs, unit)
        labels = [f"{name} (d = {size})" for size, name in ratio.index]
        ax.barh(labels, ratio - 1, left=1, color=np.where(ratio >= 1, "#2563eb", "#c2410c"))
        ax.axvline(1, color="black", lw=1)
        ax.set(xscale="log", xlabel=f"ESS per {unit}: zz.sample / best NUTS")
        ax.set_xticks([0.25, 1, 4, 16, 64, 256], ["¼", "1", "4", "16", "64", "256"])
        ax.set_xlim(min(0.2, ratio.min() / 1.2), max(24, ratio.max() * 1.2))
        ax.minorticks_off()
    axes[0].invert_yaxis()
    return figure
