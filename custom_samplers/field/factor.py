"""The Cholesky factor of a precision whose values change and whose pattern stays.

Where units cross many periods, the factor's last rows are full. A sparse routine then spends its
time on products that BLAS does twenty times as fast, so those rows are kept apart.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
from scipy import linalg, sparse

from countshrink.common.arrays import Array
from countshrink.custom_samplers.field.block import for_kernels
from countshrink.custom_samplers.field.sparse_kernels import Root, eliminate, gather_border

#: In a sparse routine's products: one of BLAS's, one entry moved, and the dense steps' overhead.
_DENSE_PRODUCT, _MOVE, _OVERHEAD = 0.05, 10.0, 1e6


class SparseFactor:
    """Gives the root for the values of ``upper``, or None where rounding leaves it none."""

    def __init__(self, upper: sparse.csc_matrix) -> None:
        self._upper = upper.copy()
        self._solver: Any = None

    def __call__(self, values: Array) -> Root | None:
        self._upper.data[:] = values
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
        else:
            self._solver.update(self._upper, upper=True)
        lower, pivots, order = self._solver.factors()
        return Root(for_kernels(lower), np.sqrt(pivots), order) if pivots.min() > 0 else None


class BorderedFactor:
    """The same, where the entries ``border`` come last, and their rows are taken to be full."""

    def __init__(self, upper: sparse.csc_matrix, values: Array, border: np.ndarray) -> None:
        # Each entry of these matrices is its place among the values, counted from 1.
        places = sparse.csc_matrix((np.arange(upper.nnz) + 1, upper.indices, upper.indptr))
        places = places.maximum(places.T)
        rest = np.setdiff1d(np.arange(upper.shape[0]), border)
        inner = sparse.triu(places[rest][:, rest], format="csc")
        inner.sort_indices()
        self._inner_places = inner.data - 1
        self._inner = SparseFactor(inner.astype(float))
        first = self._inner(values[self._inner_places])
        assert first is not None
        self._order = np.append(rest[first.order], border)
        self._border_places = places[self._order][:, border].toarray("C").astype(np.uint32)
        self._border = np.empty(self._border_places.shape)
        self._lay_out(first, len(border))

    def _lay_out(self, inner: Root, width: int) -> None:
        """The whole factor's pattern."""
        starts, indices, _ = inner.lower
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
        gather_border(values, self._border_places, self._border)
        side, corner = np.split(self._border, [len(inner.order)])
        lower = np.empty(len(self._indices))
        eliminate(inner, side, lower)
        corner -= side.T @ side
        root, failed = linalg.lapack.dpotrf(corner.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            return None
        diagonal = root.diagonal()
        lower[self._starts[len(side)] :] = (root / diagonal).T[self._above_diagonal]
        return Root(
            (self._starts, self._indices, lower), np.append(inner.diagonal, diagonal), self._order
        )


def factor_for(upper: sparse.csc_matrix, border: np.ndarray) -> Callable[[Array], Root | None]:
    """The cheaper of the two for this pattern, by a count of their work."""
    size = upper.shape[0]
    on_diagonal = upper.indices == np.repeat(np.arange(size), np.diff(upper.indptr))
    values = np.where(on_diagonal, float(size), 1.0)
    plain = SparseFactor(upper)
    root = plain(values)
    assert root is not None
    heights = np.diff(root.lower[0]).astype(float)
    dense = size * len(border) * (_DENSE_PRODUCT * len(border) / 2 + _MOVE) + _OVERHEAD
    if not len(border) or dense > heights @ heights / 2:
        return plain
    return BorderedFactor(upper, values, border)
