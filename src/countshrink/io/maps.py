"""What the map formats need: a shapefile's other files, a known CRS, and distinct column names."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from countshrink.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

#: A shapefile's parts, and the indexes and metadata that programs keep beside it.
_PARTS = (
    *(".shp", ".shx", ".dbf", ".prj", ".cpg", ".qpj", ".qix", ".fix"),
    *(".sbn", ".sbx", ".fbn", ".fbx", ".ain", ".aih", ".shp.xml"),
)
# A shapefile's column names have at most ten characters.
_SHORT_NAMES = {
    "rate_median": "rate_med",
    "relative_risk": "rel_risk",
    "prob_exceed": "p_exceed",
    "baseline_count": "base_count",
    "direct_rate": "dir_rate",
    "direct_lower": "dir_lower",
    "direct_upper": "dir_upper",
    "change_lower": "change_lo",
    "change_upper": "change_hi",
    "shared_alert": "shared",
    "hotspot_periods": "n_hotspot",
    "forecast_lower": "fcast_lo",
    "forecast_upper": "fcast_hi",
}


def files_of(path: Path) -> list[Path]:
    """The files that a path stands for: itself, and a shapefile's parts in either case."""
    if path.suffix.lower() != ".shp":
        return [path]
    parts = [path.with_suffix(end) for part in _PARTS for end in (part, part.upper())]
    return [path, *(part for part in parts if part != path)]


def _in_degrees(shapes: Any) -> bool:
    west, south, east, north = shapes.total_bounds
    return not (west < -180 or east > 360 or south < -90 or north > 90)


def require_crs(path: Any, shapes: Any) -> None:
    """Refuse, for GeoJSON, coordinates that are not degrees and cannot be turned into them."""
    if shapes.crs is None and not _in_degrees(shapes):
        raise InputError(
            f"Cannot write {path}: GeoJSON holds longitudes and latitudes, and the input has other "
            "coordinates and no CRS to convert them from. Restore its CRS (a shapefile's .prj "
            "file), or write a .gpkg."
        )


def _distinct(names: list[str]) -> list[str]:
    """Names that differ in more than case. Ids come first, and take the suffix ``_id``."""
    taken: list[str] = []
    for name in reversed(names):
        while name.lower() in map(str.lower, taken):
            name += "_id"
        taken.append(name)
    return taken[::-1]


def write_map(table: pd.DataFrame, geometry: Any, path: Path, suffix: str) -> None:
    """Write a table with its geometry, into a folder that holds nothing else."""
    import geopandas
    from pyogrio.errors import DataLayerError, DataSourceError

    from countshrink.common.messages import warn

    frame = geopandas.GeoDataFrame(table, geometry=geometry)
    options = {}
    if suffix == ".parquet":
        frame.to_parquet(path, index=False)
        return
    if suffix == ".shp":
        frame = frame.rename(columns=_SHORT_NAMES)
    elif suffix == ".geojson" and frame.crs is not None:
        frame = frame.to_crs(4326)  # the format allows no other
    elif suffix == ".geojson":
        warn("The input has no CRS. Its coordinates are written as longitudes and latitudes.")
        frame = frame.set_crs(4326)
    if suffix == ".geojson":  # Outer rings run anticlockwise, and there is no member "crs".
        options = {"RFC7946": "YES"}
    frame.columns = _distinct([str(name) for name in frame.columns])
    if suffix == ".gpkg":  # Its own two columns give way to the table's.
        own = _distinct(["fid", "geom", *frame.columns])
        options = {"FID": own[0], "GEOMETRY_NAME": own[1]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            frame.to_file(path, index=False, **options)
        except (DataLayerError, DataSourceError) as error:  # as on a full disk
            raise OSError(str(error)) from error
    if suffix == ".shp" and not path.exists():  # GDAL writes the extension in lower case.
        path.with_suffix(".shp").rename(path)
