"""The exponential, the logarithm and their kin, with no branch, so that they run on whole vectors.

Each reduces its argument to a short interval, and sums a series there. All are within a few
ulps over the whole range of doubles, with or without a fused multiply-add. `digamma` has the ulps
of the terms of its recurrence, and below 0 it and `gammaln` have those of their reflections' terms.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from pymc_zigzag.compiler.codegen.lanes import Lanes, strict

# log 2 in two parts. The first is short, so that its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 2977044471 / 2**32, 1.9082149292705877e-10
# π/2 in three parts, of which the first two are as short.
_QUARTER_TURN = 3373259426 / 2**31, 1121027177 / 2**64, 2.912732056093356e-20
_MOST_ANGLE = 1e6  # Up to here, their products with a count of quarter turns are exact.
_ROUNDER = 1.5 * 2**52  # Adding it rounds to an integer, and leaves that in the lowest bits.
_BIAS, _DIGITS = 1023, 52  # A double's exponent has this bias, and its fraction these bits.
_ASYMPTOTIC = 9  # From here on the series of Stirling needs eight terms.
_MOST_LOG_OF_POWER = 40

_EXP = [1 / math.factorial(k) for k in range(2, 14)]
_SIN, _COS = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(1, 9)] for odd in (1, 0))
_ARTANH = [2 / k for k in range(3, 23, 2)]
_GAMMALN_AT_2 = [1 - np.euler_gamma, *((-1) ** k * special.zetac(k) / k for k in range(2, 26))]
_DIGAMMA = [special.bernoulli(16)[k] / k for k in range(2, 17, 2)]
_STIRLING = [term / (2 * k + 1) for k, term in enumerate(_DIGAMMA)]
_ERF = [2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1) for k in range(16)]
_ERF_NEAR = 0.75  # Below it, `1 - erfc` would lose digits.
_ERFCX_MIDDLE, _ERFCX_TERMS, _ERFCX_NODES = 3.75, 24, 4096  # Many nodes average out their rounding.


def _bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _multiply_add(a: Lanes, b: Lanes | float, c: Lanes | float) -> Lanes:
    return a.intrinsic("fmuladd", b, c)


def _polynomial(x: Lanes, coefficients: Sequence[Lanes | float]) -> Lanes:
    """`Σ cₖ xᵏ` by Estrin's scheme, whose steps need not wait for each other as Horner's do."""
    if len(coefficients) == 1:
        return x.like(coefficients[0])
    pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
    halved: list[Lanes | float] = [_multiply_add(x, odd, even) for even, odd in pairs]
    return _polynomial(x * x, [*halved, *coefficients[2 * len(halved) :]])


@strict
def _rounded(x: Lanes) -> Lanes:
    """The nearest integer, for `|x|` up to 2⁵¹."""
    return (x + _ROUNDER) - _ROUNDER


def _two_to(k: Lanes) -> Lanes:
    return ((k + (_ROUNDER + _BIAS)).to_bits() << _DIGITS).from_bits()


def _exp_parts(x: Lanes, least: float) -> tuple[Lanes, Lanes]:
    """`k` and `eʳ - 1`, for `x = k log 2 + r`. Below `least`, and above overflow, `x` is cut."""
    x = (x < least).where(least, x)
    x = (x > 710).where(710, x)
    k = _multiply_add(x, 1 / math.log(2), _ROUNDER) - _ROUNDER
    r = _multiply_add(k, -_LOG_2_LOW, _multiply_add(k, -_LOG_2_HIGH, x))
    return k, _multiply_add(r * r, _polynomial(r, _EXP), r)


@strict
def exp(x: Lanes) -> Lanes:
    k, rest = _exp_parts(x, -746)
    half = _rounded(0.5 * k)  # 2ᵏ itself may be out of range.
    return (1 + rest) * _two_to(half) * _two_to(k - half)


@strict
def expm1(x: Lanes) -> Lanes:
    k, rest = _exp_parts(x, -40)
    half = _two_to(k - 1)
    return (k == 0).where(rest, 2 * _multiply_add(half, rest, half - 0.5))


def _log_of_parts(k: Lanes, f: Lanes) -> Lanes:
    """`log(2ᵏ (1 + f))`, for `1 + f` between √½ and √2. It is `k log 2 + 2 artanh s`."""
    s = f / (2 + f)
    correction = s * (f - s * s * _polynomial(s * s, _ARTANH))
    return _multiply_add(k, _LOG_2_HIGH, f - _multiply_add(k, -_LOG_2_LOW, correction))


@strict
def log(x: Lanes) -> Lanes:
    subnormal = x < 2.0**-1022
    root = _bits(math.sqrt(0.5))
    bits = subnormal.where(x * 2.0**54, x).to_bits() + (_bits(1) - root)
    exponent = ((bits >> _DIGITS) | _bits(2**_DIGITS)).from_bits() - (2**_DIGITS + _BIAS)
    mantissa = ((bits & (2**_DIGITS - 1)) + root).from_bits()
    result = _log_of_parts(exponent - subnormal.where(54, 0), mantissa - 1)
    return (x > 0).where((x < math.inf).where(result, x), (x == 0).where(-math.inf, math.nan))


def power(x: Lanes, y: Lanes) -> Lanes:
    """This is off by about as many ulps as the size of its logarithm.

    The C library takes the extremes, and whole powers, which a comparison may need to be exact.
    """
    exponent = y * log(x)
    is_usual = (abs(exponent) < _MOST_LOG_OF_POWER) | ((x == 0) & (y > 0))
    is_whole = y == _rounded(y)
    return (is_whole | (is_usual == 0)).rarely(lambda: x.intrinsic("pow", y), exp(exponent))


def _sine(x: Lanes, ahead: int) -> Lanes:
    """The sine of the angle that is so many quarter turns `ahead` of `x`."""
    k, r = _rounded(x * (2 / math.pi)), x
    for part in _QUARTER_TURN:
        r = _multiply_add(k, -part, r)
    square = r * r
    sine = _multiply_add(r * square, _polynomial(square, _SIN), r)
    cosine = _multiply_add(square, _polynomial(square, _COS), 1)
    turns = (k + ahead) / 4
    quarter = 4 * (turns - _rounded(turns - 0.375))
    return (quarter > 1).where(-1, 1) * ((quarter == 1) | (quarter == 3)).where(cosine, sine)


@strict
def sin(x: Lanes) -> Lanes:
    return (abs(x) > _MOST_ANGLE).rarely(lambda: x.intrinsic("sin"), _sine(x, 0))


@strict
def cos(x: Lanes) -> Lanes:
    return (abs(x) > _MOST_ANGLE).rarely(lambda: x.intrinsic("cos"), _sine(x, 1))


@strict
def log1p(x: Lanes) -> Lanes:
    total = 1 + x
    lost = (x - (total - 1)) / total
    return log(total) + (abs(lost) < 1).where(lost, 0)


@strict
def log1mexp(x: Lanes) -> Lanes:
    return (x < -math.log(2)).where(log1p(-exp(x)), log(-expm1(x)))


@strict
def softplus(x: Lanes) -> Lanes:
    small = exp(-abs(x))  # `sigmoid` has the same, so LLVM computes it once for both.
    doubled = small > math.sqrt(2) - 1
    rest = _log_of_parts(doubled, doubled.where(0.5 * (small - 1), small))
    return (x > 0).where(x, 0) + rest


@strict
def sigmoid(x: Lanes) -> Lanes:
    small = exp(-abs(x))
    return (x > 0).where(1, small) / (1 + small)


@strict
def tanh(x: Lanes) -> Lanes:
    change = expm1(-2 * abs(x))
    return (change / (2 + change)).intrinsic("copysign", x)


def _half_turns(x: Lanes) -> Lanes:
    """`x` less the nearest integer."""
    return x - x.intrinsic("rint")


@strict
def gammaln(x: Lanes) -> Lanes:
    """For `y = n + t` the recurrence leads to `2 + t`. A large `y` has Stirling's series."""
    y = (x < 0).where(1 - x, x)
    n = _rounded(y)
    large = y > _ASYMPTOTIC
    t = y - n
    product = (n == 0).where(y * (1 + y), (n == 1).where(y, 1))
    for k in range(2, _ASYMPTOTIC):
        product = product * (n > k).where(t + k, 1)
    logarithm = log(large.where(y, product))
    inverse = 1 / y
    near = _multiply_add(t, _polynomial(t, _GAMMALN_AT_2), (n < 2).where(-logarithm, logarithm))
    series = inverse * _polynomial(inverse * inverse, _STIRLING) + 0.5 * (math.log(2 * math.pi) - 1)
    result = large.where(_multiply_add(y - 0.5, logarithm - 1, series), near)

    def reflected() -> Lanes:
        sine = (math.pi * abs(_half_turns(x))).intrinsic("sin")
        # Near 0 the sine would be a subnormal, with few digits.
        value = (x > -1e-17).where(-log(-x), math.log(math.pi) - log(sine) - result)
        return (sine > 0).where(value, math.inf)

    return (x < 0).rarely(reflected, result)


