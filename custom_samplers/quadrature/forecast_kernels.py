"""Quantiles of a future count, from a weighted list of the values that its mean may take."""

from __future__ import annotations

import math

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, kernel, vectorised

#: Smaller counts are summed. From here, Wilson and Hilferty's cube root errs by under 2e-4.
_SUMMED = 40


@vectorised
def _climb(masses: Array, means: Array, count: int) -> float:
    """The chance of ``count``, whose ``masses`` then become those of the next."""
    total = 0.0
    factor = 1.0 / (count + 1)
    for j in range(len(means)):
        total += masses[j]
        masses[j] *= means[j] * factor
    return total


@helper
def _at_most(count: float, cube_roots: Array, weights: Array) -> float:
    """A Poisson count is at most ``k`` when a ``Gamma(k + 1)`` variate passes its mean."""
    shape = count + 1.0
    total = 0.0
    scale = 3.0 * math.sqrt(shape / 2)
    centre = scale * (1.0 - 1.0 / (9.0 * shape))
    slope = scale / np.cbrt(shape)
    for j in range(len(weights)):
        z = slope * cube_roots[j] - centre
        if z < 4.5:
            total += weights[j] * (math.erfc(z) / 2 if z > -4.5 else 1.0)
    return total


@kernel
def count_quantiles(means: Array, weights: Array, probs: Array, out: Array) -> None:
    """``out[i, m]`` is unit ``i``'s least count whose distribution function reaches ``probs[m]``.

    ``probs`` must rise.
    """
    scratch = np.empty(len(weights))
    for i in range(len(means)):
        found, total, largest = 0, 0.0, 0.0
        for j in range(len(weights)):
            scratch[j] = weights[j] * math.exp(-means[i, j]) if means[i, j] < 300.0 else 0.0
            largest = max(largest, means[i, j])
        for count in range(_SUMMED):
            total += _climb(scratch, means[i], count)
            while found < len(probs) and total >= probs[found]:
                out[i, found] = count
                found = found + 1
            if found == len(probs):
                break
        for j in range(len(weights) if found < len(probs) else 0):
            scratch[j] = np.cbrt(means[i, j])
        for m in range(found, len(probs)):
            low = _SUMMED - 1.0
            high = np.ceil(largest + 8 * math.sqrt(largest)) + _SUMMED
            while high - low > max(1.0, 1e-12 * high):
                middle = np.floor((low + high) / 2)
                if _at_most(middle, scratch, weights) >= probs[m]:
                    high = middle
                else:
                    low = middle
            out[i, m] = high
