"""The weekly job: new periods, each judged only on the periods before it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arguments import require_between
from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import shown
from countshrink.data.counts import Counts
from countshrink.data.later_rows import with_quiet_units
from countshrink.data.prepare import counts_like
from countshrink.data.table import Table
from countshrink.decisions.alerts import as_counted, exact_counts, findings, total_ids
from countshrink.decisions.flags import adjusted_p_values
from countshrink.decisions.forecast_over_time import forecast_columns
from countshrink.decisions.masking import hide
from countshrink.decisions.table import warn_of_new_effects, with_ids
from countshrink.errors import InputError
from countshrink.models.scatter import Scattered
from countshrink.result import Result
from countshrink.surveillance.course import Course, Totals
from countshrink.surveillance.forecaster import Forecaster
from countshrink.surveillance.history import History, Scope, scopes_of
from countshrink.surveillance.memory import by_period

#: The units, the groups and the whole table are three lists. The units' has this share of the
#: false-discovery rate, and each of the others half of the rest.
_UNITS_SHARE = 0.6
#: What turns a p-value into a weight for the next period, and the most that weight can be.
_POWER, _MOST_WEIGHT = 0.3, 10.0
WHOLE_TABLE = "all"


def _after_the_fit(history: History, counts: Counts) -> Counts:
    """The counts, of which only those after the fit's last period are to be judged."""
    structure, calendar = counts.structure, history.structure.calendar
    assert structure is not None and calendar is not None
    last = history.course.position.max()
    later = structure.position_of > last
    if not (counts.fitted & later).any():
        raise InputError(
            f"No new row has a count, an exposure and a {shown(calendar.name)} after "
            f"{shown(calendar.label(last))}, the fit's last. For the fitted periods, see alerts()."
        )
    notes = np.where(later | ~counts.fitted | counts.masked, counts.notes, "in the fit's periods")
    return replace(counts, fitted=counts.fitted & later, notes=notes)


