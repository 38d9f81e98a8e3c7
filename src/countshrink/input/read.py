"""Turn a file, a stream or any kind of frame into a pandas frame."""

from __future__ import annotations

import gzip
import io
import json
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from countshrink.errors import InputError
from countshrink.input import layout, limits, numbers
from countshrink.input.align import frame_of
from countshrink.input.delimited import read_delimited
from countshrink.input.excel import read_excel
from countshrink.input.names import as_list, candidates
from countshrink.input.numbers import Style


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
        or not), xlsx, Parquet, JSON records, GeoJSON, a GeoPackage or a shapefile.
    text
        Columns to keep exactly as written, such as ids.
    header
        Names that the header holds. They help to find it below titles, and among sheets.
    decimal, separator, encoding
        Each is detected unless given.
    sheet
        The sheet of a workbook, or the layer of a GeoPackage.
    """
    frame = _read_file(source, text, header, decimal, separator, encoding, sheet)
    layout.warn_of_hidden_rows(frame.attrs["notes"])
    return frame


def _read_file(
    source: Any,
    text: str | Sequence[str] = (),
    header: str | Sequence[str] = (),
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    style = Style(decimal)
    text = as_list(text)
    wanted = [str(name) for name in (*as_list(header), *text)]
    name, data = _load(source)
    try:
        if data.startswith(b"\x1f\x8b"):
            with _damage():
                data = gzip.decompress(data)
        with _damage():
            kind = _format(name, data)
            if kind == "parquet":
                return _checked(_read_parquet(data), style, [])
            if kind in ("shapefile", "map"):
                return _checked(_read_geo(data if kind == "map" else name, sheet), style, [])
            if kind == "xlsx":
                frame, notes = read_excel(data, wanted, sheet)
            if kind == "json":
                frame, notes = pd.DataFrame(json.loads(data), dtype=object), []
        if kind == "text":
            table, separator, notes = read_delimited(data, wanted, separator, encoding)
            frame, style = table.to_pandas(), replace(style, separator=separator)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    del data
    first = [numbers.spell(cell) for cell in frame.iloc[:1].to_numpy().ravel()]
    if layout.is_units(first):
        frame, notes = frame.iloc[1:].reset_index(drop=True), [*notes, " ".join(first).strip()]
    frame, style = _typed(frame, text, wanted, style)
    return _checked(frame, style, notes)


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


@contextmanager
def _damage() -> Iterator[None]:
    """Each format's library has its own errors for a damaged file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"The file is damaged, or of another format: {error}") from error


def _format(name: str, data: bytes) -> str:
    """The format of a file, by its content where that tells."""
    suffix, head = Path(name).suffix.lower(), data[:2000].lstrip(b"\xef\xbb\xbf \t\r\n")
    packed = zipfile.ZipFile(io.BytesIO(data)).namelist() if data[:4] == b"PK\3\4" else []
    if "xl/workbook.xml" in packed:
        return "xlsx"
    if data.startswith(b"PAR1"):
        return "parquet"
    if suffix == ".shp":
        return "shapefile"
    if (
        suffix in (".geojson", ".gpkg")
        or any(part.lower().endswith(".shp") for part in packed)
        or head.startswith(b"SQLite format")
        or (head[:1] == b"{" and b'"Feature' in head)
    ):
        return "map"
    if packed or data.startswith((b"\xd0\xcf\x11\xe0", b"%PDF")):
        raise InputError("This format is not read. Save the table as CSV, xlsx or Parquet.")
    return "json" if re.match(rb"\[\s*\{", head) else "text"


def _read_geo(source: str | bytes, layer: str | None) -> pd.DataFrame:
    try:
        import geopandas
    except ImportError:
        raise InputError("Maps need GeoPandas: pip install 'countshrink[geo]'.") from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non conformant file extension")
        return geopandas.read_file(
            source if isinstance(source, str) else io.BytesIO(source), layer=layer
        )


def _read_parquet(data: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    _check_length(file.metadata.num_rows)
    if b"geo" in (file.metadata.metadata or {}) and find_spec("geopandas"):
        import geopandas

        frame = geopandas.read_parquet(io.BytesIO(data))
    else:
        frame = file.read().to_pandas()
    return frame.reset_index(drop=not any(frame.index.names))


def _typed(
    frame: pd.DataFrame, text: list[str], wanted: list[str], style: Style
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
        keep = ~(empty | repeat)
        frame, cells = frame[keep].reset_index(drop=True), [c.filter(keep) for c in cells]
    names = layout.column_names(header)
    verbatim = {column for name in text for column in candidates(names, name)}
    if style.separator:
        written = [cells[k] for k in used if names[k] not in verbatim]
        style = replace(style, elsewhere=numbers.proven_mark(written))
    asked = {column for name in wanted for column in candidates(names, name)}
    columns = {}
    for k in used:
        if names[k] in verbatim:
            columns[k] = cells[k].to_pandas()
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
    if odd.any() or gaps.all() or numbers.among(cells.filter(gaps), numbers.DASHES).any():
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


def _check_length(rows: int) -> None:
    if rows == 0:
        raise InputError("The table has no rows of data.")
    if rows > limits.ROWS:
        raise InputError(f"The table has {rows:,} rows, and the limit is {limits.ROWS:,}.")


def _checked(frame: pd.DataFrame, style: Style, notes: list[str]) -> pd.DataFrame:
    _check_length(len(frame))
    frame.attrs.update(notes=notes, number_style=asdict(style))
    return frame


def as_frame(
    data: Any, *, decimal: str | None = None, truncated: Any = None, **reading: Any
) -> tuple[pd.DataFrame, Style]:
    """Any accepted kind of table as a pandas frame, with what is known of its decimal mark.

    The rows of a file are numbered from 1. ``truncated`` is that option, if it was given.
    """
    if isinstance(data, str | os.PathLike) or hasattr(data, "read"):
        frame = _read_file(data, decimal=decimal, **reading)
        layout.warn_of_hidden_rows(frame.attrs["notes"], truncated)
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
    _check_length(len(frame))
    if "number_style" in frame.attrs:
        style = Style(**frame.attrs["number_style"])
    else:
        top = (column for _, column in frame.iloc[:200].items())
        written = (c for c in top if pd.api.types.infer_dtype(c) == "string")
        style = Style(elsewhere=numbers.proven_mark(map(numbers.as_text, written)))
    return frame, replace(style, decimal=decimal or style.decimal)
