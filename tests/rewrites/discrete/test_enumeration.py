"""Generated models with discrete unknowns, against the sum over all their values.

`PYTHONPATH=tests python tests/rewrites/discrete/test_enumeration.py FIRST LAST` runs other seeds.
"""

import itertools
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special
from support import assert_mean, native, through_pymc

from pymc_zigzag.rewrites.discrete import source

N = 3
X, SITE = np.array([0.8, -0.5, 0.3, 1.0, -1.2]), np.array([0, 0, 1, 2, 2])
STAY = np.array([[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])


def chain(m):
    z = pm.Categorical("z", np.ones(3) / 3, shape=N)
    pm.Potential("steps", pt.log(pt.as_tensor(STAY)[z[:-1], z[1:]]).sum())
    return z


def ordered(m):
    z = pm.DiscreteUniform("z", 0, 2, shape=N)
    pm.Potential("rising", pt.switch(pt.all(z[1:] >= z[:-1]), 0, -np.inf))
    return z


# Each has its values among 0, 1 and 2.
PRIORS = {
    "bernoulli": lambda m: pm.Bernoulli("z", logit_p=m * X[:N], shape=N),
    "categorical": lambda m: pm.Categorical("z", pm.math.softmax(m * np.r_[0, 1, -1]), shape=N),
    "uniform": lambda m: pm.DiscreteUniform("z", [0, 1, 0], [2, 2, 1]),
    "binomial": lambda m: pm.Binomial("z", [2, 1, 2], pm.math.sigmoid(m)),
    "truncated": lambda m: pm.Truncated("z", pm.Poisson.dist(pt.exp(m / 2)), upper=2, shape=N),
    "ordinal": lambda m: pm.OrderedLogistic("z", m * X[:N], [-0.5, 0.5], compute_p=False),
    "multinomial": lambda m: pm.Multinomial("z", 2, [0.2, 0.3, 0.5]),
    "narrow": lambda m: pm.Categorical("z", [0.2, 0.5, 0.3], shape=N, dtype="int16"),
    "chain": chain,
    "ordered": ordered,
}
# Each makes five predictors.
USES = {
    "product": lambda z, m: z[SITE] * m,
    "index": lambda z, m: pt.stack([m, -m, 0.5 + 0 * m])[z][SITE],
    "nested": lambda z, m: (m * np.r_[1, 0, -1])[z[SITE]],
    "table": lambda z, m: (m * np.outer(X, [1, -1, 0.3]))[np.arange(5), z[SITE]],
    "switch": lambda z, m: pt.switch(z[SITE] > 0, m, X),
    "one-hot": lambda z, m: np.eye(N)[SITE] @ (z * m),
    "total": lambda z, m: z.sum() * m * X / 2,
    "running": lambda z, m: pt.cumsum(z)[SITE] * m / 2,
    "scalar": lambda z, m: (m * X)[z[0]] + z[1] * X,
    "deterministic": lambda z, m: pm.Deterministic("d", z * m)[SITE],
}
Y, COUNTS = np.array([1.0, 0.4, -0.8, 1.5, 0.1]), np.array([2, 0, 1, 3, 0])
LIKELIHOODS = {
    "normal": lambda eta: pm.Normal("y", eta, 0.8, observed=Y),
    "spread": lambda eta: pm.Normal("y", 0, pt.exp(eta / 2), observed=Y),
    "logit": lambda eta: pm.Bernoulli("y", logit_p=eta, observed=Y > 0.5),
    "inflated": lambda eta: pm.ZeroInflatedPoisson("y", 0.7, pt.exp(eta / 2), observed=COUNTS),
    "censored": lambda eta: pm.Censored("y", pm.Normal.dist(eta), None, 1.5, observed=Y),
    "joint": lambda eta: pm.MvNormal("y", eta, np.eye(5) + 0.3, observed=Y),
    "tempered": lambda eta: pm.Potential("y", -2.5 * ((eta - Y) ** 2).mean()),
}


def generated(seed):
    """Any ten seeds in a row have every prior, every use and every likelihood."""
    names = (
        list(PRIORS)[seed % 10],
        list(USES)[(seed + seed // 10) % 10],
        list(LIKELIHOODS)[seed % 7],
    )
    with pm.Model() as model:
        m = pm.Normal("m", 0.3, 0.7)
        LIKELIHOODS[names[2]](USES[names[1]](PRIORS[names[0]](m), m))
    return model


def enumerated(model):
    """Return a grid of `m`, all values of `z`, and the model's own logp for each pair."""
    grid, states = np.linspace(-3, 3.6, 34), np.array([*itertools.product(range(3), repeat=N)])
    with pytensor.config.change_flags(cxx=""):
        logp = model.compile_logp(mode="FAST_COMPILE")
    states = states.astype(model["z"].dtype)
    return grid, states, logp, np.array([[logp({"m": m, "z": z}) for z in states] for m in grid])


def judge(seed, patch):
    model = generated(seed)
    grid, states, logp, logps = enumerated(model)
    weights = special.softmax(logps)
    for holds in (False, True):
        if holds:
            patch.setattr(source, "choose_sums", lambda *_: [])
        with model:
            idata = (through_pymc if seed % 4 == holds else native)(1500, tune=500, chains=2)
        m, z = (idata.posterior[name].values for name in "mz")
        assert z.dtype == states.dtype
        for power in (1, 2):
            assert_mean(m**power, weights.sum(axis=1) @ grid**power, min_ess=200)
        for k in range(N):
            assert_mean(z[..., k] * m, grid @ weights @ states[:, k], min_ess=100)
        written = [logp({"m": m[0, k], "z": z[0, k]}) for k in range(20)]
        np.testing.assert_allclose(idata.sample_stats["lp"][0, :20], written, rtol=1e-6)


@pytest.mark.parametrize(
    "seed",
    [1, 6, *(pytest.param(k, marks=pytest.mark.slow) for k in (0, 2, 3, 4, 5, 7, 8, 9, 26, 56))],
)
def test_summed_or_held_the_draws_are_those_of_the_enumeration(seed, monkeypatch, said):
    judge(seed, monkeypatch)
    assert "ZigZag sums out 'z'." in said() or seed > 9  # Those would index beyond their arrays.
    assert not [line for line in said() if "all of logp" in line]


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        with pytest.MonkeyPatch.context() as patch:
            try:
                print(seed, judge(seed, patch) or "right", flush=True)
            except Exception as error:
                print(seed, f"FAILED, {error!r:.300}", flush=True)
