"""The class as a step, and `as_default` for code that calls `pm.sample` itself."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling import mcmc
from scipy import stats
from support import QUIET, assert_law, assert_mean, native

import pymc_zigzag as zz

SHORT = QUIET | {"draws": 20, "tune": 20, "chains": 1}
POSTERIOR = stats.norm(0.75, 0.5)


def build():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m"), observed=pm.Data("data", np.ones(3)))
    return model


def fit(**arguments):
    """As a library would."""
    return pm.sample(model=freeze_dims_and_data(build()), **QUIET | arguments)


def test_the_class_itself_is_a_step():
    with build():
        idata = pm.sample(step=zz.ZigZag, **QUIET)
    assert "n_switches" in idata.sample_stats
    assert_law(idata.posterior["m"], POSTERIOR)


def test_without_a_context_the_class_says_what_to_write():
    model = build()
    with pytest.raises(TypeError, match=r"step=ZigZag\(model=model\)"):
        pm.sample(step=zz.ZigZag, model=model, **SHORT)
    assert "n_switches" in pm.sample(step=zz.ZigZag(model=model), model=model, **SHORT).sample_stats


def test_as_default_passes_its_options_and_ignores_those_of_nuts(said):
    with zz.as_default(method="adjusted"):
        idata = fit(target_accept=0.9, nuts_sampler="nutpie", init="adapt_diag")
    assert idata.sample_stats["adjusted"].all()
    assert_law(idata.posterior["m"], POSTERIOR)
    assert ["ignores 'target_accept', 'nuts_sampler', 'init'" in line for line in said()] == [True]


def test_as_default_takes_the_compile_kwargs_of_nutpie():
    theirs = {"backend": "jax", "gradient_backend": "jax", "initial_points": {"m": 40.0}}
    with zz.as_default():
        idata = fit(draws=1, tune=0, chains=1, nuts_sampler="nutpie", compile_kwargs=theirs)
    assert idata.posterior["m"].item() == pytest.approx(40, abs=3)


@pytest.mark.parametrize("typo", [{"tunes": 5}, {"compile_kwargs": {"gradient_bakend": "jax"}}])
def test_as_default_refuses_a_misspelt_argument(typo):
    with zz.as_default(), pytest.raises((TypeError, ValueError), match=r"tunes|gradient_bakend"):
        fit(**SHORT | typo)


def test_leaving_the_block_restores_pymc():
    def state():
        return pm.sample, mcmc.sample, mcmc.assign_step_methods, list(pm.STEP_METHODS)

    before = state()
    with pytest.raises(ZeroDivisionError), zz.as_default(), zz.as_default(method="adjusted"):
        _ = 1 / 0
    assert state() == before


def test_as_default_checks_its_options_at_once():
    with pytest.raises(TypeError, match="'target_accept'"), zz.as_default(target_accept=0.9):
        pass


@pytest.mark.slow
def test_as_default_leaves_other_steps_as_they_are():
    with build() as model, zz.as_default():
        assert "tree_depth" in pm.sample(step=pm.NUTS(), **SHORT).sample_stats
        given = pm.Metropolis([pm.Poisson("k", 3)])
        assert {"n_switches", "accepted"} <= set(pm.sample(step=given, **SHORT).sample_stats)
        chosen = pm.sample(step=pm.Slice([model["m"]]), **SHORT).sample_stats
    assert "n_switches" not in chosen


@pytest.mark.slow
def test_as_default_with_sticky_takes_the_indicators():
    with pm.Model(), zz.as_default(sticky=True):
        pm.Normal("y", pm.Bernoulli("g", 0.5) * pm.Normal("b"), observed=0.0)
        idata = pm.sample(2000, **QUIET)
    assert "p_jump" not in idata.sample_stats
    assert_mean(idata.posterior["g"], 1 / (1 + np.sqrt(2)))


def test_a_dim_may_have_a_name_that_the_skeleton_uses():
    with pm.Model(coords={"switch": ["on", "off"], "coordinate": [1, 2, 3]}):
        pm.Normal("c", dims=("switch", "coordinate"))
        idata = native(200, skeleton=True)
    assert idata.sel(switch="on", coordinate=2).posterior["c"].shape == (4, 200)
    assert zz.Skeleton.from_idata(idata).mean()["c"].dims == ("switch", "coordinate")
