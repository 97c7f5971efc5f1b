"""Sampling through the transport, against answers by quadrature."""

import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats
from support import (
    FORK,
    Z_LIMIT,
    PythonNormal,
    PythonSlope,
    assert_law,
    assert_mean,
    continuous_only,
    native,
    stored,
    through_pymc,
)

import pymc_zigzag as zz
from pymc_zigzag.compat.versions import group
from pymc_zigzag.rewrites.transport.fit import cost_model

EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # Rubin (1981).
ERROR = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
TAU = np.arange(0.005, 200, 0.01)
SHORT = {"draws": 150, "tune": 150, "chains": 2}


def schools():
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, ERROR, observed=pm.Data("effect", EFFECT))
    return model


def truth(effect=EFFECT, tau=TAU):
    """The marginal likelihood of each `tau`, and the mean of the first effect given it."""
    precision = 1 / (ERROR**2 + tau[:, None] ** 2)
    total = precision.sum(axis=1) + 1 / 25
    mu = precision @ effect / total
    misfit = precision @ effect**2 - (precision @ effect) ** 2 / total
    first = mu + tau**2 * precision[:, 0] * (effect[0] - mu)
    return np.sqrt(precision.prod(axis=1) / total) * np.exp(-misfit / 2), first


def assert_schools(idata, effect=EFFECT):
    likelihood, first = truth(effect)
    weight = likelihood / (25 + TAU**2)
    assert_mean(idata.posterior["theta"][..., 0], np.average(first, weights=weight))
    for level in (0.3, 3, 10):
        assert_mean(idata.posterior["tau"] < level, np.average(level > TAU, weights=weight))
    return np.average(first, weights=weight)


@pytest.fixture(scope="module")
def model():
    return schools()


@pytest.fixture
def lines(caplog):
    caplog.set_level(logging.INFO, logger="pymc")
    return lambda: [line for m in caplog.messages for line in m.splitlines() if "transport" in line]


@pytest.mark.parametrize("method", ["auto", "adjusted"])
def test_a_centred_hierarchy(model, method, lines, said):
    idata = native(model=model, method=method, idata_kwargs={"include_transformed": True})
    assert_schools(idata)
    last = {v.name: idata.posterior[v.name].values[0, -1] for v in model.value_vars}
    logp = model.compile_logp(mode="FAST_COMPILE")(last)
    assert float(idata.sample_stats["lp"][0, -1]) == pytest.approx(logp)
    assert lines() == [
        "ZigZag samples through a transport of 'mu', 'theta' given the hyperparameters 'tau'."
    ]
    assert said() == []


def test_the_skeleton_is_of_the_models_variables(model, tmp_path):
    with model:
        ours = native(1500, tune=500, skeleton=True)
        step = through_pymc(1500, zz.ZigZag(skeleton=True))
    first = assert_schools(ours)
    assert ours.skeleton.attrs["format_version"] == 2
    paths = []
    for k, idata in enumerate((ours, step)):
        idata.to_netcdf(tmp_path / f"{k}.nc")
        paths.append(zz.Skeleton.from_idata(az.from_netcdf(tmp_path / f"{k}.nc")))
    for path in paths:
        assert abs(path.mean()["theta"][0] - first) < Z_LIMIT * path.mcse()["theta"][0]
    dense = group(paths[0].to_idata(100_000), "posterior").mean(("chain", "draw"))
    xr.testing.assert_allclose(paths[0].mean(), dense, rtol=2e-3)


