"""What is made of a graph gives PyTensor's own numbers, and finds its kinks and jumps."""

import itertools

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from scipy import sparse, stats
from support import PythonNormal, assert_gaussian, assert_mean, native, python_normal, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.graph.canonical import canonical, unknown_ops
from pymc_zigzag.graph.interpreter import evaluate
from pymc_zigzag.rewrites.subsampling.corners import JUMP, KINK, find_corners

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3000, 2))
Y = X @ [0.5, 0.02] + RNG.normal(size=len(X))
SHORT = {"draws": 50, "tune": 50, "chains": 2}
slow = pytest.mark.slow


def by_pytensor(inputs, outputs, *values):
    return pytensor.function(inputs, outputs, mode=Mode("py", None))(*values)


def loop(step, **inputs):
    return pytensor.scan(step, **inputs, return_updates=False)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int64", "float32", "float64"])
def test_the_interpreter_computes_in_the_type_that_pytensor_does(dtype):
    x, values = pt.vector(dtype=dtype), np.array([1, 2, 7, 50, 80], dtype)
    exact = values.astype(float)
    cases = {
        pt.log(x): np.log(exact),
        pt.exp(x): np.exp(exact),
        pt.sqrt(x): np.sqrt(exact),
        pt.sin(x): np.sin(exact),
        pt.softplus(x): np.logaddexp(0, exact),
        1 / x: 1 / exact,
        x**-0.5: exact**-0.5,
        pt.mul(x, x, np.float64(0.1)): 0.1 * exact**2,
        pt.add(x, x, x, x, np.float64(0.5)): 4 * exact + 0.5,
        x.sum() / 3: exact.sum() / 3,
    }
    found = evaluate(list(cases), {x: values})
    for (graph, truth), value in zip(cases.items(), found, strict=True):
        assert value.dtype == graph.dtype
        np.testing.assert_allclose(value, truth, rtol=4 * np.finfo(graph.dtype).eps)


def test_equal_spellings_keep_their_values_and_gradients():
    g, b, inner = pt.lvector(), pt.dvector(), pt.dvector()
    spellings = [
        pt.switch(g, b, 0),
        pt.where(pt.eq(g, 0), 0.0, b),
        pt.switch(g > 0, b, pt.zeros(3)),
        pt.switch(g, b, 1),
        pt.switch(1 - g, b, 0),
        pt.dot(b, g * b),
        OpFromGraph([inner], [pt.tanh(inner)])(g * b),
        pt.special.softmax(g * b) * b,
    ]
    graphs = [
        [*own, *(pt.grad(s.sum(), b) for s in own)]
        for own in (spellings, canonical(spellings, [g]))
    ]
    values = np.array([1, 0, 1]), np.array([0.3, -1.2, 2.0])
    for written, read in zip(*(by_pytensor([g, b], own, *values) for own in graphs), strict=True):
        np.testing.assert_allclose(read, written, atol=1e-14)


def test_an_inner_graph_keeps_the_gradient_that_it_states():
    a, keyword = pt.dscalar(), "lop_overrides" if pytensor.__version__[0] == "2" else "pullback"
    stated = {keyword: lambda inputs, outputs, upstream: [3 * upstream[0] * inputs[0] ** 2]}
    cube = OpFromGraph([a], [pytensor.gradient.zero_grad(a) ** 3], **stated)
    (read,) = canonical([cube(a)])
    assert by_pytensor([a], [read, pt.grad(read, a)], 2.0) == [8, 12]


CORNERS = {
    "max": (lambda b: pt.max(X[:20] * b, axis=1), {KINK}),
    "min": (lambda b: pt.min(X[:20] * b, axis=1), {KINK}),
    "sort": (lambda b: pt.sort(X[:20] * b, axis=1)[:, 0], {KINK}),
    "arctan2": (lambda b: pt.arctan2(b[0] * X[:20, 0], -1 - b[1] ** 2), {JUMP}),
    "cast": (lambda b: X[:20, 0] * b[0].astype("int64"), {JUMP}),
    "scan": (
        lambda b: loop(lambda x, b: x * pt.floor(b), sequences=X[:3, 0], non_sequences=b[0]),
        {JUMP},
    ),
    "smooth-max": (lambda b: pt.logsumexp(X[:20] * b, axis=1), set()),
    "smooth-switch": (lambda b: X[:20, 0] * pt.switch(b[0] > 0, b[0] ** 3, 0), set()),
}


@pytest.mark.parametrize("kind", CORNERS)
def test_kinks_and_jumps_are_found(kind):
    (build, truth), b = CORNERS[kind], pt.dvector(shape=(2,))
    segments = np.array([[[-1.3, 0.4], [1.6, 0.9]], [[0.8, -1.0], [-0.7, 1.1]]])
    assert find_corners(canonical([build(b)])[0], [b], lambda x: {b: x}, segments) == truth


@slow
@pytest.mark.parametrize("inside", ["scan", "blockwise"])
def test_an_index_that_moves_out_of_range_inside_another_op(inside):
    table = pt.constant(np.zeros((2, 3)))
    with pm.Model():
        k = pt.floor(2 * pm.Normal("x")).astype("int64")
        if inside == "scan":
            picked = loop(lambda row, k: row[k], sequences=table, non_sequences=k)
        else:
            picked = pt.vectorize(lambda row, k: row[k : k + 9][k], "(n),()->()")(table, abs(k))
        pm.Potential("picked", picked.sum())
        with pytest.raises(IndexError, match=r"out of range at .*'x'"):
            native(500, tune=200)


