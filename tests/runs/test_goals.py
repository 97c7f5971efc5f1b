"""Runs that stop at an effective sample size or a time, and what they say meanwhile."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytest
import rich
from rich.console import Console
from scipy import stats
from support import assert_replicates, native, one_variable, python_normal

import pymc_zigzag as zz
from pymc_zigzag.regions.scouts import Scouts
from pymc_zigzag.reports.diagnostics import Diagnostics
from pymc_zigzag.runs import goal, progress
from pymc_zigzag.tuning.tuner import Tuner

slow = pytest.mark.slow


def least(dataset):
    return min(float(array.min()) for array in dataset.data_vars.values())


@pytest.fixture(scope="module")
def model():
    with one_variable(pm.Gamma, 0.5, 1, shape=20) as model:
        pm.Dirichlet("w", np.ones(3))
    return model


@pytest.mark.parametrize("ess", [400, 5000])
def test_a_run_ends_at_the_ess_and_has_the_draws_of_any_other(model, ess, caplog):
    idata = native(None, ess=ess, chains=2, model=model)
    assert min(least(az.ess(idata, method=method)) for method in ("bulk", "tail")) >= ess
    assert max(float(r_hat.max()) for r_hat in az.rhat(idata).data_vars.values()) < 1.01
    assert "did not reach" not in caplog.text
    count = idata.posterior.sizes["draw"]
    assert 2 * count < 3 * ess + 1000
    plain = native(count, chains=2, model=model)
    for name in ("posterior", "sample_stats"):
        assert all((idata[name][k] == array).all() for k, array in plain[name].data_vars.items())


def test_draws_are_the_most_that_it_makes(model, caplog):
    assert native(150, ess=10_000, model=model).posterior.sizes["draw"] == 150
    assert "did not reach ess=10000" in caplog.text
    assert "`draws`" in caplog.text


def test_it_gives_up_on_a_variable_that_would_take_very_long(monkeypatch, caplog):
    monkeypatch.setattr(Scouts, "go_out", lambda *_: [])
    monkeypatch.setattr(goal, "_HOPELESS_WORK", 1e7)
    with pm.Model():
        pm.NormalMixture("stuck", w=[0.5, 0.5], mu=[-20.0, 20.0], sigma=1.0)
        pm.Normal("fine")
        idata = native(None, ess=8000, chains=8, tune=200)
    assert least(az.ess(idata, var_names=["fine"])) >= 8000
    assert "for 'stuck':" in caplog.text


def test_it_gives_up_on_a_variable_whose_chains_agree_but_crawl():
    crawling = Diagnostics(*(np.array([value]) for value in (9.0, 30.0, 1.1)))
    monitor = SimpleNamespace(look=lambda chains, closely: {"x": crawling})
    chains = np.zeros((4, 1000, 1))
    assert goal.Goal(None, 400, None).review(monitor, chains, work=1e11) == 1000
    assert goal.Goal(None, 400, None).review(monitor, chains, work=1e6) > 1000
    assert goal.Goal(None, 400, 60).review(monitor, chains, work=1e11) > 1000


@slow
def test_stopping_adds_no_bias_that_shows():
    """The stop comes sooner in a run that has missed the tail, if anywhere."""
    with one_variable(pm.Gamma, 0.3, 1):
        runs = [native(None, ess=300, chains=2, tune=200, random_seed=k) for k in range(150)]
    draws = [run.posterior["x"].values for run in runs]
    assert len({x.size for x in draws}) > 5
    assert_replicates([x.mean() for x in draws], 0.3)
    assert_replicates([np.mean(x**2) for x in draws], 0.39)
    assert_replicates([np.mean(x < 3e-4) for x in draws], stats.gamma(0.3).cdf(3e-4))


@pytest.mark.parametrize("where", ["threads", "executor"])
def test_a_limit_on_the_time_cuts_warm_up_and_keeps_all_chains(where, caplog):
    with python_normal(lambda _: time.sleep(0.002)), ThreadPoolExecutor(2) as pool:
        native(4, tune=4, chains=1)
        options = {"executor": pool if where == "executor" else None, "interval": 30}
        idata = native(10**9, tune=10**5, chains=2, max_seconds=3, **options)
    assert idata.posterior.sizes["chain"] == 2
    assert "cut warm-up short" in caplog.text
    assert "stopped at max_seconds=3" in caplog.text


def test_a_chain_that_had_no_time_to_settle_is_not_called_improper(monkeypatch, caplog):
    monkeypatch.setattr(Tuner, "unsettled", lambda *_: ["x"])
    with python_normal(lambda _: time.sleep(0.002)):
        native(10**9, tune=10**5, chains=1, max_seconds=3, interval=30)
    assert "ran out of time before the chain had settled in 'x'" in caplog.text
    assert "improper" not in caplog.text


def test_notices_come_while_the_chains_run(caplog):
    heard = []

    def listen(x):
        time.sleep(1e-3)
        heard.append("through Python" in caplog.text)

    caplog.set_level("INFO", logger="pymc")
    with python_normal(listen):
        native(300, tune=100, chains=1)
    assert heard[-1]


def test_the_bars_show_the_stage_the_cost_and_the_ess(model, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_LOOK", 0.0)
    monkeypatch.setattr(progress, "_SHARE", float("inf"))  # Every frame looks, whatever that takes.
    monkeypatch.setenv("COLUMNS", "100")
    native(500, chains=2, model=model, progressbar=True)
    lines = [line for line in capsys.readouterr().out.splitlines() if "Chain 1" in line]
    assert all(text in lines[-1] for text in ("sampling", "gradients per draw", "least ESS"))


@pytest.mark.parametrize("option", [{"ess": 0}, {"max_seconds": -1}, {"checkpoint": 3}], ids=str)
def test_bad_goals_are_refused_by_name(model, option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        zz.sample(model=model, **option)


def test_in_jupyter_the_bars_update_one_output_and_need_no_widgets(model, monkeypatch):
    frames = []
    handle = SimpleNamespace(update=lambda table: frames.append(table._repr_mimebundle_([], [])))
    monkeypatch.setitem(
        sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: handle)
    )
    monkeypatch.setattr(rich, "_console", Console(force_jupyter=True, width=100))
    native(500, chains=2, model=model, progressbar=True)
    assert "gradients per draw" in frames[-1]["text/html"]
