"""A short test of every feature, which `.ci/matrix.py` runs on each version and platform."""

import itertools
import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from matplotlib import pyplot as plt
from scipy import special, stats
from support import (
    QUIET,
    assert_gaussian,
    assert_law,
    assert_mean,
    continuous_only,
    native,
    through_pymc,
)

import pymc_zigzag as zz
from pymc_zigzag.warmup.loop import Warmup

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X = RNG.normal(size=(20_000, 2))
Y = X @ [0.5, 0.0] + RNG.normal(size=len(X))
TWO = {"chains": 2, "tune": 300}


def regression(rows=30):
    with pm.Model(coords={"column": ["a", "b"]}) as model:
        pm.Normal("y", pm.Data("x", X[:rows]) @ pm.Normal("b", dims="column"), observed=Y[:rows])
    return model


def test_the_reports_the_plots_and_the_skeleton(tmp_path):
    with regression():
        idata = native(1000, cores=2, compute_convergence_checks=True, **TWO)
    assert_gaussian(idata.posterior["b"], X[:30], Y[:30])
    idata.to_netcdf(tmp_path / "result.nc")
    path = zz.Skeleton.from_idata(az.from_netcdf(tmp_path / "result.nc"))
    assert (abs(path.mean() - idata.posterior["b"].mean(("chain", "draw")))["b"] < 0.03).all()
    assert (zz.summary(idata)["ess_bulk_per_gradient"] > 0.1).all()
    assert zz.plot_comparison(zz.compare({"zigzag": idata})) is not None
    assert zz.plot_plane(path, "b[a]", "b[b]").lines
    plt.close("all")


def test_discrete_unknowns_summed_and_held():
    with pm.Model():
        pm.Normal("x", pt.as_tensor([0.0, 1.0])[pm.Bernoulli("k", 0.3)])
        pm.Potential("nothing", 1e-9 * pm.Categorical("many", [0.4, 0.6], shape=30).sum() ** 2)
        posterior = native(2000, **TWO).posterior
    assert_mean(posterior["x"] * posterior["k"], 0.3)
    assert_mean(posterior["many"][..., 7], 0.6)


def test_the_step_beside_another_hears_the_length_of_warm_up(monkeypatch):
    lengths, start = [], Warmup.__init__
    monkeypatch.setattr(Warmup, "__init__", lambda w, n: lengths.append(n) or start(w, n))
    with pm.Model():
        pm.Normal("x", pm.Bernoulli("k", 0.3))
        idata = through_pymc(1500, continuous_only(skeleton=True), **TWO)
    assert_mean(idata.posterior["x"], 0.3)
    assert set(lengths) == {300}  # Each chain has a warm-up for each region.
    assert zz.Skeleton.from_idata(idata).n_switches


@pytest.mark.skipif(platform.machine() == "aarch64", reason="An emulator starts no new Python.")
def test_workers_and_an_executor():
    spawn = multiprocessing.get_context("spawn")
    with regression(), ProcessPoolExecutor(1, spawn) as pool:
        for idata in (through_pymc(1000, cores=2, **TWO), native(1000, executor=pool, **TWO)):
            assert_gaussian(idata.posterior["b"], X[:30], Y[:30])


def test_as_default_with_new_data():
    with regression(), zz.as_default():
        pm.set_data({"x": 2 * X[:30]})
        idata = pm.sample(1000, target_accept=0.9, **QUIET | TWO)
    assert_gaussian(idata.posterior["b"], 2 * X[:30], Y[:30])
    assert not idata.sample_stats["diverging"].any()


def test_a_dirichlet_and_a_mixture(said):
    with pm.Model():
        w = pm.Dirichlet("w", [2.0, 3.0])
        pm.NormalMixture("y", w, [-20, 20], 1, observed=[-20, 20, 21])
        assert_law(native(2000, **TWO).posterior["w"][..., 0], stats.beta(3, 5))
    assert said() == []


