"""Join a fit's rows to places, and find each place's neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input import Counts
from countshrink.input.messages import listing, warn
from countshrink.input.names import as_list, candidates
from countshrink.input.table import column, read_ids
from countshrink.models.observations import Array
from countshrink.output import geometry_name

_NEAREST = 6


def _labels(ids: pd.DataFrame) -> pd.Index:
    first, *rest = (values.astype(str) for _, values in ids.items())
    return pd.Index(first.str.cat(rest, sep=" / ") if rest else first)


def _hint(ours: pd.Index, theirs: pd.Index) -> str:
    """Name a pair of ids that differ only in how they are written."""

    def loose(ids: pd.Index) -> pd.Index:
        return ids.str.strip().str.casefold().str.replace(r"\b0+(?=\d)|\.0+\b", "", regex=True)

    for own, other in zip(
        ours, map(dict(zip(loose(theirs), theirs, strict=True)).get, loose(ours)), strict=True
    ):
        if other is not None:
            fix = "Spell them alike."
            if padded := [text for text in (own, other) if text.isdigit() and text[0] == "0"]:
                fix = (
                    f"Make both text, as with .astype(int).astype(str).str.zfill({len(padded[0])})."
                )
            return f" '{own}' in the fit looks like '{other}' on the map. {fix}"
    return ""


def join(counts: Counts, places: pd.DataFrame, on: str | Sequence[str] | None) -> np.ndarray:
    """Each place's row in the fit, or -1. Ids that do not match are reported."""
    names = as_list(on) if on is not None else list(counts.ids.columns)
    if len(names) != counts.ids.shape[1]:
        raise InputError(f"on= needs a column for each of the ids {listing(counts.ids.columns)}.")
    if on is None and not all(candidates([*places.columns, *places.index.names], n) for n in names):
        if names != ["unit"]:
            raise InputError(f"The map has no column {listing(names)}. Name its ids with on=.")
        names = []
    own, other = counts.ids, read_ids(places, names)
    if all(kind.kind in "iuf" for kind in [*own.dtypes, *other.dtypes]):
        own, other = own.convert_dtypes(), other.convert_dtypes()  # As numbers, 1.0 is 1.
    ours, theirs = _labels(own), _labels(other)
    rows = ours.get_indexer(theirs)
    lost, spare = ours[~ours.isin(theirs)], theirs[rows < 0].unique()
    sides = {"in the fit but not on the map": lost, "on the map but not in the fit": spare}
    found = [f"{len(ids):,} {side} ({listing(ids, 3)})" for side, ids in sides.items() if len(ids)]
    if found:
        message = f"Ids do not match: {'; '.join(found)}.{_hint(lost, spare)}"
        if (rows < 0).all():
            raise InputError(message)
        warn(message)
    return rows


def locate(places: pd.DataFrame, xy: tuple[str, str] | None) -> tuple[Any, Array, float]:
    """The shapes, or None for points; a point for each place; and the aspect of a map of them."""
    shapes, name = None, geometry_name(places)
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


def neighbours(shapes: Any, points: Array, unit: np.ndarray) -> tuple[dict[int, list[int]], int]:
    """Each unit's neighbours, and the number of islands. ``unit`` numbers the places from 0.

    Shapes that touch are neighbours, and an island is joined to the nearest unit. A point has its
    six nearest.
    """
    from scipy.spatial import KDTree

    centres = pd.DataFrame(points).groupby(unit).mean().to_numpy()
    near = KDTree(centres).query(centres, min(_NEAREST + 1, len(centres)))[1].tolist()
    near = [[j for j in row if j != i][:_NEAREST] for i, row in enumerate(near)]
    if shapes is None:
        return dict(enumerate(near)), 0
    found: list[set[int]] = [set() for _ in centres]
    for i, j in unit[shapes.sindex.query(shapes, predicate="intersects")].T.tolist():
        if i != j:
            found[i].add(j)
    islands = [i for i, others in enumerate(found) if not others]
    for i in islands:
        found[i].add(near[i][0])
        found[near[i][0]].add(i)
    return {i: sorted(others) for i, others in enumerate(found)}, len(islands)
