"""Zig-Zag paths as a time and a coordinate per switch, and walking along them in chunks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_zigzag.maps.reparameterization import IDENTITY, Reparameterization
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.jit import entry
from pymc_zigzag.process.engine import Switches

_CELLS_AT_ONCE = 200_000  # Small enough for the processor's cache.
_BEYOND_GATE = 1e-9  # Too little to see, and enough to outlast rounding.
# This is a step of process time. The error of a sum over it is far below the Monte Carlo error.
GRID = 1 / 16


class Departure(NamedTuple):
    """All that is needed to replay one chain's switches."""

    whitening: Whitening
    velocity: np.ndarray
    reparameterization: Reparameterization
    start: np.ndarray  # In the whitened coordinates, whose origin it is unless they stick.

    @property
    def version(self) -> int:
        """The earliest stored format that holds it."""
        return self.reparameterization.format or 1

    def position(self, z: np.ndarray) -> np.ndarray:
        """The model's unconstrained vector, row by row."""
        return self.unfold(self.whitening.forward(z) + self.whitening.centre)

    def unfold(self, y: np.ndarray) -> np.ndarray:
        """The model's vector from the straight coordinates, which are overwritten."""
        x = self.whitening.bend(y)
        sticky = self.reparameterization.sticky
        x[..., sticky] *= x[..., sticky] != self.whitening.centre[sticky]  # At its gate it is out.
        return self.reparameterization(x)


class Atlas(Reparameterization):
    """The maps of a path that jumps between regions. A last coordinate says which one holds."""

    format, is_identity = 5, False

    def __init__(self, regions: list[Departure], first: int) -> None:
        self.regions, self.first = regions, first
        self.is_costly = any(region.reparameterization.is_costly for region in regions)

    @property
    def coefficients(self) -> np.ndarray:
        return self.regions[0].reparameterization.coefficients

    @property
    def sticky(self) -> np.ndarray:
        return self.regions[0].reparameterization.sticky

    def departure(self) -> Departure:
        _, velocity, _, start = self.regions[self.first]
        none = Whitening.diagonal(np.zeros(len(start) + 1), np.ones(len(start) + 1))
        return Departure(none, np.append(velocity, 0.0), self, np.append(start, self.first))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        rows = u.reshape(-1, u.shape[-1])
        x = np.empty((len(rows), u.shape[-1] - 1 + len(self.coefficients)))
        labels = np.rint(rows[:, -1]).astype(int)
        for label in np.unique(labels):
            x[labels == label] = self.regions[label].position(rows[labels == label, :-1])
        return x.reshape(*u.shape[:-1], x.shape[1])


