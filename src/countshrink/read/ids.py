"""Ids as text, and what to say when those of two tables do not match."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from countshrink.common.frames import geometry_name
from countshrink.common.messages import listing, shown, warn
from countshrink.read import numbers
from countshrink.read.names import fold

_CODE = r"[A-Z]*\d[\w.]*"
#: A code alone, or before or after a name, as in ``350010 Alder`` and ``Alder (E0601)``.
_CODED = re.compile(rf"[(\[]?({_CODE})(?:[)\]]?[\s:-]+\D.*)?|.*\D[\s(\[]({_CODE})[)\]]?")


def id_text(ids: pd.DataFrame) -> np.ndarray:
    """A label for each row: its ids, joined by ``" / "``. As a number, 1.0 is 1."""
    first, *rest = (numbers.as_text(values).to_pandas() for _, values in ids.items())
    return (first.str.cat(rest, sep=" / ") if rest else first).to_numpy(dtype=object)


def rows_by_id(wanted: pd.DataFrame, ids: pd.DataFrame) -> np.ndarray:
    """For each row of ``wanted``, the first row of ``ids`` with the same values."""
    first = np.flatnonzero(~ids.duplicated())
    known = pd.MultiIndex.from_frame(ids.iloc[first])
    return first[known.get_indexer(pd.MultiIndex.from_frame(wanted))]


def numbers_rows(values: pd.Series) -> bool:
    """Whether a column only counts its rows, from 0 or from 1."""
    text = numbers.as_text(values).to_pylist()
    return any(text == list(map(str, range(first, first + len(text)))) for first in (0, 1))


def _by_code(ids: Iterable[str]) -> dict[str, str]:
    """Each id by its code, or nothing if two have one code."""
    coded = [(found[1] or found[2], id) for id in ids if (found := _CODED.fullmatch(id))]
    return dict(coded) if len(dict(coded)) == len(coded) else {}


def spelled_like(theirs: np.ndarray, ours: np.ndarray | pd.Index) -> np.ndarray:
    """Their ids as ours are written, where one side has only the other's codes."""
    codes, distinct = pd.factorize(theirs.ravel())
    own = pd.Index(ours).unique()
    if own.isin(distinct).any():
        return theirs
    our_ids, their_ids = _by_code(own), _by_code(distinct)
    spelling = {
        id: our_ids[code]
        for code, id in their_ids.items()
        if code in our_ids and code in (id, our_ids[code])
    }
    return np.array([spelling.get(id, id) for id in distinct], object)[codes].reshape(theirs.shape)


def column_of_ids(
    other: pd.DataFrame, name: str, ours: np.ndarray | pd.Index, what: str
) -> str | None:
    """The one column of another table that holds most of our ids, though it has not their name.

    A column that numbers the rows is not taken, unless it is called ``id`` and starts at 1.
    """
    wanted = pd.Index(ours).unique()
    found = []
    for own_name, values in other.items():
        if own_name == geometry_name(other):
            continue
        text = id_text(values.to_frame())
        by_position = numbers_rows(values) and (fold(own_name), text[0]) != ("id", "1")
        if not by_position and wanted.isin(spelled_like(text, wanted)).mean() > 0.5:
            found.append(own_name)
    if len(found) != 1:
        return None
    if fold(found[0]) != "id":
        warn(f"The {what} has no '{shown(name)}', so its '{shown(found[0])}' was matched.")
    return found[0]


def _hint(ours: pd.Index, theirs: pd.Index, here: str, there: str) -> str:
    """Name a pair of ids that differ only in how they are written."""

    def loose(ids: pd.Index) -> pd.Index:
        return ids.str.strip().str.casefold().str.replace(r"\b0+(?=\d)|\.0+\b", "", regex=True)

    for own, other in zip(
        ours, map(dict(zip(loose(theirs), theirs, strict=True)).get, loose(ours)), strict=True
    ):
        if other is not None:
            fix = "Spell them alike."
            if padded := [text for text in (own, other) if text.isdigit() and text[0] == "0"]:
                fix = (
                    f"Write both with leading zeros, to {len(padded[0])} digits. In pandas, "
                    f"that is .astype(int).astype(str).str.zfill({len(padded[0])})."
                )
            return f" '{own}' {here} looks like '{other}' {there}. {fix}"
    return ""


def mismatch(lost: pd.Index, spare: pd.Index, here: str, there: str) -> str:
    """The ids that are only ``here`` and those that are only ``there``, or "" if none are."""
    sides = {f"{here} but not {there}": lost, f"{there} but not {here}": spare}
    found = [f"{len(ids):,} {side} ({listing(ids, 3)})" for side, ids in sides.items() if len(ids)]
    if not found:
        return ""
    hint = _hint(lost, spare, here, there) if len(found) == 2 else ""
    return f"Ids do not match: {'; '.join(found)}.{hint}"
