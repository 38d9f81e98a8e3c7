"""The sheets as data for the page's script."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.report.columns import Column, columns_of
from countshrink.report.sheets import Sheet
from countshrink.report.subject import Subject

#: The digits of a figure in a table, and of one that only a plot uses.
_DIGITS, _DRAWN_DIGITS = 5, 4


def as_json(value: Any) -> str:
    """As JSON that cannot end its script element."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")


def numbers(values: Any) -> list[Any]:
    """As JSON can hold them. An infinity is text, which JavaScript reads as one."""
    values = np.asarray(values, float)
    listed = values.astype(object)
    whole = (values == np.rint(values)) & (np.abs(values) < 2**53)
    listed[whole] = values[whole].astype(np.int64)
    listed[np.isnan(values)] = None
    listed[np.isinf(values)] = np.where(values[np.isinf(values)] > 0, "Infinity", "-Infinity")
    return listed.tolist()


def shortened(values: Array, digits: int, ceiling: float = np.inf) -> Array:
    """To so many digits of each value, or of what it lacks of a ceiling, and at least 2 decimals.

    The page rounds again, to fewer. So a value that would land halfway between those stays whole.
    """
    with np.errstate(all="ignore"):
        size = np.minimum(np.abs(values), np.abs(ceiling - values))
        scale = 10 ** np.maximum(digits - 1 - np.floor(np.log10(size)), 2)
        steps = np.rint(values * scale)
        return np.where(np.isfinite(steps) & (steps % 50 != 0), steps / scale, values)


def _values(sheet: Sheet, column: Column) -> list[Any]:
    if column.key in ("signal", "alert"):
        flags = sheet.table[column.key].to_numpy(bool, na_value=False)
        return np.where(flags, column.key, "").tolist()
    if column.kind in ("flag", "text"):
        return sheet.table[column.key].fillna("").tolist()
    values = sheet[column.key][sheet.table.index]
    if column.kind != "exact":
        digits = 10 if column.kind == "size" else _DIGITS
        values = shortened(values, digits, 100 if column.kind == "percentage" else np.inf)
    return numbers(values)


class Payload:
    """A sheet's columns, and the further series that its plots ask for."""

    def __init__(self, subject: Subject, sheet: Sheet) -> None:
        self.sheet, self.columns = sheet, columns_of(subject, sheet)
        numeric = (column.key for column in self.columns if column.kind not in ("flag", "text"))
        self._known = {key: sheet[key] for key in numeric}
        self._drawn: list[str] = []

    def series(self, values: Any) -> str:
        """The key under which the script finds a figure for each row, but for those masked."""
        values = np.where(self.sheet.counts.masked, np.nan, values)
        for key, known in self._known.items():
            if np.allclose(known, values, rtol=1e-9, atol=0, equal_nan=True):
                return key
        self._drawn.append(key := f"drawn {len(self._drawn)}")
        self._known[key] = values
        return key

    def data(self) -> dict[str, Any]:
        """With all the series that have been asked for."""
        sheet, order = self.sheet, self.sheet.table.index
        values = {column.key: _values(sheet, column) for column in self.columns}
        for key in self._drawn:
            values[key] = numbers(shortened(self._known[key][order], _DRAWN_DIGITS))
        return {
            "kind": sheet.kind,
            "units": sheet.unit_of[order].tolist(),
            "columns": [
                {"key": key, "name": name, "kind": kind, "tip": tip}
                for key, name, kind, _, tip in self.columns
            ],
            "values": values,
        }
