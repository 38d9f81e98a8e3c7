"""Sudden infant deaths in North Carolina."""

from __future__ import annotations

import json
from importlib.resources import files

import pandas as pd


def nc_sids(geometry: bool = False) -> pd.DataFrame:
    """Sudden infant deaths in North Carolina's 100 counties, in 1974-78 and 1979-84.

    The columns are ``fips``, ``county``, ``deaths74``, ``births74``, ``nonwhite_births74`` and the
    same three for ``79``.

    The data are from Cressie (1993), *Statistics for Spatial Data*, by way of libpysal, whose BSD
    licence is bundled with them.

    Parameters
    ----------
    geometry
        Give a GeoDataFrame, with simplified borders.

    Examples
    --------
    >>> len(cs.datasets.nc_sids())
    100
    """
    folder = files("countshrink.datasets")
    with (folder / "nc_sids.csv").open("rb") as file:
        frame = pd.read_csv(file, dtype={"fips": str})
    if not geometry:
        return frame
    try:
        import geopandas
    except ImportError:
        raise ImportError("Borders need GeoPandas: pip install 'countshrink[geo]'.") from None
    features = json.loads((folder / "nc_sids.geojson").read_bytes())
    borders = geopandas.GeoDataFrame.from_features(features, crs=4326)
    return borders.merge(frame, on="fips")[[*frame.columns, "geometry"]]
