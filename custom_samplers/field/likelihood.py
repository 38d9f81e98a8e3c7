"""The rows' likelihood as a function of their log means, with ``u`` and ``lam`` integrated out."""

from __future__ import annotations

import numpy as np

from countshrink.custom_samplers.field.hyperparameters import Hyperparameters
from countshrink.custom_samplers.field.row_kernels import RowTable
from countshrink.custom_samplers.quadrature.grid_kernels import Ranged, new_work
from countshrink.custom_samplers.quadrature.marginal import SortedUnits, at_least
from countshrink.models.observations import Observations


class RowLikelihood:
    """Makes empty tables for rows that are sorted by their count. Each thread needs its own."""

    def __init__(self, data: Observations) -> None:
        units = SortedUnits(data)
        self.counts, starts = units.counts, units.groups
        if data.truncated:
            self.counts = np.vstack([self.counts, SortedUnits(at_least(data)).counts])
            starts = np.append(starts, 2 * len(data))
        lower, upper = (self.counts[starts[:-1], k] for k in (0, 1))
        self.ranged: Ranged = True if (lower != upper).any() else None
        # A quintic errs by step^6 / 46080 of the sixth derivative. That is at most about the
        # count, or for a range, whose ends are cliffs, its cube. This keeps the error near 1e-6.
        halvings = np.ceil(np.log2(np.maximum(lower / 200, 1)) / 6)
        cliff = 0.7 / np.sqrt(1 + np.where(np.isinf(upper), lower, upper))
        self.steps = np.where(lower == upper, 0.25 / 2**halvings, np.minimum(0.25, cliff))
        wanted = np.minimum(8 * np.diff(starts), 16 / self.steps)
        slots = 2 ** np.ceil(np.log2(wanted)).astype(int)
        columns = [starts, np.append(0, np.cumsum(slots)), np.append(slots - 1, 0)]
        self.groups = np.column_stack(columns)
        self._work = np.zeros((0, 0))

    def table(self, hyper: Hyperparameters, chosen: np.ndarray | None = None) -> RowTable:
        """The table under these hyperparameters, which fills as it is used."""
        components = len(hyper.log_weights)
        if not len(self._work):
            self._work = np.array([new_work() for _ in range(components)])
        nodes = np.full((components, self.groups[-1, 1], 4), np.nan)
        return RowTable(
            *(self.counts, self.groups, self.steps, self.ranged, self._work, nodes),
            *(hyper.alpha, hyper.log_odds_shift, hyper.log_weights, hyper.densities),
            np.full(len(self.counts), -1, np.int8) if chosen is None else chosen,
        )
