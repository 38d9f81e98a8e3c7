"""Pair arrays and Series with a table's rows, or refuse to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input.counts import Counts
from countshrink.input.messages import listing
from countshrink.models.observations import Array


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


def per_unit(counts: Counts, name: str, values: Any) -> Array:
    """A number for each fitted unit, from one number, an array by row, or a Series by id."""
    if isinstance(values, pd.Series):
        wanted = pd.Index(counts.labels)
        index = values.index
        if isinstance(index, pd.MultiIndex):
            index = pd.Index([" / ".join(map(str, key)) for key in index])
        if index.is_unique and wanted[counts.fitted].isin(index).all():
            values = values.set_axis(index).reindex(wanted)
        elif not index.equals(pd.RangeIndex(len(counts))):
            raise InputError(
                f"The index of {name} is neither the units' ids nor their row numbers. Index it "
                "by id, or pass .to_numpy() to pair it by position."
            )
    try:
        values = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers: one, or one for each row.") from None
    if values.ndim and values.shape != (len(counts),):
        raise InputError(f"{name} has shape {values.shape}, and the fit has {len(counts)} rows.")
    values = np.broadcast_to(values, len(counts))[counts.fitted]
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(f"{name} is missing or negative for {listing(counts.units[bad])}.")
    return values
