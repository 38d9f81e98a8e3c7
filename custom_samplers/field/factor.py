"""The Cholesky factor of a precision whose values change and whose pattern stays.

Where units cross many periods, the factor's last rows are full. A sparse routine then spends its
time on products that BLAS does twenty times as fast, so those rows are kept apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import linalg, sparse

from countshrink.common.arrays import Array
from countshrink.custom_samplers.field.block import for_kernels
from countshrink.custom_samplers.field.factor_kernels import (
    Plan,
    eliminate,
    factorise,
    gather_border,
)
from countshrink.custom_samplers.field.sparse_kernels import Root

#: In a sparse routine's products: one of BLAS's, one entry moved, and the dense steps' overhead.
_DENSE_PRODUCT, _MOVE, _OVERHEAD = 0.05, 10.0, 1e6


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


def _plan(places: sparse.csc_matrix, structure: Array, among: np.ndarray) -> Plan:
    """For the precision of these entries alone."""
    # QDLDL finds the order and the pattern, from any values that have a root.
    dominant = sparse.triu(places[among][:, among], format="csc").astype(float)
    dominant.sort_indices()
    dominant.data[:] = np.where(dominant.indices == dominant.tocoo().col, len(among), 1.0)
    lower, _, order = qdldl.Solver(dominant, upper=True).factors()
    order = among[order]
    entries = sparse.tril(places[order][:, order], format="csc")
    starts, indices, _ = for_kernels(lower)
    run_starts, runs = _runs(lower)
    return Plan(
        starts=starts,
        indices=indices,
        order=order,
        entry_starts=entries.indptr.astype(np.uint32),
        entries=np.column_stack([entries.indices, entries.data - 1]).astype(np.uint32),
        structure=structure[entries.data - 1],
        run_starts=run_starts.astype(np.uint32),
        runs=runs.astype(np.uint32),
    )


class Factored(NamedTuple):
    """A root, with the work that another can share if it has the same ``from_rows``."""

    root: Root
    #: The rows' part of the precision: the values of its upper triangle.
    from_rows: Array
    #: What each line of the prior's part is multiplied by.
    scales: Array
    #: The border's columns of ``from_rows``, in the root's order.
    columns: Array
    #: The corner of those, less what the other entries explain.
    unexplained: Array


class Factor:
    """Factors the precisions with the pattern of ``upper``, whose values are the prior's part.

    The entries ``border`` come last, and their rows are taken to be full. The prior ties none of
    them to the rest. It keeps nothing from one call to the next, so threads can share it.
    """

    def __init__(self, upper: sparse.csc_matrix, border: np.ndarray) -> None:
        self.border = border
        places = _places(upper)
        self.plan = _plan(places, upper.data, np.setdiff1d(np.arange(upper.shape[0]), border))
        self._order = np.append(self.plan.order, border)
        self._places = places[self._order][:, border].toarray("C").astype(np.uint32)
        self._prior_corner = np.append(0.0, upper.data)[self._places[len(self.plan.order) :]]

    def __call__(self, from_rows: Array, scales: Array) -> Factored | None:
        """The factor, or None where rounding leaves the precision no root."""
        columns = np.empty(self._places.shape)
        if len(self.border):
            gather_border(from_rows, self._places, columns)
        return self._afresh(from_rows, scales, columns)

    def rescaled(self, last: Factored, scales: Array) -> Factored | None:
        """The same for the rows of ``last``. Only what the new scales change is worked out."""
        changed = scales != last.scales
        if not changed.any():
            return last
        if changed[self.plan.order].any():
            return self._afresh(last.from_rows, scales, last.columns)
        return self._with_corner(last._replace(scales=scales))

    def _afresh(self, from_rows: Array, scales: Array, columns: Array) -> Factored | None:
        root, positive = factorise(self.plan, from_rows, scales)
        if not positive:
            return None
        if not len(self.border):
            return Factored(root, from_rows, scales, columns, root.corner)
        side = columns[: len(root.side)].copy()
        eliminate(root, side)
        unexplained = columns[len(side) :] - side.T @ side
        root = root._replace(order=self._order, side=side)
        return self._with_corner(Factored(root, from_rows, scales, columns, unexplained))

    def _with_corner(self, rest: Factored) -> Factored | None:
        precision = rest.unexplained + self._prior_corner * rest.scales[self.border]
        lower, failed = linalg.lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
        return None if failed else rest._replace(root=rest.root._replace(corner=lower.T))


def factor_for(upper: sparse.csc_matrix, border: np.ndarray) -> Factor:
    """With this border or with none, whichever is the cheaper by a count of their work."""
    size = upper.shape[0]
    plain = Factor(upper, border[:0])
    heights = np.diff(plain.plan.starts).astype(float)
    dense = size * len(border) * (_DENSE_PRODUCT * len(border) / 2 + _MOVE) + _OVERHEAD
    if len(border) in (0, size) or dense > heights @ heights / 2:
        return plain
    return Factor(upper, border)
