"""Take a frame's columns by name, and number its rows by their values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Mask
from countshrink.read import numbers
from countshrink.read.names import candidates, find


def names_in(frame: pd.DataFrame) -> list[Any]:
    """The names of the columns, and of the index's levels."""
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The column, or else the level of the index, that ``name`` means."""
    levels = [level for level in frame.index.names if level is not None]
    if not candidates(frame.columns, name) and candidates(levels, name):
        return frame.index.get_level_values(find(levels, name)).to_series(index=frame.index)
    return frame[find(frame.columns, name)]


def read_ids(frame: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    """The id columns under the names given, or a column ``unit`` from the index or row number."""
    if not names:
        index = frame.index
        if not index.is_unique or index.hasnans if index.nlevels == 1 else True:
            index = pd.RangeIndex(len(frame))
        return pd.DataFrame({"unit": index})
    ids = {}
    for name in names:
        values = column(frame, name).reset_index(drop=True)
        kind = pd.api.types.infer_dtype(values)
        if values.hasnans or kind in ("categorical", "bytes") or kind.startswith("mixed"):
            values = numbers.as_text(values).to_pandas()
        ids[str(name)] = values
    return pd.DataFrame(ids)


def group_codes(keys: pd.DataFrame) -> Any:
    """A number for each distinct row of ``keys``, in order of first appearance."""
    return keys.groupby(list(keys.columns), sort=False, dropna=False).ngroup().to_numpy()


def codes_of(values: pd.Series) -> np.ndarray:
    """The same for one column, of any kind."""
    try:
        return pd.factorize(values, use_na_sentinel=False)[0]
    except TypeError:  # such as JSON's lists
        return pd.factorize(values.map(str))[0]


def joint_codes(columns: Sequence[np.ndarray], length: int) -> np.ndarray:
    """The same for columns that are already numbered."""
    joint = np.zeros(length, dtype=np.int64)
    for codes in columns:
        joint = pd.factorize(joint * (codes.max(initial=0) + 1) + codes)[0]
    return joint


def first_rows(codes: Any) -> Any:
    """The position of each group's first row."""
    return np.unique(codes, return_index=True)[1]


def varies(values: pd.Series, codes: Any, first: Any) -> Mask:
    """Which rows differ from the first row of their group."""
    labels = pd.factorize(values)[0]
    return labels != labels[first][codes]


def taken(values: pd.Series, rows: np.ndarray) -> pd.Series:
    """The values in these rows, and a missing one for each -1."""
    plain = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    return pd.Series(pd.api.extensions.take(plain, rows, allow_fill=True))
