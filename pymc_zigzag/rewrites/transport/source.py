"""Looking for a transport in a model, and keeping it if it pays."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.base.trees import Tree
from pymc_zigzag.compiler.target import Target
from pymc_zigzag.density.check import AnyPlan, Check, Scene
from pymc_zigzag.density.density import Density
from pymc_zigzag.density.fault import Fault
from pymc_zigzag.density.runner import Poll
from pymc_zigzag.density.source import Offer, Setup, Source
from pymc_zigzag.graph.interpreter import Values
from pymc_zigzag.graph.layout import Point, quoted
from pymc_zigzag.native.foreign import Foreign
from pymc_zigzag.options.options import Options
from pymc_zigzag.rewrites.transport.check import TransportCheck
from pymc_zigzag.rewrites.transport.density import Transported
from pymc_zigzag.rewrites.transport.factor.map import Transport, load_loops
from pymc_zigzag.rewrites.transport.factor.tape import TooLarge
from pymc_zigzag.rewrites.transport.fit import cost_model
from pymc_zigzag.rewrites.transport.fit.fitter import Fit, Fitter, Unfit
from pymc_zigzag.rewrites.transport.fit.necks import lost_necks
from pymc_zigzag.rewrites.transport.read.roles import Roles
from pymc_zigzag.rewrites.transport.saving import restore_fit, save_fit
from pymc_zigzag.tuned import TUNED

_log = logging.getLogger("pymc.zigzag")

# Outside a centred hierarchy, a map that takes so many operations and so many times the model's is
# begun with only if it promises such a gain. Trying it later costs far less than giving it up.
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
        return gain > (_SURE_GAIN if is_slow else 1)

    if pays(full):
        return full
    if (cheap := fitter.decoupled(full)) and pays(cheap):
        return cheap
    if full.approximate and fitter.roles.is_centred():
        return full  # It still spares the chain a long climb.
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
    fit: Fit | None
    spare: Fit | None  # A fit that was not expected to pay.
    plain_cost: float  # The operations of a gradient with no map, or 0 if no fit has counted them.
    necks: Sequence[str] = ()  # The hyperparameters whose mass goes where the fit loses its digits.
    in_offsets: bool = False  # Whether `fit` is of the non-centred form.


class TransportSource(Source):
    remedy = "Use precondition='dense' or 'low-rank', which make no transport."

    def __init__(self, target: Target, options: Options, roles: Roles) -> None:
        super().__init__(target, options)
        self.roles = roles
        load_loops()

    def needs_setup(self, tune: bool) -> bool:
        return tune or self.options.precondition == "transport"

    def set_up(self, point: Point, poll: Poll) -> Setup:
        given = self.target.values(point)
        model = self.open(point)
        fitter = Fitter(self.roles, given, model.foreign, poll)
        (fit, _, notices, _), spare = _search(fitter, self.options)
        with np.errstate(all="ignore"):
            necks = (
                self.layout.owners(lost_necks(fit, fitter.through(fit.transport))) if fit else []
            )
        cost = known.plain_cost if (known := fit or spare) else 0.0
        return Setup(Plan(fit, spare, cost, necks), fitter.count, notices)

    def for_chain(self, plan: AnyPlan) -> AnyPlan:
        return plan._replace(fit=plan.fit and own_copy(plan.fit))

    def plan_at(self, plan: AnyPlan, point: Point, top: np.ndarray, poll: Poll) -> Setup:
        if not (plan and plan.fit):
            return Setup(plan and plan._replace(spare=None), 0, [])
        # The form of the model stays the same.
        return TransportSource.set_up(self, {**point, **self.layout.split(top)}, poll)

    def save(self, plan: AnyPlan) -> Tree:
        if not plan:
            return None
        return {"fit": save_fit(plan.fit), "cost": plan.plain_cost, "in_offsets": plan.in_offsets}

    def restore(self, saved: Tree) -> AnyPlan:
        if not saved:
            return None
        fit = restore_fit(saved["fit"], self.layout.size)
        return Plan(fit, None, saved["cost"], in_offsets=saved["in_offsets"])

    def other_maps(self, plan: AnyPlan) -> list[Offer]:
        if not plan or plan.in_offsets or plan.necks or self.options.precondition == "transport":
            return []
        if fit := plan.fit:
            margin = TUNED.neck_margin if self.roles.is_centred() else TUNED.map_margin
            plain = plan._replace(fit=None, spare=None)
            least = float(_BEST_WITHOUT)
            if fit.approximate:  # Any such map that is not good may hide a part of the posterior.
                least = min(least, _BEST_WITH * fit.cost / fit.plain_cost / margin)
            return [Offer("no transport", plain, fit.plain_cost, least, margin)]
        if fit := plan.spare:
            mapped = plan._replace(fit=own_copy(fit), spare=None)
            return [Offer("the transport", mapped, fit.cost, _BEST_WITH, TUNED.method_margin)]
        return []

    def check(self, plan: AnyPlan, seed: int) -> Check | None:
        return plan and TransportCheck(seed)

    def mend(self, scene: Scene, fault: Fault, poll: Poll) -> Setup:
        text = f"ZigZag found that {fault.text}. It starts warm-up again, and whitens linearly."
        return Setup(None, 0, [Notice("mended", text, "info")])

    def open(self, point: Point, plan: AnyPlan = None) -> Density:
        density = super().open(point)
        if plan and plan.plain_cost:
            density.cost = plan.plain_cost
        return Transported(density, plan.fit, self.roles) if plan and plan.fit else density
