"""Each test meets a message, and then does what it says."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from support import QUIET, NoGradient, assert_mean, native, one_variable, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.options.options import Options
from pymc_zigzag.warmup.messages import unmended

SHORT = {"draws": 30, "tune": 30, "chains": 1}
Y = np.random.default_rng(0).normal(size=2000)
slow = pytest.mark.slow


def refusal(call, *args, **kwargs):
    with pytest.raises((TypeError, ValueError, SamplingError)) as caught:
        call(*args, **kwargs)
    return str(caught.value)


def misled(text, options):
    return unmended(Fault(Cause.FALSE_GRADIENT, text), options, None)


def is_ours(idata):
    return "n_switches" in idata.sample_stats


def test_arguments_that_sample_does_not_have():
    with one_variable(pm.Normal):
        for theirs in ({"target_accept": 0.9}, {"nuts_sampler": "pymc"}, {"init": "auto"}):
            assert "pm.sample(step" not in refusal(zz.sample, **theirs)
        heard = []
        callback = {"callback": lambda **draw: heard.append(draw)}
        assert "pm.sample(step=ZigZag())" in refusal(zz.sample, **callback)
        assert is_ours(through_pymc(**SHORT, **callback))
    assert len(heard) == 60


@slow
@pytest.mark.parametrize(
    "mean",
    [lambda g, b: g * b + b, lambda g, b: g * b + pm.Poisson("k", 1)],
    ids=["another-use", "another-discrete-variable"],
)
def test_what_sticky_cannot_take_is_sampled_as_advised(mean):
    with pm.Model():
        pm.Normal("y", mean(pm.Bernoulli("g", 0.5), pm.Normal("b")), observed=1.0)
        assert "rop `sticky`" in refusal(zz.sample, sticky=True)
        assert is_ours(native(**SHORT))


def test_a_model_with_nothing_continuous():
    with one_variable(pm.Poisson, 3):
        for call in (zz.sample, zz.ZigZag):
            assert "pm.sample() without `step`" in refusal(call)
        assert "x" in pm.sample(**QUIET | SHORT).posterior


@slow
def test_an_op_without_a_gradient():
    with pm.Model():
        pm.Potential("density", NoGradient()(pm.Flat("opaque")))
        assert "pm.sample() without `step`" in refusal(zz.sample)
        smooth = pm.Normal("smooth")
        assert "ZigZag(vars=[...])) with only the other variables" in refusal(zz.sample)
        assert is_ours(through_pymc(step=zz.ZigZag(vars=[smooth]), **SHORT))


@slow
def test_a_minibatch_is_sent_to_subsample():
    with pm.Model():
        pm.Normal("y", pm.Normal("m"), observed=pm.Minibatch(Y, batch_size=9), total_size=len(Y))
        assert "`subsample=True`" in refusal(zz.sample)
        assert_mean(native(1000, subsample=True).posterior["m"], Y.sum() / (len(Y) + 1))


@slow
def test_a_jump_is_sent_away_from_subsample():
    with pm.Model():
        m = pm.Normal("m")
        pm.Normal("y", m + 0.01 * pt.sign(m), observed=Y)
        assert "drop `subsample`" in refusal(native, subsample=True, **SHORT)
        assert native(100).sample_stats["adjusted"].all()


@pytest.mark.parametrize(
    "given",
    [{}, {"skeleton": True}, {"bound": zz.GradientBound(1)}, {"subsample": 9, "skeleton": True}],
    ids=str,
)
def test_the_adjusted_method_is_advised_with_all_that_it_replaces(given):
    replaced = re.findall(r"`(\w+)`", misled("", Options(method="thinning", **given)).text)
    assert set(replaced) == set(given)


def test_without_sticky_the_adjusted_method_needs_the_step():
    assert "pm.sample(step=ZigZag(method='adjusted'))" in misled("", Options(sticky=True)).text


def test_a_start_without_density_is_mended_by_initvals():
    with pm.Model():
        pm.Potential("far", pt.switch(pm.Normal("x") > 5, 0, -np.inf))
        assert "`initvals`" in refusal(native, **SHORT)
        assert (native(initvals={"x": 6.0}, **SHORT).posterior["x"] > 5).all()


def test_a_higher_cap_ends_the_warning_about_it(said):
    with one_variable(pm.StudentT, 3, shape=3):
        native(100, max_grad=2, method="thinning")
        assert "`max_grad`" in "".join(lines := said())
        assert (
            not native(100, max_grad=200, method="thinning").sample_stats["reached_max_grad"].any()
        )
    assert said() == lines


@slow
def test_a_costly_deterministic_is_left_out_by_var_names(recwarn):
    with pm.Model():
        pm.Normal("y", pm.Deterministic("mu", pm.Normal("b") * Y), observed=Y)
        step = zz.ZigZag(subsample=True)
        with pytest.warns(UserWarning, match=r"'mu'.*`var_names`"):
            through_pymc(step=step, **SHORT)
        through_pymc(step=step, var_names=["b"], **SHORT)
    assert not [warning for warning in recwarn if "'mu'" in str(warning.message)]


@pytest.mark.parametrize("sample", [native, through_pymc])
def test_a_gradient_that_is_nan_everywhere_is_mended_as_advised(sample):
    def fit(x):
        with pm.Model():
            pm.Normal("y", (pm.HalfNormal("slope") * x) ** pm.Beta("power", 2, 2), observed=x)
            return sample(20, tune=20, chains=1)

    with pytest.raises(pm.exceptions.SamplingError, match=r"gradient.*'slope'.*1e-12") as caught:
        fit(np.arange(5.0))
    assert "initvals" not in str(caught.value)
    assert np.isfinite(fit(np.arange(5.0) + 1e-12).posterior["slope"]).all()


@pytest.mark.parametrize("sample", [native, through_pymc])
@pytest.mark.parametrize("name", ["dose", "response"])
def test_nan_that_comes_with_new_data_is_named(sample, name):
    with pm.Model():
        mean = pm.Normal("slope") * pm.Data("dose", np.ones(3))
        pm.Normal("y", mean, observed=pm.Data("response", np.ones(3)))
        pm.set_data({name: [1.0, np.nan, 2.0]})
        with pytest.raises(pm.exceptions.SamplingError, match=f"NaN: 1 in '{name}'. Drop"):
            sample(20, tune=20, chains=1)


def test_the_warning_of_the_cap_names_what_is_costly(said):
    with pm.Model():
        pm.Normal("easy")
        pm.Laplace("kinked", 0, 0.01)
        native(50, tune=0, chains=1, max_grad=10, method="thinning")
    assert any("max_grad" in line and "which 'kinked' had cost" in line for line in said())
