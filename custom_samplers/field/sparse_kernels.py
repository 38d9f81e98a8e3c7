"""Sums and triangular solves on sparse matrices, which come as ``(starts, indices, values)``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, inlined, inner, vectorised

Sparse = tuple[Any, Any, Array]


class Root(NamedTuple):
    """A precision's root, ``G = order [[(I + lower) diagonal, 0], [side', corner']]``.

    ``lower`` is stored by columns. The full rows, of which there may be none, are the border.
    """

    lower: Sparse
    diagonal: Array
    order: Any
    side: Array
    corner: Array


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


@vectorised
def subtract_row(x: Array, matrix: Array, row: int, times: float, start: int) -> None:
    """``x -= times * matrix[row]``, from the entry ``start`` on."""
    for k in range(uint64(start), uint64(len(x))):
        x[k] -= times * matrix[uint64(row), k]


@vectorised
def _row_times(matrix: Array, row: int, x: Array, start: int) -> float:
    total = 0.0
    for k in range(uint64(start), uint64(len(x))):
        total += matrix[uint64(row), k] * x[k]
    return total


@helper
def solve_corner(corner: Array, x: Array) -> None:
    """Replace ``x`` by ``corner^-T x``."""
    for j in range(len(x)):
        if x[j] != 0.0:
            x[j] /= corner[j, j]
            subtract_row(x, corner, j, x[j], j + 1)


@inner
def solve_root(root: Root, b: Array) -> Array:
    """``G^-1 b``."""
    (starts, indices, values), diagonal, order, side, corner = root
    x = np.empty(len(b))
    for j in range(len(b)):
        x[j] = b[order[j]]
    border = x[len(side) :]
    for j in range(len(side)):
        here = x[j]
        if here != 0.0:
            for p in range(starts[j], starts[j + 1]):
                x[indices[p]] -= values[p] * here
            x[j] = here / diagonal[j]
            subtract_row(border, side, j, x[j], 0)
    solve_corner(corner, border)
    return x


@inner
def solve_transposed_root(root: Root, z: Array) -> Array:
    """``G^-T z``."""
    lower, diagonal, order, side, corner = root
    x = np.empty(len(z))
    out = np.empty(len(z))
    border = x[len(side) :]
    for j in range(len(border) - 1, -1, -1):
        border[j] = (z[len(side) + j] - _row_times(corner, j, border, j + 1)) / corner[j, j]
        out[order[len(side) + j]] = border[j]
    for j in range(len(side) - 1, -1, -1):
        own = (z[j] - _row_times(side, j, border, 0)) / diagonal[j]
        x[j] = out[order[j]] = own - _line_times(lower, j, x)
    return out
