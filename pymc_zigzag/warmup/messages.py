"""What the user is told of a chain's choices, and of its faults."""

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.density.fault import Cause, Fault
from pymc_zigzag.density.source import Source
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.options.options import Options

_REMEDIES = {
    Cause.DISCONTINUITY: "Thinning can overlook such places, so the draws may be biased. Use",
    Cause.FALSE_GRADIENT: "Thinning follows the gradient alone, so the draws are biased. Mend it, "
    "or use",
    Cause.MISSES: "So the draws may be biased. Raise `tune`, reparameterize, or use",
    Cause.CAP: "That can bias the draws. Raise `tune` or `max_grad`, lower `interval`, or use",
}


def won(name: str) -> Notice:
    return Notice(name, f"ZigZag goes on with {name}, which warm-up found the faster.", "info")


def changed_method(reason: str, skeleton: bool) -> Notice:
    text = f"ZigZag: {reason}. Changing from thinning to the exact method='adjusted'."
    if skeleton:
        return Notice("method", f"{text} It records no skeleton.")
    return Notice("method", text, "info")


def wrong_code(reason: str) -> Notice:
    return Notice(
        "code",
        f"ZigZag gave up its own code for this model's gradient, as {reason}. It uses PyTensor's, "
        "which is slower. Please report this.",
    )


def came_before(count: int, redone: bool) -> Notice:
    """Tell of the draws that a chain had made when a fault was mended."""
    if redone:
        return Notice("late", f"ZigZag makes the first {count} draws of a chain again.", "info")
    return Notice(
        "late",
        f"ZigZag mended a chain after its first {count} draws, which PyMC had stored by then. "
        "pymc_zigzag.sample makes such draws again.",
    )


def unmended(fault: Fault, options: Options, source: Source) -> Notice:
    """Warn of a fault whose remedy the options rule out."""
    if fault.cause is Cause.WRONG_CODE:
        return wrong_code(fault.text)
    if fault.cause.is_of_thinning:
        remedy = f"{_REMEDIES[fault.cause]} {_adjusted(options)}, which is exact for any target."
        return Notice(fault.cause.name, f"ZigZag: {fault.text}. {remedy}")
    return Notice("check", f"ZigZag: {fault.text}, so the draws may be wrong. {source.remedy}")


def _adjusted(options: Options) -> str:
    """Say how to ask for the adjusted method, given the options that cannot go with it."""
    if options.sticky:
        return "pm.sample(step=ZigZag(method='adjusted')), without `sticky`"
    rivals = [f"`{name}`" for name in ("skeleton", "bound") if getattr(options, name)]
    rivals += ["`subsample` and any pm.Minibatch"] if options.subsample else []
    return "method='adjusted'" + (f" in place of {' and '.join(rivals)}" if rivals else "")


def runaway(names: list[str]) -> Notice:
    return Notice(
        "runaway",
        f"ZigZag: the chain is running away in {quoted(names)}, so the draws are not from a "
        "posterior. It is probably improper or not identified there: use a proper, more "
        "informative prior. If it is proper, the chain has not yet reached it: raise `tune`.",
    )


def hurried() -> Notice:
    text = "ZigZag cut warm-up short, to leave some of `max_seconds` for draws. Look at R-hat."
    return Notice("hurried", text)


def unsettled(names: list[str]) -> Notice:
    return Notice(
        "unsettled",
        f"ZigZag: warm-up ran out of time before the chain had settled in {quoted(names)}, so the "
        "draws may not be from the posterior. Raise `max_seconds`.",
    )
