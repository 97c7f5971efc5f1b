"""Install the package beside each supported version of PyMC, and on other platforms, and test it.

    python .ci/matrix.py                         every target
    python .ci/matrix.py 6.2 lowest windows      just these
    python .ci/matrix.py windows -- -m slow      with other arguments for pytest

By default each target runs `tests/test_features.py`. It needs `uv`. The targets `windows` and `arm`
are emulated on Linux for x86-64, and also need `micromamba` and Debian's packages
`wine wine64 qemu-user libc6-arm64-cross`.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = f"{ROOT}[test]"
VERSIONS = """
import importlib.metadata as m, platform
names = "pymc", "pytensor", "arviz", "numba", "numpy"
print(platform.system(), platform.machine(), "Python", platform.python_version(), end=", ")
print(*(f"{name} {m.version(name)}" for name in names), sep=", ")
"""


class Python(NamedTuple):
    command: list[str]
    environment: dict[str, str]


def run(*command, **options):
    return subprocess.run([*map(str, command)], check=True, stdin=subprocess.DEVNULL, **options)


def native(home, python, *requirements):
    run("uv", "venv", "--quiet", "--clear", "--python", python, home)
    run("uv", "pip", "install", "--quiet", "--python", home, PACKAGE, *requirements)
    return Python([str(home / ("Scripts" if os.name == "nt" else "bin") / "python")], {})


def foreign(home, conda_platform, platform, packages, *extras):
    """Another platform's Python from conda-forge, with that platform's wheels in `packages`."""
    create = ["micromamba", "create", "--quiet", "--yes", "--channel", "conda-forge"]
    run(*create, "--prefix", home, "--platform", conda_platform, "python=3.12", *extras)
    install = ["uv", "pip", "install", "--quiet", "--python", "3.12", "--target", home / packages]
    run(*install, "--python-platform", platform, PACKAGE)


def windows(home):
    foreign(home, "win-64", "x86_64-pc-windows-msvc", "Lib/site-packages")
    (home / "DLLs" / "_wmi.pyd").unlink(missing_ok=True)  # Wine 8 lacks a function that it calls.
    drive = "Z:" + str(home).replace("/", "\\")
    environment = {
        "WINEPREFIX": str(home / "wine"),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "ucrtbase=n,b;winedbg.exe=d",
        "WINEPATH": f"{drive};{drive}\\Library\\bin",
    }
    run("wine", "winecfg", "-v", "win10", env=os.environ | environment, capture_output=True)
    return Python(["wine", str(home / "python.exe")], environment)


def arm(home):
    packages = "lib/python3.12/site-packages"
    foreign(home, "linux-aarch64", "aarch64-manylinux_2_28", packages, "libstdcxx")
    emulator = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", "-cpu", "neoverse-n1"]
    return Python([*emulator, str(home / "bin" / "python3.12")], {})


def minor_versions():
    """Those of PyMC 6 that have been released."""
    for minor in itertools.count():
        resolve = ["uv", "pip", "compile", "--no-deps", "--python-version", "3.12", "-"]
        if subprocess.run(resolve, input=b"pymc==6.%d.0" % minor, capture_output=True).returncode:
            return
        yield f"6.{minor}"


def targets():
    """Each installs into a folder. A minor version is at its first release, and CI has the last."""
    lowest = "--resolution=lowest-direct"
    return {
        "lowest": lambda home: native(home, "3.11", lowest),
        "5.28": lambda home: native(home, "3.11", "pymc==5.28.*"),
        "lowest-6": lambda home: native(home, "3.12", lowest, "pymc>=6"),
        **{v: lambda home, v=v: native(home, "3.12", f"pymc=={v}.0") for v in minor_versions()},
        "newest": lambda home: native(home, "3.13"),
        "windows": windows,
        "arm": arm,
    }


def test(python, home, arguments):
    """The versions that were tested and pytest's verdict, and whether all passed."""
    flags = {"PYTENSOR_FLAGS": f"cxx=,base_compiledir={home / 'pytensor'}"}
    cache = {"NUMBA_CACHE_DIR": str(home.parent / "numba")}
    options = {"env": os.environ | flags | cache | python.environment, "cwd": ROOT, "text": True}
    versions = run(*python.command, "-P", "-c", VERSIONS, capture_output=True, **options).stdout
    pytest = [*python.command, "-P", "-m", "pytest", "-q", "-n", "0", "-p", "no:cacheprovider"]
    done = subprocess.run([*pytest, *arguments], input="", capture_output=True, **options)
    if done.returncode:
        print(done.stdout, done.stderr)
    return f"{versions.strip()}: {done.stdout.strip().splitlines()[-1:]}", not done.returncode


def main():
    own, arguments = sys.argv[1:], ["-m", "", "tests/test_features.py"]
    if "--" in own:
        own, arguments = own[: own.index("--")], own[own.index("--") + 1 :]
    known = targets()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="target", help=f"any of {', '.join(known)}")
    parser.add_argument("--native", action="store_true", help="leave out the emulated targets")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the environments")
    options, failed = parser.parse_args(own), []
    if unknown := set(options.names) - set(known):
        parser.error(f"{', '.join(unknown)} is no target. Choose from {', '.join(known)}.")
    names = options.names or [n for n in known if not (options.native and n in ("windows", "arm"))]
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            began, home = time.monotonic(), (options.keep or Path(scratch)).resolve() / name
            try:
                line, passed = test(known[name](home), home, arguments)
            except (OSError, subprocess.CalledProcessError) as error:
                line, passed = f"could not be set up: {error}", False
            print(f"{name:9} {line} ({time.monotonic() - began:.0f} s)", flush=True)
            failed += [] if passed else [name]
    return f"Failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
