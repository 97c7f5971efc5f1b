"""Averages along the path, against brute force on the same path and against the truth."""

import tracemalloc
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from scipy import stats
from support import Z_LIMIT, native, one_variable

import pymc_zigzag as zz
from pymc_zigzag.compat import versions as compat

COV = np.array([[4.0, -1.2], [-1.2, 1.0]])
OVER = ("chain", "draw")


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"side": ["left", "right"], "kind": list("abc")}) as model:
        x = pm.MvNormal("x", [1.0, -2.0], COV, dims="side")
        pm.Deterministic("product", x.prod() * pm.HalfNormal("s"))
        pm.Dirichlet("w", [2.0, 3.0, 5.0], dims="kind")
    return model


@pytest.fixture(scope="module")
def idata(model):
    return native(1000, model=model, interval=2.0)


@pytest.fixture(scope="module")
def path(idata, model):
    return zz.Skeleton.from_idata(idata, model=model, var_names=["x", "s", "w", "product"])


@pytest.fixture(scope="module")
def dense(path):
    return _posterior(path, 200_000)


def _posterior(path, draws):
    return compat.group(path.to_idata(draws), "posterior")


def assert_close(a, b):
    xr.testing.assert_allclose(a, b, rtol=2e-3, atol=2e-4)


@pytest.mark.slow
def test_the_path_passes_through_the_draws(idata, path):
    again = _posterior(path, 1000)
    xr.testing.assert_allclose(again, compat.group(idata, "posterior")[list(again)], atol=1e-7)
    assert path.n_switches == int(idata.sample_stats["n_switches"].sum())


@pytest.mark.slow
def test_summaries_agree_with_a_fine_grid(path, dense):
    assert_close(path.mean(), dense.mean(OVER))
    assert_close(path.mean(by_chain=True), dense.mean("draw"))
    assert_close(path.moment(3), (dense**3).mean(OVER))
    assert_close(path.variance(), dense.var(OVER))
    assert_close(path.tail_probability(0.4), (dense >= 0.4).mean(OVER))
    assert_close(
        path.tail_probability({"x": [1, -2]}), (dense[["x"]] >= np.array([1, -2])).mean(OVER)
    )
    assert_close(path.quantile([0.02, 0.5, 0.9]), dense.quantile([0.02, 0.5, 0.9], OVER))
    assert_close(path.covariance("x", "w"), xr.cov(dense["x"], dense["w"], OVER))
    assert_close(
        path.average(lambda d: np.sin(d["x"]) * d["s"]),
        (np.sin(dense["x"]) * dense["s"]).mean(OVER),
    )
    whole = path.covariance().sel(row="x[left]", column="x[right]")
    assert float(whole) == pytest.approx(
        float(path.covariance("x").sel(side="left", side_bis="right"))
    )


@pytest.mark.slow
def test_summaries_agree_with_the_truth(path):
    errors = (
        path.mean() - xr.Dataset({"x": ("side", [1, -2]), "s": np.sqrt(2 / np.pi)})
    ) / path.mcse()
    assert all((abs(error) < Z_LIMIT).all() for error in errors.values())

    def below(d):
        return d["w"].sel(kind="b") < 0.2

    assert abs(path.average(below) - stats.beta(3, 7).cdf(0.2)) < Z_LIMIT * path.mcse(
        function=below
    )


@pytest.mark.slow
def test_levels_of_variables_that_jump_along_the_path():
    with pm.Model():
        pm.Deterministic("positive", pm.VonMises("angle", 3.0, 1.0) > 0)
        path = zz.Skeleton.from_idata(native(1000), var_names=["angle", "positive"])
    dense = _posterior(path, 500_000)
    levels = {"angle": 2.0, "positive": 1}
    assert_close(path.tail_probability(levels), (dense >= xr.Dataset(levels)).mean(OVER))
    assert_close(path.quantile([0.1, 0.9]), dense.quantile([0.1, 0.9], OVER))


def test_linear_variables_are_integrated_exactly():
    path = zz.direct.gaussian(1.0, 2.0, n_switches=50, random_seed=1)
    time, position, velocity = path.events()
    x, v = position["x"].values, velocity["x"].values
    assert set(np.round(v, 12)) == {-1, 1}
    for k in (1, 2, 5):
        truth = np.sum(np.diff(x ** (k + 1)) / v[:-1]) / (k + 1) / float(time[-1])
        assert float(path.moment(k)["x"]) == pytest.approx(truth, rel=1e-11)
    above = np.abs(np.diff(np.maximum(x, 1.5))).sum() / float(time[-1])
    assert float(path.tail_probability(1.5)["x"]) == pytest.approx(above, rel=1e-11)


