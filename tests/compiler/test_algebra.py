"""Dense algebra goes straight to LAPACK, and a Gaussian's gradient has its closed form."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from pytensor.tensor.linalg import cho_solve, cholesky, solve_triangular
from support import compiled_and_true

from pymc_zigzag.compiler.codegen import factors
from pymc_zigzag.compiler.codegen.calls import Calls
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.graph.ops import op_name

N = 20
RNG = np.random.default_rng(0)
A, B, Y = RNG.normal(size=(N, N)), RNG.normal(size=(N, 12)), RNG.normal(size=(5, N))
WEIGHTS = np.arange(5.0)


@pytest.fixture(autouse=True)
def _nothing_for_numba(monkeypatch):
    monkeypatch.setattr(Calls, "address", lambda _, node, *a, **k: pytest.fail(str(node)))


@pytest.fixture(params=["loops", "lapack"])
def _either_way(request, monkeypatch):
    if request.param == "lapack":
        monkeypatch.setattr(factors, "LARGEST", 0)


either_way = pytest.mark.usefixtures("_either_way")


def matrix():
    """It is not symmetric, so only the right triangle gives the right answer."""
    return pt.as_tensor(A * 0.1) * pm.Normal("row", shape=N) + pt.exp(
        pm.Normal("s") / 4
    ) * 9 * np.eye(N)


def assert_right(model):
    call, ours, true = compiled_and_true(model)
    assert call.program is not None
    np.testing.assert_allclose(ours, true, rtol=1e-8, atol=1e-9)
    return [op_name(node) for node in toposort(call.compiled.prepared)]


RIGHT_SIDES = {
    "vector": lambda: pm.Normal("b", shape=N),
    "columns": lambda: pm.Normal("b", shape=(N, 3)),
    "rows": lambda: pm.Normal("b", shape=(3, N)).T,
    "data": lambda: pt.as_tensor(B),
    "identity": lambda: pt.eye(N),
}


@either_way
@pytest.mark.parametrize("side", RIGHT_SIDES)
@pytest.mark.parametrize("lower", [True, False])
def test_factors_and_solves_in_any_layout(side, lower):
    with pm.Model() as model:
        square, b = matrix(), RIGHT_SIDES[side]()
        root = cholesky(square, lower=lower)
        results = [
            solve_triangular(root, b, lower=lower),
            solve_triangular(square.T, b, lower=not lower),
        ]
        if pm.__version__ >= "6":  # PyTensor 2 has no gradient for it.
            results.append(cho_solve((root, lower), b))
        pm.Potential("all", sum(pt.sin(k + result).sum() for k, result in enumerate(results)))
    assert_right(model)


def test_products_in_any_layout():
    with pm.Model() as model:
        square, wide = matrix(), pm.Normal("wide", shape=(12, N))
        products = [square @ B, wide @ square.T, square.T @ wide.T, B.T @ square[::-1]]
        pm.Potential("all", sum(pt.sin(product).sum() for product in products))
    assert_right(model)


@either_way
def test_a_matrix_that_is_not_positive_definite_has_no_density():
    with pm.Model() as model:
        pm.Potential("corner", cholesky(np.eye(2) + pm.Normal("r") * 0.3 * (1 - np.eye(2)))[1, 0])
    call, _, _ = compiled_and_true(model)
    logp = Evaluator(call.foreign)(np.array([[5.0], [0.5]]))[:, 0]
    assert list(np.isfinite(logp)) == [False, True]


def gaussian_process():
    cov = pm.gp.cov.Matern52(2, pm.LogNormal("length", shape=2))
    pm.gp.Marginal(cov_func=cov).marginal_likelihood("y", A[:, :2], Y[0], pm.HalfNormal("noise"))


def weighted_rows():
    rows = pm.logp(pm.MvNormal.dist(pm.Normal("mean", shape=N), matrix()), Y)
    pm.Potential("y", (WEIGHTS * pt.tanh(rows / 50)).sum())


GAUSSIANS = {
    "process": gaussian_process,
    "rows": lambda: pm.MvNormal("y", pm.Normal("mean", shape=N), matrix(), observed=Y),
    "weighted": weighted_rows,
    "free": lambda: pm.MvNormal("x", np.zeros(N), matrix()),
    "student": lambda: pm.MvStudentT("y", 4, mu=np.zeros(N), scale=matrix(), observed=Y),
}


@either_way
@pytest.mark.parametrize("kind", GAUSSIANS)
def test_the_closed_form_is_the_gradient(kind):
    with pm.Model() as model:
        GAUSSIANS[kind]()
    names = assert_right(model)
    assert sum("Solve" in name for name in names) <= 4


@pytest.mark.parametrize("size", [40, 45])
@pytest.mark.parametrize("use", ["marginal", "latent", "upper", "also whole"])
def test_half_of_a_kernel_is_computed_where_a_factor_reads_no_more(use, size):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 9, (size, 2)), rng.normal(size=size)
    with pm.Model() as model:
        kernel = pm.LogNormal("height") * pm.gp.cov.Matern32(2, pm.LogNormal("length", shape=2))(x)
        kernel += pm.LogNormal("noise") * np.eye(size)
        if use == "marginal":
            pm.MvNormal("y", np.zeros(size), kernel, observed=y)
        else:
            pm.Normal(
                "y", cholesky(kernel, lower=use != "upper") @ pm.Normal("v", shape=size), observed=y
            )
        if use == "also whole":
            pm.Potential("whole", pt.sin(kernel @ y).sum())
    call, ours, true = compiled_and_true(model)
    np.testing.assert_allclose(ours, true, rtol=1e-6, atol=1e-6)
    exponentials = [s for s in call.program.steps if getattr(s, "function", "") == "Exp"]
    assert any(step.triangle for step in exponentials) == (use != "also whole")


def test_a_mask_in_a_scan_needs_no_other_compiler():
    def step(seen, level, gain):
        error = seen - level
        return level + gain * pt.set_subtensor(error[pt.isnan(seen)], 0.0)

    with pm.Model() as model:
        seen = np.where(Y > 1, np.nan, Y)
        start, gain = pm.Normal("start", shape=N), pm.Normal("gain")
        levels = pytensor.scan(step, pt.as_tensor(seen), start, gain, return_updates=False)
        pm.Potential("end", -(levels**2).sum() / 100)
    assert_right(model)
