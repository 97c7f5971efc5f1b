"""The sampler's options, checked once for both ways in."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pymc_zigzag.base.checks import (
    ExcessRate,
    check_choice,
    check_count,
    check_excess_rate,
    check_number,
)
from pymc_zigzag.graph.layout import quoted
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
    subsample: bool | int = False
    sticky: bool = False

    @classmethod
    def of(cls, caller: str, given: Mapping[str, Any], hint: str = "") -> "Options":
        """Read the options from a function's keywords. The `hint` is for one that is unknown."""
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            if "target_accept" in unknown or any(name.startswith("nuts") for name in unknown):
                hint = " ZigZag needs none of the arguments of NUTS, so drop those."
            raise TypeError(
                f"{caller}() has no argument {quoted(unknown)}. Its sampler options are "
                f"{quoted(known)}.{hint}"
            )
        return cls(**given)

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, "between 0 and 1, such as 1e-4", below=1)
        if self.interval is not None:
            check_number("interval", self.interval, "above 0, or None to have it tuned")
        check_count("max_grad", self.max_grad, least=2)
        check_choice("precondition", self.precondition, _PRECONDITIONS)
        check_choice("method", self.method, _METHODS)
        check_excess_rate(self.excess_rate)
        for name in ("skeleton", "sticky"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"`{name}` must be True or False; got {value!r}.")
        if not isinstance(self.subsample, bool | np.bool_):
            check_count(
                "subsample", self.subsample, least=1, otherwise="True, False or a batch size: "
            )
        self._check_company()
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

    def _check_company(self) -> None:
        """Refuse what cannot hold together with `subsample` or `sticky`."""
        adjusted = self.method == "adjusted"
        bound = self.bound is not None
        clashes: dict[str, list[tuple[object, str, str]]] = {
            "subsample": [
                (adjusted, "method='adjusted'", "needs the exact logp"),
                (bound, "`bound`", "says nothing of an estimated gradient"),
                (self.sticky, "`sticky`", "needs the exact logp"),
            ],
            "sticky": [
                (adjusted, "method='adjusted'", "steps over zero"),
                (bound, "`bound`", "says nothing of the rate of leaving zero"),
                (self.excess_rate, "`excess_rate`", "is not defined for a coordinate at rest"),
                (self.precondition == "transport", "precondition='transport'", "moves zero"),
            ],
        }
        for name, rivals in clashes.items():
            for present, rival, why in rivals:
                if getattr(self, name) and present:
                    raise ValueError(
                        f"`{name}` cannot go with {rival}, which {why}. Drop one of them."
                    )

    @property
    def batch_size(self) -> int | None:
        """The batch size that was asked for, if one was."""
        return None if isinstance(self.subsample, bool | np.bool_) else int(self.subsample)

    @property
    def may_adjust(self) -> bool:
        return self.method == "auto" and not (self.subsample or self.sticky)

    def may_race(self, size: int) -> bool:
        """Whether speed alone may choose the method. The theory of one variable is of thinning."""
        return (
            self.may_adjust and size > 1 and not (self.skeleton or self.bound or self.excess_rate)
        )

    @property
    def may_jump(self) -> bool:
        """A stated bound holds for the whole posterior, and not for its parts."""
        return self.bound is None

    def whitening_kind(self, size: int) -> str:
        if self.precondition not in ("auto", "transport"):
            return self.precondition
        return "dense" if size <= _LARGEST_DENSE else "low-rank"

    def may_transform(self, size: int) -> bool:
        """Bounds, excess rates and the theory of one variable all speak of the plain process."""
        return self.may_transport and size > 1

    @property
    def may_transport(self) -> bool:
        plain = self.bound is not None or self.excess_rate
        return self.precondition in ("auto", "transport") and not plain
