"""The rows' likelihood as a function of their log means, with ``u`` and ``lam`` integrated out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.custom_samplers.field import row_kernels as kernels
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters
from countshrink.custom_samplers.numerics.compiling import announce
from countshrink.custom_samplers.units.marginal import MAX_LOG_ODDS, SortedUnits, at_least
from countshrink.models.observations import Array, Observations


class CountGroups(NamedTuple):
    """Rows that are sorted by their count, in the form that ``row_kernels`` takes."""

    counts: Array
    groups: np.ndarray
    steps: Array

    @classmethod
    def of(cls, data: Observations) -> CountGroups:
        units = SortedUnits(data)
        lower, upper = (units.counts[units.groups[:-1], k] for k in (0, 1))
        # A quintic errs by step^6 / 46080 of the sixth derivative. That is at most about the
        # count, or for a range, whose ends are cliffs, its cube. This keeps the error near 1e-6.
        halvings = np.ceil(np.log2(np.maximum(lower / 200, 1)) / 6)
        cliff = 0.7 / np.sqrt(1 + np.where(np.isinf(upper), lower, upper))
        steps = np.where(lower == upper, 0.25 / 2**halvings, np.minimum(0.25, cliff))
        slots = 2 ** np.ceil(np.log2(np.minimum(8 * np.diff(units.groups), 16 / steps))).astype(int)
        groups = [units.groups, np.append(0, np.cumsum(slots)), np.append(slots - 1, 0)]
        return cls(units.counts, np.column_stack(groups), steps)


def count_groups(data: Observations) -> list[CountGroups]:
    """Those of the counts, and for a truncated table, those of the chance of being listed."""
    announce(kernels.interpolate)
    return [CountGroups.of(rows) for rows in (data, *([at_least(data)] if data.truncated else []))]


class _Mixture:
    """The sum over the prior's components. Nodes are kept from one call to the next."""

    def __init__(self, rows: CountGroups, hyper: Hyperparameters, work: list[Array]) -> None:
        self.rows, self.hyper, self.work = rows, hyper, work
        self.nodes = np.full((len(hyper.tables), rows.groups[-1, 1], 4), np.nan)
        self.constant = kernels.log_coefficients(hyper.alpha, rows.counts, rows.groups)
        self.constant += len(rows.counts) * hyper.log_weights[0]

    def __call__(self, s: Array) -> tuple[float, Array]:
        hyper = self.hyper
        out = np.empty((len(hyper.tables), 2, len(s)))
        for k, table in enumerate(hyper.tables):
            kernels.interpolate(
                self.work[k], table, self.nodes[k], hyper.alpha, s, *self.rows, *out[k]
            )
            if k:
                kernels.mix_in(*out[0], hyper.log_weights[k] - hyper.log_weights[0], *out[k])
        return self.constant + out[0, 0].sum(), out[0, 1]


class RowLikelihood:
    """Call it with the rows' log means, for the log likelihood and each row's slope."""

    def __init__(self, rows: list[CountGroups], hyper: Hyperparameters, work: list[Array]) -> None:
        self.shift = hyper.log_odds_shift
        self.counts, *self.listed = (_Mixture(part, hyper, work) for part in rows)

    def __call__(self, log_mean: Array) -> tuple[float, Array]:
        s = log_mean + self.shift
        if not -MAX_LOG_ODDS < s.min() <= s.max() < MAX_LOG_ODDS:
            return -np.inf, np.zeros(len(s))
        total, slopes = self.counts(s)
        for listed in self.listed:
            chance, its_slopes = listed(s)
            total, slopes = total - chance, slopes - its_slopes
        return total, slopes
