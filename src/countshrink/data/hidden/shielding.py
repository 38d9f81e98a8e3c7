"""Find large units that a source suppressed only so that no total gives a small count away."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.common.arrays import Mask
from countshrink.common.messages import rows, warn
from countshrink.data.rows import Rows
from countshrink.read.columns import codes_of

#: A range is too low for a row if its end lies this many deviations below the row's peers' rate.
_DEVIATIONS = 2.5
#: Fewer rows than this say nothing of their kind.
_LEAST_PEERS = 5


def _too_large(table: Rows, kind: np.ndarray) -> pd.Series:
    """Whether each row's range is far too low among rows of its kind, or NA if those are few."""
    with np.errstate(divide="ignore", invalid="ignore"):
        top = np.where(np.isinf(table.upper), table.lower, table.upper) + 0.5
        log_rate = pd.Series(np.log(top / table.exposure)).replace(np.inf, np.nan)
    # The larger half have the least noise, and are seldom suppressed for being small.
    size = pd.Series(table.exposure)
    peers = log_rate.where(size >= size.groupby(kind).transform("median"))
    typical = peers.groupby(kind).transform("median")
    spread = 1.4826 * (peers - typical).abs().groupby(kind).transform("median")
    noise = 1 / np.sqrt(top * size * np.exp(typical))
    low = log_rate - typical < -_DEVIATIONS * np.sqrt(spread**2 + noise)
    return low.astype("boolean").mask(peers.groupby(kind).transform("count") < _LEAST_PEERS)


def without_shields(table: Rows, marked: Mask, labels: Iterable[pd.Series]) -> Rows:
    """The table, with no range for a ``marked`` row that is too large for it among all its peers.

    ``labels`` sort the rows into kinds, such as ages, whose rates may differ.
    """
    shields = marked & np.isfinite(table.upper)
    if shields.any():
        shields &= _too_large(table, np.zeros(len(marked))).to_numpy(bool, na_value=False)
    for label in labels:
        if shields.any():
            shields &= _too_large(table, codes_of(label)).to_numpy(bool, na_value=True)
    if not shields.any():
        return table
    warn(
        f"The range of suppressed counts is far too low for {rows(table.ids, shields)}. A source "
        "may hide a large count to protect a small one, so such a count was taken as unknown."
    )
    lower, upper = (np.where(shields, np.nan, end) for end in (table.lower, table.upper))
    return replace(table, lower=lower, upper=upper, hidden=table.hidden | shields)
