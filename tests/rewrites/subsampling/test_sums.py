"""`subsample` takes any sum over rows, also of minibatches, beside other steps and for new data."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import FORK, assert_gaussian, assert_law, native, on_a_grid, through_pymc

import pymc_zigzag as zz

N, RNG = 10_000, np.random.default_rng(0)
X = RNG.normal(1, 1, N)
Y = 0.5 * X + RNG.normal(size=N)
WEIGHTS, CUT = RNG.uniform(0.5, 2, N), Y > 3.5
SHORT = {"draws": 20, "tune": 20, "chains": 1}
slow = pytest.mark.slow


def rows(b, x=X, y=Y):
    return pm.logp(pm.Normal.dist(b * x), y)


def censored(b):
    pm.Normal("y", (b * X)[~CUT], observed=Y[~CUT])
    pm.Potential("censored", pm.logcdf(pm.Normal.dist(-b * X[CUT]), -3.5))


def imputed(b):
    with warnings.catch_warnings(action="ignore"):
        x = pm.Normal("x", 1, observed=np.where(np.arange(N) < 3, np.nan, X))
    pm.Normal("y", b * x, observed=Y)


def scaled_by_hand(b):
    pm.Potential("y", N / 200 * rows(b, *pm.Minibatch(X, Y, batch_size=200)).sum())


def each(b):
    return stats.norm.logpdf(Y - b * X)


SUMS = {
    "weighted": (lambda b: pm.Potential("y", WEIGHTS @ rows(b)), lambda b: WEIGHTS @ each(b)),
    "tempered": (lambda b: pm.Potential("y", 900 * rows(b).mean()), lambda b: 900 * each(b).mean()),
    "censored": (
        censored,
        lambda b: each(b)[~CUT].sum() + special.log_ndtr(b * X[CUT] - 3.5).sum(),
    ),
    "imputed": (
        imputed,
        lambda b: each(b)[3:].sum() + stats.norm.logpdf(Y[:3], b, np.hypot(1, b)).sum(),
    ),
    "minibatch-scaled-by-hand": (scaled_by_hand, lambda b: each(b).sum()),
}


@slow
@pytest.mark.parametrize("kind", SUMS)
def test_any_sum_over_rows(kind, said):
    build, likelihood = SUMS[kind]
    with pm.Model():
        build(pm.Normal("b"))
        idata = native(1000, subsample=True)
    assert_law(idata.posterior["b"], on_a_grid(lambda b: likelihood(b) - b**2 / 2, 0.35, 0.65))
    assert idata.sample_stats["n_passes"].median() < 1
    assert said() == []


def test_a_minibatch_that_is_not_scaled_up_is_refused():
    with pm.Model():
        pm.Potential("few", rows(pm.Normal("b"), *pm.Minibatch(X, Y, batch_size=200)).sum())
        with pytest.raises(ValueError, match=r"`subsample`.*'few'.*not scaled"):
            zz.ZigZag(subsample=True)


@slow
def test_a_minibatch_as_long_as_another_axis_and_its_log_likelihood():
    group = np.arange(N) % 4
    with pm.Model():
        some_group, some_y = pm.Minibatch(group, Y, batch_size=4)
        effect = pt.zeros(4)[1:].set(pm.Normal("b", shape=3))
        pm.Normal("y", effect[some_group], observed=some_y, total_size=N)
        design, asked = np.eye(4)[group, 1:], {"idata_kwargs": {"log_likelihood": True}}
        assert_gaussian(native(1000, subsample=True).posterior["b"], design, Y)
        idata = native(subsample=True, **SHORT, **asked)
        with pytest.warns(UserWarning, match=r"log likelihood of 'y' for a random.*zigzag.sample"):
            through_pymc(step=zz.ZigZag(subsample=True), **SHORT, **asked)
    truth = stats.norm.logpdf(Y, idata.posterior["b"].values @ design.T)
    np.testing.assert_allclose(idata.log_likelihood["y"], truth)


@slow
def test_rows_that_another_step_moves_are_all_read(said):
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Normal("y", a + b * X[:2000], observed=Y[:2000])
        posterior = through_pymc(1500, [zz.ZigZag([b], subsample=True), pm.Slice([a])]).posterior
    both = np.stack([posterior["a"], posterior["b"]], axis=-1)
    assert_gaussian(both, np.c_[np.ones(N), X][:2000], Y[:2000])
    assert ["'a', which another step samples" in line for line in said()] == [True]


@slow
def test_workers_see_the_same_rows_split_elsewhere():
    y = np.r_[Y[:5000], 5 + Y[5000:]]
    with pm.Model():
        b = pm.Normal("b", shape=2)
        pm.Normal("y_early", b[0], observed=pm.Data("early", y[:5000]))
        pm.Normal("y_late", b[1], observed=pm.Data("late", y[5000:]))
        run = {"step": zz.ZigZag(subsample=True), "chains": 2, "cores": 2, "mp_ctx": FORK}
        through_pymc(20, tune=20, **run)
        pm.set_data({"early": y[:5200], "late": y[5200:]})
        posterior = through_pymc(2000, **run).posterior
    assert_gaussian(posterior["b"], np.eye(2)[1 * (np.arange(N) >= 5200)], y)


def test_an_overflow_far_from_the_posterior_is_no_wall():
    y = RNG.poisson(np.exp(0.3 * X)) * (RNG.random(N) < 0.7)
    with pm.Model():
        pm.ZeroInflatedPoisson("y", 0.7, pt.exp(pm.Normal("b") * X), observed=y)
        posterior = native(1000, subsample=True).posterior

    def logp(b):
        return np.log(0.7 * stats.poisson.pmf(y, np.exp(b * X)) + 0.3 * (y == 0)).sum() - b**2 / 2

    assert_law(posterior["b"], on_a_grid(logp, 0.25, 0.35))
