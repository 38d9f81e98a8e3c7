"""The integrated likelihood of many units, sharing work between them where that is safe.

Units arrive sorted by their count, and ``groups`` holds the offset of each distinct one. Within a
group only ``s`` differs, so the likelihood is interpolated between even nodes in ``s``. Each cell
between two nodes checks itself, and a unit in one that fails is integrated on its own.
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
from countshrink.custom_samplers.quadrature.grid_kernels import DEPTH, Ranged, integrate, start_grid

Index = NDArray[np.int64]

_TEN_POINT = np.ascontiguousarray(lagrange_matrix(10).T)
_TENTH_DIFFERENCE = np.array([(-1.0) ** j * math.comb(10, j) for j in range(11)])
#: Ten-point interpolation errs by 2.4e-4 of the tenth difference: allow 2e-8.
_SMOOTH = 2e-8 / 2.4e-4
STEP = 0.25
CELLS = 256
#: Where each part of the ``interpolant`` array starts, and that array's length.
_TALLY, VALUES, _POLYNOMIALS, INTERPOLANT_SIZE = (
    int(x) for x in np.cumsum([0, CELLS, CELLS + 10, 12 * CELLS])
)
#: In place of a number of cells, where the interpolant holds no values yet.
NO_NODES = -1


@helper
def crowded_cells(interpolant: Array, s: Array, step: float) -> tuple[int, int, float]:
    """The first cell, the number of cells and of units, once lone units at the ends are left."""
    origin = math.floor(s[len(s) // 2] / step) - CELLS // 2
    for cell in range(CELLS):
        interpolant[_TALLY + cell] = 0.0
    for i in range(len(s)):
        cell = math.floor(s[i] * (1.0 / step)) - origin
        if 0 <= cell < CELLS:
            interpolant[uint64(_TALLY + cell)] += 1.0
    begin, end, units = 0, CELLS, 0.0
    while begin < end and interpolant[uint64(_TALLY + begin)] < 2:
        begin += 1
    while end > begin and interpolant[uint64(_TALLY + end - 1)] < 2:
        end -= 1
    for cell in range(begin, end):
        units += interpolant[uint64(_TALLY + cell)]
    return origin + begin, end - begin, units


@vectorised
def _fit_cell(interpolant: Array, cell: int) -> None:
    """A cell's polynomial, then 1 if it is smooth enough to use and -1 if not."""
    row = _POLYNOMIALS + 12 * cell
    rough = 0.0
    for k in range(11):
        rough += _TENTH_DIFFERENCE[k] * interpolant[uint64(VALUES + cell + k)]
    for power in range(10):
        total = 0.0
        for k in range(10):
            total += _TEN_POINT[k, power] * interpolant[uint64(VALUES + cell + k)]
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
def fill_group(
    work: Array,
    interpolant: Array,
    table: Array,
    alpha: float,
    s: Array,
    counts: Array,
    origin: int,
    cells: int,
    ranged: Ranged,
    out: Array,
) -> None:
    """The log likelihoods of units that share their ``counts``, under one draw.

    The interpolant may hold the values for so many ``cells``, of which the first is ``origin``.
    """
    lower = counts[0]
    upper = counts[1]
    step = STEP
    if cells == NO_NODES and len(s) >= 16:
        # An enormous count reads off the population's density, which needs no finer nodes.
        step = STEP if min(lower, alpha) < 12 or lower > 1e20 else STEP / 2
        origin, cells, units = crowded_cells(interpolant, s, step)
        cells = cells if units > cells + 12 else 0
        for j in range(cells + 10 if cells else 0):
            at = (origin + j - 4) * step
            interpolant[VALUES + j] = integrate(work, table, at, lower, upper, alpha, DEPTH, ranged)
    for cell in range(cells):
        interpolant[uint64(_POLYNOMIALS + 12 * cell + 10)] = 0.0
    constant = log_choose(lower, alpha)
    for i in range(len(s)):
        position = s[i] * (1.0 / step) - origin
        if 0 <= position < cells:
            cell = int(position)
            if interpolant[uint64(_POLYNOMIALS + 12 * cell + 10)] == 0.0:
                _fit_cell(interpolant, cell)
            if interpolant[uint64(_POLYNOMIALS + 12 * cell + 10)] > 0.0:
                out[i] = constant + _evaluate_cell(interpolant, cell, position - cell)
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
        table = tables[b]
        start_grid(work, table, alpha[b], s[b], counts)
        for g in range(len(groups) - 1):
            own = s[b, groups[g] : groups[g + 1]]
            into = out[b, groups[g] : groups[g + 1]]
            shared = counts[groups[g]]
            fill_group(work, interpolant, table, alpha[b], own, shared, 0, NO_NODES, ranged, into)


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
