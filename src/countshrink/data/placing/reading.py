"""Read a table's structure: its periods, groups and neighbours."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from countshrink.common.frames import geometry_name
from countshrink.common.messages import rows, shown
from countshrink.data.placing.neighbours import read_links
from countshrink.data.placing.periods import Calendar, period_text
from countshrink.data.placing.structure import Structure
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError
from countshrink.read.columns import column, read_ids


def _calendar(frame: pd.DataFrame, ids: pd.DataFrame, name: str) -> Calendar:
    if (blank := (period_text(ids[name]) == "").to_numpy()).any():
        raise InputError(
            f"'{shown(name)}' is empty in {rows(ids, blank)}. Fill it in, or remove those rows."
        )
    original = column(frame, name).dtype  # Ids are plain text, which has lost any order.
    if getattr(original, "ordered", False):
        order = period_text(original.categories)
        return Calendar.of(name, pd.Series(pd.Categorical(period_text(ids[name]), order, True)))
    return Calendar.of(name, ids[name])


def read_structure(
    frame: pd.DataFrame, ids: pd.DataFrame, groups: pd.DataFrame, spec: DataSpec
) -> Structure | None:
    """The structure of the rows ``ids``, which were read from ``frame``, if they have any."""
    mapped = spec.spatial is not None and spec.spatial is not False
    if not (mapped or spec.time or groups.shape[1]):
        return None
    structure = Structure(ids, groups, _calendar(frame, ids, spec.time) if spec.time else None)
    if not mapped:
        return structure
    return replace(structure, links=read_links(spec.spatial, frame, spec.unit_ids, structure.units))


def places_of(frame: pd.DataFrame, spec: DataSpec) -> pd.DataFrame | None:
    """The units' ids and their geometry, if the frame has one."""
    if (name := geometry_name(frame)) is None:
        return None
    places = read_ids(frame, spec.unit_ids)
    places.insert(places.shape[1], "geometry", frame[name].array, allow_duplicates=True)
    return places
