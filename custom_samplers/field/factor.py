"""The Cholesky factor of a precision whose values change and whose pattern stays.

Where units cross many periods, the factor's last rows are full. A sparse routine then spends its
time on products that BLAS does twenty times as fast, so those rows are kept apart.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import qdldl
from scipy import linalg, sparse

from countshrink.common.arrays import Array
from countshrink.custom_samplers.field.block import for_kernels
from countshrink.custom_samplers.field.factor_kernels import Plan, factorise
from countshrink.custom_samplers.field.sparse_kernels import Root, eliminate, gather_border

#: In a sparse routine's products: one of BLAS's, one entry moved, and the dense steps' overhead.
_DENSE_PRODUCT, _MOVE, _OVERHEAD = 0.05, 10.0, 1e6

#: It keeps nothing from one call to the next, so threads can share it.
Factor = Callable[[Array], Root | None]


def _places(upper: sparse.csc_matrix) -> sparse.csc_matrix:
    """The whole symmetric matrix, each of whose entries is its value's place, counted from 1."""
    places = sparse.csc_matrix((np.arange(upper.nnz) + 1, upper.indices, upper.indptr))
    return places.maximum(places.T)


def _runs(lower: sparse.csc_matrix) -> tuple[np.ndarray, np.ndarray]:
    """``Plan.run_starts`` and ``Plan.runs``, for the pattern of a factor."""
    size = lower.shape[0]
    heights = np.diff(lower.indptr)
    first_rows = np.append(lower.indices, -1)[lower.indptr[:-1]]
    # A supernode's columns each have the rows of the next, and that one's own.
    joins_next = (heights[:-1] == heights[1:] + 1) & (first_rows[:-1] == np.arange(1, size))
    from_here = np.repeat(lower.indptr[1:], heights) - np.arange(lower.nnz)
    by_row = sparse.csc_matrix((from_here, lower.indices, lower.indptr), lower.shape).tocsr()
    rows, columns = by_row.tocoo().coords
    # From row j on, columns are also alike if each has every row that column j has.
    full = by_row.data == heights[rows] + 1
    alike = joins_next[columns[:-1]] | (full[:-1] & full[1:])
    joined = alike & (np.diff(rows) == 0) & (np.diff(columns) == 1)
    first = np.flatnonzero(np.append(True, ~joined)[: len(rows)])
    widths = np.diff(first, append=len(rows))
    runs = np.column_stack([columns[first], columns[first] + widths, by_row.data[first]])
    return rows[first].searchsorted(np.arange(size + 1)), runs


class SparseFactor:
    """Gives the root for the values of ``upper``, or None where rounding leaves it none."""

    def __init__(self, upper: sparse.csc_matrix) -> None:
        size = upper.shape[0]
        # QDLDL finds the order and the pattern, from any values that have a root.
        dominant = upper.astype(float)
        dominant.data[:] = np.where(upper.indices == upper.tocoo().col, size, 1.0)
        lower, _, order = qdldl.Solver(dominant, upper=True).factors()
        entries = sparse.tril(_places(upper)[order][:, order], format="csc")
        starts, indices, _ = for_kernels(lower)
        work = entries.indptr, np.column_stack([entries.indices, entries.data - 1]), *_runs(lower)
        self.plan = Plan(starts, indices, order, *(part.astype(np.uint32) for part in work))

    def __call__(self, values: Array) -> Root | None:
        root, positive = factorise(self.plan, values)
        return root if positive else None


class BorderedFactor:
    """The same, where the entries ``border`` come last, and their rows are taken to be full."""

    def __init__(self, upper: sparse.csc_matrix, border: np.ndarray) -> None:
        places = _places(upper)
        rest = np.setdiff1d(np.arange(upper.shape[0]), border)
        inner = sparse.triu(places[rest][:, rest], format="csc")
        inner.sort_indices()
        self._inner_places = inner.data - 1
        self._inner = SparseFactor(inner)
        self._order = np.append(rest[self._inner.plan.order], border)
        self._border_places = places[self._order][:, border].toarray("C").astype(np.uint32)
        self._lay_out(self._inner.plan, len(border))

    def _lay_out(self, inner: Plan, width: int) -> None:
        """The whole factor's pattern."""
        starts, indices = inner.starts, inner.indices
        size = len(inner.order)
        parts = [
            [sparse.csc_array((np.ones(len(indices)), indices, starts), (size, size)), None],
            [sparse.csc_array(np.ones((width, size))), sparse.csc_array(np.tri(width, k=-1))],
        ]
        pattern = sparse.block_array(parts, format="csc")
        pattern.sort_indices()
        self._starts, self._indices, _ = for_kernels(pattern)
        self._above_diagonal = ~np.tri(width, dtype=bool)

    def __call__(self, values: Array) -> Root | None:
        if (inner := self._inner(values[self._inner_places])) is None:
            return None
        border = np.empty(self._border_places.shape)
        gather_border(values, self._border_places, border)
        side, corner = np.split(border, [len(inner.order)])
        lower = np.empty(len(self._indices))
        eliminate(inner, side, lower)
        corner -= side.T @ side
        root, failed = linalg.lapack.dpotrf(corner.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            return None
        diagonal = root.diagonal()
        lower[self._starts[len(side)] :] = (root / diagonal).T[self._above_diagonal]
        diagonal = np.append(inner.diagonal, diagonal)
        return Root((self._starts, self._indices, lower), diagonal, self._order, len(corner))


def factor_for(upper: sparse.csc_matrix, border: np.ndarray) -> Factor:
    """The cheaper of the two for this pattern, by a count of their work."""
    size = upper.shape[0]
    plain = SparseFactor(upper)
    heights = np.diff(plain.plan.starts).astype(float)
    dense = size * len(border) * (_DENSE_PRODUCT * len(border) / 2 + _MOVE) + _OVERHEAD
    if not len(border) or dense > heights @ heights / 2:
        return plain
    return BorderedFactor(upper, border)
