"""`pymc_zigzag.sample`."""

import _thread
import itertools
import multiprocessing
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from support import fill_caches, native, one_variable, python_normal, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.compat.versions import group

SHORT = {"draws": 100, "tune": 150, "chains": 3}


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"kind": list("abc")}) as model:
        x = pm.Data("x", [0.5, 1.0, 2.0], dims="kind")
        w = pm.Dirichlet("w", np.ones(3), dims="kind")
        top = pm.HalfNormal("top")
        mean = pm.Deterministic("mean", pm.Uniform("u", 0, top) * w * x, dims="kind")
        pm.Deterministic("constant", x.sum())
        pm.Normal("obs", mean, observed=[0.1, 0.2, 0.4], dims="kind")
    return model


@pytest.fixture(scope="module")
def expected(model):
    fill_caches(model=model)
    return native(model=model, **SHORT)


@pytest.mark.slow
def test_it_returns_what_pm_sample_would(model):
    options = SHORT | {
        "discard_tuned_samples": False,
        "compute_convergence_checks": True,
        "idata_kwargs": {"include_transformed": True},
    }
    with model:
        ours, theirs = native(**options, progressbar=True), through_pymc(**options)
    assert type(ours) is type(theirs)
    for name in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        xr.testing.assert_allclose(group(ours, name), group(theirs, name))
        assert set(group(ours, name).attrs) == set(group(theirs, name).attrs)
    for name in ("observed_data", "constant_data"):
        xr.testing.assert_equal(group(ours, name), group(theirs, name))
    assert ours.sample_stats.attrs["sampling_time"] > 0
    assert group(ours, "efficiency")["w"].dims == ("efficiency_measure", "kind")


@pytest.mark.slow
def test_deterministics_that_numpy_cannot_vectorise():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        total = pytensor.scan(pt.add, [x], [pt.zeros(())], return_updates=False)
        pm.Deterministic("total", total)
        pm.Deterministic("root", pt.linalg.cholesky(pt.diag(pt.exp(x))))
        posterior = native(**SHORT).posterior
    np.testing.assert_allclose(posterior["total"], posterior["x"].values.cumsum(axis=-1))
    np.testing.assert_allclose(posterior["root"][..., 1, 1], np.exp(posterior["x"][..., 1] / 2))


@pytest.mark.slow
def test_cores_and_recording_do_not_change_the_draws(model, expected):
    other = native(model=model, cores=2, skeleton=False, var_names=["top"], **SHORT)
    assert list(other.posterior.data_vars) == ["top"]
    assert group(other, "skeleton") is None
    np.testing.assert_array_equal(other.posterior["top"], expected.posterior["top"])


@pytest.mark.slow
def test_draws_are_kept_when_idata_kwargs_cannot_be_applied(model, expected):
    with pytest.warns(RuntimeWarning, match="idata_kwargs"):
        idata = native(model=model, idata_kwargs={"dims": {"top": ["one", "two"]}}, **SHORT)
    xr.testing.assert_equal(group(idata, "posterior"), group(expected, "posterior"))


@pytest.mark.slow
def test_keeping_only_a_deterministic(model, expected, caplog):
    idata = native(model=model, var_names=["mean"], compute_convergence_checks=True, **SHORT)
    np.testing.assert_array_equal(idata.posterior["mean"], expected.posterior["mean"])
    assert "convergence was not checked" in caplog.text


def test_initvals_are_where_an_untuned_chain_starts():
    with one_variable(pm.Normal):
        draws = native(1, tune=0, chains=2, initvals=[{"x": 50.0}, {"x": -50.0}], interval=1)
    np.testing.assert_allclose(draws.posterior["x"][:, 0], [49, -49], atol=2)


def test_a_large_skeleton_is_kept_only_on_request():
    with one_variable(pm.Normal):
        assert group(native(500, chains=1, interval=400), "skeleton") is None
        assert (
            zz.Skeleton.from_idata(native(500, chains=1, interval=400, skeleton=True)).n_switches
            > 70_000
        )


@pytest.mark.slow
def test_on_a_process_pool(model, expected):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        idata = native(model=model, executor=pool, **SHORT)
    for name in ("posterior", "skeleton"):
        xr.testing.assert_equal(group(idata, name), group(expected, name))


@pytest.mark.slow
def test_on_a_dask_cluster(model, expected):
    from dask.distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **local) as cluster, Client(cluster) as client:
        idata = native(model=model, executor=client.get_executor(), **SHORT)
    xr.testing.assert_equal(group(idata, "posterior"), group(expected, "posterior"))


@pytest.mark.slow
def test_a_failed_chain_is_reported_and_the_others_kept(model, expected):
    starts = [None, {"u": -1.0}, None]
    with ThreadPoolExecutor(2) as pool:
        with pytest.warns(RuntimeWarning, match=r"Chain 1 failed.*cannot start"):
            idata = native(model=model, executor=pool, initvals=starts, **SHORT)
        with pytest.raises(pm.exceptions.SamplingError, match="cannot start"):
            native(model=model, executor=pool, initvals=starts[1], **SHORT)
    np.testing.assert_array_equal(idata.posterior["u"], expected.posterior["u"][[0, 2]])
    for name in ("posterior", "sample_stats", "skeleton"):
        assert list(group(idata, name)["chain"]) == [0, 2]


@pytest.fixture
def _interruptible():
    """A shell's background jobs start out ignoring Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_interruptible")
def test_ctrl_c_returns_the_draws_so_far():
    calls = itertools.count()

    def interrupt(x):
        if next(calls) == 2000 and threading.current_thread() is not threading.main_thread():
            _thread.interrupt_main()

    with python_normal(interrupt):
        idata = native(1_000_000, tune=100, chains=2)
    assert 1000 < idata.posterior.sizes["draw"] < 1_000_000
    path = zz.Skeleton.from_idata(idata).to_idata(idata.posterior.sizes["draw"])
    np.testing.assert_allclose(path.posterior["x"], idata.posterior["x"], atol=1e-6)


def test_a_bad_start_is_refused_before_any_chain_runs():
    seen = []
    with python_normal(seen.append), pytest.raises(pm.exceptions.SamplingError, match="initvals"):
        native(chains=2, initvals=[{"x": 0.0}, {"x": np.inf}])
    assert len(seen) < 10


def test_a_discrete_variable_with_subsample_points_to_the_step():
    with one_variable(pm.Poisson, 3) as model:
        pm.Normal("y")
    with model, pytest.raises(ValueError, match=r"'x'.*pm\.sample\(step="):
        native(subsample=True)


@pytest.mark.parametrize(
    "option",
    [
        {"draws": 0},
        {"tune": -1},
        {"chains": 1.5},
        {"cores": 0},
        {"executor": 4},
        {"var_names": ["y"]},
        {"var_names": []},
        {"random_seed": "one"},
        {"initvals": {"y": 1.0}},
        {"initvals": {"x": [1.0, 2.0]}},
        {"idata_kwargs": {"loglikelihood": True}},
        {"target_accept": 0.9},
        {"tolerance": 2},
    ],
    ids=str,
)
def test_bad_arguments_are_refused_by_name(option):
    with one_variable(pm.Normal), pytest.raises((TypeError, ValueError), match=next(iter(option))):
        native(**option)
