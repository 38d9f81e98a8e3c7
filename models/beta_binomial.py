"""Counts out of trials whose chance is itself a beta variate."""

from __future__ import annotations

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.models.likelihoods.binomial import log_ways

#: A long sum goes in blocks, of this share of the way to the nearer of its start and its end.
_BLOCK = 0.04


def beta_shapes(shape: Array, log_odds: Array) -> tuple[Array, Array]:
    """Those of a chance with this mean, whose log odds have a variance near ``1 / shape``.

    For rare events that is a gamma of this shape.
    """
    odds = np.exp(np.clip(log_odds, -200, 200))
    return shape * (1 + odds), shape * (1 + 1 / odds)


def log_chance(count: Array, trials: Array, a: Array, b: Array) -> Array:
    """Of exactly this count."""
    failures = np.maximum(trials - count, 0)
    given = special.betaln(count + a, failures + b) - special.betaln(a, b)
    return log_ways(count, count + failures) + given


def _summed_upward(lower: Array, upper: Array, trials: Array, a: Array, b: Array) -> Array:
    """The chance of a range that is short, or whose chances are greatest near its ends."""
    total = np.zeros(len(lower))
    count = lower.copy()
    going = np.flatnonzero(lower <= upper)
    while len(going):
        here = count[going]
        length = 1 + np.floor(_BLOCK * np.minimum(here - lower[going], upper[going] - here))
        middle = here + (length - 1) / 2
        chance = np.exp(log_chance(middle, trials[going], a[going], b[going]))
        total[going] += length * chance
        count[going] += length
        # Past the mean, and with no peak at the far end, the chances only fall.
        falling = (b[going] >= 1) & (here * (a + b)[going] > (trials * a)[going])
        spent = falling & (chance * (upper[going] - here) <= 1e-9 * total[going])
        going = going[(count[going] <= upper[going]) & ~spent]
    return total


def range_chance(lower: Array, upper: Array, trials: Array, a: Array, b: Array) -> Array:
    """Of a count in this range, to about 1 part in 1,000 however small that is."""
    columns = np.broadcast_arrays(np.maximum(lower, 0), np.minimum(upper, trials), trials, a, b)
    lower, upper, trials, a, b = (np.array(column, float).ravel() for column in columns)
    mean = trials * a / (a + b)
    around = (lower <= mean) & (mean <= upper) & (upper - lower > 1 / _BLOCK)
    # Events are summed upward from the mean, and failures likewise.
    above = np.where(around, upper + 1, lower), np.where(around, trials, upper)
    below = np.where(around, trials - lower + 1, trials - upper), trials - lower * ~around
    chance = np.zeros(len(mean))
    for ends, shapes, used in ((above, (a, b), upper >= mean), (below, (b, a), upper < mean)):
        at = used | around
        chance[at] += _summed_upward(*(values[at] for values in (*ends, trials, *shapes)))
    return np.where(around, 1 - chance, chance).clip(0, 1).reshape(columns[0].shape)
