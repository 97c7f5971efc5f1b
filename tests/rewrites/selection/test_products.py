"""`sticky` takes any spelling of the product, and is right or refuses for any slab and share."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats
from support import assert_mean, native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.rewrites.selection.pairs import sticky_variables

Y = np.array([0.5, 1.5])
slow = pytest.mark.slow

SPELLINGS = {
    "switch": lambda g, b: pt.switch(g, b, 0),
    "where-out": lambda g, b: pt.where(pt.eq(g, 0), 0.0, b),
    "entries": lambda g, b: pt.stack([g[k] * b[k] for k in range(2)]),
    "apart": lambda g, b: (np.eye(2) * g) @ b,
    "non-centred": lambda g, b: g * (0.3 + pm.HalfNormal("width") * b),
}


def assert_inclusion(flags, slab=stats.norm, p=0.5):
    for k, y in enumerate(Y):
        ends = slab.ppf([1e-12, 1 - 1e-12])
        inside = p * integrate.quad(lambda b, y=y: slab.pdf(b) * stats.norm.pdf(y - b), *ends)[0]
        assert_mean(flags[..., k], inside / (inside + (1 - p) * stats.norm.pdf(y)))


def selection(effect, slab=lambda: pm.Normal("b", shape=2), p=lambda: 0.5):
    with pm.Model() as model:
        pm.Normal("y", effect(pm.Bernoulli("g", p(), shape=2), slab()), observed=Y)
    return model


@pytest.mark.parametrize("kind", SPELLINGS)
def test_each_spelling_is_a_pair(kind):
    model = selection(SPELLINGS[kind])
    assert set(sticky_variables(model, None)[0]) == set(model.value_vars)


@slow
@pytest.mark.parametrize(
    ("effect", "slab"),
    [(SPELLINGS["where-out"], stats.norm), (lambda g, b: g * (0.7 + 2 * b), stats.norm(0.7, 2))],
    ids=["switch", "non-centred"],
)
def test_the_share_is_right(effect, slab, said):
    assert_inclusion(native(model=selection(effect), sticky=True).posterior["g"], slab)
    assert said() == []


@slow
def test_a_one_sided_slab_without_a_transform():
    model = selection(pt.mul, lambda: pm.HalfNormal("b", shape=2, default_transform=None))
    assert_inclusion(native(model=model, sticky=True).posterior["g"], stats.halfnorm)


@slow
def test_a_probability_of_one_that_new_data_lower():
    with selection(pt.mul, p=lambda: pm.Data("p", np.array([1.0, 0.0]))):
        step = zz.ZigZag(sticky=True)
        assert (through_pymc(100, step, tune=100).posterior["g"] == [1, 0]).all()
        pm.set_data({"p": [0.3, 0.3]})
        assert_inclusion(through_pymc(2000, step).posterior["g"], p=0.3)


@slow
def test_a_probability_that_another_step_changes():
    with selection(pt.mul, p=lambda: pt.constant([0.2, 0.9])[pm.Categorical("kind", [0.5, 0.5])]):
        kind = through_pymc(3000, zz.ZigZag(sticky=True)).posterior["kind"]
    p = np.array([[0.2], [0.9]])
    evidence = (p * stats.norm.pdf(Y, 0, np.sqrt(2)) + (1 - p) * stats.norm.pdf(Y)).prod(axis=1)
    assert_mean(kind, evidence[1] / evidence.sum())


def custom(logp, sd=1.0):
    return pm.CustomDist("b", logp=logp, random=lambda rng, size: rng.normal(0, sd, size), shape=2)


REFUSED = {
    "its transform cuts": lambda: pm.Normal(
        "b", shape=2, transform=pm.distributions.transforms.log, initval=np.ones(2)
    ),
    "independent": lambda: pm.CustomDist(
        "b", dist=lambda size: pm.Normal.dist(size=size).cumsum(), shape=2
    ),
    "integrates to 2.5": lambda: custom(lambda b: -(b**2) / 2),
    "do not follow its logp": lambda: custom(lambda b: pm.logp(pm.Normal.dist(), b), sd=3),
}


@pytest.mark.parametrize("why", REFUSED)
def test_a_slab_that_cannot_be_summed_away_is_refused(why):
    with selection(pt.mul, REFUSED[why]), pytest.raises(ValueError, match=f"`sticky`.*'b'.*{why}"):
        zz.ZigZag(sticky=True)


def test_other_indicators_are_left_to_pymc():
    def effect(g, b):
        return g * b + pm.Bernoulli("outlier", 0.05, shape=2) * pm.HalfNormal("extra")

    ours, left = sticky_variables(selection(effect), None)
    assert {value.name for value in ours} == {"g", "b", "extra_log__"}
    assert list(left) == ["outlier"]
