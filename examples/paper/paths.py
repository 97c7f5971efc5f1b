"""Example paths for the Gaussian and the Cauchy distribution, and their switching rates."""

from common import figure, mean_and_error, normal, replications, save, student

import pymc_zigzag as zz

targets = {
    "Gaussian": (normal(), zz.direct.gaussian),
    "Cauchy": (student(1), lambda **run: zz.direct.student_t(1, **run)),
}
for ax, (name, (model, simulate)) in zip(figure(2), targets.items(), strict=True):
    zz.plot_path(simulate(n_switches=60, start=0, random_seed=1), axes=ax)
    counts = [
        simulate(duration=100, chains=100, random_seed=s).n_switches
        for s in range(replications(1000))
    ]
    rate, error = mean_and_error([count / 100**2 for count in counts])
    truth = zz.theory.switching_rate(model)
    ax.set_title(f"{name}: {rate:.3f} switches per unit time\n(theory {truth:.3f})")
    print(f"{name:9} switching rate: simulation {rate:.4f} ± {error:.4f}, theory {truth:.4f}")
save("paper-paths")
