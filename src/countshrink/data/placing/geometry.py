"""Where places are, and which of them touch."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.frames import geometry_name
from countshrink.errors import InputError
from countshrink.read.columns import column

NEAREST = 6
#: Shapes touch across a gap of this share of the smaller one's width, as rounding leaves them.
_HAIRLINE = 1e-4


class Located(NamedTuple):
    """Places' ``shapes``, or None if they are points, and a point for each."""

    shapes: Any
    points: Array
    #: Whether the points are longitudes and latitudes.
    degrees: bool

    @property
    def aspect(self) -> float:
        """That of a map of them."""
        latitude = np.clip(np.nanmean(self.points[:, 1]), -80, 80) if self.degrees else 0
        return 1 / np.cos(np.radians(latitude))

    @property
    def anchors(self) -> Array:
        """A point within each shape, which its middle need not be."""
        if self.shapes is None:
            return self.points
        return self.shapes.representative_point().bounds.to_numpy()[:, :2]

    @property
    def in_space(self) -> Array:
        """Points whose straight distances are in the order of those on the ground."""
        if not self.degrees:
            return self.points
        east, north = np.radians(self.points).T
        across = np.cos(north)
        return np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])


def locate(places: pd.DataFrame, xy: tuple[str, str] | None) -> Located:
    """From the places' geometry, or from their two columns ``xy``."""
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
    return Located(shapes, points, degrees)


def nearest(points: Array, unit: np.ndarray) -> list[list[int]]:
    """The six units nearest to each, nearest first. ``unit`` numbers the points from 0."""
    from scipy.spatial import KDTree

    centres = pd.DataFrame(points).groupby(unit).mean().to_numpy()
    ranks = list(range(1, min(NEAREST + 1, len(centres)) + 1))
    near = KDTree(centres).query(centres, ranks)[1].tolist()
    return [[j for j in row if j != i][:NEAREST] for i, row in enumerate(near)]


def touching(shapes: Any, unit: np.ndarray) -> np.ndarray:
    """The pairs of units whose shapes share a point, each way round."""
    west, south, east, north = shapes.bounds.to_numpy().T
    gap = _HAIRLINE * np.nan_to_num(np.minimum(east - west, north - south))
    near = shapes.sindex.query(shapes, predicate="dwithin", distance=gap)
    pairs = unit[near[:, gap[near[0]] <= gap[near[1]]]].T
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)
