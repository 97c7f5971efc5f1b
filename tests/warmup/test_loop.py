"""The loop of warm-up: when it ends, what it tries, and how it measures."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, stats
from support import assert_law, assert_mean, continuous_only, native, one_variable, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.graph.layout import Block, Layout
from pymc_zigzag.rewrites.transport.factor.map import Map
from pymc_zigzag.rewrites.transport.fit import cost_model
from pymc_zigzag.warmup.measure import Stretch, work_per_sample
from pymc_zigzag.warmup.trials import Trial

LAYOUT = Layout((Block("x", "x", (40,), "float64", ""),))
slow = pytest.mark.slow


def autoregression(correlation, seed=0, count=2000):
    noise = np.random.default_rng(seed).normal(size=(count + 200, LAYOUT.size))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[200:]


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_the_work_is_the_cost_times_the_autocorrelation_time(correlation):
    (work,) = work_per_sample([Stretch(autoregression(correlation), 7.0)], LAYOUT)
    assert work == pytest.approx(7 * (1 + correlation) / (1 - correlation), rel=0.2)


def test_a_brisk_run_in_a_part_of_the_posterior_counts_as_slow():
    whole = Stretch(autoregression(0.7, count=120), 1.0)
    part = Stretch(1 + 0.2 * autoregression(0.0, seed=1, count=120), 1.0)
    assert work_per_sample([part], LAYOUT) < work_per_sample([whole], LAYOUT)
    of_whole, of_part = work_per_sample([whole, part], LAYOUT)
    assert of_whole < of_part


@pytest.mark.parametrize("sample", [native, through_pymc])
def test_the_rest_of_tune_costs_nothing(sample):
    with one_variable(pm.Normal, 3, 2, shape=5):
        idata = sample(1000, tune=1000, chains=1, discard_tuned_samples=False)
    assert idata.warmup_sample_stats["n_grad"][:, 500:].sum() == 0
    assert_law(idata.posterior["x"][..., 0], stats.norm(3, 2))


def test_a_step_that_is_driven_by_hand_never_stands_still():
    with one_variable(pm.Normal) as model:
        step, point = zz.ZigZag(rng=1), model.initial_point()
    draws = [(point := step.step(point)[0])["x"] for _ in range(1500)]
    assert len(np.unique(draws)) == len(draws)


def test_beside_another_step_warm_up_keeps_moving():
    with pm.Model():
        pm.Normal("x", pm.Bernoulli("k", 0.3))
        idata = through_pymc(10, continuous_only(), tune=600, chains=1, discard_tuned_samples=False)
    assert (np.diff(idata.warmup_posterior["x"]) != 0).all()


def test_a_short_tune_says_what_it_could_not_do(caplog):
    with one_variable(pm.Gamma, 2, 1, shape=3), caplog.at_level("INFO", "pymc"):
        native(10, tune=1000, chains=1)
        assert "too short" not in caplog.text
        native(10, tune=50, chains=1)
    assert "tune=50 was too short to fit marginal transforms" in caplog.text


@slow
@pytest.mark.parametrize("skeleton", [None, True])
def test_momentum_takes_over_where_it_is_faster_unless_the_path_is_wanted(skeleton):
    with one_variable(pm.StudentT, 4, shape=400):
        idata = native(500, chains=2, precondition="diagonal", skeleton=skeleton)
    assert (idata.sample_stats["adjusted"] == (not skeleton)).all()
    assert_mean((idata.posterior["x"] > 1).mean("x_dim_0"), stats.t(4).sf(1), min_ess=200)
    if skeleton:
        assert zz.Skeleton.from_idata(idata).n_switches
    else:
        with pytest.raises(ValueError, match="`skeleton=True`"):
            zz.Skeleton.from_idata(idata)


@slow
def test_a_trial_that_is_lost_leaves_no_trace_and_is_the_same_on_any_cores(monkeypatch):
    monkeypatch.setattr(Trial, "verdict", lambda *_: (1.0, np.inf))
    options = {"chains": 2, "precondition": "diagonal", "discard_tuned_samples": False}
    with one_variable(pm.StudentT, 4, shape=60):
        one, two = (native(50, cores=n, **options) for n in (1, 2))
    assert one.warmup_sample_stats["adjusted"].any("draw").all()
    assert not one.sample_stats["adjusted"].any()
    np.testing.assert_array_equal(one.posterior["x"], two.posterior["x"])


@slow
def test_a_copy_of_a_step_goes_through_a_trial_as_the_step_does():
    with one_variable(pm.StudentT, 4, shape=60) as model:
        step, copy = (zz.ZigZag(precondition="diagonal", rng=1) for _ in range(2))
        point = model.initial_point()
    while not (step._stepper and step._stepper.chain.warmup.trial):
        point = step.step(point)[0]
    copy.sampling_state = step.sampling_state
    points = [point, point]
    for _ in range(200):
        points = [own.step(at)[0] for own, at in zip((step, copy), points, strict=True)]
    assert step._stepper.chain.warmup.trial is None
    np.testing.assert_equal(*points)


@slow
def test_a_transport_that_was_not_expected_to_pay_is_tried_and_kept(monkeypatch, said):
    monkeypatch.setattr(cost_model, "gain", lambda *_: 0.0)
    with pm.Model():
        pm.Normal("x", 0, pt.exp(pm.Normal("v")), shape=30)
        assert_law(native(2000).posterior["v"], stats.norm)
    assert any("goes on with the transport" in line for line in said())


@slow
def test_a_map_that_costs_far_more_than_it_saves_is_given_up(monkeypatch, said):
    monkeypatch.setattr(Map, "cost", lambda *_: 1e7)
    with pm.Model():
        pm.StudentT("x", 5, mu=0, sigma=pm.LogNormal("s", 0, 0.3), shape=10)
        assert_law(native(3000).posterior["s"], stats.lognorm(0.3))
    assert any("goes on with no transport" in line for line in said())
