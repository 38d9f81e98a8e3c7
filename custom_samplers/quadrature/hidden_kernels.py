"""Draw a censored count from the negative binomial, within its range."""

from __future__ import annotations

import math

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, kernel
from countshrink.custom_samplers.numerics.special_kernels import log_range_mass

#: Counts are drawn at log odds no further from zero than this, so that they stay finite.
LARGEST_LOG_ODDS = 600.0


@helper
def _invert(x: float, lower: float, upper: float, alpha: float, prob: float) -> float:
    """The count at which this share of the range's probability is reached, by bisection."""
    odds = math.exp(x)
    far = (lower + 100) * 10 + (alpha + 50 + 10 * math.sqrt(alpha)) * odds
    low = lower - 1
    high = min(upper, np.ceil(far))
    target = log_range_mass(x, odds, lower, high, alpha) + math.log(prob)
    while high - low > max(1.0, 1e-9 * high):
        middle = np.floor((low + high) / 2)
        if log_range_mass(x, odds, lower, middle, alpha) >= target:
            high = middle
        else:
            low = middle
    return high


@kernel
def draw_hidden(lower: Array, upper: Array, alpha: Array, x: Array, probs: Array) -> None:
    """Replace each of the uniform ``probs[draw, unit]`` by a count whose log odds are ``x``."""
    for b in range(len(alpha)):
        for i in range(len(lower)):
            log_odds = min(max(x[b, i], -LARGEST_LOG_ODDS), LARGEST_LOG_ODDS)
            probs[b, i] = _invert(log_odds, lower[i], upper[i], alpha[b], probs[b, i])
