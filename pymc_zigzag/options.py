"""The sampler's options, checked once for both ways in."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_zigzag.bounds import Bound

ExcessRate = float | Callable[[np.ndarray], Any] | None

_LARGEST_DENSE = 200
_PRECONDITIONS = ("auto", "dense", "low-rank", "diagonal", "none")
_METHODS = ("auto", "thinning", "adjusted")


@dataclass(frozen=True)
class Options:
    """See `ZigZag` for the meaning of each."""

    tolerance: float = 1e-4
    interval: float | None = None
    precondition: str = "auto"
    method: str = "auto"
    skeleton: bool = False
    bound: Bound | None = None
    excess_rate: ExcessRate = None
    max_grad: int = 50_000

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, "between 0 and 1, such as 1e-4", below=1)
        if self.interval is not None:
            check_number("interval", self.interval, "above 0, or None to have it tuned")
        check_count("max_grad", self.max_grad, least=2)
        check_choice("precondition", self.precondition, _PRECONDITIONS)
        check_choice("method", self.method, _METHODS)
        check_excess_rate(self.excess_rate)
        if not isinstance(self.skeleton, bool | np.bool_):
            raise TypeError(f"`skeleton` must be True or False; got {self.skeleton!r}.")
        if not isinstance(self.bound, Bound | None):
            raise TypeError(
                f"`bound` must be GradientBound(K), HessianBound(L) or None; got {self.bound!r}."
            )
        if self.method == "adjusted" and self.bound is not None:
            raise ValueError(
                "method='adjusted' does not thin, so it has no use for `bound`. Drop one."
            )
        if self.method == "adjusted" and self.skeleton:
            raise ValueError(
                "method='adjusted' follows no exact Zig-Zag path, so it has no skeleton. Drop "
                "`skeleton=True` and average over the draws, or use method='thinning'."
            )

    def whitening_kind(self, size: int) -> str:
        if self.precondition != "auto":
            return self.precondition
        return "dense" if size <= _LARGEST_DENSE else "low-rank"

    def may_bend(self, size: int) -> bool:
        """Bounds, excess rates and the theory of one variable all speak of the unbent process."""
        plain = self.bound is not None or self.excess_rate or size == 1
        return self.precondition == "auto" and not plain


def check_number(name: str, value: Any, wanted: str, below: float = math.inf) -> None:
    """Require a number above 0 and under `below`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 < value < below):
        error = ValueError if is_number else TypeError
        raise error(f"`{name}` must be a finite number {wanted}; got {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_integer and value >= least):
        error = ValueError if is_integer else TypeError
        raise error(f"`{name}` must be an integer of at least {least}; got {value!r}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_excess_rate(value: Any) -> None:
    if not (value is None or callable(value) or (np.isscalar(value) and value == 0)):
        check_number("excess_rate", value, "of at least 0, or a function of the position")


def checked_excess_rates(function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """The user's function at `x`: one rate for each entry of `x`."""
    rates = np.asarray(function(x), dtype=float)
    if rates.size != 1 and rates.shape != x.shape:
        raise ValueError(
            f"`excess_rate` must return one rate, or one for each of the {x.size} coordinates; "
            f"it returned shape {rates.shape}."
        )
    rates = np.broadcast_to(rates.reshape(()) if rates.size == 1 else rates, x.shape)
    if not (valid := (rates >= 0) & (rates < np.inf)).all():
        raise ValueError(
            f"`excess_rate` must be finite and at least 0 everywhere; it returned "
            f"{rates[~valid][0]} where the position is {x[~valid][0]}."
        )
    return rates
