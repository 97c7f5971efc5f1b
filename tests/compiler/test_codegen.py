"""Generated code against NumPy on the graph as it was written."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from support import compiled_and_true

import pymc_zigzag as zz
from pymc_zigzag.compiler.codegen import tiling
from pymc_zigzag.compiler.codegen.calls import Calls
from pymc_zigzag.compiler.codegen.statements import NodeCall, Repeat


def assert_agrees(model, rtol=1e-11):
    """Returns the kinds of step in its program."""
    call, found, true = compiled_and_true(model)
    np.testing.assert_allclose(found, true, rtol=rtol, atol=rtol * np.abs(true).max())
    return {type(step) for step in call.program.steps}


def axis(x, rng):
    return int(rng.integers(x.ndim))


def along(x, rng, index):
    k = axis(x, rng)
    return (slice(None),) * k + (index(x.type.shape[k]),)


def picks(rng, size):
    return lambda length: rng.integers(-length, length, size)


def entrywise(x, rng):
    return [pt.tanh, pt.softplus, pt.sin, pt.abs, lambda x: pt.clip(x, -0.3, 0.8)][rng.integers(5)](
        x
    )


def written(x, rng):
    part = x[along(x, rng, picks(rng, 5) if rng.random() < 0.5 else lambda n: slice(0, n, 2))]
    return pt.inc_subtensor(part, pt.cos(part))


STEPS = [
    entrywise,
    written,
    lambda x, rng: x * rng.normal(size=x.type.shape),
    lambda x, rng: pt.switch(rng.random(x.type.shape) < 0.5, x, x**2 / (1 + x**2)),
    lambda x, rng: x.transpose(*rng.permutation(x.ndim).tolist()),
    lambda x, rng: x[along(x, rng, lambda n: slice(None, None, int(rng.choice([-1, 2, -3]))))],
    lambda x, rng: x[along(x, rng, picks(rng, rng.choice([3, 70])))],
    lambda x, rng: pt.set_subtensor(x[along(x, rng, lambda n: n // 2)], x.mean()),
    lambda x, rng: x - x.max(axis(x, rng), keepdims=True) / 2,
    lambda x, rng: x + pt.tanh(x).prod(axis(x, rng), keepdims=True),
    lambda x, rng: pt.special.softmax(x, axis=axis(x, rng)),
    lambda x, rng: pt.concatenate([x, pt.exp(-(x**2))], axis(x, rng)),
    lambda x, rng: x @ rng.normal(size=(x.type.shape[-1], rng.choice([1, 4]))) / 3,
    lambda x, rng: x.reshape((1, -1, x.type.shape[0])),
    lambda x, rng: x.sum(axis(x, rng), keepdims=True) / 3 + rng.normal(size=(1, 11, 1))[:, :1],
]


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 40))]
)
@pytest.mark.parametrize("in_tiles", [False, True])
def test_random_graphs(seed, in_tiles, monkeypatch):
    if in_tiles:  # So short that these small arrays have several.
        monkeypatch.setattr(tiling, "_TILE", 8)
        monkeypatch.setattr(tiling, "FEWEST_ROWS", 9)
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        value = pm.Flat("x", shape=tuple(rng.choice([1, 2, 3, 9, 17], 3).tolist()))
        for k in rng.integers(len(STEPS), size=6):
            value = STEPS[k](value, rng)
            zeros = {model["x"]: np.zeros(model["x"].type.shape)}
            value = pt.specify_shape(
                value,
                value.shape.eval(zeros, mode="FAST_COMPILE", on_unused_input="ignore").tolist(),
            )
        pm.Potential("total", (value * rng.normal(size=value.type.shape)).sum())
    assert_agrees(model)


def ordered(eta, y):
    cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", eta, cuts, observed=y, compute_p=False)


def mixture(eta, y):
    means = eta[:, None] + pm.Normal("m", shape=3)
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(3)), means, observed=y)


def normalised(eta, y):
    """Each row needs a total of all rows, and so does its gradient."""
    pm.Normal("y", (eta - eta.mean()) / eta.std(), observed=y)


def lagged(eta, y):
    """Each row needs its neighbour, which may be in another tile."""
    pm.Normal("y", pt.tanh(eta)[1:] * pt.tanh(eta)[:-1], observed=y[1:])


def long_model(likelihood, rows):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        eta = rng.normal(size=(rows, 3)) @ pm.Normal("b", shape=3)
        eta += pm.Normal("a", shape=20)[rng.integers(20, size=rows)]
        likelihood(eta, rng.integers(3, size=rows))
    return model


@pytest.mark.parametrize(
    ("likelihood", "rows"), [(ordered, 1536), (mixture, 1541), (normalised, 1545), (lagged, 1535)]
)
def test_many_rows_are_taken_in_tiles(likelihood, rows):
    """The last tile is whole, has rows left over, is one vector long, or is nearly whole."""
    assert_agrees(long_model(likelihood, rows))


def test_few_numbers_are_held_for_each_row():
    small, large = (
        compiled_and_true(long_model(ordered, rows))[0].program.bound_to([]).arrays[0].size
        for rows in (2000, 4000)
    )
    assert large - small <= 2 * 2000  # All rows at once would take over 30 each.


def scan(*arguments, **options):
    return pytensor.scan(*arguments, return_updates=False, **options)


def two_lags(x):
    start = {"initial": x[:2], "taps": [-2, -1]}
    return scan(lambda e, a, b, w: pt.tanh(w * a - 0.3 * b) + e, x[2:], start, x[0])


def vector_state(x):
    def step(k, state, matrix, x):
        new = pt.tanh(matrix @ state) + x[k]
        return new, new.sum() ** 2

    indices, matrix = np.array([3, 0, 0, 5, 1]), x[3:12].reshape((3, 3))
    states, squares = scan(step, indices, [x[:3], None], [matrix, x])
    return states[-1].sum() + squares


def nested(x):
    def step(e, start, rate):
        return e + scan(lambda y, r: y + 0.1 * pt.sin(r * y), None, start, rate, n_steps=4)[-1]

    return scan(step, x[1:6], x[6], x[0])


@pytest.mark.parametrize("series", [two_lags, vector_state, nested])
def test_a_scan_is_a_loop(series):
    with pm.Model() as model:
        pm.Potential("total", pt.cos(series(pm.Flat("x", shape=12))))
    assert Repeat in assert_agrees(model)


@pytest.mark.parametrize("rank", [3, 8, 11])
def test_rows_that_are_looked_up_are_taken_whole(rank):
    rng = np.random.default_rng(0)
    user, film = rng.integers(300, size=1500), rng.integers(200, size=1500)
    with pm.Model() as model:
        taste, style = (
            pm.Normal("taste", shape=(300, rank)),
            pm.LogNormal("style", shape=(200, rank)),
        )
        pm.Normal("y", (taste[user] * style[film]).sum(1), 2, observed=rng.normal(size=1500))
    assert_agrees(model)
    assert (1500, rank) in {step.shape for step in compiled_and_true(model)[0].program.steps}


LOOKUPS = {
    "vector": lambda x, k: x[0][k],
    "negative": lambda x, k: x[:, k - 3],
    "scalar": lambda x, k: x[k[1], 1:],
    "pairs": lambda x, k: x[k[:, None], k[::-1]],
    "beside data": lambda x, k: x[np.array([2, 0, 0, 1]), k],
    "apart": lambda x, k: (x[:, None] * x[:, :, None])[k, :, k[::-1]],
    "addition": lambda x, k: pt.zeros(3)[k].inc(x.ravel()[:4]),
}


@pytest.mark.parametrize("name", LOOKUPS)
def test_an_index_that_moves_needs_no_code_of_pytensors(name, monkeypatch):
    monkeypatch.delattr(Calls, "address")
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 2, shape=4, initval=np.array([2, 1, 0, 1]))
        found = LOOKUPS[name](pm.Normal("x", shape=(3, 3)), k)
        pm.Potential("y", pt.tanh(found.ravel() + pt.arange(found.size) / 9).sum())
    assert_agrees(model)


def test_other_ops_are_left_to_pytensor_one_by_one():
    with pm.Model() as model:
        x, chosen = pm.Normal("x", shape=3), pm.Categorical("chosen", [0.2, 0.3, 0.5], shape=20)
        pm.Bernoulli("y", 0.5 + pt.arctan(pt.cumsum(x)[chosen]) / 4, observed=np.arange(20) % 2)
    assert NodeCall in assert_agrees(model)


def test_a_general_solve_keeps_the_rest_of_the_model_in_our_code():
    with pm.Model() as model:
        matrix = pm.Normal("m", 0, 0.3, shape=(4, 4)) + np.eye(4)[::-1]
        pm.Normal("y", pt.linalg.solve(matrix, pm.Normal("b", shape=4)), observed=np.arange(4))
    assert NodeCall in assert_agrees(model, rtol=1e-9)


def test_a_shape_that_depends_on_the_point_is_left_to_pytensor_whole():
    with pm.Model() as model:
        x = pm.Normal("x", shape=9)
        pm.Potential("total", -(x[x > 0] ** 2).mean() - x[x > 0].size)
    call, found, true = compiled_and_true(model)
    assert call.program is None
    np.testing.assert_allclose(found, true, rtol=1e-12)


def test_pytensors_own_code_does_not_work_out_a_basis_at_each_gradient():
    x = np.linspace(0, 10, 40)
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, pm.LogNormal("length"))
        f = pm.gp.HSGP(m=[6], c=1.5, cov_func=kernel).prior("f", X=x[:, None])
        pm.Normal("y", f, observed=np.sin(x))
        whole = zz.ZigZag(compile_kwargs={"mode": "NUMBA"})._source.target.compiled.whole()
    assert whole.obstacle is None
    assert "sin" not in pytensor.dprint(whole.function, file="str").lower()
    point = model.initial_point(0)
    logp, gradient = whole(np.concatenate([np.ravel(value) for value in point.values()]))
    np.testing.assert_allclose(logp, model.compile_logp()(point))
    np.testing.assert_allclose(gradient, model.compile_dlogp()(point))
