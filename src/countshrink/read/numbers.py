"""Numbers as people write them: decimal commas and thousands marks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import option, shown, warn
from countshrink.errors import InputError
from countshrink.read import marks

# Not Unicode normalisation, which would turn a footnote mark, as in 12¹, into a digit.
_PLAIN = str.maketrans("０１２３４５６７８９．，−’\u00a0\u202f\u2009", "0123456789.,-'   ")


def _pattern(decimal: str, thousands: str) -> str:
    threes = "|".join(rf"([{mark}]\d{{3}})+" for mark in (thousands, " ", "'"))
    lakhs = rf"\d?([{thousands}]\d\d)+[{thousands}]\d{{3}}"
    grouped = rf"[1-9](\d{{0,2}}({threes})|{lakhs})"
    return rf"^[+-]?((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_OTHER = {".": ",", ",": "."}
_SAMPLE = 2000


@dataclass(frozen=True)
class Style:
    """What is known of a table's decimal mark: from the user, its other columns, its separator."""

    decimal: str | None = None
    elsewhere: str | None = None
    separator: str | None = None
    may_guess: bool = True
    #: The same fields for each column that came from another table.
    joined: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")


def matches(text: pa.Array, pattern: str) -> Mask:
    """Which cells match a regular expression."""
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def among(text: pa.Array, words: Iterable[str]) -> Mask:
    """Which cells are one of ``words``, in any case."""
    found = pc.is_in(pc.utf8_lower(text), pa.array([word.lower() for word in words], text.type))
    return found.to_numpy(zero_copy_only=False)


