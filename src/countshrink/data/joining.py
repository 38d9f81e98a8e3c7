"""``join=``: bring the columns of a second table, by id."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from countshrink.common.frames import geometry_name
from countshrink.common.messages import listing, option, rows, shown, warn
from countshrink.data.conditions import Condition, meeting
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import codes_of, column, first_rows, names_in, read_ids, varies
from countshrink.read.ids import id_text, mismatch
from countshrink.read.names import candidates, find

_HERE, _THERE = "in the data", "in the joined table"


def _keys(frame: pd.DataFrame, other: pd.DataFrame, ids: Sequence[str]) -> dict[str, str]:
    """The columns to match, by their names in the data and in the other table."""
    own = [name for name in ids if candidates(names_in(frame), name)]
    if shared := [name for name in own if candidates(other.columns, name)]:
        return {name: find(other.columns, name) for name in shared}
    for name in own[:1]:
        wanted = pd.Index(id_text(read_ids(frame, [name]))).unique()
        plain = (k for k in other.columns if k != geometry_name(other))
        if len(found := [k for k in plain if wanted.isin(id_text(other[[k]])).mean() > 0.5]) == 1:
            warn(
                f"The joined table has no '{shown(name)}', so its '{shown(found[0])}' was matched."
            )
            return {name: found[0]}
    raise InputError(
        f"The joined table has the columns {listing(other.columns, 20)}, and none of "
        f"{listing(own)}. Give its ids the same name."
    )


def _one_row_a_key(other: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Copies of a row are one row, and the parts of a place are one shape."""
    codes = pd.factorize(id_text(other[keys]))[0]
    if len(first := first_rows(codes)) == len(other):
        return other
    shape = geometry_name(other)
    differing = [k for k in other.columns if k != shape and varies(other[k], codes, first).any()]
    if differing:
        name = min(differing, key=lambda k: (other[k].dtype.kind == "f", codes_of(other[k]).max()))
        choice = option("where", f"{name}={numbers.spell(other[name].iloc[-1])}")
        raise InputError(
            f"The joined table repeats {rows(other[keys], varies(other[name], codes, first))}, "
            f"with another '{shown(name)}'. Give it one row a unit, or choose its rows, as in "
            f"{choice}."
        )
    single = other.iloc[first]
    if shape is None:
        return single
    import geopandas

    parts = geopandas.GeoDataFrame(geometry=other[shape].array)
    return single.assign(**{shape: parts.dissolve(codes).geometry.array})


def join_table(
    frame: pd.DataFrame, other: pd.DataFrame, ids: Sequence[str], conditions: Sequence[Condition]
) -> pd.DataFrame:
    """The frame with the other table's columns. ``conditions`` choose among that table's rows.

    A unit whose rows there are all left out is left out too, unless the frame has that column.
    """
    other = other.reset_index(drop=not any(other.index.names))
    keys = _keys(frame, other, ids)
    every = other
    other = other[meeting(other, conditions)]
    if other.duplicated(list(keys.values())).any():  # such as the year, where rows are summed
        more = (k for k in other.columns if k != geometry_name(other) and k not in keys.values())
        keys |= {k: k for k in more if candidates(frame.columns, k)}
    theirs = list(keys.values())
    ours = pd.Index(id_text(read_ids(frame, list(keys))))
    known = pd.Index(id_text((other := _one_row_a_key(other, theirs))[theirs]))
    if any(not candidates(names_in(frame), one.column) for one in conditions):
        chosen = ours.isin(known) | ~ours.isin(id_text(every[theirs]))
        frame = frame[chosen]
        ours = ours[chosen]
    place = known.get_indexer(ours)
    problem = mismatch(ours[place < 0].unique(), known[~known.isin(ours)], _HERE, _THERE)
    if not (place >= 0).any():
        raise InputError(f"Nothing could be joined. {problem}")
    if problem:
        spare = " If those had no events, add them to the data with a count of 0."
        warn(problem + spare * (not known.isin(ours).all()))
    frame = frame.copy(deep=False)
    clashing = []
    for name, values in other.drop(columns=theirs).items():
        brought = pd.Series(pd.api.extensions.take(_plain(values), place, allow_fill=True))
        if values.dtype.name == "geometry" and geometry_name(frame) is None:
            frame["geometry" if name in frame else name] = brought.array
        elif not candidates(names_in(frame), name):
            frame[name] = brought.array
        elif (id_text(brought.to_frame()) != id_text(column(frame, name).to_frame()))[
            place >= 0
        ].any():
            clashing.append(name)
    if clashing:
        warn(
            f"Both tables have {listing(clashing)}, with different values. The data's were kept. "
            "To use the joined table's, rename them there."
        )
    return frame


def _plain(values: pd.Series) -> np.ndarray | pd.api.extensions.ExtensionArray:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
