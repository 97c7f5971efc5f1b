"""A run goes on from a result or a checkpoint as if it had not stopped."""

import errno
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
import zarr
from support import assert_gaussian, gaussians, native

import pymc_zigzag as zz
from pymc_zigzag.compat.versions import group, set_group
from pymc_zigzag.runs import running
from pymc_zigzag.runs.checkpoint import Checkpoint

slow = pytest.mark.slow
RUN = {"chains": 2, "tune": 300}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
STORED = Path(__file__).parent / "stored"
X = np.sin(np.arange(20_000.0))
Y = 0.5 * X + np.cos(3 * np.arange(20_000.0))


def line(n=30, spread=1.0, y=Y):
    with pm.Model(coords={"part": ["level", "slope"]}) as model:
        b = pm.Normal("b", 0, spread, dims="part")
        pm.Deterministic("rises", b[1] > 0)
        pm.Normal("y", b[0] + b[1] * pm.Data("x", X[:n]), observed=y[:n])
    return model


def hierarchy():
    effects = pm.Normal("effect", pm.Normal("mean"), pm.HalfNormal("tau"), shape=6)
    pm.Poisson("y", pt.exp(effects), observed=[0, 1, 1, 3, 4, 9])


def vague():
    effects = pm.Normal("effect", pm.Normal("mean", 0, 5), pm.Gamma("tau", 0.05, 0.1), shape=4)
    pm.Normal("y", effects, 10, observed=[28, 8, -3, 7])


def selection():
    effect = pm.Bernoulli("included", 0.5, shape=2) * pm.Normal("b", shape=2)
    pm.Normal("y", effect[0] + effect[1] * X[:10], observed=Y[:10])


def tall():
    pm.Normal("y", pm.Normal("a") + pm.Normal("b") * X, observed=Y)


KINDS = {
    "adjusted": (lambda: pm.Gamma("x", 0.5, 1, shape=3), {"method": "adjusted"}),
    "transport": (hierarchy, {"precondition": "transport", "skeleton": True}),
    "regions": (lambda: gaussians("x", [0.3, 0.7], [[-3.0], [3.0]], [0.2, 0.5]), {}),
    "offsets": (vague, {}),
    "angles": (lambda: pm.VonMises("x", 0, 0.1, shape=2), {}),
    "bound": (lambda: pm.Normal("x", shape=2), {"bound": zz.HessianBound(1.0)}),
    "excess": (lambda: pm.Normal("x", shape=2), {"excess_rate": 1.0}),
    "sticky": (selection, {"sticky": True}),
    "subsample": (tall, {"subsample": True}),
}


def assert_same(found, expected, names=("posterior", "sample_stats", "skeleton")):
    for name in names:
        assert (group(found, name) is None) == (group(expected, name) is None)
        if group(expected, name) is not None:
            xr.testing.assert_equal(group(found, name), group(expected, name))


@pytest.fixture(scope="module")
def model():
    return line()


@pytest.fixture(scope="module")
def whole(model):
    return native(150, model=model, **RUN)


@pytest.fixture
def _short_rounds(monkeypatch):
    monkeypatch.setattr(running.Run, "_most_draws", lambda *_: 25)


@pytest.mark.parametrize(
    "kind", [k if k in ("transport", "regions") else pytest.param(k, marks=slow) for k in KINDS]
)
def test_every_kind_of_chain_goes_on_from_a_file(kind, tmp_path):
    build, options = KINDS[kind]
    with pm.Model():
        build()
        native(101, **RUN, **options).to_netcdf(tmp_path / "first.nc")
        more = zz.resume(az.from_netcdf(tmp_path / "first.nc"), 60, **QUIET)
        assert_same(zz.resume(more, 139, **QUIET), native(300, **RUN, **options))


def test_labels_and_other_groups_are_kept_and_the_result_is_left_alone(model, whole):
    first = native(100, model=model, discard_tuned_samples=False, **RUN)
    pm.compute_log_likelihood(first, model=model, progressbar=False)
    more = zz.resume(first, 50, model=model, **QUIET)
    assert_same(more, whole)
    assert first.posterior.sizes["draw"] == 100
    assert more.log_likelihood.sizes["draw"] == 150
    assert_same(more, first, ["warmup_posterior", "observed_data"])
    assert more.sample_stats.attrs["sampling_time"] > first.sample_stats.attrs["sampling_time"]


def test_it_goes_on_to_an_ess_with_some_of_the_chains(model, whole):
    more = zz.resume(whole.sel(chain=[1]), ess=1500, model=model, **QUIET)
    assert list(more.posterior["chain"]) == [1]
    assert float(az.ess(more, var_names=["b"])["b"].min()) >= 1500
    assert_gaussian(more.posterior["b"], np.c_[np.ones(30), X[:30]], Y[:30])


