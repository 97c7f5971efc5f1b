"""The entrywise Ops that have vector code, by their names in `graph/ops.py`.

Any other is compiled by PyTensor, and called for one entry at a time.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

from pymc_zigzag.compiler.codegen import special
from pymc_zigzag.compiler.codegen.lanes import Lanes


class Function(NamedTuple):
    formula: Callable[..., Lanes]
    cost: float = 1  # Roughly, in vector instructions.
    rounds: bool = True  # Otherwise its result is an operand, or 0 or ±1, and so fits any type.


def _folded(function: Callable[[Lanes, Lanes], Lanes]) -> Callable[..., Lanes]:
    return lambda *operands: functools.reduce(function, operands)


def _exact(formula: Callable[..., Lanes]) -> Function:
    return Function(formula, rounds=False)


FUNCTIONS = {
    "Identity": _exact(lambda x: x),
    "Second": _exact(lambda old, new: new),
    "Switch": _exact(Lanes.where),
    "Maximum": _exact(_folded(lambda a, b: ((a > b) | (a != a)).where(a, b))),
    "Minimum": _exact(_folded(lambda a, b: ((a < b) | (a != a)).where(a, b))),
    "Clip": _exact(lambda x, low, high: (x < low).where(low, (x > high).where(high, x))),
    "Sign": _exact(lambda x: (x > 0).where(1, (x < 0).where(-1, x))),
    "LT": _exact(operator.lt),
    "LE": _exact(operator.le),
    "GT": _exact(operator.gt),
    "GE": _exact(operator.ge),
    "EQ": _exact(operator.eq),
    "NEQ": _exact(operator.ne),
    "IsNan": _exact(lambda x: x != x),
    "IsInf": _exact(lambda x: abs(x) == math.inf),
    # These are functions of truths. Those of the bits of integers are left to PyTensor.
    "AND": Function(_folded(operator.and_)),
    "OR": Function(_folded(operator.or_)),
    "XOR": Function(_folded(operator.xor)),
    "Invert": Function(lambda x: x == 0),
    "Add": Function(_folded(operator.add)),
    "Sub": Function(operator.sub),
    "Mul": Function(_folded(operator.mul)),
    "Neg": Function(operator.neg),
    "Abs": Function(abs),
    "Sqr": Function(lambda x: x * x),
    "TrueDiv": Function(operator.truediv, 5),
    "Reciprocal": Function(lambda x: 1 / x, 5),
    "Sqrt": Function(lambda x: x.intrinsic("sqrt"), 10),
    "Pow": Function(special.power, 70),
    "Sin": Function(special.sin, 30),
    "Cos": Function(special.cos, 30),
    "Exp": Function(special.exp, 25),
    "Expm1": Function(special.expm1, 25),
    "Log": Function(special.log, 35),
    "Log1p": Function(special.log1p, 45),
    "Log1mexp": Function(special.log1mexp, 120),
    "Softplus": Function(special.softplus, 45),
    "Sigmoid": Function(special.sigmoid, 20),
    "Tanh": Function(special.tanh, 35),
    "GammaLn": Function(special.gammaln, 110),
    "Psi": Function(special.digamma, 80),
    "Erf": Function(special.erf, 100),
    "Erfc": Function(special.erfc, 80),
    "Erfcx": Function(special.erfcx, 80),
    "ToSinglePrecision": Function(Lanes.to_single_precision),
}
LOGICAL = ("AND", "OR", "XOR", "Invert")
# Where an accumulation starts.
NEUTRAL = {"Add": 0.0, "Mul": 1.0, "Maximum": -math.inf, "Minimum": math.inf}
