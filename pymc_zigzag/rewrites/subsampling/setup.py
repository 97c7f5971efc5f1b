"""The set-up: checks, the control variates, the rows' probabilities and the size of a batch."""

import logging
import time

import numpy as np
from pytensor.graph.basic import Variable

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.density.source import Setup
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.jumps import JumpSearch
from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.options.options import Options
from pymc_zigzag.rewrites.subsampling import centre, corners
from pymc_zigzag.rewrites.subsampling.centre import Approximation
from pymc_zigzag.rewrites.subsampling.check import disagreement, require_density
from pymc_zigzag.rewrites.subsampling.density import Expansion
from pymc_zigzag.rewrites.subsampling.design import Classes, Design
from pymc_zigzag.rewrites.subsampling.functions import Passes
from pymc_zigzag.rewrites.subsampling.plan import Plan
from pymc_zigzag.rewrites.subsampling.split import WITHOUT, refusal
from pymc_zigzag.tuning.start import jitter

_log = logging.getLogger("pymc.zigzag")

_QUIET = 5.0  # Seconds, after which a stage says how far it has come.
_REACHES = (2.0, 2.0, 2.0, 30.0, 1000.0)  # Of the segments that are searched for jumps.
# Each round makes an expansion. A second is needed only where the first centre was off.
_ROUNDS = 3
_NEAR = 1e4  # The mean square of a move in units of the curvature, which need not be definite.
_ASTRAY = 10, 2  # A fall in logp that shows a false centre: a constant, and per coordinate.
_DIRECTIONS, _SPREAD = 6, 2.0  # So many directions score the rows, at so many standard deviations.
_WALL_DIRECTIONS, _WALL_SPREAD = 4, 5.0  # Farther finds more walls, and some that do not matter.
_HALVINGS, _ENDLESS = 12, 1e8  # On the way to a point with no density, a fall that is overflow.
_SMALLEST_BATCH, _PAIRS = 64, 32  # Pairs of estimates measure the noise of each size.
_QUIET_RATE, _NOISY_RATE = 1.5, 3.0  # Estimates per unit of time: always, and per unit of noise.
_UPKEEP = 200, 5  # An estimate costs so many rows, and so many more for each parameter.
_HOPELESS = 1.5  # A size with this much more work than the best ends the search.
_LEAST_GAIN = 1.5  # Below it the user is warned. It counts rows, which cost more in a batch.


def no_gain(why: str) -> Notice:
    return Notice("subsample", f"ZigZag has nothing to gain from `subsample`: {why}. {WITHOUT}")


