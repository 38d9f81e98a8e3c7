"""Sums and triangular solves on sparse matrices, which come as ``(starts, indices, values)``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import inlined, inner, kernel, vectorised

Sparse = tuple[Any, Any, Array]


class Root(NamedTuple):
    """A precision's root, ``G = order (I + lower) diagonal``. ``lower`` is stored by columns."""

    lower: Sparse
    diagonal: Array
    order: Any


@vectorised
def dot(a: Array, b: Array) -> float:
    """``a @ b``, with no need of a BLAS."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@inner
def add_weighted_products(
    by_row: Sparse, by_column: Sparse, places: Any, weights: Array, upper: Sparse
) -> None:
    """Add the upper triangle of ``A' diag(weights) A``.

    ``places`` says where each entry of ``by_column`` is in ``by_row``, whose indices are sorted.
    """
    (row_starts, columns, row_values), (column_starts, rows, column_values) = by_row, by_column
    starts, indices, values = upper
    sums = np.zeros(len(starts) - 1)
    for j in range(len(sums)):
        diagonal = 0.0
        for p in range(column_starts[j], column_starts[j + 1]):
            weight = weights[rows[p]] * column_values[p]
            diagonal += weight * column_values[p]
            for q in range(row_starts[rows[p]], places[p]):
                sums[columns[q]] += weight * row_values[q]
        sums[j] = diagonal
        for p in range(starts[j], starts[j + 1]):
            values[p] += sums[indices[p]]
            sums[indices[p]] = 0.0


@inlined
def _line_times(matrix: Sparse, line: int, x: Array) -> float:
    starts, indices, values = matrix
    total = 0.0
    for p in range(starts[line], starts[line + 1]):
        total += values[p] * x[indices[p]]
    return total


@inner
def multiply(by_row: Sparse, x: Array) -> Array:
    """``A x``."""
    out = np.empty(len(by_row[0]) - 1)
    for i in range(len(out)):
        out[i] = _line_times(by_row, i, x)
    return out


@inner
def solve_root(root: Root, b: Array) -> Array:
    """``G^-1 b``."""
    (starts, indices, values), diagonal, order = root
    x = np.empty(len(b))
    for j in range(len(b)):
        x[j] = b[order[j]]
    for j in range(len(b)):
        here = x[j]
        if here != 0.0:
            for p in range(starts[j], starts[j + 1]):
                x[indices[p]] -= values[p] * here
        x[j] = here / diagonal[j]
    return x


@kernel
def eliminate(root: Root, columns: Array) -> None:
    """Replace ``columns``, whose rows are already in the root's order, by ``G^-1 columns``."""
    (starts, indices, values), diagonal, _ = root
    for j in range(len(columns)):
        here = columns[j]
        for p in range(starts[j], starts[j + 1]):
            there = columns[indices[p]]
            for k in range(len(here)):
                there[k] -= values[p] * here[k]
        for k in range(len(here)):
            here[k] /= diagonal[j]


@inner
def solve_transposed_root(root: Root, z: Array) -> Array:
    """``G^-T z``."""
    lower, diagonal, order = root
    x = np.empty(len(z))
    out = np.empty(len(z))
    for j in range(len(z) - 1, -1, -1):
        x[j] = out[order[j]] = z[j] / diagonal[j] - _line_times(lower, j, x)
    return out
