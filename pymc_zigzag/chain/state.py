"""The state of a chain after warm-up, as a tree of plain arrays.

A chain is restored by making it anew and filling in its numbers by name. So the state names no
class, and a number that a later release adds keeps its first value.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_zigzag.base.trees import Tree, require
from pymc_zigzag.chain.chain import Chain
from pymc_zigzag.chain.health import Health
from pymc_zigzag.density.fault import Cause
from pymc_zigzag.density.runner import Poll
from pymc_zigzag.density.source import Source
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.native.structs import Struct
from pymc_zigzag.regions.chart import Chart
from pymc_zigzag.regions.jumps import Jumps
from pymc_zigzag.regions.parts import Part
from pymc_zigzag.warmup.candidate import Candidate, Home

# These are stored in another way, or hold nothing from one move to the next.
_LEFT_OUT = {"coordinates", "in_excess", "log", "trial", "spare", "left", "right", "latest"}
_LEFT_OUT |= {"candidate", "progress", "tuned", "sticky", "unknowns"}


class OtherModel(ValueError):
    def __init__(self, difference: str) -> None:
        super().__init__(
            f"This run is of another model or other data: {difference}. Pass the `model` that was "
            "sampled, with the data that it had then, or sample anew."
        )


def save(chain: Chain) -> Tree:
    assert chain.health is not None
    jumps = chain.jumps
    return {
        "point": chain.setting.source.returned.flatten(chain.setting.point),
        "seed": chain.seed,
        "rng": chain.setting.rng.bit_generator.state,
        "finishing": chain.finishing.bit_generator.state,
        "ledger": _numbers(chain.ledger) | {"checks": dict(chain.ledger.checks)},
        "health": _numbers(chain.health) | {"met": [cause.name for cause in chain.health.met]},
        "unknowns": _numbers(chain.unknowns),
        "first_region": chain.first_region,
        "jumps": jumps and _numbers(jumps),
        "candidates": [_save_candidate(candidate) for candidate in chain.candidates()],
    }


def restore(source: Source, saved: Tree, count: int, record: bool, poll: Poll) -> Chain:
    """Return the chain, which has made `count` draws with those of warm-up."""
    point, size = source.returned.split(saved["point"]), source.layout.size
    chain = Chain(source, point, _generator(saved["rng"]), 0, record, may_redo=True, poll=poll)
    chain.seed = chain.setting.seed = saved["seed"]
    chain.count, chain.first_region, chain.has_begun = count, saved["first_region"], True
    chain.finishing = _generator(saved["finishing"])
    _fill_in(chain.unknowns, saved.get("unknowns", {}))
    chain.candidate, *waiting = (_restore_candidate(chain, own) for own in saved["candidates"])
    chain.engine.process.log.recording = record
    if waiting:
        chain.jumps = Jumps(waiting, np.ones(1 + len(waiting)))
        _fill_in(chain.jumps, saved["jumps"])
    chain.health = Health(source.options, source.layout, np.zeros(size), 0)
    _fill_in(chain.health, saved["health"])
    chain.health.met = [Cause[name] for name in saved["health"]["met"]]
    _fill_in(chain.ledger, saved["ledger"])
    chain.ledger.checks.update(saved["ledger"]["checks"])
    return chain


def require_same_model(chain: Chain, saved: Tree) -> None:
    """The model must give what it gave where the chain has stopped."""
    candidate = chain.candidate
    density, anchor, before = candidate.density, candidate.engine.anchor, saved["candidates"][0]
    slack = np.sqrt(density.target.precision)
    if density.noisy:
        chain.ledger.charge(1, 1.0)
        now, then = np.array([density.exact_logp(anchor.x)]), np.array([before["exact_logp"]])
    else:
        units = np.append(1, candidate.engine.whitening.scale)
        now, then = candidate.engine.evaluate(anchor.x[None])[0] * units, anchor.output * units
    differs = ~np.isclose(now, then, rtol=slack / 100, atol=100 * slack)
    if differs[1:].any():
        raise OtherModel(f"logp has another slope in {quoted(density.layout.owners(differs[1:]))}")
    if differs[0]:
        raise OtherModel(f"logp is {now[0]:.10g} where it was {then[0]:.10g}")


def _save_candidate(candidate: Candidate) -> Tree:
    engine, part, density = candidate.engine, candidate.part, candidate.density
    indices = engine.process.in_excess, engine.process.coordinates.atoms
    saved = {
        "plan": candidate.setting.source.save(candidate.plan),
        "is_adjusted": candidate.is_adjusted,
        "home": list(candidate.home),
        "departure": list(candidate.first_state),
        "whitening": engine.whitening._asdict(),
        "masks": [np.isin(np.arange(candidate.layout.size), index) for index in indices],
        "process": _numbers(engine.process),
        "method": _numbers(engine.method),
        "checks": {type(check).__name__: _numbers(check) for check in candidate.checks},
    }
    if density.noisy:
        saved["exact_logp"] = density.exact_logp(engine.anchor.x)
    if part:
        saved["chart"] = candidate.chart.whitening._asdict()
        saved["part"] = part._asdict() | {"laws": [law._asdict() for law in part.laws]}
    return saved


def _restore_candidate(chain: Chain, saved: Tree) -> Candidate:
    source, part = chain.setting.source, None
    size, angles = source.layout.size, source.layout.angles
    if stored := saved.get("part"):
        laws = [Whitening.restored(law, size) for law in stored["laws"]]
        is_sound = 0 <= stored["region"] < len(laws) == len(stored["log_weights"])
        require(is_sound, "a region does not exist")
        part = Part(stored["region"], laws, stored["log_weights"], angles)
    candidate = Candidate(chain.setting, source.restore(saved["plan"]), saved["is_adjusted"], part)
    candidate.home, candidate.first_state = Home(*saved["home"]), tuple(saved["departure"])
    process = candidate.engine.process
    process.coordinates.set(Whitening.restored(saved["whitening"], size))
    in_excess, atoms = (np.reshape(mask, size) for mask in saved["masks"])
    process.in_excess, process.coordinates.atoms = np.flatnonzero(in_excess), np.flatnonzero(atoms)
    _fill_in(process, saved["process"])
    _fill_in(candidate.engine.method, saved["method"])
    for check in candidate.checks:
        _fill_in(check, saved["checks"].get(type(check).__name__, {}))
    if part:
        candidate.chart = Chart(Whitening.restored(saved["chart"], size), atoms, angles)
    return candidate


def _fields(thing: Any) -> Iterator[tuple[str, Any]]:
    """Yield the attributes that are numbers, arrays, generators, or structs of those."""
    fields = thing.__getstate__() if isinstance(thing, Struct) else vars(thing)
    for name, value in fields.items():
        is_plain = isinstance(value, int | float | np.number | np.ndarray | np.random.Generator)
        if name not in _LEFT_OUT and (is_plain or isinstance(value, Struct)):
            yield name, value


def _numbers(thing: Any) -> Tree:
    if isinstance(thing, np.random.Generator):
        return thing.bit_generator.state
    if isinstance(thing, int | float | np.number | np.ndarray):
        return thing
    return {name: _numbers(value) for name, value in _fields(thing)}


def _fill_in(thing: Any, saved: Tree) -> None:
    for name, value in list(_fields(thing)):
        if name not in saved:
            continue
        if isinstance(value, Struct):
            _fill_in(value, saved[name])
        elif isinstance(value, np.random.Generator):
            setattr(thing, name, _generator(saved[name]))
        elif isinstance(value, np.ndarray):
            require(np.shape(saved[name]) == value.shape, f"`{name}` is misshapen")
            value[...] = saved[name]
        else:
            setattr(thing, name, saved[name])


def _generator(state: Tree) -> np.random.Generator:
    kinds = {kind.__name__: kind for kind in np.random.BitGenerator.__subclasses__()}
    bits = kinds[state["bit_generator"]]()
    bits.state = state
    return np.random.Generator(bits)
