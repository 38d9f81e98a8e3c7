"""Read who neighbours whom, and match that to the units by id."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.frames import geometry_name
from countshrink.common.messages import listing, option, shown, warn
from countshrink.data.placing.geometry import locate, nearest, touching
from countshrink.errors import InputError
from countshrink.read.columns import read_ids
from countshrink.read.files import as_frame
from countshrink.read.ids import id_text, mismatch
from countshrink.read.names import candidates

_COORDINATES = [("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude")]
_COORDINATES += [("easting", "northing")]


class Listed(NamedTuple):
    """What a source lists: its ``ids``, and ``pairs`` of them shaped (pair, 2).

    ``both_ways`` says that each link ought to be listed from both of its ends.
    """

    ids: np.ndarray
    pairs: np.ndarray
    both_ways: bool


def _text(values: Any) -> np.ndarray:
    labels = [" / ".join(map(str, v)) if isinstance(v, tuple) else v for v in values]
    return id_text(pd.DataFrame({"id": pd.Series(labels, dtype=object).infer_objects()}))


def _from_lists(lists: Mapping[Any, Any]) -> Listed:
    ends = [end for one, others in lists.items() for other in others for end in (one, other)]
    pairs = _text(ends).reshape(-1, 2)
    return Listed(pd.unique(np.append(_text(lists), pairs)), pairs, True)


def _from_gal(path: Path) -> Listed:
    """GeoDa's format: a header, and then each id, its number of neighbours, and their ids."""
    try:
        header, _, body = path.read_text("utf-8-sig").strip().partition("\n")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    words = iter(body.split())
    lists = dict[str, list[str]]()
    try:
        for name in words:
            lists.setdefault(name, []).extend([next(words) for _ in range(int(next(words)))])
        stated = int(header.split()[:2][-1])
    except (ValueError, StopIteration, IndexError):
        stated = -1
    if stated != len(lists):
        last = f" It goes wrong at or after '{shown(list(lists)[-1])}'." if lists else ""
        raise InputError(
            f"{path} is not a whole .gal file: a header with the number of units, and then each "
            f"id, its number of neighbours and their ids, none with a space in it.{last}"
        )
    return _from_lists(lists)


def _coordinates(frame: pd.DataFrame, more: list[tuple[str, str]]) -> tuple[str, str] | None:
    pairs = (xy for xy in _COORDINATES + more if all(candidates(frame.columns, n) for n in xy))
    return None if geometry_name(frame) is not None else next(pairs, None)


def from_places(frame: pd.DataFrame, ids: np.ndarray, xy: tuple[str, str] | None = None) -> Listed:
    """Shapes that touch, or each point's six nearest. A place may have several rows."""
    shapes, points, aspect = locate(frame, xy)
    repeats = pd.DataFrame(points).assign(id=ids).duplicated().to_numpy()
    used = np.flatnonzero(np.isfinite(points).all(1) & ~repeats)
    # In order of id, so that a tie between equally near points does not depend on the rows' order.
    used = used[np.argsort(ids[used], kind="stable")]
    unit, names = pd.factorize(ids[used])
    if shapes is not None:
        return Listed(names, names[touching(shapes.iloc[used], unit)], False)
    near = nearest(points[used] * [1, aspect], unit)
    pairs = np.array([(i, j) for i, others in enumerate(near) for j in others], int)
    return Listed(names, names[pairs.reshape(-1, 2)], False)


def _from_pairs(frame: pd.DataFrame, units: pd.Index) -> Listed:
    if frame.shape[1] == 1 and frame.index.nlevels == 2:  # libpysal's adjacency
        frame = frame.reset_index()
    weights = frame.iloc[:, 2:].apply(pd.to_numeric, errors="coerce")
    if frame.shape[1] not in (2, 3) or weights.isna().any(axis=None):
        raise InputError(
            f"The neighbours have the columns {listing(frame.columns)}. Give two columns of ids, "
            "with a row for each pair; or the id with a geometry, or with lon and lat."
        )
    pairs = np.column_stack([id_text(frame.iloc[:, [k]]) for k in (0, 1)])
    ids = pairs.ravel()
    pairs = pairs[(weights != 0).all(axis=1) & (pairs != "").all(1)]
    if pd.Index(header := _text(frame.columns[:2])).isin(units).all() and frame.attrs.get("file"):
        ids = np.append(header, ids)
        pairs = np.vstack([header, pairs])  # The file has no header.
    links = pd.MultiIndex.from_arrays(pairs[pairs[:, 0] != pairs[:, 1]].T)
    return Listed(pd.unique(ids[ids != ""]), pairs, links.isin(links.swaplevel()).mean() > 0.5)


def as_table(source: Any, id_names: list[str]) -> pd.DataFrame:
    """A frame or a file of neighbours. The ids of a file stay text."""
    frame, _ = as_frame(source, text=id_names)
    if isinstance(source, str | os.PathLike) and geometry_name(frame) is None:
        if _coordinates(frame, [("x", "y")]) is None:
            frame, _ = as_frame(source, text=[str(name) for name in frame.columns[:2]])
        frame.attrs["file"] = True
    return frame


def _read(source: Any, data: pd.DataFrame, id_names: list[str], units: pd.Index) -> Listed:
    if source is True:
        if (xy := _coordinates(data, [])) is None and geometry_name(data) is None:
            raise InputError(
                "The data have no geometry, and no columns lon and lat, to find neighbours from. "
                f"Give a map, a .gal file or a table of pairs: {option('spatial', 'FILE')}."
            )
        listed = from_places(data, id_text(read_ids(data, id_names)), xy)
        return listed._replace(ids=listed.ids[pd.Index(listed.ids).isin(units)])  # Totals are gone.
    if not id_names and data.index.equals(pd.RangeIndex(len(data))):
        raise InputError("Neighbours are matched by id, never by position: give --id (or id=).")
    if isinstance(source, str | os.PathLike) and str(source).lower().endswith(".gal"):
        return _from_gal(Path(source).expanduser())
    lists = source if isinstance(source, Mapping) else getattr(source, "neighbors", None)
    if isinstance(lists, Mapping):
        return _from_lists(lists)
    frame = as_table(source.to_frame() if isinstance(source, pd.Series) else source, id_names)
    if (xy := _coordinates(frame, [("x", "y")])) is None and geometry_name(frame) is None:
        return _from_pairs(frame, units)
    try:
        return from_places(frame, id_text(read_ids(frame, id_names)), xy)
    except InputError as error:
        raise InputError(f"In the neighbours' map: {error}") from None


def as_links(pairs: np.ndarray, units: pd.Index) -> np.ndarray:
    """Each distinct link between two of ``units``, as their numbers, the smaller first."""
    links = units.get_indexer(pairs.ravel()).reshape(-1, 2)
    return np.unique(np.sort(links[(links >= 0).all(1) & (links[:, 0] != links[:, 1])]), axis=0)


def read_links(source: Any, data: pd.DataFrame, id_names: list[str], units: pd.Index) -> np.ndarray:
    """The links between ``units``, from any source that ``spatial=`` takes."""
    listed = _read(source, data, id_names, units)
    theirs = pd.Index(listed.ids, dtype=object)
    lost = units[~units.isin(theirs)]
    spare = theirs[~theirs.isin(units)]
    message = mismatch(lost, spare, "in the data", "among the neighbours")
    if len(lost) and len(spare) and set(theirs) == set(map(str, range(len(theirs)))):
        raise InputError(
            f"{message} The neighbours are numbered from 0, like positions. Build them with the "
            "ids, as from a GeoDataFrame that is indexed by id."
        )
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
