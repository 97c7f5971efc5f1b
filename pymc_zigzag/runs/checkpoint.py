"""A run on disk, as a Zarr group with a subgroup for each round (`docs/state-format.md`).

A round is written under another name and then renamed, and its draws never change. So a process
that is killed, or a disk that is full, leaves all earlier rounds whole, and anyone may read them.
"""

import logging
import os
import shutil
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from numpy.lib.recfunctions import structured_to_unstructured

from pymc_zigzag.base import trees
from pymc_zigzag.process.engine import Switches
from pymc_zigzag.process.state import STATS, Draws
from pymc_zigzag.runs.stretch import Stretch

_log = logging.getLogger("pymc.zigzag")

Place = str | os.PathLike[str]

_VERSION = 1
_KEPT_STATES = 2  # A reader may still be at the round before the last.


def _zarr() -> Any:
    try:
        import zarr
    except ImportError as error:
        raise ImportError("A `checkpoint` needs Zarr: run `python -m pip install zarr`.") from error
    return zarr


def require_free(place: Place) -> None:
    """Refuse a place at which a new checkpoint could not be made, or would overwrite something."""
    if not isinstance(place, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be the path of a folder; got {place!r}.")
    _zarr()
    if (path := Path(place)).exists() and not (path.is_dir() and not any(path.iterdir())):
        raise FileExistsError(
            f"`checkpoint` is '{path}', which exists. Choose another path, or go on with the run "
            "that is there by pymc_zigzag.resume."
        )


class Checkpoint:
    """Only one process at a time may write to it, within a `with` block."""

    def __init__(self, place: Place, recipe: trees.Tree, unsaved: Mapping[int, Stretch]) -> None:
        """The `recipe` describes the run. With None, the checkpoint exists."""
        self.path, self.recipe, self.unsaved = Path(place).absolute(), recipe, dict(unsaved)
        self.seconds = 0.0  # The run had taken so many before this call.
        self._lock = FileLock(self.path / "lock", timeout=0)
        self._has_failed = False

    def __enter__(self) -> "Checkpoint":
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise RuntimeError(
                f"Another process is writing to the checkpoint '{self.path}'. Wait for it, or read "
                "its draws so far with pymc_zigzag.resume(path, 0)."
            ) from None
        if self.recipe is not None:
            (self.path / "recipe").mkdir()  # This fails if another run has come first.
            _zarr().open_group(str(self.path), mode="a").attrs["format_version"] = _VERSION
            _zarr().save_array(str(self.path / "recipe"), trees.encode(self.recipe))
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def write(self, new: Mapping[int, Stretch], seconds: float) -> None:
        """What cannot be written now waits for the next round."""
        for chain, stretch in new.items():
            earlier = self.unsaved.get(chain)
            self.unsaved[chain] = earlier.followed_by(stretch) if earlier else stretch
        ready = {chain: own for chain, own in self.unsaved.items() if own.state is not None}
        rounds, draft = _rounds(self.path), self.path / "unfinished"
        try:
            group = _zarr().open_group(str(draft), mode="w")
            firsts = {str(chain): stretch.first for chain, stretch in ready.items()}
            group.attrs.update(first=firsts, seconds=self.seconds + seconds, stats=STATS.names)
            for chain, stretch in ready.items():
                for name, array in _arrays(stretch).items():
                    _zarr().save_array(str(draft / f"{name}-{chain}"), array)
            draft.rename(self.path / f"round-{len(rounds):06}")
        except OSError as error:
            shutil.rmtree(draft, ignore_errors=True)
            if not self._has_failed:
                text = "ZigZag could not write to '%s', and tries again after the next round: %s"
                _log.warning(text, self.path, error)
            self._has_failed = True
            return
        for chain in ready:
            del self.unsaved[chain]
            for old in sorted(self.path.glob(f"round-*/state-{chain}"))[:-_KEPT_STATES]:
                shutil.rmtree(old, ignore_errors=True)


def read_recipe(place: Place) -> trees.Tree:
    if not ((path := Path(place)) / "recipe").is_dir():
        raise FileNotFoundError(
            f"'{path}' is no checkpoint of pymc_zigzag.sample. For a netCDF file, pass the result "
            "that arviz.from_netcdf reads from it."
        )
    if not _rounds(path):
        raise ValueError(
            f"The checkpoint '{path}' has no draws, as its run has not finished warm-up. If that "
            "run is over, delete the folder and sample again."
        )
    if (version := _zarr().open_group(str(path), mode="r").attrs["format_version"]) > _VERSION:
        raise ValueError(
            f"The checkpoint is stored in format {version}, and this release reads formats up to "
            f"{_VERSION}. Upgrade pymc-zigzag."
        )
    return trees.decode(_load(path / "recipe"))


def read(place: Place) -> tuple[dict[int, Stretch], float]:
    """Return each chain's draws, and the seconds that they took."""
    rounds = [
        (folder, _zarr().open_group(str(folder), mode="r").attrs) for folder in _rounds(place)
    ]
    last = {chain: folder for folder, attrs in rounds for chain in attrs["first"]}
    states = {chain: _load(folder / f"state-{chain}") for chain, folder in last.items()}
    stretches = defaultdict(list)
    for folder, attrs in rounds:
        for chain, first in attrs["first"].items():
            parts = {p.name.rpartition("-")[0]: p for p in folder.glob(f"*-{chain}")}
            arrays = {name: _load(part) for name, part in parts.items() if name != "state"}
            stretches[int(chain)].append(_stretch(first, arrays, attrs["stats"], states[chain]))
    whole = {chain: first.followed_by(*later) for chain, (first, *later) in stretches.items()}
    trees.require(whole and not any(own.first for own in whole.values()), "a round is missing")
    return dict(sorted(whole.items())), rounds[-1][1]["seconds"]


def _rounds(place: Place) -> list[Path]:
    return sorted(Path(place).glob("round-*"))


def _load(path: Path) -> np.ndarray:
    return _zarr().open_array(str(path), mode="r")[...]


def _arrays(stretch: Stretch) -> dict[str, np.ndarray]:
    arrays = {"state": stretch.state}
    for prefix, draws in (("", stretch.draws), ("warmup_", stretch.warmup)):
        if len(draws.x) or not prefix:
            arrays[f"{prefix}draws"] = draws.x
            stats = structured_to_unstructured(draws.stats, float)
            arrays[f"{prefix}stats"] = np.column_stack([stats, draws.time])
    if stretch.switches:
        arrays["switches"] = np.column_stack(stretch.switches[:2])
        arrays["landings"] = stretch.switches.landings
    return {name: np.asarray(array) for name, array in arrays.items()}


def _stretch(
    first: int, arrays: dict[str, np.ndarray], names: list[str], state: np.ndarray
) -> Stretch:
    def draws(prefix: str) -> Draws:
        x = arrays.get(f"{prefix}draws", arrays["draws"][:0])
        columns = arrays.get(f"{prefix}stats", arrays["stats"][:0]).T
        found = Draws.empty(*x.shape)._replace(x=x, time=columns[-1])
        for name, column in zip(names, columns, strict=False):
            found.stats[name] = column
        return found

    switches = None
    if "switches" in arrays:
        times, coordinates = arrays["switches"].T
        switches = Switches(times, coordinates.astype(np.int32), arrays["landings"])
    return Stretch(first, draws(""), draws("warmup_"), switches, None, state)