def test_a_funnel_through_the_transport(caplog):
    caplog.set_level("INFO", logger="pymc")
    with pm.Model():
        pm.Poisson("k", pt.exp(pm.Normal("unrelated", shape=2)), observed=[1, 2])
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 2)), shape=6)
        assert_law(native(1000, **TWO).posterior["v"], stats.norm(0, 2))
    assert "through a transport" in caplog.text


def test_a_jump_and_an_angle():
    with pm.Model():
        pm.Potential("jump", pt.switch(pm.Normal("x") > 0, -1.5, 0.0))
        pm.VonMises("angle", 0, 1)
        draws = native(3000, **TWO).posterior
    assert_mean(draws["x"] > 0, special.expit(-1.5))
    assert_law(draws["angle"], stats.vonmises(1))


def test_a_scan_a_factorisation_and_named_dims(said):
    with pm.Model(coords={"time": range(3)}):
        x = pmd.Flat("x", dims="time").values
        sums = pytensor.scan(pt.add, x, pt.zeros(()), return_updates=False)
        root = pt.linalg.cholesky(pt.eye(3) * (1 + x[0] ** 2)) / pt.sqrt(1 + x[0] ** 2)
        pm.Potential("density", -((root @ sums) ** 2).sum() / 2)
        assert_law(native(2000, **TWO).posterior["x"].sum("time"), stats.norm)
    assert ["the Op 'Scan'" in line for line in said()] == [True]


def test_a_stated_bound():
    with regression():
        bound = zz.HessianBound(X[:30].T @ X[:30] + np.eye(2))
        assert_gaussian(native(1000, bound=bound, **TWO).posterior["b"], X[:30], Y[:30])


def test_subsample():
    with regression(len(X)):
        idata = native(1000, subsample=True, **TWO)
    assert_gaussian(idata.posterior["b"], X, Y)
    assert idata.sample_stats["n_passes"].sum() < idata.sample_stats["n_grad"].sum() / 5


def test_sticky():
    x, y = X[:10], Y[:10]
    with pm.Model():
        pm.Normal("y", x @ (pm.Bernoulli("g", 0.5, shape=2) * pm.Normal("b", shape=2)), observed=y)
        idata = native(2000, sticky=True, **TWO)
    sets = np.array(list(itertools.product([0, 1], repeat=2)))
    weight = [stats.multivariate_normal.pdf(y, cov=(x * s) @ x.T + np.eye(10)) for s in sets]
    assert_mean(idata.posterior["g"][..., 0], np.average(sets[:, 0], weights=weight))


def test_direct_simulation_and_the_theory():
    with pm.Model() as model:
        pm.Normal("x")
    assert zz.theory.ess_per_switch(model, lambda x: x) == pytest.approx(np.pi / 2, rel=1e-4)
    path = zz.direct.gaussian(n_switches=10_000, random_seed=1)
    assert abs(path.mean()["x"]) < 4.5 * path.mcse()["x"]


def test_two_modes_to_an_ess_and_on_from_a_checkpoint(tmp_path):
    with pm.Model():
        pm.NormalMixture("x", w=[0.2, 0.8], mu=[-20.0, 20.0], sigma=1.0)
        first = native(None, ess=400, checkpoint=tmp_path / "run", **TWO)
        more = zz.resume(tmp_path / "run", 500, progressbar=False)
    assert more.posterior.sizes["draw"] == first.posterior.sizes["draw"] + 500
    assert_mean(more.posterior["x"] < 0, 0.2)


def test_a_gaussian_process(said):
    with pm.Model():
        cov = np.exp(-((X[:20, :1] - X[:20, 0]) ** 2)) + np.eye(20)
        pm.MvNormal("y", np.zeros(20), pm.InverseGamma("scale", 3, 2) * cov, observed=Y[:20])
        scale = native(1000, **TWO).posterior["scale"]
    assert_law(scale, stats.invgamma(13, scale=2 + Y[:20] @ np.linalg.solve(cov, Y[:20]) / 2))
    assert said() == []
