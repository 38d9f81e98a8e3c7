"""Join a fit's rows to places, and find each place's neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, warn
from countshrink.data.counts import Counts
from countshrink.data.placing.geometry import nearest, touching
from countshrink.errors import InputError
from countshrink.read.columns import read_ids
from countshrink.read.ids import id_text, mismatch
from countshrink.read.names import as_list, candidates


def rows_to_map(counts: Counts, period: Any) -> np.ndarray:
    """Every row, or over time, those of one period: by default the latest."""
    structure = counts.structure
    if structure is None or structure.calendar is None:
        if period is not None:
            raise InputError("period needs a model of time. Fit again with time=.")
        return np.arange(len(counts))
    return np.flatnonzero(
        structure.rows_in(structure.periods.iloc[-1] if period is None else period)
    )


def join(
    counts: Counts, places: pd.DataFrame, on: str | Sequence[str] | None, period: Any = None
) -> np.ndarray:
    """Each place's row in the fit, or -1. Ids that do not match are reported."""
    ids = counts.structure.unit_ids if counts.structure else counts.ids
    names = as_list(on) if on is not None else list(ids.columns)
    if len(names) != ids.shape[1]:
        raise InputError(f"on= needs a column for each of the ids {listing(ids.columns)}.")
    if on is None and not all(candidates([*places.columns, *places.index.names], n) for n in names):
        if names != ["unit"]:
            raise InputError(f"The map has no column {listing(names)}. Name its ids with on=.")
        names = []
    ours = pd.Index(id_text(ids))
    theirs = pd.Index(id_text(read_ids(places, names)))
    lost = ours[~ours.isin(theirs)].unique()
    spare = theirs[~theirs.isin(ours)].unique()
    if message := mismatch(lost, spare, "in the fit", "on the map"):
        if len(spare) == theirs.nunique():
            raise InputError(message)
        warn(message)
    rows = rows_to_map(counts, period)
    rows = rows[~ours[rows].duplicated()]  # Ids that differ only in spaces around them.
    return np.append(rows, -1)[ours[rows].get_indexer(theirs)]


def neighbours(shapes: Any, points: Array, unit: np.ndarray) -> tuple[dict[int, list[int]], int]:
    """Each unit's neighbours, and the number of islands. ``unit`` numbers the places from 0.

    Shapes that touch are neighbours, and an island is joined to the nearest unit. A point has its
    six nearest.
    """
    near = nearest(points, unit)
    if shapes is None:
        return dict(enumerate(near)), 0
    found: list[set[int]] = [set() for _ in near]
    for i, j in touching(shapes, unit).tolist():
        found[i].add(j)
    islands = [i for i, others in enumerate(found) if not others]
    for i in islands:
        found[i].add(near[i][0])
        found[near[i][0]].add(i)
    return {i: sorted(others) for i, others in enumerate(found)}, len(islands)
