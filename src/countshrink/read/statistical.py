"""Read the files of Stata, SPSS and SAS, with what their labels and formats say of each value."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from countshrink.errors import InputError
from countshrink.read import marks
from countshrink.read.numbers import spell
from countshrink.read.ranges import count_range
from countshrink.read.request import Request
from countshrink.read.text import recoded

#: How Stata, SPSS and SAS each show a whole number with leading zeros, to a width.
_PADDED = re.compile(r"%0(\d+)(?:\.0)?[fg]|[NZ](\d+)(?:\.0?)?")
#: Labels that mean "missing" in a cell of text, but only describe a value of 0.
_NOTHING = ("none", *marks.DASHES)


def read_spss(data: bytes, request: Request) -> pd.DataFrame:
    return _read("read_sav", data, encoding=request.encoding, user_missing=True)


def read_sas(data: bytes, request: Request) -> pd.DataFrame:
    return _read("read_sas7bdat", data, encoding=request.encoding)


def read_transport(data: bytes, request: Request) -> pd.DataFrame:
    return recoded(_read("read_xport", data, encoding="latin1"), request)


def read_stata(data: bytes, request: Request) -> pd.DataFrame:
    """Any unknown binary file is tried, since libmagic's rules miss Stata's older ones."""
    from pyreadstat import ReadstatError

    with suppress(ReadstatError):
        return _read("read_dta", data, encoding=request.encoding, user_missing=True)
    raise InputError(
        "The file is not text. It is damaged, or in a binary format that is not read. "
        "Save the table as CSV, xlsx or Parquet."
    )


def _read(reader: str, data: bytes, **options: Any) -> pd.DataFrame:
    import pyreadstat

    read = getattr(pyreadstat, reader)
    frame, about = read(io.BytesIO(data), dates_as_pandas_datetime=True, **options)
    for name in frame.columns:
        labels = about.variable_value_labels.get(name, {})
        values = _less_declared_missing(frame[name], about, labels)
        if labels:
            values = _labelled(values, labels)
        elif padded := _PADDED.fullmatch(about.original_variable_types.get(name) or ""):
            values = values.map(spell, na_action="ignore").str.zfill(int(padded[1] or padded[2]))
        frame[name] = values
    return frame


def _less_declared_missing(values: pd.Series, about: Any, labels: Mapping[Any, str]) -> pd.Series:
    """Without the codes that are declared missing, unless a label says what one hides."""
    declared = values.isin(about.missing_user_values.get(values.name, []))
    for codes in about.missing_ranges.get(values.name, []):
        declared |= values.between(codes["lo"], codes["hi"])
    if not declared.any():
        return values
    hiding = [
        code
        for code, label in labels.items()
        if re.search(marks.SUPPRESSED, label) or count_range(label)
    ]
    return values.mask(declared & ~values.isin(hiding)).infer_objects()


def _labelled(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Each labelled value as its label, in the values' order. No two known values are merged."""
    codes = sorted(values.dropna().unique(), key=lambda code: (isinstance(code, str), code))
    names = {code: labels[code] for code in codes if code in labels}
    is_category = len(names) == len(codes)
    zero = names.get(0, "").lower()
    if not is_category and (zero in _NOTHING or not marks.is_mark(zero)):
        names.pop(0, None)
    known = pd.Series({code: name for code, name in names.items() if not marks.is_mark(name)})
    shared = known[known.duplicated(keep=False)]
    if is_category and len(shared):
        names = {code: name for code, name in names.items() if code not in known}
    else:
        names |= {code: f"{name} ({spell(code)})" for code, name in shared.items()}
    if not names:
        return values
    names = {code: names.get(code, code) for code in codes}
    order = list(dict.fromkeys(names.values()))
    return pd.Series(pd.Categorical(values.map(names), order, ordered=True), values.index)


#: Each format's reader, by the name that ``formats.format_of`` gives it.
READERS = {"spss": read_spss, "sas": read_sas, "transport": read_transport, "stata": read_stata}
