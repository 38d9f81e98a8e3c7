"""Crime in the towns of Tokyo."""

from __future__ import annotations

import hashlib
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd

from countshrink.common.messages import warn
from countshrink.errors import InputError
from countshrink.io.files import PathLike, atomic
from countshrink.read.files import read_table
from countshrink.read.names import find

URL = (
    "https://raw.githubusercontent.com/sshonosuke/RSB/"
    "b438f81b23378ff97fc79a37efc7a65b182d4a25/crimedata.RData"
)
SHA256 = "e17c72ff3d63e9480ce1b9617816a8a1f4c0ff851e2b4258606a35bbce61982f"
_TOWNS, _CRIMES = 2855, 6204
_COVARIATES = ["popden", "dpopden", "forpden", "single_hh", "stau_len"]
_COLUMNS = ["town", "crimes", "area", *_COVARIATES, "lon", "lat"]


def tokyo(path: PathLike | None = None) -> pd.DataFrame:
    """Violent crimes in 2,855 towns of Tokyo in 2015, as Hamura, Irie and Sugasawa use them.

    The columns are ``town``, ``crimes``, ``area``, five standardised covariates (``popden``,
    ``dpopden``, ``forpden``, ``single_hh``, ``stau_len``), ``lon`` and ``lat``. The source is the
    University of Tsukuba's GIS database of crime, by way of the repository sshonosuke/RSB.

    Parameters
    ----------
    path
        A local copy: the authors' ``crimedata.RData``, or a CSV with these columns. An RData file
        of other towns, such as that repository's ``CrimeDataset.RData``, is refused. Without it,
        the file is downloaded once, checked against its SHA-256, and kept in the folder
        ``$COUNTSHRINK_DATA``, by default ``~/.cache/countshrink``. RData needs the ``tokyo`` extra.

    Examples
    --------
    >>> towns = cs.datasets.tokyo()  # doctest: +SKIP
    """
    if path is not None and Path(path).suffix.lower() not in (".rdata", ".rda"):
        frame = read_table(path, text="town")
        frame = frame[[find(frame.columns, name) for name in _COLUMNS]].set_axis(_COLUMNS, axis=1)
        return _warn_if_other(frame, path)
    try:
        import rdata
    except ImportError:
        raise ImportError("Reading RData needs: pip install 'countshrink[tokyo]'.") from None
    file = _fetch() if path is None else Path(path).expanduser()
    try:
        content = file.read_bytes()
        objects = rdata.read_rda(io.BytesIO(content), default_encoding="utf8")
        y, area, X, place = (np.asarray(objects[k]) for k in ("Y", "Area", "X", "Sp.original"))
        # Tokyo's longitude is the larger coordinate.
        values = np.column_stack([y, area, X, np.sort(place, axis=1)[:, ::-1]]).astype(float)
        frame = pd.DataFrame(values, columns=_COLUMNS[1:]).astype({"crimes": "int64"})
    except Exception as error:  # rdata raises many kinds for a damaged file
        raise InputError(f"Cannot read {file} as the authors' crimedata.RData: {error}") from error
    frame.insert(0, "town", [f"T{k + 1:04d}" for k in range(len(frame))])
    if hashlib.sha256(content).hexdigest() == SHA256:
        return frame
    if len(frame) != _TOWNS:
        raise InputError(
            f"{file} has {len(frame):,} rows, so it is not the paper's data on {_TOWNS:,} towns. "
            f"Those are at {URL}."
        )
    return _warn_if_other(frame, file)


def _warn_if_other(frame: pd.DataFrame, path: PathLike) -> pd.DataFrame:
    if len(frame) != _TOWNS or pd.to_numeric(frame["crimes"], errors="coerce").sum() != _CRIMES:
        warn(f"{path} is not the paper's data, which have {_CRIMES:,} crimes in {_TOWNS:,} towns.")
    return frame


def _fetch() -> Path:
    """The cached file, downloaded if it is absent or damaged."""
    from http.client import HTTPException
    from urllib.request import urlopen

    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "countshrink")
    file = Path(os.environ.get("COUNTSHRINK_DATA") or cache, "crimedata.RData").expanduser()
    if file.is_file() and hashlib.sha256(file.read_bytes()).hexdigest() == SHA256:
        return file
    way_out = "Download it another way, and pass it as tokyo(path)."
    try:
        with urlopen(URL, timeout=60) as response:
            data = response.read()
    except (OSError, HTTPException) as error:
        raise InputError(f"Cannot download {URL}: {error}. {way_out}") from None
    if hashlib.sha256(data).hexdigest() != SHA256:
        raise InputError(f"The file at {URL} does not match its checksum. {way_out}")
    file.parent.mkdir(parents=True, exist_ok=True)
    with atomic(file) as temporary:
        temporary.write_bytes(data)
    return file
