"""Sampling through a transport whose terms have several predictors, and its refit in warm-up."""

import arviz as az
import cloudpickle
import likelihoods
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import (
    FORK,
    Z_LIMIT,
    assert_law,
    assert_mean,
    continuous_only,
    native,
    stored,
    through_pymc,
)
from test_generated import identities

import pymc_zigzag as zz
from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.rewrites.transport import density
from pymc_zigzag.rewrites.transport.fit import cost_model, newton
from pymc_zigzag.rewrites.transport.fit.newton import Newton

WHOLE = {"idata_kwargs": {"include_transformed": True}}


def assert_identities(model, idata):
    for series in identities(model, idata.posterior).values():
        assert_mean(series, 0, 200)


def beta_binomial_truth():
    """The posterior mean of `h_mean`, and the probability that `h_size` is below 10."""
    mean, size = (
        np.linspace(0.005, 0.995, 100),
        10 * np.exp(np.linspace(-4.975, 5.975, 220))[:, None],
    )
    each = stats.betabinom.pmf(
        likelihoods.SUCCESSES[:, None, None], 20, mean * size, (1 - mean) * size
    )
    weight = each.prod(axis=0) * stats.norm.pdf(np.log(size), 2.5)
    return np.sum(weight * mean) / weight.sum(), np.sum(weight * (size < 10)) / weight.sum()


def assert_beta_binomial(idata):
    mean, below = beta_binomial_truth()
    assert_mean(idata.posterior["h_mean"], mean)
    assert_mean(idata.posterior["h_size"] < 10, below)


def test_a_beta_prior_on_the_effects_with_its_stored_skeleton(tmp_path, caplog):
    caplog.set_level("INFO", logger="pymc")
    with pm.Model():
        likelihoods.beta()
        idata = native(2000, skeleton=True)
    assert "transport of 'rate' given the hyperparameters 'h_mean', 'h_size'." in caplog.text
    assert_beta_binomial(idata)
    assert idata.skeleton.attrs["format_version"] == 2
    idata.to_netcdf(tmp_path / "run.nc")
    path = zz.Skeleton.from_idata(az.from_netcdf(tmp_path / "run.nc"), var_names="rate")
    assert_mean(idata.posterior["rate"][..., 0], float(path.mean()["rate"][0]))


@pytest.mark.slow
def test_several_predictors_in_the_step_and_in_workers():
    with pm.Model() as model:
        likelihoods.ordered()
        step = zz.ZigZag(precondition="transport")
        serial = through_pymc(1500, step, **WHOLE)
        forked = through_pymc(1500, step, cores=2, mp_ctx=FORK, **WHOLE)
    np.testing.assert_equal(stored(serial), stored(forked))
    assert_identities(model, serial)


@pytest.mark.slow
def test_several_predictors_beside_another_step():
    """With a standard normal prior for all, the data are as likely under either sign."""
    with pm.Model() as model:
        sign = 2 * pm.Bernoulli("up", 0.3) - 1
        mean = likelihoods.effects("a") + 0.01 * sign * pm.Normal("b") * likelihoods.X
        spread = pt.exp(likelihoods.effects("c", scale=0.5))
        pm.Normal("y", mean, spread, observed=likelihoods.ETA + likelihoods.NOISE)
        idata = through_pymc(1500, continuous_only(precondition="transport"), **WHOLE)
    assert_mean(idata.posterior["up"], 0.3)
    assert_identities(model, idata)


@pytest.mark.slow
def test_several_predictors_under_subsample(caplog):
    caplog.set_level("INFO", logger="pymc")
    rng = np.random.default_rng(0)
    group = rng.integers(6, size=4000)
    y = np.digitize(rng.normal(0, 0.5, 6)[group] + rng.logistic(size=4000), [-1, 0, 1])
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-1, 0, 1], 1, transform=pm.distributions.transforms.ordered)
        a = pm.Normal("a", 0, pm.Gamma("s", 4, 6), shape=6)
        pm.OrderedLogistic("y", a[group], cuts, observed=y, compute_p=False)
        idata = native(1000, chains=2, subsample=True, precondition="transport", **WHOLE)
    assert "samples through a transport of 'cuts', 'a'" in caplog.text
    assert_identities(model, idata)


@pytest.fixture
def poor_first_fit(monkeypatch):
    """The first fit leaves the quadratics as they were before it."""
    monkeypatch.setattr(Newton, "settle", lambda *_: True)


