"""Which ponds should be fenced for newts, when a survey can miss them? `docs/example.md` explains.

Prints the decision, and saves a plot in the folder given (default: here). The data are simulated.
"""

import sys
from pathlib import Path

import numpy as np
import pymc as pm
from matplotlib import pyplot as plt
from scipy.special import expit

import pymc_zigzag as zz

FENCE, LOSS = 1, 5  # A fence costs a fifth as much as losing a pond's newts.

rng = np.random.default_rng(7)
district, plants = rng.integers(12, size=200), rng.normal(size=200)
truth = rng.random(200) < expit(rng.normal(-0.3, 0.8, 12)[district] + 1.2 * plants)
pond = np.repeat(np.arange(200), rng.integers(1, 5, 200))  # Each pond has one to four visits.
warmth = rng.normal(size=len(pond))
seen = truth[pond] & (rng.random(len(pond)) < expit(-0.2 + 0.8 * warmth))

if __name__ == "__main__":
    with pm.Model(coords={"pond": range(200), "district": range(12)}):
        level = pm.Normal("level", pm.Normal("mean"), pm.HalfNormal("spread"), dims="district")
        habitat = level[district] + pm.Normal("by_plants") * plants
        present = pm.Bernoulli("present", logit_p=habitat, dims="pond")
        chance = pm.math.invlogit(pm.Normal("ease") + pm.Normal("by_warmth") * warmth)
        pm.Bernoulli("seen", present[pond] * chance, observed=seen)

        idata = zz.sample(ess=1000, chains=4, random_seed=1)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, random_seed=1)

    print(zz.summary(idata, var_names=["mean", "spread", "by_plants", "ease", "by_warmth"]))

    # The check: does the model give as many ponds with a sighting as the survey did?
    visits = np.eye(200)[pond]
    is_known = seen @ visits > 0
    replicated = (idata.posterior_predictive["seen"].values @ visits > 0).sum(axis=-1).ravel()

    # The decision: fence a pond if the expected loss without a fence is the greater.
    draws = idata.posterior["present"].values.reshape(-1, 200)
    probability = draws.mean(axis=0)
    rules = {
        "ponds with a sighting": is_known,
        "by the posterior": probability > FENCE / LOSS,
        "all ponds": np.ones(200, bool),
    }
    costs = {name: FENCE * rule.sum() + LOSS * (draws @ ~rule) for name, rule in rules.items()}
    for name, rule in rules.items():
        real = FENCE * rule.sum() + LOSS * np.sum(truth & ~rule)
        print(
            f"{name:22} {rule.sum():3} fences, expected cost {costs[name].mean():.0f}, truly {real}"
        )

    figure, (check, ponds, cost) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    check.hist(replicated, np.arange(replicated.min(), replicated.max() + 2), color="0.7")
    check.axvline(is_known.sum(), color="black")
    check.set(title="Check", xlabel="Ponds with a sighting (line: the survey)", yticks=[])
    points = ponds.scatter(plants[~is_known], probability[~is_known], c=visits.sum(0)[~is_known])
    ponds.axhline(FENCE / LOSS, color="black")
    ponds.legend(*points.legend_elements(), title="Visits")
    ponds.set(title="Ponds with no sighting", xlabel="Plant cover", ylabel="Probability of newts")
    cost.boxplot(list(costs.values()), whis=(5, 95), showfliers=False)
    cost.set_xticks([1, 2, 3], [name.replace(" with", "\nwith") for name in costs])
    cost.set(title="Which ponds to fence", ylabel="Cost (50% and 90% intervals)")
    figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "ponds.png", dpi=110)
