"""Put periods on a line, and name those that the data do not have."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, shown
from countshrink.data.placing.spellings import SPANS, read_all
from countshrink.data.placing.weeks import WEEKS
from countshrink.errors import InputError
from countshrink.read import numbers

_MIDNIGHT = r"[ T]00:00:00(\.0+)?([+-]\d\d:\d\d|Z)?$"
_EPOCH = datetime(1970, 1, 1)
_LENGTHS = {("months", 12): "year", ("months", 3): "quarter", ("months", 1): "month"}
_LENGTHS |= {("days", 7): "week", ("days", 1): "day"}


def period_text(periods: pd.DataFrame) -> pd.Series:
    """Each row's period as text, with a space between its columns and no time of midnight."""
    parts = []
    for _, values in periods.items():
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        text = pc.replace_substring_regex(numbers.as_text(pd.Series(distinct)), _MIDNIGHT, "")
        parts.append(pd.Series(text.to_numpy(zero_copy_only=False)[codes], dtype=object))
    return parts[0].str.cat(parts[1:], sep=" ") if parts[1:] else parts[0]


def on_scale(value: datetime | float, scale: str) -> float:
    """A moment as a number of months or of days. A number stays as it is."""
    if not isinstance(value, datetime):
        return value
    if scale == "months":
        return 12 * value.year + value.month
    return (value - _EPOCH) / timedelta(days=1)


@dataclass(frozen=True)
class Calendar:
    """How the ``columns`` that hold a period are read. The year's comes first.

    The ``scale`` is ``"numbers"``, ``"months"``, ``"days"``, or ``"labels"``, which are in
    ``order``. ``step`` of it make one period.
    """

    columns: list[str]
    scale: str
    reader: str = ""
    step: float = 1.0
    order: list[str] = field(default_factory=list)
    #: Of spans, how many years the last is after the first.
    span: int = 0

    @property
    def name(self) -> str:
        """The finest of the columns."""
        return self.columns[-1]

    @property
    def is_dated(self) -> bool:
        return self.scale in ("months", "days")

    @property
    def length(self) -> str:
        """What a change is counted per, as in ``per year``."""
        if self.is_dated:
            return _LENGTHS.get((self.scale, int(self.step)), f"{self.step:g} {self.scale}")
        if self.reader in SPANS:
            return "year"
        return self.name if self.reader else "period"

    def positions(self, rows: pd.DataFrame) -> Array:
        """Where the rows' periods lie, counted in periods. One unknown label is next in order."""
        codes, labels = pd.factorize(period_text(rows[self.columns]))
        found = np.array(list(map(self._place, labels)))
        if self.scale == "labels" and np.isnan(found).sum() == 1:
            found = np.nan_to_num(found, nan=len(self.order))
        if np.isnan(found).any():
            raise InputError(
                f"'{shown(self.name)}' cannot be {listing(labels[np.isnan(found)])}. Write each "
                "period as those of the fit are written."
            )
        return found[codes] / self.step

    def _place(self, label: str) -> float:
        if self.scale == "labels":
            return self.order.index(label) if label in self.order else np.nan
        # What :meth:`label` writes is read too.
        others = ("dates", "months") if self.is_dated else ("numbers",)
        for reader in (self.reader, *others):
            if found := read_all(reader, [label]):
                return on_scale(found[0], self.scale)
        return np.nan

    def start(self, position: float) -> datetime:
        """When a dated period begins."""
        at = position * self.step
        if self.scale == "days":
            return _EPOCH + timedelta(days=round(at, 6))
        year, month = divmod(round(at) - 1, 12)
        return datetime(year, month + 1, 1)

    def label(self, position: float) -> str | float:
        """Our own name for a period."""
        at = position * self.step
        if self.scale == "labels":
            return self.order[int(at)] if at < len(self.order) else f"after {self.order[-1]}"
        if self.span:
            first = int(at)
            return (
                f"{first}/{(first + 1) % 100:02}"
                if self.span == 1
                else f"{first}-{first + self.span}"
            )
        if not self.is_dated:
            return int(at) if at % 1 == 0 else float(f"{at:.12g}")
        start = self.start(position)
        if self.reader in WEEKS:
            return "{}-W{:02}".format(*WEEKS[self.reader].week_of(start.date()))
        if self.reader == "quarters":
            return f"{start.year}-Q{(start.month + 2) // 3}"
        return f"{start:%Y-%m}" if self.scale == "months" else f"{start:%Y-%m-%d}"

    def rows(self, periods: Sequence[Any]) -> pd.DataFrame:
        """Periods as the data's columns would hold them, from labels or tuples."""
        if len(self.columns) == 1:
            return pd.DataFrame({self.name: periods})
        cells = [one if isinstance(one, tuple | list) else self._cells(str(one)) for one in periods]
        if any(len(row) != len(self.columns) for row in cells):
            raise InputError(f"A period is a tuple with a value for {listing(self.columns)}.")
        return pd.DataFrame(cells, columns=self.columns)

    def _cells(self, label: str) -> list[Any]:
        if self.is_dated:
            parts = [int(part) for part in re.findall(r"\d+", label)]
            return [*parts, 1][: len(self.columns)] if len(parts) > 1 else parts
        return list(label.rsplit(" ", 1))
