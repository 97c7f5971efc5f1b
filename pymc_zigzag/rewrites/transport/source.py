"""Looking for a transport in a model, and keeping it if it pays."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.base.trees import Tree
from pymc_zigzag.density.check import AnyPlan, Check, Scene
from pymc_zigzag.density.density import Density
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.runner import Poll
from pymc_zigzag.density.source import Rival, Setup, Source
from pymc_zigzag.graph.entries import TooLarge
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.layout import Point, quoted
from pymc_zigzag.native.foreign import Foreign
from pymc_zigzag.options.options import Options
from pymc_zigzag.rewrites.transport.check import TransportCheck
from pymc_zigzag.rewrites.transport.density import Transported
from pymc_zigzag.rewrites.transport.factor.map import Transport, load_loops
from pymc_zigzag.rewrites.transport.fit import cost_model
from pymc_zigzag.rewrites.transport.fit.fitter import Fit, Fitter, Unfit
from pymc_zigzag.rewrites.transport.fit.necks import depth, lost_necks
from pymc_zigzag.rewrites.transport.read.roles import Roles
from pymc_zigzag.rewrites.transport.saving import restore_fit, save_fit
from pymc_zigzag.tuned import TUNED

_log = logging.getLogger("pymc.zigzag")

# Trying a map later costs far less than giving it up. So a chain begins with one only if it
# promises the root of the factor by which it raises the cost. Outside a centred hierarchy, one that
# takes so many operations and so many times the model's must promise the third number.
_SLOW, _DEAR, _SURE_GAIN = 2e6, 6, 100
_BEST_WITH, _BEST_WITHOUT = 20, 60  # Gradients per effective sample, where the other way is slow.


def worth_trying(roles: Roles, options: Options) -> bool:
    """Without a hierarchy, a map can only do what a dense whitening does."""
    if options.precondition == "transport":
        return True
    large = options.whitening_kind(roles.layout.size) != "dense"
    return bool(roles.latent) and (large or roles.is_hierarchy())


def find_transport(
    roles: Roles, options: Options, given: Values, model: Foreign, poll: Poll
) -> Setup:
    """A fit as the plan, or None if there is none that pays. Either way one notice says so."""
    return _search(Fitter(roles, given, model, poll), options)[0]


def _search(fitter: Fitter, options: Options) -> tuple[Setup, Fit | None]:
    """Return the set-up, and any fit that did not pay."""
    fit = None
    forced = options.precondition == "transport"
    roles = fitter.roles
    latent, hyper = quoted(roles.names(roles.latent)), quoted(roles.names(roles.hyper))
    found = f"{latent or 'nothing'} given the hyperparameters {hyper}" if hyper else latent
    try:
        if not roles.latent:
            raise Unfit("no variable is left to whiten")
        with np.errstate(all="ignore"):
            fit = fitter.fit(forced)
            if not forced:
                fit = _paying(fitter, fit, options.whitening_kind(roles.layout.size))
    except Exception as error:  # A fault of the model itself shows again when it is sampled.
        _log.debug("The transport was dropped.", exc_info=True)
        why = error if isinstance(error, Unfit | TooLarge) else f"reading it raised {error!r:.100}"
        text = f"ZigZag found no use for a transport of {found}: {why}. It whitens linearly."
        notice = Notice("transport", text, "warn" if forced else "info")
        return Setup(None, fitter.count, [notice]), fit
    text = f"ZigZag samples through a transport of {found}."
    if held := fitter.builder.held:
        text += f" It takes the Op {quoted(held)} for a constant, which can cost only speed."
    return Setup(fit, fitter.count, [Notice("transport", text, "info")]), None


def _paying(fitter: Fitter, full: Fit, kind: str) -> Fit:
    def pays(fit: Fit) -> bool:
        gain = cost_model.gain(fitter, fit, kind)
        _log.debug("The transport should save a factor of %.3g in time.", gain)
        is_slow = fit.cost > max(_SLOW, _DEAR * fit.plain_cost) and not fitter.roles.is_centred()
        return gain > (_SURE_GAIN if is_slow else np.sqrt(fit.cost / fit.plain_cost))

    if pays(full):
        return full
    if (cheap := fitter.decoupled(full)) and pays(cheap):
        return cheap
    if full.approximate and fitter.roles.is_centred() and depth(full) ** 2 > TUNED.method_margin:
        return full  # It still spares the chain a long climb out of the funnel.
    raise Unfit("it would cost more than it saves")


def own_copy(fit: Fit) -> Fit:
    map = fit.transport.map
    return fit._replace(
        transport=Transport(
            map._replace(
                inputs=map.inputs.copy(),
                constant=map.constant.copy(),
                coefficient=map.coefficient.copy(),
            ),
            fit.transport.pattern,
        )
    )


class Plan(NamedTuple):
    fit: Fit | None = None
    spare: Fit | None = None  # A fit that was not expected to pay.
    plain_cost: float = 0.0  # A gradient with no map takes so many operations, if that is known.
    necks: Sequence[str] = ()  # The hyperparameters whose mass goes where the fit loses its digits.
    in_offsets: bool = False  # Whether `fit` is of the non-centred form.
    depth: float = np.inf  # This is that of its funnels.
    base: AnyPlan = None  # This is the plan of the density beneath.


class TransportSource(Source):
    """This puts a map on the densities of a `base` source, and takes over its other duties."""

    remedy = "Use precondition='dense' or 'low-rank', which make no transport."

    def __init__(self, base: Source, options: Options, roles: Roles) -> None:
        super().__init__(base.target, options)
        self.base, self.roles, self.returned = base, roles, base.returned
        self.notices, self.seconds = base.notices, base.seconds
        self.n_grad = base.take_evaluations()
        load_loops()

    def unknowns(self, point: Point) -> np.ndarray:
        return self.base.unknowns(point)

    def needs_setup(self, tune: bool) -> bool:
        return tune or self.options.precondition == "transport"

    def set_up(self, point: Point, poll: Poll) -> Setup:
        given = self.target.values(point := self.base.typical(point))
        model = self.open(point)
        fitter = Fitter(self.roles, given, model.foreign, poll)
        (fit, _, notices, _), spare = _search(fitter, self.options)
        with np.errstate(all="ignore"):
            necks = (
                self.layout.owners(lost_necks(fit, fitter.through(fit.transport))) if fit else []
            )
            known = fit or spare
            cost, deepest = (known.plain_cost, depth(known)) if known else (0.0, 1.0)
        n_grad = fitter.count + self.base.take_evaluations()
        return Setup(Plan(fit, spare, cost, necks, depth=deepest), n_grad, notices)

    def for_chain(self, plan: AnyPlan) -> AnyPlan:
        return plan._replace(fit=plan.fit and own_copy(plan.fit))

    def plan_at(self, plan: AnyPlan, point: Point, top: np.ndarray, poll: Poll) -> Setup:
        if not (plan and plan.fit):
            return Setup(plan and plan._replace(spare=None), 0, [])
        # The form of the model stays the same.
        return TransportSource.set_up(self, {**point, **self.layout.split(top)}, poll)

    def save(self, plan: AnyPlan) -> Tree:
        plan = plan or Plan()
        saved = {"fit": save_fit(plan.fit), "cost": plan.plain_cost, "in_offsets": plan.in_offsets}
        return saved | {"base": self.base.save(plan.base)}

    def restore(self, saved: Tree) -> AnyPlan:
        if not saved:
            return None
        fit = restore_fit(saved["fit"], self.layout.size)
        base = self.base.restore(saved.get("base"))
        return Plan(fit, None, saved["cost"], (), saved["in_offsets"], base=base)

    def rivals(self, plan: AnyPlan) -> list[Rival]:
        plan = plan or Plan()
        if plan.in_offsets:
            return []
        map_cost = plan.fit.cost - plan.fit.plain_cost if plan.fit else 0
        return self._other_maps(plan) + [
            own._replace(
                plan=self.for_chain(plan._replace(base=own.plan)), cost=own.cost + map_cost
            )
            for own in self.base.rivals(plan.base)
        ]

    def _other_maps(self, plan: Plan) -> list[Rival]:
        if plan.necks or self.options.precondition == "transport":
            return []
        is_centred = self.roles.is_centred()
        widest = TUNED.neck_margin if is_centred else TUNED.map_margin
        margin = float(np.clip(plan.depth**2, TUNED.method_margin, widest))
        if fit := plan.fit:
            plain = plan._replace(fit=None, spare=None)
            least = float(_BEST_WITHOUT)
            if fit.approximate:  # Any such map that is not good may hide a part of the posterior.
                least = min(least, _BEST_WITH * fit.cost / fit.plain_cost / margin)
            return [Rival("no transport", plain, fit.plain_cost, least, margin)]
        if fit := plan.spare:
            mapped = plan._replace(fit=own_copy(fit), spare=None)
            # A chain that misses a neck seems the faster for it, so there the map may be slower.
            margin = TUNED.method_margin**2 / margin if is_centred else TUNED.method_margin
            return [Rival("the transport", mapped, fit.cost, _BEST_WITH, margin)]
        return []

    def checks(self, plan: AnyPlan, seed: int) -> list[Check]:
        plan = plan or Plan()
        return [*self.base.checks(plan.base, seed), *([TransportCheck(seed)] if plan.fit else [])]

    def mend(self, scene: Scene, fault: Fault, poll: Poll) -> Setup:
        plan = scene.plan or Plan()
        if fault.cause is Cause.WRONG_FACTORS:
            setup = self.base.mend(scene._replace(plan=plan.base), fault, poll)
            return setup._replace(plan=plan._replace(base=setup.plan))
        text = f"ZigZag found that {fault.text}. It starts warm-up again, and whitens linearly."
        return Setup(Plan(base=plan.base), 0, [Notice("mended", text, "info")])

    def open(self, point: Point, plan: AnyPlan = None) -> Density:
        plan = plan or Plan()
        density = self.base.open(point, plan.base)
        density.cost = density.foreign.cost or plan.plain_cost or density.cost
        return Transported(density, plan.fit, self.roles) if plan.fit else density
