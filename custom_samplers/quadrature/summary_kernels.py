"""Each unit's posterior of its log rate, as a density on a grid, averaged over hyperparameters.

Given the hyperparameters, that density is the Poisson likelihood times the population's density.
A unit's grid is ``centre + scale * sinh(z)``, in ``d``: the log rate less its log raw rate.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, kernel, vectorised
from countshrink.custom_samplers.numerics.special_kernels import (
    fast_exp,
    lagrange_matrix,
    log_choose,
    log_range_mass,
)
from countshrink.custom_samplers.quadrature.grid_kernels import Ranged

#: The width of the pieces, each a quintic, of the population's log density.
STEP = 0.125
#: The columns of a summary. The log rate's quantiles follow them.
LOG_MEAN, LOG_SD, MEAN_LOG, EXCEED, TAIL, QUANTILES = range(6)

_MAX_NODES, _FINE = 1024, 24
_D, _LIKELIHOOD, _LOG, _MIXTURE, _OWN, _CDF = range(6)
#: The shape of the ``rows`` array that :func:`summarise` works in.
ROWS_SHAPE = (6, _MAX_NODES * _FINE + 8)
_INTEGRALS = lagrange_matrix(6) / np.arange(1, 7)[:, None]
_WHOLE_CELL = _INTEGRALS.sum(0)


@vectorised
def _piece(pieces: Array, w: float) -> tuple[int, float]:
    """The first and last pieces are straight lines, which carry on beyond the table."""
    position = w * (1 / STEP)
    cell = int(min(max(position, 0.0), len(pieces) - 1.0))
    return uint64(cell), position - cell


@vectorised
def _log_density(pieces: Array, w: float) -> float:
    cell, x = _piece(pieces, w)
    low = pieces[cell, 0] + x * (pieces[cell, 1] + x * pieces[cell, 2])
    return low + x * x * x * (pieces[cell, 3] + x * (pieces[cell, 4] + x * pieces[cell, 5]))


@vectorised
def _derivatives(pieces: Array, w: float) -> tuple[float, float]:
    cell, x = _piece(pieces, w)
    first = second = 0.0
    for power in range(5, 0, -1):
        second = second * x + first
        first = first * x + power * pieces[cell, power]
    return first / STEP, second / STEP**2


@helper
def _mode(
    pieces: Array, shift: float, lower: float, upper: float, d: float
) -> tuple[float, float, float]:
    """The mode, width and log mass of one conditional posterior, by bracketed Newton steps."""
    anchor = max(lower, 0.5)
    left = -np.inf
    right = np.inf
    width = 1.0
    y = lower
    mean = 1.0
    for _ in range(100):
        mean = anchor * math.exp(d)
        y = min(max(mean, lower), upper)
        slope, bend = _derivatives(pieces, d + shift)
        slope = slope + y - mean
        bend = (0.0 if lower < mean < upper else mean) - bend
        width = 1.0 / math.sqrt(max(bend, 1.0))
        step = slope / bend if bend > 0.0 and abs(slope) < 3 * bend else math.copysign(3.0, slope)
        left, right = (d, right) if slope > 0.0 else (left, d)
        if abs(step) < 0.2 * width or right - left < 0.2 * width:
            break
        d = d + step if left < d + step < right else (left + right) / 2
    misfit = y * math.log(mean / y) - (mean - y) if y > 0.0 else -mean
    return d, width, misfit + _log_density(pieces, d + shift) + math.log(width)


@helper
def _design(
    pieces: Array, shifts: Array, lower: float, upper: float, modes: Array
) -> tuple[float, float, float, float, float]:
    """A grid that resolves every conditional that matters: centre, scale, step and both ends."""
    draws, parts = pieces.shape[:2]
    total = centre = 0.0
    for j in range(draws):
        top = -np.inf
        for c in range(parts):
            start = modes[j - 1, c, 0] if j else 0.0
            d, width, mass = _mode(pieces[j, c], shifts[j], lower, upper, start)
            modes[j, c, 0], modes[j, c, 1], modes[j, c, 2] = d, width, mass
            top = max(top, modes[j, c, 2])
        for c in range(parts):
            share = fast_exp(modes[j, c, 2] - top)
            modes[j, c, 2] = share / modes[j, c, 1] ** 2 if share > 1e-6 else 0.0
            total = total + modes[j, c, 2]
            centre = centre + modes[j, c, 2] * modes[j, c, 0]
    centre = centre / total
    scale = 0.0
    for j in range(draws):
        for c in range(parts):
            scale += modes[j, c, 2] * ((modes[j, c, 0] - centre) ** 2 + 4 * modes[j, c, 1] ** 2)
    scale = scale / total
    step = 0.2
    left = np.inf
    right = -np.inf
    for j in range(draws):
        for c in range(parts):
            d = modes[j, c, 0]
            width = modes[j, c, 1]
            if modes[j, c, 2] > 0.0:
                step = min(step, 0.6 * min(width, 0.6) / math.sqrt(scale + (d - centre) ** 2))
                decay = lower + max(pieces[j, c, 0, 1] / STEP, 1e-3)
                left = min(left, d - 6 * width - 15 / decay)
                right = max(right, d + 6 * width)
    # The likelihood falls off a cliff at each end of the count's range.
    for edge in (lower, upper):
        if edge < np.inf:
            d = math.log(max(edge, 0.5) / max(lower, 0.5))
            width = 1.0 / math.sqrt(edge + 1.0)
            need = 0.6 * width / math.sqrt(scale + (d - centre) ** 2)
            step = min(step, max(need, 0.06 if lower == upper else 0.01))
            right = max(right, d + math.log1p(6 * width + 50 * width**2))
    return centre, math.sqrt(scale), step, left, right if upper < np.inf else right + 60.0


@helper
def _lay_grid(
    rows: Array, size: int, grid: tuple[float, float, float, float], counts: Array, ranged: Ranged
) -> None:
    """The nodes, and their log likelihood plus log cell width."""
    centre, scale, first, step = grid
    lower = counts[0]
    upper = counts[1]
    anchor = max(lower, 0.5)
    # A negative binomial this tight is Poisson, to the digits that matter.
    tight = max(1e9, 1e4 * (upper if upper < np.inf else lower))
    for k in range(size):
        z = first + k * step
        d = rows[_D, k] = centre + scale * math.sinh(z)
        d = min(d, 300.0)
        if ranged is None or lower == upper:
            value = lower * d - anchor * math.expm1(d)
        else:
            x = d + math.log(anchor / tight)
            value = log_range_mass(x, math.exp(x), lower, upper, tight) + log_choose(lower, tight)
        rows[_LIKELIHOOD, k] = value + math.log(scale * step * math.cosh(z))


@vectorised
def _weigh(rows: Array, size: int, pieces: Array, shift: float) -> float:
    """Fill the row ``_LOG`` for one component, and return its peak."""
    peak = -np.inf
    for k in range(size):
        value = rows[_LIKELIHOOD, k] + _log_density(pieces, rows[_D, k] + shift)
        rows[_LOG, k] = value
        peak = value if value > peak else peak
    return peak


@vectorised
def _accumulate(rows: Array, size: int, peak: float, keep: float) -> float:
    added = 0.0
    for k in range(size):
        weight = fast_exp(rows[_LOG, k] - peak)
        rows[_OWN, k] = rows[_OWN, k] * keep + weight
        added += weight
    return added


@vectorised
def _mass_below(rows: Array, size: int, position: float) -> float:
    """The integral up to a point between nodes, of the quintic interpolant of the row ``_OWN``."""
    position = min(max(position, 2.0), size - 3.0)
    cell = min(int(position), size - 4)
    total = whole = 0.0
    for k in range(cell - 2):
        total += rows[_OWN, k]
    for j in range(5, -1, -1):
        part = 0.0
        for power in range(5, -1, -1):
            part = (part + _INTEGRALS[power, j]) * (position - cell)
        total += rows[_OWN, uint64(cell - 2 + j)] * (part + whole)
        whole += _WHOLE_CELL[j]
    return total


@helper
def _describe(
    rows: Array,
    size: int,
    grid: tuple[float, float, float, float],
    bounded: bool,
    probs: Array,
    out: Array,
) -> None:
    """Moments and quantiles of ``d`` from the row ``_MIXTURE``."""
    centre, scale, first, step = grid
    mean = mean_log = variance = 0.0
    for k in range(size):
        rows[_OWN, k] = math.exp(min(rows[_D, k] - centre, 150.0))
        mean += rows[_MIXTURE, k] * rows[_OWN, k]
        mean_log += rows[_MIXTURE, k] * rows[_D, k]
    for k in range(size):
        variance += rows[_MIXTURE, k] * (rows[_OWN, k] - mean) ** 2
        rows[_LOG, k] = math.log(rows[_MIXTURE, k] + 1e-40)
    out[LOG_MEAN] = centre + math.log(mean)
    out[LOG_SD] = centre + math.log(variance) / 2
    out[MEAN_LOG] = mean_log
    # Integrate the quintic interpolant of the log density on a finer grid.
    total = 0.0
    cells = (size - 3) * _FINE
    for k in range(size - 3):
        a = rows[_LOG, k]
        b = rows[_LOG, k + 1]
        c = rows[_LOG, k + 2]
        e = rows[_LOG, k + 3]
        second_b = a - 2 * b + c
        second_c = b - 2 * c + e
        fourth_b = 0.0
        fourth_c = 0.0
        if 0 < k < size - 4:
            fourth_b = rows[_LOG, k - 1] - 4 * a + 6 * b - 4 * c + e
            fourth_c = a - 4 * b + 6 * c - 4 * e + rows[_LOG, k + 4]
        for j in range(_FINE):
            x = (j + 0.5) / _FINE
            left = (2 - x) * (second_b + ((1 - x) ** 2 - 4) * fourth_b * 0.05)
            bow = x * (x - 1) * (left + (1 + x) * (second_c + (x * x - 4) * fourth_c * 0.05)) / 6
            rows[_CDF, k * _FINE + j] = total
            total += fast_exp(b + x * (c - b) + min(bow, 0.3)) / _FINE
    rows[_CDF, cells] = total
    for m in range(len(probs)):
        target = probs[m] * (total if bounded else 1.0)
        low = 0
        high = cells
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if rows[_CDF, middle] <= target else (low, middle)
        x = low + (target - rows[_CDF, low]) / (rows[_CDF, high] - rows[_CDF, low])
        d = centre + scale * math.sinh(first + (1 + x / _FINE) * step)
        out[QUANTILES + m] = d if target < total else np.inf


@helper
def _mix(
    rows: Array,
    size: int,
    grid: tuple[float, float, float, float],
    pieces: Array,
    weights: Array,
    unit: Array,
    out: Array,
) -> None:
    """Fill the row ``_MIXTURE``, and average each draw's exceedance and tail probability."""
    centre, scale, first, step = grid
    out[EXCEED] = out[TAIL] = 0.0
    for k in range(size):
        rows[_MIXTURE, k] = 0.0
    for j in range(len(weights)):
        peak, total, last = -np.inf, 0.0, 0.0
        for c in range(pieces.shape[1]):
            own = _weigh(rows, size, pieces[j, c], unit[0, j])
            keep = math.exp(min(peak - own, 0.0)) if c else 0.0
            peak = max(peak, own)
            last = _accumulate(rows, size, peak, keep)
            total = total * keep + last
        # A count with no upper limit has mass beyond any grid, so its normaliser is given.
        whole = total if math.isnan(unit[2, j]) else math.exp(unit[2, j] - peak)
        position = (math.asinh((unit[1, j] - centre) / scale) - first) / step
        below = _mass_below(rows, size, position) if position < size - 3 else total
        out[EXCEED] += weights[j] * (1.0 - min(max(below / whole, 0.0), 1.0))
        out[TAIL] += weights[j] * min(max((last + whole - total) / whole, 0.0), 1.0)
        share = weights[j] / whole
        for k in range(size):
            rows[_MIXTURE, k] += share * rows[_OWN, k]


