"""Whatever happens to a stored skeleton, reading it gives a path or a clear error.

The damage comes with a fresh checksum as often as not, so that nothing rests on the checksum.
"""

import base64
import contextlib
import tracemalloc
import warnings
import zlib
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr

import pymc_zigzag as zz
from pymc_zigzag.compat.versions import group, result_from
from pymc_zigzag.skeleton import group as numeric

FILES = sorted((Path(__file__).parent / "stored").glob("*.nc"))
WILD = [-1, 0, 0.5, 7, 255, 2**31 - 1, -(2**31), 1e18, 1e300, np.inf, np.nan]
TRIALS = 60


def damage_group(data, rng):
    name = rng.choice(["time", "coordinate", "departure", "draw_start", "draw_end", "variables"])
    if name == "variables":
        text = data.attrs[name]
        at, junk = rng.integers(len(text)), rng.choice(["", "9999999999", "-", "[", '"', "0,"])
        return data.assign_attrs(variables=text[:at] + junk + text[at + rng.integers(2) :])
    if rng.random() < 0.15:
        return data.assign({name: data[name].astype([str, complex, bool][rng.integers(3)])})
    if rng.random() < 0.15:
        return data.assign({name: data[name].expand_dims(extra=2)})
    values = data[name].values.astype(float)
    at = [0, 1, -1, rng.integers(values.shape[1]), rng.integers(values.shape[1])][rng.integers(5)]
    values[0, at] = rng.choice(WILD)
    return data.assign({name: data[name].copy(data=values)})


def damage_records(data, rng, sealed):
    records = data["skeleton"].values.astype(object)
    flat = records.reshape(*records.shape[:2])
    draw = rng.choice([0, rng.integers(records.shape[1]), records.shape[1] - 1])
    raw = bytearray(base64.b64decode(flat[0, draw]))
    at = rng.choice([rng.integers(26), rng.integers(len(raw) - 4), len(raw) - 5])
    raw[at : at + rng.choice([1, 1, 1, 30])] = [rng.choice([0, 127, 255, rng.integers(256)])]
    if sealed:
        raw[-4:] = zlib.crc32(raw[:-4]).to_bytes(4, "little")
    flat[0, draw] = base64.b64encode(raw)
    return data.assign(skeleton=data["skeleton"].copy(data=records))


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_damage_gives_the_same_path_or_a_clear_error(file, monkeypatch):
    idata, rng = az.from_netcdf(file), np.random.default_rng(1)
    names = ("posterior", "sample_stats", "skeleton")
    whole = {k: group(idata, k).load() for k in names if group(idata, k) is not None}
    expected, refused = zz.Skeleton.from_idata(idata).mean(), 0
    tracemalloc.start()
    for trial in range(TRIALS):
        sealed, groups = trial % 2, dict(whole)
        with monkeypatch.context() as patch, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if "skeleton" in groups:
                groups["skeleton"] = damage_group(whole["skeleton"], rng)
                if sealed:
                    patch.setattr(numeric, "_checksum", lambda *_: 0)
                    groups["skeleton"]["checksum"] = whole["skeleton"]["checksum"] * 0
            else:
                groups["sample_stats"] = damage_records(whole["sample_stats"], rng, sealed)
            refused += 1
            with clear_errors():
                mean = zz.Skeleton.from_idata(result_from(groups)).mean()
                refused -= 1
                # A forged path that passes through the draws can differ between two of them.
                xr.testing.assert_allclose(mean, expected, atol=0.05 if sealed else 1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused > TRIALS / 2
    assert peak < 100e6


@contextlib.contextmanager
def clear_errors():
    try:
        yield
    except ValueError as error:
        if not any(word in str(error) for word in ("skeleton", "result", "path", "model")):
            raise
