"""The set-up: checks, the control variates, the chances of the rows and the size of a batch."""

import logging
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.density.density import Density
from pymc_zigzag.density.source import Setup
from pymc_zigzag.model.interpreter import Values, survey
from pymc_zigzag.model.layout import Point
from pymc_zigzag.options.options import Options
from pymc_zigzag.process.engine import Engine
from pymc_zigzag.process.foreign import Random
from pymc_zigzag.subsampling import centre, corners
from pymc_zigzag.subsampling.centre import Approximation
from pymc_zigzag.subsampling.density import Expansion, Subsampled
from pymc_zigzag.subsampling.design import Classes, Design
from pymc_zigzag.subsampling.functions import Functions, Passes
from pymc_zigzag.subsampling.split import refusal
from pymc_zigzag.transport.density import Transported

_log = logging.getLogger("pymc.zigzag")

_QUIET = 5.0  # Seconds, after which a stage says how far it has come.
_REACHES = (2.0, 2.0, 2.0, 30.0, 1000.0)  # Of the segments that are searched for jumps.
_ROUNDS = 3  # Of expansions. A second is needed only where the first centre was off.
_DIRECTIONS, _SPREAD = 6, 2.0  # That score the rows, at three passes each; in standard deviations.
_WALL_DIRECTIONS, _WALL_SPREAD = 4, 5.0  # Farther finds more walls, and some that do not matter.
_SMALLEST_BATCH, _PAIRS = 64, 32  # Pairs of estimates measure the noise of each size.
_QUIET_RATE, _NOISY_RATE = 1.5, 3.0  # Estimates per unit of time: always, and per unit of noise.
_UPKEEP = 200, 5  # Of an estimate, in rows: a constant, and a multiple of the parameters.
_HOPELESS = 1.5  # A size with this much more work than the best ends the search.
_LEAST_GAIN = 1.5  # Over reading all rows. Below it the user is warned.


class Plan(NamedTuple):
    expansion: Expansion
    design: Design
    n_rows: int
    approximation: Approximation

    def open(self, functions: Functions, point: Point) -> Density:
        gaussian, transport, _ = self.approximation
        density = Subsampled(functions, point, self.expansion, self.design, self.n_rows, gaussian)
        return density if transport is None else Transported(density, transport)


def no_gain(why: str) -> Notice:
    return Notice(
        "subsample", f"ZigZag has nothing to gain from `subsample`: {why}. Drop that option."
    )


