"""Each fitted row's chance of having left its usual level.

A count is ordinary or wild. The share of wild ones may differ from period to period, so that the
units of a wide outbreak vouch for each other.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.surveillance.history import History

#: The shares that a period may have, and the weight of each before any count is seen.
_SHARES = special.expit(np.linspace(-11, 3, 29))
_BEFORE = special.softmax(np.log(1 - _SHARES) + 0.1 * np.log(_SHARES))
#: That weight counts as this many periods.
_PRIOR_PERIODS, _ROUNDS = 4.0, 30
#: A wild count lies this far out at least. Else a wide outbreak would carry ordinary ones with it.
_LEAST_DEVIATIONS = 1.5


def _log_ratios(history: History, high: bool) -> Array:
    """How much better each count suits a wild one on that side than an ordinary one."""
    course, least = history.course, history.result.data.truncated
    lower, upper = course.lower, course.upper
    ordinary = history.scatter_in(course).around(
        course.log_usual + history.ordinary_shocks, course.doubt, course.trials
    )
    usual = history.usual_counts(course)
    listed = np.full(len(course), float(least))
    margin = _LEAST_DEVIATIONS * np.sqrt(ordinary.variance)
    if high:
        start = np.maximum(np.floor(np.maximum(usual, ordinary.mean + margin)) + 1, listed)
        end = np.broadcast_to(ordinary.most, len(course))
    else:
        start, end = listed, np.ceil(np.minimum(usual, ordinary.mean - margin)) - 1
    on_side = (lower >= start) & (upper <= end)
    side = ordinary.wild_chance(start, np.maximum(end, start))
    wild = np.log(ordinary.wild_chance(lower, upper) / side)
    calm = ordinary.log_chance(lower, upper) - np.log(np.maximum(ordinary.at_least(listed), 1e-300))
    # A range that is partly on that side says nothing, nor does a row with no room there.
    silent = ((upper >= start) & (lower <= end)) | (end < start)
    return np.where(on_side, np.minimum(wild - calm, 200), np.where(silent, 0.0, -200))


def departure_chances(history: History, high: bool) -> Array:
    """Of lying above the usual level if ``high``, and else below it."""
    course = history.course
    log_ratios = _log_ratios(history, high)
    ratios = np.exp(log_ratios)
    period_of = np.unique(course.position, return_inverse=True)[1]
    logs = np.column_stack([np.bincount(period_of, np.log1p(s * (ratios - 1))) for s in _SHARES])
    weights = _BEFORE
    for _ in range(_ROUNDS):
        by_period = special.softmax(logs + np.log(weights), axis=1)
        weights = by_period.sum(0) + _PRIOR_PERIODS * _BEFORE
    chances = sum(
        by_period[period_of, k] * share * ratios / (1 - share + share * ratios)
        for k, share in enumerate(_SHARES)
    )
    return np.minimum(chances, 1.0) * (log_ratios != 0)