def test_other_values_of_precondition_keep_their_meaning(model, lines):
    native(model=model, precondition="dense", **SHORT)
    assert lines() == []
    with pytest.raises(ValueError, match=r"excess_rate.*transport"):
        native(model=model, precondition="transport", excess_rate=1.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The `pymc.dims`")
def test_variables_with_dims(lines):
    import pymc.dims as pmd

    with pm.Model(coords={"group": range(6)}):
        pmd.Normal("x", 0, pmd.HalfNormal("s"), dims="group")
        assert_law(native(2000).posterior["s"], stats.halfnorm)
    assert "samples through" in lines()[0]


@pytest.mark.slow
def test_a_crowded_path_is_averaged_on_a_grid():
    with pm.Model():
        pm.Normal("x", 1, pm.LogNormal("s", 0, 0.5), shape=60)
        path = zz.Skeleton.from_idata(native(500, tune=200, chains=2))
    dense = group(path.to_idata(50_000), "posterior")
    over = ("chain", "draw")
    xr.testing.assert_allclose(path.mean(), dense.mean(over), atol=2e-3)
    xr.testing.assert_allclose(path.tail_probability(1.5), (dense >= 1.5).mean(over), atol=2e-3)
    xr.testing.assert_allclose(path.quantile([0.5]), dense.quantile([0.5], over), atol=0.02)


@pytest.mark.slow
def test_workers_executors_and_new_data():
    with schools():
        step = zz.ZigZag()
        serial = through_pymc(step=step, **SHORT)
        np.testing.assert_equal(
            stored(through_pymc(step=step, cores=2, mp_ctx=FORK, **SHORT)), stored(serial)
        )
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            assert_schools(native(executor=pool))
        pm.set_data({"effect": 2 * EFFECT})
        assert_schools(through_pymc(3000, step), 2 * EFFECT)


def test_a_copy_of_a_step_goes_on_as_the_step_does(model):
    step, point = zz.ZigZag(model=model, rng=1), model.initial_point()
    for _ in range(50):
        point = step.step(point)[0]
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    np.testing.assert_equal(copy.step(point)[0], step.step(point)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "skeleton"), [(continuous_only, False), (continuous_only, True), (zz.ZigZag, True)]
)
def test_a_discrete_variable_changes_the_precision(step, skeleton, lines):
    with pm.Model():
        tau = 3.0 + 4 * pm.Bernoulli("wide", 0.5)
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), tau, shape=8)
        pm.Normal("y", theta, ERROR, observed=EFFECT)
        idata = through_pymc(6000, step(precondition="transport", skeleton=skeleton))
    likelihood, first = truth(tau=np.array([3.0, 7.0]))
    assert_mean(idata.posterior["wide"], likelihood[1] / likelihood.sum())
    assert_mean(idata.posterior["theta"][..., 0], np.average(first, weights=likelihood))
    assert "samples through" in lines()[0]
    if skeleton:
        path = zz.Skeleton.from_idata(idata)
        assert (
            abs(path.mean()["theta"][0] - np.average(first, weights=likelihood))
            < Z_LIMIT * path.mcse()["theta"][0]
        )


@pytest.mark.slow
def test_counts_in_the_thousands_and_none():
    counts, rates = np.array([0, 0, 3, 40, 5000]), np.linspace(-25, 12, 20_001)
    with pm.Model():
        pm.Poisson(
            "y", pt.exp(pm.Normal("a", 0, pm.LogNormal("s", 1, 0.3), shape=5)), observed=counts
        )
        draws = native(precondition="transport").posterior["s"]
    s = np.linspace(1, 12, 400)
    joint = stats.norm.pdf(rates, 0, s[:, None]) @ stats.poisson.pmf(counts, np.exp(rates[:, None]))
    assert_mean(
        draws, np.average(s, weights=joint.prod(axis=1) * stats.lognorm.pdf(s, 0.3, 0, np.e))
    )


@pytest.mark.slow
def test_the_prior_of_correlated_effects_comes_back():
    with pm.Model():
        chol = pm.LKJCholeskyCov("c", n=3, eta=2, sd_dist=pm.HalfNormal.dist())[0]
        pm.MvNormal("b", np.zeros(3), chol=chol, shape=(5, 3))
        posterior = native().posterior
    assert_law(posterior["c_stds"][..., 2], stats.halfnorm)
    assert_law(posterior["c_corr"][..., 2, 1], stats.beta(2.5, 2.5, -1, 2))
    assert_law(posterior["b"][..., 0, 2] / posterior["c_stds"][..., 2], stats.norm)


def item_response(answers):
    with pm.Model() as model:
        slope = pm.LogNormal("slope", 0, pm.HalfNormal("s", 0.5), shape=(len(answers), 1))
        ease = pm.Normal("ease", pm.Normal("mu"), pm.HalfNormal("e"), shape=(len(answers), 1))
        skill = pm.Normal("skill", 0, pm.HalfNormal("tau", 2), shape=answers.shape[1])
        pm.Bernoulli("answers", logit_p=slope * (skill + ease), observed=answers)
    return model


