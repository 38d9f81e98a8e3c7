"""Know a file's format, and refuse one that is damaged or too large."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any

import pandas as pd
import pyarrow as pa

from countshrink.common import limits
from countshrink.errors import InputError
from countshrink.read.text import encoding_of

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
    "xlsb": "xl/workbook.bin",
    "ods": "content.xml",
    "shapefile": ".shp",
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
    if data.startswith(b"HEADER RECORD*******LIB"):  # libmagic's rules miss some of these.
        return "transport"
    found = _magic().best_magic_buffer(data[:_HEAD_BYTES], extension=None)
    if found.stream_kind == "binary":
        for name, pattern in _BINARY_FORMATS.items():
            if re.search(pattern, f"{found.mime_type} {found.message}"):
                return name
    if not re.match(_DOCUMENTS, found.mime_type) and encoding_of(data[:_HEAD_BYTES]):
        return "text"
    if found.message == "data" or "Stata" in found.message:
        return "stata"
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


def check_width(columns: int) -> None:
    """Refuse a table with too many columns."""
    if columns > limits.COLUMNS:
        raise InputError(
            f"The table has {columns:,} columns, and the limit is {limits.COLUMNS:,}. "
            "Put each row on a line of its own."
        )
