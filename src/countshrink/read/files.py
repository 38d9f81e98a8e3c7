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

import pandas as pd

from countshrink.common.messages import WARNINGS, listing, warn
from countshrink.errors import InputError, keep, keeping_warnings
from countshrink.read import formats, layout, maps, numbers, statistical
from countshrink.read.arrays import frame_of
from countshrink.read.column_types import with_types
from countshrink.read.delimited import read_delimited
from countshrink.read.names import as_list
from countshrink.read.numbers import Style
from countshrink.read.request import Request
from countshrink.read.text import GUESS, decode
from countshrink.read.workbooks import read_workbook

#: In a frame's ``attrs``: we read it from a file, so its index only numbers the rows.
FROM_FILE = "from_file"
#: There too: whether its encoding was guessed.
GUESSED = "guessed_encoding"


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
        TopoJSON, a GeoPackage or a shapefile.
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
    request = Request(as_list(text), as_list(header), decimal, separator, encoding, sheet)
    with keeping_warnings() as given:
        frame = _read_file(source, request)
    frame.attrs[WARNINGS] = given
    return frame


def _read_file(source: Any, request: Request) -> pd.DataFrame:
    name, data = load(source)
    try:
        with formats.damage():
            found = _contents(name, data, request)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    del data
    style = Style(request.decimal, separator=found.separator)
    if found.typed:
        return _checked(found.frame, style, [])
    frame, notes = found.frame, found.notes
    while notes is not None and len(frame) and (row := _second_header(frame, request.codes)):
        frame = frame.iloc[1:].reset_index(drop=True)
        notes = [*notes, " ".join(row).strip()]
    frame, style = with_types(frame, request, style)
    frame.attrs[GUESSED] = found.is_guess
    return _checked(frame, style, notes or [])


class _Contents(NamedTuple):
    """A file's table. Only a page, of text or of a workbook, has ``notes`` around it."""

    frame: pd.DataFrame
    notes: list[str] | None = None
    separator: str | None = None
    #: Whether its columns keep the types that they have.
    typed: bool = False
    #: Whether its encoding was guessed.
    is_guess: bool = False


def _contents(name: str, data: bytes, request: Request) -> _Contents:
    match kind := formats.format_of(data):
        case "gzip":
            return _contents(name, gzip.decompress(data), request)
        case "parquet":
            return _Contents(formats.read_parquet(data), typed=True)
        case "map":
            return _Contents(maps.read_map(data, request), typed=True)
        case "shapefile":
            return _Contents(maps.read_shapefile(name, data, request), typed=True)
        case "dbf":
            return _Contents(maps.read_dbase(name, data, request))
        case "xlsx" | "xls" | "xlsb" | "ods":
            return _Contents(*read_workbook(data, kind, request.wanted, request.sheet))
        case "text":
            return _text_contents(data, request)
        case _:
            return _Contents(statistical.READERS[kind](data, request))


def _text_contents(data: bytes, request: Request) -> _Contents:
    text, is_guess = decode(data, request)
    if re.match(r"\s*\[\s*\{", text):
        found = _Contents(pd.DataFrame(json.loads(text), dtype=object))
    elif re.match(r'\s*\{\s*"', text):
        found = _Contents(maps.read_json_map(text, request), typed=True)
    else:
        frame, separator, notes = read_delimited(text, request.wanted, request.separator)
        found = _Contents(frame, notes, separator)
    # A wrong guess does no harm to titles and footnotes.
    if is_guess and _foreign(text) > _foreign("".join(found.notes or ())):
        warn(GUESS)
    return found._replace(is_guess=is_guess)


def _foreign(text: str) -> int:
    return len(text) - len(text.encode("ascii", errors="ignore"))


def _second_header(frame: pd.DataFrame, codes: Sequence[str]) -> list[str] | None:
    """The first row, if it only gives the columns' units or describes them."""
    top = [list(map(numbers.spell, row)) for row in frame.iloc[: layout.HEAD].to_numpy()]
    if layout.is_units(top[0]):
        return top[0]
    if not layout.is_labels(top, codes):
        return None
    warn(f"Skipped {listing(layout.filled(top[0]), 3)} as a second row of the header.")
    return top[0]


def load(source: Any) -> tuple[str, bytes]:
    """A file's name, for messages, and its content."""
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


def _checked(frame: pd.DataFrame, style: Style, notes: list[str]) -> pd.DataFrame:
    formats.check_length(len(frame))
    frame.attrs.update(notes=notes, number_style=asdict(style))
    return frame


def is_file(source: Any) -> bool:
    """Whether this is a path or an open file."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


def as_frame(data: Any, request: Request) -> tuple[pd.DataFrame, Style]:
    """Any accepted kind of table as a pandas frame, with what is known of its decimal mark.

    The rows of a file are numbered from 1.
    """
    if is_file(data):
        frame = _read_file(data, request)
        frame.index = pd.RangeIndex(1, len(frame) + 1)
        frame.attrs[FROM_FILE] = True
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
    return frame, replace(style, decimal=request.decimal or style.decimal)
