"""Warnings about valid data."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from countshrink.common.arrays import Mask
from countshrink.common.messages import option, rows, shown, warn
from countshrink.data.counts import Counts
from countshrink.data.hidden.suppression import statements
from countshrink.errors import InputError
from countshrink.read.names import fold

_NOT_PERSONS = re.compile(r"year|month|week|day|hour|time|mile|km|area|length|\bpy")


def warn_of_left_out(ids: pd.DataFrame, reasons: dict[str, Mask]) -> None:
    """Warn of the rows that are not fitted, given the rows under each reason."""
    # Whether a row has events is not for a masked output.
    reasons["zero exposure"] |= reasons.pop("events but zero exposure")
    found = [f"{reason} in {rows(ids, mask)}" for reason, mask in reasons.items() if mask.any()]
    if found:
        warn(f"Left out of the fit, and kept in the table with a note: {'; '.join(found)}.")


def refuse_a_logarithm(counts: Counts) -> None:
    """Refuse an exposure whose name and size are those of a logarithm."""
    named = re.match(r"(log|ln)(\b|pop|\d)", fold(counts.exposure_name))
    plain = counts.spec.exposures and not counts.expected
    if plain and named and counts.observations.exposure.max() < 50:
        raise InputError(
            f"'{shown(counts.exposure_name)}' is named like a logarithm. If it is one, give "
            f"{option('offset', counts.exposure_name)} instead. If not, rename the column."
        )


def _common_events(counts: Counts) -> list[str]:
    """A caution if the exposure seems to count persons, many of whom have an event."""
    name = counts.reference.population if counts.reference else counts.exposure_name
    events = counts.lower[counts.fitted]
    exposure = counts.people[counts.fitted]
    persons = (
        (counts.reference or (counts.spec.exposures and not counts.expected))
        and not _NOT_PERSONS.search(fold(name))
        and len(events)
        and (exposure == np.rint(exposure)).all()
        and (events <= exposure).all()
        and np.median(exposure) >= 5
    )
    if not persons or (share := np.median(events / exposure)) <= 0.1:
        return []
    return [
        f"The events are not rare: {share:.0%} of '{shown(name)}' in a typical unit. If each "
        "person can have only one, counts vary less than Poisson counts, so the intervals are "
        "too wide and the rates shrink too much."
    ]


def about_counts(counts: Counts) -> list[str]:
    """The warnings that depend on the counts' values, which must follow any masking."""
    lines = statements(counts.spec, counts.mask_below) + _common_events(counts)
    if counts.masked.sum() == 1:
        lines.append(
            "Only one row is masked, so a total that is published elsewhere gives it away."
        )
    return lines
