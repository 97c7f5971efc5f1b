"""The table of ESS per switch for the moments of a Gaussian, and the cost of excess switching."""

import numpy as np
from common import figure, mean_and_error, normal, replications, save
from scipy import stats

import pymc_zigzag as zz

DURATION, POWERS = 2000, range(1, 7)
model, (ax,) = normal(), figure(1)

for excess_rate in (0, 0.25):
    path = zz.direct.gaussian(
        duration=DURATION, chains=replications(20_000), excess_rate=excess_rate, random_seed=1
    )
    switches, rows = path.n_switches / len(path.duration), []
    for k in POWERS:
        mean = stats.norm.moment(k)
        variance, error = mean_and_error((path.moment(k, by_chain=True)["x"] - mean) ** 2)
        simulated = (stats.norm.moment(2 * k) - mean**2) / variance / switches
        truth = zz.theory.ess_per_switch(model, lambda x, k=k: x**k, excess_rate)
        rows.append((simulated, simulated * error / variance, truth))
        print(
            f"γ = {excess_rate:<4} k = {k}: simulation {simulated:.3f} ± {rows[-1][1]:.3f}, "
            f"theory {truth:.5f}"
        )
    simulated, errors, truths = np.transpose(rows)
    points = ax.errorbar(POWERS, simulated, 2 * errors, fmt="o", ms=4, label=f"γ = {excess_rate}")
    ax.plot(POWERS, truths, "--", lw=1, color=points[0].get_color())
ax.set(xlabel="k", ylabel="ESS of xᵏ per switch", ylim=(0, None))
ax.legend(title="dashed: theory", ncols=2)
save("paper-ess-per-switch")
