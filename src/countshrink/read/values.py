"""Read a column of numbers, and refuse the cells that are something else."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import option, rows, shown
from countshrink.errors import InputError
from countshrink.read import marks, numbers
from countshrink.read.flags import Flags, parse_flagged
from countshrink.read.numbers import Style

A_COUNT = "a count"
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d+[-. ]+[A-Z][a-z]{2}$|[A-Z][a-z]{2}[- ]\d+$|\d+/\d+/\d+")


def refuse_cells(column: pd.Series, odd: Mask, ids: pd.DataFrame, what: str) -> None:
    """Refuse the cells under ``odd``, which are not ``what`` they should be."""
    if not odd.any():
        return
    first = numbers.spell(column.iloc[odd.argmax()]).strip()
    if _DATE.match(first):
        hint = "A spreadsheet may have turned a range such as 1-9, or a number, into a date."
    elif re.fullmatch(r"[\d.,' ]+", first):
        hint = "Check its thousands marks, and the mark given to --decimal (in Python, decimal=)."
    elif re.search(r"\d", first):  # It says something of its value, so it is not missing.
        hint = "Write it as a plain number" + (
            ", or as a range such as 1-9." if what == A_COUNT else "."
        )
    else:
        hint = f"Correct it, or delete the row if it is a note. {code_hint(first, what == A_COUNT)}"
    raise InputError(
        f"Column '{shown(column.name)}' is not {what} in {rows(ids, odd, column)}. {hint}"
    )


def code_hint(code: str, is_count: bool) -> str:
    hidden = f"If '{shown(code)}' hides a small count, give {option('suppressed_mark', code)}. "
    unknown = f"If '{shown(code)}' is a code for missing, say so with {option('missing', code)}."
    return hidden * is_count + unknown


def is_code(column: pd.Series, codes: Sequence[str]) -> Mask:
    """Which cells are one of ``codes``, as text or as numbers."""
    if not codes:
        return np.zeros(len(column), dtype=bool)
    values = pd.to_numeric(pd.Series(codes).str.replace(",", "."), errors="coerce").dropna()
    if numbers.is_numeric(column):
        return (column.isin(values) | (column.isna() & ("" in codes))).to_numpy(dtype=bool)
    text = numbers.as_text(column)
    found = numbers.among(text, [code.strip() for code in codes])
    if len(values):
        written = text.to_pandas().str.replace(r",(?=0{1,2}$)", ".", regex=True)
        found = found | pd.to_numeric(written, errors="coerce").isin(values).to_numpy()
    return found


def read_numbers(
    column: pd.Series,
    ids: pd.DataFrame,
    style: Style,
    missing: Sequence[Any],
    flags: Flags | None = None,
) -> Array:
    """A column of numbers, with NaN where one is missing or suppressed."""
    values, odd, text, own_flags = parse_flagged(column, style, missing)
    odd[odd] = ~numbers.matches(text, marks.SUPPRESSED)
    refuse_cells(column, odd, ids, "a finite number")
    collected = flags or Flags()
    collected.add(column.name, own_flags)
    if flags is None:  # No note will show them.
        collected.notes(ids)
    return values
