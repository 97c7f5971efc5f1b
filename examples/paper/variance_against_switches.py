"""The variance of an estimate after N switches, N independent draws and N steps of Metropolis."""

from functools import partial

import numpy as np
from common import figure, mean_and_error, normal, replications, save, student
from scipy import stats

import pymc_zigzag as zz

COUNTS = np.array([10, 30, 100, 300])
chains, rng = replications(100_000), np.random.default_rng(1)


def metropolis(law, potential, power, step, count):
    """The running averages of random-walk Metropolis chains, at each of `COUNTS`."""
    x, total, averages = law.rvs(count, random_state=rng), 0.0, []
    for n in range(1, COUNTS[-1] + 1):
        proposal = x + step * rng.standard_normal(count)
        x = np.where(
            rng.standard_exponential(count) > potential(proposal) - potential(x), proposal, x
        )
        total = total + x**power
        if n in COUNTS:
            averages.append(total / n)
    return np.array(averages)


gaussian = normal(2), partial(zz.direct.gaussian, 0, 2), stats.norm(0, 2), lambda x: x**2 / 8
cases = [("Gaussian, f = x", 1, *gaussian), ("Gaussian, f = x²", 2, *gaussian)]
for nu in (4, 6, 8):
    potential = partial(lambda nu, x: (nu + 1) / 2 * np.log1p(x**2 / nu), nu)
    simulate = partial(zz.direct.student_t, nu)
    cases.append((f"Student t, ν = {nu}, f = x", 1, student(nu), simulate, stats.t(nu), potential))

for ax, (name, power, model, simulate, law, potential) in zip(
    axes := figure(len(cases)), cases, strict=True
):
    truth = law.moment(power)
    variance = law.moment(2 * power) - truth**2
    # A fixed time with N switches on average: stopping at the Nth switch would bias the average.
    rate, zigzag = zz.theory.switching_rate(model), []
    for count in COUNTS:
        path = simulate(duration=count / rate, chains=chains, random_seed=1)
        zigzag.append(mean_and_error((path.moment(power, by_chain=True)["x"] - truth) ** 2))
    steps = law.std() * np.array([1.5, 2, 2.5, 3, 4])
    step = min(steps, key=lambda s: metropolis(law, potential, power, s, chains // 10)[-1].var())
    walked = ((metropolis(law, potential, power, step, chains) - truth) ** 2).mean(axis=1)
    per_switch = zz.theory.ess_per_switch(model, lambda x, power=power: x**power)

    ax.loglog(COUNTS, walked, "s-", ms=4, label="tuned Metropolis")
    ax.loglog(COUNTS, variance / COUNTS, "^-", ms=4, label="independent draws")
    ax.loglog(COUNTS, [value for value, _ in zigzag], "o", label="Zig-Zag")
    ax.loglog(COUNTS, variance / COUNTS / per_switch, "--", color="black", lw=1, label="theory")
    ax.set(title=name, xlabel="N")
    (value, error), best = zigzag[-1], variance / COUNTS[-1]
    print(
        f"{name:24} ESS / N at N = {COUNTS[-1]}: simulation {best / value:.3f} ± "
        f"{best * error / value**2:.3f}, theory {per_switch:.3f}, "
        f"Metropolis {best / walked[-1]:.3f}"
    )
axes[0].set_ylabel("variance")
axes[0].legend()
save("paper-variance-against-switches")
