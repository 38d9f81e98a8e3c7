"""Know a file's format, and read the formats that store typed columns."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import pandas as pd
import pyarrow as pa

from countshrink.common import limits
from countshrink.errors import InputError
from countshrink.read.marks import is_mark
from countshrink.read.text import decoded, encoding_of

_SAVE = "Save the table as CSV, xlsx or Parquet."


#: Our name for each binary format that is read, and how libmagic's rules describe it.
_BINARY_FORMATS = {
    "gzip": "application/gzip",
    "parquet": "parquet",
    "xls": "application/vnd.ms-excel|OLE 2",
    "map": "SQLite",
    "shapefile": "ESRI Shapefile",
    "dbf": "application/x-dbf",
    "spss": "SPSS",
    "sas": r"\bSAS\b",
}
#: The same for formats that are zip archives, with a file that each holds.
_PACKED_FORMATS = {
    "xlsx": "xl/workbook.xml",
    "xls": "xl/workbook.bin",
    "ods": "content.xml",
    "map": ".shp",
}
#: Text, but no table.
_DOCUMENTS = r"application/(pdf|postscript|xml)|text/(html|xml|rtf)"
_HEAD_BYTES = 1 << 16


def format_of(data: bytes) -> str:
    """``"text"``, or the name of another format that is read."""
    if zipfile.is_zipfile(io.BytesIO(data)):
        members = zipfile.ZipFile(io.BytesIO(data)).namelist()
        for name, ending in _PACKED_FORMATS.items():
            if any(member.lower().endswith(ending) for member in members):
                return name
        raise InputError(f"The file is a zip archive or a document, and no workbook. {_SAVE}")
    found = _magic().best_magic_buffer(data[:_HEAD_BYTES], extension=None)
    if found.stream_kind == "binary":
        for name, pattern in _BINARY_FORMATS.items():
            if re.search(pattern, f"{found.mime_type} {found.message}"):
                return name
    if not re.match(_DOCUMENTS, found.mime_type) and encoding_of(data[:_HEAD_BYTES]):
        return "text"
    if found.message == "data" or "Stata" in found.message:
        return "binary"
    fix = "Unpack it." if "compressed" in found.message else _SAVE
    raise InputError(f"The file's format, {found.message.partition(',')[0]}, is not read. {fix}")


@cache
def _magic() -> Any:
    import pure_magic_rs

    return pure_magic_rs.MagicDb()


@contextmanager
def damage() -> Iterator[None]:
    """Each format's library has its own errors for a damaged file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"The file is damaged, or of another format ({error}). {_SAVE}") from error


def read_map(source: str | bytes, layer: str | None) -> pd.DataFrame:
    """A shapefile by its path, or another map by its content."""
    try:
        import geopandas
    except ImportError:
        raise InputError("Maps need GeoPandas: pip install 'countshrink[geo]'.") from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non conformant file extension")
        return geopandas.read_file(
            source if isinstance(source, str) else io.BytesIO(source), layer=layer
        )


def read_parquet(data: bytes) -> pd.DataFrame:
    """With its geometry, if it has one and GeoPandas is installed."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    check_length(file.metadata.num_rows)
    if b"geo" in (file.metadata.metadata or {}) and find_spec("geopandas"):
        import geopandas

        frame = geopandas.read_parquet(io.BytesIO(data))
    else:
        frame = file.read().to_pandas()
    return frame.reset_index(drop=not any(frame.index.names))


def check_length(rows: int) -> None:
    """Refuse a table with no rows, or too many."""
    if rows == 0:
        raise InputError("The table has no rows of data.")
    if rows > limits.ROWS:
        raise InputError(f"The table has {rows:,} rows, and the limit is {limits.ROWS:,}.")


def _recoded(frame: pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    """Text that was read a byte a character, from a format that does not state its encoding."""
    texts = {cell for cell in (*frame.columns, *frame.to_numpy().flat) if isinstance(cell, str)}
    foreign = [text for text in texts if not text.isascii()]
    joint = "\t\n\t"
    right = decoded(joint.join(foreign).encode("latin-1"), encoding).split(joint)
    spellings = dict(zip(foreign, right, strict=False))
    return frame.map(lambda cell: spellings.get(cell, cell)).rename(columns=spellings)


def _with_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Each labelled value as its label, in the values' order, unless two known ones would merge."""
    for name, own in labels.items():
        names = {value: own.get(value, value) for value in sorted(frame[name].dropna().unique())}
        known = [label for label in names.values() if not is_mark(str(label))]
        if len(set(known)) == len(known):
            order = list(dict.fromkeys(names.values()))
            frame[name] = pd.Categorical(frame[name].map(names), order, ordered=True)
    return frame


def _statistical(reader: str, data: bytes, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    read = getattr(pyreadstat, reader)
    frame, about = read(io.BytesIO(data), encoding=encoding, dates_as_pandas_datetime=True)
    return _with_labels(frame, about.variable_value_labels)


def _binary(data: bytes, encoding: str | None) -> pd.DataFrame:
    """libmagic's rules know neither Stata's older files nor SAS's transport files."""
    from pyreadstat import ReadstatError

    with suppress(ReadstatError):
        return _statistical("read_dta", data, encoding)
    with suppress(ReadstatError):
        return _recoded(_statistical("read_xport", data, "latin1"), encoding)
    raise InputError(
        f"The file is not text. It is damaged, or in a binary format that is not read. {_SAVE}"
    )


def _dbf(data: bytes, encoding: str | None) -> pd.DataFrame:
    import shapefile

    table = shapefile.Reader(dbf=io.BytesIO(data), encoding="latin-1")
    names = [field[0] for field in table.fields[1:]]  # The first marks deleted rows.
    frame = pd.DataFrame(map(list, table.iterRecords()), columns=names, dtype=object)
    return _recoded(frame, encoding)


#: The readers of formats that hold one table and nothing else, from content and an encoding.
TABLES: dict[str, Callable[[bytes, str | None], pd.DataFrame]] = {
    "spss": partial(_statistical, "read_sav"),
    "sas": partial(_statistical, "read_sas7bdat"),
    "binary": _binary,
    "dbf": _dbf,
}
