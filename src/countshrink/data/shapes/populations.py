"""The joined table that lists every unit, and so shows which the data leave out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from countshrink.common.messages import listing, option
from countshrink.data.conditions import Condition
from countshrink.data.joining import Second
from countshrink.data.placing.readings import called
from countshrink.data.rows import Rows
from countshrink.data.shapes.panel import Panel
from countshrink.data.table import Table
from countshrink.data.totals import find_totals
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import column, first_rows, group_codes, names_in, read_ids, varies
from countshrink.read.names import candidates

#: So many cases beyond one a unit show that a column describes the units, and not the cases.
_TELLING_CASES = 8


def place_among(seconds: Sequence[Second], table: Table) -> int | None:
    """Which second table has the exposures. If the model has none, it is the first."""
    sizes = table.spec.measures[1:]

    def has_sizes(frame: pd.DataFrame) -> bool:
        return any(candidates(names_in(frame), name) for name in sizes)

    if has_sizes(table.frame):
        return None
    return next((k for k, one in enumerate(seconds) if not sizes or has_sizes(one.frame)), None)


def less_totals(people: Second, table: Table, keys: Sequence[str]) -> Second:
    """A total among the populations would pass for a large unit with no events."""
    spec = table.spec
    if spec.keep_totals or len(spec.exposures) != 1:
        return people
    frame = people.frame[people.chosen]
    ids = read_ids(frame, [name for name in (*keys, *spec.time) if name in frame])
    size = numbers.parse(column(frame, spec.exposures[0]), people.style, spec.missing)[0]
    as_counts = Rows(
        ids,
        lower=size,
        upper=size,
        hidden=np.zeros(len(size), bool),
        exposure=np.ones(len(size)),
        covariates=ids[[]],
        notes=np.full(len(size), ""),
    )
    kept = np.ones(len(people.frame), bool)
    try:
        kept[people.chosen] = ~find_totals(frame, as_counts, spec.exposures)
    except InputError as error:
        raise InputError(f"In the joined table: {error}") from None
    return people._replace(frame=people.frame[kept], chosen=people.chosen[kept])


def refuse_units_left_out(people: Second, whole: Table, conditions: Sequence[Condition]) -> None:
    """Units that ``where`` takes from the ``whole`` data alone would come back with no events."""
    conditions = [one for one in conditions if not candidates(people.frame.columns, one.column)]
    if not conditions:
        return
    unit = group_codes(read_ids(whole.frame, whole.spec.unit_ids))
    first = first_rows(unit)
    if whole.spec.cases and len(unit) - len(first) < _TELLING_CASES:
        return
    for one in conditions:
        values = column(whole.frame, one.column)
        if values.nunique() > 1 and not varies(values, unit, first).any():
            raise InputError(
                f"{option('where', str(one))} chooses units, but the joined table has no "
                f"{listing([one.column])}, so its other units would be fitted with no events. "
                "Add that column to it, or keep only the chosen units in it."
            )


def with_years(table: Table, keys: Sequence[str], seconds: Sequence[Second]) -> Table:
    """With each period's year, where a second table has years and not the periods themselves."""
    time = table.spec.time
    columns = [name for second in seconds for name in second.frame.columns]
    name = next((name for name in columns if called(name) == "year"), None)
    if name is None or not time or any(candidates(columns, one) for one in time):
        return table
    own = candidates(table.frame.columns, name)
    if own and not table.frame[own[0]].hasnans:
        return table
    panel = Panel.of(table, keys)
    assert panel.calendar is not None
    codes, positions = pd.factorize(panel.positions)
    years = pd.Series([str(panel.calendar.label(at))[:4] for at in positions])
    if not years.str.fullmatch(r"(1[6-9]|20)\d\d").all():
        return table
    return table.with_column(own[0] if own else name, years.astype(int).iloc[codes])
