"""Under the excess rate (1 + x²) / ε, the process at time t / ε approaches a diffusion."""

import numpy as np
from common import figure, normal, replications, save
from scipy import stats

import pymc_zigzag as zz

TIMES, START, STEP = (1, 10, 20, 50), 2.0, 0.005
count, rng = replications(10_000), np.random.default_rng(1)

limit = zz.theory.diffusion_limit(normal(), lambda x: 1 + x**2)
grid = np.linspace(-8, 8, 1601)
drift, diffusion = limit.drift(grid), limit.diffusion(grid)
x, diffused = np.full(2 * count, START), {}
for step in range(1, round(TIMES[-1] / STEP) + 1):  # Euler-Maruyama.
    noise = np.sqrt(STEP) * rng.standard_normal(len(x))
    x = x + STEP * np.interp(x, grid, drift) + np.interp(x, grid, diffusion) * noise
    if (time := round(step * STEP, 6)) in TIMES:
        diffused[time] = x

axes, shown = figure(len(TIMES), sharey=False), np.linspace(-4, 4, 200)
for epsilon in (10, 1, 0.1):
    path = zz.direct.gaussian(
        duration=TIMES[-1] / epsilon,
        chains=count,
        start=START,
        excess_rate=lambda x, epsilon=epsilon: (1 + x**2) / epsilon,
        random_seed=1,
    )
    for ax, time in zip(axes, TIMES, strict=True):
        ours, theirs = path.position(time / epsilon)["x"].values, diffused[time]
        ax.hist(ours, 40, range=(-4, 4), density=True, histtype="step", label=f"ε = {epsilon}")
        print(
            f"ε = {epsilon:<4} t = {time:<3} mean, sd: "
            f"simulation {ours.mean():6.3f}, {ours.std():.3f}; "
            f"theory {theirs.mean():6.3f}, {theirs.std():.3f}"
        )
for ax, time in zip(axes, TIMES, strict=True):
    density = stats.gaussian_kde(diffused[time])(shown)
    ax.plot(shown, density, color="black", label="diffusion")
    ax.set(title=f"t = {time}", xlabel="x", ylim=(0, 1.8 * density.max()))
axes[0].legend()
save("paper-diffusion-limit")