@pytest.mark.slow
def test_events_and_positions_describe_one_path(path):
    time, position, velocity = path.events(chain=2, max_switches=40)
    assert time.size == 42
    xr.testing.assert_allclose(
        path.position(float(time[7])).sel(chain=2)["w"].drop_vars(["chain", "time"]),
        position["w"][7].drop_vars("event"),
    )
    slopes = np.diff(position["x"], axis=0) / np.diff(time)[:, None]
    np.testing.assert_allclose(slopes, velocity["x"][:-1], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("kind", ["dims", "variables"])
@pytest.mark.slow
def test_the_model_may_use_the_names_of_the_added_dims(kind):
    names = ["time", "event", "quantile", "point"]
    results = []
    for prefix in ("", "my_"):
        own = [prefix + name for name in names]
        with pm.Model(coords=dict.fromkeys(own, (3, 4)) if kind == "dims" else None):
            for k, name in enumerate(own):
                pm.Normal(f"x{k}", dims=name) if kind == "dims" else pm.Normal(name)
            path = zz.Skeleton.from_idata(native(100, tune=100, chains=2))
        ax = zz.plot_path(path)[0]
        plt.close(ax.figure)
        summaries = [
            path.position([1.0, 2.0]),
            path.events(max_switches=5).position,
            path.quantile([0.2, 0.7]),
            path.average(lambda v: v**2),
        ]
        for summary, name in zip(summaries[:3], names, strict=False):
            assert (name if prefix else f"{name}_") in summary.dims
        results.append([ax.lines[0].get_ydata(), *(a for s in summaries for a in s.values())])
    for clashing, plain in zip(*results, strict=True):
        np.testing.assert_allclose(clashing, plain)


def test_ess_may_exceed_the_switches_and_is_consistent():
    with one_variable(pm.Normal, 0, 3):
        idata = native(100_000)
    path = zz.Skeleton.from_idata(idata)
    # About 1,500 batches estimate a variance to 4%.
    assert float(path.ess_per_switch()["x"]) == pytest.approx(np.pi / 2, rel=Z_LIMIT * 0.04)
    truth = 2 * np.sqrt(2 / np.pi) * 3**3
    assert float(path.asymptotic_variance()["x"]) == pytest.approx(truth, rel=Z_LIMIT * 0.04)
    spent = int(idata.sample_stats["n_grad"].sum())
    assert float(path.ess_per_gradient(2)["x"]) == pytest.approx(float(path.ess(2)["x"]) / spent)


@pytest.mark.slow
def test_two_standard_errors_cover_the_truth():
    with one_variable(pm.Gamma, 3, 2, shape=2):
        idata = native(1000, tune=150, chains=400)
    covered = []
    for run in range(200):
        path = zz.Skeleton.from_idata(idata.isel(chain=[2 * run, 2 * run + 1]))
        covered.append(abs(path.mean()["x"] - 1.5) <= 2 * path.mcse()["x"])
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.slow
def test_a_missing_central_limit_theorem_is_noticed():
    with pytest.warns(UserWarning, match="'x' keeps growing"):
        zz.direct.student_t(1, duration=1e5, chains=4, random_seed=1).mcse()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        zz.direct.student_t(8, duration=1e5, chains=4, random_seed=1).mcse()


@pytest.mark.slow
def test_summaries_need_no_array_of_switches_by_coordinates():
    with one_variable(pm.Normal, shape=100):
        path = zz.Skeleton.from_idata(native(3000, tune=50, chains=1))
    tracemalloc.start()
    errors = path.mean()["x"] / path.mcse()["x"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.n_switches * 100 * 8 / 3
    assert abs(errors).max() < Z_LIMIT


@pytest.mark.slow
def test_the_model_is_needed_only_for_some_transforms_and_must_be_the_right_one(idata):
    assert list(zz.Skeleton.from_idata(idata, var_names=["x", "s"]).mean()) == ["x", "s"]
    with pytest.raises(ValueError, match=r"'w'.*model="):
        zz.Skeleton.from_idata(idata)
    with pytest.raises(ValueError, match="model has no"):
        zz.Skeleton.from_idata(idata, model=one_variable(pm.Normal))
    with one_variable(pm.Uniform, 0, 2):
        other = native(50)
    with pytest.raises(ValueError, match="does not pass through the draws of 'x'"):
        zz.Skeleton.from_idata(other, model=one_variable(pm.Uniform, 0, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.moment(0), "`k`"),
        (lambda p: p.ess(moment=1.5), "`moment`"),
        (lambda p: p.quantile(1.2), "`q`"),
        (lambda p: p.position(-1), "`time`"),
        (lambda p: p.position(1e12), "`time`"),
        (lambda p: p.events(chain=9), "`chain`"),
        (lambda p: p.to_idata(0), "`draws`"),
        (lambda p: p.covariance("y"), "no variable 'y'"),
        (lambda p: p.tail_probability({"x": [1, 2, 3]}), "`threshold`"),
        (lambda p: p.average(lambda d: d["x"].sum()), "`function`"),
    ],
)
@pytest.mark.slow
def test_bad_arguments_are_refused_by_name(path, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(path)
