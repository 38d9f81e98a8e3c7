"""Find the one way to read a table's periods, or refuse them and name the ways."""

from __future__ import annotations

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from countshrink.common import limits
from countshrink.common.arrays import Array
from countshrink.common.messages import listing, option, shown
from countshrink.data.placing import seasons
from countshrink.data.placing.periods import Calendar, on_scale, period_text
from countshrink.data.placing.spellings import CLOCK, READERS, SPANS, read_all
from countshrink.data.placing.weeks import WEEKS
from countshrink.errors import InputError
from countshrink.read.names import fold

#: What a column's name calls its periods, from the finest.
_CALLED = {
    "week": r"weeks?\b|\b(wk|kw|woche|semana|semaine)\b",
    "month": r"months?\b|\b(mon|mth|monat|mes|mois|ym|yyyymm)\b",
    "quarter": r"quarters?\b|\b(qtr|quartal|trimestre)\b",
    "year": r"years?\b|\b(yr|fy|seasons?|jahr|año|ano|année)\b",
}
_KINDS = {"months": "month", "quarters": "quarter"}
_KINDS |= dict.fromkeys(WEEKS, "week") | dict.fromkeys(SPANS, "year")
#: Readers of bare numbers and names, which say nothing of the year.
_UNDATED = ("numbers", "names of months", "numbered labels")


class _Reading(NamedTuple):
    """A calendar, and each distinct label's place on its scale."""

    calendar: Calendar
    places: Array

    @property
    def gaps(self) -> Array:
        return np.diff(np.unique(self.places))

    @property
    def kind(self) -> str | None:
        return _KINDS.get(self.calendar.reader)

    @property
    def fullness(self) -> float:
        """The share of its periods, from the first to the last, that the table has."""
        calendar, gaps = self.calendar, self.gaps
        if not len(gaps):
            return 1.0
        if not calendar.is_dated:
            step = float(gaps.min())
        elif calendar.length in (*_CALLED, "6 months"):
            step = calendar.step
        else:  # Nobody counts in steps of 39 months.
            step = 7 if calendar.reader in WEEKS else 1
        return round((len(gaps) + 1) / (gaps.sum() / step + 1), 9)


def called(name: str) -> str | None:
    """``"week"``, ``"month"``, ``"quarter"`` or ``"year"``, if a column's name says one."""
    words = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))
    return next((kind for kind, pattern in _CALLED.items() if re.search(pattern, words)), None)


def _all(pattern: str, labels: list[str]) -> bool:
    return all(re.fullmatch(pattern, label) for label in labels)


def are_local_midnights(labels: list[str]) -> bool:
    """Whether moments in UTC keep to one time of day, but for the hour of summer time."""
    clocks = pd.Series(labels, dtype=object).str[11:].unique().tolist()
    pattern = r"|\d\d:(00|15|30|45)(:00(\.0+)?)?(Z|\+00:?00)"
    if len(clocks) > 2 or not any(clocks) or not _all(pattern, clocks):
        return False
    hours = sorted(int(clock[:2] or 0) for clock in clocks)
    return hours != [12] and hours[-1] - hours[0] in (0, 1, 23)


def _readers_for(labels: list[str]) -> list[str]:
    """The readers, less those that would take the labels for less than they say."""
    unsuited = {"dates", "local midnights in UTC", "times"}
    if are_local_midnights(labels):
        dated = "local midnights in UTC"
    else:
        days = {re.sub(CLOCK, "", label) for label in labels}
        dated = "times" if len(days) < len(labels) else "dates"
    unsuited.remove(dated)
    if dated != "dates":
        unsuited |= {"dates, day first", "dates, month first"}
    is_packed = _all(r"(19|20)(\d{4}|\d{6})", labels)
    if len(labels) < 2:  # 2021 alone is a year.
        unsuited.add("spans of two-digit years")
    if is_packed:
        unsuited.add("numbers")
    if is_packed or _all(r"-?\d+", labels) or len({re.sub(r"\d+", "", one) for one in labels}) > 1:
        unsuited.add("numbered labels")
    return [reader for reader in READERS if reader not in unsuited]