@dataclass(frozen=True, eq=False)
class Monitoring:
    """New rows against a fit. See :meth:`countshrink.Fit.monitor`."""

    result: Result
    counts: Counts
    fdr: float
    ci_prob: float
    min_count: float

    @classmethod
    def of(
        cls, result: Result, new_rows: Table, fdr: float, ci_prob: float, min_count: float
    ) -> Monitoring:
        """Check the options, and read the rows as the fit's were."""
        require_between("fdr", fdr, 0, 1)
        require_between("ci_prob", ci_prob, 0, 1)
        history = History.of(result)
        counts = with_quiet_units(result.counts, counts_like(result.counts, new_rows))
        counts = _after_the_fit(history, counts)
        warn_of_new_effects(result.counts, counts)
        return cls(result, counts, fdr, ci_prob, min_count)

    @cached_property
    def _history(self) -> History:
        return History.of(self.result)

    @cached_property
    def _course(self) -> Course:
        return self._history.followed(self._history.course_of(self.counts))

    def _chances(self, course: Course, ordinary: Scattered) -> tuple[Array, Array]:
        """Of an ordinary count's being listed, and then of its being at least as high."""
        listed = ordinary.at_least(np.full(len(course), float(self.counts.truncated)))
        return listed, ordinary.at_least(course.lower) / np.maximum(listed, 1e-300)

    def _weights(self) -> Array:
        """Each row's share of its period's false alarms: more if its unit has just been high."""
        history, course = self._history, self._course
        last = history.course[history.course.position == history.course.position.max()]
        units, before = last.unit, self._chances(last, history.ordinary(last))[1]
        chances = self._chances(course, history.ordinary(course))[1]
        weights = np.empty(len(course))
        for rows in by_period(course):
            # With no outbreak, this power of a p-value has a mean of at most 1.
            evidence = _POWER * np.maximum(before, 1e-300) ** (_POWER - 1)
            own = pd.Series(np.minimum(evidence, _MOST_WEIGHT), units).reindex(course.unit[rows])
            own = own.fillna(1.0)
            weights[rows] = own / own.mean()
            units, before = course.unit[rows], chances[rows]
        return weights

    def _judged(
        self, course: Course, ordinary: Scattered, fdr: float, weights: Array | float = 1.0
    ) -> dict[str, Any]:
        """Benjamini and Hochberg's weighted rule within each period, as a limit for each count."""
        usual = self._history.usual_counts(course)
        listed, p = self._chances(course, ordinary)
        p = np.where(course.lower > usual, np.minimum(p / weights, 1.0), p)
        cutoff = np.empty(len(course))
        for rows in by_period(course):
            found = int((adjusted_p_values(p[rows]) <= fdr).sum())
            cutoff[rows] = fdr * min(found + 1, len(rows)) / len(rows)
        limit = np.maximum(ordinary.passed_with(cutoff * weights * listed), np.floor(usual))
        limit = np.maximum(limit, np.ceil(self.min_count) - 1)
        return {"usual": usual, "limit": limit, "p_value": p, "alert": course.lower > limit}

    def _judged_totals(self, scope: Scope) -> tuple[Totals, Course, dict[str, Any]]:
        totals = self._history.totals(self.counts, scope)
        summed = self._course.summed(totals)
        ordinary = self._history.ordinary_totals(self._course, totals, scope)
        lists = 2 * (1 if scope is True else len(scopes_of(self.counts)) - 1)
        return totals, summed, self._judged(summed, ordinary, self.fdr * (1 - _UNITS_SHARE) / lists)

    def totals(self, scope: Scope) -> pd.DataFrame:
        """A row for each total in each period."""
        totals, summed, judged = self._judged_totals(scope)
        forecasts = Forecaster.of(self.result)(self._course, True, totals, scope)
        columns = {"count": exact_counts(summed), **judged}
        columns |= forecast_columns(forecasts, self.ci_prob, summed)
        return with_ids(total_ids(self.counts, totals, scope), columns)

    @cached_property
    def findings(self) -> dict[Scope, Mask]:
        """Which totals are the finding of their period."""
        judged = {}
        for scope in scopes_of(self.counts):
            _, summed, found = self._judged_totals(scope)
            columns = {"alert": found["alert"], "excess": summed.midpoint - found["usual"]}
            judged[scope] = pd.DataFrame(columns, summed.position)
        return findings(judged)

    def _shared_alerts(self) -> np.ndarray:
        """For each row, the name of any such total that it is in."""
        counts = self.counts
        assert counts.structure is not None
        names = np.full(len(counts), "", object)
        for scope, found in self.findings.items():
            matrix = self._history.totals(counts, scope).matrix
            rows = np.flatnonzero(counts.fitted)[matrix.T @ found > 0]
            groups = counts.structure.groups
            names[rows] = WHOLE_TABLE if scope is True else groups[scope].to_numpy()[rows]
        return names

    @cached_property
    def rows(self) -> pd.DataFrame:
        """A row for each of the new ones."""
        counts, course = self.counts, self._course
        figures: dict[str, Array] = self._judged(
            course, self._history.ordinary(course), self.fdr * _UNITS_SHARE, self._weights()
        )
        figures |= forecast_columns(Forecaster.of(self.result)(course, True), self.ci_prob, course)
        columns = {"count": np.where(counts.lower == counts.upper, counts.lower, np.nan)}
        for name, values in figures.items():
            is_count = name not in ("p_value", "alert", "log_score")
            columns[name] = as_counted(counts, values) if is_count else counts.by_row(values)
        columns["alert"] = (columns["alert"] == 1) & (counts.lower > columns["limit"])
        columns |= {"shared_alert": self._shared_alerts(), "note": counts.notes}
        return hide(with_ids(counts.titled(counts.ids), columns), self.result.counts.mask_below)
