"""Periodic coordinates, which no map may stretch and which may have no gradient to turn them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats
from support import assert_law, assert_mean, native

import pymc_zigzag as zz

CHAINED = transforms.Chain([transforms.circular])


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"default_transform": CHAINED}, marks=pytest.mark.slow)],
    ids=["plain", "chained"],
)
def test_the_spread_of_angles_is_that_of_its_prior(options):
    """PyMC 5's Bessel function overflows at a high concentration, and the prior ends there."""
    grid = np.linspace(-12, 0, 1201)
    logp = pm.logp(pm.VonMises.dist(0, 4 / np.exp(grid)), 0.0).eval(mode="FAST_COMPILE")
    law = stats.truncnorm(grid[np.isfinite(logp)].min() / 2, np.inf, scale=2)
    with pm.Model():
        pm.VonMises("x", 0, 4 / pt.exp(pm.Normal("v", 0, 2)), shape=8, **options)
        assert_law(native(4000).posterior["v"], law, min_ess=100)


@pytest.mark.parametrize(
    "options", [{}, {"tune": 0}, {"method": "adjusted"}, {"precondition": "none"}], ids=str
)
def test_uniform_angles_are_independent(options):
    with pm.Model():
        pm.VonMises("a", 0, 1e-6, shape=2)
        a = native(2000, **options).posterior["a"].values
    assert_law(a[..., 0], stats.uniform(-np.pi, 2 * np.pi))
    for sign in (1, -1):
        assert_mean(np.cos(a[..., 0] + sign * a[..., 1]), 0)


@pytest.mark.slow
def test_a_hierarchy_beside_an_angle_keeps_its_transport(caplog):
    """The angle makes many turns, and the effects follow it."""
    caplog.set_level("INFO", logger="pymc")
    with pm.Model():
        a, v = pm.VonMises("a", 1, 0.5), pm.Normal("v", 0, 2)
        x = pm.Normal("x", 3 * pt.sin(a), pt.exp(v), shape=6)
        pm.Deterministic("offset", (x[0] - 3 * pt.sin(a)) / pt.exp(v))
        idata = native(2000)
        path = zz.Skeleton.from_idata(idata)
    assert "through a transport of 'x'" in caplog.text
    assert_law(idata.posterior["v"], stats.norm(0, 2))
    assert_law(idata.posterior["offset"], stats.norm)
    assert_law((idata.posterior["a"] - 1 + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(0.5))
    assert abs(path.mean()["v"]) < 4.5 * path.mcse()["v"]


def test_angles_that_only_hold_each_other():
    with pm.Model():
        a = pm.Uniform("a", -np.pi, np.pi, default_transform=transforms.circular, shape=2)
        pm.Potential("coupling", 3 * pt.cos(a[0] - a[1]))
        a = native(2000).posterior["a"].values
    assert_mean(np.cos(a[..., 0] - a[..., 1]), special.i1(3) / special.i0(3), min_ess=1000)
    assert_mean(np.cos(a[..., 0]), 0)
