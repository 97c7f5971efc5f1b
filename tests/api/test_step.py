"""`pm.sample(step=ZigZag())` as a citizen of PyMC."""

import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.step_methods.state import equal_dataclass_values
from scipy import stats
from support import (
    FORK,
    NoGradient,
    PythonSlope,
    assert_law,
    assert_mean,
    one_variable,
    python_normal,
    through_pymc,
)

import pymc_zigzag as zz


@pytest.mark.slow
def test_transforms_dims_and_stats(tmp_path, said):
    with pm.Model(coords={"kind": list("abc")}) as model:
        pm.Beta("p", 2, 5)
        pm.HalfNormal("s", 2)
        pm.Dirichlet("w", [2.0, 3.0, 5.0], dims="kind")
        idata = through_pymc(idata_kwargs={"include_transformed": True})
    assert_law(idata.posterior["p"], stats.beta(2, 5))
    assert_law(idata.posterior["s"], stats.halfnorm(0, 2))
    assert_law(idata.posterior["w"].sel(kind="b"), stats.beta(3, 7))
    last = {v.name: idata.posterior[v.name].values[0, -1] for v in model.value_vars}
    assert float(idata.sample_stats["lp"][0, -1]) == pytest.approx(model.compile_logp()(last))
    idata.to_netcdf(tmp_path / "run.nc")
    stored = az.from_netcdf(tmp_path / "run.nc").sample_stats
    for name in ("n_grad", "n_switches", "n_violations", "missed_switches", "lp", "adjusted"):
        np.testing.assert_array_equal(stored[name], idata.sample_stats[name])
    assert all("found the faster" in line for line in said())


@pytest.mark.parametrize("mp_ctx", sorted({FORK, "spawn"}))
@pytest.mark.slow
def test_a_seed_gives_the_same_draws_in_workers_and_in_later_runs(mp_ctx):
    with one_variable(pm.Gamma, 3, 2, shape=2):
        step = zz.ZigZag()
        one = through_pymc(100, step, 200, chains=2).posterior["x"].values
        two = through_pymc(100, step, 200, chains=2, cores=2, mp_ctx=mp_ctx).posterior["x"].values
    np.testing.assert_array_equal(one, two)
    assert not np.allclose(one[0], one[1])


@pytest.mark.slow
def test_new_data_may_change_values_and_shapes():
    with pm.Model():
        y = pm.Data("y", np.zeros(2))
        pm.Normal("obs", pm.Normal("mu", shape=y.shape), 1, observed=y, shape=y.shape)
        step = zz.ZigZag()
        for data in ([0.0, 0.0], [4.0, 8.0], [1.0, 2.0, -6.0]):
            pm.set_data({"y": data})
            draws = through_pymc(step=step, chains=2).posterior["mu"]
            assert_law(draws[..., -1], stats.norm(data[-1] / 2, np.sqrt(0.5)))


@pytest.mark.filterwarnings("ignore:Data in")
@pytest.mark.slow
def test_imputed_values():
    with pm.Model():
        pm.Normal("y", pm.Normal("mu"), 1, observed=np.array([1.0, np.nan, 2.0]))
        draws = through_pymc().posterior["y_unobserved"]
    assert_law(draws[..., 0], stats.norm(1, np.sqrt(4 / 3)))


@pytest.mark.slow
def test_float32(said):
    data = np.random.default_rng(1).normal(50, 1, 2000).astype("float32")
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("obs", pm.Flat("mu"), 1, observed=data)
        pm.Gamma("g", 3, 2)
        idata = through_pymc()
    assert idata.posterior["g"].dtype == np.float32
    assert_law(idata.posterior["mu"], stats.norm(data.mean(dtype=float), 2000**-0.5))
    assert_law(idata.posterior["g"], stats.gamma(3, scale=0.5))
    assert said() == []


@pytest.mark.slow
def test_discrete_variables_can_be_left_to_pymc(said):
    with pm.Model():
        k = pm.Bernoulli("k", 0.3)
        idata = through_pymc(3000, zz.ZigZag([pm.Normal("x", 1.5 * k, 1 + k)]), progressbar=True)
    assert_mean(idata.posterior["k"], 0.3)
    assert_mean(idata.posterior["x"] ** 2, 0.7 + 0.3 * (4 + 2.25))
    assert (idata.sample_stats["lp"] < 0).all()
    assert said() == []


@pytest.mark.slow
def test_two_blocks_beside_nuts():
    with pm.Model():
        a = pm.Normal("a")
        b = pm.Normal("b", a, 1)
        c = pm.Normal("c", b, 1)
        idata = through_pymc(2500, [zz.ZigZag([a]), pm.NUTS([b]), zz.ZigZag([c])], chains=2)
    assert_law(idata.posterior["c"], stats.norm(0, np.sqrt(3)))
    assert_mean(idata.posterior["a"] * idata.posterior["c"], 1)
    spent = idata.sample_stats["n_grad"].sum() + idata.sample_stats["n_steps"].sum()
    assert float(zz.ess_per_gradient(idata)["a"]) == pytest.approx(
        float(az.ess(idata)["a"] / spent)
    )


