"""The chance of a range of counts, under very many populations.

Where the counts and the shape are large, Barndorff-Nielsen's saddlepoint gives each end's normal
score. That is ten times as quick as the exact tail, and within about 2% of it however far out.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.models.likelihoods.poisson import POISSON

_LARGE = 4
#: A gamma with this shape is as good as a point.
_POINT = 1e18


def _score(count: Array, shape: Array | float, odds: Array) -> Array:
    """The normal score of a negative binomial's chance of ``count`` or more."""
    gap = (shape * odds - count) / (1 + odds)
    variance = 1 / (1 / count + 1 / shape)
    # At the centre the correction is a ratio of zeros, and its limit is reached beside it.
    gap = np.copysign(np.maximum(np.abs(gap), 1e-4 * np.sqrt(variance)), gap)
    deviance = -2 * (count * np.log1p(gap / count) + shape * np.log1p(-gap / shape))
    root = np.copysign(np.sqrt(deviance), gap)
    return root + np.log(gap / (np.sqrt(variance) * root)) / root


def _by_saddlepoint(lower: Array, upper: Array, shape: Array | float, odds: Array) -> Array:
    """NaN where it does not serve."""
    found = np.full(odds.shape, np.nan)
    at = (lower >= _LARGE) & (upper < np.inf)
    shape = np.broadcast_to(shape, odds.shape)[:, at]
    with np.errstate(all="ignore"):
        reached, passed = (_score(end[at], shape, odds[:, at]) for end in (lower, upper + 1))
    side = np.copysign(1, -passed)  # The difference keeps its digits in the smaller tail.
    chance = np.abs(special.ndtr(side * reached) - special.ndtr(side * passed))
    found[:, at] = np.where(shape >= _LARGE, chance, np.nan)
    return found


def _at_least(count: Array, shape: Array, share: Array) -> Array:
    found = 1.0 * (count == 0)
    at = (count > 0) & (count < np.inf)
    found[at] = special.betainc(count[at], shape[at], share[at])
    return found


def range_chance(lower: Array, upper: Array, shape: Array, odds: Array) -> Array:
    """Under a negative binomial, whose ``shape`` and ``odds`` are shaped (draw, row)."""
    found = _by_saddlepoint(lower, upper, shape, odds)
    _, row = rest = np.nonzero(np.isnan(found))
    given = shape[rest], odds[rest] / (1 + odds[rest])
    found[rest] = _at_least(lower[row], *given) - _at_least(upper[row] + 1, *given)
    return found


def poisson_range_chance(lower: Array, upper: Array, mean: Array) -> Array:
    """The same for a Poisson count."""
    found = _by_saddlepoint(lower, upper, _POINT, mean / _POINT)
    _, row = rest = np.nonzero(np.isnan(found))
    found[rest] = POISSON.range_chance(lower[row], upper[row], mean[rest])
    return found
