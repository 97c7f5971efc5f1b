"""Efficiency reports, plots, and ArviZ's own functions on our results."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from support import native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.compat.versions import group, result_from, set_group

Y = np.random.default_rng(1).normal(size=(15, 2))


def regression(shift=0.0):
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        mu = pm.Normal("mu", dims="side")
        pm.Normal("obs", mu, pm.HalfNormal("sd"), observed=Y + shift)
    return model


@pytest.fixture(scope="module")
def runs():
    kept = {"discard_tuned_samples": False}
    with regression():
        return {
            "step": through_pymc(500, **kept),
            "recorded": through_pymc(500, zz.ZigZag(skeleton=True), random_seed=2),
            "native": native(500, random_seed=3),
            "nuts": through_pymc(500, pm.NUTS(), **kept),
        }


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("name", "count"), [("step", "n_grad"), ("nuts", "n_steps")])
def test_ess_per_gradient(runs, name, count):
    idata = runs[name]
    spent = int(idata.sample_stats[count].sum())
    warmup = int(idata.warmup_sample_stats[count].sum())
    ess = az.ess(group(idata, "posterior"), method="mean")
    xr.testing.assert_allclose(zz.ess_per_gradient(idata, method="mean"), ess / spent)
    xr.testing.assert_allclose(
        zz.ess_per_gradient(idata, "~sd", "mean", include_warmup=True),
        ess[["mu"]] / (spent + warmup),
    )


def test_results_that_cannot_give_a_count(runs):
    idata = runs["native"]
    with pytest.raises(ValueError, match="no gradient counts"):
        zz.ess_per_gradient(result_from({"posterior": group(idata, "posterior")}))
    with pytest.raises(ValueError, match="discard_tuned_samples"):
        zz.ess_per_gradient(idata, include_warmup=True)
    with pytest.raises(ValueError, match="thinned"):
        zz.ess_per_gradient(idata.isel(draw=slice(None, None, 5)))
    with pytest.raises(KeyError, match="'nu'"):
        zz.ess_per_gradient(idata, ["nu"])
    with pytest.raises(ValueError, match="`method`"):
        zz.ess_per_gradient(idata, method="best")
    with pytest.raises(TypeError, match="whole result"):
        zz.ess_per_gradient(np.zeros(3))
    set_group(cut := idata.copy(), "posterior", group(idata, "posterior").isel(draw=slice(50)))
    with pytest.raises(ValueError, match="different draws"):
        zz.ess_per_gradient(cut)


def test_the_efficiency_group_saves_with_the_rest(runs, tmp_path):
    zz.add_efficiency(zz.add_efficiency(runs["nuts"].copy())).to_netcdf(tmp_path / "run.nc")
    stored = group(az.from_netcdf(tmp_path / "run.nc"), "efficiency")
    xr.testing.assert_allclose(
        stored.sel(efficiency_measure="ess_tail_per_gradient", drop=True),
        zz.ess_per_gradient(runs["nuts"], method="tail"),
    )


def test_summary_adds_two_columns(runs):
    table = zz.summary(runs["step"])
    assert list(table.columns[:-2]) == list(az.summary(runs["step"]).columns)
    expected = float(zz.ess_per_gradient(runs["step"])["mu"].sel(side="right"))
    assert table.loc["mu[right]", "ess_bulk_per_gradient"] == pytest.approx(expected, rel=5e-3)
    assert list(zz.summary(runs["step"], ["sd"], kind="stats").index) == ["sd"]


def test_compare_tells_agreement_from_disagreement(runs):
    table = zz.compare(runs)
    assert list(table.index) == list(runs)
    assert table["agrees"].all()
    assert table.loc["nuts", "gradients"] == int((runs["nuts"].sample_stats["n_steps"] + 1).sum())
    assert table.loc["step", "seconds"] == runs["step"].sample_stats.attrs["sampling_time"]
    least = min(float(v.min()) for v in zz.ess_per_gradient(runs["step"]).values())
    assert table.loc["step", "ess_mean_per_gradient"] == pytest.approx(least)
    assert not zz.compare({"a": runs["nuts"], "b": native(500, model=regression(0.1))})[
        "agrees"
    ].any()


def test_compare_takes_a_sampler_without_gradients(runs):
    bare = result_from({"posterior": group(runs["nuts"], "posterior")})
    row = zz.compare({"zigzag": runs["step"], "other": bare}).loc["other"]
    assert np.isnan(row["gradients"])
    assert row["ess_mean"] > 100


@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize("name", ["step", "recorded", "native"])
@pytest.mark.slow
def test_arviz_reads_our_results(runs, name):
    idata = runs[name].copy()
    pm.compute_log_likelihood(idata, model=regression(), progressbar=False)
    assert sorted(az.summary(idata).index) == ["mu[left]", "mu[right]", "sd"]
    assert float(az.ess(idata)["sd"]) > 400
    assert float(az.rhat(idata)["sd"]) < 1.02
    loo = az.loo(idata)
    assert np.isfinite(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)
    az.plot_trace(idata)
    az.plot_rank(idata)
    assert len(plt.get_fignums()) == 2


def test_plots_draw_the_path_and_the_table(runs):
    path = zz.Skeleton.from_idata(runs["native"])
    events = path.events(chain=1, max_switches=30)
    axes = zz.plot_path(path, ["mu"], chain=1, max_switches=30)
    assert [ax.get_ylabel() for ax in axes] == ["mu[left]", "mu[right]"]
    drawn = np.interp(events.time, *axes[1].lines[0].get_data())
    np.testing.assert_allclose(drawn, events.position["mu"][:, 1], atol=1e-9)

    ax = zz.plot_plane(path, "mu[left]", "sd", chain=1, max_switches=30)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), events.position["sd"][1:-1])
    with pytest.raises(ValueError, match="not a scalar"):
        zz.plot_plane(path, "mu", "sd")

    table = zz.compare(runs)
    widths = [bar.get_width() for bar in zz.plot_comparison(table)[0].patches[: len(runs)]]
    np.testing.assert_allclose(widths, table["ess_mean_per_gradient"])
