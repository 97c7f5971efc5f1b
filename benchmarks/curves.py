"""Everyday models whose posteriors are curved or kinked, on simulated data.

Each function fills the enclosing model.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit


def changepoints():
    """A piecewise linear trend, with a Laplace prior on each change of slope."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 500)
    hinges = np.maximum(t[:, None] - np.linspace(0.04, 0.8, 20), 0)
    waves = np.column_stack([f(14 * np.pi * k * t) for k in (1, 2, 3) for f in (np.sin, np.cos)])
    y = rng.normal(1 + 0.5 * t - hinges[:, 6] + 0.8 * hinges[:, 13] + 0.1 * waves[:, 0], 0.08)
    line = pm.Normal("level", 0, 3) + pm.Normal("slope", 0, 3) * t
    trend = line + hinges @ pm.Laplace("change", 0, 0.1, shape=20)
    pm.Normal("y", trend + waves @ pm.Normal("season", shape=6), pm.HalfNormal("sd"), observed=y)


def plateau():
    """A curve that has only begun to level off, so that its top and its rate trade off."""
    rng, t = np.random.default_rng(0), np.linspace(0.1, 3, 30)
    y = rng.normal(2.5 - 1.5 * np.exp(-0.4 * t), 0.05)
    rise = pm.HalfNormal("rise", 5) * pt.exp(-pm.LogNormal("rate", -1, 1) * t)
    pm.Normal("y", pm.Normal("top", 0, 5) - rise, pm.HalfNormal("sd"), observed=y)


def gompertz_curves():
    """Precise sizes of 25 plants that are still growing, with three effects for each."""
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 10)[:, None]
    typical = {"top": 1.0, "delay": 1.2, "rate": -0.5}  # On the log scale.

    def size(top, delay, rate):
        return pt.exp(top - pt.exp(delay - pt.exp(rate) * t))

    y = rng.normal(size(*(rng.normal(mean, 0.25, 25) for mean in typical.values())).eval(), 0.02)
    plants = (
        pm.Normal(name, pm.Normal(f"{name}_mean"), pm.HalfNormal(f"{name}_sd", 0.5), shape=25)
        for name in typical
    )
    pm.Normal("y", size(*plants), pm.HalfNormal("sd", 0.2), observed=y)


def media_mix():
    """Sales that follow past spending on five channels, with diminishing returns."""
    rng, lags = np.random.default_rng(0), np.arange(6)
    spend = np.lib.stride_tricks.sliding_window_view(rng.beta(1, 2, (155, 5)), 6, axis=0)[..., ::-1]

    def sales(decay, rate, top):
        weights = decay[:, None] ** lags
        return pt.tanh(rate * (spend * weights).sum(-1) / weights.sum(-1)) @ top

    y = rng.normal(0.5 + sales(np.full(5, 0.4), 1.5, np.linspace(0, 0.4, 5)).eval(), 0.05)
    channels = (pm.Beta("decay", 1, 3, shape=5), pm.Gamma("rate", 3, 2, shape=5))
    mean = pm.Normal("base") + sales(*channels, pm.HalfNormal("top", shape=5))
    pm.Normal("y", mean, pm.HalfNormal("sd"), observed=y)


def network():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(250, 4))
    y = rng.random(250) < expit(2 * x[:, 0] * x[:, 1] + x[:, 2])
    hidden = pt.tanh(x @ pm.Normal("inner", shape=(4, 6)) + pm.Normal("offset", shape=6))
    pm.Bernoulli("y", logit_p=hidden @ pm.Normal("outer", shape=6), observed=y)


def overlapping_mixture():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice([-1.2, 0, 1.4], 400), 0.5)
    centres = pm.Normal("centre", [-1, 0, 1], transform=pm.distributions.transforms.ordered)
    spreads, shares = pm.LogNormal("sd", -0.7, 0.4, shape=3), pm.Dirichlet("share", np.full(3, 3))
    pm.NormalMixture("y", shares, centres, spreads, observed=y)


CURVES = {
    build.__name__: build
    for build in (changepoints, plateau, gompertz_curves, media_mix, network, overlapping_mixture)
}
