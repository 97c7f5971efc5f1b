"""What is compiled, when, by whom, and what the user sees of it."""

import logging
import pickle
import time

import numba
import numpy as np
import pymc as pm
import pytest
from numba.core.event import install_recorder
from support import assert_gaussian, native, through_pymc

import pymc_zigzag as zz
from pymc_zigzag.compat import entry_points
from pymc_zigzag.native import compiling
from pymc_zigzag.native.structs import Matrix, Struct, Vector


class Inner(Struct):
    table: Matrix
    count: int = 3


class Outer(Struct):
    flag: bool
    row: Vector
    total: float
    inner: Inner


@numba.njit
def add_up(outer):
    outer.total = outer.row.sum() + outer.inner.table[1, 2] * outer.inner.count
    outer.row[0], outer.flag = -1.0, not outer.flag


def test_python_and_compiled_code_see_the_same_fields():
    first = Outer(row=np.arange(4.0), inner=Inner(table=np.arange(6.0).reshape(2, 3)))
    for outer in (pickle.loads(pickle.dumps(first)), first):
        add_up(outer)
        assert (outer.total, outer.flag, outer.row[0]) == (21, True, -1)


@pytest.mark.parametrize("row", [np.zeros(3, int), np.zeros((3, 1)), np.zeros(6)[::2]])
def test_a_field_refuses_an_array_that_compiled_code_would_misread(row):
    with pytest.raises(TypeError, match="`row`"):
        Outer(row=row)


def test_a_long_compilation_is_announced_once_and_stops_the_clock(monkeypatch, caplog):
    caplog.set_level(logging.INFO, logger="pymc")
    with compiling.compiling():
        assert not caplog.messages
    monkeypatch.setattr(compiling, "PATIENCE", 0.01)
    began = compiling.clock()
    with compiling.announced():
        for _ in range(2):
            with compiling.compiling():
                time.sleep(0.5)
    assert compiling.clock() - began < 0.5
    (line,) = caplog.messages
    assert "cached" in line


@pytest.mark.parametrize("sample", [native, through_pymc])
def test_a_refit_with_new_data_compiles_nothing(sample):
    rng = np.random.default_rng(0)
    with pm.Model():
        x, y = pm.Data("x", rng.normal(size=(200, 2))), pm.Data("y", rng.normal(size=200))
        pm.Normal("obs", (x - x.mean(axis=0)) @ pm.Normal("b", shape=2), observed=y)
        sample(10, tune=10)
        design, values = rng.normal(1, 2, size=(200, 2)), rng.normal(size=200)
        pm.set_data({"x": design, "y": values})
        with install_recorder("numba:run_pass") as recorder:
            idata = sample(1000)
    assert not recorder.buffer
    assert_gaussian(idata.posterior["b"], design - design.mean(axis=0), values)


def test_specialised_functions_cannot_stand_in_for_those_that_are_loaded_later(monkeypatch):
    monkeypatch.setattr(entry_points, "hides_data", lambda _: True)  # Cached code is not inspected.
    monkeypatch.setattr(entry_points, "_known", {})
    with pm.Model(coords={"side": range(2)}):
        pm.Normal(
            "obs", pm.Normal("mu", dims="side"), pm.HalfNormal("sd"), observed=np.ones((15, 2))
        )
        library = zz.ZigZag()._source.target.compiled.whole().entry._library
    named = [f.name for f in library.get_defined_functions() if f.linkage.name != "private"]
    assert named
    assert all("pymc_zigzag" in name for name in named)