@strict
def digamma(x: Lanes) -> Lanes:
    """`ψ(y) = ψ(y + n) - Σ 1 / (y + k)`. That sum is the derivative of a product, over it."""
    y = (x < 0).where(1 - x, x)
    product = y + (_ASYMPTOTIC - 1)
    derivative = y.like(1)
    for k in reversed(range(_ASYMPTOTIC - 1)):  # The largest terms last, for their rounding.
        factor = y + k if k else y
        product, derivative = product * factor, _multiply_add(derivative, factor, product)
    large = y > _ASYMPTOTIC
    shifted = large.where(y, y + _ASYMPTOTIC)
    inverse = 1 / shifted
    series = inverse * (0.5 + inverse * _polynomial(inverse * inverse, _DIGAMMA))
    result = log(shifted) - series - large.where(0, derivative / product)

    def reflected() -> Lanes:
        angle = math.pi * _half_turns(x)
        cotangent = angle.intrinsic("cos") / angle.intrinsic("sin")
        return (angle == 0).where(math.nan, result - math.pi * cotangent)

    return (x < 0).rarely(reflected, result)


@functools.cache
def _erfcx_series() -> list[float]:
    """`(1 + 2x) erfcx(x)` in powers of `t = (x - m) / (x + m)`, from its Chebyshev series.

    It stays between 1 and 1.3 for all `x ≥ 0`. Those are the variables of Shepherd and Laframboise
    (1981).
    """
    x = _ERFCX_MIDDLE / np.tan(np.pi * (np.arange(_ERFCX_NODES) + 0.5) / (2 * _ERFCX_NODES)) ** 2
    series = fft.dct((1 + 2 * x) * special.erfcx(x) - 1)[:_ERFCX_TERMS] / _ERFCX_NODES
    return chebyshev.cheb2poly([series[0] / 2, *series[1:]]).tolist()


