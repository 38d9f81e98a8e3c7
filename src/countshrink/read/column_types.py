"""Give a file's columns their types: numbers become numeric, and codes stay text."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from countshrink.errors import InputError
from countshrink.read import layout, marks, numbers
from countshrink.read.names import candidates
from countshrink.read.numbers import Style
from countshrink.read.request import Request


def with_types(frame: pd.DataFrame, request: Request, style: Style) -> tuple[pd.DataFrame, Style]:
    """Drop empty rows, unnamed empty columns and repeats of the header, and find the numbers."""
    header = list(frame.columns)
    cells = [numbers.as_text(values) for _, values in frame.items()]
    empty, repeat = np.ones((2, len(frame)), dtype=bool)
    used = []
    for k, (name, column) in enumerate(zip(header, cells, strict=True)):
        blank = pc.equal(column, "").to_numpy(zero_copy_only=False)
        empty &= blank
        repeat &= pc.equal(column, name.strip()).to_numpy(zero_copy_only=False)
        if name.strip() or not blank.all():
            used.append(k)
    if style.separator:  # Spaces around a field are padding.
        frame = pa.table(cells, names=header).to_pandas()
    if not (kept := ~(empty | repeat)).all():
        frame = frame[kept].reset_index(drop=True)
        cells = [column.filter(kept) for column in cells]

    names = layout.column_names(header)
    verbatim = {column for name in request.text for column in candidates(names, name)}
    asked = {column for name in request.wanted for column in candidates(names, name)}
    own_marks = list(filter(marks.is_mark, request.codes))
    if style.separator:
        written = [cells[k] for k in used if names[k] not in verbatim]
        style = replace(style, elsewhere=numbers.proven_mark(written))
    columns = {}
    for k in used:
        is_asked = names[k] in asked
        if names[k] in verbatim:
            columns[k] = cells[k].to_pandas()
        elif own_marks and (is_asked or request.wide) and numbers.among(cells[k], own_marks).any():
            columns[k] = frame.iloc[:, k]
        else:
            # A guess is warned of, so it waits until the column is known to be used.
            own = replace(style, may_guess=is_asked or not request.wanted)
            columns[k] = _numeric_if_possible(frame.iloc[:, k], cells[k], own)
    typed = pd.DataFrame(columns, copy=False)
    typed.columns = [names[k] for k in used]
    return typed, style


def _numeric_if_possible(column: pd.Series, cells: pa.Array, style: Style) -> pd.Series:
    column = column.infer_objects()
    first = cells[:50]
    if len(first) and numbers.matches(first, r"[\pL]{2}").all():
        return column
    if pc.all(pc.ascii_is_decimal(cells)).as_py() and _are_plain_digits(cells):  # for speed
        return cells.cast(pa.int64()).to_pandas()
    try:
        values, odd, _ = numbers.parse(column, style)
    except InputError:  # ambiguous: refused later, if the column is used
        return column
    gaps = np.isnan(values)
    if odd.any() or gaps.all() or numbers.among(cells.filter(gaps), marks.DASHES).any():
        return column
    if (values == np.rint(values))[~gaps].all():
        padded = cells.filter(pc.starts_with(cells, "0"))
        if numbers.matches(padded, r"^0\d+$").any():
            return column
        if np.nanmax(np.abs(values)) >= 2**53:
            return column if numbers.matches(cells, r"^\d{16,}$").any() else pd.Series(values)
        if not gaps.any():
            return pd.Series(values.astype(np.int64))
    elif _merges_codes(cells):
        return column
    return pd.Series(values)


def _are_plain_digits(cells: pa.Array) -> bool:
    """Whether none is a code, by its leading zero or its length."""
    lengths = pc.binary_length(cells).to_numpy()
    zero_first = pc.starts_with(cells, "0").to_numpy(zero_copy_only=False)
    return bool(lengths.max() < 16 and not (zero_first & (lengths > 1)).any())


def _merges_codes(cells: pa.Array) -> bool:
    """Whether two spellings are one number, as the diagnoses 250.1 and 250.10 are."""
    padded = cells.filter(pc.ends_with(cells, "0")).unique()
    padded = padded.filter(numbers.matches(padded, r"^\d+\.\d\d+$"))
    shorter = pc.utf8_slice_codeunits(padded, 0, -1)
    return len(padded) > 0 and pc.any(pc.is_in(cells, shorter)).as_py()
