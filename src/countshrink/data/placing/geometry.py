"""Where places are, and which of them touch."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.frames import geometry_name
from countshrink.errors import InputError
from countshrink.read.columns import column

NEAREST = 6


def locate(places: pd.DataFrame, xy: tuple[str, str] | None) -> tuple[Any, Array, float]:
    """The shapes, or None for points; a point for each place; and the aspect of a map of them."""
    shapes = None
    name = geometry_name(places)
    if xy is not None:
        points = np.column_stack([column(places, n).to_numpy(float, na_value=np.nan) for n in xy])
        degrees = str(xy[1]).casefold().startswith("lat")
    elif name is None:
        raise InputError("Give a GeoDataFrame, or name two coordinates, as in xy=('lon', 'lat').")
    else:
        import geopandas

        shapes = geopandas.GeoSeries(places[name].array)
        bounds = shapes.bounds.to_numpy()
        points = (bounds[:, :2] + bounds[:, 2:]) / 2
        degrees = shapes.crs is not None and shapes.crs.is_geographic
        shapes = None if (shapes.geom_type.dropna() == "Point").all() else shapes
    if not np.isfinite(points).all(1).any():
        raise InputError("No place on the map has coordinates.")
    latitude = np.clip(np.nanmean(points[:, 1]), -80, 80) if degrees else 0
    return shapes, points, 1 / np.cos(np.radians(latitude))


def nearest(points: Array, unit: np.ndarray) -> list[list[int]]:
    """The six units nearest to each, nearest first. ``unit`` numbers the points from 0."""
    from scipy.spatial import KDTree

    centres = pd.DataFrame(points).groupby(unit).mean().to_numpy()
    ranks = list(range(1, min(NEAREST + 1, len(centres)) + 1))
    near = KDTree(centres).query(centres, ranks)[1].tolist()
    return [[j for j in row if j != i][:NEAREST] for i, row in enumerate(near)]


def touching(shapes: Any, unit: np.ndarray) -> np.ndarray:
    """The pairs of units whose shapes share a point, each way round."""
    pairs = unit[shapes.sindex.query(shapes, predicate="intersects")].T
    return pairs[pairs[:, 0] != pairs[:, 1]]
