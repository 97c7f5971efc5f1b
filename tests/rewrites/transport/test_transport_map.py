"""The transport as a map: on random patterns, and as it is read from graphs."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.graph.interpreter import evaluate
from pymc_zigzag.graph.layout import Block, Layout
from pymc_zigzag.graph.logp import simplified
from pymc_zigzag.native.foreign import Callback, Foreign
from pymc_zigzag.rewrites.transport.factor import tape, triangles
from pymc_zigzag.rewrites.transport.factor.map import Map, Transport
from pymc_zigzag.rewrites.transport.fit.building import MapBuilder
from pymc_zigzag.rewrites.transport.read.roles import Roles

HYPER = 3


def random_map(rng, blocks=0):
    """Squares of sparse rows, each weighted by its own function of the hyperparameters.

    With `blocks`, so many dense blocks of 20 all meet the last 5 columns.
    """
    size, builder = 20 * blocks + 5 if blocks else rng.integers(2, 30), tape.Tape(HYPER)
    h, jacobian = triangles.warp(tape.Scalars(np.ones(HYPER), 1 + np.arange(HYPER)), builder)
    nodes = [0]
    for operation in (tape.SIGMOID, tape.SOFTPLUS, tape.TANH, tape.ABS, tape.SIN, tape.COS):
        inner = builder.apply(tape.EXP, builder.apply(operation, h.times(0.7)))
        nodes += [*inner.node, *builder.power(inner, rng.choice([-1, 2, 0.5, -1.3])).node]
    nodes += [
        *builder.apply(tape.LOG, builder.add(inner, tape.Scalars.constant([2.0] * HYPER))).node
    ]
    entries = [(j, j, rng.choice(nodes), 0.5) for j in range(size)]
    dense = [(i, j) for i in range(size) for j in range(i) if i // 20 in (j // 20, blocks)]
    for k in range(len(dense) if blocks else rng.integers(2 * size)):
        index = np.sort(dense[k] if blocks else rng.choice(size, 2, replace=False))
        node = rng.choice(nodes)
        a, b = rng.normal(size=2)
        entries += [
            (*index[[0, 0]], node, a * a),
            (*index[::-1], node, a * b),
            (*index[[1, 1]], node, b * b),
        ]
    for border in range(rng.integers(1, 3)):
        entries += [(size + border, j, rng.choice(nodes), rng.normal()) for j in range(size)]
    *indices, coefficient = np.array(sorted(entries, key=lambda entry: entry[2])).T
    results = builder.nodes(tape.Scalars.joined([h, jacobian]))
    walk = rng.permutation(size)[: rng.integers(size)]
    steps, latent = np.column_stack([walk[1:], walk[:-1]]), HYPER + rng.permutation(size)
    map = Map(
        np.arange(HYPER),
        latent,
        steps,
        np.zeros(0),
        *builder.arrays(),
        results,
        *np.array(indices, int),
        coefficient.copy(),
    )
    blocks = (
        Block("h", "h", (HYPER,), "float64", triangles.TRANSFORM),
        Block("x", "x", (size,), "float64", ""),
    )
    return Transport(map), Layout(blocks)


def differences(function, u, step=1e-5):
    moves = step * np.eye(len(u))
    return (function(u + moves) - function(u - moves)) / (2 * step)


@pytest.mark.parametrize("seed", range(27))
def test_the_inverse_the_jacobian_and_the_gradient(seed):
    rng = np.random.default_rng(seed)
    transport, layout = random_map(rng, blocks=3 * (seed >= 25))
    assert seed < 25 or transport.pattern.pairs()[2].any()
    u = rng.normal(size=layout.size)
    np.testing.assert_allclose(transport.backward(transport(u), layout), u, atol=1e-8)
    log_determinant = np.linalg.slogdet(differences(transport, u))[1]
    assert transport.forward(u[None].copy())[0] == pytest.approx(-log_determinant, abs=1e-5)

    model = Callback(lambda x: np.r_[np.sin(x).sum(), np.cos(x)], layout.size, layout.size + 1)
    mapped = Evaluator(transport.around(Foreign.of(model)))
    output = mapped(u[None])[0]
    assert output[0] == pytest.approx(np.sin(transport(u)).sum() + log_determinant, abs=1e-5)
    slopes = differences(lambda rows: mapped(rows)[:, 0], u)
    np.testing.assert_allclose(output[1:], slopes, rtol=1e-4, atol=1e-5)


RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(60, 3)), RNG.normal(size=60)
ROW, COLUMN = RNG.integers(6, size=60), RNG.integers(5, size=60)
RING = np.roll(np.eye(60, dtype=int), 1, 0) + np.roll(np.eye(60, dtype=int), -1, 0)


def cholesky():
    return pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.HalfNormal.dist())[0]


def bym2():
    rho = pm.Beta("rho", 1, 1)
    mixed = pt.sqrt(1 - rho) * pm.Normal("theta", shape=60) + pt.sqrt(rho) * pm.ICAR("phi", W=RING)
    return pm.HalfNormal("s") * mixed


def hsgp():
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 2, 2))
    return pm.gp.HSGP(m=[12], c=2, cov_func=kernel).prior("f", X=X[:, :1])


def periodic():
    """Its spectrum is a Bessel function, for which the tape has a spline."""
    kernel = pm.gp.cov.Periodic(1, period=2, ls=pm.LogNormal("smooth"))
    return pm.gp.HSGPPeriodic(m=6, scale=pm.HalfNormal("s"), cov_func=kernel).prior("f", X=X[:, :1])


MEANS = {
    "nested": lambda: pm.Normal(
        "b", pm.Normal("a", 0, pm.HalfNormal("s"), shape=5)[COLUMN], tau=pm.Gamma("t", 2, 1)
    ),
    "crossed": lambda: (
        pm.Normal("a", pm.Normal("m"), pt.exp(pm.Normal("log_s")), shape=6)[ROW]
        + (pm.HalfNormal("s") * pm.Normal("z", shape=5))[COLUMN]
    ),
    "zero-sum": lambda: pm.ZeroSumNormal("a", pm.HalfNormal("s"), shape=6)[ROW],
    "walk": lambda: pm.GaussianRandomWalk(
        "w", pm.Normal("m"), pm.HalfNormal("s"), init_dist=pm.Normal.dist(), shape=60
    ),
    "cumsum": lambda: pt.cumsum(pm.HalfNormal("s") * pm.Normal("z", shape=60)),
    "ar": lambda: pm.AR(
        "x", pm.Normal("rho", shape=2), pm.HalfNormal("s"), init_dist=pm.Normal.dist(), shape=60
    ),
    "lkj": lambda: ((pm.Normal("z", shape=(6, 3)) @ cholesky().T)[ROW] * X).sum(axis=1),
    "centred-lkj": lambda: (
        pm.MvNormal("b", pm.Normal("m", shape=3), chol=cholesky(), shape=(6, 3))[ROW] * X
    ).sum(axis=1),
    "car": lambda: pm.CAR("phi", np.zeros(60), RING, pm.Beta("alpha", 1, 1), pm.Gamma("t", 2, 1)),
    "bym2": bym2,
    "hsgp": hsgp,
    "periodic": periodic,
    "floor": lambda: pm.Normal("a", 0, pt.maximum(pm.HalfNormal("s"), 0.9), shape=6)[ROW],
}


@pytest.mark.filterwarnings("ignore:PyTensor could not link")
@pytest.mark.parametrize("kind", MEANS)
def test_a_gaussian_model_becomes_standard_normal_at_any_hyperparameters(kind):
    with pm.Model() as model:
        pm.Normal("y", MEANS[kind](), pm.HalfNormal("noise"), observed=Y)
    point, variables = model.initial_point(0), model.value_vars
    layout, (logp,) = Layout.of(model, variables, point), simplified([model.logp()])
    roles = Roles(model, logp, variables, layout)
    assert roles.is_hierarchy()
    with np.errstate(all="ignore"):
        builder = MapBuilder(roles, {v: point[v.name] for v in variables}, None)
    assert builder.is_exact
    transport = Transport(builder.with_numbers(builder.first))
    assert transport.pattern.updates() < 3000

    rng, latent = np.random.default_rng(1), transport.map.latent
    u = np.tile(rng.normal(0, 0.5, layout.size), (4, 1))
    u[:, latent] = rng.normal(size=(4, len(latent)))
    logps = [
        evaluate([logp], dict(zip(variables, layout.split(x).values(), strict=True)))[0]
        for x in transport(u)
    ]
    # A low-rank term lends a little of its diagonal to `Q`, and a spline has about four digits.
    limit = {"bym2": 5, "periodic": 1e-2}.get(kind, 1e-7)
    assert np.ptp(logps + 0.5 * np.sum(u[:, latent] ** 2, axis=1)) < limit
