"""A result has all that was asked for, and holds no more than that on its way."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from support import native, one_variable, python_normal, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.compat.versions import group

SHORT = {"draws": 20, "tune": 20, "chains": 1}
BOTH_WAYS = pytest.mark.parametrize("sample", [native, through_pymc])


@BOTH_WAYS
@pytest.mark.parametrize("name", ["draw", "chain", "x_dim_0"])
@pytest.mark.parametrize("make", [pm.Normal, lambda name: pm.Deterministic(name, pt.ones(()))])
def test_a_variable_named_like_a_dimension_is_refused(sample, name, make):
    with one_variable(pm.Normal, shape=2):
        make(name)
        with pytest.raises(ValueError, match=f"'{name}'.*Rename"):
            sample(**SHORT)
        assert list(sample(var_names=["x"], **SHORT).posterior) == ["x"]


@BOTH_WAYS
@pytest.mark.parametrize(
    ("asked", "var_names", "text"),
    [(True, None, "'draw'.*Rename"), (["typo"], None, "'typo'"), (["y"], ["x"], "'m' to `var_n")],
)
def test_a_log_likelihood_that_cannot_be_had_is_refused(sample, asked, var_names, text):
    with one_variable(pm.Normal):
        pm.Normal("y", pm.Normal("m"), observed=1.0)
        pm.Normal("draw", observed=1.0)
        with pytest.raises(ValueError, match=text):
            sample(idata_kwargs={"log_likelihood": asked}, var_names=var_names, **SHORT)


def test_a_dim_of_another_length_is_refused():
    with pm.Model(coords={"side": ["left", "right"]}):
        pm.Normal("x", shape=3, dims="side")
        with pytest.raises(ValueError, match="'x' has 3 entries along its dim 'side'"):
            native(**SHORT)


def test_names_that_pymc_or_the_reports_would_take_for_their_own():
    with pm.Model():
        pm.Normal("my_name__", pm.Normal("efficiency_measure"))
        idata = zz.add_efficiency(native(**SHORT))
        with pytest.raises(ValueError, match=r"'my_name__'.*Rename"):
            through_pymc(**SHORT)
    assert set(group(idata, "efficiency")) == {"my_name__", "efficiency_measure"}


def peak_megabytes(**options):
    tracemalloc.start()
    try:
        native(tune=300, chains=1, **options)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_an_average_over_many_rows_needs_little_memory():
    with one_variable(pm.Normal) as model:
        people = np.random.default_rng(0).normal(size=50_000)
        pm.Deterministic("share", pm.math.sigmoid(model["x"] * people).mean())
        assert peak_megabytes(draws=500) < 50  # One array for all draws would have 200.


def test_deterministics_that_do_not_fit_in_memory_do_not_cost_the_draws(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1e6))
    with one_variable(pm.HalfNormal) as model:
        pm.Deterministic("wide", model["x"] * np.arange(1000.0))
        with pytest.warns(RuntimeWarning, match="'wide'; the draws are kept. MemoryError"):
            idata = native(100, chains=2)
        assert list(idata.posterior.data_vars) == ["x"]
        monkeypatch.undo()
        whole, resumed = native(150, chains=2), zz.resume(idata, 50, progressbar=False)
    assert (resumed.posterior["x"] == whole.posterior["x"]).all()


@pytest.mark.slow
def test_what_is_left_out_is_not_held():
    with one_variable(pm.Normal, shape=500) as model:
        pm.Deterministic("total", model["x"].sum())
        native(5, tune=5, chains=1)
        few, many = (peak_megabytes(draws=n, var_names=["total"]) for n in (2000, 8000))
    assert many - few < 6  # The further draws of `x` have 24.


def test_what_is_kept_does_not_depend_on_what_is_left_out(monkeypatch):
    monkeypatch.setattr("pymc_zigzag.runs.task._CELLS_AT_ONCE", 70)
    with one_variable(pm.Normal, shape=8) as model:
        pm.Deterministic("signs", pm.HalfNormal("s") > model["x"][:2])
        run = {"draws": 30, "tune": 30, "chains": 2, "discard_tuned_samples": False}
        whole, part = native(**run), native(var_names=["signs", "s"], cores=2, **run)
    for name in ("posterior", "warmup_posterior"):
        assert group(part, name).equals(group(whole, name)[["signs", "s"]])
    assert part.posterior["signs"].dtype == bool


def test_a_deterministic_that_raises_costs_only_its_own_values(said):
    with one_variable(pm.Normal, shape=8) as model:
        first = pm.Deterministic("first", model["x"][0])
        pm.Deterministic("small", Assert("too large")(first, first < 1))
        draws = native(200, tune=50, chains=1, var_names=["first", "small"]).posterior
    np.testing.assert_array_equal(draws["small"], draws["first"].where(draws["first"] < 1))
    assert ["'small'" in line and "too large" in line for line in said()] == [True]


@BOTH_WAYS
def test_diverging_marks_the_draws_that_met_trouble(sample, caplog):
    run = {"draws": 200, "chains": 1, "compute_convergence_checks": True}
    with one_variable(pm.Normal) as model:
        assert not sample(**run).sample_stats["diverging"].any()
        pm.Potential("wall", pt.switch(model["x"] < 1, 0, -np.inf))
        options = {"method": "thinning"}
        options = options if sample is native else {"step": zz.ZigZag(**options)}
        stats = sample(**run, **options).sample_stats
    assert stats["diverging"].any()
    np.testing.assert_array_equal(stats["diverging"], stats["n_discontinuities"] > 0)
    assert "by the stat `diverging`" in caplog.text
    assert "target_accept" not in caplog.text


def test_the_convergence_checks_name_the_variables(caplog):
    with one_variable(pm.Normal):
        pm.NormalMixture("split", [0.5, 0.5], [-30, 30], 1)
        starts = [{"split": -30.0}, {"split": 30.0}]
        native(1000, chains=2, initvals=starts, compute_convergence_checks=True)
    assert "larger than 1.01 for 'split'." in caplog.text
    assert "smaller than 100 for 'split'." in caplog.text


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_a_model_in_python_is_called_before_any_worker_is_forked():
    seen = []
    with python_normal(seen.append):
        zz.ZigZag()
    assert seen
