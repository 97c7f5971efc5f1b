"""The sampler's options, checked once for both ways in."""

from dataclasses import dataclass

import numpy as np

from pymc_zigzag.base.checks import (
    ExcessRate,
    check_choice,
    check_count,
    check_excess_rate,
    check_number,
)
from pymc_zigzag.options.bounds import Bound

_LARGEST_DENSE = 200  # Coordinates. Above, a dense whitening costs more than it tends to save.
_PRECONDITIONS = ("auto", "dense", "low-rank", "diagonal", "none", "transport")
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

        if self.precondition == "transport" and not self.may_transport:
            raise ValueError(
                "`bound` and `excess_rate` speak of the model's own coordinates, which "
                "precondition='transport' leaves. Drop one or the other."
            )

    def whitening_kind(self, size: int) -> str:
        if self.precondition not in ("auto", "transport"):
            return self.precondition
        return "dense" if size <= _LARGEST_DENSE else "low-rank"

    def may_bend(self, size: int) -> bool:
        """Bounds, excess rates and the theory of one variable all speak of the unbent process."""
        return self.may_transport and size > 1

    @property
    def may_transport(self) -> bool:
        plain = self.bound is not None or self.excess_rate
        return self.precondition in ("auto", "transport") and not plain
