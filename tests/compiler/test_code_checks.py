"""The compiled gradient against PyTensor's, and what happens where the two differ."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats
from support import assert_gaussian, assert_law, assert_mean, continuous_only, native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.compiler.codegen import program
from pymc_zigzag.compiler.codegen.functions import FUNCTIONS, Function
from pymc_zigzag.compiler.target import Binding, Target
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.rewrites.discrete import source


def assert_is_pytensors(model, rng):
    """At points far from the start, with any values of the discrete variables."""
    start, own = model.initial_point(0), model.continuous_value_vars
    target = Target(model, own, start)
    assert target.compiled.fault is None
    with pytensor.config.change_flags(cxx=""):
        outputs = [model.logp(), model.dlogp([model.values_to_rvs[v] for v in own])]
        truth = model.compile_fn(outputs, inputs=model.value_vars, mode=Mode("py", None))
    for _ in range(4):
        x = rng.normal(0, 3, target.layout.size)
        point = {
            v.name: rng.integers(2, size=start[v.name].shape) for v in model.discrete_value_vars
        }
        point |= target.layout.split(x)
        call, true = Binding(target, point).call, np.hstack(truth(point))
        assert call.program is not None
        found = Evaluator(call.foreign)(x[None])[0]
        np.testing.assert_allclose(found, true, rtol=1e-8, atol=1e-11 * np.abs(true).max())
    return call


def as_integers(x):
    return pt.set_subtensor(pt.zeros(x.type.shape, "int64")[:], x)


# From an array of rows × 3 to another, given fresh data, coefficients and indicators.
ON_COLUMNS = [
    lambda x, data, b, z: x * data(),
    lambda x, data, b, z: x + b * data(),
    lambda x, data, b, z: x * b,
    lambda x, data, b, z: pt.switch(z, x, 1),
    lambda x, data, b, z: pt.switch(z, data(), x),
    lambda x, data, b, z: x * z + data(),
    lambda x, data, b, z: x[:, ::-1] - x,
    lambda x, data, b, z: x / (1 + b**2),
    lambda x, data, b, z: pt.tanh(x),
    lambda x, data, b, z: pt.maximum(x, b),
    lambda x, data, b, z: x[:, z] / 2,
    lambda x, data, b, z: pt.inc_subtensor(x[:, 1], b[0] * x[:, 2]),
]
TO_ROWS = [
    lambda x, b: x.sum(axis=1),
    lambda x, b: b[0] * x.prod(axis=1),
    lambda x, b: x.max(axis=1),
    lambda x, b: x @ b,
    lambda x, b: x[:, 0] * x[:, 1],
    lambda x, b: x.var(axis=1),
]


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 30))]
)
@pytest.mark.parametrize("rows", [20, 400], ids=["few rows", "rows to merge"])
def test_generated_graphs(seed, rows):
    rng = np.random.default_rng(seed)

    def data():
        return rng.integers(1, 3, (rows, 3)) if seed % 3 == 0 else rng.lognormal(0, 0.5, (rows, 3))

    with pm.Model() as model:
        b, z, x = (
            pm.Normal("b", shape=3),
            pm.Bernoulli("z", 0.3, shape=3),
            pt.as_tensor(1.0 * data()),
        )
        for k in rng.integers(len(ON_COLUMNS), size=2):
            x = ON_COLUMNS[k](x, data, b, z)
        mean = TO_ROWS[seed % len(TO_ROWS)](x, b) + pm.Normal("a", shape=2)[np.arange(rows) % 2]
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=rng.normal(size=rows))
    assert_is_pytensors(model, rng)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_product_along_an_axis_has_the_degree_of_its_length(count):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x = pt.switch(pm.Bernoulli("z", 0.3, shape=count), rng.lognormal(size=(400, count)), 1)
        pm.Normal("y", pm.Normal("b") * x.prod(axis=1), observed=rng.normal(size=400))
    assert_is_pytensors(model, rng)


@pytest.mark.parametrize(
    "whole",
    [
        as_integers,
        pytest.param(
            lambda x: pt.inc_subtensor(pt.ones(4, "int64")[:], x),
            marks=pytest.mark.skipif(pm.__version__ < "6", reason="PyTensor 2 cannot perform it"),
        ),
        lambda x: pt.sum(x, dtype="int64", acc_dtype="float64"),
    ],
    ids=["set", "increment", "sum"],
)
def test_floats_that_become_integers_lose_their_fractions(whole):
    with pm.Model() as model:
        shares = 0.4 * pm.Bernoulli("z", 0.3, shape=4) * np.arange(4)
        pm.Normal("y", pm.Normal("b") * whole(shares), observed=np.ones(4))
    assert_is_pytensors(model, np.random.default_rng(0))


def test_a_check_that_pymc_raises_is_a_wall():
    with pm.Model():
        s = pm.Normal("s", 0.5, 1)
        pm.Potential("nothing", 1e-9 * pt.exp(pm.icdf(pm.Normal.dist(0, s), 0.6)))
        assert_law(native(2000).posterior["s"], stats.truncnorm(-0.5, np.inf, 0.5))


def test_wrong_code_is_never_run(monkeypatch, said):
    monkeypatch.setitem(FUNCTIONS, "Sqr", Function(lambda x: 1.3 * x * x))
    with pm.Model():
        pm.Normal("y", pm.Normal("b"), observed=[0.5, 2.0])
        assert_gaussian(native(2000).posterior["b"], np.ones(2), np.array([0.5, 2.0]))
    (line,) = said()
    assert "uses PyTensor's" in line


@pytest.mark.parametrize(
    "wrong",
    [
        lambda x, s: s * 1e-5,  # It is tiny beside the largest slope.
        lambda x, s: (x > 0.3).where(s, 0),  # It shows only away from the start.
        lambda x, s: x * np.inf,  # It is not finite.
    ],
)
def test_the_check_is_hard_to_pass(monkeypatch, wrong):
    def sine(x):
        return x.intrinsic("sin") + wrong(abs(x), x.like(1))

    monkeypatch.setitem(FUNCTIONS, "Sin", Function(sine))
    with pm.Model() as model:
        pm.Potential("steep", 1e9 * pm.Flat("other") + pt.cos(pm.Flat("x", shape=3)).sum())
    assert Target(model, model.value_vars, model.initial_point()).compiled.fault


def wrong_beyond(monkeypatch, limit):
    formula = Function(lambda x: (abs(x) > limit).where(0.5 * x, x.intrinsic("sqrt")))
    monkeypatch.setitem(FUNCTIONS, "Sqrt", formula)


@pytest.mark.slow
@pytest.mark.parametrize("tune", [0, 300])
def test_code_that_is_wrong_only_where_the_chain_goes(monkeypatch, said, tune):
    wrong_beyond(monkeypatch, 100)
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("density", -0.5 * (pt.sqrt(1 + x**2) - 50) ** 2 - pt.exp(-x))
        monkeypatch.setattr("pymc_zigzag.compiler.compiled.probes", lambda point: [[0 * point[0]]])
        draws = native(2000, tune=tune, initvals={"x": 50.0}).posterior["x"]
    assert_mean(np.sqrt(1 + draws**2), 50)
    assert sum("uses PyTensor's" in line for line in said()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("step", [continuous_only, zz.ZigZag])
def test_code_that_is_wrong_only_at_other_values_of_a_discrete_variable(step, monkeypatch, said):
    monkeypatch.setattr(source, "choose_sums", lambda *_: [])
    wrong_beyond(monkeypatch, 10)
    with pm.Model():
        k = pm.DiscreteUniform("k", 0, 40, initval=0)
        pm.Normal("y", k, 2, observed=30)
        pm.Normal("x", pt.sqrt(1.0 * k))
        draws = through_pymc(2000, step(), chains=1).posterior
    assert_law(draws["x"] - np.sqrt(draws["k"]), stats.norm)
    assert any("uses PyTensor's" in line for line in said())


def test_any_other_reason_to_fall_back_is_told(monkeypatch, said):
    monkeypatch.setattr(program, "merged", lambda steps: 1 / 0)
    with pm.Model():
        pm.Normal("y", pm.Normal("b"), observed=[0.5, 2.0])
        native(5, tune=5, chains=1)
    (line,) = said()
    assert "ZeroDivisionError" in line
