"""Properties of the arrival times, the bound and the whitening, for arbitrary inputs."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import Z_LIMIT

from pymc_zigzag.maps import marginal
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.foreign import Callback, Foreign, Random
from pymc_zigzag.process import learning
from pymc_zigzag.process.arrivals import arrival_time, integrated_rate
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.state import Draws, Process
from pymc_zigzag.process.stated import StatedThinning
from pymc_zigzag.process.thinning import Thinning

seeded = settings(derandomize=True, deadline=None, database=None)
signed = st.floats(-50, 50).map(lambda value: round(value, 6))
positive = st.floats(1e-3, 50)
seeds = st.integers(0, 2**32)


@seeded
@given(signed, signed, positive)
def test_the_integrated_rate_agrees_with_quadrature(rate, growth, span):
    root = [np.clip(-rate / growth, 0, span)] if growth else None
    truth = integrate.quad(lambda t: max(rate + growth * t, 0), 0, span, points=root)[0]
    assert integrated_rate(rate, growth, span) == pytest.approx(truth, rel=1e-7, abs=1e-9)


@seeded
@given(signed, signed, positive)
def test_the_arrival_time_inverts_the_integrated_rate(rate, growth, mass):
    time = arrival_time(rate, growth, mass)
    if np.isinf(time):
        assert integrated_rate(rate, growth, 1e12) < mass
    else:
        assert integrated_rate(rate, growth, time) == pytest.approx(mass, rel=1e-4)


@numba.njit
def audit(process, state, time):
    learning.audit(process, state.bound, state.learner, time, time / 2)


@numba.njit
def learn(process, state, time):
    learning.learn(process, state.bound, state.learner, time)


def one_coordinate(base, offset, slope, velocity, gradient):
    process, state = Process(1), Thinning(1, 1e-4)
    state.bound.base[:], state.bound.offset[:], state.bound.slope[:] = base, offset, slope
    process.particle.velocity[:], process.trial.gradient[:] = velocity, gradient
    return process, state


@seeded
@given(signed, positive, positive, positive, st.sampled_from([-1.0, 1.0]), signed)
def test_the_audit_finds_the_distance_of_the_rate_from_its_bounds(
    base, offset, slope, time, velocity, gradient
):
    process, state = one_coordinate(base, offset, slope, velocity, gradient)
    audit(process, state, time)
    rates = np.maximum(velocity * base + np.array([-1, 1]) * (offset + slope * time), 0)
    rate = max(velocity * gradient, 0)
    truth = time / 2 * abs(rate - np.clip(rate, *rates))
    assert process.tally.missed_switches == pytest.approx(truth, abs=1e-9)


@seeded
@given(signed, positive, positive, st.floats(1.01, 9))
def test_a_violated_bound_learns_to_cover_the_error(base, slope, time, excess):
    process, state = one_coordinate(base, 0.0, slope, 1.0, base + excess * slope * time)
    learn(process, state, time)
    assert state.bound.slope[0] >= excess * slope * (1 - 1e-6)


def run_on_a_logistic(seed, offset, slope, curvature, count):
    """Thin the logistic density against a fixed bound, with no PyMC in between."""
    rng, engine = np.random.default_rng(seed), Engine(1)
    model = Callback(lambda x: [-2 * np.logaddexp(x[0] / 2, -x[0] / 2), -np.tanh(x[0] / 2)], 1, 2)
    engine.link(Foreign.of(model), 1e-16, Random.of(rng), engine.tally)
    engine.process.interval, engine.process.max_grad = 20, 10**6
    engine.method = method = StatedThinning(1, 1e-4, None, predicts=slope > 0)
    engine.launch(rng, tuning=False)
    bound = method.bound
    bound.offset[:], bound.slope[:], bound.curvature[:] = offset, slope, curvature
    engine.place(rng.logistic(size=1))
    draws = Draws.empty(count, 1)
    assert engine.run(draws, count, 10**9) == count
    return draws


@settings(seeded, max_examples=8)
@given(seeds, st.floats(0, 0.5), st.floats(0, 1), st.booleans())
def test_any_bound_that_holds_gives_the_same_process(seed, curvature, slack, constant):
    # The gradient lies in (-1, 1) and its slope in (0, 1/2]. Switches come at the rate 1/4.
    bound = (
        (1 + slack, 0, 0) if constant else (0, max(curvature, 0.5 - curvature) + slack, curvature)
    )
    draws = run_on_a_logistic(seed, *bound, count=1500)
    assert stats.kstest(draws.x[:, 0], "logistic").pvalue > 1e-5
    switches = draws.stats["n_switches"]
    assert abs(switches.mean() - 20 / 4) < Z_LIMIT * switches.std() / np.sqrt(len(switches))


def random_whitening(rng, size, rank):
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0][:rank]
    scale, speed = np.exp(rng.normal(size=(2, size)))
    return Whitening.diagonal(np.zeros(size), scale)._replace(
        basis=basis, stretch=np.expm1(rng.normal(size=rank)), speed=speed
    )


@seeded
@given(seeds, st.integers(1, 9), st.integers(0, 9))
def test_the_whitening_agrees_with_its_matrix(seed, size, rank):
    whitening = random_whitening(np.random.default_rng(seed), size, min(rank, size))
    matrix = whitening.forward(np.eye(size)).T
    np.testing.assert_allclose(whitening.transpose(np.eye(size)), matrix, atol=1e-10)
    np.testing.assert_allclose(whitening.inverse(matrix.T), np.eye(size), atol=1e-8)
    assert whitening.mean_speed() == pytest.approx(np.sqrt(np.sum(matrix**2) / size))


@seeded
@given(signed, st.floats(0, 2), st.floats(0, 2), signed)
def test_inverting_a_marginal_transform_undoes_it_and_carries_the_gradient(y, left, right, slope):
    marginals = np.array([[0.3], [0.7], [left], [right]])
    ys = y + np.array([[-1e-4], [0], [1e-4]])
    x = marginal.apply(marginals, ys.copy())
    back, gradient, log_jacobian = marginal.invert(marginals, x, np.full((3, 1), slope))
    np.testing.assert_allclose(back, ys, atol=1e-9)
    assert np.exp(log_jacobian[1]) == pytest.approx((x[2, 0] - x[0, 0]) / 2e-4, rel=1e-6)
    potential = slope * x[:, 0] - log_jacobian
    assert gradient[1, 0] == pytest.approx((potential[2] - potential[0]) / 2e-4, rel=1e-5, abs=1e-5)
