"""The integrated likelihood of many units, sharing work between them where that is safe.

Units arrive sorted by their count, and ``groups`` holds the offset of each distinct one. Within a
group only ``s`` differs, so the likelihood is interpolated between even nodes in ``s``. For small
whole counts their values come from a ladder: the integrand of ``y + 1`` is that of ``y`` times a
sigmoid. Each short cut checks itself, and a unit that fails a check is integrated on its own.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, kernel, vectorised
from countshrink.custom_samplers.numerics.special_kernels import (
    fast_exp,
    lagrange_matrix,
    log_choose,
    log_logistic_beta,
    log_range_mass,
    softplus_rest,
)
from countshrink.custom_samplers.quadrature.grid_kernels import (
    BLOCK,
    COARSEST,
    DEPTH,
    FIRST,
    HALVINGS,
    SIZE,
    SPARE,
    WEIGHT,
    Ranged,
    U,
    highest,
    integrate,
    load_window,
    log_exact_integrand,
    start_grid,
    weigh,
)

Index = NDArray[np.int64]

_TEN_POINT = np.ascontiguousarray(lagrange_matrix(10).T)
_TENTH_DIFFERENCE = np.array([(-1.0) ** j * math.comb(10, j) for j in range(11)])
#: Ten-point interpolation errs by 2.4e-4 of the tenth difference: allow 2e-8.
_SMOOTH = 2e-8 / 2.4e-4
_STEP = 0.25
_CELLS = 256
_RUNGS = 64
_LADDER_WINDOW = 640
_TALLY, _VALUES, _POLYNOMIALS, _OFFSETS, _LADDER = (
    int(x) for x in np.cumsum([0, _CELLS, _CELLS + 10, 12 * _CELLS, _CELLS + 10])
)
#: The length of the ``interpolant`` array that :func:`log_marginals` works in.
INTERPOLANT_SIZE = _LADDER + (_RUNGS + 1) * (_CELLS + 10)


@helper
def _crowded_cells(interpolant: Array, s: Array, step: float) -> tuple[int, int, float]:
    """The first cell, the number of cells and of units, once lone units at the ends are left."""
    origin = math.floor(s[len(s) // 2] / step) - _CELLS // 2
    for cell in range(_CELLS):
        interpolant[_TALLY + cell] = 0.0
    for i in range(len(s)):
        cell = math.floor(s[i] * (1.0 / step)) - origin
        if 0 <= cell < _CELLS:
            interpolant[uint64(_TALLY + cell)] += 1.0
    begin, end, units = 0, _CELLS, 0.0
    while begin < end and interpolant[uint64(_TALLY + begin)] < 2:
        begin += 1
    while end > begin and interpolant[uint64(_TALLY + end - 1)] < 2:
        end -= 1
    for cell in range(begin, end):
        units += interpolant[uint64(_TALLY + cell)]
    return origin + begin, end - begin, units


@vectorised
def _climb(work: Array, size: int) -> tuple[float, float]:
    """The sum and the alternating sum of the weights, which then move up by one count."""
    total = alternating = 0.0
    for k in range(size):
        weight = work[uint64(WEIGHT + k)]
        total += weight
        alternating += weight * work[uint64(SPARE + _LADDER_WINDOW + k)]
        weight *= work[uint64(SPARE + k)]
        work[uint64(WEIGHT + k)] = weight if weight > 1e-140 else 0.0
    return total, alternating


@helper
def _build_ladder(
    work: Array,
    interpolant: Array,
    table: Array,
    alpha: float,
    origin: int,
    cells: int,
    bottom: int,
    top: int,
    ranged: Ranged,
) -> bool:
    """Integrals for counts ``bottom`` to ``top`` at each node of ``s``, on one window of ``t``."""
    # A unit's t rises with its count and falls with s, so the corners bound every window.
    halvings, begin, end = 0, np.inf, -np.inf
    for corner in range(4):
        y = float(top if corner & 1 else bottom)
        s = (origin + (cells if corner & 2 else 0)) * _STEP
        integrate(work, table, s + (1.25 if corner & 2 else -1.0), y, y, alpha, DEPTH, ranged)
        halvings = max(halvings, int(work[HALVINGS]))
        scale = 1.0 / (1 << int(work[HALVINGS]))
        begin = min(begin, work[FIRST] * scale)
        end = max(end, (work[FIRST] + work[SIZE]) * scale)
    first = int(begin * (1 << halvings))
    size = (int(end * (1 << halvings)) - first + BLOCK - 1) & -BLOCK
    if size > _LADDER_WINDOW or alpha < 1e-3:
        return False
    load_window(work, table, halvings, first, size)
    for k in range(size):
        work[uint64(SPARE + _LADDER_WINDOW + k)] = 1.0 - 2.0 * (k & 1)
    log_step = math.log(COARSEST / (1 << halvings))
    for j in range(cells + 10):
        s = (origin + j - 4) * _STEP
        odds = math.exp(s)
        log_exact_integrand(work, size, s, odds, float(bottom), alpha)
        peak = highest(work, size)[0]
        weigh(work, size, peak)
        interpolant[_OFFSETS + j] = peak + log_step
        for k in range(size):
            q = odds * work[uint64(U + k)]
            work[uint64(SPARE + k)] = q / (1.0 + q)
        for y in range(bottom, top + 1):
            total, alternating = _climb(work, size)
            # Twice the step must nearly agree, and the sum must stand clear of fast_exp's floor.
            sound = abs(alternating) < 1.5e-3 * total and total > 1e-115
            interpolant[uint64(_LADDER + y * (_CELLS + 10) + j)] = total if sound else np.nan
    return True


@vectorised
def _fit_cell(interpolant: Array, cell: int) -> None:
    """A cell's polynomial, then 1 if it is smooth enough to use and -1 if not."""
    row = _POLYNOMIALS + 12 * cell
    rough = 0.0
    for k in range(11):
        rough += _TENTH_DIFFERENCE[k] * interpolant[uint64(_VALUES + cell + k)]
    for power in range(10):
        total = 0.0
        for k in range(10):
            total += _TEN_POINT[k, power] * interpolant[uint64(_VALUES + cell + k)]
        interpolant[uint64(row + power)] = total
    interpolant[uint64(row + 10)] = 1.0 if abs(rough) < _SMOOTH else -1.0


