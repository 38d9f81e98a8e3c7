"""A unit's binomial likelihood, integrated over ``t = log u`` under a two-sided prior.

Each component takes the trapezoid rule. It starts at the integrand's peak, with a step of about its
width there, and walks outward until nothing is left. Where a count of none or all leaves the
likelihood flat, the steps grow to follow the prior's tail.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, inlined, vectorised
from countshrink.custom_samplers.numerics.special_kernels import (
    LONGEST_SUM,
    fast_exp,
    lagrange_matrix,
    log_choose,
    log_complement,
    log_tails,
    softplus_rest,
)
from countshrink.models.nodes import FAR_STEP, FIRST_FAR_NODE, NEAR, NEAR_STEP, TWO_SIDED_NODES

#: The rows of a component's work array: the nodes, the integrand's logs, its values over the
#: greatest, and spare room.
T, LOGS, WEIGHTS, SPARE = range(4)
WORK_SHAPE = (4, 8192)
QUINTIC = lagrange_matrix(6)
PIECES = len(TWO_SIDED_NODES) - 5
#: Past these log odds every row's chance is 0 or 1, and the log likelihood is a line.
SATURATED = 100.0

_MIDDLE, _BLOCK = WORK_SHAPE[1] // 2, 16
#: The walk stops this far below the peak, in logarithms.
_DEPTH = 14.0
#: No step is longer, however wide the integrand: the logistic function bends on this scale.
_LONGEST_STEP = 0.6
#: Steps grow by a factor of e over this length, from this far beyond the integrand's last bend.
_GROWTH, _MARGIN = 2.0, 8.0
#: A density with more curvature than this at its centre has no tail that needs them to.
_NARROW = 2.0
#: The cliffs at the ends of a range get at most this many steps across it.
_MOST_STEPS_ACROSS = 250.0


class Unit(NamedTuple):
    """A count's range, and the rows that share its ``t``, at log odds ``s + t + offsets``."""

    lower: float
    upper: float
    trials: float
    s: float
    offsets: Array
    sizes: Array


class Density(NamedTuple):
    """A component: normal with this precision, or with ``pieces``, about that curved at zero."""

    precision: float
    pieces: Array


class Integral(NamedTuple):
    """Its logarithm, and the columns of the work array that hold its nodes."""

    log_value: float
    first: int
    last: int


# The prior


@helper
def fill_pieces(table: Array, pieces: Array) -> float:
    """Fill the quintic through each six values of a table, and return its curvature at zero."""
    for piece in range(PIECES):
        for power in range(6):
            total = 0.0
            for k in range(6):
                total += QUINTIC[power, k] * table[piece + k]
            pieces[piece, power] = total
    return max(-2 * pieces[0, 2] / NEAR_STEP**2, 0.1)


@inlined
def locate(t: float) -> tuple[int, float]:
    """The piece that holds ``t``, and the place in it. That passes 1 only beyond the table."""
    size = abs(t)
    place = size / NEAR_STEP if size < NEAR else FIRST_FAR_NODE + math.log(size / NEAR) / FAR_STEP
    piece = int(min(place, PIECES - 1.0))
    return piece, place - piece


@inlined
def _tabulated(pieces: Array, t: float) -> float:
    piece, x = locate(t)
    c = pieces[np.uint64(piece)]
    if x > 1.0:  # A tail that is a power of t is a line here.
        return c[0] + x * c[1]
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))


# The likelihood


@inlined
def moments(unit: Unit, x: float) -> tuple[float, float, float]:
    """The expected events and failures at the log odds ``x``, and their variance."""
    events = failures = variance = 0.0
    for j in range(len(unit.sizes)):
        own = x + unit.offsets[j]
        odds = fast_exp(-abs(own))
        likelier = 1.0 / (1.0 + odds)
        rarer = odds * likelier
        events += unit.sizes[j] * (likelier if own > 0 else rarer)
        failures += unit.sizes[j] * (rarer if own > 0 else likelier)
        variance += unit.sizes[j] * rarer * likelier
    return events, failures, variance


@helper
def log_mass(count: float, trials: float, x: float) -> float:
    """The log chance of a count, at the log odds ``x``."""
    ways = log_choose(count, trials - count + 1.0)
    return ways + count * x - trials * (max(x, 0.0) + math.log1p(math.exp(-abs(x))))


@helper
def mean_log_odds(unit: Unit, x: float) -> float:
    """Those of the unit's mean chance. A range is taken as binomial, with that for every row."""
    x = min(max(x, -SATURATED), SATURATED)
    if len(unit.sizes) == 1:
        return x + unit.offsets[0]
    events, failures, _ = moments(unit, x)
    return math.log(max(events, 1e-100) / max(failures, 1e-100))


