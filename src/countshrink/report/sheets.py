"""The page's tables: the fit's rows, its units over all periods, and any monitored rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array, Mask
from countshrink.data.counts import Counts
from countshrink.decisions.alerts import as_counted
from countshrink.decisions.masking import hide
from countshrink.decisions.monitoring import Monitoring
from countshrink.decisions.patterns import full_table
from countshrink.decisions.units import unit_sums, unit_table
from countshrink.explain.periods import period_noun, time_span
from countshrink.report.subject import Subject
from countshrink.surveillance.history import History


@dataclass(eq=False)
class Sheet:
    """``table`` is in the page's order, and its index is each row's number in ``counts``.

    The arrays are in the order of ``counts``.
    """

    kind: Literal["rows", "units", "monitored"]
    counts: Counts
    table: pd.DataFrame
    flagged: Mask
    #: Each row's number among the page's units.
    unit_of: np.ndarray
    #: Its estimates, which monitored rows lack.
    view: Subject | None = None
    #: Figures that the page has beside the table's own, by name.
    extras: dict[str, Array] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        """A column's figures, with none in a masked row."""
        if name in self.extras:
            return np.where(self.counts.masked, np.nan, self.extras[name])
        column = self.table[name].reindex(range(len(self.counts)))
        return column.to_numpy(float, na_value=np.nan)

    def __contains__(self, name: str) -> bool:
        return name in self.extras or name in self._results

    @cached_property
    def _results(self) -> list[str]:
        names = list(self.table.columns)
        return names[names.index("count") :]


class Period(NamedTuple):
    """What the reader can choose to see: a ``span`` of a sheet's table.

    ``when`` follows a word, as in " in 1988". ``position`` is None for all periods together.
    """

    sheet: Sheet
    span: slice
    label: str = ""
    when: str = ""
    position: float | None = None

    @property
    def rows(self) -> np.ndarray:
        """Their numbers, in the page's order."""
        return self.sheet.table.index.to_numpy()[self.span]


def _by_period(counts: Counts, table: pd.DataFrame) -> pd.DataFrame:
    if counts.structure is None:
        return table
    return table.iloc[np.argsort(counts.structure.position_of[table.index], kind="stable")]


def _estimated(
    kind: Literal["rows", "units"], view: Subject, table: pd.DataFrame, unit_of: np.ndarray
) -> Sheet:
    """By EB05, or else with the flagged rows first."""
    if view.rule is None:
        table = table.iloc[np.append(view.surest(), np.flatnonzero(~view.flagged))]
    table = _by_period(view.counts, hide(table, view.counts.mask_below))
    sheet = Sheet(kind, view.counts, table, view.flagged, unit_of, view)
    if view.has_own_baselines:
        sheet.extras["baseline"] = view.baseline_rates * view.rate_scale
    return sheet


def _monitored(monitoring: Monitoring, unit_of: np.ndarray) -> Sheet:
    counts, table = monitoring.counts, monitoring.rows
    assert counts.structure is not None
    flagged = table["alert"].to_numpy(bool, na_value=False)
    strength = np.where(flagged, table["p_value"].to_numpy(float, na_value=np.nan), np.inf)
    table = table.iloc[np.argsort(strength, kind="stable")]
    positions = counts.structure.position_of
    table = table[np.isin(positions[table.index], positions[counts.fitted])]
    sheet = Sheet("monitored", counts, _by_period(counts, table), flagged, unit_of)
    sheet.extras["exposure"] = counts.exposure
    return sheet


def _units_of(counts: Counts) -> pd.DataFrame:
    """Each unit's ids, and then what a plot calls it. With effects, its label is the index."""
    table = pd.concat([counts.ids_by_unit, pd.Series(counts.names_by_unit)], axis=1).astype(str)
    return table.set_axis(counts.structure.units) if counts.structure else table


class Sheets:
    """``ids`` and ``names`` have a row for each unit of any sheet."""

    def __init__(self, subject: Subject, monitoring: Monitoring | None) -> None:
        result, counts, options = subject.result, subject.counts, subject.options
        table = full_table(result, options, subject.rule)
        view = subject.showing(counts, table, subject.baseline_rates)
        unit_of = counts.structure.unit_of if counts.structure else np.arange(len(counts))
        self.rows = _estimated("rows", view, table, unit_of)
        self.units: Sheet | None = None
        self.monitored: Sheet | None = None
        units = _units_of(counts)
        if counts.calendar:
            history = History.of(result)
            self.rows.extras["usual"] = as_counted(counts, history.usual_counts(history.course))
        if counts.calendar and subject.rule is None:
            sums, table = unit_sums(result), unit_table(result, options, table)
            view = subject.showing(subject.renamed(sums.counts), table, sums.baseline_rates)
            self.units = _estimated("units", view, table, np.arange(len(table)))
        if monitoring and (later := monitoring.counts.structure):
            new = _units_of(monitoring.counts)
            if new.shape[1] < units.shape[1]:  # New rows need no label.
                new.insert(new.shape[1] - 1, counts.spec.label, "")
            units = pd.concat(
                [units, new[~new.index.isin(units.index)].set_axis(units.columns, axis=1)]
            )
            unit_of = units.index.get_indexer(later.units)[later.unit_of]
            self.monitored = _monitored(monitoring, unit_of)
        self.ids, self.names = units.iloc[:, :-1], units.iloc[:, -1].to_numpy()
        self.every = [sheet for sheet in (self.units, self.rows, self.monitored) if sheet]

    @cached_property
    def periods(self) -> list[Period]:
        """In the order in which they are offered."""
        counts, periods = self.rows.counts, []
        for sheet in self.every:
            whole, structure = slice(0, len(sheet.table)), sheet.counts.structure
            if sheet.kind == "units":
                periods.append(
                    Period(sheet, whole, f"All {period_noun(counts)}s", time_span(counts))
                )
            elif structure is None or structure.calendar is None:
                periods.append(Period(sheet, whole))
            else:
                in_order = structure.position_of[sheet.table.index]
                positions, starts = np.unique(in_order, return_index=True)
                for position, start, stop in zip(
                    positions, starts, [*starts[1:], whole.stop], strict=True
                ):
                    label = str(structure.period_labels[position])
                    span = slice(int(start), int(stop))
                    periods.append(Period(sheet, span, label, f" in {label}", float(position)))
        return periods

    @property
    def first(self) -> int:
        """The period that the page opens on: the latest monitored one, or else all together."""
        return 0 if self.units and not self.monitored else len(self.periods) - 1
