"""The log likelihood of all the rows. A crowd of rows with one count is read off even knots.

The prior's components are summed at the knots alone, and Hermite's cubics join those.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.field.row_kernels import (
    FIRST_ROW,
    Index,
    Points,
    RowTable,
    mixture,
)
from countshrink.custom_samplers.numerics.compiling import helper, inlined, inner, summing
from countshrink.custom_samplers.numerics.special_kernels import log_choose
from countshrink.custom_samplers.quadrature.marginal import MAX_LOG_ODDS

#: Knots to a unit of ``s``, for a count of 0. A cubic then errs by a few millionths at most.
_KNOTS_PER_UNIT = 32.0
#: A crowd has this many rows, and this many for each knot.
_CROWD, _ROWS_PER_KNOT = 200, 2


@inlined
def _knots(table: RowTable, s: Array, first: int, last: int) -> tuple[float, float, int]:
    """For these rows, the first knot, the step and the number of knots, or 0 if none would pay."""
    if last - first < _CROWD:
        return 0.0, 0.0, 0
    least = most = s[first]
    for i in range(first, last):
        if table.chosen[uint64(i)] >= 0:
            return 0.0, 0.0, 0
        least = min(least, s[uint64(i)])
        most = max(most, s[uint64(i)])
    # One component gives way to the next over a distance that falls as the root of the count.
    count = table.counts[first, 1 if table.counts[first, 1] < np.inf else 0]
    step = 1 / (_KNOTS_PER_UNIT * math.sqrt(1 + count / 2))
    if (most - least) * _ROWS_PER_KNOT > (last - first) * step:
        return 0.0, 0.0, 0
    origin = math.floor(least / step) * step
    return origin, step, int((most - origin) / step) + 2


@summing
def _read_knots(values: Array, slopes: Array, origin: float, step: float, s: Array) -> float:
    """Replace each ``s`` by the slope there, and return the sum of the values."""
    total = 0.0
    for i in range(len(s)):
        position = (s[i] - origin) * (1 / step)
        left = min(uint64(max(position, 0.0)), uint64(len(values) - 2))
        right = left + uint64(1)
        x = position - left
        slope = slopes[left] * step
        value_gap = values[right] - values[left] - slope
        slope_gap = slopes[right] * step - slope
        square = 3 * value_gap - slope_gap
        cubic = slope_gap - 2 * value_gap
        total += values[left] + x * (slope + x * (square + x * cubic))
        s[i] = (slope + x * (2 * square + x * 3 * cubic)) * (1 / step)
    return total


@helper
def _place_points(table: RowTable, s: Array, points: Points, origins: Array, steps: Array) -> None:
    """Fill ``points`` with each count's rows, or else its knots.

    Also fills the knots' ``origins`` and ``steps``, with 0 for rows.
    """
    at, starts, chosen = points
    begin = starts[0] = 0
    for group in range(len(steps)):
        first = table.groups[group, FIRST_ROW]
        last = table.groups[group + 1, FIRST_ROW]
        origin, step, knots = _knots(table, s, first, last)
        size = knots if knots else last - first
        for k in range(size):
            at[uint64(begin + k)] = origin + k * step if knots else s[uint64(first + k)]
            chosen[uint64(begin + k)] = table.chosen[uint64(first + k)]
        origins[group], steps[group] = origin, step
        begin = starts[group + 1] = begin + size


@helper
def _read_points(
    table: RowTable,
    starts: Index,
    origins: Array,
    steps: Array,
    values: Array,
    slopes: Array,
    s: Array,
    size: int,
) -> float:
    """Replace each row's ``s`` by its slope, and return the log likelihood.

    Rows past the first ``size`` are the chances of being listed, which divide it.
    """
    total = 0.0
    for group in range(len(steps)):
        first = table.groups[group, FIRST_ROW]
        last = table.groups[group + 1, FIRST_ROW]
        begin, end = starts[group], starts[group + 1]
        constant = log_choose(table.counts[first, 0], table.alpha) + table.log_weights[0]
        part = (last - first) * constant
        if steps[group]:
            origin, step = origins[group], steps[group]
            part += _read_knots(values[begin:end], slopes[begin:end], origin, step, s[first:last])
        else:
            for k in range(last - first):
                part += values[uint64(begin + k)]
                s[uint64(first + k)] = slopes[uint64(begin + k)]
        total += part if first < size else -part
    return total


@inner
def log_likelihood(table: RowTable, log_mean: Array) -> tuple[float, Array]:
    """The rows' log likelihood, and each one's slope by its log mean."""
    size = len(log_mean)
    found = np.empty(len(table.counts))  # Each row's s, until its slope replaces that.
    within_reach = True
    for start in range(0, len(found), size):
        for i in range(size):
            found[uint64(start + i)] = log_mean[i] + table.shift
            within_reach &= abs(log_mean[i] + table.shift) < MAX_LOG_ODDS
    if not within_reach:
        return -np.inf, np.zeros(size)
    origins = np.empty(len(table.steps))
    steps = np.empty(len(table.steps))
    starts = np.empty(len(steps) + 1, np.int64)
    points = Points(np.empty(len(found)), starts, np.empty(len(found), np.int8))
    _place_points(table, found, points, origins, steps)
    values, slopes = mixture(table, found, points)
    total = _read_points(table, starts, origins, steps, values, slopes, found, size)
    for i in range(size, len(found)):
        found[i - size] -= found[i]
    return total, found[:size]
