"""The graph of a batch gives the same rows as the model's own logp."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import vectorize_graph

from pymc_zigzag.graph.interpreter import evaluate
from pymc_zigzag.rewrites.subsampling.design import Classes, Design
from pymc_zigzag.rewrites.subsampling.split import Split

N, RNG = 1500, np.random.default_rng(0)
X, Y = RNG.normal(size=(N, 3)), RNG.normal(size=N)
KIND, GROUP = RNG.integers(3, size=N), RNG.integers(5, size=N)


def b(*shape):
    return pm.Normal("b", shape=shape or 3)


def s():
    return pm.HalfNormal("s")


def minibatch():
    x, y = pm.Minibatch(X, Y, batch_size=64)
    pm.Normal("y", x @ b(), s(), observed=y, total_size=N)


def summed_out():
    """As pymc-extras writes it: the logp of the rows, vectorised over a discrete variable."""
    kind = pt.lvector(shape=(N,))
    each = pm.logp(pm.Binomial.dist(2, pm.Uniform("p", shape=2)[kind]), KIND)
    each += pm.logp(pm.Categorical.dist(pm.Dirichlet("w", np.ones(2)), shape=N), kind)
    both = vectorize_graph(each, {kind: pt.alloc(pt.arange(2), N, 2).T})
    pm.Potential("y", pt.logsumexp(both, axis=0))


def cutpoints():
    return pm.Normal("c", [-1, 1], transform=pm.distributions.transforms.ordered)


MODELS = {
    "softmax": lambda: pm.Categorical("y", logit_p=X @ b(3, 3), observed=KIND),
    "shares": lambda: pm.Categorical("y", pm.Dirichlet("p", np.ones(3)), observed=KIND),
    "grouped-shares": lambda: pm.Categorical(
        "y", pm.Dirichlet("p", np.ones((5, 3)))[GROUP], observed=KIND
    ),
    "pivot": lambda: pm.Categorical(
        "y", logit_p=pt.zeros((N, 3))[:, 1:].set(X @ b(3, 2)), observed=KIND
    ),
    "ordered": lambda: pm.OrderedLogistic("y", X @ b(), cutpoints(), observed=KIND),
    "multinomial": lambda: pm.Multinomial(
        "y", 1, pt.special.softmax(X @ b(3, 3), axis=-1), observed=np.eye(3, dtype=int)[KIND]
    ),
    "mixture": lambda: pm.NormalMixture("y", pm.Dirichlet("w", np.ones(3)), b(), s(), observed=Y),
    "zero-inflated": lambda: pm.ZeroInflatedPoisson(
        "y", pm.Beta("p", 1, 1), pt.exp(X @ b()), observed=KIND
    ),
    "negative-binomial": lambda: pm.NegativeBinomial("y", pt.exp(X @ b()), s(), observed=KIND),
    "gamma": lambda: pm.Gamma("y", mu=pt.exp(X @ b()), sigma=s(), observed=np.exp(Y)),
    "censored": lambda: pm.Censored(
        "y", pm.Weibull.dist(s(), pt.exp(X @ b())), None, 2, observed=np.minimum(np.exp(Y), 2)
    ),
    "student": lambda: pm.StudentT("y", s(), mu=(X * b()).sum(axis=1), observed=Y),
    "probit": lambda: pm.Bernoulli("y", pm.math.invprobit(X @ b()), observed=Y > 0),
    "multivariate": lambda: pm.MvNormal(
        "y",
        b(),
        chol=pm.LKJCholeskyCov("c", n=3, eta=1, sd_dist=pm.HalfNormal.dist())[0],
        observed=X,
    ),
    "columns": lambda: pm.Normal("y", b(), s(), observed=X),
    "transposed": lambda: pm.Normal("y", b() @ X.T, s(), observed=Y),
    "lagged": lambda: pm.Normal("y", (mean := X @ b())[1:] - 0.5 * mean[:-1], observed=Y[1:]),
    "masked": lambda: pm.Normal("y", (X @ b())[Y > -1], observed=Y[Y > -1]),
    "indexed": lambda: pm.Normal(
        "y", (effects := b(5, 3))[GROUP, KIND] + effects[GROUP][:, 1] * X[:, 0], observed=Y
    ),
    "potential": lambda: pm.Potential("y", -0.5 * pt.sum((Y - X @ b()) ** 2)),
    "einsum": lambda: pm.Normal("y", pt.einsum("ij,j->i", X, b()), observed=Y),
    "centred": lambda: pm.Normal(
        "y", ((x := pm.Data("x", X)) - x.mean(axis=0)) @ b(), observed=pm.Data("data", Y)
    ),
    "minibatch": minibatch,
    "summed-out": summed_out,
}


def split(model):
    point = {k: v + 0.1 * RNG.normal(size=v.shape) for k, v in model.initial_point(0).items()}
    return Split(model, model.value_vars, point, None), {v: point[v.name] for v in model.value_vars}


@pytest.mark.parametrize(
    "kind",
    [
        kind if k % 4 == 0 else pytest.param(kind, marks=pytest.mark.slow)
        for k, kind in enumerate(MODELS)
    ],
)
def test_a_batch_has_the_rows_of_the_model(kind):
    with pm.Model() as model:
        MODELS[kind]()
    parts, given = split(model)
    (term,), rows = parts.terms, np.array([5, 2, 1100, 2])
    given |= zip(parts.data.values(), evaluate(list(parts.data), given), strict=True)
    batch, full = evaluate([term.batch, parts.written["y"]], given | {term.rows: rows})
    if kind == "potential":  # The model has only their sum.
        full = -0.5 * (Y - X @ given[model.value_vars[0]]) ** 2
    np.testing.assert_allclose(batch, full[rows].reshape(len(rows), -1).sum(axis=1))
    assert parts.n_parameters < 50


@pytest.mark.parametrize(
    "mean",
    [
        lambda: pt.cumsum(X @ b()),
        lambda: (X @ b()) - (X @ pm.Normal("c", shape=3)).mean(),
        lambda: b(N),
    ],
    ids=["series", "centred-predictor", "an-effect-per-row"],
)
def test_rows_that_cannot_be_taken_apart(mean):
    with pm.Model() as model:
        pm.Normal("series", mean(), observed=Y)
    with pytest.raises(ValueError, match=r"'series'.*drop `subsample`"):
        split(model)


@pytest.mark.parametrize("size", [1, 40, 700, 10_000])
def test_a_design_gives_every_row_a_weight_of_one_on_average(size):
    scores = [np.random.default_rng(1).pareto(0.7, n).astype(np.float32) for n in (900, 300)]
    design, expected = Design.of(Classes.of(scores), size), np.zeros((2, 900))
    for first, count, weight, term in zip(*design[1:], strict=True):
        expected[term, design.order[first : first + count]] += weight / count
    np.testing.assert_allclose(np.r_[expected[0], expected[1, :300]], 1)