class Preparation:
    def __init__(
        self, functions: Functions, point: Point, options: Options, poll: Callable[[], None]
    ) -> None:
        self.functions, self.point, self.options, self._outer_poll = functions, point, options, poll
        self.split = functions.split
        self.layout = functions.target.layout
        self.rng = np.random.default_rng(0)
        self.passes = Passes(functions, point, self._poll)

    def _say(self, stage: str) -> None:
        self._stage, self._said = stage, time.monotonic()
        _log.info(
            "Subsampling %d rows: %s (%.0f passes so far)",
            self.passes.n_rows,
            stage,
            self.passes.count,
        )

    def _poll(self) -> None:
        self._outer_poll()
        if time.monotonic() - self._said > _QUIET:
            self._say(self._stage)

    def run(self) -> Setup:
        passes, rng, x = self.passes, self.rng, self.layout.flatten(self.point)
        self._say("checking the rows")
        reaches = [np.where(self.layout.transformed_by(""), r, _REACHES[0]) for r in _REACHES]
        self._search([x + reach * rng.uniform(-1, 1, (2, len(x))) for reach in reaches])
        self._say("finding the mode")
        guess = centre.find_mode(passes, x, rng)
        self._check_against_logp(guess.centre)
        near = Approximation(guess, None, [])
        far = near.draws(rng, 2 * _WALL_SPREAD, 2 * _WALL_DIRECTIONS)
        kinked = self._search(list(far.reshape(-1, 2, len(x))))

        self._say("expanding the likelihood")
        x = guess.centre
        for _ in range(_ROUNDS):
            points = near.to_model(near.draws(rng))
            expansion = centre.expand(passes, x, points, kinked)
            self._require_density(expansion.at_centre[:1] + expansion.hessian.sum(), x, points)
            near = centre.approximate(
                passes, expansion, guess._replace(centre=x), self.options, rng
            )
            x = near.to_model(near.whitening().centre)
            delta = passes.theta(x) - expansion.centre
            if abs(delta @ expansion.hessian @ delta) < 1 + len(delta) / 4:
                break
        if kinked:  # A difference across a kink is no second derivative, and would give a bias.
            expansion = expansion._replace(hessian=np.zeros(0))

        self._say("weighing the rows")
        u = near.draws(rng, _WALL_SPREAD, _WALL_DIRECTIONS)
        self._check_walls(near.to_model(np.vstack([u, 2 * near.whitening().centre - u])))
        classes = Classes.of(
            self._scores(expansion, near.to_model(near.draws(rng, _SPREAD, _DIRECTIONS)))
        )
        plan, work = self._choose_batch(
            Plan(expansion, Design.empty(), passes.n_rows, near), classes
        )
        self._say(f"ready, with batches of {len(plan.design.term)}")
        notices = near.notices
        if (gain := _QUIET_RATE * passes.n_rows / work) < _LEAST_GAIN:
            why = f"with their noise, batches are about {gain:.2g} times as fast as all rows"
            notices = [*notices, no_gain(why)]
        return Setup(plan, 0, notices, passes.count)

    def _values(self, x: np.ndarray) -> Values:
        return self.passes.given | dict(
            zip(self.split.variables, self.layout.split(x).values(), strict=True)
        )

    def _search(self, segments: list[np.ndarray]) -> bool:
        """Refuse a jump or a wall in any term. Returns whether a tall one has kinks."""
        split, chosen = self.split, centre.pilot_rows(self.passes, self.rng, 0.0)
        rows = {term.rows: own for term, own in zip(split.terms, chosen, strict=True)}
        rows |= zip(split.data.values(), self.functions.data(self.point), strict=True)
        kinked = False
        for k, (name, term) in enumerate([(t.name, t.batch) for t in split.terms] + split.exact):

            def at(
                x: np.ndarray, share: float = len(chosen[k]) if k < len(chosen) else 0
            ) -> Values:
                self._poll()
                self.passes.count += share / self.passes.n_rows
                return self._values(x) | rows

            found = corners.find_corners(term, split.variables, at, segments)
            if breaks := sorted(found - {corners.KINK}):
                raise refusal(name, breaks[0])
            kinked |= bool(found) and k < len(chosen)
        return kinked

    def _check_against_logp(self, x: np.ndarray) -> None:
        """The batches of all rows must add up to each term as the model has it."""
        ours = self.passes.totals([self.passes.theta(x)])[:, 0, 0]
        theirs = survey(
            [term.full.sum(dtype="float64") for term in self.split.terms], self._values(x)
        )[0]
        self.passes.count += 1
        slack = np.sqrt(self.functions.target.precision)
        for term, length, own, truth in zip(
            self.split.terms, self.passes.lengths, ours, theirs, strict=True
        ):
            if not np.isfinite(own):
                raise SamplingError(
                    f"ZigZag cannot start: logp is not finite for '{term.name}', at the initial "
                    "point or at a mode. Check its data, or give `initvals` where the model is "
                    "valid. If the data set a wall, drop `subsample`."
                )
            # As written, a term can overflow where its rewritten form does not.
            if np.isfinite(truth) and abs(own - truth) > slack * (length + abs(truth)):
                raise refusal(
                    term.name, f"its rows add up to {own:.10g}, and its logp is {truth:.10g}"
                )

    def _require_density(self, total: np.ndarray, x: np.ndarray, near: np.ndarray) -> None:
        if not np.isfinite(total).all():
            self._check_walls(np.vstack([x, near]))
            raise refusal(self.split.terms[0].name, "its gradient is not finite at the mode")

    def _check_walls(self, x: np.ndarray) -> None:
        thetas = [theta for theta in map(self.passes.theta, x) if np.isfinite(theta).all()]
        for term, totals in zip(self.split.terms, self.passes.totals(thetas), strict=True):
            if not np.isfinite(totals[:, 0]).all():
                raise refusal(term.name, corners.WALL)

    def _scores(self, expansion: Expansion, x: np.ndarray) -> list[np.ndarray]:
        """Each row's third difference of logp towards these points, to the power ⅔.

        That is about what the expansion leaves of the row's gradient, and chances in proportion to
        it make the noise least.
        """
        start, scores = expansion.centre, [np.zeros(n, np.float32) for n in self.passes.lengths]
        moves = [self.passes.theta(point) - start for point in x]
        for term, span, on_chunk in self.passes.chunks():
            first = on_chunk(start)[1]
            for move in moves:
                a, b, c = (on_chunk(start + move * k / 3)[1] for k in (1, 2, 3))
                difference = (
                    c - 3 * (b - a) - first if expansion.hessian.size else c - 3 * a + 2 * first
                )
                scores[term][span] += np.square(difference * self.passes.n_rows, dtype=np.float32)
            if not np.isfinite(scores[term][span]).all():
                raise refusal(self.split.terms[term].name, corners.WALL)
        return [np.cbrt(score, out=score) for score in scores]

    def _choose_batch(self, plan: Plan, classes: Classes) -> tuple[Plan, float]:
        """The size that was asked for or is cheapest, and its work per unit of time."""
        near = plan.approximation
        whitening, u = near.whitening(), near.draws(self.rng, count=_PAIRS)
        best, size = (plan, np.inf), self.options.batch_size or _SMALLEST_BATCH
        while True:
            plan, engine = plan._replace(design=Design.of(classes, size)), Engine(1)
            density = plan.open(self.functions, self.point)
            density.connect(engine, Random.of(self.rng))
            gap = whitening.transpose(engine.evaluate(u)[:, 1:] - engine.evaluate(u)[:, 1:])
            self.passes.count += engine.state.tally[0]["n_passes"]
            noise = np.sqrt(np.nanmean(gap**2, axis=0)).sum()
            upkeep = (
                density.foreign.share * plan.n_rows
                + _UPKEEP[0]
                + _UPKEEP[1] * self.split.n_parameters
            )
            work = (_QUIET_RATE + _NOISY_RATE * noise) * upkeep
            best = best if best[1] <= work else (plan, work)
            if (
                self.options.batch_size
                or size >= plan.n_rows
                or _QUIET_RATE * upkeep > best[1]
                or work > _HOPELESS * best[1]
            ):
                return best
            size *= 2