class Preparation:
    def __init__(self, passes: Passes, options: Options) -> None:
        self.passes = passes
        self.options = options
        self.rng = np.random.default_rng(0)
        self.split, self.layout = passes.functions.split, passes.functions.target.layout
        self._outer_poll, passes.poll = passes.poll, self._poll

    def _say(self, stage: str) -> None:
        self._stage = stage
        self._said = time.monotonic()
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

    @np.errstate(all="ignore")
    def run(self, start: np.ndarray | None = None, plain: bool = False) -> Setup:
        """Set up for the mode above `start`, or above a jitter of the initial point.

        A `plain` estimate has no differences of gradients in it, and so cannot have their bias.
        """
        passes = self.passes
        rng = self.rng
        x = self.layout.flatten(self.passes.point)
        self._say("checking the rows")
        reaches = [np.where(self.layout.transformed_by(""), r, _REACHES[0]) for r in _REACHES]
        self._search([x + reach * rng.uniform(-1, 1, (2, len(x))) for reach in reaches])
        self._refuse_jumps(x)
        self._say("finding the mode")
        if start is None:
            start = jitter(passes.evaluate, x, rng)
        guess = centre.find_mode(passes, start, rng)
        self._check_against_logp(guess.centre)
        far = Approximation(guess, None, []).draws(rng, 2 * _WALL_SPREAD, 2 * _WALL_DIRECTIONS)
        kinked = self._search(list(far.reshape(-1, 2, len(x))))

        self._say("expanding the likelihood")
        plan = self._expand(guess, kinked)
        near = plan.approximation
        self._say("weighing the rows")
        u = near.draws(rng, _WALL_SPREAD, _WALL_DIRECTIONS)
        middle = near.whitening().centre
        self._check_walls(near.to_model(middle), near.to_model(np.vstack([u, 2 * middle - u])))
        # A difference across a kink is no second derivative, and would give a bias.
        plan, work = self._weigh(plan, first_order=kinked or plain)
        self._say(f"ready, with batches of {len(plan.design.term)}")
        notices = near.notices
        if (gain := _QUIET_RATE * passes.n_rows / work) < _LEAST_GAIN:
            why = f"with their noise, batches are at best {gain:.2g} times as fast as all rows"
            notices = [*notices, no_gain(why)]
        return Setup(plan, 0, notices, passes.count)

    def _expand(self, guess: Whitening, kinked: bool) -> Plan:
        """Newton's method from the mode `guess`, which moves on to where a hierarchy's mass is."""
        passes = self.passes
        near = Approximation(guess, None, [])
        x = guess.centre
        for _ in range(_ROUNDS):
            points = near.to_model(near.draws(self.rng))
            spread = centre.spread_of(passes, x, points)
            expansion = centre.expand(passes, x, spread, kinked)
            self._require_density(expansion.at_centre[:1] + expansion.hessian.sum(), x, points)
            found = centre.approximate(
                passes, expansion, guess._replace(centre=x), self.options, self.rng
            )
            goal = found.to_model(found.whitening().centre)
            delta = passes.theta(goal) - expansion.centre
            size = np.abs(delta) @ np.abs(np.diag(expansion.hessian) * delta)
            near_enough = abs(delta @ expansion.hessian @ delta) < 1 + len(delta) / 4
            if near_enough and size < _NEAR * len(delta):
                near = found
                break
            here, there = passes.evaluate(np.array([x, goal]))[:, 0]
            if not there > here - _ASTRAY[0] - _ASTRAY[1] * len(x):
                break  # Only the expansion is high there.
            near, x = found, goal
        spread = centre.spread_of(passes, x, near.to_model(near.draws(self.rng)))
        return Plan(expansion, Design.empty(), passes.n_rows, near, spread)

    def _weigh(self, plan: Plan, first_order: bool) -> tuple[Plan, float]:
        """The plan with its batches, and their work per unit of time."""
        near = plan.approximation
        if first_order:
            plan = plan._replace(expansion=plan.expansion._replace(hessian=np.zeros(0)))
        u = near.draws(self.rng, _SPREAD, _DIRECTIONS)
        scores, totals = self._scores(plan.expansion, near.to_model(u))
        plan, work = self._choose_batch(plan, Classes.of(scores))
        if (
            not first_order
            and plan.errors(self.passes, u[0], totals, near.whitening(), self.rng)[0].any()
        ):
            return self._weigh(plan, first_order=True)
        return plan, work

    def _search(self, segments: list[np.ndarray]) -> bool:
        """Refuse a jump or a wall in any term. Returns whether a tall one has kinks."""
        (rows, terms) = self._on_some_rows(self.rng)
        kinked = False
        for name, term, share in terms:

            def at(x: np.ndarray, share: float = share) -> Values:
                self._poll()
                self.passes.count += share
                return self.passes.values(x) | rows

            found = corners.find_corners(term, self.split.variables, at, segments)
            if breaks := sorted(found - {corners.KINK}):
                raise refusal(name, breaks[0])
            kinked |= bool(found) and share > 0
        return kinked

    def _refuse_jumps(self, x: np.ndarray) -> None:
        """Refuse a jump that the graph shows, however far it is from `x`."""
        rows, terms = self._on_some_rows(np.random.default_rng(0))
        for name, term, share in terms:
            search = JumpSearch()
            if search.find(term, self.split.variables, self.passes.values(x), rows):
                raise refusal(name, corners.JUMP)
            self.passes.count += share * search.evaluations

    def _on_some_rows(
        self, rng: np.random.Generator
    ) -> tuple[Values, list[tuple[str, Variable, float]]]:
        """The inputs for a pilot's rows; and each term's name, graph and share of a pass."""
        split, passes = self.split, self.passes
        chosen = centre.pilot_rows(passes, rng, most=centre.PILOT_ROWS)
        pairs = list(zip(split.terms, chosen, strict=True))
        rows = {term.rows: own for term, own in pairs}
        rows |= zip(split.data.values(), passes.functions.data(passes.point), strict=True)
        tall = [(term.name, term.batch, len(own) / passes.n_rows) for term, own in pairs]
        return rows, tall + [(name, term, 0.0) for name, term in split.exact]

    def _check_against_logp(self, x: np.ndarray) -> None:
        """The batches of all rows must add up to each term as the model has it."""
        sums = self.passes.totals([self.passes.theta(x)])[:, 0, 0]
        require_density(self.passes, sums)
        if wrong := disagreement(self.passes, x, sums):
            raise refusal(*wrong)

    def _require_density(self, total: np.ndarray, x: np.ndarray, near: np.ndarray) -> None:
        if not np.isfinite(total).all():
            self._check_walls(x, np.vstack([x, near]))
            raise refusal(self.split.terms[0].name, "its gradient is not finite at the mode")

    def _check_walls(self, middle: np.ndarray, around: np.ndarray) -> None:
        points = [(x, theta) for x in around if np.isfinite(theta := self.passes.theta(x)).all()]
        if not points:
            raise refusal(self.split.terms[0].name, "a value that its rows share is not finite")
        every = self.passes.totals([theta for _, theta in points])
        for term, totals in zip(self.split.terms, every, strict=True):
            for k in np.flatnonzero(~np.isfinite(totals[:, 0])):
                if not self._overflows(middle, points[k][0]):
                    raise refusal(term.name, corners.WALL)

    def _overflows(self, inside: np.ndarray, outside: np.ndarray) -> bool:
        """Whether logp falls without end on the way out, as it does not before a wall."""
        top = self.passes.evaluate(inside[None])[0, 0]
        for _ in range(_HALVINGS):
            half = (inside + outside) / 2
            if not np.isfinite(logp := self.passes.evaluate(half[None])[0, 0]):
                outside = half
            elif logp < top - _ENDLESS:
                return True
            else:
                inside = half
        return False

    def _scores(self, expansion: Expansion, x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Each row's third difference of logp towards these points, to the power ⅔.

        That is about what the expansion leaves of the row's gradient, and probabilities in
        proportion to it make the noise least. The second result is what all rows give at the first
        point.
        """
        start = expansion.centre
        scores = [np.zeros(n, np.float32) for n in self.passes.lengths]
        moves = [self.passes.theta(point) - start for point in x]
        totals = np.zeros((len(moves), len(start) + 1))
        for term, span, on_chunk in self.passes.chunks():
            first = on_chunk(start)[1]
            for move, total in zip(moves, totals, strict=True):
                (_, a), (_, b), (output, c) = (on_chunk(start + move * k / 3) for k in (1, 2, 3))
                total += output
                difference = (
                    c - 3 * (b - a) - first if expansion.hessian.size else c - 3 * a + 2 * first
                )
                scores[term][span] += np.square(difference * self.passes.n_rows, dtype=np.float32)
            if not np.isfinite(scores[term][span]).all():
                raise refusal(self.split.terms[term].name, corners.WALL)
        return [np.cbrt(score, out=score) for score in scores], totals[0]

    def _choose_batch(self, plan: Plan, classes: Classes) -> tuple[Plan, float]:
        """The size that was asked for or is cheapest, and its work per unit of time."""
        near = plan.approximation
        whitening = near.whitening()
        u = near.draws(self.rng, count=_PAIRS)
        best = (plan, np.inf)
        size = self.options.batch_size or _SMALLEST_BATCH
        while True:
            plan = plan._replace(design=Design.of(classes, size))
            first, second = np.split(plan.estimates(self.passes, np.vstack([u, u]), self.rng), 2)
            noise = np.sqrt(np.nanmean(whitening.transpose(first - second) ** 2, axis=0)).sum()
            plan = plan._replace(noise=noise)
            reads = plan.expansion.reads * len(plan.design.term)
            upkeep = reads + _UPKEEP[0] + _UPKEEP[1] * self.split.n_parameters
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
