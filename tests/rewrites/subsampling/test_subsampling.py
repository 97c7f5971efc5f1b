"""Subsampling against exact answers, where a Gaussian would be wrong too."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import (
    FORK,
    Z_LIMIT,
    assert_law,
    chain_runner,
    fill_caches,
    native,
    on_a_grid,
    one_variable,
    stored,
    through_pymc,
)

import pymc_zigzag as zz
from pymc_zigzag.rewrites.subsampling.setup import Preparation

N = 50_000
X = np.sort(np.random.default_rng(0).normal(size=N))
Y = 0.3 * X + np.random.default_rng(1).normal(size=N)
SHORT = {"draws": 200, "tune": 200, "chains": 2}
slow = pytest.mark.slow


def slope(x=X, y=Y):
    return stats.norm(x @ y / (1 + x @ x), (1 + x @ x) ** -0.5)


def test_a_slope_from_sorted_rows(said):
    with pm.Model():
        pm.Normal("y", pm.Normal("b") * X, observed=Y)
        idata = native(2000, subsample=True)
    assert_law(idata.posterior["b"], slope())
    assert idata.sample_stats["n_passes"][:, 1:].mean() < 0.1
    assert said() == []


def test_the_top_of_a_scouts_batch_is_no_reason_for_another_set_up():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300_000, 4))
    with pm.Model():
        pm.Normal("y", x @ pm.Normal("b", shape=4), observed=rng.normal(x.sum(axis=1)))
        passes = native(20, tune=100, chains=3, subsample=True).sample_stats["n_passes"]
    assert (passes[:, 0] > 10).sum() == 1


@slow
def test_three_rows_at_the_end_and_two_events_in_a_second_likelihood(said):
    group = np.r_[np.arange(N - 3) % 2, 2, 2, 2]
    counts = np.random.default_rng(0).poisson(np.array([2.0, 5.0, 0.5])[group])
    with pm.Model():
        pm.Poisson("counts", pm.Gamma("rate", 1, 1, shape=3)[group], observed=counts)
        pm.Bernoulli("events", pm.Beta("p", 1, 1), observed=np.arange(20_000) % 10_000 == 7)
        idata = native(2000, subsample=True, skeleton=True)
    for k in range(3):
        law = stats.gamma(1 + counts[group == k].sum(), scale=1 / (1 + np.sum(group == k)))
        assert_law(idata.posterior["rate"][..., k], law)
    assert_law(idata.posterior["p"], stats.beta(3, 19_999))
    assert said() == []

    passes, path = idata.sample_stats["n_passes"], zz.Skeleton.from_idata(idata)
    assert passes[0, 0] > 20 > 100 * passes[1:].mean()  # The set-up, which is done once.
    assert zz.compare({"run": idata})["gradients"].item() == pytest.approx(float(passes.sum()))
    assert abs(path.mean()["p"] - 3 / 20_002) < Z_LIMIT * path.mcse()["p"]


@slow
def test_an_outlier_with_leverage():
    x, y = np.r_[0.01 * X[::10], 3.0], np.r_[Y[::10] - 0.3 * X[::10], 4.0]
    with pm.Model():
        pm.StudentT("y", nu=3, mu=pm.Normal("b") * x, observed=y)
        draws = native(subsample=True).posterior["b"]
    assert_law(draws, on_a_grid(lambda b: stats.t.logpdf(y - b * x, 3).sum() - b**2 / 2, -5, 5))


@slow
def test_a_likelihood_with_kinks():
    with pm.Model():
        pm.Laplace("y", pm.Normal("b") * X, 1, observed=Y)
        draws = native(subsample=True).posterior["b"]
    assert_law(draws, on_a_grid(lambda b: -np.abs(Y - b * X).sum() - b**2 / 2, 0.25, 0.35))


@slow
def test_a_model_written_for_minibatches():
    with pm.Model():
        x, y = pm.Minibatch(X, Y, batch_size=128)
        pm.Normal("y", pm.Normal("b") * x, 1, observed=y, total_size=N)
        assert_law(native(2000, subsample=100).posterior["b"], slope())
        assert_law(through_pymc(step=zz.ZigZag(subsample=True)).posterior["b"], slope())


@slow
def test_new_data_workers_and_executors():
    with pm.Model() as model:
        x = pm.Data("x", X + 1)
        pm.Normal(
            "y", pm.Normal("b") * (x - x.mean()), 1, observed=pm.Data("data", Y), shape=x.shape
        )
        step = zz.ZigZag(subsample=True)
        serial, parallel = (through_pymc(step=step, cores=c, mp_ctx=FORK, **SHORT) for c in (2, 1))
        np.testing.assert_equal(stored(serial), stored(parallel))
        assert (serial.sample_stats["n_passes"][:, 0] > 10).sum() == 1
        fill_caches(subsample=True)
        with ThreadPoolExecutor(2) as pool:
            there = native(subsample=True, executor=pool, **SHORT)
            here = native(subsample=True, **SHORT)
        np.testing.assert_equal(stored(there), stored(here))
        np.testing.assert_allclose(there.sample_stats["n_passes"], here.sample_stats["n_passes"])

        pm.set_data({"x": X[::3] ** 2, "data": Y[::3]})
        assert_law(
            through_pymc(step=step).posterior["b"],
            slope(X[::3] ** 2 - np.mean(X[::3] ** 2), Y[::3]),
        )
        point = step.step(model.initial_point())[0]
        pm.set_data({"data": -Y[::3]})
        with pytest.raises(RuntimeError, match="between runs"):
            step.step(point)


@slow
@pytest.mark.parametrize("centred", [True, False])
def test_a_hierarchy_on_tall_data(centred, caplog):
    caplog.set_level(logging.INFO, logger="pymc")
    group, y = np.arange(N) % 20, Y - 0.3 * X
    with pm.Model():
        tau = pm.HalfNormal("tau", 0.1)
        effects = pm.Normal("a", 0, tau, shape=20) if centred else tau * pm.Normal("z", shape=20)
        pm.Normal("y", effects[group], 1, observed=y)
        draws = native(2000, subsample=True).posterior["tau"]
    means = np.bincount(group, y) / (N / 20)
    law = on_a_grid(
        lambda t: stats.norm.logpdf(means, 0, np.hypot(t, (N / 20) ** -0.5)).sum() - 50 * t**2,
        5e-5,
        0.08005,
    )
    assert_law(draws, law)
    assert "samples through a transport" in caplog.text


@slow
def test_nothing_walks_over_all_rows_for_every_draw(caplog):
    with pm.Model():
        mean = pm.Deterministic("mean", (b := pm.Normal("b")) * X)
        pm.Deterministic("double", 2 * b)
        pm.Normal("y", mean, observed=Y)
        assert set(native(subsample=True, **SHORT).posterior) == {"b", "double"}
        assert "'mean'" in caplog.text
        assert native(5, subsample=True, var_names=["mean"]).posterior["mean"].shape == (4, 5, N)
        with pytest.warns(UserWarning, match="'mean'.*var_names"):
            through_pymc(5, zz.ZigZag(subsample=True), tune=5, chains=1)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*'mean'")
            through_pymc(5, zz.ZigZag(subsample=True), tune=5, chains=1, var_names=["b"])


@slow
def test_it_says_when_there_is_nothing_to_gain(said):
    with pm.Model():
        pm.Normal("y", pm.Normal("b") * X[::100], observed=Y[::100])
        assert_law(native(subsample=True).posterior["b"], slope(X[::100], Y[::100]))
    with pm.Model():
        pm.Bernoulli(
            "y",
            logit_p=pm.Normal("b", shape=100)[np.arange(1200) % 100],
            observed=Y[::40][:1200] > 0,
        )
        native(subsample=True, **SHORT)
    assert [line.count("nothing to gain") for line in said()] == [1, 1]


@slow
@pytest.mark.parametrize(
    ("build", "why"),
    [
        (lambda: pm.Normal("y", pt.switch(pm.Normal("change") < X, 0.03, 0), observed=Y), "jumps"),
        (lambda: pm.Normal("y", pt.floor(pm.Normal("b") * X), observed=Y), "jumps"),
        (lambda: pm.Uniform("y", -5, pm.HalfNormal("top", 8), observed=Y), "wall"),
        (
            lambda: pm.Poisson("y", pm.Normal("a", 1) + pm.Normal("b") * X, observed=1 * (Y > 1)),
            "wall",
        ),
    ],
    ids=["change-point", "floor", "uniform", "identity-link"],
)
def test_jumps_and_walls_are_refused_by_name(build, why):
    with pm.Model():
        build()
        with pytest.raises(ValueError, match=f"'y'.*{why}"):
            native(subsample=True)


@slow
def test_the_set_up_shows_progress_and_can_be_interrupted(monkeypatch, caplog):
    def interrupt(*_):
        raise KeyboardInterrupt

    caplog.set_level(logging.INFO, logger="pymc")
    monkeypatch.setattr(Preparation, "_scores", interrupt)
    with pm.Model():
        pm.Normal("y", pm.Normal("b") * X, observed=Y)
        with pytest.raises(KeyboardInterrupt, match="before the first draw"):
            native(subsample=True)
    assert "finding the mode" in caplog.text


@pytest.mark.parametrize(
    "option",
    [{"subsample": value} for value in (0, -3, 0.5, "yes", 10**6)]
    + [
        {"method": "adjusted"},
        {"bound": zz.GradientBound(1)},
        {"sticky": True},
        {"blocked": False},
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(option):
    with one_variable(pm.Normal) as model:
        pm.Normal("y", model["x"], observed=Y)
        with pytest.raises((TypeError, ValueError), match=next(iter(option))):
            zz.ZigZag(**{"subsample": True} | option)


def test_one_lucky_estimate_of_logp_does_not_hold_a_chain():
    y = np.random.default_rng(0).normal(size=2000)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=y)

    def lower(chain):
        chain.engine.anchor.potential -= 1e4

    draws = chain_runner(model, subsample=True)(np.random.default_rng(0), 50, 20, lower)
    assert not draws.stats["reached_max_grad"].any()
    assert not draws.stats["n_discontinuities"].any()
    assert len(np.unique(draws.x)) == 20
