"""Pair arrays and Series with a table's rows, or refuse to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError


def _series(values: Any, name: str) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, Mapping):
        return pd.Series(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"'{name}' must have one value per row, but its shape is {array.shape}.")
    return pd.Series(array).infer_objects()


def _is_labelled(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame | Mapping)


def aligned(values: Any, index: pd.Index, name: str, other: str = "the data") -> pd.Series:
    """``values`` as a Series on ``index``. One number stands for every row."""
    if isinstance(values, int | float | np.number):
        return pd.Series(values, index=index, name=name)
    series = _series(values, name)
    if len(series) != len(index):
        raise InputError(
            f"'{name}' has length {len(series):,} and {other} has length {len(index):,}. "
            "Give one value per row."
        )
    if _is_labelled(values) and not series.index.equals(index):
        raise InputError(
            f"The index of '{name}' differs from that of {other}. Pair them by label with "
            ".reindex(), or by position with .to_numpy()."
        )
    return series.set_axis(index).rename(name)


def frame_of(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """A frame of columns that agree in length and, where they have one, in index."""
    if not columns:
        return pd.DataFrame()
    first = next((key for key in columns if _is_labelled(columns[key])), next(iter(columns)))
    index = _series(columns[first], first).index
    paired = {
        name: aligned(values, index, name, f"'{first}'").reset_index(drop=True)
        for name, values in columns.items()
    }
    return pd.DataFrame(paired).set_axis(index)