class Paths(NamedTuple):
    """The paths of one or more chains that share a whitening. Times are process time.

    Each starts at time 0, and the part from `begin` to `end` counts. The switches of chain `c` are
    the entries `first[c]` up to `first[c + 1]` of `time` and `coordinate`, whose codes are those of
    `SwitchLog`. In a stored path, the code `2d` stands for all `d` coordinates coming to rest or
    going on, and `2d + 1` for a jump to the next row of `landings`.
    """

    whitening: Whitening
    start: np.ndarray  # chain × coordinate
    velocity: np.ndarray  # chain × coordinate
    begin: np.ndarray
    end: np.ndarray
    first: np.ndarray
    time: np.ndarray
    coordinate: np.ndarray
    reparameterization: Reparameterization = IDENTITY
    landings: np.ndarray = np.zeros((0, 0))

    @classmethod
    def of_chain(cls, departure: Departure, switches: Switches, end: float) -> "Paths":
        whitening, velocity, reparameterization, start = departure
        time, coordinate, landings = switches
        return cls(
            whitening,
            np.array([start], float),
            np.array([velocity], float),
            np.zeros(1),
            np.array([end], float),
            np.array([0, len(time)]),
            np.array(time, float),
            np.array(coordinate, np.int32),
            reparameterization,
            np.array(landings, float),
        )

    @property
    def departure(self) -> Departure:
        return Departure(self.whitening, self.velocity[0], self.reparameterization, self.start[0])

    @property
    def is_straight(self) -> bool:
        """Whether the model's unconstrained vector moves in straight lines between the switches."""
        return self.reparameterization.is_identity and self.whitening.is_linear

    def position(self, z: np.ndarray) -> np.ndarray:
        """The model's unconstrained vector, row by row."""
        return self.departure.position(z)

    def position_after(self, z: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """Return the position at what may be an event. What has just left its gate counts as in."""
        sticky = self.reparameterization.sticky
        z = z.copy()
        z[:, sticky] = np.where(z[:, sticky] == 0, _BEYOND_GATE * velocity[:, sticky], z[:, sticky])
        return self.position(z)

    def unfold(self, y: np.ndarray) -> np.ndarray:
        return self.departure.unfold(y)

    def chain(self, c: int) -> "Paths":
        one = slice(c, c + 1)
        switches = slice(self.first[c], self.first[c + 1])
        return Paths(
            self.whitening,
            self.start[one],
            self.velocity[one],
            self.begin[one],
            self.end[one],
            self.first[c : c + 2] - self.first[c],
            self.time[switches],
            self.coordinate[switches],
            self.reparameterization,
            self.landings,
        )

    def switch_counts(self) -> np.ndarray:
        """The number of switches of each chain. A jump counts as one."""
        if len(self.end) > 1:  # Only single chains are ever cut short.
            return np.diff(self.first)
        return np.diff(np.searchsorted(self.time, [self.begin[0], self.end[0]], "right"))


class Vertices(NamedTuple):
    """Points along paths. If they include the switches, paths are straight between them."""

    z: np.ndarray
    velocity: np.ndarray  # Just after the point. With no rows it is not wanted.
    time: np.ndarray
    cell: np.ndarray  # Which stretch between cuts starts here, over all chains; -1 at an end.


def walk(
    paths: Paths, cuts: np.ndarray, unit: np.ndarray, switches: bool, velocities: bool = False
) -> Iterator[Vertices]:
    """The points at the times `begin + cuts · unit` and, if wanted, at the switches between."""
    size = paths.start.shape[1]
    rows = max(_CELLS_AT_ONCE // size, 64)
    cursor = np.zeros(5, np.int64)
    turn = np.zeros((5, size))
    turn[-1, paths.reparameterization.sticky] = 1.0
    arrays = paths._replace(reparameterization=None)  # type: ignore[arg-type]
    while cursor[0] < len(paths.end):
        out = Vertices(
            np.empty((rows, size)),
            np.empty((rows if velocities else 0, size)),
            np.empty(rows),
            np.empty(rows, np.int64),
        )
        count = _walk(
            arrays,
            size - isinstance(paths.reparameterization, Atlas),
            cuts,
            unit,
            switches,
            cursor,
            turn,
            out,
        )
        yield Vertices(*(array[:count] for array in out))


@entry
def _walk(
    paths: Paths,
    size: int,
    cuts: np.ndarray,
    unit: np.ndarray,
    switches: bool,
    cursor: np.ndarray,
    turn: np.ndarray,
    out: Vertices,
) -> int:
    """Fill `out` from `cursor` on. `turn` holds each coordinate's state at its last switch.

    The first `size` coordinates move. A jump has two vertices, at its two ends.
    """
    chain, cut, event, jump, is_landing = cursor[0], cursor[1], cursor[2], cursor[3], cursor[4]
    position, velocity, since, heading, sticks = turn[0], turn[1], turn[2], turn[3], turn[4]
    row = 0
    while row < len(out.time) and chain < len(paths.end):
        if cut == 0 and event == paths.first[chain]:
            for i in range(len(position)):
                position[i] = paths.start[chain, i]
                heading[i] = paths.velocity[chain, i]
                since[i] = 0.0
                velocity[i] = 0.0 if sticks[i] and position[i] == 0.0 else heading[i]
        now = paths.begin[chain] + cuts[cut] * unit[chain]
        if event < paths.first[chain + 1] and paths.time[event] <= now:
            now, j = paths.time[event], paths.coordinate[event]
            first, stop = (0, size) if j == 2 * size else (j % size, j % size + 1)
            if j > 2 * size:
                for i in range(len(position) * is_landing):
                    position[i], since[i] = paths.landings[jump, i], now
                jump, is_landing, stop = jump + is_landing, 1 - is_landing, 0
            for i in range(first, stop):
                position[i] = position[i] + velocity[i] * (now - since[i])
                since[i] = now
                if j < size:
                    velocity[i] = -velocity[i]
                elif velocity[i]:
                    position[i], heading[i] = 0.0 if sticks[i] else position[i], velocity[i]
                    velocity[i] = 0.0
                else:
                    velocity[i] = heading[i]
            event += 1 - is_landing
            if cut == 0 or not switches:
                continue
        else:
            cut += 1
        for i in range(len(position)):
            out.z[row, i] = position[i] + velocity[i] * (now - since[i])
        if len(out.velocity):
            for i in range(len(position)):
                out.velocity[row, i] = velocity[i]
        out.time[row] = now
        out.cell[row] = chain * (len(cuts) - 1) + cut - 1
        if cut == len(cuts):
            out.cell[row] = -1
            chain, cut, event = chain + 1, 0, paths.first[chain + 1]
        row += 1
    cursor[0], cursor[1], cursor[2], cursor[3], cursor[4] = chain, cut, event, jump, is_landing
    return row


class Pieces(NamedTuple):
    """Straight pieces of path, before any transform: piece `k` runs from `y[k]` to `y[k + 1]`."""

    y: np.ndarray
    # It is in process time, and 0 from the end of one chain to the start of the next.
    length: np.ndarray
    cell: np.ndarray


def pieces(paths: Paths, cells: int, longest: float = np.inf) -> Iterator[Pieces]:
    """Cut each path into `cells` equal stretches, and those into pieces up to `longest`."""
    duration = paths.end - paths.begin
    parts = max(int(np.ceil(duration.max() / cells / longest)), 1)
    cuts = np.linspace(0.0, 1.0, cells * parts + 1)
    last: tuple[np.ndarray, ...] | None = None
    for z, _, time, cell in walk(paths, cuts, duration, switches=True):
        if last is not None:
            z, time, cell = (np.concatenate(p) for p in zip(last, (z, time, cell), strict=True))
        last = z[-1:], time[-1:], cell[-1:]
        y = paths.whitening.forward(z)
        y += paths.whitening.centre
        length = np.where(cell[:-1] < 0, 0.0, np.diff(time))
        yield Pieces(y, length, np.maximum.accumulate(np.maximum(cell[:-1], 0)) // parts)


def is_crowded(paths: Paths) -> bool:
    """Whether a transport would have to be worked out at far more switches than a grid needs."""
    return paths.reparameterization.is_costly and len(paths.time) * GRID > np.sum(paths.end)


def grid(paths: Paths, cells: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """One chain's position in the middle of equal steps, each step's length, and its cell."""
    duration = paths.end - paths.begin
    parts = int(np.ceil(duration[0] / cells / GRID))
    count = cells * parts
    done = 0
    for part in walk(paths, (np.arange(count) + 0.5) / count, duration, switches=False):
        steps = np.arange(done, done + len(part.z))
        done = done + len(part.z)
        yield paths.position(part.z), np.full(len(steps), duration[0] / count), steps // parts
