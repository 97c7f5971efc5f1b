"""The diagnostics for many entries at once are ArviZ's own numbers."""

import arviz as az
import numpy as np
import pytest
from scipy import signal

from pymc_zigzag.compat.versions import tail_probabilities
from pymc_zigzag.reports.diagnostics import Diagnostics


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("chains", "count"), [(2, 4), (2, 7), (3, 50), (4, 301), (2, 1000)])
def test_they_are_those_of_arviz(chains, count):
    noise = np.random.default_rng(count).normal(size=(chains, count))
    series = [signal.lfilter([1], [1, -rho], noise) for rho in (-0.9, -0.3, 0, 0.5, 0.95, 1)]
    series += [
        np.round(series[3]),
        noise > 1,
        noise + np.arange(chains)[:, None],
        np.exp(9 * noise),
    ]
    series += [np.ones_like(noise), np.where(noise == noise.max(), np.nan, noise)]
    found = Diagnostics.of(np.stack(series, axis=-1))
    for k, draws in enumerate(np.array(series, float)):
        tail = az.ess(draws, method="tail", prob=tail_probabilities())
        expected = np.ravel([az.ess(draws), tail, az.rhat(draws)])
        np.testing.assert_allclose([column[k] for column in found], expected, rtol=1e-9)
