"""Integrate one unit's ``t = log u`` out, given a table of the prior's log density.

The integrand is a negative binomial in ``s + t`` times the density of ``t``. Either factor may be
very narrow, or have a very long tail, but the logarithm of each is smooth on a scale of 1. So:

- The prior comes as its log density at ``NODES``, and is interpolated from there.
- The trapezoid rule runs over ``z``, where ``t = z + exp(z - right) - exp(left - z)``. That is
  even where anything bends, and stretches both tails.
- A coarse pass finds where a unit's mass lies. Each later pass keeps that window and cuts the
  step, until the step is well under the integrand's own width. All of it is in logarithms.

Everything lives in one flat array, ``work``, at the offsets below. Indices are cast to unsigned
where a check for negative ones would stop a loop from being vectorised.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, inner, vectorised
from countshrink.custom_samplers.numerics.special_kernels import fast_exp, log_logistic_beta
from countshrink.custom_samplers.quadrature import range_kernels as ranges
from countshrink.models.nodes import NODE_SCALE, NODE_STEP, NODE_ZERO, NODES, STENCIL

#: True if a count may be a range. With None, Numba leaves the code for ranges uncompiled.
Ranged = bool | None

_BARYCENTRIC = np.array([(-1.0) ** j * math.comb(STENCIL - 1, j) for j in range(STENCIL)])
_LEFT_TAIL, _RIGHT_TAIL = math.log(1e4), math.log(1e5)

COARSEST = 1.2  # The step before any halving.
_MOST_HALVINGS = 17
BLOCK = 8  # Nodes are made, cached and summed in blocks, to fill vector registers.
MAX_WINDOW = ranges.LENGTH - 24
DEPTH = 23.0  # Nodes this far below the peak, in logarithms, are dropped.
#: The largest second difference of the log integrand that counts as resolved. A log-gamma density
#: with this curvature, at a step of 0.3, is summed to about 1e-8.
RESOLVED = 0.62

# The cache of blocks. A slot has rows for t, u, the log prior, log(dt / dz) and the stencil's
# start, then the stencils' weights. Its two tags say which grid and which table it was made for.
_SLOTS, _SLOT = 512, (5 + STENCIL) * BLOCK
_TAGS = _SLOTS * _SLOT
# The current window: t, u, the log prior of z, the log integrand, its exponential, a spare row.
T, U, PRIOR, LOG, WEIGHT, SPARE, _END = (
    _TAGS + 2 * _SLOTS + 8 + k * (MAX_WINDOW + 24) for k in range(7)
)
_LEFT, _RIGHT, _COARSE, _GRID, _TABLE, HALVINGS, FIRST, SIZE, _LENGTH = range(_END, _END + 9)
WORK_LENGTH = _LENGTH + ranges.ROWS * ranges.LENGTH


def _clear(work: Array) -> None:
    """Leave a work array with no grid, and nothing in its cache."""
    work[_TAGS : _TAGS + 2 * _SLOTS] = -1.0
    work[_END:_LENGTH] = 0.0


clear = inner(_clear)


def new_work() -> Array:
    """An empty work array."""
    work = np.empty(WORK_LENGTH)
    _clear(work)
    return work


@helper
def start_grid(work: Array, table: Array, alpha: float, s: Array, counts: Array) -> None:
    """Take a new table, on a grid that suits it and the data."""
    left, right = span_of_bends(table, alpha, s, counts)
    use_span(work, left, right)


@helper
def span_of_bends(table: Array, alpha: float, s: Array, counts: Array) -> tuple[float, float]:
    """The values of ``t`` between which lies every bend of the table and of the data.

    ``counts`` has the columns lower, upper, and ``log1p`` of each where it is finite.
    """
    peak, height = 0, -np.inf
    for k in range(len(table)):
        if table[k] > height:
            peak = k
            height = table[k]
    left = NODES[peak] - 1.5
    right = NODES[peak] + 1.5
    for k in range(2, len(table) - 2):
        if table[k] > height - DEPTH:
            second = table[k - 1] - 2 * table[k] + table[k + 1]
            fourth = table[k - 2] - 2 * table[k] + table[k + 2] - 4 * second
            if abs(fourth) > 0.05 * NODE_STEP**4 or second < -0.3 * NODE_STEP**2:
                left = min(left, NODES[k] - 1.0)
                right = max(right, NODES[k] + 1.0)
    shift = math.log1p(alpha)
    for i in range(len(s)):
        left = min(left, counts[i, 2] - shift - s[i] - 2.5)
        right = max(right, counts[i, 3] - shift - s[i] + 2.5)
    return min(max(left, -280.0), 277.0), max(min(right, 280.0), -277.0)


@helper
def use_span(work: Array, left: float, right: float) -> None:
    """Get ready for a new table, on a grid whose even stretch covers this span."""
    work[_TABLE] += 1.0
    if not (0.0 <= left - work[_LEFT] < 6.0 and 0.0 <= work[_RIGHT] - right < 6.0):
        # A margin lets the next tables share this grid, and its interpolation weights.
        span = right - left + 2.0 + _LEFT_TAIL + _RIGHT_TAIL
        nodes = math.ceil(span / COARSEST)
        margin = 1.0 + (nodes * COARSEST - span) / 2
        work[_LEFT] = left - margin
        work[_RIGHT] = right + margin
        work[_COARSE] = nodes
        work[_GRID] += 1.0


@vectorised
def grid_map(work: Array) -> tuple[float, float]:
    """The ends of the even stretch, for :func:`stretch`."""
    return work[_LEFT], work[_RIGHT]


@vectorised
def stretch(ends: tuple[float, float], distance: float) -> tuple[float, float]:
    """``t`` and ``dt / dz`` at this distance in ``z`` from the grid's first node."""
    z = ends[0] - _LEFT_TAIL + distance
    rise = fast_exp(z - ends[1])
    fall = fast_exp(ends[0] - z)
    return z + rise - fall, 1.0 + rise + fall


