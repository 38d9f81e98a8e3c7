"""The numbers of a sparse Cholesky factor whose pattern is known."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.field.sparse_kernels import Root
from countshrink.custom_samplers.numerics.compiling import kernel, vectorised


class Plan(NamedTuple):
    """The work of each column of the factor. Indices are unsigned, but for ``order``."""

    #: The pattern below the diagonal, by columns.
    starts: Any
    indices: Any
    order: Any
    #: The ordered matrix's lower triangle, by columns: each entry's row and its value's place.
    entry_starts: Any
    entries: Any
    #: The prior's part of each of those, at ``sigma = 1``.
    structure: Array
    #: The earlier columns that change each column, in runs that have the same rows from its own on.
    #: A run has its first column, the one after its last, and the number of those rows.
    run_starts: Any
    runs: Any


@vectorised
def _sum_run(plan: Plan, lower: Array, pivots: Array, run: int, sums: Array) -> None:
    """What a run takes from a column, in the order of their rows. Two columns go at a time."""
    k, last, height = plan.runs[run, 0], plan.runs[run, 1], uint64(plan.runs[run, 2])
    for row in range(height):
        sums[row] = 0.0
    for one in range(uint64(k), uint64(last), uint64(2)):
        other = min(uint64(one + 1), uint64(last - 1))
        here = uint64(plan.starts[uint64(one + 1)]) - height
        there = uint64(plan.starts[uint64(other + 1)]) - height
        a = lower[here] * pivots[uint64(one)]
        b = lower[there] * pivots[other] if there != here else 0.0
        for row in range(height):
            sums[row] += a * lower[here + row] + b * lower[there + row]


@kernel
def factorise(plan: Plan, from_rows: Array, scales: Array) -> tuple[Root, bool]:
    """The root, a column at a time, and whether rounding has left every pivot positive.

    The precision is ``from_rows`` plus the prior's part, each line of which has its scale.
    """
    starts, indices = plan.starts, plan.indices
    size = len(plan.order)
    lower = np.empty(len(indices))
    pivots = np.empty(size)
    diagonal = np.empty(size)
    column = np.zeros(size)
    sums = np.empty(size)
    positive = True
    for j in range(size):
        for p in range(plan.entry_starts[j], plan.entry_starts[j + 1]):
            from_prior = plan.structure[p] * scales[plan.order[j]]
            column[plan.entries[p, 0]] = from_rows[plan.entries[p, 1]] + from_prior
        for run in range(plan.run_starts[j], plan.run_starts[j + 1]):
            last, height = plan.runs[run, 1], uint64(plan.runs[run, 2])
            top = uint64(starts[last]) - height
            if last - plan.runs[run, 0] > 2:
                _sum_run(plan, lower, pivots, run, sums)
                for row in range(height):
                    column[indices[top + row]] -= sums[row]
                continue
            for k in range(plan.runs[run, 0], last):
                here = uint64(starts[uint64(k + 1)]) - height
                scale = lower[here] * pivots[k]
                for row in range(height):
                    column[indices[top + row]] -= scale * lower[here + row]
        pivots[j] = column[j]
        positive &= pivots[j] > 0.0
        diagonal[j] = np.sqrt(pivots[j])
        scale = 1.0 / pivots[j]
        for p in range(starts[j], starts[j + 1]):
            lower[p] = column[indices[p]] * scale
            column[indices[p]] = 0.0
    side, corner = np.empty((size, 0)), np.empty((0, 0))
    return Root((starts, indices, lower), diagonal, plan.order, side, corner), positive


@kernel
def gather_border(values: Array, places: Any, border: Array) -> None:
    """Fill a dense matrix from ``values``. Its ``places`` count from 1, and 0 is for a zero."""
    for j in range(len(border)):
        for k in range(border.shape[1]):
            border[j, k] = values[places[j, k] - 1] if places[j, k] else 0.0


@kernel
def eliminate(root: Root, side: Array) -> None:
    """Replace ``side``, whose rows are already in the root's order, by ``G^-1 side``."""
    starts, indices, values = root.lower
    width = uint64(side.shape[1])
    flat = side.reshape(-1)
    for j in range(len(side)):
        here = uint64(j) * width
        for p in range(starts[j], starts[j + 1]):
            there, value = uint64(indices[p]) * width, values[p]
            for k in range(width):
                flat[there + k] -= value * flat[here + k]
        scale = 1.0 / root.diagonal[j]
        for k in range(width):
            flat[here + k] *= scale
