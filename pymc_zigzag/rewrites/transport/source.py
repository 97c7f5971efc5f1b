"""Looking for a transport in a model, and keeping it if it pays."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.compiler.target import Target
from pymc_zigzag.density.check import AnyPlan, Check, Scene
from pymc_zigzag.density.density import Density
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.runner import Evaluator, Poll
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
from pymc_zigzag.rewrites.transport.fit.climb import climb
from pymc_zigzag.rewrites.transport.fit.fitter import Fit, Fitter, Unfit
from pymc_zigzag.rewrites.transport.fit.mass import least_log_mass
from pymc_zigzag.rewrites.transport.fit.necks import lost_necks
from pymc_zigzag.rewrites.transport.read.roles import Roles
from pymc_zigzag.tuned import TUNED
from pymc_zigzag.tuning.start import jitter

_log = logging.getLogger("pymc.zigzag")

_BEST_WITH, _BEST_WITHOUT = 20, 60  # Gradients per effective sample, where the other way is slow.
_RESTARTS = 12  # Of a chain that is caught in a mode with no mass, where half of all jitters lead.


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


def _search(fitter: Fitter, options: Options) -> tuple[Setup, float, Fit | None]:
    """Return the set-up, a lower bound on the log mass, and any fit that did not pay."""
    fit = None
    forced = options.precondition == "transport"
    roles = fitter.roles
    log_mass = -np.inf
    latent, hyper = quoted(roles.names(roles.latent)), quoted(roles.names(roles.hyper))
    found = f"{latent or 'nothing'} given the hyperparameters {hyper}" if hyper else latent
    try:
        if not roles.latent:
            raise Unfit("no variable is left to whiten")
        with np.errstate(all="ignore"):
            fit = fitter.fit(forced)
            if fit.approximate and not roles.others:
                log_mass = least_log_mass(fit, fitter.mapped, np.random.default_rng(0))
            if not forced:
                fit = _paying(fitter, fit, options.whitening_kind(roles.layout.size))
    except Exception as error:  # A fault of the model itself shows again when it is sampled.
        _log.debug("The transport was dropped.", exc_info=True)
        why = error if isinstance(error, Unfit | TooLarge) else f"reading it raised {error!r:.100}"
        text = f"ZigZag found no use for a transport of {found}: {why}. It whitens linearly."
        notice = Notice("transport", text, "warn" if forced else "info")
        return Setup(None, fitter.count, [notice]), log_mass, fit
    text = f"ZigZag samples through a transport of {found}."
    if held := fitter.builder.held:
        text += f" It takes the Op {quoted(held)} for a constant, which can cost only speed."
    return Setup(fit, fitter.count, [Notice("transport", text, "info")]), log_mass, None


def _paying(fitter: Fitter, full: Fit, kind: str) -> Fit:
    def pays(fit: Fit) -> bool:
        gain = cost_model.gain(fitter, fit, kind)
        _log.debug("The transport should save a factor of %.3g in time.", gain)
        return gain > 1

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
    fit: Fit | None  # This one is made at the chain's own mode.
    shared: Fit | None  # This one is made from the initial point.
    log_mass: float  # What the latter shows the posterior to have, whether it pays or not.
    spare: Fit | None  # A fit that was not expected to pay.
    restarts: int = 0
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
        (fit, _, notices, _), log_mass, spare = _search(fitter, self.options)
        with np.errstate(all="ignore"):
            necks = (
                self.layout.owners(lost_necks(fit, fitter.through(fit.transport))) if fit else []
            )
        return Setup(Plan(fit, fit, log_mass, spare, necks=necks), fitter.count, notices)

    def for_chain(self, plan: AnyPlan) -> AnyPlan:
        return plan._replace(fit=plan.fit and own_copy(plan.fit))

    def climb(self, plan: AnyPlan, point: Point, rng: np.random.Generator, poll: Poll) -> Setup:
        if plan.fit is None:
            return Setup(plan, 0, [])
        layout = self.layout
        model = self.open(point)
        plain, mapped = (
            Evaluator(f, poll) for f in (model.foreign, plan.fit.transport.around(model.foreign))
        )
        with np.errstate(all="ignore"):
            x = jitter(plain, layout.flatten(point), rng)
            fit, same = climb(plan.fit, mapped, x, layout, rng)
        setup = Setup(plan._replace(fit=fit), 0, [])
        if not same:
            there = {**point, **layout.split(fit.transport(fit.start))}
            # The form of the model stays the same.
            setup = TransportSource.set_up(self, there, poll)
        own = plan._replace(fit=setup.plan.fit)
        return Setup(own, setup.n_grad + plain.count + mapped.count, setup.notices)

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
        if plan is None:
            return None
        return TransportCheck(seed, plan.log_mass if plan.restarts < _RESTARTS else -np.inf)

    def mend(self, scene: Scene, fault: Fault, poll: Poll) -> Setup:
        plan, text = None, f"ZigZag found that {fault.text}. It starts warm-up again"
        if fault.cause is Cause.NO_MASS:
            plan = self.for_chain(
                scene.plan._replace(fit=scene.plan.shared, restarts=scene.plan.restarts + 1)
            )
        return Setup(
            plan, 0, [Notice("mended", text + ("." if plan else ", and whitens linearly."), "info")]
        )

    def open(self, point: Point, plan: AnyPlan = None) -> Density:
        density = super().open(point)
        if plan and (known := plan.shared or plan.spare):
            density.cost = known.plain_cost
        return Transported(density, plan.fit, self.roles) if plan and plan.fit else density
