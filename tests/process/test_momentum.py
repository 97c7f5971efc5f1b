"""The adjusted method: its trajectories, and the tuning of their step and their length."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import assert_law, assert_replicates, chain_runner


def tuned(model, draws=2000, **options):
    """The method after warm-up, and the draws of four chains."""
    run, methods = chain_runner(model, method="adjusted", **options), []
    chains = [
        run(rng, 1000, draws, lambda chain: methods.append(chain.engine.method)).x
        for rng in np.random.default_rng(1).spawn(4)
    ]
    return methods, np.array(chains)


@pytest.mark.parametrize("n_steps", [1, 7])
def test_one_trajectory_keeps_a_target_with_a_wall_a_jump_and_a_kink(n_steps):
    """Each replicate starts at an exact draw, so it needs no mixing to be right."""
    with pm.Model() as model:
        x = pm.Normal("x", initval=0.1)
        pm.Laplace("y", x, 1)
        pm.Potential("steps", pt.switch(x < -1, -np.inf, pt.switch(x > 0.5, -1.0, 0.0)))
    rng, run = np.random.default_rng(1), chain_runner(model, method="adjusted", interval=9)
    x = rng.normal(size=6000)
    x = x[rng.random(len(x)) < (x > -1) * np.exp(-1.0 * (x > 0.5))]
    starts, ends = np.column_stack([x, rng.laplace(x)]), []
    for start in starts:

        def place(chain, start=start):
            chain.engine.place(start)
            chain.engine.method.step_size, chain.engine.method.steepness = 0.8, -0.3
            chain.engine.method.length = chain.engine.process.interval = 0.8 * n_steps

        ends.append(run(rng, 0, 1, place).x[0])
    ends = np.array(ends)
    assert (ends != starts).any(axis=1).mean() > 0.3
    for quantity in (lambda x, y: x, lambda x, y: 1.0 * (x > 0.5), lambda x, y: abs(y - x)):
        assert_replicates(quantity(*ends.T) - quantity(*starts.T), 0)


def test_the_length_grows_to_cross_what_the_whitening_leaves():
    with pm.Model() as model:
        pm.Normal("x", 0, [20, 1, 1])
    _, draws = tuned(model, precondition="none")
    assert (np.diff(draws[..., 0]).std(axis=1) > 10).all()  # At the first length it is below 3.
    assert_law(draws[..., 0], stats.norm(0, 20))


def test_steps_that_only_flip_are_not_taken_for_a_success():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 0.01)
    _, draws = tuned(model, precondition="diagonal")
    assert ((np.diff(draws[..., 0]) != 0).mean(axis=1) > 0.5).all()
    assert_law(draws[..., 0], stats.norm, min_ess=100)


def test_jumps_do_not_shrink_the_step_without_end():
    """No shorter step would have more trajectories accepted across them."""
    with pm.Model() as model:
        pm.Potential("teeth", -2.0 * (pt.floor(3 * pm.Normal("x")) % 2))
    methods, draws = tuned(model)
    assert min(method.step_size for method in methods) > 0.1
    assert_law(np.abs(draws[..., 0]), stats.halfnorm)


def test_steps_shrink_in_a_neck_that_no_transport_opens():
    with pm.Model() as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("v")), shape=8)
    _, draws = tuned(model, 10_000, precondition="diagonal")
    assert_law(draws[..., 0], stats.norm, min_ess=100)
