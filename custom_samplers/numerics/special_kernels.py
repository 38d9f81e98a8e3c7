"""Special functions for the quadrature kernels, in forms that vectorise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from countshrink.custom_samplers.numerics.compiling import helper, vectorised


def _economise(taylor: list[float], low: float, high: float, degree: int) -> np.ndarray:
    """The nearly best polynomial of this degree on an interval, highest power first."""
    series = Polynomial(taylor).convert(kind=Chebyshev, domain=[low, high])
    return series.truncate(degree + 1).convert(kind=Polynomial).coef[::-1].copy()


_EXP = _economise([1 / math.factorial(k) for k in range(16)], -0.35, 0.35, 8)
_ATANH = _economise([2 / (2 * k + 1) for k in range(20)], 0, 1 / 9, 8)
_LOG2 = math.log(2)
#: A wider range of counts is a difference of two tails.
LONGEST_SUM = 24.0
#: Past these odds ``q / (1 + q)`` loses its digits, and a tail depends on ``k / q`` alone.
_LARGEST_ODDS = 1e10
#: Adding this to a small whole number leaves its biased exponent in the low bits.
_EXPONENT = 2.0**52 + 1023


@intrinsic
def _low_bits_as_exponent(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integer = context.get_value_type(types.int64)
        return builder.bitcast(
            builder.shl(builder.bitcast(args[0], integer), integer(52)), args[0].type
        )

    return types.float64(types.float64), generate


@vectorised
def fast_exp(x: float) -> float:
    """``exp(x)`` to 2e-12 for ``x`` up to 700, and 1e-130 below -300.

    The library's ``exp`` stops a loop from being vectorised. The floor keeps products of the
    result clear of subnormal numbers, which are slow.
    """
    x = x if x > -300.0 else -300.0
    k = np.floor(x * (1 / _LOG2) + 0.5)
    r = x - k * _LOG2
    total = _EXP[0]
    for j in range(1, 9):
        total = total * r + _EXP[j]
    return total * _low_bits_as_exponent(k + _EXPONENT)


@vectorised
def softplus_rest(q: float) -> float:
    """``log1p(min(q, 1 / q))`` to a relative 1e-14, as twice an inverse hyperbolic tangent."""
    small = q if q < 1.0 else 1.0
    large = q if q > 1.0 else 1.0
    r = small / (2.0 * large + small)
    total = _ATANH[0]
    for j in range(1, 9):
        total = total * (r * r) + _ATANH[j]
    return total * r


@intrinsic
def _split(typing_context: Any, value: Any) -> Any:
    """A positive number's binary exponent, and its mantissa from 1 to 2."""
    pair = types.UniTuple(types.float64, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide, narrow = (context.get_value_type(t) for t in (types.int64, types.int32))
        bits = builder.bitcast(args[0], wide)
        exponent = builder.sub(builder.trunc(builder.lshr(bits, wide(52)), narrow), narrow(1023))
        mantissa = builder.or_(builder.and_(bits, wide(2**52 - 1)), wide(1023 << 52))
        parts = [builder.sitofp(exponent, args[0].type), builder.bitcast(mantissa, args[0].type)]
        return context.make_tuple(builder, pair, parts)

    return pair(types.float64), generate


@vectorised
def fast_log(x: float) -> float:
    """``log(x)`` for a positive ``x``, in a form that lets a loop be vectorised."""
    exponent, mantissa = _split(x)
    return exponent * math.log(2.0) + softplus_rest(mantissa - 1.0)


@vectorised
def log_logistic_beta(x: float, exp_x: float, y: float, alpha: float) -> float:
    """``y log sigmoid(x) + alpha log sigmoid(-x)``, with no cancellation at large ``y``."""
    return (y if x < 0.0 else -alpha) * x - (y + alpha) * softplus_rest(exp_x)


@helper
def _stirling_rest(x: float) -> float:
    r = 1.0 / (x * x)
    return (1 / 12 - r * (1 / 360 - r / 1260)) / x


@helper
def log_choose(y: float, alpha: float) -> float:
    """``log(Gamma(y + alpha) / (Gamma(alpha) y!))``, where either may be enormous."""
    big, other, gap = (y + 1.0, alpha, alpha - 1.0) if y + 1.0 > alpha else (alpha, y + 1.0, y)
    if big < 30.0:
        return math.lgamma(y + alpha) - math.lgamma(big) - math.lgamma(other)
    rise = (big - 0.5) * math.log1p(gap / big) + gap * (math.log(big + gap) - 1.0)
    return rise + _stirling_rest(big + gap) - _stirling_rest(big) - math.lgamma(other)


@helper
def _log_beta_fraction(a: float, b: float, p: float) -> float:
    """The log of the incomplete beta function's continued fraction, by Lentz's method."""
    c = 1.0
    d = 1.0 / (1.0 - (a + b) * p / (a + 1.0))
    value, m = d, 1.0
    while m < 1e5:
        even = m * (b - m) * p / ((a + 2 * m - 1.0) * (a + 2 * m))
        d = 1.0 / (1.0 + even * d)
        c = 1.0 + even / c
        value *= d * c
        odd = -(a + m) * (a + b + m) * p / ((a + 2 * m) * (a + 2 * m + 1.0))
        d = 1.0 / (1.0 + odd * d)
        c = 1.0 + odd / c
        value *= d * c
        if not abs(d * c - 1.0) > 1e-12:
            break
        m += 1.0
    return math.log(value)


@helper
def log_complement(log_p: float) -> float:
    return math.log(-math.expm1(log_p)) if log_p < 0.0 else -745.0


@helper
def log_tails(x: float, q: float, k: float, alpha: float) -> tuple[float, float]:
    """``log P(Y < k)`` and ``log P(Y >= k)`` for the negative binomial with odds ``q = e^x``."""
    if k <= 0.0:
        return -np.inf, 0.0
    if k == np.inf:
        return 0.0, -np.inf
    if _LARGEST_ODDS < q < (k + 1.0) / (alpha + 1.0):
        x, q, k = math.log(_LARGEST_ODDS), _LARGEST_ODDS, k * (_LARGEST_ODDS / q)
    log_mass = log_choose(k, alpha) + log_logistic_beta(x, q, k, alpha)
    if q < (k + 1.0) / (alpha + 1.0):
        above = log_mass + _log_beta_fraction(k, alpha, q / (1.0 + q))
        return log_complement(above), above
    below = log_mass + math.log(k / alpha) + _log_beta_fraction(alpha, k, 1.0 / (1.0 + q))
    return below, log_complement(below)


@helper
def log_range_mass(x: float, q: float, lower: float, upper: float, alpha: float) -> float:
    """``log P(lower <= Y <= upper) - log_choose(lower, alpha)``, for odds ``q = e^x``."""
    if upper - lower <= LONGEST_SUM:
        p = q / (1.0 + q)
        total = 1.0
        y = upper
        while y > lower:
            total = 1.0 + total * p * ((y - 1.0 + alpha) / y)
            y -= 1.0
        return log_logistic_beta(x, q, lower, alpha) + math.log(total)
    below_lower, from_lower = log_tails(x, q, lower, alpha)
    to_upper, above_upper = log_tails(x, q, upper + 1.0, alpha)
    # Subtract within the smaller tail, where no digits are lost.
    if from_lower < to_upper:
        mass = from_lower + log_complement(above_upper - from_lower)
    else:
        mass = to_upper + log_complement(below_lower - to_upper)
    return mass - log_choose(lower, alpha)


def lagrange_matrix(points: int) -> np.ndarray:
    """Row ``k`` takes values at the whole numbers around [0, 1] to the coefficient of ``x^k``."""
    nodes = np.arange(points) - (points // 2 - 1.0)
    basis = [np.poly(np.delete(nodes, j))[::-1] for j in range(points)]
    return np.stack(
        [b / np.prod(nodes[j] - np.delete(nodes, j)) for j, b in enumerate(basis)], axis=1
    )
