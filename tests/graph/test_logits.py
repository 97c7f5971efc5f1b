"""The cheaper graphs of a Bernoulli, a mixture and a softmax, against their definitions."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from scipy.special import expit, log_expit, log_softmax, logsumexp, softmax
from support import compiled_and_true

from pymc_zigzag.graph.logits import fewer_exponentials
from pymc_zigzag.graph.logp import simplified
from pymc_zigzag.graph.ops import op_name
from pymc_zigzag.graph.rewriting import rebuilt

LOGITS = np.tile([-800.0, -40.0, -1.5, 0.0, 0.3, 40.0, 800.0], 2)
OUTCOMES = np.repeat([0, 1], 7)
WAYS = {"logit_p": lambda x: {"logit_p": x}, "p": lambda x: {"p": pm.math.sigmoid(x)}}


def rewritten(parameter):
    """Each outcome's log probability, and a function that gives it with its gradient."""
    with pm.Model() as model:
        pm.Bernoulli("y", **parameter(pm.Flat("x", shape=len(LOGITS))), observed=OUTCOMES)
    each = pm.pytensorf.rewrite_pregrad(model.logp(model.observed_RVs, sum=False)[0])
    [each], [x] = rebuilt([each], fewer_exponentials), model.value_vars
    plain = pytensor.compile.Mode("py", None)
    return each, pytensor.function([x], [each, pt.grad(each.sum(), x)], mode=plain)


@pytest.mark.parametrize("way", WAYS)
def test_one_softplus_holds_at_any_logit(way):
    each, function = rewritten(WAYS[way])
    assert [op_name(node) for node in toposort([each])].count("Softplus") == 1
    logp, gradient = function(LOGITS)
    sign = 2 * OUTCOMES - 1
    np.testing.assert_allclose(logp, log_expit(sign * LOGITS), atol=1e-15)
    np.testing.assert_allclose(gradient, sign * expit(-sign * LOGITS), atol=1e-15)


def test_a_probability_with_a_floor_is_left_as_written():
    function = rewritten(lambda x: {"p": 0.25 + 0.5 * pm.math.sigmoid(x)})[1]
    p = 0.25 + 0.5 * expit(LOGITS)
    np.testing.assert_allclose(function(LOGITS)[0], np.log(np.where(OUTCOMES, p, 1 - p)))


def value_and_gradient(function, x):
    """Of the rewritten sum of `function(x)`, with a weight for each entry."""
    variable = pt.tensor(shape=x.shape)
    [value] = rebuilt(simplified([function(variable)]), fewer_exponentials)
    weights = np.arange(1.0, 1 + np.prod(value.type.shape)).reshape(value.type.shape)
    outputs = [value, pt.grad((weights * value).sum(), variable, disconnected_inputs="ignore")]
    return weights, *pytensor.function([variable], outputs, pytensor.compile.Mode("py", None))(x)


@pytest.mark.parametrize("axis", [0, -1, None])
def test_a_log_sum_exp_holds_with_ties_and_far_out(axis):
    x = np.array([[800.0, 800.0, -3.0], [-900.0, -901.0, -np.inf], [0.0, 0.5, -1.0]])
    weights, value, gradient = value_and_gradient(lambda x: 2 + pt.logsumexp(x, axis), x)
    np.testing.assert_allclose(value, 2 + logsumexp(x, axis))
    weights = weights if axis is None else np.expand_dims(weights, axis)
    np.testing.assert_allclose(gradient, weights * softmax(x, axis), atol=1e-15)


def test_a_log_sum_exp_of_nothing_but_zeros_is_minus_infinity():
    x = np.array([[-np.inf, -np.inf], [0.0, 0.0]])
    _, value, gradient = value_and_gradient(lambda x: pt.logsumexp(x, 1), x)
    np.testing.assert_allclose(value, [-np.inf, np.log(2)])
    np.testing.assert_allclose(gradient[1], 1)


def test_a_maximum_of_the_models_own_keeps_its_gradient():
    x = np.array([[0.3, -1.0], [0.0, 0.5]])
    weights, _, gradient = value_and_gradient(lambda x: pt.logsumexp(x, 1) + x.max(1), x)
    np.testing.assert_allclose(gradient, weights[:, None] * (softmax(x, 1) + np.eye(2)))


def test_a_softmax_adds_up_to_one_along_its_own_axis_alone():
    x = np.array([[0.3, -1.0], [0.0, 0.5]])
    for axis in (0, 1):
        _, value, _ = value_and_gradient(lambda x, k=axis: pt.special.softmax(x, -1).sum(k), x)
        np.testing.assert_allclose(value, np.exp(log_softmax(x, -1)).sum(axis))


@pytest.mark.parametrize("kind", ["mixture", "softmax"])
def test_each_exponential_is_taken_once(kind):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        eta = rng.normal(size=(50, 1)) * pm.Flat("b", shape=3)
        if kind == "mixture":
            pm.NormalMixture("y", [0.2, 0.3, 0.5], eta, 1, observed=rng.normal(size=50))
        else:
            pm.Categorical("y", logit_p=eta, observed=rng.integers(3, size=50))
    call, found, true = compiled_and_true(model)
    np.testing.assert_allclose(found, true, rtol=1e-11)
    assert [step.function for step in call.program.steps].count("Exp") == 1


def test_the_rules_hold_for_a_vectorised_graph():
    def batched(x):
        row = pt.vector(shape=(2,))
        core = [pt.logsumexp(row, 0), pt.special.softmax(row, 0)]
        total, shares = vectorize_graph(core, {row: x})
        return total + shares.sum(1)

    x = np.array([[0.3, -1.0], [0.0, 0.5], [2.0, 1.0]])
    weights, value, gradient = value_and_gradient(batched, x)
    np.testing.assert_allclose(value, logsumexp(x, 1) + 1)
    np.testing.assert_allclose(gradient, weights[:, None] * softmax(x, 1))
