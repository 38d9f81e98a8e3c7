"""A Poisson count that is known only to lie in a range."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from countshrink.models.observations import Array

_MOST_ROUNDS, _SETTLED = 60, 1e-4


def range_chance(lower: Array, upper: Array, mean: Array) -> Array:
    """The chance of a count from ``lower`` to ``upper``, summed from the side that is precise."""
    from scipy import special  # Reading a plain table needs none of SciPy, which is slow to load.

    lower, upper, mean = np.broadcast_arrays(np.maximum(lower, 0), upper, mean)
    found, low = np.empty(mean.shape), mean > upper
    found[low] = special.gammaincc(upper[low] + 1, mean[low])
    found[~low] = 1 - special.gammainc(upper[~low] + 1, mean[~low])
    inner = low & (lower > 0)
    found[inner] -= special.gammaincc(lower[inner], mean[inner])
    inner = ~low & (lower > 0)
    found[inner] = special.gammainc(lower[inner], mean[inner])
    found[inner] -= special.gammainc(upper[inner] + 1, mean[inner])
    return found


def expected_counts(lower: Array, upper: Array, mean: Array) -> Array:
    """Each count if it is known, and otherwise its expectation within its range."""
    found, at = np.array(lower, dtype=float), lower < upper
    lower, upper, mean = lower[at], upper[at], mean[at]
    chance = range_chance(lower, upper, mean)
    with np.errstate(divide="ignore", invalid="ignore"):
        inside = mean * range_chance(lower - 1, upper - 1, mean) / chance
    found[at] = np.clip(np.where(chance > 1e-250, inside, mean), lower, upper)
    return found


def filled(lower: Array, upper: Array, means_given: Callable[[Array], Array]) -> Array:
    """The counts, with each range at its expectation under the means that the counts then give."""
    counts = np.where(np.isinf(upper), lower, (lower + upper) / 2)
    for _ in range(_MOST_ROUNDS * bool((lower < upper).any())):
        before, counts = counts, expected_counts(lower, upper, means_given(counts))
        if np.allclose(counts, before, rtol=_SETTLED, atol=_SETTLED, equal_nan=True):
            break
    return counts
