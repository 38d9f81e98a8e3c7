"""Warnings about valid data."""

from __future__ import annotations

import re

import pandas as pd

from countshrink.common.arrays import Mask
from countshrink.common.messages import option, rows, shown, warn
from countshrink.data.counts import Counts
from countshrink.data.hidden.suppression import statements
from countshrink.data.trials import common_events
from countshrink.errors import InputError
from countshrink.read.names import fold


def warn_of_left_out(ids: pd.DataFrame, reasons: dict[str, Mask]) -> None:
    """Warn of the rows that are not fitted, given the rows under each reason."""
    # Whether a row has events is not for a masked output.
    (_, with_events), (nothing_at_risk, without), *others = reasons.items()
    reasons = {nothing_at_risk: with_events | without, **dict(others)}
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


def about_counts(counts: Counts) -> list[str]:
    """The warnings that depend on the counts' values, which must follow any masking."""
    lines = statements(counts.spec, counts.mask_below) + common_events(counts)
    if counts.masked.sum() == 1:
        lines.append(
            "Only one row is masked, so a total that is published elsewhere gives it away."
        )
    return lines
