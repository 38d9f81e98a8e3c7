"""Read a column of counts or of exposures, and refuse what cannot be one."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from countshrink.errors import InputError
from countshrink.input import limits, numbers
from countshrink.input.messages import option, rows, shown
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
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d+[-. ]+[A-Z][a-z]{2}$|[A-Z][a-z]{2}[- ]\d+$|\d+/\d+/\d+")


def count_range(text: str) -> tuple[float, float] | None:
    """The counts that a cell such as ``<5``, ``1-9`` or ``100+`` stands for."""
    for pattern, bounds in _RANGES:
        if found := pattern.fullmatch(text.strip().lower()):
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
    first = shown(column.iloc[odd.argmax()])
    if _DATE.match(first):
        hint = "A spreadsheet may have turned a range such as 1-9, or a number, into a date."
    elif re.fullmatch(r"[\d.,' ]+", first):
        hint = "Check its thousands marks, and the mark given to --decimal (in Python, decimal=)."
    else:
        hint = (
            "Correct it, delete the row if it holds units or a note, or declare a code for "
            f"missing with {option('missing', first)}."
        )
    raise InputError(
        f"Column '{shown(column.name)}' is not {what} in {rows(ids, odd, column)}. {hint}"
    )


def _missing_hint(value: float) -> str:
    return (
        f"If {shown(value)} is a code for missing, say so with {option('missing', shown(value))}."
    )


def read_counts(
    column: pd.Series, ids: pd.DataFrame, style: Style, missing: Sequence[Any], suppressed: Any
) -> tuple[Array, Array, Mask]:
    """The bounds of each count, NaN where unknown, and which are suppressed with no range."""
    lower, odd, text = numbers.parse(column, style, missing)
    upper, hidden = lower.copy(), np.zeros(len(lower), dtype=bool)
    if odd.any():
        encoded = text.dictionary_encode()
        which = encoded.indices.to_numpy()
        marked = numbers.among(encoded.dictionary, numbers.SUPPRESSED)
        cells = np.where(marked, suppressed or "", encoded.dictionary.to_numpy(False))
        bounds = np.array([count_range(cell) or (np.nan, np.nan) for cell in cells], dtype=float)
        lower[odd], upper[odd] = bounds[which].T
        hidden[odd] = marked[which] & (suppressed is None)
        refuse_cells(column, odd & np.isnan(lower) & ~hidden, ids, "a count")
    if (negative := lower < 0).any():
        raise InputError(
            f"Column '{shown(column.name)}' has a negative count in {rows(ids, negative, lower)}. "
            + _missing_hint(lower[negative][0])
        )
    check_count_limit(lower, upper, ids, column.name)
    return lower + 0.0, upper + 0.0, hidden  # adding 0 turns -0 into 0


def check_count_limit(lower: Array, upper: Array, ids: pd.DataFrame, name: Any) -> None:
    """Refuse counts past the limit."""
    top = np.where(np.isinf(upper), lower, upper)
    if (large := top > limits.COUNT).any():
        raise InputError(
            f"Column '{shown(name)}' is above {limits.COUNT:g}, the limit on counts, in "
            f"{rows(ids, large, top)}. Check that it is the column of counts."
        )


def read_numbers(
    column: pd.Series, ids: pd.DataFrame, style: Style, missing: Sequence[Any]
) -> Array:
    """A column of numbers, with NaN where one is missing or suppressed."""
    values, odd, text = numbers.parse(column, style, missing)
    odd[odd] = ~numbers.among(text, numbers.SUPPRESSED)
    refuse_cells(column, odd, ids, "a finite number")
    return values


def read_exposure(
    column: pd.Series, ids: pd.DataFrame, style: Style, missing: Sequence[Any]
) -> Array:
    """A column of exposures or expected counts."""
    values = read_numbers(column, ids, style, missing)
    if (negative := values < 0).any():
        logarithm = np.nanmax(np.abs(values)) < 50 and (values % 1 > 0)[negative].any()
        raise InputError(
            f"Column '{shown(column.name)}' is negative in {rows(ids, negative, values)}, which an "
            "exposure cannot be. "
            + (
                f"It looks like a logarithm, which {option('offset', str(column.name))} takes."
                if logarithm
                else _missing_hint(values[negative][0])
            )
        )
    return values


def read_offset(
    column: pd.Series, ids: pd.DataFrame, style: Style, missing: Sequence[Any]
) -> Array:
    """The exposures whose logarithms a column holds. Minus infinity is an exposure of 0."""
    if numbers.is_numeric(column):
        zero = column.to_numpy(dtype=float, na_value=np.nan) == -np.inf
    else:
        zero = numbers.among(numbers.as_text(column), ("-inf", "-infinity"))
    values = read_numbers(column.mask(zero) if zero.any() else column, ids, style, missing)
    if (large := np.abs(values) > np.log(limits.MAGNITUDE)).any():
        raise InputError(
            f"The offset '{shown(column.name)}' is too large for a logarithm in "
            f"{rows(ids, large, values)}. For the exposure itself, use "
            f"{option('exposure', str(column.name))}."
        )
    return np.where(zero, 0.0, np.exp(values))


def has_dashes(column: pd.Series, mask: Mask) -> bool:
    """Whether any cell under ``mask`` is a dash, which some offices write for zero."""
    text: pa.Array = numbers.as_text(column[mask])
    return bool(numbers.among(text, numbers.DASHES).any())