@slow
@pytest.mark.parametrize("subsample", [False, True])
def test_a_shared_sparse_matrix(subsample):
    design = X * (np.abs(X) > 1)
    with pm.Model():
        matrix = pytensor.shared(sparse.csr_matrix(design))
        pm.Normal("y", ps.dot(matrix, pm.Normal("b", shape=2)), observed=Y)
        assert_gaussian(native(1000, chains=2, subsample=subsample).posterior["b"], design, Y)


@slow
def test_a_sum_in_float32_under_subsampling():
    x, y = (X + 1).astype("float32"), (Y + 20).astype("float32")
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("y", (x * pm.Normal("b", shape=2)).sum(axis=1), observed=y)
        assert_gaussian(native(1000, subsample=True).posterior["b"], x, y)


def test_an_unknown_op_is_named_where_a_variable_passes_through_it():
    x, data = pt.dvector(), pt.dvector()
    assert unknown_ops([PythonNormal()(x) + x.sum()], [x]) == ["PythonNormal"]
    assert unknown_ops([PythonNormal()(data) * pt.exp(x).sum()], [x]) == []


def test_a_model_that_needs_python_says_why_once(said):
    with python_normal():
        through_pymc(**SHORT)
    python, unknown = said()
    assert "through Python" in python
    assert "cannot compile the Op" in python
    assert "does not know the Op 'PythonNormal'" in unknown


def with_dims(rows, effect):
    with pm.Model(coords={"row": range(rows), "column": ["a", "b"]}) as model:
        x = pmd.Data("x", X[:rows], dims=("row", "column"))
        pmd.Normal(
            "y", x.dot(effect()), 1, observed=pmd.Data("data", Y[:rows], dims="row"), dims="row"
        )
    return model


@slow
@pytest.mark.parametrize("option", [{"subsample": True}, {"precondition": "transport"}], ids=str)
def test_named_dims_are_compiled_and_read(option, said, caplog):
    with with_dims(len(X), lambda: pmd.Normal("b", dims="column")):
        idata = through_pymc(1000, zz.ZigZag(**option))
    assert_gaussian(idata.posterior["b"], X, Y)
    assert said() == []
    assert ("Subsampling" if "subsample" in option else "through a transport") in caplog.text


@slow
@pytest.mark.parametrize("home", [pm, pmd], ids=["plain", "named"])
def test_named_dims_stick(home, said):
    if not hasattr(home, "Bernoulli"):
        pytest.skip("This `pymc.dims` has no Bernoulli.")

    def effect():
        flags = pmd.as_xtensor(home.Bernoulli("g", 0.5, dims="column"), dims=("column",))
        return flags * pmd.Normal("b", dims="column")

    with with_dims(10, effect):
        flags = native(2000, sticky=True).posterior["g"]
    sets, x = np.array(list(itertools.product([0, 1], repeat=2))), X[:10]
    weight = [stats.multivariate_normal.pdf(Y[:10], cov=(x * s) @ x.T + np.eye(10)) for s in sets]
    for k in range(2):
        assert_mean(flags[..., k], np.average(sets[:, k], weights=weight))
    assert said() == []


def test_a_view_of_a_read_only_constant_can_be_broadcast():
    base = np.array([3.0])
    view, x = base.reshape(1, 1), pt.matrix(shape=(1, 1))
    base.flags.writeable = False
    [filled] = evaluate([pt.second(pt.constant(np.zeros((4, 1))), x)], {x: view})
    np.testing.assert_array_equal(filled, np.full((4, 1), 3.0))


@pytest.mark.parametrize("options", [{}, {"subsample": True}], ids=["plain", "subsample"])
@pytest.mark.parametrize("ones", [lambda draw: pt.ones(draw.shape), pt.ones_like])
def test_the_shape_of_a_draw_is_not_random(ones, options):
    with pm.Model():
        mu = X @ pm.Normal("b", shape=2)
        pm.Potential("y", -0.5 * ones(2 * pm.Normal.dist(mu)) * (Y - mu) ** 2)
        assert_gaussian(native(1000, **options).posterior["b"], X, Y)


def test_the_shape_of_a_draw_lets_a_coefficient_stick():
    with pm.Model():
        mu = X[:20, 0] * (pm.Bernoulli("g", 0.5) * pm.Normal("b"))
        pm.Potential("y", -0.5 * pt.ones(pm.Normal.dist(shape=20).shape) * (Y[:20] - mu) ** 2)
        flags = native(sticky=True).posterior["g"]
    precision = 1 + X[:20, 0] @ X[:20, 0]
    odds = np.exp((X[:20, 0] @ Y[:20]) ** 2 / (2 * precision)) / np.sqrt(precision)
    assert_mean(flags, odds / (1 + odds))


def test_the_logp_of_a_mixture_in_a_potential_is_not_random():
    counts = np.array([0, 0, 3, 1])
    with pm.Model():
        rate = pt.exp(pm.Normal("a", shape=4))
        pm.Potential("y", pm.logp(pm.ZeroInflatedPoisson.dist(0.7, rate), counts))
        draws = native().posterior["a"]
    grid = np.linspace(-8, 8, 2001)
    weights = stats.norm.pdf(grid) * (0.3 + 0.7 * np.exp(-np.exp(grid)))
    assert_mean(draws[..., 0], np.average(grid, weights=weights))


@pytest.mark.parametrize("use", [pt.sum, lambda draw: draw[draw > 0].shape[0]])
def test_the_value_of_a_draw_is_random(use):
    with pm.Model():
        pm.Potential("y", pm.Normal("a") * use(pm.Normal.dist(shape=5)))
        with pytest.raises(ValueError, match="logp is random"):
            native()
