"""Weeks, months or quarters with no year, which may run from one year into the next."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import option, shown
from countshrink.data.placing.spellings import MONTHS
from countshrink.errors import InputError

_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4}


def cycle_of(values: Array, kind: str | None) -> int | None:
    """How many of these a year has, if they may be parts of one. They are called ``kind``."""
    last = int(values.max())
    cycle = _IN_A_YEAR.get(kind) if kind else {12: 12, 52: 52, 53: 52}.get(last)
    if cycle == 52 and last == 53:
        cycle = 53
    parts = cycle and (values % 1 == 0).all() and values.min() >= 1 and last <= cycle
    return cycle if parts else None


def start_by_rows(values: Array, series: np.ndarray, cycle: int) -> int | None:
    """The first of a season, if each series' rows run over New Year, forwards or backwards."""
    listed = pd.DataFrame({"series": series, "value": values}).drop_duplicates()
    distinct = np.unique(values)
    for rows in (listed, listed[::-1]):
        by_series = rows.groupby("series")["value"]
        earlier = by_series.shift()
        crossing = rows["series"].isin(rows["series"][rows["value"] < earlier])
        if not crossing.any():
            return None
        start = by_series.transform("first")[crossing].min()
        backwards = (rows["value"] - start) % cycle < (earlier - start) % cycle
        is_compact = ((distinct - start) % cycle).max() <= np.ptp(distinct)
        if start > distinct[0] and is_compact and not backwards.any():
            return int(start)
    return None


def refuse_a_hidden_season(values: Array, cycle: int, name: str) -> None:
    """Refuse periods that have a long gap, and would have none if they crossed New Year."""
    distinct = np.unique(values)
    gaps = np.diff(distinct, append=distinct[0] + cycle)
    longest = gaps.argmax()
    others = np.delete(gaps, longest)
    if longest + 1 < len(gaps) and gaps[longest] > max(2 * others.max(), cycle / 4):
        raise InputError(
            f"'{shown(name)}' may run from {distinct[0]:g} to {distinct[-1]:g} in one year, or "
            f"cross New Year from {distinct[longest + 1]:g} to {distinct[longest]:g}. Give a "
            f"column of calendar years too, as in {option('time', ['year', name])}."
        )


def season_order(labels: dict[float, str], start: int, cycle: int) -> list[str]:
    """A label for each part of a season: the data's own, or one that is written like theirs."""
    example = next(iter(labels.values()))

    def made(part: int) -> str:
        if re.search(r"\d", example):
            return re.sub(r"\d+", str(part), example)
        return MONTHS[part - 1].capitalize()

    parts = [*range(start, cycle + 1), *range(1, start)]
    return [labels.get(part) or made(part) for part in parts]
