"""Stated bounds and excess switching in the step."""

import re

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit
from support import assert_law, assert_mean, assert_replicates, native, one_variable, through_pymc

import pymc_zigzag as zz

pytestmark = pytest.mark.slow

SCALES = np.array([0.01, 1.0, 30.0])


@pytest.mark.parametrize(
    "bound",
    [zz.GradientBound(2 / np.sqrt(3) / SCALES), zz.HessianBound(4 / 3 / SCALES**2)],
    ids=["gradient", "hessian"],
)
@pytest.mark.parametrize("precondition", ["dense", "diagonal"])
def test_tight_bounds_hold_through_the_whitening(bound, precondition):
    with one_variable(pm.StudentT, nu=3, sigma=SCALES):
        idata = native(bound=bound, precondition=precondition)
    assert int(idata.sample_stats["n_violations"].sum()) == 0
    for i, scale in enumerate(SCALES):
        assert_law(idata.posterior["x"][..., i], stats.t(3, scale=scale))


def test_a_bound_that_a_gaussian_meets_exactly():
    with one_variable(pm.Normal, 1e4, 0.5):
        draws = through_pymc(step=zz.ZigZag(bound=zz.HessianBound(4))).posterior["x"]
    assert_law(draws, stats.norm(1e4, 0.5))


def test_logistic_regression_with_its_matrix_bound():
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(40), rng.normal(2, 1, 40)])
    y = rng.random(40) < expit(design @ [-2, 1])
    with pm.Model():
        pm.Bernoulli("y", logit_p=design @ pm.Normal("b", 0, 2, shape=2), observed=y)
        draws = native(bound=zz.HessianBound(design.T @ design / 4 + np.eye(2) / 4)).posterior["b"]
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 8, 401)] * 2), axis=-1).reshape(-1, 2)
    weight = expit(grid @ design.T * (2 * y - 1)).prod(axis=1) * stats.norm.pdf(grid, 0, 2).prod(1)
    assert_mean(draws[..., 1], np.average(grid[:, 1], weights=weight))
    assert_mean(draws.prod("b_dim_0"), np.average(grid.prod(axis=1), weights=weight))


@pytest.mark.parametrize(
    ("bound", "truth"), [(zz.GradientBound([1, 1]), 10), (zz.HessianBound([0.5, 0.5]), 50)]
)
def test_a_violation_names_the_coordinate_and_the_value_needed(bound, truth):
    with (
        one_variable(pm.Logistic, 0, [1.0, 0.1]),
        pytest.raises(pm.exceptions.SamplingError) as caught,
    ):
        native(bound=bound)
    assert "'x[1]'" in str(caught.value)
    needed = float(re.search(r"([\d.]+) (is needed|there)", str(caught.value))[1])
    assert bound.value[1] < needed <= truth


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (zz.GradientBound, 0),
        (zz.GradientBound, np.eye(2)),
        (zz.GradientBound, "big"),
        (zz.HessianBound, [1, np.inf]),
        (zz.HessianBound, np.ones((2, 3))),
        (zz.HessianBound, [[1, 2], [2, 1]]),
    ],
)
def test_malformed_bounds_are_refused(kind, value):
    with pytest.raises((TypeError, ValueError), match=kind.__name__):
        kind(value)


@pytest.mark.parametrize("rate", [0.5, lambda x: 0.1 + x**2 / 8], ids=["constant", "function"])
def test_excess_switching_agrees_with_the_theory(rate):
    with one_variable(pm.Normal, 0, 2) as model:
        path = zz.Skeleton.from_idata(native(300, tune=50, chains=200, excess_rate=rate))
    means, duration = path.mean(by_chain=True)["x"], path.duration
    assert_replicates(duration * means**2, zz.theory.asymptotic_variance(model, lambda x: x, rate))
    assert_replicates(path.moment(2, by_chain=True)["x"], 4)
    switches = np.array([path.events(c).time.size - 2 for c in range(200)])
    assert_replicates(switches / duration, zz.theory.switching_rate(model, rate))


def test_an_excess_rate_that_is_negative_is_an_error():
    with one_variable(pm.Normal), pytest.raises(ValueError, match=r"excess_rate.*at least 0"):
        native(excess_rate=lambda x: x)
