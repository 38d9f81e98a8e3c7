"""A table's rows as series over periods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.data.placing.periods import Calendar
from countshrink.data.placing.reading import calendar_of
from countshrink.data.placing.readings import holds_periods
from countshrink.data.table import Table
from countshrink.read.columns import column, group_codes, names_in, read_ids
from countshrink.read.names import candidates, fold


@dataclass(frozen=True, eq=False)
class Panel:
    """``ids`` has each row's ``keys``, which name its series, and then its period if it has one."""

    ids: pd.DataFrame
    keys: list[str]
    calendar: Calendar | None

    @classmethod
    def of(cls, table: Table, keys: Sequence[str]) -> Panel:
        """Keys that only a joined table has are left out."""
        frame, spec = table.frame, table.spec
        keys = [name for name in dict.fromkeys(keys) if candidates(names_in(frame), name)]
        time = spec.time or _unnamed_period(table, keys)
        keys = [name for name in keys if fold(name) not in map(fold, time)]
        keys = keys or spec.unit_ids
        ids = read_ids(frame, [*keys, *time])
        return cls(ids, keys, calendar_of(frame, ids, time, spec.every) if time else None)

    @cached_property
    def series(self) -> np.ndarray:
        """A number for each row's series."""
        return group_codes(self.ids[self.keys])

    @cached_property
    def positions(self) -> Array:
        """Each row's place in time."""
        return self.calendar.positions(self.ids) if self.calendar else np.zeros(len(self.ids))

    @cached_property
    def has_repeats(self) -> bool:
        """Whether a series has two rows in one period."""
        return bool(pd.MultiIndex.from_arrays([self.series, self.positions]).has_duplicates)


def _unnamed_period(table: Table, keys: list[str]) -> list[str]:
    """A column of periods that is among the keys, or over which rows will be summed."""
    frame, spec = table.frame, table.spec
    names = keys[::-1] if len(keys) > 1 else []
    if keys and (spec.sums_rows or spec.strata) and read_ids(frame, keys).duplicated().any():
        taken = {fold(name) for name in (*keys, *spec.measures)}
        plain = (name for name, kind in frame.dtypes.items() if kind.name != "geometry")
        names += [name for name in plain if isinstance(name, str) and fold(name) not in taken]
    return next(([name] for name in names if holds_periods(column(frame, name))), [])
