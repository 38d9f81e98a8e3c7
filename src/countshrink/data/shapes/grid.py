"""Every series in every period: the rows that a table would have if it listed its zeros."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from countshrink.common import limits
from countshrink.common.messages import listing
from countshrink.data.placing.readings import check_number
from countshrink.data.shapes.panel import Panel
from countshrink.errors import InputError
from countshrink.read.columns import first_rows, group_codes, read_ids, varies
from countshrink.read.ids import id_text


def check_size(rows: int) -> None:
    """Refuse a grid that is too large."""
    if rows > limits.ROWS:
        raise InputError(
            f"With its zeros the table has {rows:,} rows, and the limit is {limits.ROWS:,}. Use "
            "longer periods, or fewer strata."
        )


def _distinct(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[~pd.Index(id_text(rows)).duplicated()].reset_index(drop=True)


def _places(rows: pd.DataFrame, among: pd.DataFrame) -> np.ndarray:
    """Each row's place among distinct ones, or -1."""
    return pd.Index(id_text(among)).get_indexer(id_text(rows))


def every_series(panel: Panel, unit_ids: list[str], people: pd.DataFrame | None) -> pd.DataFrame:
    """The data's units, and those of the ``people``, each with every value of the remaining keys.

    A key that follows from the unit, as its region does, keeps that value.
    """
    listed = panel.ids[panel.keys].iloc[first_rows(panel.series)]
    shared = [name for name in panel.keys if people is not None and name in people]
    base = shared or [name for name in unit_ids if name in panel.keys] or panel.keys
    unit = group_codes(listed[base])
    rest = [name for name in panel.keys if name not in base]
    follows = {name: not varies(listed[name], unit, first_rows(unit)).any() for name in rest}
    nested = [name for name in rest if follows[name] and listed[name].nunique() > 1]
    series = _distinct(listed[[*base, *nested]])
    known = _distinct(read_ids(people, base)) if shared else None
    if known is not None:
        new = known[_places(known, _distinct(series[base])) < 0]
        if nested and len(new):
            raise InputError(
                f"Only the data have {listing(nested)}, so it is not known for "
                f"{listing(id_text(new))}, which only the joined table has. Add that column to it."
            )
        series = pd.concat([series, new], ignore_index=True) if len(new) else series
    if crossed := [name for name in rest if name not in nested]:
        values = _distinct(listed[crossed])
        check_size(len(series) * len(values))
        series = series.merge(values, how="cross")
    # The order in which series first have an event would tell which masked counts are 0.
    if (np.diff(panel.series) < 0).any():
        series = series.sort_values(panel.keys, key=lambda values: values.astype(str))
    if known is not None:
        last_if_unknown = _places(series[base], known) % (len(known) + 1)
        series = series.iloc[np.argsort(last_if_unknown, kind="stable")]
    return series[panel.keys]


@dataclass(frozen=True, eq=False)
class Grid:
    """The ``series``, each at the same ``positions`` in time. Cells are numbered in that order."""

    panel: Panel
    series: pd.DataFrame
    positions: np.ndarray

    @classmethod
    def of(cls, panel: Panel, series: pd.DataFrame, unbroken: bool) -> Grid:
        """In the table's periods, or if ``unbroken``, in all from its first to its last."""
        positions = np.unique(panel.positions)
        gaps = np.diff(positions).round(6)
        if unbroken and panel.calendar and len(gaps) and (gaps % 1 == 0).all():
            step = 1 if panel.calendar.is_dated else np.gcd.reduce(gaps.astype(np.int64))
            number = round(gaps.sum() / step) + 1
            check_number(number, panel.calendar.name)
            positions = positions[0] + step * np.arange(number)
        return cls(panel, series, positions)

    def __len__(self) -> int:
        return len(self.series) * len(self.positions)

    @cached_property
    def series_of(self) -> np.ndarray:
        """The series of each of the table's rows."""
        panel = self.panel
        listed = panel.ids[panel.keys].iloc[first_rows(panel.series)]
        return _places(listed, self.series)[panel.series]

    @cached_property
    def period_of(self) -> np.ndarray:
        """The number of its period."""
        return self.positions.searchsorted(self.panel.positions - 1e-6)

    @cached_property
    def cell_of(self) -> np.ndarray:
        """Its cell."""
        return self.series_of * len(self.positions) + self.period_of
