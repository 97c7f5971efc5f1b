"""Each rewrite's check fires when the rewrite is broken on purpose, and costs little otherwise."""

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from support import assert_gaussian, assert_mean, native

from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.rewrites.selection import source
from pymc_zigzag.rewrites.subsampling.setup import Preparation
from pymc_zigzag.rewrites.subsampling.sums import Sum
from pymc_zigzag.rewrites.transport.factor.map import Transport
from pymc_zigzag.warmup.loop import Warmup

RNG = np.random.default_rng(0)
X = RNG.normal(size=20_000)
Y = 0.5 * X + RNG.normal(size=len(X))
slow = pytest.mark.slow


def hierarchy():
    pm.Normal("b", 0, pm.LogNormal("tau"), shape=10)
    return {"precondition": "transport"}


def tall():
    pm.Normal("y", pm.Normal("b") * X, observed=Y)
    return {"subsample": True}


def selection():
    pm.Normal("y", pm.Bernoulli("g", 0.5, shape=2) * pm.Normal("b", shape=2), observed=[0.5, 1.0])
    return {"sticky": True}


def run(build, draws=1000):
    with pm.Model():
        return native(draws, chains=2, discard_tuned_samples=False, **build())


def after(monkeypatch, home, name, change):
    """Let `change` see the result of a function and its arguments, and return another."""
    function = getattr(home, name)
    monkeypatch.setattr(home, name, lambda *args, **kw: change(function(*args, **kw), *args))


@slow
@pytest.mark.parametrize("build", [hierarchy, tall, selection])
def test_a_sound_rewrite_passes_for_at_most_a_tenth_of_the_work(build, monkeypatch, said):
    ledgers = set()
    after(monkeypatch, Chain, "end_warmup", lambda _, chain: ledgers.add(chain.ledger))
    idata = run(build)
    work = sum(
        float(stats["n_passes"].sum()) for stats in (idata.sample_stats, idata.warmup_sample_stats)
    )
    spent = sum(ledger.checks.total() - ledger.checks["CodeCheck"] for ledger in ledgers)
    assert spent <= 0.1 * (work - spent)
    assert said() == []


def lose_a_tail(monkeypatch):
    edge = [-1.5]

    def cut(x, transport, u):
        hyper = x[..., transport.map.hyper[0]]
        if x.ndim == 1:  # The chain's own point, which a tail that is really lost could not hold.
            edge[0] = min(-1.5, hyper - 1)
        x[hyper < edge[0], transport.map.latent[0]] = np.nan
        return x

    after(monkeypatch, Transport, "__call__", cut)


def test_a_map_that_loses_a_tail_is_dropped_in_warm_up(monkeypatch, said):
    after(monkeypatch, Warmup, "begin", lambda first, *_: lose_a_tail(monkeypatch) or first)
    with pm.Model():
        pm.Normal("y", pm.Normal("b", 0, pm.LogNormal("tau"), shape=3), 30, observed=np.zeros(3))
        native(50, chains=1, precondition="transport")
    assert "does not reach some values of 'tau'" in said()[0]
    assert "starts warm-up again" in said()[0]


def test_a_map_that_fails_later_is_dropped_and_the_draws_are_made_again(monkeypatch, said):
    after(monkeypatch, Chain, "end_warmup", lambda *_: lose_a_tail(monkeypatch))
    with pm.Model():
        idata = native(10_000, chains=1, **hierarchy())
    assert "'tau' that the model allows. It starts warm-up again" in said()[0]
    assert "draws of a chain again" in said()[1]
    assert_mean(np.log(idata.posterior["tau"]), 0, min_ess=200)


def test_rows_that_do_not_add_up_to_the_model_are_refused(monkeypatch):
    after(monkeypatch, Sum, "batch", lambda rows, *_: 1.01 * rows)
    with pytest.raises(ValueError, match=r"`subsample`.*'y'.*its rows add up to"):
        run(tall)


def shifted(plan):
    """A plan whose gradient at the centre is off by three standard deviations."""
    expansion = plan.expansion
    at_centre = expansion.at_centre + 3 * np.sqrt(len(X))
    return plan._replace(expansion=expansion._replace(at_centre=at_centre))


@slow
def test_a_biased_estimate_is_mended_in_warm_up(monkeypatch, said):
    first = iter([True])
    after(
        monkeypatch,
        Preparation,
        "run",
        lambda setup, *_: setup._replace(plan=shifted(setup.plan)) if next(first, False) else setup,
    )
    assert_gaussian(run(tall, 2000).posterior["b"], X, Y)
    assert "do not average to the full gradient in 'b'. It starts warm-up again" in said()[0]


@slow
def test_an_estimate_that_fails_later_warns(monkeypatch, said):
    def spoil(_, chain):
        plan = chain.candidate.plan
        plan.expansion.at_centre[:] = shifted(plan).expansion.at_centre

    after(monkeypatch, Chain, "end_warmup", spoil)
    with pm.Model():
        assert native(2000, chains=1, **tall()).posterior.sizes["draw"] == 2000
    assert "full gradient in 'b', so the draws may be wrong" in "".join(said())


def test_a_sticky_density_that_is_not_the_models_is_refused(monkeypatch):
    after(monkeypatch, source, "sticky_graph", lambda g, *_: g._replace(logp=1.05 * g.logp))
    with pytest.raises(SamplingError, match=r"`sticky`.*'b' can stick is not the model's"):
        run(selection)


@slow
def test_indicators_that_cannot_change_show_in_their_shares(monkeypatch, said):
    def freeze(_, chain):
        chain.engine.method.leaving[:] *= 1e-12

    after(monkeypatch, Chain, "end_warmup", freeze)
    run(selection, 10_000)
    (line,) = said()
    assert "is not in for the share of the time" in line