@pytest.mark.parametrize("tune", [200, 1000])  # The shorter moves the ends of the windows.
def test_a_poor_map_is_fitted_again_in_warm_up_and_then_stays(tune, poor_first_fit, monkeypatch):
    maps = []

    def spy(chain, *args):
        made = advance(chain, *args)
        numbers = chain.candidate.plan.fit.transport.map.coefficient.tobytes()
        maps.append((chain.warmup is None, numbers))
        return made

    advance = Chain._advance
    monkeypatch.setattr(Chain, "_advance", spy)
    with pm.Model():
        likelihoods.beta()
        idata = native(4000, tune=tune, chains=1, precondition="transport")
    (last,) = {numbers for ended, numbers in maps if ended}
    assert last != maps[0][1]
    assert_beta_binomial(idata)


def test_a_copy_of_a_step_refits_as_the_step_does(poor_first_fit):
    with pm.Model() as model:
        likelihoods.beta()
        steps, point = [zz.ZigZag(precondition="transport", rng=1)], model.initial_point()
    for _ in range(density._REFITS[0] - 5):
        point = steps[0].step(point)[0]
    steps.append(cloudpickle.loads(cloudpickle.dumps(steps[0])))
    points = [point, point]
    for _ in range(20):
        points = [step.step(own)[0] for step, own in zip(steps, points, strict=True)]
    np.testing.assert_equal(*points)


def test_a_heavy_tail_gets_a_marginal_transform_and_a_gaussian_none(monkeypatch):
    found, own = [], Chain.end_warmup

    def spy(chain):
        own(chain)
        found.append(chain.engine.whitening.marginals[2:].sum(axis=0) > 0)

    monkeypatch.setattr(Chain, "end_warmup", spy)
    with pm.Model():
        pm.StudentT("t", 2), pm.Normal("x", shape=3)
        idata = native(skeleton=True)
    assert np.array_equal(found, [[True, False, False, False]] * 4)
    assert_law(idata.posterior["t"], stats.t(2))
    share = zz.Skeleton.from_idata(idata).tail_probability(1.0)["t"]
    assert abs(share - stats.t(2).sf(1)) < Z_LIMIT * np.sqrt(0.21 * 0.79 / 4000)


@pytest.mark.parametrize("pays", [False, True])
def test_a_chain_leaves_a_mode_with_no_mass(pays, monkeypatch):
    """Many jitters of `x` climb to a mode at -0.9, whose logp is lower by 200."""
    monkeypatch.setattr(cost_model, "gain", lambda *_: 2.0 * pays)
    with pm.Model():
        x = pm.Flat("x", initval=0.15)
        pm.Potential("modes", pt.logaddexp(-2000 * (x - 1) ** 2, -200 - 2000 * (x + 0.9) ** 2))
        pm.Normal("b", 0, pm.LogNormal("s", 0, 0.3), shape=4)
        idata = native(500, tune=500, chains=6)
    assert_law(idata.posterior["x"], stats.norm(1, 4000**-0.5))


def test_the_whole_funnel_under_weibull_effects():
    with pm.Model():
        pm.Weibull("x", 1 / pt.exp(pm.Normal("v", 0, 1.5)), 2, shape=30)
        assert_law(native(1000).posterior["v"], stats.norm(0, 1.5))


def test_a_fit_that_does_not_settle_is_given_up(monkeypatch, caplog):
    monkeypatch.setattr(newton, "_MOST_READINGS", 0)
    with pm.Model(), caplog.at_level("INFO", "pymc"):
        effects = pm.HalfNormal("s") * pm.Normal("z", shape=12)
        pm.Poisson("y", pt.exp(effects), observed=np.arange(12))
        native(10, tune=10, chains=1)
    assert "its fit does not settle" in caplog.text


def test_one_group_that_overshoots_does_not_spoil_the_fit_of_many(caplog):
    """Given `alike`, each shopper's shares are Dirichlet, which gives the truth by quadrature."""
    rng = np.random.default_rng(8)
    counts = rng.multinomial(25, rng.dirichlet(np.full(6, 0.4), 100))
    with pm.Model(), caplog.at_level("INFO", "pymc"):
        shares = pm.Dirichlet("shares", pm.Exponential("alike", 1) * np.ones(counts.shape))
        pm.Multinomial("y", 25, shares, observed=counts)
        alike = native(1000, precondition="transport").posterior["alike"]
    assert "samples through a transport" in caplog.text
    grid = np.linspace(0.2, 0.8, 301)
    logp = [stats.dirichlet_multinomial.logpmf(counts, np.full(6, a), 25).sum() - a for a in grid]
    assert_mean(alike, np.average(grid, weights=np.exp(logp - np.max(logp))), min_ess=200)
