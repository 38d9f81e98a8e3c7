"""Put periods on a line: years, dates, or labels that have an order."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, shown
from countshrink.errors import InputError
from countshrink.read import numbers

_MONTHS = "january february march april may june july august september october november december"
_MIDNIGHT = re.compile(r"[ T]00:00:00([+-]\d\d:\d\d|Z)?$")
_LENGTHS = {("months", 12): "year", ("months", 3): "quarter", ("months", 1): "month"}
_LENGTHS |= {("days", 7): "week", ("days", 1): "day"}


def _dates(text: pd.Series, pattern: str, layout: str, end: str = "") -> pd.Series:
    matching = text.where(text.str.fullmatch(pattern)) + end
    return pd.to_datetime(matching, format=layout, errors="coerce", utc=True).dt.tz_localize(None)


def _quarters(text: pd.Series) -> pd.Series:
    parts = text.str.replace(r"(?i)^(q\d)\W*(\d{4})$", r"\2\1", regex=True)
    parts = parts.str.extract(r"(?i)^(\d{4})\W*q([1-4])$").astype(float)
    parts = pd.DataFrame({"year": parts[0], "month": 3 * parts[1] - 2, "day": 1})
    return pd.to_datetime(parts, errors="coerce")


def _spans(text: pd.Series) -> pd.Series:
    """The first year of ``2019/20`` or ``2001-2003``."""
    first, last = text.str.extract(r"^(\d{4})\s*[-/–]\s*(\d\d|\d{4})$").astype(float).T.to_numpy()
    return pd.Series(first).where((last == (first + 1) % 100) | (last > first))


def _numbered(text: pd.Series) -> pd.Series:
    """The number in ``week 3``, where every label has the same words."""
    parts = text.str.extract(r"^(\D*)(\d+)(\D*)$")
    alike = parts[0].nunique() == parts[2].nunique() == 1
    return parts[1].astype(float) * (1.0 if alike else np.nan)


def _month_names(text: pd.Series) -> pd.Series:
    known = {n: k for k, name in enumerate(_MONTHS.split(), 1) for n in (name, name[:3])}
    return text.str.lower().map(known).astype(float)


_SLASHED = r"\d\d?[/.]\d\d?[/.]\d{4}"
#: Ways to read a label as a date or a number. The first that reads every label is taken.
_READERS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "spans": _spans,
    "iso": partial(_dates, pattern=r"\d{4}-\d\d(-\d\d.*)?", layout="ISO8601"),
    "packed days": partial(_dates, pattern=r"(19|20)\d{6}", layout="%Y%m%d"),
    "packed months": partial(_dates, pattern=r"(19|20)\d{4}", layout="%Y%m"),
    "packed weeks": partial(_dates, pattern=r"(19|20)\d{4}", layout="%G%V %u", end=" 1"),
    "numbers": partial(pd.to_numeric, errors="coerce"),
    "quarters": _quarters,
    "weeks": lambda text: _dates(text.str.replace("-", ""), r"\d{4}W\d\d", "%GW%V %u", " 1"),
    "short months": partial(_dates, pattern=r"\w{3} \d{4}", layout="%b %Y"),
    "long months": partial(_dates, pattern=r"\w+ \d{4}", layout="%B %Y"),
    "month first": partial(_dates, pattern=_SLASHED, layout="%m/%d/%Y"),
    "day first": lambda text: _dates(text.str.replace(".", "/"), _SLASHED, "%d/%m/%Y"),
    "month names": _month_names,
    "numbered": _numbered,
}


def period_text(values: Any) -> pd.Series:
    """Periods as text. A date loses a time of midnight, in any zone."""
    codes, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
    text = (numbers.spell(value).strip() if pd.notna(value) else "" for value in distinct)
    return pd.Series(np.array([_MIDNIGHT.sub("", one) for one in text], object)[codes])


def _count(dates: pd.Series, scale: str) -> Array:
    if scale == "months":
        return (12 * dates.dt.year + dates.dt.month).to_numpy(float)
    return ((dates - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(float)


@dataclass(frozen=True)
class Calendar:
    """How the column ``name`` is read. ``step`` of its ``scale`` make one period.

    The scale is ``"numbers"``, ``"months"``, ``"days"``, or ``"labels"``, which are in ``order``.
    """

    name: str
    scale: str
    reader: str = ""
    step: float = 1.0
    order: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, column: pd.Series) -> Calendar:
        """The calendar of a column of periods, none of them empty."""
        text = pd.Series(period_text(column).unique(), dtype=object)
        readings = {reader: read(text) for reader, read in _READERS.items()}
        whole = [reader for reader, values in readings.items() if values.notna().all()]
        # Labels that a user has put in order keep it, unless they are plainly dates or numbers.
        if getattr(column.dtype, "ordered", False) and set(whole) <= {"month names", "numbered"}:
            return cls(name, "labels", order=period_text(column.cat.categories).tolist())
        if not whole or {"month first", "day first"} <= set(whole):
            odd = min((text[values.isna()] for values in readings.values()), key=len)
            raise InputError(
                f"The order of the periods in '{shown(name)}' is not clear, as for "
                f"{listing(odd if len(odd) else text)}. Write them as numbers, or as dates such as "
                "2020-03-31, 2020-03, 2020-Q1 or 2020-W05. In Python, an ordered Categorical "
                "serves too."
            )
        values = readings[whole[0]]
        if values.dtype.kind != "M":
            return cls(name, "numbers", whole[0])
        monthly = (values.dt.day.nunique() == 1 or values.dt.is_month_end.all()) and (
            values == values.dt.normalize()
        ).all()
        scale = "months" if monthly else "days"
        gaps = np.diff(np.unique(_count(values, scale)))
        step = np.gcd.reduce(gaps.astype(int)) if (gaps % 1 == 0).all() else 1
        return cls(name, scale, whole[0], float(max(step, 1)))

    def positions(self, values: Any) -> Array:
        """Where these periods lie, counted in periods. One unknown label is the next in order."""
        codes, distinct = pd.factorize(period_text(values))
        text = pd.Series(distinct, dtype=object)
        if self.scale == "labels":
            found = text.map({label: k for k, label in enumerate(self.order)}).astype(float)
            found = found.fillna(len(self.order)) if found.isna().sum() == 1 else found
        else:
            # What :meth:`label` writes is read too.
            found = _READERS[self.reader](text)
            found = found.fillna(_READERS["numbers" if self.scale == "numbers" else "iso"](text))
            if self.scale != "numbers":
                found = pd.Series(_count(found, self.scale))
        if not np.isfinite(found).all():
            raise InputError(
                f"'{shown(self.name)}' cannot be {listing(text[~np.isfinite(found)])}. Write each "
                "period as those of the fit are written."
            )
        return found.to_numpy(float)[codes] / self.step

    def label(self, position: float) -> str | float:
        """The name of a period that the data do not have."""
        at = position * self.step
        if self.scale == "months":
            return f"{(round(at) - 1) // 12}-{(round(at) - 1) % 12 + 1:02}"
        if self.scale == "days":
            return str((pd.Timestamp(0) + pd.Timedelta(days=round(at, 6))).date())
        if self.scale == "labels":
            return self.order[int(at)] if at < len(self.order) else f"after {self.order[-1]}"
        return int(at) if at % 1 == 0 else float(f"{at:.12g}")

    @property
    def length(self) -> str:
        """What a change is counted per, as in ``per year``."""
        if self.scale in ("months", "days"):
            return _LENGTHS.get((self.scale, int(self.step)), f"{self.step:g} {self.scale}")
        if self.reader == "spans":
            return "year"
        return self.name if self.scale == "numbers" else "period"
