"""The two stored forms of the skeleton: the right path, or an error that says why not."""

import base64
import json
import zlib
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from support import Z_LIMIT, native, one_variable, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.compat.versions import group, set_group

STORED = Path(__file__).parent / "stored"
RUN = {"draws": 200, "tune": 200, "chains": 3}


@pytest.fixture(scope="module")
def results():
    with one_variable(pm.Gamma, 1, 2, shape=12):
        return {
            "records": through_pymc(step=zz.ZigZag(skeleton=True), cores=2, **RUN),
            "group": native(**RUN),
        }


@pytest.fixture(params=["records", "group"])
def idata(request, results):
    return results[request.param].copy()


def mean(idata, **options):
    return zz.Skeleton.from_idata(idata).mean(**options)


def test_both_forms_survive_netcdf_and_hold_the_same_path(idata, results, tmp_path):
    idata.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_allclose(mean(az.from_netcdf(tmp_path / "run.nc")), mean(results["group"]))


@pytest.mark.parametrize("name", [file.stem for file in sorted(STORED.glob("*.nc"))])
def test_files_of_every_released_format_open(name):
    expected = json.loads((STORED / "expected.json").read_text())[name]
    path = zz.Skeleton.from_idata(az.from_netcdf(STORED / f"{name}.nc"))
    assert path.n_switches == expected["n_switches"]
    for variable, value in expected["mean"].items():
        np.testing.assert_allclose(path.mean()[variable], value, rtol=1e-5)


def test_selecting_chains_or_the_first_draws(idata):
    xr.testing.assert_allclose(
        mean(idata.sel(chain=[2])), mean(idata, by_chain=True).sel(chain=2, drop=True)
    )
    head = idata.isel(draw=slice(0, 80))
    assert zz.Skeleton.from_idata(head).n_switches == int(head.sample_stats["n_switches"].sum())


def test_dropping_the_first_draws(results):
    with pytest.raises(ValueError, match="sliced"):
        mean(results["records"].isel(draw=slice(100, None)))
    halves = [
        mean(results["group"].isel(draw=part), by_chain=True)
        for part in (slice(100), slice(100, None))
    ]
    xr.testing.assert_allclose(sum(halves) / 2, mean(results["group"], by_chain=True), rtol=1e-4)


def test_results_that_no_longer_match_their_path(idata):
    with pytest.raises(ValueError, match="thinned"):
        mean(idata.isel(draw=slice(None, None, 2)))
    with pytest.raises(ValueError, match="dimension"):
        mean(idata.isel(chain=0))
    set_group(idata, "posterior", group(idata, "posterior") * 2)
    with pytest.raises(ValueError, match="does not pass through"):
        mean(idata)


def test_too_few_records_to_hold_the_whitening(results):
    with pytest.raises(ValueError, match="too few"):
        mean(results["records"].isel(draw=slice(0, 1)))


def with_record(idata, change):
    stats = group(idata, "sample_stats").copy(deep=True)
    stats["skeleton"].values[1, 50] = change(stats["skeleton"].values[1, 50].item())
    set_group(changed := idata.copy(), "sample_stats", stats)
    return changed


def test_damage_is_detected(results):
    for change in (lambda r: r[:-8], lambda r: r[:40] + r[40:60][::-1] + r[60:], lambda r: b""):
        with pytest.raises(ValueError, match="damaged"):
            mean(with_record(results["records"], change))
    numbers = group(idata := results["group"].copy(), "skeleton").copy(deep=True)
    for changed in (numbers.isel(switch=slice(100)), numbers.drop_vars("time")):
        set_group(idata, "skeleton", changed)
        with pytest.raises(ValueError, match="damaged"):
            mean(idata)


def test_a_later_format_asks_for_an_upgrade(results):
    def from_the_future(record):
        body = b"\x7f" + base64.b64decode(record)[1:-4]
        return base64.b64encode(body + zlib.crc32(body).to_bytes(4, "little"))

    with pytest.raises(ValueError, match="Upgrade"):
        mean(with_record(results["records"], from_the_future))


@pytest.mark.slow
def test_results_without_a_path(said):
    with pm.Model():
        x = pm.Normal("x")
        with pytest.raises(ValueError, match="skeleton=True"):
            mean(through_pymc(10, tune=10))
        pm.Potential("jump", pt.switch(x > 0, -1.5, 0.0))
        for idata in (through_pymc(20, zz.ZigZag(skeleton=True), 200), native(20)):
            with pytest.raises(ValueError, match="adjusted method"):
                mean(idata)
        with pytest.warns(UserWarning, match="wall or a jump"):
            mean(native(100, method="thinning"))
    assert any("records no skeleton" in line for line in said())


@pytest.mark.slow
def test_beside_other_steps(tmp_path):
    with pm.Model():
        k = pm.Bernoulli("k", 0.3)
        a, b = pm.Normal("a", 1.5 * k), pm.Gamma("b", 3, 2)
        pm.Deterministic("sum", a + b)
        steps = [zz.ZigZag([a], skeleton=True), zz.ZigZag([b], skeleton=True)]
        through_pymc(2000, steps, discard_tuned_samples=False).to_netcdf(tmp_path / "run.nc")
        idata = az.from_netcdf(tmp_path / "run.nc")
        with pytest.raises(ValueError, match="`block`"):
            zz.Skeleton.from_idata(idata)
        with pytest.raises(ValueError, match="not on the path"):
            zz.Skeleton.from_idata(idata, block=0, var_names="sum")
        for block, (name, truth) in enumerate([("a", 0.45), ("b", 1.5)]):
            path = zz.Skeleton.from_idata(idata, block=block)
            assert abs(path.mean()[name] - truth) < Z_LIMIT * path.mcse()[name]


def test_a_path_that_another_step_interrupts_is_refused():
    with one_variable(pm.Normal), pytest.raises(ValueError, match="not continuous"):
        mean(through_pymc(50, [zz.ZigZag(skeleton=True), pm.Metropolis()], 50))
