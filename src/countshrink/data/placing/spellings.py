"""How people write a period. Each reader gives a label's first moment or its number.

A reader raises ValueError for a label that is not of its kind. A saved fit keeps a reader's name.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta
from functools import partial

from countshrink.data.placing.weeks import WEEKS

MONTHS = [
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
]
#: A time of day after a date, with any zone.
CLOCK = r"[ T:]\d\d?:\d\d.*$"

_PIECES = {
    "<year>": r"(?P<year>\d{4})",
    "<recent year>": r"(?P<year>(?:19|20)\d\d)",
    "<any year>": r"(?P<year>\d{4}|\d\d)",
    "<part>": r"(?P<part>\d\d?)",
    "<month>": r"(?P<part>[a-z]{3,9})\.?",
    "<day>": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "<>": r"[-/_.,\s]*",
}
#: A week, a month or a quarter as a bare number beside its year.
_BARE = ("<year>[-/_ ]<part>", "<part>[-/_. ]<recent year>")
#: The same in two digits. As a decimal, October has lost its zero.
_PACKED = (r"<recent year>\.?(?P<part>\d\d)", r"<recent year>\.(?P<tens>\d)")
_WEEK = "(?:w|wk|week|kw|ew|se?)"


def _forms(*forms: str) -> list[re.Pattern[str]]:
    spelled_out = (re.sub("(?<!P)<[a-z ]*>", lambda name: _PIECES[name[0]], one) for one in forms)
    return [re.compile(form, re.IGNORECASE) for form in spelled_out]


_YEAR_FIRST = _forms(
    "<year>[-/_. ]<part>[-/_. ]<day>",
    r"<recent year>(?P<part>\d\d)(?P<day>\d\d)",
    "<year><><month><><day>",
    "<day><><month><><any year>",
    r"<month><><day>[-/,\s]+<any year>",
)
_DAY_FIRST = _forms("<day>[-/.] ?<part>[-/.] ?<any year>") + _YEAR_FIRST
_MONTH_FIRST = _forms("<part>[-/]<day>[-/]<any year>") + _YEAR_FIRST
_MONTHS = _forms(*_BARE, *_PACKED, "<year><>m<part>", "<year><><month>", "<month><><any year>")
_WEEKS = _forms(*_BARE, *_PACKED, f"<year><>{_WEEK}<><part>", f"{_WEEK}<><part>[-/_.,\\s]+<year>")
_QUARTERS = _forms(
    *_BARE, r"<recent year>\.?(?P<part>\d)", "<year><>[qkt]<part>", r"[qkt](?P<part>\d)<><year>"
)
_SPANS = _forms(
    r"(?:fy ?)?<year>\s*(?:[-/–_]|to)\s*(?P<last>\d{4}|\d\d)",
    r"(?:fy ?)?<recent year>(?P<last>(?:19|20)?\d\d)",
)


def month_number(name: str) -> int:
    """From an English name, or its first three letters or more."""
    name = name.lower().rstrip(".")
    for number, month in enumerate(MONTHS, 1):
        if len(name) >= 3 and month.startswith(name):
            return number
    raise ValueError(name)


def _fields(label: str, forms: list[re.Pattern[str]]) -> dict[str, int]:
    found = next(filter(None, (form.fullmatch(label) for form in forms)), None)
    if found is None:
        raise ValueError(label)
    written = found.groupdict().items()
    fields = {name: int(text) if text.isdigit() else month_number(text) for name, text in written}
    if len(found["year"]) == 2:
        fields["year"] = datetime.strptime(found["year"], "%y").year
    if "tens" in fields:
        fields["part"] = 10 * fields["tens"]
    return fields


def _day(forms: list[re.Pattern[str]], label: str) -> datetime:
    fields = _fields(re.sub(CLOCK, "", label), forms)
    return datetime(fields["year"], fields["part"], fields["day"])


def _moment(label: str) -> datetime:
    """In UTC, if it has a zone."""
    if not re.match(r"\d{4}-\d\d-\d\d", label):
        raise ValueError(label)
    moment = datetime.fromisoformat(label)
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _local_day(label: str) -> datetime:
    """The day that began at this moment of UTC, in a zone from 10 hours behind to 13 ahead."""
    return datetime.combine(_moment(label) + timedelta(hours=13), time())


def _month(label: str) -> datetime:
    fields = _fields(label, _MONTHS)
    return datetime(fields["year"], fields["part"], 1)


def _quarter(label: str) -> datetime:
    fields = _fields(label, _QUARTERS)
    return datetime(fields["year"], 3 * fields["part"] - 2, 1)


def _week(system: str, label: str) -> datetime:
    fields = _fields(label, _WEEKS)
    return datetime.combine(WEEKS[system].start(fields["year"], fields["part"]), time())


def _span(label: str) -> tuple[int, int]:
    """The first and the last year of ``2019/20``, ``201920`` or ``2001-2003``."""
    fields = _fields(label, _SPANS)
    first, last = fields["year"], fields["last"]
    if last < 100:
        last = first + (last - first) % 100
    if not first < last <= first + 50:
        raise ValueError(label)
    return first, last


def _short_span(label: str) -> tuple[int, int]:
    """The same of ``19/20`` or ``1920``, which are spans only as a year and the next."""
    if not (found := re.fullmatch(r"(\d\d)[-/]?(\d\d)", label)):
        return _span(label)
    first = datetime.strptime(found[1], "%y").year
    if int(found[2]) != (first + 1) % 100:
        raise ValueError(label)
    return first, first + 1


#: The readers of spans, which give the last year too.
SPANS = {"spans of years": _span, "spans of two-digit years": _short_span}


def _first_year(kind: str, label: str) -> float:
    return SPANS[kind](label)[0]


def _number(label: str) -> float:
    if not math.isfinite(number := float(label)):
        raise ValueError(label)
    return number


def _numbered(label: str) -> float:
    """The number in ``week 3``."""
    (digits,) = re.findall(r"\d+", label)
    return float(digits)


READERS: dict[str, Callable[[str], datetime | float]] = {
    "dates": partial(_day, _YEAR_FIRST),
    "dates, day first": partial(_day, _DAY_FIRST),
    "dates, month first": partial(_day, _MONTH_FIRST),
    "local midnights in UTC": _local_day,
    "times": _moment,
    "months": _month,
    "quarters": _quarter,
    **{system: partial(_week, system) for system in WEEKS},
    **{kind: partial(_first_year, kind) for kind in SPANS},
    "numbers": _number,
    "names of months": month_number,
    "numbered labels": _numbered,
}


def read_all(reader: str, labels: list[str]) -> list[datetime | float]:
    """The labels' values, as far as the first that this reader does not take."""
    values = []
    for label in labels:
        try:
            values.append(READERS[reader](label))
        except (ValueError, OverflowError):
            break
    return values
