"""Turn a file, a stream or any kind of frame into a pandas frame."""

from __future__ import annotations

import gzip
import json
import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from countshrink.common.messages import WARNINGS, listing, warn
from countshrink.errors import InputError, keep, keeping_warnings
from countshrink.read import formats, layout, marks, numbers
from countshrink.read.arrays import frame_of
from countshrink.read.delimited import read_delimited
from countshrink.read.names import as_list, candidates
from countshrink.read.numbers import Style
from countshrink.read.text import decoded
from countshrink.read.workbooks import read_workbook


def read_table(
    source: Any,
    *,
    text: str | Sequence[str] = (),
    header: str | Sequence[str] = (),
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table as it came out of a spreadsheet, a statistics portal or a GIS.

    Columns of numbers become numeric. Codes with leading zeros stay text, and so does a column
    with a cell such as ``<5``, which a model reads by itself. Titles and footnotes are in
    ``frame.attrs["notes"]``. A file with geometry gives a GeoDataFrame.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open file. It may hold delimited text (gzipped
        or not), a workbook, Parquet, JSON records, a table of Stata, SAS, SPSS or dBase, GeoJSON,
        a GeoPackage or a shapefile.
    text
        Columns to keep exactly as written, such as ids.
    header
        Names that the header holds. They help to find it below titles, and among sheets.
    decimal, separator, encoding
        Each is detected unless given.
    sheet
        The sheet of a workbook, or the layer of a GeoPackage.

    Examples
    --------
    >>> _ = Path("export.csv").write_text("Deaths in 2020\\ncode;deaths\\n007;3\\n012;14\\n")
    >>> cs.read_table("export.csv").to_dict("list")
    {'code': ['007', '012'], 'deaths': [3, 14]}
    """
    with keeping_warnings() as given:
        frame = _read_file(source, text, header, decimal, separator, encoding, sheet)
    frame.attrs[WARNINGS] = given
    return frame


def _read_file(
    source: Any,
    text: str | Sequence[str] = (),
    header: str | Sequence[str] = (),
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    codes: Sequence[str] = (),
) -> pd.DataFrame:
    text = as_list(text)
    wanted = [str(name) for name in (*as_list(header), *text)]
    name, data = _load(source)
    try:
        with formats.damage():
            found = _contents(name, data, wanted, separator, encoding, sheet)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    del data
    style = Style(decimal, separator=found.separator)
    if found.typed:
        return _checked(found.frame, style, [])
    frame, notes = found.frame, found.notes
    while notes is not None and len(frame) and (row := _second_header(frame, codes)):
        frame = frame.iloc[1:].reset_index(drop=True)
        notes = [*notes, " ".join(row).strip()]
    frame, style = _typed(frame, text, wanted, style, codes)
    return _checked(frame, style, notes or [])


class _Contents(NamedTuple):
    """A file's table. Only a page, of text or of a workbook, has ``notes`` around it."""

    frame: pd.DataFrame
    notes: list[str] | None = None
    separator: str | None = None
    #: Whether its columns keep the types that they have.
    typed: bool = False


def _contents(
    name: str,
    data: bytes,
    wanted: list[str],
    separator: str | None,
    encoding: str | None,
    sheet: str | None,
) -> _Contents:
    match kind := formats.format_of(data):
        case "gzip":
            return _contents(name, gzip.decompress(data), wanted, separator, encoding, sheet)
        case "parquet":
            return _Contents(formats.read_parquet(data), typed=True)
        case "map" | "shapefile":
            return _Contents(formats.read_map(data if kind == "map" else name, sheet), typed=True)
        case "xlsx" | "xls" | "ods":
            return _Contents(*read_workbook(data, kind, wanted, sheet))
        case "text":
            text = decoded(data, encoding)
        case _:
            return _Contents(formats.TABLES[kind](data, encoding))
    if re.match(r"\s*\[\s*\{", text):
        return _Contents(pd.DataFrame(json.loads(text), dtype=object))
    if name.lower().endswith(".geojson") or re.match(r'(?s)\s*\{.{0,2000}"Feature', text):
        return _Contents(formats.read_map(text.encode(), sheet), typed=True)
    frame, separator, notes = read_delimited(text, wanted, separator)
    return _Contents(frame, notes, separator)


def _second_header(frame: pd.DataFrame, codes: Sequence[str]) -> list[str] | None:
    """The first row, if it only gives the columns' units or describes them."""
    top = [list(map(numbers.spell, row)) for row in frame.iloc[: layout.HEAD].to_numpy()]
    if layout.is_units(top[0]):
        return top[0]
    if not layout.is_labels(top, codes):
        return None
    warn(f"Skipped {listing(layout.filled(top[0]), 3)} as a second row of the header.")
    return top[0]


def _load(source: Any) -> tuple[str, bytes]:
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        data = source.read()
        name = str(getattr(source, "name", "The input")).replace("<stdin>", "Standard input")
        return name, data.encode() if isinstance(data, str) else data
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give a path or an open file, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    try:
        return str(path), path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {source}: {getattr(error, 'strerror', error)}.") from None


def _typed(
    frame: pd.DataFrame, text: list[str], wanted: list[str], style: Style, codes: Sequence[str]
) -> tuple[pd.DataFrame, Style]:
    """Drop empty rows, unnamed empty columns and repeats of the header, and find the numbers."""
    header = list(frame.columns)
    cells = [numbers.as_text(frame.iloc[:, k]) for k in range(len(header))]
    empty, repeat = np.ones((2, len(frame)), dtype=bool)
    used = []
    for k, (name, column) in enumerate(zip(header, cells, strict=True)):
        blank = pc.equal(column, "").to_numpy(zero_copy_only=False)
        empty &= blank
        repeat &= pc.equal(column, name.strip()).to_numpy(zero_copy_only=False)
        if name.strip() or not blank.all():
            used.append(k)
    if (empty | repeat).any():
        kept = ~(empty | repeat)
        frame = frame[kept].reset_index(drop=True)
        cells = [c.filter(kept) for c in cells]
    names = layout.column_names(header)
    verbatim = {column for name in text for column in candidates(names, name)}
    if style.separator:
        frame = pa.table(cells, names=header).to_pandas()  # Spaces around a field are padding.
        written = [cells[k] for k in used if names[k] not in verbatim]
        style = replace(style, elsewhere=numbers.proven_mark(written))
    asked = {column for name in wanted for column in candidates(names, name)}
    columns = {}
    for k in used:
        if names[k] in verbatim:
            columns[k] = cells[k].to_pandas()
        elif names[k] in asked and numbers.among(cells[k], filter(marks.is_mark, codes)).any():
            columns[k] = frame.iloc[:, k]  # The user's mark would be lost among missing values.
        else:
            # A guess is warned of, so it waits until the column is known to be used.
            own = replace(style, may_guess=names[k] in asked or not wanted)
            columns[k] = _numeric_if_possible(frame.iloc[:, k], cells[k], own)
    typed = pd.DataFrame(columns, copy=False)
    typed.columns = [names[k] for k in used]
    return typed, style


def _numeric_if_possible(column: pd.Series, cells: pa.Array, style: Style) -> pd.Series:
    column = column.infer_objects()
    first = cells[:50]
    if len(first) and numbers.matches(first, r"[\pL]{2}").all():
        return column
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
    return pd.Series(values)


def _checked(frame: pd.DataFrame, style: Style, notes: list[str]) -> pd.DataFrame:
    formats.check_length(len(frame))
    frame.attrs.update(notes=notes, number_style=asdict(style))
    return frame


def as_frame(
    data: Any, *, decimal: str | None = None, **reading: Any
) -> tuple[pd.DataFrame, Style]:
    """Any accepted kind of table as a pandas frame, with what is known of its decimal mark.

    The rows of a file are numbered from 1. ``codes`` are the user's own words for cells.
    """
    if isinstance(data, str | os.PathLike) or hasattr(data, "read"):
        frame = _read_file(data, decimal=decimal, **reading)
        frame.index = pd.RangeIndex(1, len(frame) + 1)
    elif isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping):
        frame = frame_of(data)
    elif hasattr(data, "collect") and hasattr(data, "collect_schema"):  # a lazy Polars frame
        frame = data.collect().to_pandas()
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    else:
        frame = None
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The data must be a pandas or Polars frame or a path, not a {type(data).__name__}. "
            "For arrays, use Model.from_arrays."
        )
    formats.check_length(len(frame))
    keep(frame.attrs.get(WARNINGS, ()))
    if "number_style" in frame.attrs:
        style = Style(**frame.attrs["number_style"])
    else:
        top = (column for _, column in frame.iloc[:200].items())
        written = (c for c in top if pd.api.types.infer_dtype(c) == "string")
        style = Style(elsewhere=numbers.proven_mark(map(numbers.as_text, written)))
    return frame, replace(style, decimal=decimal or style.decimal)
