"""The intrinsic normal on a graph: neighbours on a map, or periods in a row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from scipy import sparse


def _inverse_diagonal(solver: Any) -> np.ndarray:
    """The diagonal of a factorised matrix's inverse, by Takahashi's recursion.

    A column needs the inverse only on its own pattern, which lies within its parent's.
    """
    lower, pivots, order = solver.factors()
    lower.sort_indices()
    starts = lower.indptr
    diagonal = np.empty(len(pivots))
    parents = lower.indices[starts[:-1][np.diff(starts) > 0]]
    children = np.bincount(parents, minlength=len(pivots))
    blocks: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for j in reversed(range(len(pivots))):
        rows, column = (v[starts[j] : starts[j + 1]] for v in (lower.indices, lower.data))
        block = np.zeros((len(rows) + 1, len(rows) + 1))
        if len(rows):
            children[rows[0]] -= 1
            pattern, known = blocks[rows[0]] if children[rows[0]] else blocks.pop(rows[0])
            at = pattern.searchsorted(rows)
            block[1:, 1:] = known[at[:, None], at]
            block[0, 1:] = block[1:, 0] = -block[1:, 1:] @ column
        block[0, 0] = diagonal[order[j]] = 1 / pivots[j] - block[0, 1:] @ column
        if children[j]:
            blocks[j] = np.append(j, rows), block
    return diagonal


@dataclass(frozen=True, eq=False)
class Graph:
    """``size`` nodes, and ``links`` shaped (link, 2), whose differences have ``variances``.

    Each connected piece sums to zero, and is scaled so that the geometric mean of its nodes'
    variances is 1 (Sørbye and Rue 2014; Freni-Sterrantino and others 2018). An island stays at 0.
    """

    size: int
    links: np.ndarray
    variances: np.ndarray | float = 1.0

    @cached_property
    def _differences(self) -> sparse.csr_array:
        """The matrix that gives each link's standardised difference, before scaling."""
        from scipy import sparse

        count = len(self.links)
        values = np.outer(np.ones(count) / np.sqrt(self.variances), [1.0, -1.0]).ravel()
        layout = self.links.ravel().copy(), 2 * np.arange(count + 1)
        return sparse.csr_array((values, *layout), (count, self.size))

    def pieces_among(self, kept: np.ndarray) -> np.ndarray:
        """A number for each node's connected piece, once only the ``kept`` nodes are linked."""
        from scipy.sparse.csgraph import connected_components

        links = abs(self._differences[kept[self.links].all(1)])
        return connected_components(links.T @ links, directed=False)[1]

    @cached_property
    def pieces(self) -> np.ndarray:
        """A number for each node's connected piece."""
        return self.pieces_among(np.ones(self.size, bool))

    @cached_property
    def piece_sizes(self) -> np.ndarray:
        """How many nodes each piece has."""
        return np.bincount(self.pieces)

    @property
    def islands(self) -> np.ndarray:
        """Which nodes have no neighbour."""
        return self.piece_sizes[self.pieces] == 1

    @property
    def rank(self) -> int:
        """How many directions are free."""
        return self.size - len(self.piece_sizes)

    def _piece_means(self, values: np.ndarray) -> np.ndarray:
        return (np.bincount(self.pieces, values) / self.piece_sizes)[self.pieces]

    def _grounded(self) -> Any:
        """The factorised Laplacian, with one node of each piece tied to zero."""
        import qdldl
        from scipy import sparse

        ties = np.zeros(self.size)
        ties[np.unique(self.pieces, return_index=True)[1]] = 1.0
        laplacian = self._differences.T @ self._differences
        return qdldl.Solver(sparse.csc_matrix(laplacian + sparse.diags_array(ties)))

    @cached_property
    def scales(self) -> np.ndarray:
        """For each node, the typical variance of its piece before scaling."""
        solver = self._grounded()
        row_means = solver.solve(1 / self.piece_sizes[self.pieces])
        variances = _inverse_diagonal(solver) - 2 * row_means + self._piece_means(row_means)
        return np.exp(self._piece_means(np.log(np.where(self.islands, 1.0, variances))))

    @property
    def link_precisions(self) -> np.ndarray:
        """The precision of each link's difference, after scaling."""
        return self.scales[self.links[:, 0]] / self.variances

    @property
    def precision(self) -> sparse.csr_array:
        """``R``, the scaled Laplacian."""
        return (self._differences.T @ self._differences * self.scales).tocsr()

    @cached_property
    def log_determinant(self) -> float:
        """The log of the product of ``R``'s positive eigenvalues, by the matrix-tree theorem."""
        scaling = np.log(self.scales) @ (1 - 1 / self.piece_sizes[self.pieces])
        pivots = self._grounded().factors()[1]
        return float(np.log(pivots).sum() + np.log(self.piece_sizes).sum() + scaling)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent draws, shaped (draw, node)."""
        solver = self._grounded()
        draws = np.empty((count, self.size))
        for row in draws:
            values = solver.solve(self._differences.T @ rng.standard_normal(len(self.links)))
            row[:] = (values - self._piece_means(values)) / np.sqrt(self.scales)
        return draws