@pytest.mark.parametrize("method", ["auto", "adjusted"])
def test_n_grad_counts_every_call_of_a_python_op(method):
    with python_normal(shape=2):
        PythonSlope.calls = 0
        step = zz.ZigZag(method=method)
        idata = through_pymc(1000, step, 200, chains=2, discard_tuned_samples=False)
    counted = idata.sample_stats["n_grad"].sum() + idata.warmup_sample_stats["n_grad"].sum()
    assert int(counted) == PythonSlope.calls
    assert_law(idata.posterior["x"][..., 0], stats.norm)


def test_an_ordinary_model_runs_without_python_and_another_backend_through_it():
    with one_variable(pm.Logistic):
        compiled, other = zz.ZigZag(), zz.ZigZag(compile_kwargs={"mode": "FAST_COMPILE"})
        assert compiled._source.obstacle is None
        assert "backend" in other._source.obstacle
        assert_law(through_pymc(600, other, 100, chains=2).posterior["x"], stats.logistic)


@pytest.mark.parametrize("tune", [0, 1, 15])
def test_little_or_no_tuning(tune):
    with one_variable(pm.Normal, 0, 2):
        assert_law(through_pymc(1500, tune=tune).posterior["x"], stats.norm(0, 2))


@pytest.mark.parametrize("cut", [25, 70])
def test_sampling_state_resumes_a_chain_in_another_step(cut):
    def advance(step, point, first, last):
        for draw in range(first, last):
            if draw == 50:
                step.stop_tuning()
            point, stats = step.step(point)
        return point["x_log__"], stats

    with one_variable(pm.Gamma, 3, 2, shape=2) as model:
        step, other = zz.ZigZag(rng=1, skeleton=True), zz.ZigZag(rng=2, skeleton=True)
    point = {"x_log__": advance(step, model.initial_point(), 0, cut)[0]}
    state = pickle.loads(pickle.dumps(step.sampling_state))
    other.sampling_state = state
    assert equal_dataclass_values(other.sampling_state, state)
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    expected = advance(step, point, cut, 100)
    np.testing.assert_equal(advance(other, point, cut, 100), expected)
    np.testing.assert_equal(advance(copy, point, cut, 100), expected)


def test_ctrl_c_inside_the_model_keeps_the_draws_so_far():
    def interrupt(x):
        if PythonSlope.calls > 400:
            raise KeyboardInterrupt

    with python_normal(interrupt):
        PythonSlope.calls = 0
        idata = through_pymc(5000, tune=50, chains=1)
    assert 50 < idata.posterior.sizes["draw"] < 400


def test_the_model_can_be_sampled_again_after_posterior_predictive_sampling():
    with pm.Model() as model:
        pm.Normal("obs", pm.Normal("mu"), observed=[0.0, 3.0])
        pm.sample_posterior_predictive(through_pymc(20, tune=20), progressbar=False)
        assert_law(through_pymc().posterior["mu"], stats.norm(1, 3**-0.5))
    assert type(cloudpickle.loads(cloudpickle.dumps(model)).observed_RVs).__module__ == "pymc.util"


def test_pymc_keeps_its_default_step():
    assert zz.ZigZag not in pm.step_methods.STEP_METHODS
    _, chosen = pm.sampling.mcmc.assign_step_methods(one_variable(pm.Normal))
    assert list(chosen) == [pm.NUTS]


def test_unfit_variables_are_refused_by_name():
    with pm.Model():
        count = pm.Poisson("count", 3)
        with pytest.raises(ValueError, match="no continuous"):
            zz.ZigZag()
        fine, opaque = pm.Normal("fine"), pm.Flat("opaque")
        pm.Potential("density", NoGradient()(opaque))
        with pytest.raises(ValueError, match=r"discrete variable 'count'.*Leave it out"):
            zz.ZigZag([fine, count], subsample=True)
        with pytest.raises(ValueError, match=r"not differentiable in 'opaque':"):
            zz.ZigZag()
        with pytest.raises(TypeError, match="not names"):
            zz.ZigZag(["fine"])


def test_a_random_logp_is_refused():
    with pm.Model():
        batch = pm.Minibatch(np.arange(10.0), batch_size=2)
        pm.Normal("obs", pm.Normal("mu"), observed=batch, total_size=10)
        with pytest.raises(ValueError, match="Minibatch"):
            zz.ZigZag()


@pytest.mark.slow
def test_an_impossible_start_is_refused_by_name():
    with pm.Model():
        pm.Poisson("visits", pm.Normal("rate", -5, 0.1), observed=[1, 2])
        with pytest.raises(pm.exceptions.SamplingError, match=r"'visits'.*initvals"):
            through_pymc()


@pytest.mark.parametrize(
    "option",
    [
        {"tolerance": 0},
        {"tolerance": 1},
        {"tolerance": float("nan")},
        {"interval": -1},
        {"interval": "2"},
        {"precondition": "full"},
        {"method": "exact"},
        {"max_grad": 0},
        {"skeleton": "yes"},
        {"bound": 3.0},
        {"excess_rate": -1},
        {"skeleton": True, "method": "adjusted"},
        {"bound": zz.GradientBound(1), "method": "adjusted"},
        {"bound": zz.GradientBound([1, 2])},
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(option):
    with one_variable(pm.Normal), pytest.raises((TypeError, ValueError), match=next(iter(option))):
        zz.ZigZag(**option)