@vectorised
def _evaluate_cell(interpolant: Array, cell: int, x: float) -> float:
    even = odd = 0.0
    for power in range(8, -1, -2):
        even = even * (x * x) + interpolant[uint64(_POLYNOMIALS + 12 * cell + power)]
        odd = odd * (x * x) + interpolant[uint64(_POLYNOMIALS + 12 * cell + power + 1)]
    return even + x * odd


@helper
def _ladder_top(counts: Array, groups: Index, first: int, limit: float) -> tuple[int, int]:
    """The highest count up to ``limit`` that is worth a rung, and where its units end."""
    top = -1
    end = 0
    best = 0.0
    bottom = counts[groups[first], 0]
    for g in range(first, len(groups) - 1):
        y = counts[groups[g], 0]
        if y > limit:
            break
        gain = groups[g + 1] - groups[first] - 1.5 * (y - bottom)
        if gain > best and y == counts[groups[g], 1] == math.floor(y):
            top = int(y)
            end = groups[g + 1]
            best = gain
    return top, end


@helper
def _under_one_draw(
    work: Array,
    interpolant: Array,
    table: Array,
    alpha: float,
    s: Array,
    counts: Array,
    groups: Index,
    ranged: Ranged,
    out: Array,
) -> None:
    """Every unit's log likelihood under one set of hyperparameters."""
    start_grid(work, table, alpha, s, counts)
    limit, top, ladder_origin, ladder_cells = -1.0, -1, 0, 0
    for g in range(len(groups) - 1):
        y = counts[groups[g], 0]
        if limit < y <= _RUNGS:
            # With a large alpha, higher counts need a finer step and a shorter window than low
            # ones, so where units are many, each band of counts has its own ladder.
            limit = _RUNGS if alpha < 6 or len(s) < 600 or y > 20 else 4 if y <= 4 else 20
            top, covered = _ladder_top(counts, groups, g, limit)
            if top >= 0:
                ladder_origin, ladder_cells, units = _crowded_cells(
                    interpolant, s[groups[g] : covered], _STEP
                )
                if units < 2.5 * (ladder_cells + 10) or not _build_ladder(
                    work,
                    interpolant,
                    table,
                    alpha,
                    ladder_origin,
                    ladder_cells,
                    int(y),
                    top,
                    ranged,
                ):
                    top = -1
        begin = groups[g]
        end = groups[g + 1]
        lower = counts[begin, 0]
        upper = counts[begin, 1]
        step, origin, cells = _STEP, 0, 0
        if lower <= top and lower == upper == math.floor(lower):
            least, most = np.inf, -np.inf
            for i in range(begin, end):
                least = min(least, s[uint64(i)])
                most = max(most, s[uint64(i)])
            origin = max(math.floor(least / step), ladder_origin)
            cells = min(math.floor(most / step) + 1, ladder_origin + ladder_cells) - origin
            rung = _LADDER + int(lower) * (_CELLS + 10)
            for j in range(cells + 10 if cells > 0 else 0):
                node = origin - ladder_origin + j
                interpolant[_VALUES + j] = (
                    math.log(interpolant[rung + node]) + interpolant[_OFFSETS + node]
                )
        elif end - begin >= 16:
            # An enormous count reads off the population's density, which needs no finer nodes.
            step = _STEP if min(lower, alpha) < 12 or lower > 1e20 else _STEP / 2
            origin, cells, units = _crowded_cells(interpolant, s[begin:end], step)
            cells = cells if units > cells + 12 else 0
            for j in range(cells + 10 if cells else 0):
                at = (origin + j - 4) * step
                interpolant[_VALUES + j] = integrate(
                    work, table, at, lower, upper, alpha, DEPTH, ranged
                )
        for cell in range(cells):
            interpolant[uint64(_POLYNOMIALS + 12 * cell + 10)] = 0.0
        constant = log_choose(lower, alpha)
        for i in range(begin, end):
            position = s[uint64(i)] * (1.0 / step) - origin
            if 0 <= position < cells:
                cell = int(position)
                if interpolant[uint64(_POLYNOMIALS + 12 * cell + 10)] == 0.0:
                    _fit_cell(interpolant, cell)
                if interpolant[uint64(_POLYNOMIALS + 12 * cell + 10)] > 0.0:
                    out[uint64(i)] = constant + _evaluate_cell(interpolant, cell, position - cell)
                    continue
            out[i] = constant + integrate(work, table, s[i], lower, upper, alpha, DEPTH, ranged)


