"""What the user is told of the regions of a posterior."""

import numpy as np

from pymc_zigzag.base.notices import Notice
from pymc_zigzag.graph.layout import quoted


def found(weights: np.ndarray, names: list[str], is_reached: bool, is_rough: bool) -> Notice:
    """Weights that are only a rough guess are not told."""
    listed = ", ".join(f"{weight:.2g}" for weight in sorted(weights, reverse=True))
    weighed = "" if is_rough else f", with weights of about {listed}"
    text = (
        f"ZigZag found {len(weights)} regions of the posterior{weighed}. "
        f"They differ in {quoted(names)}."
    )
    if is_reached:
        return Notice(f"{len(weights)} regions", f"{text} The chain jumps between them.", "info")
    trouble = (
        "The chain cannot jump between all of them, so it has too few effective samples of their "
        "weights. Look at R-hat, with four chains or more."
    )
    return Notice("out of reach", f"{text} {trouble}")


def mirror_images(names: list[str], is_chosen: bool) -> Notice:
    text = (
        f"ZigZag: the posterior has regions that are mirror images in {quoted(names)}, as when a "
        "mixture's labels are swapped or a sign is flipped."
    )
    if is_chosen:
        return Notice("mirror", f"{text} A chain keeps to the one that its start is in.", "info")
    remedy = (
        "A mean over all of them says little. Choose one with `initvals`, with "
        "`transform=pm.distributions.transforms.ordered`, or with a prior that fixes the sign."
    )
    return Notice("mirror", f"{text} {remedy}")


def start_was_left(names: list[str]) -> Notice:
    text = (
        f"ZigZag left the start that was given for {quoted(names)}: its region has next to no mass."
    )
    return Notice("start", text, "info")
