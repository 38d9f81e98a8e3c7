"""Read a column of counts or of exposures, and refuse what cannot be one."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input import limits, marks, numbers
from countshrink.input.flags import Flags, parse_flagged
from countshrink.input.messages import option, rows, shown, warn
from countshrink.input.numbers import Mask, Style
from countshrink.models.observations import Array

_WHOLE = r"(\d{1,15}|[1-9]\d{0,2}(?:[,.' \u00a0\u202f]\d{3}){1,4})(?:[.,]00?)?"
_RANGES: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(pattern.replace("N", _WHOLE)), bounds)
    for pattern, bounds in [
        (r"(?:<|less than|fewer than|under)\s*N", lambda n: (0, n - 1)),
        (r"(?:<=|=<|≤|≦)\s*N", lambda n: (0, n)),
        (r"N or (?:less|fewer)", lambda n: (0, n)),
        (r"(?:>|more than|over)\s*N", lambda n: (n + 1, np.inf)),
        (r"(?:>=|=>|≥|≧)\s*N", lambda n: (n, np.inf)),
        (r"N\s*(?:\+|or more)", lambda n: (n, np.inf)),
        (r"N\s*(?:[-–—−]|to|\.\.)\s*N", lambda low, high: (low, high)),
    ]
]
_COUNT = "a count"
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d+[-. ]+[A-Z][a-z]{2}$|[A-Z][a-z]{2}[- ]\d+$|\d+/\d+/\d+")


def count_range(text: str) -> tuple[float, float] | None:
    """The counts that a cell such as ``<5``, ``1-9`` or ``100+`` stands for."""
    text = re.sub(r"^(n|counts?) ?(?=[<>≤≥])| (cases|deaths|events)$", "", text.strip().lower())
    for pattern, bounds in _RANGES:
        if found := pattern.fullmatch(text):
            low, high = bounds(*(int(re.sub(r"\D", "", group)) for group in found.groups()))
            return (low, high) if low <= high else None
    return None


def range_text(low: float, high: float) -> str:
    """The reverse of `count_range`."""
    return f"{low:.0f}+" if np.isinf(high) else f"{low:.0f}-{high:.0f}"


def suppressed_range(value: Any) -> str | None:
    """The ``suppressed`` option, which is text or a pair of bounds, as checked text."""
    if value is None:
        return None
    text = value
    if isinstance(value, tuple | list) and len(value) == 2:
        low, high = map(numbers.spell, value)
        text = f"{low}+" if high in ("", "inf") else f"{low}-{high}"
    if not isinstance(text, str) or count_range(text) is None:
        raise InputError(
            f"{value!r} is not a range of counts. Write it as in {option('suppressed', '1-9')}."
        )
    return text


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
            ", or as a range such as 1-9." if what == _COUNT else "."
        )
    else:
        hint = f"Correct it, or delete the row if it is a note. {_code_hint(first, what == _COUNT)}"
    raise InputError(
        f"Column '{shown(column.name)}' is not {what} in {rows(ids, odd, column)}. {hint}"
    )


def _code_hint(code: str, is_count: bool) -> str:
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


def read_counts(
    column: pd.Series, ids: pd.DataFrame, style: Style, meaning: Mapping[str, Any], flags: Flags
) -> tuple[Array, Array, Mask]:
    """The bounds of each count, NaN where unknown, and which have a mark of suppression."""
    declared, suppressed = (
        is_code(column, meaning.get("suppressed_marks", ())),
        meaning["suppressed"],
    )
    known = column.astype(object).mask(declared, "Suppressed") if declared.any() else column
    lower, odd, text, own_flags = parse_flagged(known, style, meaning["missing"])
    upper, hidden = lower.copy(), np.zeros(len(lower), dtype=bool)
    if odd.any():
        encoded = text.dictionary_encode()
        which = encoded.indices.to_numpy()
        marked = numbers.matches(encoded.dictionary, marks.SUPPRESSED)
        cells = np.where(marked, suppressed or "", encoded.dictionary.to_numpy(False))
        bounds = np.array([count_range(cell) or (np.nan, np.nan) for cell in cells], dtype=float)
        lower[odd], upper[odd] = bounds[which].T
        hidden[odd] = marked[which]
        refuse_cells(column, odd & np.isnan(lower) & ~hidden, ids, _COUNT)
    if (negative := lower < 0).any():
        raise InputError(
            f"Column '{shown(column.name)}' has a negative count in {rows(ids, negative, lower)}. "
            + _code_hint(shown(lower[negative][0]), is_count=True)
        )
    check_count_limit(lower, upper, ids, column.name)
    flags.add(column.name, own_flags)
    _warn_of_dashes(column[np.isnan(lower) & ~hidden], meaning["missing"])
    return lower + 0.0, upper + 0.0, hidden  # adding 0 turns -0 into 0


def _warn_of_dashes(unknown: pd.Series, missing: Sequence[str]) -> None:
    text = numbers.as_text(unknown)
    if len(dashes := text.filter(numbers.among(text, set(marks.DASHES) - set(missing)))):
        warn(
            f"A dash in '{shown(unknown.name)}' was read as missing. If it means none, write 0. If "
            f"it hides a small count, give {option('suppressed_mark', dashes[0].as_py())}."
        )


def check_count_limit(lower: Array, upper: Array, ids: pd.DataFrame, name: Any) -> None:
    """Refuse counts past the limit."""
    top = np.where(np.isinf(upper), lower, upper)
    if (large := top > limits.COUNT).any():
        raise InputError(
            f"Column '{shown(name)}' is above {limits.COUNT:g}, the limit on counts, in "
            f"{rows(ids, large, top)}. Check that it is the column of counts."
        )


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


def read_exposure(
    column: pd.Series,
    ids: pd.DataFrame,
    style: Style,
    missing: Sequence[Any],
    flags: Flags | None = None,
) -> Array:
    """A column of exposures or expected counts."""
    values = read_numbers(column, ids, style, missing, flags)
    if (negative := values < 0).any():
        logarithm = np.nanmax(np.abs(values)) < 50 and (values % 1 > 0)[negative].any()
        raise InputError(
            f"Column '{shown(column.name)}' is negative in {rows(ids, negative, values)}, which an "
            "exposure cannot be. "
            + (
                "It looks like a logarithm. If it is one, give "
                f"{option('offset', str(column.name))} instead."
                if logarithm
                else _code_hint(shown(values[negative][0]), is_count=False)
            )
        )
    return values


def read_offset(
    column: pd.Series,
    ids: pd.DataFrame,
    style: Style,
    missing: Sequence[Any],
    flags: Flags | None = None,
) -> Array:
    """The exposures whose logarithms a column holds. Minus infinity is an exposure of 0."""
    if numbers.is_numeric(column):
        zero = column.to_numpy(dtype=float, na_value=np.nan) == -np.inf
    else:
        zero = numbers.among(numbers.as_text(column), ("-inf", "-infinity"))
    values = read_numbers(column.mask(zero) if zero.any() else column, ids, style, missing, flags)
    if (large := np.abs(values) > np.log(limits.MAGNITUDE)).any():
        raise InputError(
            f"The offset '{shown(column.name)}' is too large for a logarithm in "
            f"{rows(ids, large, values)}. For the exposure itself, use "
            f"{option('exposure', str(column.name))} instead."
        )
    return np.where(zero, 0.0, np.exp(values))
