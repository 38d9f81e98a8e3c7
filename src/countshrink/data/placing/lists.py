"""Read listed neighbours: the files of GeoDa, INLA and WinBUGS, pairs, and matrices."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.messages import listing, shown
from countshrink.errors import InputError
from countshrink.read.files import FROM_FILE, load
from countshrink.read.ids import id_text, numbers_rows, spelled_like
from countshrink.read.request import Request
from countshrink.read.text import decoded

_BUGS_VECTOR = r"\b{}\s*(?:=|<-)\s*c\(([^)]*)\)"


class Listed(NamedTuple):
    """What a source lists: its ``ids``, and ``pairs`` of them shaped (pair, 2).

    ``both_ways`` says that each link ought to be listed from both of its ends.
    """

    ids: np.ndarray
    pairs: np.ndarray
    both_ways: bool


def _text(values: Iterable[Any]) -> np.ndarray:
    labels = [" / ".join(map(str, v)) if isinstance(v, tuple) else v for v in values]
    return id_text(pd.DataFrame({"id": pd.Series(labels, dtype=object).infer_objects()}))


def from_lists(lists: Mapping[Any, Any]) -> Listed:
    """From each id's neighbours, or from WinBUGS's ``num`` and ``adj``."""
    if {"num", "adj"} <= set(lists):
        lists = _bugs_lists(lists["num"], lists["adj"])
    ends = [end for one, others in lists.items() for other in others for end in (one, other)]
    pairs = _text(ends).reshape(-1, 2)
    return Listed(pd.unique(np.append(_text(lists), pairs)), pairs, True)


def _bugs_lists(numbers: Any, adjacent: Any) -> dict[int, Any]:
    ends = np.cumsum(np.asarray(numbers, dtype=int))
    if not len(ends) or ends[-1] != len(adjacent):
        raise InputError(
            f"WinBUGS's lists disagree: 'num' adds up to {np.sum(numbers):,.0f}, and 'adj' has "
            f"{len(adjacent):,} entries."
        )
    return dict(enumerate(np.split(np.asarray(adjacent, dtype=int), ends[:-1]), 1))


def _bugs(text: str) -> Mapping[Any, Any]:
    vectors = (re.findall(_BUGS_VECTOR.format(name), text)[0] for name in ("num", "adj"))
    numbers, adjacent = (list(map(int, re.findall(r"\d+", vector))) for vector in vectors)
    return _bugs_lists(numbers, adjacent)


def _counted_lists(stated: int, body: list[str]) -> dict[str, list[str]]:
    """Each id, its number of neighbours, and their ids."""
    words = iter(body)
    lists: dict[str, list[str]] = {}
    for name in words:
        lists.setdefault(name, []).extend([next(words) for _ in range(int(next(words)))])
    if stated != len(lists):
        raise ValueError(f"the header says {stated:,} units, and there are {len(lists):,}")
    return lists


def _gal(text: str) -> Mapping[Any, Any]:
    header, _, body = text.strip().partition("\n")
    return _counted_lists(int(header.split()[:2][-1]), body.split())


def _inla(text: str) -> Mapping[Any, Any]:
    stated, *body = re.sub("#.*", "", text).split()
    return _counted_lists(int(stated), body)


def _gwt(text: str) -> Mapping[Any, Any]:
    """The third field is a distance, so a pair with 0 counts too."""
    header, *lines = filter(None, map(str.split, text.splitlines()))
    lists: dict[str, list[str]] = {}
    for start, end, _ in [header, *lines] if len(header) == 3 else lines:
        lists.setdefault(start, []).append(end)
    return lists


class _Format(NamedTuple):
    read: Callable[[str], Mapping[Any, Any]]
    name: str
    layout: str


_COUNTED = "each id, its number of neighbours and their ids, none with a space in it"
_GRAPH = _Format(_inla, "INLA graph", f"the number of units, and then {_COUNTED}")
_BUGS = _Format(_bugs, "list for WinBUGS", "num = c(...) and adj = c(...)")
_BY_SUFFIX = {
    ".gal": _Format(_gal, ".gal file", f"a header with the number of units, and then {_COUNTED}"),
    ".gwt": _Format(_gwt, ".gwt file", "a header, and then two ids and a distance on each line"),
    **dict.fromkeys((".graph", ".adj", ".inla"), _GRAPH),
}


def from_list_file(source: Any, code_page: str | None) -> Listed | None:
    """What a file of lists holds, or None if the source is something else."""
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    name, data = load(source)
    is_bugs = re.search(_BUGS_VECTOR.format("adj").encode(), data) if b"c(" in data else None
    if not (format := _BUGS if is_bugs else _BY_SUFFIX.get(Path(name).suffix.lower())):
        return None
    text = decoded(data, Request(code_page=code_page))
    try:
        lists = format.read(text)
    except InputError:
        raise
    except (ValueError, StopIteration, IndexError) as error:
        why = f" ({shown(error)})" * bool(str(error))
        raise InputError(f"{name} is not a whole {format.name}{why}: {format.layout}.") from None
    return from_lists(lists)


def _weights(frame: pd.DataFrame) -> np.ndarray:
    cells = pd.Series(frame.to_numpy().ravel()).replace({"TRUE": 1, "FALSE": 0})
    return pd.to_numeric(cells, errors="coerce").to_numpy(float).reshape(frame.shape)


def _from_matrix(frame: pd.DataFrame, units: pd.Index) -> Listed | None:
    """A square table with the ids above it, and beside it unless its rows are in their order."""
    if len(frame) < 2:
        return None
    if frame.shape[1] == len(frame) + 1:
        frame = frame.iloc[:, 1:].set_axis(frame.iloc[:, 0])
    elif isinstance(frame.index, pd.RangeIndex) and frame.shape[1] == len(frame):
        frame = frame.set_axis(frame.columns)
    down, across = _text(frame.index), _text(frame.columns)
    if set(across) != set(down):  # R starts a name that is a number with X.
        across = np.array([name.removeprefix("X") for name in across], dtype=object)
    are_units = pd.Index(spelled_like(across, units)).isin(units).sum() > 1
    if set(across) != set(down) or frame.shape[1] != len(frame) or not are_units:
        return None
    weights = _weights(frame)
    if np.isnan(weights).all(0).any():  # a few pairs with no header
        return None
    weights = np.nan_to_num(weights)
    start, end = np.nonzero(weights)
    if len(start) >= len(frame) * (len(frame) - 1) and len(np.unique(weights)) > len(frame):
        raise InputError(
            "The matrix of neighbours has a number for every pair, as one of distances does. "
            "Give 0 for each pair that are not neighbours."
        )
    return Listed(down, np.column_stack([down[start], across[end]]), True)


def _less_row_numbers(frame: pd.DataFrame, units: pd.Index) -> pd.DataFrame:
    """R and pandas write the rows' numbers first, where the first ids would be."""
    if frame.shape[1] < 3:
        return frame
    third = pd.Index(id_text(frame.iloc[:, [2]])).unique()
    is_unnamed = frame.columns[0] in ("column 1", "Unnamed: 0") and frame.iloc[:, 0].is_unique
    third_is_ids = len(third) > 2 and third.isin(units).all()
    is_numbered = numbers_rows(frame.iloc[:, 0]) and (third_is_ids or len(frame) > len(units))
    return frame.iloc[:, 1:] if is_unnamed or is_numbered else frame


