"""Each stratum's rate over all units, where some counts are known only as a range."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.likelihoods.poisson import POISSON


class Totals(NamedTuple):
    """The range of each unit's total count, which is all that may be used of a ``hidden`` one."""

    hidden: np.ndarray
    lower: Array
    upper: Array


class ByStratum(NamedTuple):
    """Rows of a unit and a stratum, each numbered from 0. A count that is unknown is NaN."""

    unit: np.ndarray
    stratum: np.ndarray
    lower: Array
    upper: Array
    people: Array

    def rates(self, totals: Totals | None = None) -> Array:
        """Each stratum's, by expectation and maximisation."""
        # A cell is a row, or all the rows of a hidden unit.
        cell = np.arange(len(self.unit))
        lower = self.lower
        upper = self.upper
        if totals is not None:
            cell = np.where(totals.hidden[self.unit], len(cell) + self.unit, cell)
            lower = np.append(lower, totals.lower)
            upper = np.append(upper, totals.upper)
        used, cell = np.unique(cell, return_inverse=True)
        lower = lower[used]
        upper = upper[used]
        people = np.where(np.isnan(lower[cell] + self.people), 0, self.people)
        at_risk = np.bincount(self.stratum, people)
        rates = np.ones(len(at_risk))

        def means_given(counts: Array) -> Array:
            means = rates[self.stratum] * people + 1e-300 * (people > 0)
            shares = means / np.maximum(np.bincount(cell, means), 1e-305)[cell]
            events = np.bincount(self.stratum, np.nan_to_num(counts)[cell] * shares)
            rates[:] = events / np.maximum(at_risk, 1e-300)
            return np.bincount(cell, rates[self.stratum] * people)

        means_given(POISSON.filled(lower, upper, means_given))
        return np.where(at_risk > 0, rates, np.nan)
