"""The integrated likelihood of many units with small whole counts, from a ladder.

The integrand of ``y + 1`` is that of ``y`` times a sigmoid. So one window of nodes gives the values
that ``likelihood_kernels`` interpolates, for every count in turn. A value that fails its check is
left out. A small table has no use for this, and does not compile it.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, kernel, vectorised
from countshrink.custom_samplers.quadrature import likelihood_kernels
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
from countshrink.custom_samplers.quadrature.likelihood_kernels import (
    CELLS,
    NO_NODES,
    STEP,
    VALUES,
    Index,
    crowded_cells,
    fill_group,
)

RUNGS = 64
_LADDER_WINDOW = 640
# The ladder follows the interpolant: the log of each node's scale, and a row for each count.
_OFFSETS = likelihood_kernels.INTERPOLANT_SIZE
_LADDER = _OFFSETS + CELLS + 10
INTERPOLANT_SIZE = _LADDER + (RUNGS + 1) * (CELLS + 10)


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
        s = (origin + (cells if corner & 2 else 0)) * STEP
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
        s = (origin + j - 4) * STEP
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
            interpolant[uint64(_LADDER + y * (CELLS + 10) + j)] = total if sound else np.nan
    return True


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


@vectorised
def _read_rung(
    interpolant: Array, y: int, s: Array, ladder_origin: int, ladder_cells: int
) -> tuple[int, int]:
    """Put in the interpolant the values that these units need. Returns its origin and cells."""
    least, most = np.inf, -np.inf
    for i in range(len(s)):
        least = min(least, s[i])
        most = max(most, s[i])
    origin = max(math.floor(least / STEP), ladder_origin)
    cells = max(min(math.floor(most / STEP) + 1, ladder_origin + ladder_cells) - origin, 0)
    rung = _LADDER + y * (CELLS + 10)
    for j in range(cells + 10 if cells else 0):
        node = origin - ladder_origin + j
        interpolant[VALUES + j] = math.log(interpolant[rung + node]) + interpolant[_OFFSETS + node]
    return origin, cells


@kernel
def log_marginals(
    work: Array,
    interpolant: Array,
    tables: Array,
    alphas: Array,
    log_odds: Array,
    counts: Array,
    groups: Index,
    ranged: Ranged,
    out: Array,
) -> None:
    """As ``likelihood_kernels.log_marginals``."""
    for b in range(len(alphas)):
        table = tables[b]
        alpha = alphas[b]
        s = log_odds[b]
        start_grid(work, table, alpha, s, counts)
        limit, top, first, width = -1.0, -1, 0, 0
        for g in range(len(groups) - 1):
            begin = groups[g]
            y = counts[begin, 0]
            if limit < y <= RUNGS:
                # With a large alpha, higher counts need a finer step and a shorter window than low
                # ones, so where units are many, each band of counts has its own ladder.
                limit = RUNGS if alpha < 6 or len(s) < 600 or y > 20 else 4 if y <= 4 else 20
                top, covered = _ladder_top(counts, groups, g, limit)
                if top >= 0:
                    first, width, units = crowded_cells(interpolant, s[begin:covered], STEP)
                    if units < 2.5 * (width + 10) or not _build_ladder(
                        work, interpolant, table, alpha, first, width, int(y), top, ranged
                    ):
                        top = -1
            own = s[begin : groups[g + 1]]
            into = out[b, begin : groups[g + 1]]
            shared = counts[begin]
            origin, cells = 0, NO_NODES
            if y <= top and y == shared[1] == math.floor(y):
                origin, cells = _read_rung(interpolant, int(y), own, first, width)
            fill_group(work, interpolant, table, alpha, own, shared, origin, cells, ranged, into)
