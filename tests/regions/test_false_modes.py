"""A saddle or a false mode misleads no rewrite."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import assert_law, assert_mean, native, on_a_grid

N = 20_000
slow = pytest.mark.slow


@slow
def test_chains_leave_the_saddle_between_two_modes_under_subsampling():
    rng = np.random.default_rng(0)
    y = rng.choice([-2.0, 2.0], N) + rng.normal(size=N)
    with pm.Model():
        mu = pm.Normal("mu", 0, 5, shape=2)
        pm.NormalMixture("y", np.array([0.5, 0.5]), mu, sigma=pm.HalfNormal("s", 3), observed=y)
        mu = native(1000, tune=100, subsample=True).posterior["mu"]
    assert_mean(mu[..., 0] > 0, 0.5, min_ess=200)
    assert (abs(np.sort(mu) - [-2, 2]) < 0.1).all()


@slow
@pytest.mark.parametrize("family", ["counts", "gamma"])
def test_a_learnt_shape_does_not_run_off_under_subsampling(family):
    rng = np.random.default_rng(0)
    with pm.Model():
        shape, mean = pm.Exponential("shape", 1), pm.Exponential("mean", 0.2)
        if family == "counts":
            y = rng.negative_binomial(50, 50 / 53, N)
            pm.NegativeBinomial("y", mu=mean, alpha=shape, observed=y)
        else:
            y = rng.gamma(30, 0.1, N)
            pm.Gamma("y", shape, shape / mean, observed=y)
        posterior = native(1000, subsample=True).posterior
    values, counts = np.unique(y, return_counts=True)

    def logp(a):
        """The mean is orthogonal to the shape, and Laplace's method sums it away."""
        m = y.mean()
        law = stats.nbinom(a, a / (a + m)) if family == "counts" else stats.gamma(a, scale=m / a)
        rows = law.logpmf(values) if family == "counts" else law.logpdf(values)
        return rows @ counts - a + np.log(law.std())

    assert_law(posterior["shape"], on_a_grid(logp, 10, 60))


@slow
def test_the_transport_reaches_both_signs_of_a_weight():
    with pm.Model():
        pm.Normal("theta", 0, pm.HalfNormal("tau"), shape=8)
        pm.Potential("tilt", pm.Normal("m", 1, 2) * pt.cos(pm.Normal("x", 1, 1)))
        m = native(20_000, precondition="transport").posterior["m"]
    x = np.linspace(-9, 9, 1001)
    law = on_a_grid(
        lambda m: np.log(np.exp(m * np.cos(x) - (x - 1) ** 2 / 2).sum()) - (m - 1) ** 2 / 8, -12, 14
    )
    for level in (-1.5, 0, 4):
        assert_mean(m < level, law.cdf(level))


def test_a_climb_that_gets_stuck_at_a_wall_gives_way_to_the_top_of_its_own_hill():
    """A chance that rounds to 1 makes a wall with steps at its foot, which trap a chain."""
    distance, tries = np.geomspace(0.3, 70, 30), 50_000

    def chance(angle, length, erf):
        reach = np.sqrt(2) * (distance + 1) * length
        aim = erf(np.arcsin(0.1 / distance) / (np.sqrt(2) * angle))
        return aim * (erf(2 / reach) + erf(1 / reach)) / 2

    hits = np.round(tries * chance(0.013, 0.137, special.erf)) - 15
    with pm.Model():
        p = chance(pm.HalfNormal("angle"), pm.HalfNormal("length"), pt.erf)
        pm.Binomial("hits", tries, p, observed=hits)
        posterior = native(200, chains=20).posterior
    assert (abs(posterior["angle"].mean("draw") / 0.013 - 1) < 0.05).all()
