"""Settle the options about hidden counts that the user left open, from the table itself."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.common.messages import option, rows, shown, warn
from countshrink.data import cells
from countshrink.data.hidden import suppression
from countshrink.data.hidden.suppression import Listing
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError
from countshrink.read import marks, numbers
from countshrink.read.numbers import Style

#: Eurostat's mark for a value that is confidential, which it may be at any size.
_CONFIDENTIAL = re.compile(r": ?[a-z]*c[a-z]*", re.IGNORECASE)
#: So many counts, with some of 1 or 2 and no 0, suggest that a dash stands for 0.
_ENOUGH_COUNTS = 5


def with_assumptions(
    spec: DataSpec, count: pd.Series, ids: pd.DataFrame, style: Style, notes: list[str]
) -> DataSpec:
    """The spec with the truncation and the suppressed range that the table shows, if left open."""
    found = cells.peek_at_counts(count, ids, style, replace(spec, suppressed=None))
    if found is None:
        return spec
    lower, upper, marked = found
    written = numbers.as_text(count[marked]).unique().to_pylist()
    unknown = numbers.as_text(count[np.isnan(lower) & ~marked]).unique().to_pylist()
    dashes = [cell for cell in unknown if cell in marks.DASHES and cell not in spec.missing]
    known = lower[lower == upper]
    listing = Listing(str(count.name), known, written or dashes, notes, bool((lower < upper).any()))

    spec = _with_truncation(spec, listing)
    if spec.suppressed is not None:
        return spec
    truncated = spec.truncated or 0
    if listing.marks and (hidden := suppression.shown_range(listing)):
        start = max(truncated, listing.has_zeros)
        end, reason = hidden
        if start <= end:
            spec = replace(spec, suppressed_mark=[*spec.suppressed_mark, *dashes])
            return spec.assuming("suppressed", f"{start:d}-{end}", reason)
    # Beside counts of 1 or 2, no rule on small counts can be in force.
    if written and not (listing.least <= 2 and all(map(_CONFIDENTIAL.fullmatch, written))):
        raise suppression.refuse_marks(listing, rows(ids, marked), truncated)
    if dashes and listing.least <= 2 and not listing.has_zeros and len(known) >= _ENOUGH_COUNTS:
        raise InputError(
            f"'{shown(count.name)}' has dashes and no 0, so a dash may mean none. If so, give "
            f"{option('zero_mark', dashes)}. If it means that the count is unknown, give "
            f"{option('missing', dashes)}."
        )
    return spec


def _with_truncation(spec: DataSpec, listing: Listing) -> DataSpec:
    given = spec.truncated
    summed = bool(spec.strata) or spec.sums_rows or spec.case_mix
    if given == 0 or not (found := suppression.shown_truncation(listing, summed and given is None)):
        return spec
    least, reason = found
    if reason == suppression.BY_GAP and spec.trials is not None:  # Common events have no 0 or 1.
        return spec
    if given is None:
        return spec.assuming("truncated", least, reason)
    if given < least and not summed:
        warn(
            f"The table seems to list only counts from {least}, {reason}, and not from "
            f"{given}. If so, give {option('truncated', least)}."
        )
    return spec