@helper
def _place_block(work: Array, halvings: int, block: int, start: int) -> None:
    for j in range(BLOCK):
        t, slope = stretch(grid_map(work), (block * BLOCK + j) * (COARSEST / (1 << halvings)))
        position = math.asinh(t / NODE_SCALE) * (NODE_SCALE / NODE_STEP) + NODE_ZERO
        first = int(position) - (STENCIL // 2 - 1)
        work[start + j] = t
        work[start + BLOCK + j] = math.exp(min(max(t, -350.0), 350.0))
        work[start + 3 * BLOCK + j] = math.log(slope)
        work[start + 4 * BLOCK + j] = first if 0 <= first <= len(NODES) - STENCIL else -1.0
        weights = start + 5 * BLOCK + j * STENCIL
        total = 0.0
        for k in range(STENCIL):
            work[weights + k] = _BARYCENTRIC[k] / (position - (first + k) + 1e-30)
            total += work[weights + k]
        for k in range(STENCIL):
            work[weights + k] *= 1.0 / total


@vectorised
def _interpolate_block(work: Array, table: Array, start: int) -> None:
    for j in range(BLOCK):
        first = int(work[uint64(start + 4 * BLOCK + j)])
        value = -1e100
        if first >= 0:
            middle = first + STENCIL // 2
            # A density that falls too steeply to interpolate has no weight there.
            value = min(table[uint64(middle - 1)], table[uint64(middle)])
            if min(table[uint64(first)], table[uint64(first + STENCIL - 1)]) > -1e15:
                value = 0.0
                for k in range(STENCIL):
                    weight = work[uint64(start + 5 * BLOCK + j * STENCIL + k)]
                    value += weight * table[uint64(first + k)]
        work[uint64(start + 2 * BLOCK + j)] = value + work[uint64(start + 3 * BLOCK + j)]


@vectorised
def _slot_of(halvings: int, block: int) -> int:
    return (block + halvings * 97) & (_SLOTS - 1)


@helper
def load_window(work: Array, table: Array, halvings: int, first: int, size: int) -> None:
    """Fill the rows ``T``, ``U`` and ``PRIOR``. ``first`` and ``size`` are whole blocks."""
    grid = (work[_GRID] * 32.0 + halvings) * 2.0**24
    current = work[_TABLE]
    for b in range(size >> 3):
        block = (first >> 3) + b
        slot = _slot_of(halvings, block)
        start = _SLOT * slot
        tags = uint64(_TAGS + 2 * slot)
        if work[tags] != grid + block:
            work[tags] = grid + block
            work[tags + uint64(1)] = -1.0
            _place_block(work, halvings, block, start)
        if work[tags + uint64(1)] != current:
            work[tags + uint64(1)] = current
            _interpolate_block(work, table, start)
        for j in range(BLOCK):
            work[uint64(T + b * BLOCK + j)] = work[uint64(start + j)]
            work[uint64(U + b * BLOCK + j)] = work[uint64(start + BLOCK + j)]
            work[uint64(PRIOR + b * BLOCK + j)] = work[uint64(start + 2 * BLOCK + j)]


@vectorised
def weigh(work: Array, size: int, peak: float) -> tuple[float, float]:
    """Fill the row ``WEIGHT``. Returns its sum, and the weighted mean square of the curvature."""
    work[LOG - 1] = 2 * work[LOG] - work[LOG + 1]
    work[LOG + size] = 2 * work[LOG + size - 1] - work[LOG + size - 2]
    total = bend = 0.0
    for k in range(size):
        here = work[uint64(LOG + k)]
        weight = fast_exp(here - peak)
        second = work[uint64(LOG + k - 1)] - 2 * here + work[uint64(LOG + k + 1)]
        second = second * second
        work[uint64(WEIGHT + k)] = weight
        total += weight
        bend += weight * (second if second < 1e8 else 1e8)
    return total, bend / total


@vectorised
def log_exact_integrand(
    work: Array, size: int, s: float, odds: float, y: float, alpha: float
) -> None:
    """Fill the row ``LOG`` for an exact count."""
    for k in range(size):
        mass = log_logistic_beta(s + work[uint64(T + k)], odds * work[uint64(U + k)], y, alpha)
        work[uint64(LOG + k)] = work[uint64(PRIOR + k)] + mass


@helper
def _log_range_integrand(
    work: Array, size: int, s: float, odds: float, lower: float, upper: float, alpha: float
) -> None:
    """Fill the row ``LOG`` for a range of counts, working in the space after all the rest."""
    rows = work[_LENGTH:]
    for k in range(size):
        rows[uint64(ranges.LOG_ODDS + k)] = s + work[uint64(T + k)]
        rows[uint64(ranges.ODDS + k)] = odds * work[uint64(U + k)]
    ranges.log_range_masses(rows, size, lower, upper, alpha)
    for k in range(size):
        work[uint64(LOG + k)] = work[uint64(PRIOR + k)] + rows[uint64(ranges.LOG_MASS + k)]


@vectorised
def highest(work: Array, size: int) -> tuple[float, int]:
    """The largest entry of the row ``LOG``, and where it is."""
    peak, top = -np.inf, 0
    for k in range(size):
        value = work[uint64(LOG + k)]
        top = k if value > peak else top
        peak = value if value > peak else peak
    return peak, top


@helper
def integrate(
    work: Array,
    table: Array,
    s: float,
    lower: float,
    upper: float,
    alpha: float,
    depth: float,
    ranged: Ranged,
) -> float:
    """One unit's log integral, less ``log_choose(lower, alpha)``. Its window stays in ``work``."""
    odds = math.exp(s)
    coarse = int(work[_COARSE])
    halvings = 0
    first = 0
    size = (coarse + BLOCK - 1) & -BLOCK
    # A range of counts is a plateau. Its cliff needs resolving, though it holds little weight.
    edge = upper if upper < np.inf else lower
    cliff = COARSEST**2 / (1.0 / (edge + 1.0) + 1.0 / alpha) * RESOLVED if lower < upper else 0.0
    while True:
        load_window(work, table, halvings, first, size)
        if ranged is None or lower == upper:
            log_exact_integrand(work, size, s, odds, lower, alpha)
        else:
            _log_range_integrand(work, size, s, odds, lower, upper, alpha)
        # Whole blocks can reach past the grid's end.
        used = min(size, (coarse << halvings) - first)
        peak, top = highest(work, used)
        top = min(max(top, 1), used - 2)
        bend = 2 * work[LOG + top] - work[LOG + top - 1] - work[LOG + top + 1]
        bend = max(bend, cliff / (1 << 2 * halvings))
        total = 0.0
        if halvings > 0 and bend <= RESOLVED:
            total, bend = weigh(work, used, peak)
            if bend <= RESOLVED**2:
                break
            bend = math.sqrt(bend)
        jump = 3 if bend > 16 * RESOLVED else 2 if bend > 4 * RESOLVED or halvings == 0 else 1
        begin = 0
        end = used - 1
        while begin < top - 1 and not work[uint64(LOG + begin + 1)] > peak - depth:
            begin += 1
        while end > top + 1 and not work[uint64(LOG + end - 1)] > peak - depth:
            end -= 1
        begin = ((first + begin) << jump) & -BLOCK
        stop = (first + (used if end == used - 1 else end)) << jump
        stop = (stop + BLOCK - 1) & -BLOCK
        if halvings + jump > _MOST_HALVINGS or stop - begin > MAX_WINDOW:
            total, bend = weigh(work, used, peak)
            break
        halvings = halvings + jump
        first = begin
        size = stop - begin
    work[HALVINGS], work[FIRST], work[SIZE] = halvings, first, used
    # A tail that falls as a power of t outlasts the grid. In z it is a geometric series.
    last = work[WEIGHT + used - 1]
    before = work[WEIGHT + used - 2]
    if first + used == coarse << halvings and last < before:
        total += last * last / (before - last)
    return peak + math.log(total * (COARSEST / (1 << halvings)))


@helper
def normalise_weights(work: Array) -> None:
    """Turn the row ``WEIGHT`` into the last log integral's derivatives by its log integrand."""
    size = int(work[SIZE])
    last = work[WEIGHT + size - 1]
    before = work[WEIGHT + size - 2]
    if work[FIRST] + size == int(work[_COARSE]) << int(work[HALVINGS]) and last < before:
        tail = last * last / (before - last)
        work[WEIGHT + size - 1] += tail * (2 + last / (before - last))
        work[WEIGHT + size - 2] -= tail * before / (before - last)
    total = 0.0
    for k in range(size):
        total += work[uint64(WEIGHT + k)]
    for k in range(size):
        work[uint64(WEIGHT + k)] *= 1.0 / total


@vectorised
def add_table_gradient(work: Array, factor: float, gradient: Array) -> None:
    """Pass the row ``WEIGHT``, times ``factor``, back through the table's interpolation."""
    halvings = int(work[HALVINGS])
    first = int(work[FIRST])
    for k in range(int(work[SIZE])):
        if abs(work[uint64(WEIGHT + k)]) > 1e-12:
            start = _SLOT * _slot_of(halvings, (first + k) >> 3)
            j = k & (BLOCK - 1)
            node = int(work[uint64(start + 4 * BLOCK + j)])
            weight = work[uint64(WEIGHT + k)]
            for m in range(STENCIL if node >= 0 else 0):
                share = work[uint64(start + 5 * BLOCK + j * STENCIL + m)]
                gradient[uint64(node + m)] += factor * weight * share
