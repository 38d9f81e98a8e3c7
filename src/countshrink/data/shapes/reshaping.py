"""Bring a table to a count for each unit and period, or refuse one that only seems to have that."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.common.messages import listing, option, warn
from countshrink.data import cells
from countshrink.data.conditions import Condition
from countshrink.data.hidden.suppression import hidden_kinds
from countshrink.data.joining import Second
from countshrink.data.placing.periods import Calendar
from countshrink.data.placing.readings import called, holds_periods
from countshrink.data.rows import Rows
from countshrink.data.shapes import absent, cases, running
from countshrink.data.shapes.gathering import gathered
from countshrink.data.shapes.grid import Grid, every_series
from countshrink.data.shapes.panel import Panel
from countshrink.data.table import SETTLED, Table
from countshrink.data.totals import find_totals
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import column, first_rows, group_codes, names_in, read_ids, varies
from countshrink.read.ids import id_text
from countshrink.read.names import candidates

#: So many cases beyond one a unit show that a column describes the units, and not the cases.
_TELLING_CASES = 8


class _Reshaping:
    """``whole`` is the table before the ``conditions`` of ``where`` narrowed it."""

    def __init__(
        self, keys: list[str], seconds: list[Second], whole: Table, conditions: list[Condition]
    ) -> None:
        self.keys = [
            name for name in dict.fromkeys(keys) if candidates(names_in(whole.frame), name)
        ]
        self.seconds = list(seconds)
        self.whole = whole
        self.conditions = conditions

    def populations(self, table: Table) -> int | None:
        """Which second table lists the units: the one with their exposures, or else the first."""
        sizes = table.spec.measures[1:]
        if any(candidates(names_in(table.frame), name) for name in sizes):
            return None
        for k, second in enumerate(self.seconds):
            if not sizes or any(candidates(second.frame.columns, name) for name in sizes):
                self.seconds[k], _ = second.keyed_like(table.frame, [*self.keys, *table.spec.time])
                return k
        return None

    def grid(self, table: Table, panel: Panel, k: int | None, unbroken: bool) -> Grid:
        others = None
        if k is not None:
            people = self.seconds[k].frame[self.seconds[k].chosen]
            shared = [name for name in panel.keys if name in people]
            others = read_ids(people, shared) if shared else None
        series = every_series(panel, table.spec.unit_ids, others)
        # The order in which series first have an event would tell which masked counts are 0.
        if (np.diff(panel.series) < 0).any():
            series = series.sort_values(panel.keys, key=lambda values: values.astype(str))
        if others is not None:
            known = pd.Index(id_text(others)).unique()
            place = known.get_indexer(id_text(series[list(others)]))
            series = series.iloc[np.argsort(place % (len(known) + 1), kind="stable")]
        return Grid.of(panel, series, unbroken and not self.picks_periods())

    def picks_periods(self) -> bool:
        """Whether ``where`` may have left a gap among the periods."""
        names = [one.column for one in self.conditions if one.value]
        gapped = {one.column for one in self.conditions if one.value and not one.equal}
        gapped |= {name for name in names if names.count(name) > 1}
        return any(holds_periods(column(self.whole.frame, name)) for name in gapped)

    def leave_out_totals(self, table: Table, k: int) -> None:
        """A total among the populations would pass for a large unit with no events."""
        second, spec = self.seconds[k], table.spec
        if spec.keep_totals or len(spec.exposures) != 1:
            return
        people = second.frame[second.chosen]
        ids = read_ids(people, [name for name in (*self.keys, *spec.time) if name in people])
        size = numbers.parse(column(people, spec.exposures[0]), second.style, spec.missing)[0]
        none = np.zeros(len(size), bool)
        listed = Rows(ids, size, size, none, np.ones(len(size)), ids[[]], none)
        try:
            totals = find_totals(people, listed, spec.exposures)
        except InputError as error:
            raise InputError(f"In the joined table: {error}") from None
        kept = np.ones(len(second.frame), bool)
        kept[second.chosen] = ~totals
        self.seconds[k] = second._replace(frame=second.frame[kept], chosen=second.chosen[kept])

    def refuse_units_left_out(self, table: Table, k: int) -> None:
        """Units that ``where`` took from the data alone would come back with no events."""
        frame = self.whole.frame
        people = self.seconds[k].frame
        unit = group_codes(read_ids(frame, table.spec.unit_ids))
        first = first_rows(unit)
        if table.spec.cases and len(unit) - len(first) < _TELLING_CASES:
            return
        for one in self.conditions:
            values = column(frame, one.column)
            of_units = values.nunique() > 1 and not varies(values, unit, first).any()
            if of_units and not candidates(people.columns, one.column):
                raise InputError(
                    f"{option('where', str(one))} chooses units, but the joined table has no "
                    f"{listing([one.column])}, so its other units would be fitted with no events. "
                    "Add that column to it, or keep only the chosen units in it."
                )

    def filled(self, table: Table, k: int | None, calendar: Calendar | None = None) -> Table:
        """With a row of 0 wherever one is absent."""
        spec = table.spec
        if k is not None:
            self.refuse_units_left_out(table, k)
            self.leave_out_totals(table, k)
        panel = Panel.of(table, self.keys)
        panel = replace(panel, calendar=calendar or panel.calendar)
        if not spec.cases and k is None and panel.calendar is None and len(panel.keys) < 2:
            raise InputError(
                f"{option('absent', 'zero')} needs to know which rows are absent. Give --time, or "
                "--join a table with every unit's exposure, and leave that column out of the data."
            )
        found = cells.peek_at_counts(column(table.frame, spec.count), panel.ids, table.style, spec)
        counts = found[0] if found else np.zeros(len(table.frame))
        joined = pd.Index([name for second in self.seconds for name in second.frame.columns])
        return absent.with_zeros(table, self.grid(table, panel, k, unbroken=True), counts, joined)

    def counted(self, table: Table) -> Table:
        """From a row for each case."""
        spec = table.spec
        cases.refuse_blanks(table, [*self.keys, *spec.time])
        if (k := self.populations(table)) is not None:
            people = self.seconds[k].frame
            table = cases.in_bands(cases.as_in(table, people, self.keys), people)
        table, calendar = gathered(table, self.keys) if spec.every else (table, None)
        table = cases.counted(table, self.keys)
        if spec.absent != "missing":
            table = self.filled(table, k, calendar)
        if spec.truncated is not None:
            return table
        if k is None and not spec.strata and (table.frame[spec.count] > 0).all() and not spec.time:
            reason = "since a list of cases has no row for a unit with none"
            return replace(table, spec=spec.assuming("truncated", 1, reason))
        if k is None:
            warn(
                "A unit with no case is not in the list, so the rates of small units are too high. "
                "Give every unit, with its exposure, in a table for --join (in Python, join=)."
            )
        return replace(table, spec=replace(spec, truncated=0))

    def check(self, table: Table) -> None:
        """Refuse a running total, and a table that omits its zeros, unless an option says so."""
        frame, spec = table.frame, table.spec
        if not (spec.time or self.seconds or spec.sums_rows or len(self.keys) > 1):
            return
        try:
            panel = Panel.of(table, self.keys)
            count = column(frame, spec.count)
        except InputError:  # Reading the table in full will say why.
            return
        if not (found := cells.peek_at_counts(count, panel.ids, table.style, spec)):
            return
        lower, upper, marked = found
        counts = np.where(lower == upper, lower, np.nan)
        if panel.calendar and spec.cumulative is None:
            running.refuse_a_running_total(str(count.name), counts, panel)
        is_told = (
            spec.absent or spec.truncated is not None or hidden_kinds(frame.attrs.get("notes", ()))
        )
        # Absent rows add nothing to a sum of counts, and margins allow for them.
        is_harmless = (spec.sum_counts and not spec.time) or not (spec.time or spec.measures[1:])
        if is_told or is_harmless or marked.any() or np.nanmin(lower, initial=np.inf) != 1:
            return
        grid = None
        with suppress(InputError):
            grid = self.grid(table, panel, self.populations(table), unbroken=False)
        if grid is not None:
            absent.refuse_omitted_zeros(str(count.name), counts, grid)

    def with_years(self, table: Table) -> Table:
        """With each period's year, where a second table has a row for each year."""
        spec = table.spec
        columns = (name for second in self.seconds for name in second.frame.columns)
        name = next((name for name in columns if called(name) == "year"), None)
        if name is None or not spec.time or candidates(spec.time, name):
            return table
        own = [table.frame[found] for found in candidates(table.frame.columns, name)]
        if (own and not own[0].hasnans) or any(
            candidates(second.frame.columns, spec.time[-1]) for second in self.seconds
        ):
            return table
        panel = Panel.of(table, self.keys)
        codes, positions = pd.factorize(panel.positions)
        assert panel.calendar is not None
        years = pd.Series([str(panel.calendar.label(at))[:4] for at in positions])
        if not years.str.fullmatch(r"(1[6-9]|20)\d\d").all():
            return table
        return table.with_column(own[0].name if own else name, years.astype(int).iloc[codes])


def reshaped(
    table: Table,
    keys: list[str],
    seconds: list[Second],
    whole: Table,
    conditions: list[Condition],
    check: bool,
) -> tuple[Table, list[Second]]:
    """The table as its options say to reshape it, and the tables that are then joined to it.

    ``keys`` name each row's series. With ``check``, a shape that no option declares is refused.
    """
    steps = _Reshaping(keys, seconds, whole, conditions)
    frame, spec = table.frame, table.spec
    if spec.cases or spec.every or spec.absent == "zero":
        table = replace(table, frame=frame.reset_index() if any(frame.index.names) else frame)
        for name in spec.unit_ids[:1]:
            column(table.frame, name)  # Refuses a misspelt name.
    if spec.cases:
        return steps.with_years(steps.counted(table)), steps.seconds
    if spec.cumulative:
        table = running.differenced(table, Panel.of(table, steps.keys))
    if check and SETTLED not in frame.attrs:
        steps.check(table)
    if spec.absent == "zero":
        table = steps.filled(table, steps.populations(table))
    elif spec.absent == "missing" and spec.truncated is None:
        table = replace(table, spec=replace(spec, truncated=0))
    if spec.every:
        table, _ = gathered(table, steps.keys)
    return steps.with_years(table), steps.seconds
