"""What works with NUTS, or fails clearly there, and must do the same here."""

import os
import pickle
import re
import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.step_methods.compound import Competence
from scipy import integrate, stats
from support import assert_mean, continuous_only, native, one_variable, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.api import driver, result
from pymc_zigzag.compat import versions as compat
from pymc_zigzag.reports import efficiency

SHORT = {"draws": 100, "tune": 100, "chains": 2}
CHECKED = SHORT | {"compute_convergence_checks": True}
both_ways = pytest.mark.parametrize("way", [through_pymc, native])


class Forester(pm.Metropolis):
    @staticmethod
    def competence(var, has_grad):
        return Competence.IDEAL if var.name == "forest" else Competence.INCOMPATIBLE


def test_a_variable_that_another_step_claims_is_left_to_it(monkeypatch):
    home = pm if compat.ARVIZ_0 else pm.sampling.mcmc
    monkeypatch.setattr(home, "STEP_METHODS", [*home.STEP_METHODS, Forester])
    with pm.Model():
        forest, _ = pm.Flat("forest"), pm.Poisson("count", 3)
        pm.Normal("x")
        assert [value.name for value in zz.ZigZag().vars] == ["x", "count"]
        assert [value.name for value in zz.ZigZag(blocked=False).vars] == ["x"]
        with pytest.warns(UserWarning, match="'forest' belongs to Forester"):
            zz.ZigZag([forest])
    with pm.Model():
        pm.Flat("forest")
        with pytest.raises(ValueError, match=r"'forest'.*pm\.sample\(step=ZigZag"):
            native()


CODES = np.array([1, 2, 3])
BAD_INDEXING = {
    "vector": lambda mu: mu[CODES, 0],
    "pair": lambda mu: mu[CODES - 1, CODES],
    "negative": lambda mu: mu[-1 - CODES, 0],
    "write": lambda mu: pt.zeros(3)[CODES].inc(mu[:, 0]),
    "scan": lambda mu: pytensor.scan(
        lambda k, m: m[k, 0], [pt.as_tensor(CODES)], None, [mu], return_updates=False
    ),
}


@both_ways
@pytest.mark.parametrize("kind", BAD_INDEXING)
def test_an_index_out_of_range(way, kind):
    with pm.Model():
        pm.Normal("y", BAD_INDEXING[kind](pm.Normal("mu", shape=(3, 3))), observed=np.zeros(3))
        with pytest.raises(IndexError, match="count from 0"):
            way(**SHORT)


def test_an_index_out_of_range_in_a_deterministic():
    with pm.Model():
        pm.Deterministic("picked", pm.Normal("mu", shape=3)[CODES])
        with pytest.raises(IndexError, match="'mu'"):
            native(**SHORT)


@pytest.mark.slow
def test_an_index_that_new_data_or_another_variable_puts_out_of_range():
    with pm.Model() as model:
        mu, shift = pm.Normal("mu", shape=3), pm.Poisson("shift", 0.1)
        pm.Normal("y", mu[pm.Data("group", CODES - 1)] + mu[shift], observed=np.zeros(3))
        step = continuous_only()
        point = step.step(model.initial_point())[0]
        with pytest.raises(IndexError, match="'shift'"):
            step.step(point | {"shift": np.array(3)})
        pm.set_data({"group": CODES})
        with pytest.raises(IndexError, match="'group'"):
            step.step(point)
        with pytest.raises(IndexError, match="'group'"):
            through_pymc(step=step, **SHORT)


@both_ways
@pytest.mark.slow
def test_a_default_start_without_density_is_jittered_and_a_given_one_refused(way):
    def moment(k):
        return integrate.quad(lambda u: stats.halfnorm.pdf(u, 0, 5) * u**k * (u / 6) ** -15, 6, 60)[
            0
        ]

    with pm.Model():
        pm.Uniform("y", 0, pm.HalfNormal("upper", 5), observed=np.linspace(0.4, 6.0, 15))
        assert_mean(way(2000).posterior["upper"], moment(1) / moment(0), 200)
        with pytest.raises(pm.exceptions.SamplingError, match="'y'"):
            way(initvals={"upper": 5.9}, **SHORT)


def test_the_arguments_of_pymc():
    with one_variable(pm.HalfNormal):
        idata = native(10, tune=None, var_names=["x_log__"], discard_tuned_samples=False)
    assert list(idata.posterior) == ["x_log__"]
    assert idata.warmup_posterior.sizes["draw"] == 1000


@pytest.mark.filterwarnings("ignore:Duplicate dimension")
def test_a_repeated_dim():
    with pm.Model(coords={"g": list("abc")}):
        x = pm.Normal("x", dims="g")
        pm.Deterministic("outer", pt.outer(x, x), dims=("g", "g"))
        idata = native(**CHECKED)
    assert idata.posterior["outer"].shape == (2, 100, 3, 3)
    assert np.isfinite(idata.efficiency["outer"]).all()