@pytest.mark.slow
def test_the_decoupled_map_against_importance_sampling(monkeypatch):
    answers = np.array([[1, 1, 0, 1], [1, 0, 0, 1], [1, 0, 0, 0], [1, 1, 0, 1]])
    tried = []
    monkeypatch.setattr(
        cost_model, "gain", lambda _, fit, kind: tried.append(fit) or 2 * len(tried) - 2
    )
    idata = native(model=item_response(answers), skeleton=True)
    full, decoupled = (fit.transport for fit in tried)
    assert decoupled.pattern.updates() < full.pattern.updates()
    middle = np.zeros(16)
    middle[full.map.hyper] = tried[0].hyper.centre
    np.testing.assert_allclose(decoupled(middle), full(middle), atol=1e-9)

    rng, count = np.random.default_rng(0), 2_000_000
    s, e, tau = np.abs(rng.normal(size=(3, count, 1))) * np.reshape([0.5, 1, 2], (3, 1, 1))
    skill = tau * rng.normal(size=(count, 4))
    ease = rng.normal(size=(count, 1)) + e * rng.normal(size=(count, 4))
    weight = np.ones(count)
    for item, signs in enumerate(2 * answers - 1):
        slope = np.exp(s * rng.normal(size=(count, 1)))
        weight *= special.expit(signs * slope * (skill + ease[:, [item]])).prod(axis=1)
    for name, draws in (("s", s), ("e", e), ("tau", tau)):
        assert_mean(idata.posterior[name] < 0.5, np.average(draws[:, 0] < 0.5, weights=weight))
    path = zz.Skeleton.from_idata(idata, var_names="skill")
    first = np.average(skill[:, 0], weights=weight)
    of_truth = np.linalg.norm(weight * (skill[:, 0] - first)) / weight.sum()
    assert abs(path.mean()["skill"][0] - first) < Z_LIMIT * np.hypot(
        path.mcse()["skill"][0], of_truth
    )


@pytest.mark.slow
def test_the_factors_of_a_product_do_not_drift_apart_in_the_fit(monkeypatch):
    rng, tried = np.random.default_rng(0), []
    logit = rng.lognormal(0, 0.4, (15, 1)) * (rng.normal(size=150) + rng.normal(size=(15, 1)))
    monkeypatch.setattr(cost_model, "gain", lambda _, fit, kind: tried.append(fit) or 2)
    native(5, tune=5, chains=1, model=item_response(rng.binomial(1, special.expit(logit))))
    # `e` and `tau` were 1. These data say too little of `s` to check it.
    np.testing.assert_allclose(tried[0].hyper.centre[1:], 0, atol=np.log(2))


@pytest.mark.slow
def test_a_transport_that_cannot_be_had_or_does_not_pay_is_dropped(lines):
    with pm.Model():
        kernel = pm.gp.cov.Matern12(1, pm.LogNormal("length", 0, 0.2))
        pm.gp.Latent(cov_func=kernel).prior("f", np.arange(40.0)[:, None], reparameterize=False)
        assert_law(native(1000, chains=2).posterior["f"][..., 0], stats.norm)
    with pm.Model():
        pm.Normal("x", 0, np.geomspace(0.1, 10, 300))
        assert_law(native(1000).posterior["x"][..., -1], stats.norm(0, 10))
    assert "'f' given the hyperparameters 'length': it factorises a large matrix" in lines()[0]
    assert "cost more than it saves" in lines()[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_the_fit_is_counted():
    with pm.Model():
        log_scale = pm.Flat("log_scale")
        pm.Potential("prior", PythonNormal()(log_scale))
        pm.Normal("x", 0, pt.exp(log_scale), shape=5)
        PythonSlope.calls = 0
        idata = through_pymc(step=zz.ZigZag(), discard_tuned_samples=False, **SHORT)
    counted = idata.sample_stats["n_grad"].sum() + idata.warmup_sample_stats["n_grad"].sum()
    assert int(counted) == PythonSlope.calls + 1  # Reading the graph evaluates logp alone, once.
