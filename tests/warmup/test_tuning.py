"""Posteriors that only a good start and a good whitening make tractable."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import assert_law, assert_mean, chain_runner, native, one_variable

from pymc_zigzag.maps.marginal import transformed
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.tuning.estimate import estimate
from pymc_zigzag.tuning.marginals import fit_marginals
from pymc_zigzag.tuning.windows import Windows

pytestmark = pytest.mark.slow


def test_scales_far_apart_and_far_from_the_start(said):
    mean, sd = np.array([-5e5, 3e-3, 20.0]), np.array([2e3, 1e-6, 1.0])
    corr = np.array([[1, -0.9995, 0], [-0.9995, 1, 0], [0, 0, 1]])
    with pm.Model():
        x = pm.Flat("x", shape=3)
        pm.Potential("density", pm.logp(pm.MvNormal.dist(np.zeros(3), corr), (x - mean) / sd))
        draws = native(1000).posterior["x"]
    for i in range(3):
        assert_law(draws[..., i], stats.norm(mean[i], sd[i]), min_ess=1500)
    assert said() == []


@pytest.mark.parametrize("precondition", ["dense", "low-rank", "diagonal", "none"])
def test_each_whitening_gives_the_same_posterior(precondition):
    cov = np.array([[4, 1.2, 0], [1.2, 1, 0], [0, 0, 0.25]])
    with one_variable(pm.MvStudentT, nu=8, mu=np.ones(3), scale=cov):
        draws = native(precondition=precondition).posterior["x"].values
    assert_law(draws[..., 0], stats.t(8, 1, 2))
    assert_mean((draws[..., 0] - 1) * (draws[..., 1] - 1), 1.2 * 8 / 6)


@pytest.mark.filterwarnings("error:Mean of empty slice")
def test_a_large_model_finds_its_long_direction_without_a_square_array():
    size = 5000
    sd = np.geomspace(0.01, 100, size)
    with pm.Model() as model:
        u = (pm.Flat("x", shape=size) - 3) / sd
        pm.Potential("density", -0.5 * (u**2).sum() + 0.5 * 0.99 * u.sum() ** 2 / size)
    run = chain_runner(model)
    run(np.random.default_rng(0), 1, 1)
    tracemalloc.start()
    x = run(np.random.default_rng(1), 140, 10).x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2
    x = run(np.random.default_rng(1), 400, 2500).x
    along = ((x - 3) / sd).sum(axis=1) / np.sqrt(size)
    assert_law(along[None], stats.norm(0, 10), min_ess=150)


def test_no_chain_of_a_centred_hierarchy_starts_in_the_neck():
    rng = np.random.default_rng(1)
    y = rng.normal(5, np.hypot(1, 0.7), 60)
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Flat("mu"), pm.HalfFlat("tau"), shape=len(y))
        pm.Normal("obs", effects, 0.7, observed=y)
    run = chain_runner(model)
    tau = np.exp([run(r, 300, 300).x[:, 1] for r in rng.spawn(24)])
    grid = np.linspace(0, 4, 4001)
    total = grid**2 + 0.7**2
    weight = np.exp(-(len(y) - 1) / 2 * np.log(total) - len(y) * y.var() / (2 * total))
    assert_mean(tau, np.average(grid, weights=weight))


def test_bent_tails_keep_their_mass():
    with pm.Model():
        pm.Gamma("g", 0.3, 1)
        pm.Beta("b", 0.5, 0.5)
        posterior = native(25_000).posterior
    assert_law(posterior["g"], stats.gamma(0.3))
    assert_mean(posterior["g"] > stats.gamma(0.3).ppf(0.995), 0.005)
    assert_law(posterior["b"], stats.beta(0.5, 0.5))


def test_angles_that_go_round_and_round(said):
    with pm.Model():
        pm.VonMises("angle", 3.0, [0.05, 2.0])
        pm.Flat("uniform", default_transform=pm.distributions.transforms.circular)
        posterior = native().posterior
    for k, kappa in enumerate([0.05, 2.0]):
        from_mode = np.angle(np.exp(1j * (posterior["angle"].values[..., k] - 3.0)))
        assert_law(from_mode, stats.vonmises(kappa))
    assert_law(posterior["uniform"], stats.uniform(-np.pi, 2 * np.pi))
    assert said() == []


def test_the_whitening_of_a_gaussian_is_exact_from_few_points():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(5, 5)) + 2 * np.eye(5)
    cov, x = root @ root.T, 100 * rng.normal(size=(7, 5))
    start = Whitening.diagonal(np.zeros(5), np.ones(5))
    factor = estimate("dense", start, x, np.linalg.solve(cov, x.T).T, False).forward(np.eye(5))
    np.testing.assert_allclose(factor.T @ factor, cov, rtol=1e-4)


def test_chance_gives_no_gaussian_a_marginal_transform_and_a_skewed_law_keeps_its_own():
    rng = np.random.default_rng(1)
    normal, log_gamma = rng.normal(size=(300, 50)), np.log(rng.gamma(2, size=(300, 50)))
    x, score = np.hstack([normal, log_gamma]), np.hstack([normal, np.exp(log_gamma) - 2])
    every = np.ones(100, bool)
    marginals = fit_marginals(x, score, every, every, np.zeros((2, 100)))
    np.testing.assert_array_equal(transformed(marginals), np.arange(50, 100))


@pytest.mark.parametrize("arrival", [0, 110, 300])
def test_the_search_lasts_as_long_as_the_climb_and_no_fit_uses_that(arrival):
    windows = Windows(5, gaussian=False)
    windows.ring.stats["lp"] = -100.0 * np.maximum(arrival - np.arange(windows.capacity), 0)
    while windows.is_searching:
        windows.open(windows.next_length())
        windows.add(windows.next_length(), 2.1)
    assert arrival + 40 <= windows.count <= 1.2 * arrival + 60
    assert (windows.recent().stats["lp"] == 0).all()


def test_a_low_rank_stretches_a_long_direction_and_not_one_of_drift():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(400, 300))
    gradient, (long, drift) = x.copy(), np.linalg.qr(rng.normal(size=(300, 2)))[0].T
    gradient -= 0.9 * np.outer(x @ long, long)
    x += 9 * np.outer(x @ long, long) + np.outer(np.linspace(-30, 30, len(x)), drift)
    start = Whitening.diagonal(np.zeros(300), np.ones(300))
    whitening = estimate("low-rank", start, x, gradient, False)
    assert np.linalg.norm(whitening.inverse(long)) < 0.5 < np.linalg.norm(whitening.inverse(drift))


def test_a_chain_that_mixes_fast_has_a_cheaper_warm_up():
    with one_variable(pm.Logistic, shape=150):
        idata = native(1000, chains=2, method="thinning", discard_tuned_samples=False)
    assert idata.warmup_sample_stats["n_grad"].sum() < 0.8 * idata.sample_stats["n_grad"].sum()
    assert_law(idata.posterior["x"][..., 0], stats.logistic)


def test_many_kinks_are_soon_left_to_the_adjusted_method():
    with one_variable(pm.Laplace, 0, 1, shape=60):
        idata = native(10, tune=300, discard_tuned_samples=False)
    assert idata.warmup_sample_stats["adjusted"][:, :125].any("draw").all()
    assert idata.sample_stats["adjusted"].all()