@pytest.mark.parametrize(
    ("other", "text"),
    [({"y": Y + 1e-3}, "data of 'y'"), ({"n": 29}, "'x', 'y'"), ({"spread": 1.1}, "slope in 'b'")],
)
def test_another_model_is_refused_by_name(whole, other, text):
    with pytest.raises(ValueError, match=text):
        zz.resume(whole, 10, model=line(**other))


def test_another_variable_is_refused_by_name(whole):
    with line():
        pm.Normal("new")
        with pytest.raises(ValueError, match="'new'"):
            zz.resume(whole, 10)


def test_a_result_that_does_not_end_at_its_state_is_refused(model, whole):
    for part in (slice(100), slice(50, None), slice(None, None, -1)):
        with pytest.raises(ValueError, match="sliced"):
            zz.resume(whole.isel(draw=part), 10, model=model)
    state = group(whole, "state").copy(deep=True)
    for byte, text in ((500, "damaged"), (1, "Upgrade")):
        state["state"].values[0, byte] ^= 1
        set_group(changed := whole.copy(), "state", state)
        with pytest.raises(ValueError, match=text):
            zz.resume(changed, 10, model=model)


@pytest.mark.usefixtures("_short_rounds")
def test_a_checkpoint_is_read_gone_on_with_and_never_overwritten(model, whole, tmp_path):
    first = native(100, model=model, checkpoint=tmp_path, discard_tuned_samples=False, **RUN)
    assert_same(zz.resume(tmp_path, 0, model=model), first, ["posterior", "warmup_posterior"])
    with pytest.raises(FileExistsError, match="checkpoint"):
        native(10, model=model, checkpoint=tmp_path)
    with Checkpoint(tmp_path, None, {}), pytest.raises(RuntimeError, match="Another process"):
        zz.resume(tmp_path, 10, model=model)
    (tmp_path / "unfinished").mkdir()  # A process was killed while it wrote.
    assert_same(zz.resume(str(tmp_path), 50, model=model, **QUIET), whole)
    assert_same(zz.resume(tmp_path, 0, model=model), whole)
    assert len(list(tmp_path.glob("round-*/state-0"))) == 2


@pytest.mark.usefixtures("_short_rounds")
def test_a_full_disk_loses_no_draw(model, whole, tmp_path, monkeypatch, caplog):
    save, readable = zarr.save_array, []

    def on_a_full_disk(path, *args, **kwargs):
        if len(list(tmp_path.glob("round-*"))) == 2 and "stats-1" in path and len(readable) < 2:
            readable.append(zz.resume(tmp_path, 0, model=model).posterior.sizes["draw"])
            raise OSError(errno.ENOSPC, "No space left on device")
        save(path, *args, **kwargs)

    monkeypatch.setattr(zarr, "save_array", on_a_full_disk)
    assert_same(native(150, model=model, checkpoint=tmp_path, **RUN), whole)
    assert readable == [50, 50]
    assert "No space left" in caplog.text
    assert_same(zz.resume(tmp_path, 0, model=model), whole)


@slow
@pytest.mark.usefixtures("_short_rounds")
def test_all_of_it_on_an_executor(model, whole, tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        first = native(60, model=model, executor=pool, **RUN)
        zz.resume(first, 40, model=model, executor=pool, checkpoint=tmp_path / "run", **QUIET)
        assert_same(zz.resume(tmp_path / "run", 50, model=model, executor=pool, **QUIET), whole)


@slow
def test_a_fault_after_a_stop_makes_all_draws_again(tmp_path, said):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        pm.Potential("wall", pt.log(pt.sqrt(3.6 - x[0])) * 1e-9)
        first = native(30, chains=1, tune=100, checkpoint=tmp_path)
        more = zz.resume(tmp_path, 6000, **QUIET)
        assert_same(zz.resume(tmp_path, 0), more)
    assert not first.sample_stats["adjusted"].any()
    assert more.sample_stats["adjusted"].all()
    assert more.posterior.sizes["draw"] == 6030
    assert "again" in "".join(said())


@pytest.mark.parametrize("name", ["state-1.nc", "checkpoint-1.zip"])
def test_runs_of_every_released_format_go_on(name, tmp_path):
    if name.endswith(".zip"):
        shutil.unpack_archive(STORED / name, tmp_path)
    with pm.Model():
        hierarchy()
        stored = tmp_path if name.endswith(".zip") else az.from_netcdf(STORED / name)
        more, fresh = zz.resume(stored, 2000, **QUIET), native(2000, **RUN)
    assert more.posterior.sizes["draw"] == 2010
    assert zz.compare({"resumed": more, "fresh": fresh})["agrees"].all()
    assert zz.Skeleton.from_idata(more).n_switches == int(more.sample_stats["n_switches"].sum())
