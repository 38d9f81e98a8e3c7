"""Sums and triangular solves on sparse matrices, which come as ``(starts, indices, values)``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import inlined, inner, kernel, vectorised

Sparse = tuple[Any, Any, Array]


class Root(NamedTuple):
    """A precision's root, ``G = order (I + lower) diagonal``. ``lower`` is stored by columns."""

    lower: Sparse
    diagonal: Array
    order: Any
    #: This many last rows are full, and a solve takes them in vector instructions.
    border: int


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
    (starts, indices, values), diagonal, order, border = root
    x = np.empty(len(b))
    for j in range(len(b)):
        x[j] = b[order[j]]
    for j in range(len(b)):
        here = x[j]
        if here != 0.0:
            full = uint64(min(border, len(b) - 1 - j))
            middle, first_full = uint64(starts[j + 1]) - full, uint64(len(b)) - full
            for p in range(uint64(starts[j]), middle):
                x[indices[p]] -= values[p] * here
            for k in range(full):
                x[first_full + k] -= values[middle + k] * here
        x[j] = here / diagonal[j]
    return x


@kernel
def gather_border(values: Array, places: Any, border: Array) -> None:
    """Fill a dense matrix from ``values``. Its ``places`` count from 1, and 0 is for a zero."""
    for j in range(len(border)):
        for k in range(border.shape[1]):
            border[j, k] = values[places[j, k] - 1] if places[j, k] else 0.0


@kernel
def eliminate(root: Root, side: Array, lower: Array) -> None:
    """Replace ``side``, whose rows are already in the root's order, by ``G^-1 side``.

    ``lower`` gets the columns of the whole factor: each of the root's, and then its full rows.
    """
    (starts, indices, values), diagonal, _, _ = root
    width = uint64(side.shape[1])
    flat = side.reshape(-1)
    end = uint64(0)
    for j in range(len(side)):
        here = uint64(j) * width
        for p in range(starts[j], starts[j + 1]):
            there, value = uint64(indices[p]) * width, values[p]
            for k in range(width):
                flat[there + k] -= value * flat[here + k]
            lower[end] = value
            end += uint64(1)
        scale = 1.0 / diagonal[j]
        for k in range(width):
            flat[here + k] *= scale
            lower[end + k] = flat[here + k] * scale
        end += width


@vectorised
def _dot_from(a: Array, a_start: int, b: Array, b_start: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[a_start + k] * b[b_start + k]
    return total


@inner
def solve_transposed_root(root: Root, z: Array) -> Array:
    """``G^-T z``."""
    (starts, indices, values), diagonal, order, border = root
    x = np.empty(len(z))
    out = np.empty(len(z))
    for j in range(len(z) - 1, -1, -1):
        full = uint64(min(border, len(z) - 1 - j))
        middle = uint64(starts[j + 1]) - full
        total = _dot_from(values, middle, x, uint64(len(z)) - full, full) if full else 0.0
        for p in range(uint64(starts[j]), middle):
            total += values[p] * x[indices[p]]
        x[j] = out[order[j]] = z[j] / diagonal[j] - total
    return out