def _erfcx_of_size(x: Lanes) -> Lanes:
    """`erfcx |x|`."""
    t = 1 - 2 * _ERFCX_MIDDLE / (abs(x) + _ERFCX_MIDDLE)
    return (0.5 + 0.5 * _polynomial(t, _erfcx_series())) / (0.5 + abs(x))


def _exp_of_square(x: Lanes, sign: int) -> Lanes:
    """`exp(± x²)`. The rounding of the square alone would cost hundreds of ulps."""
    size = (abs(x) > 30).where(30, abs(x))
    square = size * size
    high = (size.to_bits() & -(2**27)).from_bits()
    lost = (high * high - square) + (size - high) * (size + high)
    return exp(sign * square) * (1 + sign * lost)


@strict
def erfcx(x: Lanes) -> Lanes:
    right = _erfcx_of_size(x)
    return (x < 0).where(2 * _exp_of_square(x, 1) - right, right)


@strict
def erfc(x: Lanes) -> Lanes:
    right = _exp_of_square(x, -1) * _erfcx_of_size(x)
    return (x < 0).where(2 - right, right)


@strict
def erf(x: Lanes) -> Lanes:
    far = (1 - erfc(abs(x))).intrinsic("copysign", x)
    return (abs(x) < _ERF_NEAR).where(x * _polynomial(x * x, _ERF), far)
