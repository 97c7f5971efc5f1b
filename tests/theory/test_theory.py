"""The quadrature against closed forms, and direct simulation against the quadrature."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats
from support import assert_replicates, one_variable

from pymc_zigzag import direct, theory

pytestmark = pytest.mark.slow

ROOT = np.sqrt(2 / np.pi)
# For the standard normal and f = x^k: σ² / ROOT, Langevin's σ², and ESS per switch.
MOMENTS = {
    1: (2, 2, 1.5708),
    2: (4, 2, 1.5708),
    3: (40, 22, 1.1781),
    4: (228, 84, 1.32278),
    5: (2432, 898, 1.22073),
    6: (23940, 6990, 1.33459),
}


def identity(x):
    return x


@pytest.fixture(scope="module")
def normal():
    return one_variable(pm.Normal)


@pytest.fixture(scope="module")
def student():
    with pm.Model() as model:
        nu = pm.Data("nu", 1.0)
        pm.StudentT("x", nu=nu)

    def with_freedom(value):
        nu.set_value(float(value))
        return model

    return with_freedom


@pytest.mark.parametrize("k", MOMENTS)
def test_gaussian_moments(normal, k):
    zigzag, langevin, per_switch = MOMENTS[k]
    assert theory.asymptotic_variance(normal, lambda x: x**k) == pytest.approx(zigzag * ROOT)
    assert theory.langevin_variance(normal, lambda x: x**k) == pytest.approx(langevin)
    assert theory.ess_per_switch(normal, lambda x: x**k) == pytest.approx(per_switch, rel=1e-5)


@pytest.mark.parametrize("a", [0.3, 1.0, 7.0])
def test_gaussian_tail_probabilities(normal, a):
    p, root = stats.norm.sf(a), np.sqrt(2 * np.pi)
    truth = (
        -4 * a * (1 - p) * p
        + (4 * (1 - 2 * p) * np.exp(-(a**2) / 2) + (8 - 2 * np.pi) * p**2) / root
    )
    assert theory.asymptotic_variance(normal, lambda x: x >= a) == pytest.approx(truth, 1e-6, 0)
    scalar_only = theory.asymptotic_variance(normal, lambda x: 1 if x >= a else 0)
    assert scalar_only == pytest.approx(truth, 1e-6, 0)


def test_student_t(student):
    for nu, variance, rate in [(4, 40 / 3, 0.375), (6, 5.14393, 0.382733), (8, 3.63655, 0.386699)]:
        assert theory.asymptotic_variance(student(nu), identity) == pytest.approx(
            variance, rel=1e-5
        )
        assert theory.switching_rate(student(nu)) == pytest.approx(rate, rel=1e-5)
    assert theory.asymptotic_variance(student(2), lambda x: x >= 5) == pytest.approx(
        0.371378, rel=1e-5
    )


def test_the_edge_of_the_central_limit_theorem(student, normal):
    nu, a = 1.05, 5.0
    p, z = stats.t(nu).sf(a), 1 / stats.t(nu).pdf(0)
    truth = (4 * (1 - 2 * p) * (1 + a**2 / nu) ** ((1 - nu) / 2) + 8 * p**2) * nu / (z * (nu - 1))
    truth -= 4 * a * (1 - p) * p + z * p**2
    assert theory.asymptotic_variance(student(nu), lambda x: x >= a) == pytest.approx(
        truth, rel=1e-5
    )
    assert theory.asymptotic_variance(student(1), lambda x: x >= a) == np.inf
    assert theory.langevin_variance(student(2), lambda x: x >= a) == np.inf
    for nu in (0.5, 1, 2, 3):
        assert theory.asymptotic_variance(student(nu), identity) == np.inf
    assert theory.ess_per_switch(student(3), identity) == 0
    assert theory.langevin_variance(student(4), identity) == np.inf
    assert theory.asymptotic_variance(student(4), identity, excess_rate=0.1) == np.inf
    assert theory.switching_rate(student(2), lambda x: x**2) == np.inf
    assert theory.asymptotic_variance(normal, lambda x: np.exp(x**2 / 3)) == np.inf
    assert theory.asymptotic_variance(normal, lambda x: 1 / abs(x - 0.3)) == np.inf


@pytest.mark.parametrize(("mu", "sd"), [(1e4, 1e-3), (-3, 1e7), (0, 1e-8)])
def test_narrow_wide_and_off_centre(mu, sd):
    with pm.Model() as model:
        pm.Potential("density", -0.5 * ((pm.Flat("x") - mu) / sd) ** 2)
    assert theory.asymptotic_variance(model, identity) == pytest.approx(2 * ROOT * sd**3, 1e-5, 0)


def test_a_transformed_variable_moves_on_its_unconstrained_scale():
    assert theory.ess_per_switch(one_variable(pm.LogNormal, 2, 0.5), np.log) == pytest.approx(
        np.pi / 2
    )
    # Any unimodal density switches at the rate of its peak.
    assert theory.switching_rate(one_variable(pm.Beta, 1, 1)) == pytest.approx(0.25)
    assert theory.asymptotic_variance(one_variable(pm.HalfCauchy, 1), identity) == np.inf


def test_two_modes_against_a_plain_grid():
    weights, mu, sd = np.array([0.3, 0.7]), np.array([-3.0, 2.0]), np.array([0.2, 1.0])
    model = one_variable(pm.NormalMixture, w=weights, mu=mu, sigma=sd)
    x = np.linspace(-4.4, 9, 400_001)[:, None]
    parts = weights * stats.norm.pdf(x, mu, sd)
    pi, slope = parts.sum(axis=1), (parts * (x - mu) / sd**2).sum(axis=1)
    above = (weights * (mu - weights @ mu) * stats.norm.sf(x, mu, sd) + parts * sd**2).sum(axis=1)
    truth = 2 * integrate.trapezoid(np.abs(slope) * above**2 / pi**2, x[:, 0])
    assert theory.asymptotic_variance(model, identity) == pytest.approx(truth, rel=1e-4)


def test_the_diffusion_limit(normal):
    limit, x = theory.diffusion_limit(normal, lambda x: 1 + x**2), np.linspace(-3, 3, 7)
    np.testing.assert_allclose(limit.drift(x), -x / 2 / (1 + x**2) - x / (1 + x**2) ** 2, atol=1e-8)
    np.testing.assert_allclose(limit.diffusion(x), (1 + x**2) ** -0.5)
    with pytest.raises(ValueError, match="above 0"):
        theory.diffusion_limit(normal, 0)


def test_what_the_theory_does_not_cover(normal):
    with pytest.raises(ValueError, match="one continuous scalar"):
        theory.switching_rate(one_variable(pm.Normal, shape=2))
    with pytest.raises(ValueError, match="proper"):
        theory.switching_rate(one_variable(pm.Flat))
    with pytest.raises(ValueError, match="periodic"):
        theory.switching_rate(one_variable(pm.VonMises))
    for beyond, fault in ((-np.inf, "wall"), (-1.0, "jump")):
        with pm.Model() as model:
            pm.Potential("cut", pt.switch(pm.Normal("x") < 2, 0.0, beyond))
        with pytest.raises(ValueError, match=fault):
            theory.switching_rate(model)
    with pytest.raises(ValueError, match=r"`f`.*NaN"):
        theory.asymptotic_variance(normal, np.log)
    with pytest.raises(ValueError, match="excess_rate"):
        theory.switching_rate(normal, identity)


def test_simulated_moments_have_the_variances_of_the_table():
    path = direct.gaussian(duration=1000, chains=4000, random_seed=1)
    for k, (variance, _, _) in MOMENTS.items():
        errors = path.moment(k, by_chain=True)["x"] - stats.norm.moment(k)
        assert_replicates(1000 * errors**2, variance * ROOT)


@pytest.mark.parametrize(
    "rate", [None, 0.7, lambda x: np.exp(-abs(x - 1))], ids=["none", "constant", "function"]
)
def test_simulated_variances_follow_the_theory(rate):
    model = one_variable(pm.StudentT, nu=8, mu=1, sigma=0.5)
    path = direct.student_t(8, 1, 0.5, duration=500, chains=3000, excess_rate=rate, random_seed=1)
    errors = path.tail_probability(1.4, by_chain=True)["x"] - stats.t(8, 1, 0.5).sf(1.4)
    assert_replicates(errors, 0)
    assert_replicates(500 * errors**2, theory.asymptotic_variance(model, lambda x: x >= 1.4, rate))


def laplace_inverse(x, theta, mass):
    return max(-theta * x, 0.0) + mass


@pytest.mark.parametrize(
    "inverse",
    [laplace_inverse, lambda x, theta, mass: math.fsum([laplace_inverse(x, theta, mass)])],
    ids=["compiled", "python"],
)
def test_a_users_own_inverse(inverse):
    path = direct.from_inverse(inverse, duration=40, chains=2000, random_seed=1)
    assert stats.kstest(path.position(40)["x"], "laplace").pvalue > 1e-4


def test_bad_arguments_to_direct_simulation():
    def broken(x, theta, mass):
        raise RuntimeError("no root")

    with pytest.raises(RuntimeError, match="no root"):
        direct.from_inverse(broken, duration=1)
    with pytest.raises(ValueError, match=r"`inverse`.*returned -1"):
        direct.from_inverse(lambda x, theta, mass: -1.0, duration=1)
    with pytest.raises(ValueError, match="exactly one"):
        direct.gaussian()
    with pytest.raises(ValueError, match="`nu`"):
        direct.student_t(0, duration=1)
    with pytest.raises(ValueError, match="`start`"):
        direct.gaussian(duration=1, chains=3, start=[0, 1])
    with pytest.raises(ValueError, match="no gradients"):
        direct.gaussian(duration=100).ess_per_gradient()
