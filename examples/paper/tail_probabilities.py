"""The variance of a tail probability's time average, against its limit.

For the Cauchy distribution (ν = 1) there is no limit: `T · Var` keeps growing.
"""

from functools import partial

import numpy as np
from common import figure, mean_and_error, normal, replications, save, student
from scipy import stats

import pymc_zigzag as zz

DURATIONS = [10, 30, 100, 300, 1000, 3000, 10_000]

gaussians = [
    (f"σ = {s}", normal(s), partial(zz.direct.gaussian, 0, s), stats.norm(0, s)) for s in (1, 2, 4)
]
students = [
    (f"ν = {n}", student(n), partial(zz.direct.student_t, n), stats.t(n)) for n in (1, 2, 4)
]
panels = [("Gaussian", 1, gaussians), ("Student t", 5, students)]

for ax, (family, a, targets) in zip(figure(2), panels, strict=True):
    for label, model, simulate, law in targets:
        rows = []
        for duration in DURATIONS:
            path = simulate(duration=duration, chains=replications(10_000), start=0, random_seed=1)
            shares = path.tail_probability(a, by_chain=True)["x"].values
            rows.append(mean_and_error(duration * (shares - law.sf(a)) ** 2))
        limit = zz.theory.asymptotic_variance(model, lambda x, a=a: x >= a)
        line, *_ = ax.errorbar(DURATIONS, *np.transpose(rows), marker="o", ms=3, label=label)
        if np.isfinite(limit):
            ax.axhline(limit, ls="--", lw=1, color=line.get_color())
        print(
            f"{family:9} {label}: P(x ≥ {a}) simulation {shares.mean():.4f}, "
            f"truth {law.sf(a):.4f}; "
            f"T·Var simulation {rows[-1][0]:.4f} ± {rows[-1][1]:.4f}, theory {limit:.4f}"
        )
    ax.set(xscale="log", yscale="log", xlabel="T", ylabel="T · Var", title=f"{family}, P(x ≥ {a})")
    ax.legend(ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.22), frameon=False)
save("paper-tail-probabilities")