@kernel
def summarise(
    rows: Array,
    modes: Array,
    pieces: Array,
    weights: Array,
    counts: Array,
    units: Array,
    probs: Array,
    out: Array,
    ranged: Ranged,
) -> None:
    """Summarise ``d`` for each unit.

    ``units[i]`` has three rows over the draws: what to add to ``d`` to index ``pieces``, the
    threshold in ``d``, and the log likelihood where the count has no upper limit (else NaN).
    """
    for i in range(len(counts)):
        lower = counts[i, 0]
        upper = counts[i, 1]
        centre, scale, wanted, left, right = _design(pieces, units[i, 0], lower, upper, modes)
        first = math.asinh((left - centre) / scale)
        last = math.asinh((right - centre) / scale)
        size = 0
        grid = (centre, scale, first, wanted)
        widen = 6
        if not last - first < 100.0:
            out[i, 0] = np.nan
            continue
        while widen:
            size = min(max(int((last - first) / wanted) + 2, 16), _MAX_NODES)
            grid = (centre, scale, first, (last - first) / (size - 1))
            _lay_grid(rows, size, grid, counts[i], ranged)
            _mix(rows, size, grid, pieces, weights, units[i], out[i])
            # A second mode or a slow tail shows as mass at an end of the grid.
            short_left = rows[_MIXTURE, 1] > 2e-6
            short_right = rows[_MIXTURE, size - 2] > 2e-6 and upper < np.inf
            first = first - 0.7 * short_left
            last = last + 0.7 * short_right
            widen = widen - 1 if short_left or short_right else 0
        _describe(rows, size, grid, upper < np.inf, probs, out[i])
