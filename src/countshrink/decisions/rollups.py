"""Rates for regions or other groups of units, and the gaps between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.data.levels import Levels
from countshrink.decisions.masking import hide
from countshrink.decisions.options import TableOptions
from countshrink.decisions.sums import Sums
from countshrink.decisions.table import with_ends, with_ids
from countshrink.read.columns import first_rows
from countshrink.result import Result


@dataclass(frozen=True, eq=False)
class Rollup:
    """The sums of a fit's rows by ``levels``, and if ``by_period`` by their periods too."""

    result: Result
    levels: Levels
    by_period: bool
    options: TableOptions
    #: The level that gaps are measured from, by default the one with the lowest rate.
    against: int | None = None

    @cached_property
    def _period_of_row(self) -> np.ndarray:
        if not self.by_period:
            return np.zeros(len(self.result.counts), int)
        return np.unique(self.result.structure_with("time").position_of, return_inverse=True)[1]

    @cached_property
    def sums(self) -> Sums:
        keys = self.levels.of_row * (self._period_of_row.max() + 1) + self._period_of_row
        _, first, sum_of = np.unique(keys, return_index=True, return_inverse=True)
        ids = self.levels.values.iloc[self.levels.of_row[first]].to_frame().reset_index(drop=True)
        if self.by_period:
            periods = self.result.structure_with("time").periods
            for name in periods.columns.difference(ids.columns, sort=False):
                ids[name] = periods[name].array[self._period_of_row[first]]
        return Sums(self.result, ids, sum_of)

    @cached_property
    def level_of(self) -> np.ndarray:
        """Each sum's number among the levels."""
        return self.levels.of_row[first_rows(self.sums.sum_of)]

    @cached_property
    def period_of(self) -> np.ndarray:
        """Each sum's number among the periods."""
        return self._period_of_row[first_rows(self.sums.sum_of)]

    def _baselines(self) -> Array | None:
        """Draws of the baselines, scaled to expect all the table's events, unless they were set.

        A typical unit is a median, which every large region would pass.
        """
        if not self.result.baseline.estimated or np.isnan(self.result.baseline.intercept):
            return None
        draws, exposure = self.sums.draws, self.sums.counts.exposure
        events, expected = (
            pd.DataFrame((rates * exposure).T).groupby(self.period_of).transform("sum").to_numpy().T
            for rates in (draws.rate, draws.baseline)
        )
        with np.errstate(invalid="ignore"):
            return draws.baseline * events / expected

    @cached_property
    def _published(self) -> Array:
        """Draws of the figure to publish: a standardised rate, where there is one."""
        draws, reference = self.sums.draws, self.result.counts.reference
        rates = draws.rate if draws.standardised is None else draws.standardised
        return rates * self.options.per * (reference.overall_rate if reference else 1)

    @cached_property
    def comparable(self) -> np.ndarray:
        """The sums that may stand at either end of a gap."""
        counts = self.sums.counts
        return counts.fitted & ~counts.masked & (self.levels.text[self.level_of] != "")

    @cached_property
    def reference(self) -> int | None:
        """The level that gaps are measured from. It is the same in every period."""
        if self.against is not None or not self.comparable.any():
            return self.against
        exposure = self.sums.counts.exposure[self.comparable]
        events = np.median(self._published[:, self.comparable], axis=0) * exposure
        parts = pd.DataFrame({"events": events, "exposure": exposure})
        totals = parts.groupby(self.level_of[self.comparable]).sum()
        return int((totals["events"] / totals["exposure"]).idxmin())

    def _gaps(self) -> dict[str, Array]:
        own = np.flatnonzero(self.comparable & (self.level_of == self.reference))
        other = pd.Series(own, self.period_of[own]).reindex(self.period_of, fill_value=-1)
        rates = self._published
        others = np.where(other >= 0, rates[:, other], np.nan)
        probs = TableOptions(ci_prob=self.options.ci_prob).probs
        columns: dict[str, Array] = {}
        with np.errstate(all="ignore"):
            for name, draws in (("gap", rates - others), ("gap_ratio", rates / others)):
                columns |= with_ends(name, np.quantile(draws, probs, axis=0))
        return columns

    @cached_property
    def table(self) -> pd.DataFrame:
        """See :meth:`countshrink.Fit.rollup`."""
        sums = self.sums
        columns = sums.estimates(self.options, self._baselines()).columns(self.options)
        columns |= self._gaps() | {"rows": sums.rows, "note": sums.counts.notes.copy()}
        return hide(with_ids(sums.ids, columns), self.result.counts.mask_below)
