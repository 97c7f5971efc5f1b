"""The cache of compiled code, the helper that fills it, and a Numba that differs."""

import os
import struct
import subprocess
import sys

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse
from support import compiled_and_true

import pymc_zigzag as zz
from pymc_zigzag.compat import entry_points as native
from pymc_zigzag.native import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(native, "_known", {})
    return cache.folder()


def python(script, folder, **environment):
    """`-P` keeps the working folder out of the path, as it is for a script that lies elsewhere."""
    command, environment = [sys.executable, "-P", "-c", script], os.environ | environment
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_it_lies_outside_the_package_and_cannot_be_imported(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert not cache.folder().is_relative_to(os.path.dirname(zz.__file__))
    assert "pymc-zigzag" in cache.folder().parts


@pytest.mark.parametrize("damage", [lambda b: b[:-100], lambda b: b"", lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_compiled_again(folder, damage):
    with pm.Model() as model:
        pm.Gumbel("x", 0, 1)
    compiled_and_true(model)
    file = max(folder.iterdir(), key=lambda file: b"evaluate" in file.read_bytes())
    file.write_bytes(damage(whole := file.read_bytes()))
    np.testing.assert_allclose(*compiled_and_true(model)[1:])
    assert file.read_bytes() == whole


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def write_half(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(type(folder), "write_bytes", write_half)
    assert not cache.store("key", b"code")
    assert not [*folder.iterdir()]


def test_the_entries_that_were_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for time, key in enumerate("abc"):
        cache.store(key, bytes(1000))
        os.utime(cache._file(key), (time, time))
    cache.load("a")
    cache.store("d", bytes(1000))
    assert [key for key in "abcd" if cache.load(key)] == ["a", "c", "d"]


SECRET = 0.7316402981


def with_a_number():
    pm.Normal("y", pm.Normal("m"), observed=SECRET)


def with_an_array():
    pm.StudentT("y", 4, mu=pm.Normal("m"), observed=[SECRET, 2.3])


def through_a_node_call():
    pm.Potential("y", -(pt.cumsum(pt.concatenate([pm.Normal("m", shape=2), [SECRET]])) ** 2).sum())


def with_a_sparse_matrix():
    from pytensor.sparse import structured_dot

    matrix = sparse.csr_matrix(np.diag([SECRET, 2.3]))
    pm.Potential("y", -(structured_dot(matrix, pm.Normal("m", shape=(2, 1))) ** 2).sum())


@pytest.mark.parametrize(
    ("build", "compile_kwargs"),
    [
        (with_a_number, None),
        (with_an_array, None),
        pytest.param(through_a_node_call, None, marks=pytest.mark.slow),
        pytest.param(with_a_sparse_matrix, None, marks=pytest.mark.slow),
        pytest.param(with_a_number, {"mode": "NUMBA"}, marks=pytest.mark.slow),
        pytest.param(with_an_array, {"mode": "NUMBA"}, marks=pytest.mark.slow),
    ],
)
def test_it_holds_no_data(folder, build, compile_kwargs):
    with pm.Model():
        build()
        zz.ZigZag(compile_kwargs=compile_kwargs)
    stored = b"".join(file.read_bytes() for file in folder.glob("*"))
    assert stored or build is with_a_sparse_matrix
    assert struct.pack("d", SECRET)[:7] not in stored  # The last byte has the sign.


LOOP = """
import pathlib, sys, types
sys.modules["pymc_zigzag"] = package = types.ModuleType("pymc_zigzag")
package.__path__ = {path}
from pymc_zigzag.process.evaluation import *
from numba.core.event import install_recorder
with install_recorder("numba:compile") as recorder:
    print(len(evaluate_rows(Foreign(), Tally(), np.zeros((0, 1)))), bool(recorder.buffer))
"""


@pytest.mark.slow
def test_a_loop_is_compiled_where_its_cache_is_missing_damaged_or_blocked(tmp_path):
    def compiles(home):
        ran = python(LOOP.format(path=list(zz.__path__)), tmp_path, NUMBA_CACHE_DIR=str(home))
        assert ran.stdout.startswith("0"), ran.stderr
        return "True" in ran.stdout

    assert [compiles(tmp_path), compiles(tmp_path)] == [True, False]
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(file.read_bytes()[:1000])
    assert compiles(tmp_path)
    assert compiles(file)  # A file in the place of the folder stops even the superuser.


WITH_AN_EMPTY_CACHE = """
import sys
import pymc as pm
import pymc_zigzag as zz
from numba.core.event import install_recorder

sys.path.append("")
with pm.Model(), install_recorder("numba:compile") as recorder:
    pm.Normal("x")
    zz.sample(5, tune=5, chains=1, progressbar=False, compute_convergence_checks=False)
print(*{event.data["dispatcher"].py_func.__module__ for _, event in recorder.buffer})
"""


@pytest.mark.slow
def test_a_helper_compiles_what_is_used_and_runs_no_file_of_the_working_folder(tmp_path):
    for name in ("random", "sitecustomize"):
        (tmp_path / f"{name}.py").write_text(f"open({str(tmp_path / 'was_run')!r}, 'w')")
    ran = python(WITH_AN_EMPTY_CACHE, tmp_path, NUMBA_CACHE_DIR="cache")
    assert "process.evaluation" in ran.stdout, ran.stderr
    assert not (tmp_path / "was_run").exists()
    stored = b"".join(file.read_bytes() for file in tmp_path.glob("cache/*/*"))
    assert b"pymc_zigzag.process.thinning" in stored
    for unused in ("process.adjusted", "transport", "subsampling"):
        assert f"pymc_zigzag.{unused}".encode() not in stored


@pytest.mark.slow
def test_without_numbas_compiler_the_error_says_what_to_unset(tmp_path):
    ran = python(WITH_AN_EMPTY_CACHE, tmp_path, NUMBA_DISABLE_JIT="1")
    assert "NUMBA_DISABLE_JIT=1 has turned off. Unset" in ran.stderr.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._reduce",
        "del numba.core.codegen.CPUCodeLibrary._optimize_functions",
    ],
)
def test_without_a_private_name_the_error_says_which_numba_to_install(tmp_path, change):
    ran = python(f"import numba\n{change}\n" + LOOP.format(path=list(zz.__path__)), tmp_path)
    assert 'pip install "numba>=' in ran.stderr.splitlines()[-1]
