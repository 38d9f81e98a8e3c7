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
from countshrink.data.placing.map_ids import ids_on_map
from countshrink.errors import InputError
from countshrink.read.columns import names_in
from countshrink.read.ids import id_text, mismatch
from countshrink.read.names import as_list, candidates


def rows_to_map(counts: Counts, period: Any) -> np.ndarray:
    """Every row, or over time, those of one period: by default the latest."""
    structure = counts.structure
    if structure is None or structure.calendar is None:
        if period is not None:
            raise InputError("period needs a model of time. Fit again with time=.")
        return np.arange(len(counts))
    latest = structure.position_of == structure.position_of.max()
    return np.flatnonzero(latest if period is None else structure.rows_in(period))


def join(
    counts: Counts, places: pd.DataFrame, on: str | Sequence[str] | None, rows: np.ndarray
) -> np.ndarray:
    """Each place's row among these ``rows``, or -1. Ids that do not match are reported."""
    ids = counts.structure.unit_ids if counts.structure else counts.ids
    names = as_list(on) if on is not None else list(ids.columns)
    if len(names) != ids.shape[1]:
        raise InputError(f"on= needs a column for each of the ids {listing(ids.columns)}.")
    ours = pd.Index(id_text(ids))
    if on is None and names == ["unit"] and not candidates(names_in(places), "unit"):
        names = []
    try:
        theirs = pd.Index(ids_on_map(places, names, ours))
    except InputError:
        if on is None and not all(candidates(names_in(places), name) for name in names):
            raise InputError(
                f"The map has no column {listing(names)}. Name its ids with on=."
            ) from None
        raise
    lost = ours[~ours.isin(theirs)].unique()
    spare = theirs[~theirs.isin(ours)].unique()
    if message := mismatch(lost, spare, "in the fit", "on the map"):
        if len(spare) == theirs.nunique():
            raise InputError(message)
        warn(message)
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
