"""The likelihood of a count or a range given ``u``, with the rate integrated out, in PyTensor.

Throughout, ``x = log(eta * u / beta)``, so that the mean is ``alpha * exp(x)``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from countshrink.errors import InputError
from countshrink.models.observations import Array, Observations

#: A range is summed term by term, so this bounds the work a unit.
MOST_TERMS = 2000
#: Counts and shapes from here on use Stirling's series: two log gammas near 1e13 differ by noise.
_LARGE = 1e4


def log_coefficient(y: Any, alpha: Any) -> Any:
    """``log(Gamma(y + alpha) / (Gamma(alpha) y!))``."""
    swap = alpha > y + 1.0
    n, a = pt.where(swap, alpha, y + 1.0), pt.where(swap, y, alpha - 1.0)
    series = a * (pt.log(n) - 1) + (n + a - 0.5) * pt.log1p(a / n) + (1 / (n + a) - 1 / n) / 12
    direct = pt.gammaln(y + alpha) - pt.gammaln(y + 1.0) - pt.gammaln(alpha)
    return pt.where(n < _LARGE, direct, series - pt.gammaln(pt.where(swap, y + 1.0, alpha)))


def log_kernel(x: Any, y: Any, alpha: Any) -> Any:
    """The part of the log probability of ``y`` that depends on ``x``."""
    return -y * pt.softplus(-x) - alpha * pt.softplus(x)


def log_sum(terms: Any) -> Any:
    """``logsumexp`` over the first axis."""
    top = disconnected_grad(pt.max(terms, axis=0))
    return top + pt.log(pt.exp(terms - top).sum(0))


def range_terms(lower: Array, upper: Array, alpha: Any) -> tuple[Any, Any]:
    """The counts in each finite range and their log coefficients, shaped (term, unit)."""
    width = int((upper - lower).max()) + 1
    if width > MOST_TERMS:
        raise InputError(
            f"A censored or truncated count needs a sum over {width:,} values, and this form takes "
            f"at most {MOST_TERMS:,}. Use sampler='collapsed'."
        )
    counts = np.minimum(lower + np.arange(width)[:, None], upper + 1)
    padding = np.where(counts > upper, -1e300, 0.0)
    return pt.as_tensor_variable(counts), log_coefficient(counts, alpha) + padding


def log_within(x: Any, counts: Any, coefficients: Any, alpha: Any) -> Any:
    """The log probability of a finite range, from :func:`range_terms`."""
    spread = (slice(None),) + (None,) * (x.ndim - 1)
    return log_sum(coefficients[spread] + log_kernel(x, counts[spread], alpha))


def log_at_least(x: Any, counts: Any, coefficients: Any, alpha: Any, least: Any) -> Any:
    """``log P(Y >= least)``, from the terms of the range below it."""
    rest = -pt.expm1(log_within(x, counts, coefficients, alpha))
    # Where subtraction has no digits left, the terms fall almost geometrically from the first.
    ratio = pt.minimum(pt.sigmoid(x) * (least + alpha) / (least + 1), 0.99)
    tail = log_coefficient(least, alpha) + log_kernel(x, least, alpha) - pt.log1p(-ratio)
    return pt.where(rest > 1e-8, pt.log(pt.maximum(rest, 1e-8)), tail)


def kinds(data: Observations) -> dict[str, Any]:
    """The positions of exact counts, finite ranges and open ranges. ``0 or more`` is in none."""
    is_open = np.isinf(data.upper)
    masks = {
        "exact": ~data.censored,
        "finite": data.censored & ~is_open,
        "open": is_open & (data.lower > 0),
    }
    return {kind: np.flatnonzero(mask) for kind, mask in masks.items() if mask.any()}


def log_likelihood(x: Any, alpha: Any, data: Observations) -> Any:
    """Each unit's log probability of its count or range."""

    def part(kind: str, x: Any, lower: Array, upper: Array) -> Any:
        if kind == "exact":
            distinct, position = np.unique(lower, return_inverse=True)
            return log_coefficient(distinct, alpha)[position] + log_kernel(x, lower, alpha)
        if kind == "finite":
            return log_within(x, *range_terms(lower, upper, alpha), alpha)
        return log_at_least(x, *range_terms(0 * lower, lower - 1, alpha), alpha, lower)

    if not data.censored.any():
        return part("exact", x, data.lower, data.upper)
    result = pt.zeros(len(data))
    for kind, at in kinds(data).items():
        result = pt.set_subtensor(result[at], part(kind, x[at], data.lower[at], data.upper[at]))
    return result
