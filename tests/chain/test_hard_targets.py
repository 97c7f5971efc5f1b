"""Walls, jumps, kinks, funnels and heavy tails: the right answer, or a warning."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import stats
from support import (
    NoGradient,
    assert_law,
    assert_mean,
    native,
    one_variable,
    python_normal,
    through_pymc,
)

import pymc_zigzag as zz

pytestmark = pytest.mark.slow


def walled(beyond=-np.inf):
    with pm.Model() as model:
        pm.Normal("bystander")
        x = pm.Normal("x", initval=1.0)
        pm.Potential("wall", pt.switch(x > 0.5, 0.0, beyond))
    return model


@pytest.mark.parametrize("beyond", [-np.inf, np.nan, -1e10])
def test_a_wall_changes_the_method_and_is_named_once(beyond, said):
    with walled(beyond):
        idata = native()
    assert_law(idata.posterior["x"], stats.truncnorm(0.5, np.inf))
    assert idata.sample_stats["adjusted"].all()
    [message] = said()
    assert "in 'x'" in message
    assert "bystander" not in message


def test_a_wall_that_the_data_put_there():
    with pm.Model():
        top = pm.Pareto("top", alpha=2, m=1, initval=6.0)
        pm.Uniform("obs", 0, top, observed=[0.4, 2.2, 3.0, 1.1])
        assert_law(native().posterior["top"], stats.pareto(6, scale=3))


def test_a_flat_density_between_walls():
    with pm.Model():
        x = pm.Flat("x", shape=2)
        pm.Potential("box", pt.switch(pt.all(abs(x) < np.array([1, 30])), 0.0, -np.inf))
        draws = native().posterior["x"].values
    assert_law(draws[..., 1], stats.uniform(-30, 60))
    assert_mean(draws[..., 0] * draws[..., 1] > 0, 0.5)


def test_a_small_jump_among_many_smooth_coordinates(said):
    with pm.Model():
        pm.StudentT("smooth", nu=6, shape=100)
        pm.Potential("jump", pt.switch(pm.Normal("x") > 0, -0.1, 0.0))
        idata = native(2000)
    assert idata.sample_stats["adjusted"].all()
    assert_mean(idata.posterior["x"] > 0, 1 / (1 + np.exp(0.1)))
    [message] = said()
    assert "jump in 'x'." in message


@pytest.mark.parametrize("steepness", [1e3, 1e5])
def test_a_smooth_step_that_is_as_steep_as_a_jump(steepness, said):
    with pm.Model():
        pm.Normal("bystander")
        pm.Potential("step", -1.5 * pt.sigmoid(steepness * pm.Normal("x")))
        idata = native()
    assert_mean(idata.posterior["x"] > 0.1, 2 * stats.norm.sf(0.1) / (1 + np.exp(1.5)))
    [message] = [line for line in said() if "the faster" not in line]
    assert "jump in 'x'." in message


def test_one_awkward_coordinate_cannot_use_up_the_tolerance_of_many():
    with pm.Model():
        pm.Normal("easy", shape=100)
        pm.Potential("step", -0.3 * pt.sigmoid(200 * pm.Normal("x")))
        idata = native(12_000, method="thinning", var_names=["x"], skeleton=False)
    grid = np.linspace(-8, 8, 160_000)
    weight = stats.norm.pdf(grid) * np.exp(-0.3 * stats.logistic.cdf(200 * grid))
    assert_mean(idata.posterior["x"] > 0, np.average(grid > 0, weights=weight))


class WrongSlope(NoGradient):
    def grad(self, inputs, upstream):
        return [upstream[0] * -0.8 * inputs[0]]


def beside_a_bystander(logp):
    with pm.Model() as model:
        pm.Gamma("bystander", 3, 1, shape=5)
        pm.Potential("density", logp(pm.Flat("x")))
    return model


@pytest.mark.parametrize(
    "logp",
    [lambda x: WrongSlope()(x + 0.5), lambda x: -(x**2) / 2 - pt.floor(1000 * x) / 2000],
    ids=["wrong gradient", "tiny steps"],
)
def test_a_gradient_that_is_not_the_slope_changes_the_method(logp, said):
    with beside_a_bystander(logp):
        assert_law(native().posterior["x"], stats.norm(-0.5))
    [message] = [line for line in said() if "Op 'Wrong" not in line and "Op Wrong" not in line]
    assert "in 'x'" in message
    assert "bystander" not in message


def test_thinning_warns_of_a_wrong_gradient(said):
    with beside_a_bystander(WrongSlope()):
        native(100, method="thinning")
    assert sum("'x' is not its slope" in line and "biased" in line for line in said()) == 1


def test_a_change_point():
    t, y = np.arange(20), np.random.default_rng(1).normal(1.0 * (np.arange(20) >= 12))
    with pm.Model():
        pm.Normal("obs", pt.switch(t > pm.Uniform("when", 0, 19), 1.0, 0.0), observed=y)
        draws = native(10_000).posterior["when"]
    weight = np.array([stats.norm.pdf(y, t > k).prod() for k in range(19)])
    assert_mean(draws, np.average(np.arange(19) + 0.5, weights=weight))


@pytest.mark.parametrize(("size", "adjusted"), [(3, False), (60, True)])
def test_a_few_kinks_are_thinned_and_many_are_adjusted(size, adjusted):
    with one_variable(pm.Laplace, 0, 1, shape=size):
        idata = native(3000, method="auto" if adjusted else "thinning")
    assert (idata.sample_stats["adjusted"] == adjusted).all()
    assert_law(idata.posterior["x"][..., 0], stats.laplace)


@pytest.mark.parametrize(
    ("distribution", "args", "law"),
    [
        (pm.Gamma, (0.3, 1), stats.gamma(0.3)),
        (pm.Cauchy, (0, 1), stats.cauchy),
        (pm.Gumbel, (500, 0.01), stats.gumbel_r(500, 0.01)),
    ],
    ids=["steep side", "heavy tails", "overflow on the way"],
)
def test_smooth_but_awkward_targets_are_thinned_in_silence(distribution, args, law, said):
    with one_variable(distribution, *args):
        idata = native(20_000)
    assert_law(idata.posterior["x"], law)
    assert not idata.sample_stats["adjusted"].any()
    assert said() == []


def test_overflow_in_early_warm_up_is_no_wall(said):
    rng = np.random.default_rng(1)
    x = rng.normal(0, 300, 200)
    with pm.Model():
        rate = pt.exp(pm.Normal("a") + pm.Normal("b") * x)
        pm.Poisson("obs", rate, observed=rng.poisson(np.exp(1 + 0.002 * x)))
        idata = native(200, chains=16)
    assert not idata.sample_stats["adjusted"].any()
    assert said() == []
    assert abs(idata.posterior["b"] - 0.002).max() < 0.001  # Every chain has found the posterior.


def test_a_funnel(said):
    with pm.Model():
        v = pm.Normal("v", 0, 3)
        pm.Normal("x", 0, pt.exp(v / 2), shape=4)
        assert_law(native(10_000).posterior["v"], stats.norm(0, 3), min_ess=100)
    assert said() == []


@pytest.mark.parametrize("excess_rate", [None, 1.0])
def test_the_adjusted_method_on_a_smooth_target(excess_rate):
    with one_variable(pm.Gamma, 0.7, 2, shape=3):
        draws = native(20_000, method="adjusted", excess_rate=excess_rate).posterior["x"]
    assert_law(draws[..., 0], stats.gamma(0.7, scale=0.5))


def test_thinning_stays_inside_a_wall_and_warns_once_per_run_from_workers(said, caplog):
    with walled():
        step = zz.ZigZag(method="thinning")
        for run in (1, 2):
            idata = through_pymc(300, step, cores=2)
            assert (
                sum("method='adjusted'" in line and "wall in 'x'" in line for line in said()) == run
            )
    assert (idata.posterior["x"] > 0.5).all()
    assert idata.sample_stats["n_discontinuities"].sum() > 100
    assert any(r.levelno == logging.WARNING and "wall" in r.message for r in caplog.records)


def hidden_jump():
    with pm.Model() as model:
        pm.Potential("jump", -1.5 * pt.sigmoid(1e12 * (pm.Normal("x") - 0.3)))  # No Op shows it.
    return model


LATE_TROUBLE = {  # With no warm-up, all trouble comes late.
    "jump in 'x'": (
        hidden_jump,
        {},
        0.3,
        1 / (1 + np.exp(1.5) * stats.norm.cdf(0.3) / stats.norm.sf(0.3)),
    ),
    "above tolerance": (lambda: one_variable(pm.Normal, 0, 0.03), {}, 0.03, stats.norm.sf(1)),
    "max_grad=3": (lambda: one_variable(pm.StudentT, 3), {"max_grad": 3}, 1, stats.t(3).sf(1)),
}


@pytest.mark.parametrize("words", LATE_TROUBLE)
def test_late_trouble_is_reported_where_only_thinning_is_allowed(words, said):
    build, options, *_ = LATE_TROUBLE[words]
    with build():
        idata = native(500, tune=0, method="thinning", **options)
    signs = ("n_discontinuities", "missed_switches", "reached_max_grad")
    assert idata.sample_stats[signs[list(LATE_TROUBLE).index(words)]].sum() > 0
    assert sum(words in line and "bias" in line for line in said()) == 1


@pytest.mark.parametrize("words", LATE_TROUBLE)
def test_late_trouble_is_mended_and_the_draws_are_made_again(words, said, caplog):
    build, options, level, share = LATE_TROUBLE[words]
    with build():
        idata = native(3000, tune=0, **options)
    adjusted = idata.sample_stats["adjusted"]
    assert adjusted.any()
    assert (adjusted.any("draw") == adjusted.all("draw")).all()
    assert not idata.sample_stats["diverging"].any()
    assert_mean(idata.posterior["x"] > level, share)
    assert words in said()[0]
    assert "draws of a chain again" in said()[-1]
    assert not any(record.levelno >= logging.WARNING for record in caplog.records)


def test_the_step_mends_late_trouble_at_once_and_says_which_draws_came_before(said):
    with hidden_jump():
        idata = through_pymc(3000, tune=0, chains=1)
    adjusted = idata.sample_stats["adjusted"].values[0]
    before = int(np.argmax(adjusted))
    assert adjusted[before:].all()
    assert f"after its first {before} draws" in said()[-1]
    assert_mean(idata.posterior["x"][:, before:] > 0.3, LATE_TROUBLE["jump in 'x'"][-1])


def test_the_work_of_draws_that_were_made_again_is_counted():
    calls = []
    with python_normal(lambda x: calls.append(x) or (x > 1 and np.linalg.cholesky(-np.eye(2)))):
        idata = native(200, tune=0, chains=1)
    assert idata.sample_stats["adjusted"].all()
    assert idata.sample_stats["n_grad"].sum() == pytest.approx(len(calls), abs=3)


IMPROPER = {
    "slope": lambda: pm.Potential("slope", 2 * pm.Flat("lost")),
    "unused": lambda: pm.Flat("lost"),
    "positive": lambda: pm.HalfFlat("lost"),
    "separated": lambda: pm.Bernoulli(
        "y", logit_p=pm.Flat("lost") * np.array([-1, 2]), observed=[0, 1]
    ),
    "ridge": lambda: pm.Normal("y", pm.Flat("lost") + pm.Flat("too"), observed=[0.1, 0.5]),
}


@pytest.mark.parametrize("kind", IMPROPER)
def test_an_improper_posterior_ends_and_names_the_variable(kind, said):
    with pm.Model():
        pm.Normal("fine")
        IMPROPER[kind]()
        native(200, chains=2)
    [message] = [line for line in said() if "running away" in line]
    assert "'lost'" in message
    assert "'fine'" not in message


@pytest.mark.parametrize("cores", [1, 2])
def test_an_exception_in_a_python_op_reaches_the_user(cores):
    def fail(x):
        if x > 1.5:
            raise RuntimeError("the solver broke")

    with python_normal(fail), pytest.raises(Exception, match="the solver broke"):
        through_pymc(cores=cores)


def test_an_exception_in_compiled_code_reaches_the_user():
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("check", Assert("x is too large")(-(x**2), x < 1))
        with pytest.raises(AssertionError, match="x is too large"):
            native()


def test_a_numerical_failure_is_a_wall():
    def fail(x):
        if x > 1:
            np.linalg.cholesky(-np.eye(2))

    with python_normal(fail):
        assert_law(native(1500, tune=300).posterior["x"], stats.truncnorm(-np.inf, 1))
