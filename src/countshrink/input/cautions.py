"""Warnings about valid data."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from countshrink.input.counts import Counts
from countshrink.input.limits import LARGEST_THRESHOLD
from countshrink.input.messages import option, rows, shown, warn
from countshrink.input.names import fold
from countshrink.input.numbers import Mask
from countshrink.models.observations import Array

_NOT_PERSONS = re.compile(r"year|month|week|day|hour|time|mile|km|area|length|\bpy")


def range_hint(counts: Array, truncated: int) -> str:
    """How to fit suppressed counts. The example ends below the least count, if that is small."""
    least, start = counts[counts > 0].min(initial=np.inf), max(truncated, 1)
    end = least - 1 if max(5, start + 1) <= least <= LARGEST_THRESHOLD else start + 8
    example = option("suppressed", f"{start}-{end:.0f}")
    return f"To fit suppressed counts, give the range that the source states, as in {example}."


def warn_of_left_out(ids: pd.DataFrame, reasons: dict[str, Mask], hint: str) -> None:
    """Warn of the rows that are not fitted, given the rows under each reason."""
    if (hidden := reasons.pop("suppressed count")).any():
        warn(
            f"Left out of the fit: a suppressed count in {rows(ids, hidden)}. Leaving out small "
            f"counts biases rates upward. {hint}"
        )
    found = [f"{reason} in {rows(ids, mask)}" for reason, mask in reasons.items() if mask.any()]
    if found:
        warn(f"Left out of the fit, and kept in the table with a note: {'; '.join(found)}.")


def warn_of_model(counts: Counts) -> None:
    """Warn of data that a Poisson model of rates serves badly."""
    data, name = counts.observations, fold(counts.exposure_name)
    if not counts.recipe["exposures"] or counts.expected:
        return
    if re.match(r"(log|ln)(\b|pop|\d)", name) and data.exposure.max() < 50:
        warn(
            f"'{shown(counts.exposure_name)}' is named like a logarithm. If it is one, give "
            f"{option('offset', counts.exposure_name)} instead."
        )
    warn_of_common_events(data.lower, data.exposure, counts.exposure_name)


def warn_of_common_events(events: Array, exposure: Array, name: str) -> None:
    """Warn if the exposure seems to count persons, many of whom have an event."""
    persons = (
        not _NOT_PERSONS.search(fold(name))
        and (exposure == np.rint(exposure)).all()
        and (events <= exposure).all()
        and np.median(exposure) >= 5
    )
    if persons and (share := np.median(events / exposure)) > 0.1:
        warn(
            f"The events are not rare: {share:.0%} of '{shown(name)}' in a typical unit. If each "
            "person can have only one, counts vary less than Poisson counts, so the intervals are "
            "too wide and the rates shrink too much."
        )
