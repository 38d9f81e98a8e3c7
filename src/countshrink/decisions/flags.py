"""False-discovery lists, Bayesian and classical, and the order in which flags are shown."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array


def q_values(prob: Array) -> Array:
    """The expected share of false flags among all units at least as sure as each one.

    ``prob`` is each unit's probability of being a true flag. NaN keeps a unit out of the list.
    """
    doubt = np.sort(1 - prob[~np.isnan(prob)])
    if not len(doubt):
        return np.full(len(prob), np.nan)
    running = np.cumsum(doubt) / np.arange(1, len(doubt) + 1)
    # Tied units enter the list together.
    place = np.searchsorted(doubt, 1 - prob, side="right") - 1
    return np.where(np.isnan(prob), np.nan, running[place])


def strongest_first(table: pd.DataFrame, direction: str) -> np.ndarray:
    """The order of a headline: by the end of the relative risk's interval that is nearer to chance.

    Under a heavy tail, a row with one event can have a huge mean and little evidence.
    """
    ends = -table["rr_lower"] if direction == "high" else table["rr_upper"]
    return np.argsort(ends.to_numpy(dtype=float, na_value=np.nan), kind="stable")


def adjusted_p_values(p: Array) -> Array:
    """Benjamini and Hochberg's least rate that lists each test. NaN is a test that failed."""
    known = np.nan_to_num(p, nan=1.0)
    order = np.argsort(-known)
    q = np.empty(len(p))
    q[order] = np.minimum.accumulate(known[order] * len(p) / np.arange(len(p), 0, -1))
    return np.where(np.isnan(p), np.nan, q)
