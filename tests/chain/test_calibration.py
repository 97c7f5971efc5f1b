"""Simulation-based calibration (Talts et al. 2018) on small models.

With parameters from the prior and data from them, the rank of the truth among posterior draws is
uniform, for any quantity. The log density is among those tested, as it is the most sensitive.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, logit
from support import chain_runner

pytestmark = pytest.mark.slow

REPLICATIONS, GROUPS, KEPT, THIN = 1000, 4, 19, 8


def assert_uniform(ranks):
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 2, minlength=10)).pvalue > 1e-4
        spread = np.sqrt(((KEPT + 1) ** 2 - 1) / 12 / len(column))
        assert abs(column.mean() - KEPT / 2) < 4.5 * spread


@pytest.mark.parametrize("method", ["thinning", "adjusted"])
def test_ranks_of_the_truth_are_uniform(method):
    with pm.Model() as model:
        y = pm.Data("y", np.zeros(GROUPS))
        effects = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("offset", shape=GROUPS)
        pm.Normal("obs", effects, 0.7, observed=y)
    run, rng = chain_runner(model, method=method, precondition="dense"), np.random.default_rng(1)

    def quantities(x, data):
        mu, log_tau, offset = x[:, 0], x[:, 1], x[:, 2:]
        misfit = (((mu + np.exp(log_tau) * offset.T).T - data) ** 2).sum(axis=1) / 0.7**2
        energy = misfit + (offset**2).sum(axis=1) + mu**2 + np.exp(2 * log_tau) - 2 * log_tau
        return np.column_stack([mu, log_tau, offset[:, 0], misfit, energy])

    ranks = []
    for _ in range(REPLICATIONS):
        truth = rng.normal(size=2 + GROUPS)
        truth[1] = np.log(abs(truth[1]))
        data = rng.normal(truth[0] + np.exp(truth[1]) * truth[2:], 0.7)
        y.set_value(data)
        draws = run(rng, 250, KEPT * THIN).x[::THIN]
        ranks.append((quantities(draws, data) < quantities(truth[None], data)).sum(axis=0))
    assert_uniform(ranks)


def test_ranks_through_the_transport():
    """A centred hierarchy with small counts, where the transport's Gaussian is only rough."""
    with pm.Model() as model:
        y = pm.Data("y", np.zeros(GROUPS, int))
        effects = pm.Normal("effects", pm.Normal("mu"), pm.HalfNormal("tau"), shape=GROUPS)
        pm.Binomial("obs", 6, logit_p=effects, observed=y)
    run, rng = chain_runner(model, precondition="transport"), np.random.default_rng(1)

    def quantities(x, data):
        spread = (((x[:, 2:] - x[:, :1]) / np.exp(x[:, 1:2])) ** 2).sum(axis=1)
        return np.column_stack(
            [x[:, :3], spread, stats.binom.logpmf(data, 6, expit(x[:, 2:])).sum(1)]
        )

    ranks = []
    for _ in range(REPLICATIONS):
        mu, tau = rng.normal(), abs(rng.normal())
        truth = np.r_[mu, np.log(tau), rng.normal(mu, tau, GROUPS)]
        y.set_value(data := rng.binomial(6, expit(truth[2:])).astype(y.dtype))
        draws = run(rng, 150, KEPT * THIN).x[::THIN]
        ranks.append((quantities(draws, data) < quantities(truth[None], data)).sum(axis=0))
    assert_uniform(ranks)


