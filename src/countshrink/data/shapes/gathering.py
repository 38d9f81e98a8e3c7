"""``every=``: gather dates into weeks, months, quarters or years."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from countshrink.common import limits
from countshrink.common.messages import listing, option, shown, warn
from countshrink.data.placing.periods import Calendar, on_scale, period_text
from countshrink.data.placing.reading import calendar_of
from countshrink.data.placing.readings import are_local_midnights, called, read_calendar
from countshrink.data.placing.spellings import CLOCK
from countshrink.data.placing.weeks import WEEKS
from countshrink.data.table import Table
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import column, read_ids

#: pandas' name for each length of period, and the calendar in which we write such periods.
_LENGTHS = {
    "week": ("W-SUN", Calendar([], "days", "ISO weeks", 7.0)),
    "month": ("M", Calendar([], "months", "months")),
    "quarter": ("Q", Calendar([], "months", "quarters", 3.0)),
    "year": ("Y", Calendar([], "numbers", "numbers")),
}
#: A list seems to stop within a period if the rest of it should have had so many cases.
_MISSED_CASES = 7


def _days_as_written(values: pd.Series) -> pd.Series:
    """Dates without their time of day, unless that says which day they are."""
    if values.dtype.kind == "M" and values.nunique() > limits.PERIODS:
        values = values.dt.tz_localize(None).dt.normalize()
    text = period_text(values.to_frame())
    if are_local_midnights(text[: limits.PERIODS].unique().tolist()):
        return text
    return pc.replace_substring_regex(numbers.as_text(text), CLOCK, "").to_pandas()


def _needs_gathering(calendar: Calendar, every: str, labels: pd.Series) -> bool:
    """False if the periods are already those. They are refused if they do not nest in them."""
    is_dated = calendar.is_dated and calendar.reader not in WEEKS
    too_long = {"months": ["week"], "quarters": ["week", "month"]}.get(calendar.reader, [])
    if is_dated and len(calendar.columns) == 1 and every not in too_long:
        return True
    if calendar.is_dated:
        own = "week" if calendar.reader in WEEKS else calendar.length
    elif calendar.span or labels.str.fullmatch(r"(1[6-9]|20)\d\d").all():
        own = "year"
    else:
        are_parts = labels.str.fullmatch(r"\d\d?").all()
        own = called(calendar.name) or (every if are_parts else "")
    if own == every:
        return False
    raise InputError(
        f"{listing(calendar.columns)} was read as {calendar.reader or 'labels'}, such as "
        f"{listing(labels[:1])}, which cannot be gathered by {option('every', every)}. Give one "
        "column of dates, or leave that option out."
    )


def _warn_of_parts(days: pd.DatetimeIndex, frequency: str, table: Table) -> None:
    """Warn if the ``days`` that the table covers begin late in a period, or end early in one."""
    spec = table.spec
    if spec.trials is not None or spec.case_mix:  # What the events are out of is cut short too.
        return
    days = days.unique().sort_values()
    periods = days.to_period(frequency)
    gaps = np.diff(days) / pd.Timedelta(days=1)
    # Cases come at random, so a few empty days show nothing.
    least = _MISSED_CASES * gaps.sum() / len(table.frame) if spec.cases else 0
    rests = {"first": days[0] - periods[0].start_time, "last": periods[-1].end_time - days[-1]}
    for which, rest in rests.items():
        if len(gaps) and rest.days >= max(least, gaps.min()):
            warn(
                f"The dates in '{shown(spec.time[0])}' cover only a part of the {which} "
                f"{spec.every}, so its rates may be too low. If so, remove its rows."
            )


def _days_covered(calendar: Calendar, positions: np.ndarray) -> pd.DatetimeIndex:
    if calendar.scale == "days":
        return pd.DatetimeIndex(map(calendar.start, positions))
    start, stop = map(calendar.start, (positions.min(), positions.max() + 1))
    return pd.date_range(start, stop, inclusive="left")


def gathered(table: Table, keys: list[str]) -> tuple[Table, Calendar | None]:
    """With the periods that ``every`` names in place of the dates; and their calendar, if so."""
    frame, spec = table.frame, table.spec
    every = spec.every or ""
    ids = read_ids(frame, [*keys, *spec.time])
    if len(spec.time) > 1:
        calendar = calendar_of(frame, ids, spec.time, every)
        _needs_gathering(calendar, every, period_text(ids[calendar.columns]))
        return table, None
    (name,) = spec.time
    text = _days_as_written(ids[name])
    if (text == "").any():
        calendar_of(frame, ids, spec.time, every)  # This says where.
    codes, distinct = pd.factorize(text)
    labels = pd.DataFrame({name: distinct})
    calendar = read_calendar(labels, every=every)
    if spec.cases and calendar.reader.endswith("first"):  # Cases fall on any day, whatever `every`.
        calendar = read_calendar(labels)
    if not _needs_gathering(calendar, every, labels[name]):
        return table, None

    frequency, ours = _LENGTHS[every]
    positions = calendar.positions(labels)
    periods = pd.DatetimeIndex(map(calendar.start, positions)).to_period(frequency)
    merges = periods.nunique() < len(periods)
    if merges and not spec.cases and calendar.length == "week" and every != "year":
        raise InputError(
            f"'{shown(name)}' holds weeks, of which one {every} has more than another, so their "
            "sums would not compare. Leave out --every (in Python, every=)."
        )
    if merges:
        _warn_of_parts(_days_covered(calendar, positions), frequency, table)

    def label(start: datetime) -> str | float:
        return (
            start.year if every == "year" else ours.label(on_scale(start, ours.scale) / ours.step)
        )

    written = pd.Series(list(map(label, periods.start_time.to_pydatetime())))
    table = table.with_column(column(frame, name).name, written.iloc[codes])
    if merges and not (spec.cases or spec.sums_rows or spec.has_case_mix or ids.duplicated().any()):
        # Each day has trials of its own, where a population is the same people every day.
        summing: dict[str, Any] = {"sum_counts" if spec.trials is None else "sum_repeats": True}
        table = replace(table, spec=replace(spec, **summing))
    return table, replace(ours, columns=[name])