def _reading(columns: list[str], reader: str, labels: list[str]) -> _Reading | None:
    values = read_all(reader, labels)
    if len(values) < len(labels):
        return None
    if not (moments := [value for value in values if isinstance(value, datetime)]):
        spans = map(SPANS[reader], labels) if reader in SPANS else [(0, 0)]
        lengths = {last - first for first, last in spans}
        # Two digits are a last year only if all the spans are as long.
        if len(lengths) > 1 and not _all(r".*\d{4}.*\d{4}", labels):
            return None
        calendar = Calendar(columns, "numbers", reader, span=min(lengths))
        return _Reading(calendar, np.array(values, dtype=float))
    days = pd.DatetimeIndex(moments)
    same_day = days.day.nunique() == 1 or days.is_month_end.all()
    scale = "months" if same_day and days.is_normalized and reader not in WEEKS else "days"
    places = np.array([on_scale(moment, scale) for moment in moments], dtype=float)
    gaps = np.diff(np.unique(places))
    step = np.gcd.reduce(gaps.astype(int)) if (gaps % 1 == 0).all() else 1
    least = 7 if reader in WEEKS else 3 if reader == "quarters" else 1
    return _Reading(Calendar(columns, scale, reader, float(max(step, least))), places)


def _readings(columns: list[str], labels: list[str]) -> list[_Reading]:
    """Every distinct way to read the labels. Of the ways to number weeks, one stands for all."""
    found = list(filter(None, (_reading(columns, one, labels) for one in _readers_for(labels))))
    if weekly := [reading for reading in found if reading.kind == "week"]:
        unbroken = max(weekly, key=lambda reading: (reading.gaps == 7).sum())
        found = [reading for reading in found if reading.kind != "week" or reading is unbroken]
    if _all(r"[A-Za-z]+\W*\d\d", labels):  # Nov-19 may as well be a day.
        found = [one for one in found if one.calendar.length == "month" or not one.kind]
        found = [one for one in found if one.fullness > 0.5 or not one.kind]
    if any(reading.calendar.reader not in _UNDATED for reading in found):
        found = [reading for reading in found if reading.calendar.reader != "numbered labels"]
    distinct: dict[bytes, _Reading] = {}
    for reading in found:
        distinct.setdefault(reading.places.tobytes(), reading)
    return list(distinct.values())


def _chosen(readings: list[_Reading], labels: list[str], kind: str | None) -> list[_Reading]:
    """The readings that the periods' ``kind`` and their gaps leave, the likeliest first."""
    if of_kind := [one for one in readings if kind and kind in (one.kind, one.calendar.length)]:
        readings = [one for one in of_kind if one.kind == kind] or of_kind
    elif kind not in (None, "year") and _all(r"[\d\W]+", labels):
        readings = [one for one in readings if not one.kind]
    if _all(r"\d{4}[-/]\d\d", labels) and any(one.kind == "month" for one in readings):
        readings = [one for one in readings if one.kind not in ("week", "quarter")]
    readings = sorted(readings, key=lambda reading: -reading.fullness)
    best = readings[0].fullness if readings else 0
    return [one for one in readings if one.fullness >= (1 if best == 1 else best / 2)]


def _refuse_unclear(columns: list[str], labels: list[str], rivals: list[_Reading]) -> InputError:
    name = listing(columns)
    if rivals:
        ways = " or as ".join(one.calendar.reader.removeprefix("ISO ") for one in rivals)
        kinds = [one.kind or one.calendar.length for one in rivals]
        telling = [kind for kind in kinds if kind in _CALLED and kinds.count(kind) == 1]
        fix = f"Say which, as in {option('every', telling[0])}, or write" if telling else "Write"
        problem = f"{listing(labels, 3)} can be read as {ways}"
    else:
        fix = "Write"
        furthest = max(len(read_all(reader, labels)) for reader in _readers_for(labels))
        problem = f"{listing(labels[furthest : furthest + 1] or labels)} is no such period"
    return InputError(
        f"The order of the periods in {name} is not clear: {problem}. {fix} them as numbers, or "
        "as dates such as 2020-03-31, 2020-03, 2020-Q1 or 2020-W05. In Python, an ordered "
        "Categorical serves too."
    )


def _year_first(periods: pd.DataFrame) -> pd.DataFrame:
    def rank(name: str) -> tuple[bool, bool]:
        has_year = re.search(r"\d{4}", str(periods[name].iloc[0]))
        return not has_year, called(name) != "month"

    return periods[sorted(periods.columns, key=rank)]


