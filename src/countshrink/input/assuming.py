"""Settle the options about hidden counts that the user left open, from the table itself."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError, keeping_warnings
from countshrink.input import cells, marks, numbers, suppression
from countshrink.input.flags import Flags
from countshrink.input.messages import option, rows, shown, warn
from countshrink.input.numbers import Style
from countshrink.input.suppression import Listing

#: Eurostat's mark for a value that is confidential, which it may be at any size.
_CONFIDENTIAL = re.compile(r": ?[a-z]*c[a-z]*", re.IGNORECASE)
#: So many counts, with some of 1 or 2 and no 0, suggest that a dash stands for 0.
_ENOUGH_COUNTS = 5


def assumed_options(
    count: pd.Series,
    ids: pd.DataFrame,
    style: Style,
    meaning: Mapping[str, Any],
    notes: list[str],
    summed: bool,
) -> dict[str, Any]:
    """The options that the table shows, with the reason for each under ``"assumed"``."""
    with warnings.catch_warnings(), keeping_warnings():
        warnings.simplefilter("ignore")  # Faults are reported when the counts are read in full.
        try:
            unranged = {**meaning, "suppressed": None}
            lower, upper, marked = cells.read_counts(count, ids, style, unranged, Flags())
        except InputError:
            return {}
    written = numbers.as_text(count[marked]).unique().to_pylist()
    unknown = numbers.as_text(count[np.isnan(lower) & ~marked])
    dashes = [dash for dash in unknown.unique().to_pylist() if dash in marks.DASHES]
    dashes = [dash for dash in dashes if dash not in meaning["missing"]]
    known, has_ranges = lower[lower == upper], bool((lower < upper).any())
    listing = Listing(str(count.name), known, written or dashes, notes, has_ranges)
    found: dict[str, Any] = {"assumed": {}}
    given = meaning["truncated"]
    if given != 0 and (cut := suppression.shown_truncation(listing, summed and given is None)):
        if given is None:
            found["truncated"], found["assumed"]["truncated"] = cut
        elif given < cut[0] and not summed:
            warn(
                f"The table seems to list only counts from {cut[0]}, {cut[1]}, and not from "
                f"{given}. If so, give {option('truncated', cut[0])}."
            )
    if meaning["suppressed"] is not None:
        return found
    truncated = found.get("truncated") or meaning["truncated"] or 0
    if listing.marks and (hidden := suppression.shown_range(listing)):
        start = max(truncated, listing.has_zeros)
        if start <= hidden[0]:
            found["suppressed"], found["assumed"]["suppressed"] = (
                f"{start:d}-{hidden[0]}",
                hidden[1],
            )
            found["suppressed_marks"] = [*meaning.get("suppressed_marks", ()), *dashes]
            return found
    # Beside counts of 1 or 2, no rule on small counts can be in force.
    if written and not (listing.least <= 2 and all(map(_CONFIDENTIAL.fullmatch, written))):
        raise suppression.refuse_marks(listing, rows(ids, marked), truncated)
    if dashes and listing.least <= 2 and not listing.has_zeros and len(known) >= _ENOUGH_COUNTS:
        raise InputError(
            f"'{shown(count.name)}' has dashes and no 0, so a dash may mean none. If so, write 0. "
            f"If it means that the count is unknown, give {option('missing', dashes)}."
        )
    return found
