"""Chains start where the mass is, and several modes get their weights."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import assert_law, assert_mean, gaussians, native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.regions.scouts import Scouts

slow = pytest.mark.slow
WAYS = pytest.mark.parametrize("way", [native, pytest.param(through_pymc, marks=slow)])


def two_labels(n_rows=200, weights=lambda: np.array([0.5, 0.5])):
    rng = np.random.default_rng(0)
    y = rng.choice([-3.0, 3.0], n_rows, p=[0.3, 0.7]) + rng.normal(size=n_rows)
    mu, spread = pm.Normal("mu", 0, 5, shape=2), pm.HalfNormal("s", 3)
    pm.NormalMixture("y", weights(), mu, sigma=spread, observed=y)


def square_in_a_hierarchy(centre):
    """The likelihood is the same at `w` and `-w`, so the prior gives the odds of the signs."""
    rng = np.random.default_rng(0)
    t, group = rng.normal(size=240), rng.integers(8, size=240)
    y = rng.normal(0, 0.5, 8)[group] + 2 * t + rng.normal(0, 0.5, 240)
    level = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=8)[group]
    pm.Normal("y", level + pm.Normal("w", centre) ** 2 * t, pm.HalfNormal("s"), observed=y)


def assert_odds_of_signs(w, centre, min_ess=400):
    assert_mean((w > 0) - special.expit(2 * centre * abs(w)), 0, min_ess)


@WAYS
def test_two_modes_get_their_weights_and_the_user_is_told(way, said):
    with pm.Model():
        pm.Normal("bystander")
        gaussians("x", [0.2, 0.8], np.outer([0.5, -0.5], np.ones(40)), [0.1, 0.2])
        idata = way(1000)
    x = idata.posterior["x"].values
    is_first = x.mean(axis=-1) > 0
    assert_mean(is_first, 0.2)
    assert_law((x[..., 0] - np.where(is_first, 0.5, -0.5)) / (0.2 - 0.1 * is_first), stats.norm())
    (line,) = said()
    assert re.search(r"2 regions .* about 0.8, 0.2\. They differ in 'x'\. The chain jumps", line)


@pytest.mark.parametrize(
    "seed", [seed if seed < 3 else pytest.param(seed, marks=slow) for seed in range(18)]
)
def test_generated_mixtures(seed):
    """The modes lie at the corners of a simplex that is turned at random about the start."""
    rng = np.random.default_rng(seed)
    size = (2, 5, 10, 20, 50, 100)[seed % 6]
    count = min(2 + seed // 6, size + 1)
    corners = np.linalg.svd(np.eye(count) - 1 / count)[0][:, :-1]
    means = rng.uniform(3, 6) * corners @ stats.ortho_group.rvs(size, random_state=rng)[: count - 1]
    weights, spreads = rng.dirichlet(np.full(count, 3.0)), rng.uniform(0.2, 0.3, count)
    with pm.Model():
        gaussians("x", weights, means, spreads)
        x = native(1000).posterior["x"].values
    nearest = np.linalg.norm(x[:, :, None] - means, axis=-1).argmin(axis=-1)
    for k, weight in enumerate(weights):
        assert_mean(nearest == k, weight)
    assert_mean(np.mean((x - means[nearest]) ** 2, axis=-1) / spreads[nearest] ** 2, 1)


@pytest.mark.parametrize(("weight", "size"), [(1e-6, 10), (0.3, 10), (0.5, 3)])
def test_a_peak_on_a_wide_hill(weight, size):
    with pm.Model():
        pm.Gamma("bystander", 3, 1)
        gaussians("b", [weight, 1 - weight], np.zeros((2, size)), [0.01, 1.0])
        squares = (native(1000).posterior["b"].values ** 2).mean(axis=-1)
    assert_mean(squares, 1 - weight + weight * 1e-4)


@pytest.mark.parametrize("shape", [(), pytest.param((3,), marks=slow)])
def test_an_integrable_pole(shape, said):
    with pm.Model():
        pm.Potential("pole", -0.3 * pt.log(abs(pm.Normal("v", shape=shape))).sum())
        v = native(2000, initvals={"v": np.full(shape, 0.5)}).posterior["v"].values
    assert_law(v.reshape(4, 2000, -1)[..., 0] ** 2 / 2, stats.gamma(0.35))
    assert "a pole in 'v'" in "".join(said())


def test_a_mixture_that_starts_at_its_mean_far_from_the_lesser_mode():
    with pm.Model():
        pm.NormalMixture("x", w=[0.1, 0.9], mu=[-200.0, 200.0], sigma=[2.0, 5.0])
        assert_mean(native(1000).posterior["x"] < 0, 0.1)


def test_modes_of_an_angle_across_its_seam():
    with pm.Model():
        angle = pm.VonMises("angle", 3.0, 0.5)
        pm.Potential("twice", 30 * pt.cos(2 * (angle - 3.0)))
        nearness = np.cos(native(1000).posterior["angle"] - 3.0)
    grid = np.linspace(0, np.pi, 2001)
    weights = special.softmax(0.5 * np.cos(grid) + 30 * np.cos(2 * grid))
    assert_mean(nearness, weights @ np.cos(grid))


@WAYS
def test_jumps_beneath_a_transport(way, caplog):
    with pm.Model(), caplog.at_level("INFO", "pymc"):
        square_in_a_hierarchy(0.3)
        assert_odds_of_signs(way(1000).posterior["w"], 0.3)
    assert "through a transport" in caplog.text


@slow
def test_jumps_under_subsampling():
    rng = np.random.default_rng(0)
    t = rng.normal(size=20_000)
    with pm.Model():
        pm.Normal("y", pm.Normal("w", 0.3) ** 2 * t, observed=2 * t + rng.normal(size=len(t)))
        assert_odds_of_signs(native(2000, subsample=True).posterior["w"], 0.3)


@slow
def test_jumps_while_coefficients_stick():
    with pm.Model():
        pm.Normal("y", pm.Normal("w", 0.3) ** 2, 0.1, observed=2.0)
        pm.Normal("z", pm.Bernoulli("included", 0.3) * pm.Normal("b", 0, 2), observed=2.0)
        idata = native(2000, sticky=True, skeleton=True)
    assert_odds_of_signs(idata.posterior["w"], 0.3)
    inside, outside = 0.3 * stats.norm.pdf(2, 0, np.sqrt(5)), 0.7 * stats.norm.pdf(2)
    assert_mean(idata.posterior["included"], truth := inside / (inside + outside))
    skeleton = zz.Skeleton.from_idata(idata)
    assert abs(skeleton.mean()["included"] - truth) < 4.5 * skeleton.mcse()["included"]


@slow
def test_jumps_beside_another_step():
    with pm.Model():
        gaussians("x", [0.3, 0.7], [[-4.0, 0.0], [4.0, 0.0]], [0.5, 0.5])
        x, other = pm.modelcontext(None)["x"], pm.Normal("other", 0, 1)
        pm.Potential(
            "link", pm.logp(pm.Normal.dist(x[1], 1), other) - pm.logp(pm.Normal.dist(), other)
        )
        posterior = through_pymc(2000, step=[zz.ZigZag([x]), pm.Slice([other])]).posterior
    assert_mean(posterior["x"][..., 0] < 0, 0.3)
    assert_law(posterior["other"], stats.norm(0, np.sqrt(1.25)))


def test_the_stat_lp_is_the_models_where_regions_overlap():
    with pm.Model():
        pm.NormalMixture("x", w=[0.5, 0.5], mu=[-3.5, 3.5], sigma=1.0)
        idata = native(1000)
    x = idata.posterior["x"].values
    logp = np.logaddexp(stats.norm.logpdf(x, -3.5), stats.norm.logpdf(x, 3.5)) - np.log(2)
    np.testing.assert_allclose(idata.sample_stats["lp"], logp, atol=1e-8)


@slow
def test_a_higher_mode_with_no_mass_is_left():
    """The peak is higher by 250, and a million times narrower in each of 20 coordinates."""
    with pm.Model():
        gaussians("x", [1e-11, 1.0], np.outer([0.3, -3], np.ones(20)), [1e-6, 1.0])
        x = native(500, initvals={"x": np.full(20, 0.3)}).posterior["x"]
    assert_law(x[..., 0], stats.norm(-3))


@WAYS
def test_a_start_inside_a_narrow_mode_is_not_lost(way):
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(0, 100, 60))
    with pm.Model():
        wave = pm.Normal("height", 0, 2) * pt.sin(2 * np.pi * time / pm.LogNormal("period", 1, 1))
        pm.Normal("y", wave, 0.3, observed=np.sin(2 * np.pi * time / 3.7) + rng.normal(0, 0.3, 60))
        period = way(100, initvals={"period": 3.7, "height": 1.0}).posterior["period"]
    np.testing.assert_allclose(period.mean("draw"), 3.7, atol=0.02)


def test_a_start_that_is_left_is_named(said):
    with pm.Model():
        gaussians("x", [1e-9, 1.0], [[-2.0], [2.0]], [0.1, 0.1])
        assert (native(100, initvals={"x": [-2.0]}).posterior["x"] > 0).all()
    assert said() == [
        "ZigZag left the start that was given for 'x': its region has next to no mass."
    ]


@WAYS
def test_mirror_images_are_named_and_a_start_chooses_one(way, said):
    with pm.Model():
        two_labels(weights=lambda: pm.Dirichlet("share", np.ones(2)))
        mu = way(1000, initvals={"s": 2.0}).posterior["mu"].values
        assert_mean(mu[..., 0] > mu[..., 1], 0.5)
        assert re.search("mirror images in 'mu'.*ordered", said()[0])
        mu = way(200, initvals={"mu": np.array([1.0, -1.0])}).posterior["mu"].values
    assert (mu[..., 0] > mu[..., 1]).all()
    assert "keeps to the one that its start is in" in said()[-1]


@slow
def test_a_start_chooses_the_image_beneath_a_rewrite():
    with pm.Model():
        square_in_a_hierarchy(0.0)
        assert (native(100, initvals={"w": -0.5}).posterior["w"] < 0).all()
    with pm.Model():
        two_labels(20_000)
        mu = native(100, tune=100, subsample=True, initvals={"mu": [1.0, -1.0]}).posterior["mu"]
    assert (abs(mu - [3, -3]) < 0.1).all()


def test_chains_that_miss_a_region_show_in_r_hat(monkeypatch):
    monkeypatch.setattr(Scouts, "go_out", lambda *_: [])
    with pm.Model():
        pm.NormalMixture("x", w=[0.5, 0.5], mu=[-20.0, 20.0], sigma=1.0)
        x = native(100, chains=12, tune=100).posterior["x"].values
    assert float(np.squeeze(az.rhat(x))) > 1.1


def test_chains_that_cannot_jump_part_and_say_so(said):
    with pm.Model():
        gaussians("x", [0.5, 0.5], [[-3.0], [3.0]], [0.3, 0.3])
        x = native(100, chains=12, tune=100, bound=zz.HessianBound(1e4)).posterior["x"].values
    assert float(np.squeeze(az.rhat(x[..., 0]))) > 1.1
    assert "cannot jump" in "".join(said())
