"""The parts that give any term a curvature: roles, sparsity, quadrature and the fitted map."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from likelihoods import KINDS
from scipy import sparse

from pymc_zigzag.compiler.target import Binding, Target
from pymc_zigzag.graph import sparsity
from pymc_zigzag.graph.layout import Layout
from pymc_zigzag.graph.logp import logp_of, simplified
from pymc_zigzag.rewrites.transport.fit import curvature
from pymc_zigzag.rewrites.transport.fit.fitter import Fitter
from pymc_zigzag.rewrites.transport.read.roles import Roles

seeded = settings(derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)


def hyperparameters(model):
    variables = model.value_vars
    shapes = {v.name: np.zeros(v.type.shape) for v in variables}
    logp = simplified([logp_of(model)])[0]
    found = []
    for order in (variables, variables[::-1]):
        roles = Roles(model, logp, order, Layout.of(model, order, shapes))
        assert roles.is_hierarchy()
        found.append(set(roles.names(roles.hyper)))
    assert found[0] == found[1]
    return found[0]


@pytest.mark.parametrize("kind", KINDS)
def test_hyperparameters_are_those_that_set_a_spread(kind):
    with pm.Model() as model:
        KINDS[kind]()
    assert hyperparameters(model) == {v.name for v in model.free_RVs if v.name.startswith("h_")}


@seeded
@given(seeds, st.integers(1, 40), st.floats(0.01, 0.3))
def test_no_row_has_two_columns_of_one_colour(seed, size, density):
    seen = np.random.default_rng(seed).random((30, size)) < density
    colours = sparsity.colour(sparse.csr_array(seen), size)
    np.testing.assert_array_equal(colours >= 0, seen.any(axis=0))
    assert all(len(set(colours[row])) == row.sum() for row in seen)


def test_quadrature_gives_the_mean_slope_and_curvature_of_a_cubic():
    def cubic(signs):
        a, b = curvature.NODE * signs + [1, 2]
        return np.array([a**3 + a * b**2])

    slope, hessian = curvature.differences(cubic, np.ones((1, 2), bool))
    # For a ~ N(1, 1) and b ~ N(2, 1): E[3a² + b²] = 11 and E[2ab] = 4.
    np.testing.assert_allclose(slope / curvature.NODE, [[11, 4]])
    np.testing.assert_allclose(hessian / curvature.NODE**2, [[[6, 4], [4, 2]]])


@seeded
@given(seeds, st.integers(1, 6))
def test_any_curvature_becomes_semi_definite_and_a_definite_one_stays(seed, k):
    root = np.random.default_rng(seed).normal(size=(20, k, k))
    arguments, definite = np.arange(20 * k).reshape(20, k) % 7, root @ root.swapaxes(1, 2)
    made = curvature.semi_definite(root + root.swapaxes(1, 2), arguments)
    assert np.linalg.eigvalsh(made).min() > -1e-12
    np.testing.assert_allclose(curvature.semi_definite(definite, arguments), definite, atol=1e-9)


def fitted(build):
    with pm.Model() as model:
        build()
    point = model.initial_point(0)
    target = Target(model, model.value_vars, point)
    roles, call = (
        Roles(model, target.logp, target.variables, target.layout),
        Binding(target, point).call,
    )
    fitter = Fitter(roles, target.values(point), call.foreign, lambda: None)
    fitter.call = call  # It owns what the compiled model reads.
    with np.errstate(all="ignore"):
        return fitter, fitter.fit(forced=True)


QUICK = ("location-scale", "beta")


@pytest.mark.parametrize(
    "kind", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]
)
def test_a_fitted_map_is_exact_and_whitens_as_the_hyperparameters_move(kind):
    fitter, fit = fitted(KINDS[kind])
    transport, layout, rng = fit.transport, fitter.roles.layout, np.random.default_rng(0)
    hyper, latent = transport.map.hyper, transport.map.latent
    u = rng.normal(size=(200, layout.size))
    u[:, hyper] = fit.hyper.position(u[:, hyper])

    moves, one = 1e-5 * np.eye(layout.size), u[0]
    np.testing.assert_allclose(transport.backward(transport(one), layout), one, atol=1e-7)
    jacobian = (transport(one + moves) - transport(one - moves)) / 2e-5
    truth = fitter.plain(transport(u[:1]))[0, 0] + np.linalg.slogdet(jacobian)[1]
    output = fitter.mapped(u)
    assert output[0, 0] == pytest.approx(truth, abs=1e-4)
    slopes = (fitter.mapped(one + moves) - fitter.mapped(one - moves))[:, 0] / 2e-5
    np.testing.assert_allclose(output[0, 1:], slopes, rtol=1e-4, atol=1e-4)

    far = np.zeros((50, layout.size))
    far[:, hyper] = fit.hyper.centre + rng.uniform(-6, 6, (50, len(hyper)))
    assert np.isfinite(transport(far)).all()
    # For a standard normal the gradient is -ξ. What is left over is less than that.
    assert np.median((output[:, 1 + latent] + u[:, latent]).std(axis=0)) < 0.6


@pytest.mark.parametrize("prior", ["gamma", "student", "laplace"])
def test_the_map_follows_a_prior_that_is_not_gaussian_down_its_funnel(prior):
    def build():
        s = pm.LogNormal("s", -1.5, 0.3)
        {
            "gamma": lambda: pm.Gamma("x", s**-2, s**-2, shape=6),
            "student": lambda: pm.StudentT("x", 5, sigma=s, shape=6),
            "laplace": lambda: pm.Laplace("x", 0, s, shape=6),
        }[prior]()

    transport = fitted(build)[1].transport
    widths = [np.ptp(transport(np.c_[[h, h], [[1] * 6, [-1] * 6]])[:, 1]) for h in (-1.5, -5.5)]
    assert np.log(widths[0] / widths[1]) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("law", [pm.Gamma, pm.InverseGamma])
def test_the_map_stays_centred_as_the_shape_of_a_prior_moves(law):
    """Its logp has `x` both in `exp x` and times the shape. The mode of `x` is 0 at any shape."""

    def build():
        shape = pm.LogNormal("shape", 3, 0.3)
        law("x", shape, shape, shape=6)

    u = np.zeros((2, 7))
    u[:, 0] = [1.5, 4.5]
    centres, spreads = fitted(build)[1].transport(u)[:, 1:], np.exp(-u[:, :1] / 2)
    assert np.abs(centres / spreads).max() < 0.5


def test_a_term_that_cannot_be_read_gets_the_curvature_of_its_readable_twin():
    y = np.random.default_rng(0).normal(size=8)

    def model(through):
        theta = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=8)
        pm.Normal("y", through(theta), 0.5, observed=y)

    def looped(theta):
        return pytensor.scan(lambda t: 2 * t, [theta], return_updates=False)

    fitter, unread = fitted(lambda: model(looped))
    exact = fitted(lambda: model(lambda theta: 2 * pt.as_tensor(theta)))[1]
    assert fitter.builder.unread
    u = np.zeros((3, 10))
    u[:, 1] = [-3, 0, 1]
    np.testing.assert_allclose(unread.transport(u), exact.transport(u), atol=1e-5)
    found, truth = (fit.transport.forward(u.copy()) for fit in (unread, exact))
    np.testing.assert_allclose(found, truth, atol=1e-5)


def test_the_map_of_many_gamma_effects_is_centred_on_their_shape_and_rate():
    """The base rate can undo any shape and rate, so those two keep their priors, or nearly."""
    y = np.random.default_rng(0).poisson(0.3, 3000)

    def build():
        effects = pm.Gamma("x", pm.Normal("shape", 45), pm.Normal("rate", 45), shape=len(y))
        pm.Poisson("y", pm.Gamma("base", 0.01, 0.01) * effects, observed=y)

    np.testing.assert_allclose(fitted(build)[1].hyper.centre[:2], [45, 45], atol=1)
