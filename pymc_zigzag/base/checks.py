"""Checks of arguments, with errors that name the argument and say what it should be."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

ExcessRate = float | Callable[[Any], Any] | None


def check_finite(name: str, value: Any) -> None:
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise ValueError(f"`{name}` must be a finite number; got {value!r}.")


def check_number(name: str, value: Any, wanted: str, below: float = math.inf) -> None:
    """Require a number above 0 and under `below`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 < value < below):
        error = ValueError if is_number else TypeError
        raise error(f"`{name}` must be a finite number {wanted}; got {value!r}.")


def check_count(name: str, value: Any, least: int, otherwise: str = "") -> None:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_integer and value >= least):
        error = ValueError if is_integer else TypeError
        raise error(f"`{name}` must be {otherwise}an integer of at least {least}; got {value!r}.")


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
    if rates.shape != x.shape:
        rates = np.full(x.shape, rates.item())
    valid = (rates >= 0) & (rates < np.inf)
    if np.count_nonzero(valid) < valid.size:  # Quicker than `all`, and every candidate pays.
        raise ValueError(
            f"`excess_rate` must be finite and at least 0 everywhere; it returned "
            f"{rates[~valid][0]} where the position is {x[~valid][0]}."
        )
    return rates


def elementwise(name: str, function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    """A function of one number at each entry of the vector `x`, in one call if it allows that."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, such as `lambda x: x**2`; got {function!r}.")
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(function(x.copy()), float)
            if values.shape == x.shape:
                return values
        except (TypeError, ValueError):
            pass
        values = np.array([function(entry) for entry in x], float)
    if values.size != x.size:
        raise ValueError(f"`{name}` must return one number for each number that it is given.")
    return values.reshape(x.shape)


def excess_on_line(excess_rate: ExcessRate, x: np.ndarray) -> np.ndarray:
    """The excess rate of a one-dimensional process at each entry of the vector `x`."""
    check_excess_rate(excess_rate)
    if not callable(excess_rate):
        return np.full(x.shape, float(excess_rate or 0))
    rates = elementwise("excess_rate", excess_rate, x)
    if not (valid := rates >= 0).all():
        worst = np.argmin(np.where(valid, np.inf, np.abs(x)))
        raise ValueError(
            f"`excess_rate` must be at least 0 everywhere; it is {rates[worst]:g} at {x[worst]:g}."
        )
    return rates