@helper
def _log_long_range(lower: float, upper: float, trials: float, x: float) -> float:
    """A binomial count reaches ``k`` when a negative binomial one of shape ``n - k + 1`` does."""
    odds = math.exp(x)
    below_lower, from_lower = log_tails(x, odds, lower, trials - lower + 1.0)
    to_upper, above = log_tails(x, odds, upper + 1.0 if upper < trials else np.inf, trials - upper)
    if from_lower < to_upper:
        return from_lower + log_complement(above - from_lower)
    return to_upper + log_complement(below_lower - to_upper)


@helper
def _add_range(unit: Unit, t: Array, logs: Array) -> None:
    trials, width = unit.trials, unit.upper - unit.lower
    least_failures = trials - unit.upper
    ways_of_events = log_choose(unit.lower, trials - unit.lower + 1.0)
    ways_of_failures = log_choose(least_failures, unit.upper + 1.0)
    for k in range(len(t)):
        x = mean_log_odds(unit, unit.s + t[k])
        # The rarer outcome is counted, so that no sum overflows.
        least, ways = (unit.lower, ways_of_events) if x < 0 else (least_failures, ways_of_failures)
        x = -abs(x)
        if width > LONGEST_SUM:
            logs[k] += _log_long_range(least, least + width, trials, x)
            continue
        odds = fast_exp(x)
        total = 1.0
        for step in range(int(width)):
            count = least + width - step
            total = 1.0 + total * odds * ((trials - count + 1.0) / count)
        logs[k] += ways + least * x - trials * softplus_rest(odds) + math.log(total)


@vectorised
def _add_exact(unit: Unit, t: Array, logs: Array) -> None:
    events, failures = unit.lower, unit.trials - unit.lower
    for j in range(len(unit.sizes)):
        offset, size = unit.offsets[j], unit.sizes[j]
        share = 1.0 if j == 0 else 0.0  # The first row brings the terms of the whole unit.
        for k in range(len(t)):
            x = unit.s + t[k]
            held = min(max(x, -SATURATED), SATURATED)
            own = held + offset
            line = events * held + (events if x < 0 else -failures) * (x - held)
            logs[k] += share * line - size * (max(own, 0.0) + softplus_rest(fast_exp(-abs(own))))


@inlined
def add_log_likelihood(unit: Unit, t: Array, logs: Array) -> None:
    """An exact count's leaves out the terms that do not depend on ``s + t``."""
    if unit.lower == unit.upper:
        _add_exact(unit, t, logs)
    else:
        _add_range(unit, t, logs)


# The integral


@inlined
def _peak(unit: Unit, precision: float) -> tuple[float, float]:
    """Its place under a normal prior, by Newton's method, and the count's variance there."""
    count = unit.lower
    if unit.lower < unit.upper:
        count = min(max(moments(unit, unit.s)[0], unit.lower), unit.upper)
    events, failures = count + 0.5, unit.trials - count + 0.5
    variance = events * failures / (events + failures)
    t = (math.log(events / failures) - unit.s) * variance / (variance + precision)
    low, high = -np.inf, np.inf
    for _ in range(200):
        mean, _, variance = moments(unit, unit.s + t)
        miss = min(max(mean, unit.lower), unit.upper) - mean
        slope = miss - precision * t
        step = slope / (precision + (0.0 if unit.lower < mean < unit.upper else variance))
        if not step * step * (precision + variance) > 0.5:
            return t + step, variance
        low, high = (t, high) if slope > 0 else (low, t)
        t = t + step if low < t + step < high else (low + high) / 2
    return t, variance


@inlined
def _cliff(unit: Unit, count: float) -> float:
    """Roughly the ``t`` at which this count is expected."""
    return math.log((count + 0.5) / (unit.trials - count + 0.5)) - unit.s


@helper
def _sharpness_of_range(unit: Unit, variance: float) -> float:
    """The curvature that the step must resolve."""
    for count in (unit.lower, unit.upper):
        variance = max(variance, count * (unit.trials - count) / unit.trials)
    width = min(_cliff(unit, unit.upper) - _cliff(unit, unit.lower), 4.0)
    return min(variance, (_MOST_STEPS_ACROSS / width) ** 2)


class _Grid(NamedTuple):
    """Nodes ``step`` apart around ``peak``, which spread out beyond ``left`` and ``right``."""

    peak: float
    step: float
    left: float
    right: float


@helper
def _spread_out(grid: _Grid, t: Array, logs: Array) -> None:
    left_at_peak = fast_exp((grid.left - grid.peak) / _GROWTH)
    right_at_peak = fast_exp((grid.peak - grid.right) / _GROWTH)
    for k in range(len(t)):
        leftward = fast_exp(min((grid.left - t[k]) / _GROWTH, 600.0))
        rightward = fast_exp(min((t[k] - grid.right) / _GROWTH, 600.0))
        t[k] += _GROWTH * ((rightward - right_at_peak) - (leftward - left_at_peak))
        logs[k] = leftward + rightward
    for k in range(len(t)):
        logs[k] = math.log(1.0 + logs[k])


