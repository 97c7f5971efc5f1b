"""Rows that repeat are merged, and logp stays the model's."""

from fractions import Fraction

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import assert_gaussian, compiled_and_true, native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.density.runner import Evaluator

RNG, N = np.random.default_rng(0), 2000
GROUP, TREATED, X = RNG.integers(5, size=N), RNG.integers(2, size=N), RNG.normal(size=(N, 3))
COUNTS, Y = RNG.poisson(2, N), RNG.normal(size=N)


def cells():
    return pm.Normal("a", shape=5)[GROUP] + pm.Normal("b") * TREATED


def slopes():
    return pm.Normal("a", shape=5)[GROUP] + X @ pm.Normal("b", shape=3)


def scale():
    return pm.HalfNormal("s")


# A likelihood, and the most rows that it may keep: its cells, times what each cell needs.
KINDS = {
    "bernoulli": (lambda: pm.Bernoulli("y", logit_p=cells(), observed=Y > 0), 10 * 2),
    "probit": (lambda: pm.Bernoulli("y", pm.math.invprobit(cells()), observed=Y > 0), 10 * 2),
    "poisson": (lambda: pm.Poisson("y", pt.exp(cells()), observed=COUNTS), 10 * 2),
    "counts": (lambda: pm.NegativeBinomial("y", pt.exp(cells()), scale(), observed=COUNTS), 10 * 9),
    "ordered": (
        lambda: pm.OrderedLogistic("y", cells(), scale() * np.r_[-1, 1], observed=COUNTS % 3),
        10 * 3,
    ),
    "one spread": (lambda: pm.Normal("y", cells(), scale(), observed=Y), 10 * 2),
    "spreads": (lambda: pm.Normal("y", cells(), scale() ** (GROUP - 2), observed=Y), 10 * 2),
    "covariates": (lambda: pm.Normal("y", slopes(), scale(), observed=Y), 5 * 5),
    "log-normal": (lambda: pm.LogNormal("y", cells(), scale(), observed=np.exp(Y)), 10 * 3),
    "heavy tails": (lambda: pm.StudentT("y", 4, mu=cells(), observed=Y), None),
    "curve": (lambda: pm.Normal("y", pt.tanh(slopes()), observed=Y), None),
    "cubic": (lambda: pm.Potential("y", -((Y - cells()) ** 4)), None),
    "own effects": (lambda: pm.Normal("y", pm.Normal("a", shape=N), observed=np.ones(N)), None),
}


def n_rows(call):
    return max(step.shape[-1] for step in call.program.steps if hasattr(step, "shape"))


@pytest.mark.parametrize("kind", KINDS)
def test_logp_and_its_gradient_are_the_models(kind):
    build, most = KINDS[kind]
    with pm.Model() as model:
        build()
    call, found, true = compiled_and_true(model)
    np.testing.assert_allclose(found, true, rtol=1e-10, atol=1e-13 * np.abs(true).max())
    assert n_rows(call) >= N if most is None else n_rows(call) <= most + 8


def test_a_large_mean_costs_no_more_digits_than_the_data_have():
    y = 1e9 + Y
    with pm.Model() as model:
        pm.Potential("y", -((y - pm.Flat("mu")) ** 2) / 2)
    call, mu = compiled_and_true(model)[0], 1e9 + 0.25
    logp, slope = Evaluator(call.foreign)(np.array([[mu]]))[0]
    gaps = [Fraction(value) - Fraction(mu) for value in y]
    assert n_rows(call) == 2
    assert abs(logp + float(sum(gap**2 for gap in gaps)) / 2) < N * np.spacing(1e9)
    assert abs(slope - float(sum(gaps))) < N * np.spacing(1e9)


@pytest.mark.parametrize("sample", [native, through_pymc])
def test_lp_and_the_pointwise_log_likelihood_are_the_models(sample):
    with pm.Model() as model:
        pm.Normal("y", (a := pm.Normal("a", shape=5))[GROUP], observed=Y)
        idata = sample(1000, idata_kwargs={"log_likelihood": True})
    draws = idata.posterior[a.name].values
    assert_gaussian(draws, np.eye(5)[GROUP], Y)
    each = -0.5 * (Y - draws[0, :9][:, GROUP]) ** 2 - 0.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(idata.log_likelihood["y"][0, :9], each)
    prior = (-0.5 * draws[0, :9] ** 2 - 0.5 * np.log(2 * np.pi)).sum(axis=1)
    np.testing.assert_allclose(idata.sample_stats["lp"][0, :9], each.sum(axis=1) + prior)
    assert n_rows(compiled_and_true(model)[0]) <= 16


def test_a_step_follows_new_data_of_any_shape_even_in_place():
    with pm.Model():
        group, y = pm.Data("group", GROUP), pm.Data("y", Y)
        pm.Normal("obs", pm.Normal("a", shape=5)[group], observed=y)
        step = zz.ZigZag()
        pm.set_data({"group": GROUP[:700], "y": Y[:700] + 1})
        assert_gaussian(through_pymc(step=step).posterior["a"], np.eye(5)[GROUP[:700]], Y[:700] + 1)
        y.get_value(borrow=True)[:] -= 3
        assert_gaussian(through_pymc(step=step).posterior["a"], np.eye(5)[GROUP[:700]], Y[:700] - 2)


def test_data_that_change_while_a_chain_runs():
    with pm.Model() as model:
        y = pm.Data("y", Y)
        pm.Normal("obs", pm.Normal("a"), observed=y)
        step, point = zz.ZigZag(rng=1), model.initial_point()
    for shift in (0.0, 0.01, 0.02):
        y.get_value(borrow=True)[:] = Y + shift
        point, (stats,) = step.step(point)
        true = -0.5 * (point["a"] ** 2 + ((Y + shift - point["a"]) ** 2).sum())
        assert stats["model_logp"] == pytest.approx(
            true - (N + 1) / 2 * np.log(2 * np.pi), rel=1e-12
        )
