"""Sums and triangular solves on sparse matrices, given as ``(starts, indices, values)``.

A precision's root is ``G = order (I + lower) sqrt(pivots)``, with ``lower`` stored by columns.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from countshrink.custom_samplers.numerics.compiling import kernel, vectorised
from countshrink.models.observations import Array

Sparse = tuple[Any, Any, Array]


@kernel
def add_weighted_products(by_row: Sparse, by_column: Sparse, weights: Array, upper: Sparse) -> None:
    """Add the upper triangle of ``A' diag(weights) A``. The rows' indices must be sorted."""
    (row_starts, columns, row_values), (column_starts, rows, column_values) = by_row, by_column
    starts, indices, values = upper
    sums = np.zeros(len(starts) - 1)
    for j in range(len(sums)):
        for p in range(column_starts[j], column_starts[j + 1]):
            i = rows[p]
            weight = weights[i] * column_values[p]
            for q in range(row_starts[i], row_starts[i + 1]):
                if columns[q] > j:
                    break
                sums[columns[q]] += weight * row_values[q]
        for p in range(starts[j], starts[j + 1]):
            values[p] += sums[indices[p]]
            sums[indices[p]] = 0.0


@vectorised
def _dot(matrix: Sparse, line: int, x: Array) -> float:
    starts, indices, values = matrix
    total = 0.0
    for p in range(starts[line], starts[line + 1]):
        total += values[p] * x[indices[p]]
    return total


@kernel
def multiply(by_row: Sparse, x: Array) -> Array:
    """``A x``, at less cost a call than SciPy's."""
    out = np.empty(len(by_row[0]) - 1)
    for i in range(len(out)):
        out[i] = _dot(by_row, i, x)
    return out


@kernel
def solve_root(lower: Sparse, roots: Array, order: Any, b: Array) -> Array:
    """``G^-1 b``."""
    starts, indices, values = lower
    x = np.empty(len(b))
    for j in range(len(b)):
        x[j] = b[order[j]]
    for j in range(len(b)):
        here = x[j]
        if here != 0.0:
            for p in range(starts[j], starts[j + 1]):
                x[indices[p]] -= values[p] * here
        x[j] = here / roots[j]
    return x


@kernel
def solve_transposed_root(lower: Sparse, roots: Array, order: Any, z: Array) -> Array:
    """``G^-T z``."""
    x, out = np.empty(len(z)), np.empty(len(z))
    for j in range(len(z) - 1, -1, -1):
        x[j] = out[order[j]] = z[j] / roots[j] - _dot(lower, j, x)
    return out


@kernel
def times_transposed_root(lower: Sparse, roots: Array, order: Any, x: Array) -> Array:
    """``G' x``."""
    ordered, out = np.empty(len(x)), np.empty(len(x))
    for j in range(len(x) - 1, -1, -1):
        ordered[j] = x[order[j]]
        out[j] = roots[j] * (ordered[j] + _dot(lower, j, ordered))
    return out
