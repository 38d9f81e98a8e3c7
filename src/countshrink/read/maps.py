"""Read maps through GeoPandas, and dBase, in which a shapefile keeps its table."""

from __future__ import annotations

import io
import json
import re
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from countshrink.errors import InputError
from countshrink.read.request import Request
from countshrink.read.text import recoded


def read_map(source: str | bytes, request: Request, **options: Any) -> pd.DataFrame:
    """A map, by its path or its content."""
    try:
        import geopandas
    except ImportError:
        raise InputError("Maps need GeoPandas: pip install 'countshrink[geo]'.") from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non conformant file extension")
        file = source if isinstance(source, str) else io.BytesIO(source)
        return geopandas.read_file(file, layer=request.sheet, **options)


def read_json_map(text: str, request: Request) -> pd.DataFrame:
    """GeoJSON or TopoJSON. The features' own ids are the column ``id``."""
    if re.search(r'"type"\s*:\s*"Topology"', text):
        # GDAL knows the format by its first bytes.
        frame = read_map(json.dumps({"type": "Topology", **json.loads(text)}).encode(), request)
        return frame.drop(columns="id") if "id" in frame and frame["id"].isna().all() else frame
    if '"Feature' not in text:
        raise InputError("This JSON is no map and no list of records. Save the table as CSV.")
    frame = read_map(text.encode(), request, fid_as_index=True)
    if "id" not in frame and not frame.index.equals(pd.RangeIndex(len(frame))):
        frame.insert(0, "id", frame.index)
    return frame.reset_index(drop=True)


def read_shapefile(path: str, data: bytes, request: Request) -> pd.DataFrame:
    """A shapefile beside its other parts, or zipped with them."""
    source: str | bytes = path
    names_encoding = _code_page_of(path) is not None
    if zipfile.is_zipfile(io.BytesIO(data)):
        source = data
        members = zipfile.ZipFile(io.BytesIO(data)).namelist()
        names_encoding = any(member.lower().endswith(".cpg") for member in members)
    if request.encoding:
        return recoded(read_map(source, request, encoding="ISO-8859-1"), request)
    frame = read_map(source, request)
    return frame if names_encoding else recoded(frame, request)


def read_dbase(path: str, data: bytes, request: Request) -> pd.DataFrame:
    import shapefile

    table = shapefile.Reader(dbf=io.BytesIO(data), encoding="latin-1")
    names = [field[0] for field in table.fields[1:]]  # The first marks deleted rows.
    frame = pd.DataFrame(map(list, table.iterRecords()), columns=names, dtype=object)
    return recoded(frame, replace(request, encoding=request.encoding or _code_page_of(path)))


def _code_page_of(path: str) -> str | None:
    """What a .cpg file beside this one names. ESRI writes ``1250``, ``ANSI 1250`` or ``88592``."""
    for suffix in (".cpg", ".CPG"):
        if (file := Path(path).with_suffix(suffix)).is_file():
            name = re.sub(r"^8859", "iso8859-", file.read_text("utf-8-sig").strip())
            return re.sub(r"^(?:ANSI |OEM )?(\d+)$", r"cp\1", name) or None
    return None