def from_table(frame: pd.DataFrame, units: pd.Index) -> Listed:
    """From a matrix, or from a row for each pair, with or without a weight."""
    if frame.shape[1] == 1 and frame.index.nlevels == 2:  # libpysal's adjacency
        frame = frame.reset_index()
    if (matrix := _from_matrix(frame, units)) is not None:
        return matrix
    frame = _less_row_numbers(frame, units)
    weights = _weights(frame.iloc[:, 2:])
    if frame.shape[1] not in (2, 3) or np.isnan(weights).any():
        raise InputError(
            f"The neighbours have the columns {listing(frame.columns)}. Give two columns of ids, "
            "with a row for each pair; or a matrix with the ids above and beside it; or the id "
            "with a geometry, or with lon and lat."
        )
    pairs = np.column_stack([id_text(frame.iloc[:, [k]]) for k in (0, 1)])
    ids = pairs.ravel()
    pairs = pairs[(weights != 0).all(axis=1) & (pairs != "").all(1)]
    header = _text(frame.columns[:2])
    if frame.attrs.get(FROM_FILE) and pd.Index(header).isin(units).all():  # It has none.
        ids = np.append(header, ids)
        pairs = np.vstack([header, pairs])
    links = pd.MultiIndex.from_arrays(pairs[pairs[:, 0] != pairs[:, 1]].T)
    return Listed(pd.unique(ids[ids != ""]), pairs, links.isin(links.swaplevel()).mean() > 0.5)
