"""Random variates for the Gibbs sampler, in logarithms, and the functions that they need."""

from __future__ import annotations

import math

import numpy as np

from countshrink.custom_samplers.numerics.compiling import helper, kernel, vectorised
from countshrink.custom_samplers.numerics.special_kernels import fast_exp, softplus_rest

Generator = np.random.Generator


@vectorised
def exp_rest(x: float) -> float:
    """``exp(x) - 1 - x``, with its digits kept near 0."""
    series = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * series)))
    direct = fast_exp(x if x < 690.0 else 690.0) - 1.0 - (x if x < 690.0 else 0.0)
    return series if abs(x) < 0.1 else direct


@vectorised
def softplus(x: float) -> float:
    return (x if x > 0.0 else 0.0) + softplus_rest(fast_exp(-abs(x)))


@helper
def log_gamma_variate(rng: Generator, shape: float) -> float:
    """The log of a ``Gamma(shape, 1)`` draw, which itself underflows for a small shape."""
    if shape >= 1.0:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@kernel
def log_gig_variate(rng: Generator, p: float, log_a: float, log_b: float) -> float:
    """The log of a draw from the density ``u^(p - 1) exp(-(a u + b / u) / 2)``.

    That log is log-concave, so Devroye's (2014) envelope serves: flat, with two tangent tails.
    """
    sign = 1.0
    if p < 0:
        sign, p, log_a, log_b = -1.0, -p, log_b, log_a
    omega = math.exp(max(0.5 * (log_a + log_b), -600.0))
    # About its mode, the log density is -up (e^x - 1 - x) - down (e^-x - 1 + x).
    up = 0.5 * (p + (math.sqrt(p * p + omega * omega) if p > 1e-100 else omega))
    down = 0.25 * omega * (omega / up)
    span = 1 / (up + down) + math.sqrt(2 / (up + down))
    grow = 1 + span
    shrink = math.exp(min(span, 600.0))
    left = min(span, 600.0)
    if down * shrink > 4:
        shrink = min(shrink, 1 + 1 / down + math.sqrt(2 / down))
        left = math.log(shrink)
    right = math.log(grow)
    fall_right = up * span + down * span / grow
    fall_left = up * (1 - 1 / shrink) + down * (shrink - 1)
    end = right - (up * (span - right) + down * (right - span / grow)) / fall_right
    start = (up * (1 / shrink - 1 + left) + down * (shrink - 1 - left)) / fall_left - left
    while True:
        pick = rng.random() * (end - start + 1 / fall_right + 1 / fall_left)
        x = start + pick
        depth = 0.0
        if x > end:
            depth = rng.standard_exponential()
            x = end + depth / fall_right if x < end + 1 / fall_right else start - depth / fall_left
        e = math.exp(x)
        # NaN parameters are accepted, so that they cannot hang the loop.
        if not up * (e - 1 - x) + down * (1 / e - 1 + x) - depth > rng.standard_exponential():
            return sign * (x + math.log(2 * up) - log_a)


@kernel
def table_count(rng: Generator, at_least: np.ndarray, alpha: float) -> int:
    """The sum of the units' table counts. Customer ``j`` opens a table w.p. alpha / (alpha + j)."""
    total = 0
    for j in range(len(at_least)):
        # Skip from one rare outcome to the next. Their number is binomial.
        opens = alpha / (alpha + j)
        rate = math.log1p(min(alpha / j, j / alpha))
        rare = 0
        seen = 1 + np.floor(rng.standard_exponential() / rate)
        while seen <= at_least[j]:
            rare += 1
            seen += 1 + np.floor(rng.standard_exponential() / rate)
        total += rare if opens < 0.5 else int(at_least[j]) - rare
    return total


@helper
def log_rising(y: float, alpha: float) -> float:
    """``log(Gamma(y + alpha) / y!)``. Two log gammas near 1e13 would differ by noise."""
    n = y + 1.0
    a = alpha - 1.0
    if y < 1e4:
        return math.lgamma(y + alpha) - math.lgamma(n)
    return a * (math.log(n) - 1) + (n + a - 0.5) * math.log1p(a / n) + (1 / (n + a) - 1 / n) / 12
