"""Bring a table to a count for each unit and period, or refuse one that only seems to have that."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from countshrink.common.messages import option, warn
from countshrink.data import cells
from countshrink.data.conditions import Condition
from countshrink.data.hidden.suppression import hidden_kinds
from countshrink.data.joining import Second
from countshrink.data.placing.periods import Calendar
from countshrink.data.placing.readings import holds_periods
from countshrink.data.shapes import absent, cases, populations, running
from countshrink.data.shapes.gathering import gathered
from countshrink.data.shapes.grid import Grid, every_series
from countshrink.data.shapes.panel import Panel
from countshrink.data.table import SETTLED, Table
from countshrink.errors import InputError
from countshrink.read.columns import column, names_in
from countshrink.read.names import candidates


@dataclass
class Reshaping:
    """What reshaping must know beside the table. It leaves ``seconds`` ready to be joined."""

    #: The columns that name each row's series.
    keys: list[str]
    seconds: list[Second]
    #: The table before the ``conditions`` of ``where`` narrowed it.
    whole: Table
    conditions: list[Condition]

    def __post_init__(self) -> None:
        own = names_in(self.whole.frame)
        self.keys = [name for name in dict.fromkeys(self.keys) if candidates(own, name)]

    def applied_to(self, table: Table, check: bool) -> Table:
        """As its options say. With ``check``, a shape that none of them declares is refused."""
        frame, spec = table.frame, table.spec
        if spec.cases or spec.every or spec.absent == "zero":
            table = replace(table, frame=frame.reset_index() if any(frame.index.names) else frame)
            for name in spec.unit_ids[:1]:
                column(table.frame, name)  # Refuses a misspelt name.
        table = self._from_cases(table) if spec.cases else self._from_counts(table, check)
        return populations.with_years(table, self.keys, self.seconds)

    def _from_counts(self, table: Table, check: bool) -> Table:
        spec = table.spec
        if spec.cumulative:
            table = running.differenced(table, Panel.of(table, self.keys))
        if check and SETTLED not in table.frame.attrs:
            self._check(table)
        if spec.absent == "zero":
            table = self._filled(table, self._people(table, all_are_fitted=True))
        elif spec.absent == "missing" and spec.truncated is None:
            table = replace(table, spec=replace(spec, truncated=0))
        return gathered(table, self.keys)[0] if spec.every else table

    def _from_cases(self, table: Table) -> Table:
        spec = table.spec
        cases.refuse_blanks(table, [*self.keys, *spec.time])
        people = self._people(table, all_are_fitted=spec.absent != "missing")
        if people is not None:
            table = cases.in_bands(cases.as_in(table, people, self.keys), people)
        table, calendar = gathered(table, self.keys) if spec.every else (table, None)
        table = cases.counted(table, self.keys)
        if spec.absent != "missing":
            table = self._filled(table, people, calendar)
        if spec.truncated is not None:
            return table
        if people is None:
            if not (spec.strata or spec.time) and (table.frame[spec.count] > 0).all():
                reason = "since a list of cases has no row for a unit with none"
                return replace(table, spec=spec.assuming("truncated", 1, reason))
            warn(
                "A unit with no case is not in the list, so the rates of small units are too high. "
                "Give every unit, with its exposure, in a table for --join (in Python, join=)."
            )
        return replace(table, spec=replace(spec, truncated=0))

    def _people(self, table: Table, all_are_fitted: bool) -> pd.DataFrame | None:
        """The chosen rows of the second table that lists the units, if there is one."""
        if (k := populations.place_among(self.seconds, table)) is None:
            return None
        people, _ = self.seconds[k].keyed_like(table.frame, [*self.keys, *table.spec.time])
        if all_are_fitted:
            populations.refuse_units_left_out(people, self.whole, self.conditions)
            people = populations.less_totals(people, table, self.keys)
        self.seconds[k] = people
        return people.frame[people.chosen]

    def _filled(
        self, table: Table, people: pd.DataFrame | None, calendar: Calendar | None = None
    ) -> Table:
        """With a row of 0 wherever one is absent."""
        spec = table.spec
        panel = Panel.of(table, self.keys)
        panel = replace(panel, calendar=calendar or panel.calendar)
        if not (spec.cases or people is not None or panel.calendar or len(panel.keys) > 1):
            raise InputError(
                f"{option('absent', 'zero')} needs to know which rows are absent. Give --time, or "
                "--join a table with every unit's exposure, and leave that column out of the data."
            )
        series = every_series(panel, spec.unit_ids, people)
        grid = Grid.of(panel, series, unbroken=not self._picks_periods())
        found = cells.peek_at_counts(column(table.frame, spec.count), panel.ids, table.style, spec)
        counts = found[0] if found else np.zeros(len(table.frame))
        joined = pd.Index([name for second in self.seconds for name in second.frame.columns])
        return absent.with_zeros(table, grid, counts, joined)

    def _picks_periods(self) -> bool:
        """Whether ``where`` may have left a gap among the periods."""
        names = [one.column for one in self.conditions if one.value]
        gapped = {one.column for one in self.conditions if one.value and not one.equal}
        gapped |= {name for name in names if names.count(name) > 1}
        return any(holds_periods(column(self.whole.frame, name)) for name in gapped)

    def _check(self, table: Table) -> None:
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
        least = np.nanmin(lower, initial=np.inf)
        if least != 1 or marked.any() or not _needs_its_zeros(table):
            return
        try:
            series = every_series(panel, spec.unit_ids, self._people(table, all_are_fitted=False))
        except InputError:
            return
        absent.refuse_omitted_zeros(str(count.name), counts, Grid.of(panel, series, unbroken=False))


def _needs_its_zeros(table: Table) -> bool:
    """Whether absent rows would raise the rates, with nothing else to allow for them."""
    spec = table.spec
    if spec.absent or spec.truncated is not None:
        return False
    if hidden_kinds(table.frame.attrs.get("notes", ())):  # It will be fitted as truncated.
        return False
    # They add nothing to a sum of counts, and margins, which have no exposure, allow for them.
    return bool(spec.time or (spec.measures[1:] and not spec.sum_counts))
