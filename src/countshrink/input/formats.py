"""Tell a file's format by its content, and read the formats that store typed columns."""

from __future__ import annotations

import io
import json
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pyarrow as pa

from countshrink.errors import InputError
from countshrink.input import limits

_SAVE = "Save the table as CSV, xlsx or Parquet."
#: How each format starts.
_READ = {
    "parquet": rb"PAR1",
    "xls": rb"\xd0\xcf\x11\xe0",
    "map": rb"SQLite format",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "spss": rb"\$FL[23]",
    "dbf": rb"[\x03\x04\x30\x31\x83\x8b\xf5].[\x00-\x0c][\x00-\x1f].{28}[^\x00].{10}[CNFLDIBM]",
}
_NOT_READ = {
    "a PDF": rb"%PDF",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*",
    "R's own data": rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "NetCDF or HDF5, as a saved fit is": rb"\x89HDF|CDF[\x01\x02\x05]",
    "Arrow or Feather": rb"ARROW1|FEA1",
    "an Access database": rb"\x00\x01\x00\x00Standard (Jet|ACE)",
    "compressed": rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
    "a web page or XML": rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)\b)",
}


@contextmanager
def damage() -> Iterator[None]:
    """Each format's library has its own errors for a damaged file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"The file is damaged, or of another format ({error}). {_SAVE}") from error


def _starts_as(patterns: dict[str, bytes], data: bytes) -> str | None:
    return next((k for k, start in patterns.items() if re.match(start, data, re.DOTALL)), None)


def _packed_format(data: bytes) -> str:
    archive = zipfile.ZipFile(io.BytesIO(data))
    parts = archive.namelist()
    if "xl/workbook.xml" in parts or "xl/workbook.bin" in parts:
        return "xlsx" if "xl/workbook.xml" in parts else "xls"
    if "mimetype" in parts and b"spreadsheet" in archive.read("mimetype"):
        return "ods"
    if any(part.lower().endswith(".shp") for part in parts):
        return "map"
    if "mimetype" in parts or "[Content_Types].xml" in parts:
        raise InputError(f"The file is a document, and no workbook. {_SAVE}")
    raise InputError("The file is a zip archive. Unpack it, and give the table inside.")


def detect(name: str, data: bytes) -> str:
    """The format of a file, by its content where that tells."""
    suffix, head = Path(name).suffix.lower(), data[:2000].lstrip(b"\xef\xbb\xbf \t\r\n")
    if data.startswith(b"PK\3\4"):
        return _packed_format(data)
    if suffix == ".shp":
        return "shapefile"
    if suffix in (".geojson", ".gpkg") or (head[:1] == b"{" and b'"Feature' in head):
        return "map"
    if kind := _starts_as(_NOT_READ, data):
        fix = "Unpack it." if kind == "compressed" else _SAVE
        raise InputError(f"The file is {kind}, which is not read. {fix}")
    return _starts_as(_READ, data) or ("json" if re.match(rb"\[\s*\{", head) else "text")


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


def _decoded(read: Callable[[str], pd.DataFrame], encoding: str | None) -> pd.DataFrame:
    """Read in this encoding, or else as UTF-8 if the text is that, or else as Windows-1252."""
    try:
        return read(encoding or "utf-8")
    except Exception as error:
        if encoding or "decod" not in str(error).lower():
            raise
        return read("cp1252")


def _stata(data: bytes, _: str | None) -> pd.DataFrame:
    try:
        return pd.read_stata(io.BytesIO(data))
    except ValueError as error:
        if "not unique" not in str(error):
            raise
        return pd.read_stata(io.BytesIO(data), convert_categoricals=False)


def _sas(data: bytes, encoding: str | None) -> pd.DataFrame:
    kind = _starts_as(_READ, data)
    frame = _decoded(
        lambda code: pd.read_sas(io.BytesIO(data), format=kind, encoding=code), encoding
    )
    # pandas reads a transport file's zero as the least number of its format.
    return frame.replace(16.0**-65, 0.0) if kind == "xport" else frame


def _spss(data: bytes, encoding: str | None) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError:
        raise InputError("SPSS files need pyreadstat: pip install 'countshrink[spss]'.") from None
    return pyreadstat.read_sav(io.BytesIO(data), apply_value_formats=True, encoding=encoding)[0]


def _dbf(data: bytes, encoding: str | None) -> pd.DataFrame:
    import shapefile

    def read(code: str) -> pd.DataFrame:
        table = shapefile.Reader(dbf=io.BytesIO(data), encoding=code)
        names = [field[0] for field in table.fields[1:]]  # The first marks deleted rows.
        return pd.DataFrame(map(list, table.iterRecords()), columns=names, dtype=object)

    return _decoded(read, encoding)


#: The readers of formats that hold one table and nothing else, from content and an encoding.
TABLES: dict[str, Callable[[bytes, str | None], pd.DataFrame]] = {
    "json": lambda data, _: pd.DataFrame(json.loads(data), dtype=object),
    "stata": _stata,
    "sas7bdat": _sas,
    "xport": _sas,
    "spss": _spss,
    "dbf": _dbf,
}
