"""Read a table's structure: its periods, groups and neighbours."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from countshrink.errors import InputError
from countshrink.frames import geometry_name
from countshrink.input.messages import rows, shown
from countshrink.input.neighbours import read_links
from countshrink.input.periods import Calendar, period_text
from countshrink.input.structure import Structure
from countshrink.input.table import column, read_ids


def _unit_names(recipe: dict[str, Any]) -> list[str]:
    return [name for name in recipe["id"] if name != recipe.get("time")]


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
    frame: pd.DataFrame,
    ids: pd.DataFrame,
    groups: pd.DataFrame,
    recipe: dict[str, Any],
    spatial: Any,
    like: Structure | None,
) -> Structure | None:
    """The structure of the rows ``ids``, which were read from ``frame``, if they have any."""
    if like is not None:
        return Structure(ids, groups, like.calendar, fitted=like)
    mapped, time = spatial is not None and spatial is not False, recipe.get("time")
    if not (mapped or time or groups.shape[1]):
        return None
    structure = Structure(ids, groups, _calendar(frame, ids, time) if time else None)
    if not mapped:
        return structure
    return replace(
        structure, links=read_links(spatial, frame, _unit_names(recipe), structure.units)
    )


def places_of(frame: pd.DataFrame, recipe: dict[str, Any]) -> pd.DataFrame | None:
    """The units' ids and their geometry, if the frame has one."""
    if (name := geometry_name(frame)) is None:
        return None
    places = read_ids(frame, _unit_names(recipe))
    places.insert(places.shape[1], "geometry", frame[name].array, allow_duplicates=True)
    return places
