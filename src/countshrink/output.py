"""Write results: atomically, never over an input, and in the format that the extension names."""

from __future__ import annotations

import csv
import errno
import io
import os
import secrets
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from countshrink import map_files
from countshrink.errors import InputError
from countshrink.frames import geometry_name

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from countshrink.spreadsheet import About

PathLike = str | os.PathLike[str]

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t"}
MAP_FORMATS = (".geojson", ".gpkg", ".shp")
_FORMATS = (*_SEPARATORS, ".xlsx", ".parquet", ".json", *MAP_FORMATS)
_EXCEL_ROWS = 1_048_575
_DIGITS = 10
_FORMULA = r"^([=+\-@\t\r])"

_unfinished: set[str] = set()
_lock = threading.Lock()


def _is_stream(path: Path) -> bool:
    """Whether a path is a device or a pipe, which is written to and not replaced."""
    return os.path.exists(path) and (path.is_char_device() or path.is_fifo())


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def check_writable(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse a path that cannot be written, or that is one of ``inputs``."""
    target = Path(path).expanduser()
    try:
        if _is_stream(target):
            return
        for source in (Path(source).expanduser() for source in inputs if source):
            written, kept = (
                [*map_files.files_of(one), *map_files.files_of(one.resolve())]
                for one in (target, source)
            )
            if any(_same(a, b) for a in set(written) for b in set(kept)):
                raise InputError(f"Writing {path} would overwrite {source}. Choose another name.")
        if target.is_dir() or str(path).endswith(("/", os.sep)):
            raise InputError(f"Cannot write {path}: it is a folder. Name a file in it.")
        if not target.resolve().parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only.")
        with tempfile.TemporaryFile(dir=target.resolve().parent):
            pass
    except OSError as error:
        kind = OSError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
        raise kind(f"Cannot write {path}: {error.strerror}.") from None


def check_format(path: PathLike, table: pd.DataFrame | None = None) -> str:
    """The format that a path names, refused if it is unknown or cannot hold ``table``."""
    suffix = Path(path).suffix.lower()
    if not suffix or _is_stream(Path(path)):
        return ".csv"
    if suffix not in _FORMATS:
        raise InputError(f"Cannot write {path}: the name must end in one of {', '.join(_FORMATS)}.")
    if suffix in MAP_FORMATS and not find_spec("geopandas"):
        raise InputError(f"Writing {path} needs GeoPandas: pip install 'countshrink[geo]'.")
    if table is not None and suffix in MAP_FORMATS and geometry_name(table) is None:
        raise InputError(f"Cannot write {path}: the input has no geometry. Write a .csv instead.")
    if table is not None and suffix == ".geojson":
        map_files.require_crs(path, table[geometry_name(table)].array)
    if table is not None and suffix == ".xlsx" and len(table) > _EXCEL_ROWS:
        raise InputError(f"Cannot write {path}: a sheet holds {_EXCEL_ROWS:,} rows. Use .parquet.")
    return suffix


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces ``path`` if the block finishes.

    It has the same name, in a hidden folder of its own. Files written beside it, such as the
    parts of a shapefile, move with it, and any other parts of the old one are removed.
    """
    target = Path(path).expanduser()
    if _is_stream(target):
        yield target
        return
    check_writable(target)
    target = target.resolve()
    folder = str(target.with_name(f".countshrink-{secrets.token_hex(6)}"))
    try:
        with _lock:
            # On Windows, a private folder would hand its own permissions on to the file.
            os.mkdir(folder, 0o777 if os.name == "nt" else 0o700)
            _unfinished.add(folder)
        yield Path(folder, target.name)
        with _lock:
            new = list(Path(folder).iterdir())
            for old in map_files.files_of(target):
                if not Path(folder, old.name).exists() and old != target:
                    old.unlink(missing_ok=True)
            for written in new:
                final = target.with_name(written.name)
                if final.exists():
                    shutil.copymode(final, written)
                os.replace(written, final)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _unfinished.discard(folder)


def abandon_writes() -> None:
    """Remove every unfinished file and block any more, for a process that is about to end."""
    _lock.acquire()
    for folder in list(_unfinished):
        for _ in range(3):  # another thread may still be creating files in it
            shutil.rmtree(folder, ignore_errors=True)


def write_table(
    table: pd.DataFrame, path: PathLike | None = None, about: Callable[[], About] | None = None
) -> None:
    """Write a table in the format of its extension, or as CSV to standard output.

    ``about`` gives a workbook its second sheet.
    """
    suffix = ".csv" if path is None else check_format(path, table)
    geometry = geometry_name(table)
    if geometry is not None and suffix not in (*MAP_FORMATS, ".parquet"):
        table, geometry = table.drop(columns=geometry), None
    if path is None:
        sys.stdout.flush()
        raw = getattr(sys.stdout, "buffer", None)
        for block in _delimited(table, ","):
            raw.write(block) if raw else sys.stdout.write(block.decode())
        sys.stdout.flush()
        return
    with atomic(path) as temporary:
        if geometry is not None:
            map_files.write_map(table, geometry, temporary, suffix)
        elif suffix in _SEPARATORS:
            with temporary.open("wb") as file:
                file.writelines(_delimited(table, _SEPARATORS[suffix]))
        elif suffix == ".xlsx":
            from countshrink.spreadsheet import write_workbook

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
    data, quoting = _arrow(table, _DIGITS), "none"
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
