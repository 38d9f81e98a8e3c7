"""Write a table in the format that its extension names."""

from __future__ import annotations

import csv
import io
import sys
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from countshrink.common.frames import geometry_name
from countshrink.errors import InputError
from countshrink.io.files import PathLike, atomic, is_stream
from countshrink.io.maps import require_crs, write_map

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from countshrink.io.workbooks import About


_SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t"}
MAP_FORMATS = (".geojson", ".gpkg", ".shp")
_FORMATS = (*_SEPARATORS, ".xlsx", ".parquet", ".json", *MAP_FORMATS)
_EXCEL_ROWS = 1_048_575
_DIGITS = 10
_FORMULA = r"^([=+\-@\t\r])"


def check_format(path: PathLike, table: pd.DataFrame | None = None) -> str:
    """The format that a path names, refused if it is unknown or cannot hold ``table``."""
    suffix = Path(path).suffix.lower()
    if not suffix or is_stream(Path(path)):
        return ".csv"
    if suffix not in _FORMATS:
        raise InputError(f"Cannot write {path}: the name must end in one of {', '.join(_FORMATS)}.")
    if suffix in MAP_FORMATS and not find_spec("geopandas"):
        raise InputError(f"Writing {path} needs GeoPandas: pip install 'countshrink[geo]'.")
    if table is not None and suffix in MAP_FORMATS and geometry_name(table) is None:
        raise InputError(f"Cannot write {path}: the table has no geometry. Write a .csv instead.")
    if table is not None and suffix == ".geojson":
        require_crs(path, table[geometry_name(table)].array)
    if table is not None and suffix == ".xlsx" and len(table) > _EXCEL_ROWS:
        raise InputError(f"Cannot write {path}: a sheet holds {_EXCEL_ROWS:,} rows. Use .parquet.")
    return suffix


def write_table(
    table: pd.DataFrame, path: PathLike | None = None, about: Callable[[], About] | None = None
) -> None:
    """Write a table in the format of its extension, or as CSV to standard output.

    ``about`` gives a workbook its second sheet.
    """
    suffix = ".csv" if path is None else check_format(path, table)
    geometry = geometry_name(table)
    if geometry is not None and suffix not in (*MAP_FORMATS, ".parquet"):
        table = table.drop(columns=geometry)
        geometry = None
    if path is None:
        sys.stdout.flush()
        raw = getattr(sys.stdout, "buffer", None)
        for block in _delimited(table, ","):
            raw.write(block) if raw else sys.stdout.write(block.decode())
        sys.stdout.flush()
        return
    with atomic(path) as temporary:
        if geometry is not None:
            write_map(table, geometry, temporary, suffix)
        elif suffix in _SEPARATORS:
            with temporary.open("wb") as file:
                file.writelines(_delimited(table, _SEPARATORS[suffix]))
        elif suffix == ".xlsx":
            from countshrink.io.workbooks import write_workbook

            write_workbook(_arrow(table), temporary, about and about())
        elif suffix == ".json":
            import json

            records = _arrow(table.replace([float("inf"), -float("inf")], float("nan")))
            temporary.write_text(json.dumps(records.to_pylist(), default=str) + "\n")
        else:
            import pyarrow.parquet

            pyarrow.parquet.write_table(_arrow(table), temporary)


def _arrow(table: pd.DataFrame, digits: int | None = None) -> pa.Table:
    """The table with NaN as null, whole counts as integers, and other floats to ``digits``."""
    import numpy as np
    import pyarrow as pa

    columns = []
    for name, column in table.items():
        if column.dtype.kind == "f":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            gaps = np.isnan(values)
            whole = ((values == np.rint(values)) & (np.abs(values) < 2**53)) | gaps
            if whole.all() and (digits or name == "count"):
                values = np.where(gaps, 0, values).astype(np.int64)
            elif digits:
                with np.errstate(all="ignore"):
                    scale = 10 ** (digits - 1 - np.floor(np.log10(np.abs(values))))
                    rounded = np.rint(values * scale) / scale
                values = np.where(np.isfinite(rounded) & (scale >= 1), rounded, values)
            columns.append(pa.array(values, mask=gaps))
            continue
        try:
            array = pa.array(column, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError):  # a column of mixed types
            array = pa.array(column.map(str, na_action="ignore"), from_pandas=True)
        columns.append(
            array.cast(array.type.value_type) if hasattr(array.type, "index_type") else array
        )
    return pa.table(columns, names=[str(name) for name in table.columns])


def _delimited(table: pd.DataFrame, separator: str) -> Iterator[bytes]:
    """Blocks of UTF-8 text. Text that a spreadsheet would run gets an apostrophe before it."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv

    def inert(text: Any) -> Any:
        return pc.replace_substring_regex(text, _FORMULA, r"'\1")

    header = io.StringIO()
    names = inert(pa.array([str(name) for name in table.columns], pa.string())).to_pylist()
    csv.writer(header, delimiter=separator, lineterminator="\n").writerow(names)
    yield header.getvalue().encode()
    data = _arrow(table, _DIGITS)
    quoting = "none"
    for k, column in enumerate(data.columns):
        if column.type in (pa.string(), pa.large_string()):
            if pc.any(pc.match_substring_regex(column, _FORMULA)).as_py():
                data = data.set_column(k, data.column_names[k], inert(column))
            if pc.any(pc.match_substring_regex(column, '[,;"\t\r\n]')).as_py():
                quoting = "needed"
    options = pyarrow.csv.WriteOptions(
        include_header=False, delimiter=separator, quoting_style=quoting
    )
    for batch in data.to_batches(50_000):
        block = io.BytesIO()
        pyarrow.csv.write_csv(batch, block, options)
        yield block.getvalue()