def test_ranks_with_two_predictors_in_a_row():
    """Each group has its own mean and its own spread."""
    group = np.arange(3 * GROUPS) % GROUPS
    with pm.Model() as model:
        y = pm.Data("y", np.zeros(len(group)))
        scales = pm.LogNormal("tau", 0, 0.5), pm.LogNormal("omega", -1, 0.5)
        a, c = (pm.Normal(n, 0, s, shape=GROUPS) for n, s in zip("ac", scales, strict=True))
        pm.Normal("obs", a[group], pt.exp(c[group]), observed=y)
    run, rng = chain_runner(model, precondition="transport"), np.random.default_rng(1)

    def quantities(x, data):
        a, c = x[:, 2 : 2 + GROUPS], x[:, 2 + GROUPS :]
        fit = stats.norm.logpdf(data, a[:, group], np.exp(c[:, group])).sum(axis=1)
        return np.column_stack([x[:, :3], c[:, 0], (c**2).sum(axis=1) / np.exp(2 * x[:, 1]), fit])

    ranks = []
    for _ in range(REPLICATIONS // 2):  # Each fit takes twice as long.
        logs = rng.normal([0, -1], 0.5)
        a, c = rng.normal(0, np.exp(logs)[:, None], (2, GROUPS))
        y.set_value(data := rng.normal(a[group], np.exp(c[group])))
        draws = run(rng, 150, KEPT * THIN).x[::THIN]
        truth = np.r_[logs, a, c]
        ranks.append((quantities(draws, data) < quantities(truth[None], data)).sum(axis=0))
    assert_uniform(ranks)


def test_ranks_along_a_curved_ridge():
    """The data show a product and not its factors, so most of these posteriors are bent."""
    with pm.Model() as model:
        y, factors = pm.Data("y", 0.0), pm.Normal("factors", 1, 0.6, shape=2)
        pm.Normal("obs", factors[0] * pt.exp(factors[1]), 0.15, observed=y)
    run, rng = chain_runner(model), np.random.default_rng(1)

    def quantities(x, data):
        misfit = (x[:, 0] * np.exp(x[:, 1]) - data) / 0.15
        return np.column_stack([x, misfit, misfit**2 + (((x - 1) / 0.6) ** 2).sum(axis=1)])

    ranks = []
    for _ in range(REPLICATIONS // 2):  # Warm-up must be twice as long.
        truth = rng.normal(1, 0.6, 2)
        y.set_value(data := rng.normal(truth[0] * np.exp(truth[1]), 0.15))
        draws = run(rng, 400, KEPT * THIN).x[::THIN]
        ranks.append((quantities(draws, data) < quantities(truth[None], data)).sum(axis=0))
    assert_uniform(ranks)


def test_ranks_with_a_spike_and_a_slab():
    """A logistic regression with a learnt share and slab. Ties are broken at random."""
    rng = np.random.default_rng(1)
    design = rng.normal(size=(30, GROUPS)) + rng.normal(size=(30, 1))
    with pm.Model() as model:
        y, share = pm.Data("y", np.zeros(30, int)), pm.Beta("share", 2, 2)
        b = pm.Normal("b", 0, pm.LogNormal("slab", 0, 0.5), shape=GROUPS)
        pm.Bernoulli(
            "obs", logit_p=design @ (b * pm.Bernoulli("in", share, shape=GROUPS)), observed=y
        )
    run = chain_runner(model, sticky=True)

    def quantities(x, data):
        effects = x[:, 2 : 2 + GROUPS] * x[:, 2 + GROUPS :]
        fit = stats.bernoulli.logpmf(data, expit(effects @ design.T)).sum(axis=1)
        values = np.column_stack([x[:, :3], effects[:, 0], x[:, 2 + GROUPS :].sum(axis=1), fit])
        return values + 1e-9 * rng.random(values.shape)

    ranks = []
    for _ in range(REPLICATIONS // 2):  # Each has four times the draws.
        share, log_slab = rng.beta(2, 2), rng.normal(0, 0.5)
        b, inside = rng.normal(0, np.exp(log_slab), GROUPS), rng.random(GROUPS) < share
        truth = np.r_[logit(share), log_slab, b, inside]
        y.set_value(data := (rng.random(30) < expit(design @ (b * inside))).astype(y.dtype))
        draws = run(rng, 250, KEPT * 4 * THIN).x[:: 4 * THIN]
        ranks.append((quantities(draws, data) < quantities(truth[None], data)).sum(axis=0))
    assert_uniform(ranks)