def _as_season(
    reading: _Reading, labels: list[str], codes: np.ndarray, series: np.ndarray, kind: str | None
) -> Calendar | None:
    """The calendar of bare weeks, months or quarters, if they run over New Year."""
    calendar, values = reading
    kind = "month" if calendar.reader == "names of months" else kind or called(labels[0])
    cycle = seasons.cycle_of(values, kind)
    if cycle is None or not 1 < len(labels) == len(set(values)):
        return None
    if start := seasons.start_by_rows(values[codes], series, cycle):
        order = seasons.season_order(dict(zip(values, labels, strict=True)), start, cycle)
        return Calendar(calendar.columns, "labels", "a season that crosses New Year", order=order)
    if kind or cycle > 12:
        seasons.refuse_a_hidden_season(values, cycle, calendar.name)
    return None


def _within_years(periods: pd.DataFrame, series: np.ndarray, kind: str | None) -> Calendar | None:
    """The calendar of a season's column, such as 2019/20, beside that of its weeks or months."""
    columns = list(periods.columns)
    year_of, years = pd.factorize(period_text(periods.iloc[:, :1]))
    codes, parts = pd.factorize(period_text(periods.iloc[:, 1:]))
    inner = next(filter(None, (_reading(columns, one, list(parts)) for one in _UNDATED)), None)
    if inner is None:
        return None
    kind = "month" if inner.calendar.reader == "names of months" else kind
    cycle = seasons.cycle_of(inner.places, kind)
    start = cycle and seasons.start_by_rows(
        inner.places[codes], series * len(years) + year_of, cycle
    )
    spans = _reading(columns, "spans of years", list(years))
    if not (start or spans):
        return None
    if not (spans and cycle and (start or cycle == 4)):
        raise InputError(
            f"{listing(columns)} seem to cross New Year, and do not show which calendar year each "
            "row is in. Give that year in place of the first."
        )
    own = dict(zip(inner.places, parts, strict=True))
    order = []
    for k in np.argsort(spans.places):
        weeks = 52 if cycle == 53 and 53 not in inner.places[codes[year_of == k]] else cycle
        order += [f"{years[k]} {part}" for part in seasons.season_order(own, start or 1, weeks)]
    return Calendar(columns, "labels", "seasons that cross New Year", order=order)


def check_number(periods: int, name: str) -> None:
    """Refuse too many periods."""
    if periods > limits.PERIODS:
        raise InputError(
            f"'{shown(name)}' has {periods:,} periods, and the limit is {limits.PERIODS:,}. "
            f"Make them longer, as with {option('every', 'week')}."
        )


def read_calendar(
    periods: pd.DataFrame, series: np.ndarray | None = None, every: str | None = None
) -> Calendar:
    """The calendar of each row's period. ``series`` numbers the rows' units.

    ``every`` is the user's word for the periods. Without it, the name of their column is taken.
    """
    periods = _year_first(periods)
    columns = list(periods.columns)
    kind = every or called(columns[-1])
    series = np.zeros(len(periods), int) if series is None else series
    if len(columns) == 2 and (calendar := _within_years(periods, series, kind)):
        return calendar
    codes, distinct = pd.factorize(period_text(periods))
    labels = distinct.tolist()
    readings = _readings(columns, labels)
    # Labels that a user has put in order keep it, unless they are plainly dates or numbers.
    is_ordered = len(columns) == 1 and getattr(periods.dtypes.iloc[0], "ordered", False)
    if is_ordered and all(one.calendar.reader in _UNDATED[1:] for one in readings):
        order = period_text(periods.iloc[:, 0].cat.categories.to_frame())
        return Calendar(columns, "labels", order=order.tolist())
    if every and not any(every in (one.kind, one.calendar.length) for one in readings):
        kind = called(columns[-1]) or (every if _all(r"\d\d?", labels) else None)
    if len(readings := _chosen(readings, labels, kind)) != 1:
        raise _refuse_unclear(columns, labels, readings)
    (reading,) = readings
    if reading.calendar.reader in _UNDATED:
        return _as_season(reading, labels, codes, series, kind) or reading.calendar
    return reading.calendar


def holds_periods(values: pd.Series) -> bool:
    """Whether a column that nobody called the time is one of periods, by its name or its cells."""
    name = str(values.name)
    labels = period_text(values.drop_duplicates().to_frame()).tolist()
    if not 2 <= len(labels) <= limits.PERIODS:
        return False
    readings = _readings([name], labels)
    if called(name) or re.search(r"\b(date|period|time|day)s?\b", fold(name)):
        return bool(readings) or getattr(values.dtype, "ordered", False)
    if _all(r"[\d.]+", labels):  # Codes look like packed dates.
        return _all(r"(19|20)\d\d", labels)
    return any(one.calendar.reader not in _UNDATED for one in readings)
