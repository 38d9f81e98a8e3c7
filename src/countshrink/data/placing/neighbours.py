"""Read who neighbours whom, and match that to the units by id."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.frames import geometry_name
from countshrink.common.messages import listing, option, warn
from countshrink.data.placing.geometry import locate, nearest, touching
from countshrink.data.placing.lists import Listed, from_list_file, from_lists, from_table
from countshrink.data.placing.map_ids import ids_on_map
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError
from countshrink.read.columns import read_ids
from countshrink.read.files import FROM_FILE, as_frame
from countshrink.read.ids import id_text, mismatch, spelled_like
from countshrink.read.names import candidates
from countshrink.read.request import Request

_COORDINATES = [("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude")]
_COORDINATES += [("easting", "northing")]


def _coordinates(frame: pd.DataFrame, more: list[tuple[str, str]]) -> tuple[str, str] | None:
    pairs = (xy for xy in _COORDINATES + more if all(candidates(frame.columns, n) for n in xy))
    return None if geometry_name(frame) is not None else next(pairs, None)


def from_places(frame: pd.DataFrame, ids: np.ndarray, xy: tuple[str, str] | None = None) -> Listed:
    """Shapes that touch, or each point's six nearest. A place may have several rows."""
    located = locate(frame, xy)
    shapes, points = located.shapes, located.in_space
    repeats = pd.DataFrame(points).assign(id=ids).duplicated().to_numpy()
    used = np.flatnonzero(np.isfinite(points).all(1) & ~repeats)
    # In order of id, so that a tie between equally near points does not depend on the rows' order.
    used = used[np.argsort(ids[used], kind="stable")]
    unit, names = pd.factorize(ids[used])
    if shapes is not None:
        return Listed(names, names[touching(shapes.iloc[used], unit)], False)
    near = nearest(points[used], unit)
    pairs = np.array([(i, j) for i, others in enumerate(near) for j in others], int)
    return Listed(names, names[pairs.reshape(-1, 2)], False)


def _as_table(spec: DataSpec) -> pd.DataFrame:
    """A frame or a file of neighbours. The ids of a file stay text."""
    source = spec.spatial.to_frame() if isinstance(spec.spatial, pd.Series) else spec.spatial
    frame, _ = as_frame(source, Request(spec.unit_ids, code_page=spec.encoding))
    is_placed = geometry_name(frame) is not None or _coordinates(frame, [("x", "y")])
    if isinstance(source, str | os.PathLike) and not is_placed:
        text = [str(name) for name in frame.columns[:3]]
        frame, _ = as_frame(source, Request(text, code_page=spec.encoding))
    return frame


def borders_of(spec: DataSpec, ids: np.ndarray) -> Any:
    """A shape for each of these ids, if the file of neighbours is a map, and else None."""
    if from_list_file(spec.spatial, spec.encoding) is not None:
        return None
    if (name := geometry_name(borders := _as_table(spec))) is None:
        return None
    return borders.dissolve(_in_the_map(borders, spec, ids))[name].reindex(ids).array


def _in_the_map(places: pd.DataFrame, spec: DataSpec, units: np.ndarray | pd.Index) -> np.ndarray:
    try:
        return ids_on_map(places, spec.unit_ids, units)
    except InputError as error:
        raise InputError(f"In the neighbours' map: {error}") from None


def _read(data: pd.DataFrame, spec: DataSpec, units: pd.Index) -> Listed:
    source = spec.spatial
    if source is True:
        if (xy := _coordinates(data, [])) is None and geometry_name(data) is None:
            raise InputError(
                "The data have no geometry, and no columns lon and lat, to find neighbours from. "
                f"Give a map, a .gal file or a table of pairs: {option('spatial', 'FILE')}."
            )
        listed = from_places(data, id_text(read_ids(data, spec.unit_ids)), xy)
        return listed._replace(ids=listed.ids[pd.Index(listed.ids).isin(units)])  # Totals are gone.
    is_numbered = data.attrs.get(FROM_FILE) or data.index.equals(pd.RangeIndex(len(data)))
    if is_numbered and not spec.unit_ids:
        raise InputError("Neighbours are matched by id, never by position: give --id (or id=).")
    if (from_file := from_list_file(source, spec.encoding)) is not None:
        return from_file
    lists = source if isinstance(source, Mapping) else getattr(source, "neighbors", None)
    if isinstance(lists, Mapping):
        return from_lists(lists)
    frame = _as_table(spec)
    if (xy := _coordinates(frame, [("x", "y")])) is None and geometry_name(frame) is None:
        return from_table(frame, units)
    return from_places(frame, _in_the_map(frame, spec, units), xy)


def as_links(pairs: np.ndarray, units: pd.Index) -> np.ndarray:
    """Each distinct link between two of ``units``, as their numbers, the smaller first."""
    links = units.get_indexer(pairs.ravel()).reshape(-1, 2)
    return np.unique(np.sort(links[(links >= 0).all(1) & (links[:, 0] != links[:, 1])]), axis=0)


def _refuse_positions(theirs: pd.Index, lost: float, message: str) -> None:
    """Refuse neighbours that are numbered in order, if the share ``lost`` of the ids is not."""
    for first, allowed in ((0, 0), (1, 0.1)):
        if lost > allowed and set(theirs) == set(map(str, range(first, first + len(theirs)))):
            raise InputError(
                f"{message} The neighbours are numbered from {first}, like positions. Give as the "
                "id a column that has those numbers, or build the neighbours with the ids, as from "
                "a GeoDataFrame that is indexed by id."
            )


def read_links(data: pd.DataFrame, spec: DataSpec, units: pd.Index) -> np.ndarray:
    """The links between ``units``, from any source that ``spatial=`` takes."""
    listed = _read(data, spec, units)
    theirs = pd.Index(spelled_like(listed.ids, units), dtype=object)
    spelling = np.vectorize(dict(zip(listed.ids, theirs, strict=True)).get, otypes=[object])
    listed = listed._replace(pairs=spelling(listed.pairs, listed.pairs))
    lost = units[~units.isin(theirs)]
    spare = theirs[~theirs.isin(units)]
    message = mismatch(lost, spare, "in the data", "among the neighbours")
    if len(spare):
        _refuse_positions(theirs, len(lost) / len(units), message)
    if not len(links := as_links(listed.pairs, units)):
        raise InputError(message or "No two units are neighbours, so there is no spatial term.")
    if message:
        message += " A unit with no neighbour is an island, with no smooth term." * bool(len(lost))
        more = " An id with no row is left out: give it a row with an empty count to keep it."
        warn(message + more * bool(len(spare)))
    pairs = pd.MultiIndex.from_arrays(listed.pairs.T)
    if listed.both_ways and len(one_way := pairs[~pairs.isin(pairs.swaplevel())].unique()):
        examples = listing((f"{start} to {end}" for start, end in one_way), 3)
        warn(f"Links that were listed one way only are now mutual: {len(one_way):,} ({examples}).")
    return links
