"""``join=``: bring the columns of a second table, by id."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from countshrink.common.arrays import Mask
from countshrink.common.frames import geometry_name
from countshrink.common.messages import listing, option, rows, shown, warn
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import codes_of, column, first_rows, names_in, read_ids, taken, varies
from countshrink.read.ids import column_of_ids, id_text, mismatch, spelled_like
from countshrink.read.names import candidates, find

_HERE, _THERE = "in the data", "in the joined table"


class Second(NamedTuple):
    """A table to be joined, and the rows of it that ``where`` has ``chosen``."""

    frame: pd.DataFrame
    style: numbers.Style
    chosen: Mask
    #: Whether a unit that has none of those rows is left out, as the data cannot say so themselves.
    narrows: bool

    def keyed_like(self, data: pd.DataFrame, ids: Sequence[str]) -> tuple[Second, list[str]]:
        """With the columns to match named and spelled as the data's are; and their names."""
        own = [name for name in ids if candidates(names_in(data), name)]
        columns = self.frame.columns
        keys = {name: find(columns, name) for name in own if candidates(columns, name)}
        ours = {name: id_text(column(data, name).drop_duplicates().to_frame()) for name in own}
        for name in [] if keys else own[:1]:
            if found := column_of_ids(self.frame, name, ours[name], "joined table"):
                keys = {name: found}
        if not keys:
            raise InputError(
                f"The joined table has the columns {listing(columns, 20)}, and none of "
                f"{listing(own)}. Give its ids the same name."
            )
        frame = self.frame.rename(columns={theirs: name for name, theirs in keys.items()})
        for name in keys:
            written = id_text(frame[[name]])
            if ((spelled := spelled_like(written, ours[name])) != written).any():
                frame[name] = spelled
        return self._replace(frame=frame), list(keys)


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


def join_table(frame: pd.DataFrame, second: Second, ids: Sequence[str]) -> pd.DataFrame:
    """The frame with the second table's columns."""
    second, keys = second.keyed_like(frame, ids)
    every = second.frame
    other = every[second.chosen]
    if other.duplicated(keys).any():  # such as the year, where rows are summed
        more = (k for k in other.columns if k != geometry_name(other) and k not in keys)
        keys += [k for k in more if candidates(frame.columns, k)]
    other = _one_row_a_key(other, keys)
    ours = pd.Index(id_text(read_ids(frame, keys)), dtype=object)
    known = pd.Index(id_text(other[keys]), dtype=object)
    if second.narrows:
        chosen = ours.isin(known) | ~ours.isin(id_text(every[keys]))
        frame = frame[chosen]
        ours = ours[chosen]
    place = known.get_indexer(ours)
    problem = mismatch(ours[place < 0].unique(), known[~known.isin(ours)], _HERE, _THERE)
    if not (place >= 0).any():
        raise InputError(f"Nothing could be joined. {problem}")
    if problem:
        spare = f" If those had no events, give {option('absent', 'zero')}."
        units = id_text(column(frame, keys[0]).drop_duplicates().to_frame())
        warn(problem + spare * (not set(id_text(other[keys[:1]])) <= set(units)))
    frame = frame.copy(deep=False)
    clashing = []
    for name, values in other.drop(columns=keys).items():
        brought = taken(values, place)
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
