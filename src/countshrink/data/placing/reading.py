"""Read a table's structure: its periods, groups and neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from countshrink.common.frames import geometry_name
from countshrink.common.messages import rows, shown
from countshrink.data.placing.neighbours import read_links
from countshrink.data.placing.periods import Calendar, period_text
from countshrink.data.placing.readings import check_number, read_calendar
from countshrink.data.placing.structure import Structure
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError
from countshrink.models.terms.season import Season
from countshrink.read.columns import column, group_codes, read_ids


def calendar_of(
    frame: pd.DataFrame, ids: pd.DataFrame, time: Sequence[str], every: str | None
) -> Calendar:
    """How to read the columns ``time`` of these ``ids``, which were read from ``frame``."""
    periods = ids[list(time)]
    for name in time:
        text = period_text(ids[[name]])
        if (blank := (text == "").to_numpy()).any():
            raise InputError(
                f"'{shown(name)}' is empty in {rows(ids, blank)}. Fill it in, or remove those rows."
            )
        check_number(text.nunique(), name)
        original = column(frame, name).dtype  # Ids are plain text, which has lost any order.
        if getattr(original, "ordered", False):
            order = period_text(original.categories.to_frame())
            periods = periods.assign(**{name: pd.Categorical(text, order, True)})
    check_number(len(periods.drop_duplicates()), time[-1])
    return read_calendar(periods, group_codes(ids.drop(columns=time)), every)


def read_structure(
    frame: pd.DataFrame, ids: pd.DataFrame, groups: pd.DataFrame, spec: DataSpec
) -> Structure | None:
    """The structure of the rows ``ids``, which were read from ``frame``, if they have any."""
    mapped = spec.spatial is not None and spec.spatial is not False
    if not (mapped or spec.time or groups.shape[1]):
        return None
    calendar = calendar_of(frame, ids, spec.time, spec.every) if spec.time else None
    structure = Structure(ids, groups, calendar)
    if not spec.season:
        structure = structure.without(Season.kind)
    if not mapped:
        return structure
    return replace(structure, links=read_links(frame, spec, structure.units))


def places_of(frame: pd.DataFrame, spec: DataSpec) -> pd.DataFrame | None:
    """The units' ids and their geometry, if the frame has one."""
    if (name := geometry_name(frame)) is None:
        return None
    places = read_ids(frame, spec.unit_ids)
    places.insert(places.shape[1], "geometry", frame[name].array, allow_duplicates=True)
    return places
