"""Ids as text, and what to say when those of two tables do not match."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.common.messages import listing
from countshrink.read import numbers


def id_text(ids: pd.DataFrame) -> np.ndarray:
    """A label for each row: its ids, joined by ``" / "``. As a number, 1.0 is 1."""
    first, *rest = (numbers.as_text(values).to_pandas() for _, values in ids.items())
    return (first.str.cat(rest, sep=" / ") if rest else first).to_numpy(dtype=object)


def rows_by_id(wanted: pd.DataFrame, ids: pd.DataFrame) -> np.ndarray:
    """For each row of ``wanted``, the first row of ``ids`` with the same values."""
    first = np.flatnonzero(~ids.duplicated())
    known = pd.MultiIndex.from_frame(ids.iloc[first])
    return first[known.get_indexer(pd.MultiIndex.from_frame(wanted))]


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
