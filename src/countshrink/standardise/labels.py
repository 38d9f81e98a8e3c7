"""The labels of strata, as the data, reference rates and standards give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countshrink.read import numbers
from countshrink.read.columns import read_ids


def stratum_labels(frame: pd.DataFrame, strata: Sequence[str]) -> pd.DataFrame:
    """These columns as text."""
    labels = read_ids(frame, strata).items()
    return pd.DataFrame({name: numbers.as_text(values).to_pandas() for name, values in labels})


def stratum_keys(labels: pd.DataFrame) -> pd.MultiIndex:
    """What strata are matched by: their labels, in any case."""
    return pd.MultiIndex.from_arrays(
        [values.astype(str).str.lower() for _, values in labels.items()]
    )


def as_rates_frame(given: Any, strata: list[str], value: str) -> Any:
    """A Series or a dict by stratum as a frame with the column ``value``. Others pass through."""
    if isinstance(given, Mapping) and all(map(np.isscalar, given.values())):
        given = pd.Series(given)
    if not isinstance(given, pd.Series):
        return given
    if not all(given.index.names) and given.index.nlevels == len(strata):
        given = given.rename_axis(strata)
    return given.rename(value).reset_index()
