"""Simulation-based calibration (Talts et al. 2018) on a small hierarchical model.

With parameters from the prior and data from them, the rank of the truth among posterior draws is
uniform, for any quantity. The log density is among those tested, as it is the most sensitive.
"""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import chain_runner

REPLICATIONS, GROUPS, KEPT, THIN = 1000, 4, 19, 8


@pytest.mark.parametrize("method", ["thinning", "adjusted"])
def test_ranks_of_the_truth_are_uniform(method):
    with pm.Model() as model:
        y = pm.Data("y", np.zeros(GROUPS))
        effects = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("offset", shape=GROUPS)
        pm.Normal("obs", effects, 0.7, observed=y)
    run, rng = chain_runner(model, method=method), np.random.default_rng(1)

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
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 2, minlength=10)).pvalue > 1e-4
        spread = np.sqrt(((KEPT + 1) ** 2 - 1) / 12 / REPLICATIONS)
        assert abs(column.mean() - KEPT / 2) < 4.5 * spread
