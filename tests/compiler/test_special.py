"""The vector code of the special functions, against SciPy over the whole range of doubles."""

import math
from decimal import Decimal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_zigzag.compiler.codegen import machine
from pymc_zigzag.compiler.codegen.calls import Calls
from pymc_zigzag.compiler.codegen.program import Program
from pymc_zigzag.density.runner import Evaluator
from pymc_zigzag.native.foreign import Foreign

TINY, HUGE = np.finfo(float).smallest_subnormal, np.finfo(float).max


def arguments():
    rng = np.random.default_rng(0)
    edges = [0, TINY, 2.0**-1022, 0.5, 1, 1.5, 2, 9, 36.7, 708.4, 709.78, 745.1, HUGE, np.inf]
    with np.errstate(over="ignore"):
        parts = [
            rng.integers(2**63, size=50_000).view(float),  # Every exponent, and some NaN.
            rng.integers(2**52, size=500).view(float),
            *(rng.uniform(0, top, 20_000) for top in (1, 3, 40, 750)),
            *(centre + 10 ** rng.uniform(-16, 0, 2000) * [[-1], [1]] for centre in (1, 2)),
            *(np.nextafter(edges, goal) for goal in (0, edges, np.inf)),
            np.arange(30),
            np.pi / 2 * np.r_[:100, rng.integers(700_000, size=2000)],
        ]
    x = np.concatenate([np.ravel(part) for part in parts])
    return np.r_[x, -x, np.nan]


def log1mexp(x):
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def sigmoid(x):
    return np.where(x < -700, np.exp(x), special.expit(x))  # SciPy's has no subnormals.


def gammaln(x):
    near_0 = (x != 0) & (np.abs(x) < 1e-300)  # SciPy's overflows at subnormals.
    return np.where(near_0, -np.log(np.abs(x)), np.where(np.isinf(x), np.inf, special.gammaln(x)))


def digamma(x):
    """SciPy's loses digits just above a negative integer."""
    above = (x < 0) & (x - np.rint(x) > 0)
    return np.where(
        above, special.psi(1 - x) - np.pi / np.tan(np.pi * (x - np.rint(x))), special.psi(x)
    )


@np.vectorize
def erfcx(x):
    """SciPy's rounds the square below 0."""
    if not -27 < x < 26.5:
        return special.erfcx(x)
    return float((Decimal(x) ** 2).exp() * Decimal(math.erfc(x)))


def reflected(function, term):
    """The size of the terms that cancel below 0."""
    return lambda x: np.where(x < 0, 1 + np.abs(function(1 - x)) + np.abs(term(x - np.rint(x))), 0)


def near_zeros(x):
    """SciPy's own error is absolute near the zeros of gammaln."""
    return (np.abs(x - 1.5) < 1.5) * 0.5


# The function, its truth, the ulps allowed, and a size below which the ulps are those of that size.
FUNCTIONS = {
    "exp": (pt.exp, np.exp, 2, None),
    "expm1": (pt.expm1, np.expm1, 3, None),
    "log": (pt.log, np.log, 2, None),
    "log1p": (pt.log1p, np.log1p, 3, None),
    "log1mexp": (pt.log1mexp, log1mexp, 4, None),
    "softplus": (pt.softplus, lambda x: -special.log_expit(-x), 4, None),
    "sigmoid": (pt.sigmoid, sigmoid, 4, None),
    "tanh": (pt.tanh, np.tanh, 4, None),
    "sin": (pt.sin, np.sin, 3, None),
    "cos": (pt.cos, np.cos, 3, None),
    "cube": (lambda x: x**3, lambda x: x**3, 2, None),
    "inverse_cube": (lambda x: x**-3, lambda x: x**-3.0, 6, None),
    "erf": (pt.erf, np.vectorize(math.erf), 6, None),
    "erfc": (pt.erfc, np.vectorize(math.erfc), 8, None),  # SciPy's rounds the square.
    "erfcx": (pt.erfcx, erfcx, 8, None),
    "gammaln": (
        pt.gammaln,
        gammaln,
        6,
        lambda x: near_zeros(x) + reflected(gammaln, lambda r: np.log(np.abs(r)))(x),
    ),
    "digamma": (
        pt.psi,
        digamma,
        6,
        lambda x: 2 + reflected(special.psi, np.reciprocal)(x),
    ),
}


def in_vectors(function, values):
    x = pt.dvector()
    program = Program([x], [x[0], function(x)], [np.ones(len(values))], Calls(pm.Model()))
    bound = program.bound_to([])
    return Evaluator(Foreign(bound.address, bound.context))(values[None])[0, 1:]


@pytest.mark.parametrize("processor", ["own", "generic"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_within_a_few_ulps(name, processor, monkeypatch):
    if processor == "generic":  # On x86 that has neither AVX nor a fused multiply-add.
        triple = machine.processor()[0]
        monkeypatch.setattr(machine, "processor", lambda: (triple, "generic", ""))
    function, truth, ulps, size = FUNCTIONS[name]
    x = arguments()
    with np.errstate(all="ignore"):
        found, wanted = in_vectors(function, x), truth(x)
        finite = np.isfinite(wanted) & (np.abs(wanted) < HUGE / 1.01)
        extreme = ~np.isfinite(wanted) & ~(np.abs(found) > HUGE / 1.01) | np.isinf(x)
        np.testing.assert_array_equal(found[extreme], wanted[extreme])
        np.testing.assert_array_equal(np.isnan(found), np.isnan(wanted))
        np.testing.assert_array_equal(*(np.sign(v[np.isinf(wanted)]) for v in (found, wanted)))
        scale = np.fmax(np.abs(wanted), size(x) if size else 0)
        error = (np.abs(found - wanted) / np.spacing(np.minimum(scale, HUGE / 2)))[finite]
    assert error.max() <= ulps, f"{error.max()} ulps at {x[finite][error.argmax()]!r}"


@pytest.mark.parametrize("power", [0.37, -1.7, 5.0, -6.0, 1e-300, 900.5, np.inf, np.nan])
def test_a_power_is_within_the_ulps_of_its_logarithm(power):
    with np.errstate(all="ignore"):
        x = arguments() * 1.0  # Libraries differ on a signalling NaN to the power 0.
        powers = np.where(np.arange(len(x)) % 11, power, 0.0)
        found = in_vectors(lambda x: x**powers, x)
        np.testing.assert_allclose(found, x**powers, rtol=80 * np.finfo(float).eps)


def test_a_whole_power_is_exact():
    powers = np.arange(-20.0, 20)
    np.testing.assert_array_equal(in_vectors(lambda x: x**powers, np.full(40, 2.0)), 2.0**powers)
