"""Periods in words."""

from __future__ import annotations

from countshrink.checks.structure import period_word
from countshrink.common.messages import shown
from countshrink.data.counts import Counts


def period_noun(counts: Counts) -> str:
    """What one period is called, such as "year"."""
    calendar = counts.calendar
    assert calendar is not None
    return "period" if calendar.span or " " in calendar.length else period_word(calendar.length)


def time_span(counts: Counts) -> str:
    """Such as " from 1968 to 1988", to follow a word. With no model of time, it is empty."""
    if counts.structure is None or counts.calendar is None:
        return ""
    first, last = map(shown, counts.structure.period_labels.iloc[[0, -1]])
    return f" in {last}" if first == last else f" from {first} to {last}"