@pytest.mark.parametrize(
    ("home", "name", "error"),
    [
        (driver, "add_efficiency", KeyboardInterrupt),
        (driver, "check_convergence", KeyboardInterrupt),
        (result.group, "write", MemoryError),
        (result.pm, "to_inference_data", ValueError),
        (result.compat, "chain_trace", MemoryError),
    ],
)
def test_nothing_after_the_last_draw_loses_the_draws(monkeypatch, home, name, error):
    def fail(*args, **kwargs):
        raise error

    with one_variable(pm.Normal):
        expected = native(**SHORT).posterior["x"]
        monkeypatch.setattr(home, name, fail)
        with pytest.warns(RuntimeWarning, match="draws are kept"):
            np.testing.assert_array_equal(native(**CHECKED).posterior["x"], expected)


def test_the_efficiency_group_costs_nothing_until_it_is_read(monkeypatch):
    calls, ess = [], efficiency.ess
    monkeypatch.setattr(efficiency, "ess", lambda *args: calls.append(args) or ess(*args))
    with one_variable(pm.Normal) as model:
        pm.Deterministic("many", model["x"] * np.arange(1.0, 50))
        assert compat.group(native(**SHORT), "efficiency") is None
        idata = native(**CHECKED)
    assert not calls
    figure = idata.efficiency["x"].sel(efficiency_measure="ess_bulk_per_gradient")
    assert float(figure) == pytest.approx(float(zz.ess_per_gradient(idata, "x")["x"]))
    assert b"pymc_zigzag" not in pickle.dumps(idata)


@pytest.mark.skipif(not compat.ARVIZ_0, reason="only ArviZ 0 has concat")
def test_results_join():
    with one_variable(pm.Normal, shape=2):
        a, b = (native(random_seed=seed, **CHECKED) for seed in (1, 2))
        longer = az.concat(a, native(skeleton=False, **SHORT), dim="draw")
    joined = az.concat(a, b, dim="chain")
    assert longer.posterior.sizes["draw"] == 200
    assert joined.efficiency.attrs["n_grad"] == a.efficiency.n_grad + b.efficiency.n_grad
    means = [zz.Skeleton.from_idata(idata).mean(by_chain=True)["x"] for idata in (joined, b)]
    np.testing.assert_allclose(means[0][2:], means[1])


@pytest.mark.parametrize(
    ("stored", "gradients", "trouble"),
    [
        ({"sampler_0__n_grad": 3, "sampler_0__missed_switches": 0.5}, 300, 50),
        (
            {
                "sampler_1__tree_size": 7,
                "sampler_1__perf_counter_diff": 0.1,
                "sampler_1__diverging": 1,
            },
            800,
            100,
        ),
        ({"n_steps": 7, "maxdepth_reached": True}, 700, 100),
        ({"n_steps": 7, "tree_depth": 3, "reached_max_tree_depth": True}, 700, 100),
        ({"n_steps": 1023, "tree_depth": 10, "diverging": False}, 102_300, 100),
        ({"n_steps": 7, "tree_depth": 3, "diverging": False}, 700, 0),
    ],
    ids=["zarr", "zarr-nuts", "nutpie", "numpyro", "jax-deep", "jax-shallow"],
)
def test_reports_read_what_samplers_store(stored, gradients, trouble):
    def dataset(values):
        return xr.Dataset({k: (("chain", "draw"), np.full((2, 50), v)) for k, v in values.items()})

    draws = dataset({"x": np.random.default_rng(0).normal(size=(2, 50))})
    idata = compat.result_from({"posterior": draws, "sample_stats": dataset(stored)})
    row = zz.compare({"run": idata}).loc["run"]
    assert (row["gradients"], row["trouble"]) == (gradients, trouble)


def test_there_is_one_tail_ess():
    with one_variable(pm.Normal, shape=6):
        idata = native(**SHORT)
    tabled = zz.summary(idata)["ess_tail_per_gradient"]
    np.testing.assert_allclose(tabled, zz.ess_per_gradient(idata, method="tail")["x"], rtol=0.01)


def test_the_progress_bars_fit_80_columns():
    """In a process of its own, as PyMC 5 takes hold of its stream when it is imported."""
    script = """if True:
        import pymc as pm, pymc_zigzag as zz
        with pm.Model():
            pm.Normal("x")
            run = {"draws": 100, "tune": 100, "cores": 1, "compute_convergence_checks": False}
            pm.sample(step=zz.ZigZag(), **run), zz.sample(**run)
    """
    narrow = os.environ | {"COLUMNS": "80", "PYTHONIOENCODING": "utf-8"}
    shown = subprocess.check_output(
        [sys.executable, "-c", script], stderr=subprocess.STDOUT, env=narrow, encoding="utf-8"
    )
    assert "Grads" in shown
    assert "200/200" in shown
    # PyMC 6 cuts the header of its last column short, whatever the step.
    assert set(re.findall(r"\S*…", shown)) <= {"Remain…", "Remaini…"}


def test_a_warning_pickled_by_release_0_1_still_opens():
    notice = pickle.loads(b"cpymc_zigzag.notices\nNotice\n(Vkind\nVtext\ntR.")
    assert notice.text == "text"