def spell(value: Any) -> str:
    """A cell as text. Whole numbers have no point, and a missing value is empty."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if pd.isna(value) is True else str(value)


def as_text(column: pd.Series) -> pa.Array:
    """A column as trimmed text with no nulls."""
    if pd.api.types.infer_dtype(column) == "string" or column.dtype.kind in "iu":
        text = pa.array(column, from_pandas=True).cast(pa.large_string())
    else:
        text = pa.array([spell(value) for value in column], pa.large_string())
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    return pc.utf8_trim_whitespace(text.fill_null(""))


def is_numeric(column: pd.Series) -> bool:
    """Whether a column is stored as real numbers or booleans."""
    return column.dtype.kind in "biuf"


def _plain(text: pa.Array) -> pa.Array:
    foreign = pc.invert(pc.string_is_ascii(text))
    if not pc.any(foreign).as_py():
        return text
    cells = [cell.translate(_PLAIN) for cell in text.filter(foreign).to_pylist()]
    return pc.replace_with_mask(text, foreign, pa.array(cells, text.type))


def _proofs(text: pa.Array, valid: dict[str, Mask]) -> dict[str, str]:
    """Each decimal mark that a column proves, with a cell that proves it."""
    only = {mark: valid[mark] & ~valid[_OTHER[mark]] for mark in valid}
    proofs = {mark: text[int(only[mark].argmax())].as_py() for mark in only if only[mark].any()}
    if proofs:
        return proofs
    # 1,200 beside 450 marks thousands: fixed decimals would give 450,000, and free ones 1,2.
    for mark in valid:
        padded = valid[mark] & matches(text, rf"[{mark}]\d\d0$")
        if padded.any() and matches(text, r"^[1-9]\d\d$").any():
            proofs[_OTHER[mark]] = text[int(padded.argmax())].as_py()
    return proofs


def proven_mark(columns: Iterable[pa.Array]) -> str | None:
    """The decimal mark that the numeric ones among ``columns`` prove, if they agree."""
    proved: set[str] = set()
    for column in columns:
        text = _plain(column[:_SAMPLE])
        if matches(text, r"\d[.,]\d").any():
            valid = {mark: matches(text, _NUMBER[mark]) for mark in _NUMBER}
            if (valid["."] | valid[","] | matches(text, marks.MISSING)).mean() > 0.5:
                proved.update(_proofs(text, valid))
    return proved.pop() if len(proved) == 1 else None


def _settle(text: pa.Array, valid: dict[str, Mask], style: Style, name: str) -> str:
    """The decimal mark of a column."""
    if style.decimal:
        return style.decimal
    proofs = _proofs(text, valid)
    if len(proofs) == 2:
        raise InputError(
            f"Column '{shown(name)}' mixes decimal marks, as in {proofs['.']} and {proofs[',']}. "
            "Write all of its numbers one way."
        )
    marked = valid["."] & valid[","] & matches(text, "[.,]")
    if not marked.any() or (valid["."] != valid[","]).any():
        return next(iter(proofs), ".")
    example = text[int(marked.argmax())].as_py()
    mark = next(iter(proofs), style.elsewhere)
    point = "." in example
    commas = style.separator == ","
    if mark and not (point and commas and mark == ","):
        return mark
    hundreds = matches(text, r"^[1-9]\d\d$").any()  # as 501 is, beside 25.462
    if point and not mark and style.separator in (None, ",") and not hundreds:
        return "."
    likely = commas or (point and style.separator != ";" and not hundreds)
    if likely and not mark and style.may_guess:
        warn(
            f"In column '{shown(name)}', {example} was read as {example.replace(',', '')}, with "
            f"the point as decimal mark. If the comma is, give {option('decimal', ',')}."
        )
        return "."
    raise InputError(
        f"In column '{shown(name)}', {example} could be {example.replace(',', '.')} with a decimal "
        f"mark or {example.replace(',', '').replace('.', '')} with a thousands mark, and nothing "
        f"else in the table settles it. Give the decimal mark: {option('decimal', '.')} or "
        f"{option('decimal', ',')}."
    )


def parse_text(text: pa.Array, style: Style, name: str) -> Array:
    """Numbers from text, with NaN for each cell that is not one."""
    style = Style(**style.joined[name]) if name in style.joined else style
    if style.decimal != ",":
        try:
            values = text.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        except pa.ArrowInvalid:
            pass
        else:
            proved = style.decimal or matches(text[:_SAMPLE], r"\.(\d\d?|\d{4,})$").any()
            if proved or not pc.any(pc.match_substring(text, ".")).as_py():
                values[np.isinf(values)] = np.nan
                return values
    encoded = text.dictionary_encode()
    cells = _plain(encoded.dictionary)
    valid = {mark: matches(cells, _NUMBER[mark]) for mark in _NUMBER}
    mark = _settle(cells, valid, style, name)
    digits = cells.filter(valid[mark])
    for old, new in ((_OTHER[mark], ""), (" ", ""), ("'", ""), (",", ".")):
        digits = pc.replace_substring(digits, old, new)
    values = np.full(len(cells), np.nan)
    values[valid[mark]] = digits.cast(pa.float64()).to_numpy()
    values[np.isinf(values)] = np.nan
    return values[encoded.indices.to_numpy()]


def parse(
    column: pd.Series, style: Style, missing: Iterable[Any] = ()
) -> tuple[Array, Mask, pa.Array]:
    """A column's numbers, which cells are neither a number nor missing, and those cells' text.

    ``missing`` lists further codes for a missing value, as numbers or as text.
    """
    codes = [spell(code).strip() for code in missing]
    if is_numeric(column):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        odd = np.isinf(values)
        values[odd] = np.nan
        text = pa.array(["infinity"] * int(odd.sum()), pa.large_string())
    else:
        values = np.full(len(column), np.nan)
        written = np.ones(len(column), dtype=bool)
        if column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype):
            cells = column.to_numpy(dtype=object)
            stored = np.array([_is_fraction(cell) for cell in cells], dtype=bool)
            values[stored] = cells[stored].astype(float)
            written = ~stored
        text = as_text(column if written.all() else column[written])
        values[written] = parse_text(text, style, str(column.name))
        odd = np.isnan(values)
        text = text.filter(odd[written])
        blank = matches(text, marks.MISSING) | among(text, codes)
        odd[odd] = ~blank
        text = text.filter(~blank)
    if codes:
        numbers = pd.to_numeric(pd.Series(codes).str.replace(",", "."), errors="coerce")
        values[np.isin(values, numbers)] = np.nan
    return values, odd, text


def _is_fraction(cell: Any) -> bool:
    """Whether a cell is a stored number that the rules for text could misread.

    One that is spelled in digits alone reads only one way, and is evidence for the text beside it.
    """
    if not isinstance(cell, Number) or isinstance(cell, complex) or cell != cell:
        return False
    return bool(abs(cell) < np.float64(1e300)) and not spell(cell).isdigit()  # type: ignore[arg-type]