@helper
def _fill_block(work: Array, unit: Unit, density: Density, grid: _Grid, first: int) -> float:
    """Fill some nodes and the integrand's logs there, and return the greatest."""
    t, logs = work[T, first : first + _BLOCK], work[LOGS, first : first + _BLOCK]
    for k in range(_BLOCK):
        t[k] = grid.peak + grid.step * (first + k - _MIDDLE + 0.5)
        logs[k] = 0.0
    if grid.left > -np.inf or grid.right < np.inf:
        _spread_out(grid, t, logs)
    add_log_likelihood(unit, t, logs)
    if len(density.pieces):
        for k in range(_BLOCK):
            logs[k] += _tabulated(density.pieces, t[k])
    else:
        for k in range(_BLOCK):
            logs[k] -= density.precision / 2 * t[k] * t[k]
    top = -np.inf
    for k in range(_BLOCK):
        top = max(top, logs[k])
    return top


@vectorised
def _fill_weights(logs: Array, top: float, weights: Array) -> float:
    total = 0.0
    for k in range(len(logs)):
        weights[k] = fast_exp(logs[k] - top)
        total += weights[k]
    return total


@helper
def integrate(work: Array, unit: Unit, density: Density) -> Integral:
    """The unit's likelihood under one component. The nodes and their weights stay in ``work``."""
    peak, variance = _peak(unit, density.precision)
    if unit.lower < unit.upper:
        variance = _sharpness_of_range(unit, variance)
    step = 1 / math.sqrt(density.precision + variance + _LONGEST_STEP**-2)
    left, right = -np.inf, np.inf
    if density.precision < _NARROW and unit.lower == 0:
        left = min(peak, 0.0, _cliff(unit, unit.upper)) - _MARGIN
    if density.precision < _NARROW and unit.upper == unit.trials:
        right = max(peak, 0.0, _cliff(unit, unit.lower)) + _MARGIN
    grid = _Grid(peak, step, left, right)

    first, last = _MIDDLE - _BLOCK // 2, _MIDDLE + _BLOCK // 2
    top = _fill_block(work, unit, density, grid, first)
    while work[LOGS, first] > top - _DEPTH and first >= _BLOCK:
        first -= _BLOCK
        top = max(top, _fill_block(work, unit, density, grid, first))
    while work[LOGS, last - 1] > top - _DEPTH and last + _BLOCK <= WORK_SHAPE[1]:
        top = max(top, _fill_block(work, unit, density, grid, last))
        last += _BLOCK
    total = step * _fill_weights(work[LOGS, first:last], top, work[WEIGHTS, first:last])
    if not len(density.pieces):
        total *= math.sqrt(density.precision / (2 * math.pi))
    return Integral(top + math.log(total), first, last)


@helper
def slope_at(unit: Unit, t: float) -> float:
    """The log likelihood's derivative by ``s``."""
    x = min(max(unit.s + t, -SATURATED), SATURATED)
    events, failures, variance = moments(unit, x)
    if unit.lower == unit.upper:
        return unit.lower - events
    mean = mean_log_odds(unit, x)
    if unit.upper - unit.lower >= unit.trials or not variance > 1e-30:
        return min(max(events, unit.lower), unit.upper) - events
    chance = _log_long_range(unit.lower, unit.upper, unit.trials, mean)
    entering = unit.lower * math.exp(log_mass(unit.lower, unit.trials, mean) - chance)
    leaving = (unit.trials - unit.upper) * math.exp(
        log_mass(unit.upper, unit.trials, mean) - chance
    )
    slope = (entering / events - leaving / failures) * variance
    return slope if abs(slope) < np.inf else 0.0


@vectorised
def _mean_events(unit: Unit, t: Array, weights: Array) -> float:
    events = total = 0.0
    for k in range(len(t)):
        total += weights[k]
    for j in range(len(unit.sizes)):
        start, size = unit.s + unit.offsets[j], unit.sizes[j]
        for k in range(len(t)):
            events += size * weights[k] / (1.0 + fast_exp(min(-start - t[k], SATURATED)))
    return events / total


@helper
def mean_slope(work: Array, unit: Unit, integral: Any) -> float:
    """The integral's log derivative by ``s``."""
    if unit.lower == unit.upper:
        nodes = slice(integral.first, integral.last)
        return unit.lower - _mean_events(unit, work[T, nodes], work[WEIGHTS, nodes])
    total = slope = 0.0
    for k in range(integral.first, integral.last):
        if work[WEIGHTS, k] > 1e-8:
            total += work[WEIGHTS, k]
            slope += work[WEIGHTS, k] * slope_at(unit, work[T, k])
    return slope / total