@kernel
def log_marginals(
    work: Array,
    interpolant: Array,
    tables: Array,
    alpha: Array,
    s: Array,
    counts: Array,
    groups: Index,
    ranged: Ranged,
    out: Array,
) -> None:
    """``out[b, i] = log p(count i | alpha[b], s[b, i])`` under the density ``tables[b]``."""
    for b in range(len(alpha)):
        _under_one_draw(
            work, interpolant, tables[b], alpha[b], s[b], counts, groups, ranged, out[b]
        )


@kernel
def log_negative_binomials(
    alpha: Array, s: Array, counts: Array, groups: Index, out: Array
) -> None:
    """As :func:`log_marginals`, where ``u`` is 1 and there is nothing to integrate."""
    for b in range(len(alpha)):
        for g in range(len(groups) - 1):
            lower = counts[groups[g], 0]
            upper = counts[groups[g], 1]
            constant = log_choose(lower, alpha[b])
            for i in range(groups[g], groups[g + 1]):
                x = s[b, i]
                if lower == upper:
                    out[b, i] = constant + log_logistic_beta(x, math.exp(x), lower, alpha[b])
                else:
                    out[b, i] = constant + log_range_mass(x, math.exp(x), lower, upper, alpha[b])


@kernel
def add_in_logs(total: Array, term: Array) -> None:
    """``total = logaddexp(total, term)`` on flat arrays, in vector instructions."""
    for i in range(len(total)):
        a = total[i]
        b = term[i]
        total[i] = (a if a > b else b) + softplus_rest(fast_exp(-abs(a - b)))
