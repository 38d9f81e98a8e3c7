"""The cycles that a calendar's periods go through: the year, and for days the week."""

from __future__ import annotations

import re
from functools import partial

import numpy as np

from countshrink.common.arrays import Array
from countshrink.data.placing.periods import Calendar
from countshrink.data.placing.readings import called
from countshrink.data.placing.weeks import WEEKS
from countshrink.models.terms.base import Cycle

_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4}


def _count_round(size: int, first: float, positions: Array) -> np.ndarray:
    return np.floor(positions - first + 1e-6).astype(int) % size


def _counted(whole: str, part: str, size: int, first: float) -> Cycle:
    """A cycle of ``size`` periods, one of which begins at the position ``first``."""
    return Cycle(whole, part, size, size, partial(_count_round, size, first))


def _week_of_year(calendar: Calendar, positions: Array) -> np.ndarray:
    weeks = WEEKS.get(calendar.reader, WEEKS["ISO weeks"])
    numbers = [weeks.week_of(calendar.start(position).date())[1] for position in positions]
    return np.minimum(numbers, 52) - 1


def cycles_of(calendar: Calendar) -> list[Cycle]:
    """The longest comes first. Bare numbers go by their column's name."""
    part = calendar.length if calendar.is_dated else called(calendar.name)
    if calendar.scale == "days":
        # The first Monday of the calendar is its day 4.
        week = [_counted("week", "day", 7, 4)] * (part == "day")
        year = Cycle("year", "week", 52, 364 / calendar.step, partial(_week_of_year, calendar))
        return [year] * (calendar.step < 180) + week
    if calendar.scale == "months":
        size, rest = divmod(12, int(calendar.step))
        part = part if part in _IN_A_YEAR else "part"
        return [_counted("year", part, size, 1 / calendar.step)] * (size > 1 and not rest)
    if part in _IN_A_YEAR:
        return [_counted("year", part, _IN_A_YEAR[part], 1)]
    return [_counted("week", "day", 7, 1)] * bool(re.search(r"(?i)(?<![a-z])day", calendar.name))


def comes_round(cycle: Cycle, positions: Array) -> bool:
    """Whether these periods have several of the cycle's parts, and most of those in two turns."""
    phases = cycle.phases(positions)
    spans = [np.ptp(positions[phases == phase]) for phase in np.unique(phases)]
    return len(spans) > 1 and bool(np.median(spans) > 0.75 * cycle.length)
