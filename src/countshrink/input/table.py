"""A table's rows on their way to being counts: read by name, and numbered by id."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input import numbers
from countshrink.input.messages import option, rows, shown
from countshrink.input.names import candidates, find
from countshrink.input.numbers import Mask
from countshrink.models.observations import Array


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


@dataclass
class Rows:
    """Parsed rows. ``hidden`` marks counts that are suppressed and have no range."""

    ids: pd.DataFrame
    lower: Array
    upper: Array
    hidden: Mask
    exposure: Array
    covariates: pd.DataFrame
    #: What flags stood beside the row's numbers.
    notes: np.ndarray

    def __getitem__(self, keep: Any) -> Rows:
        parts = (getattr(self, part.name) for part in fields(self))
        return Rows(
            *(
                part.iloc[keep].reset_index(drop=True) if hasattr(part, "iloc") else part[keep]
                for part in parts
            )
        )

    def events_without_exposure(self, name: str, allowed: bool) -> Mask:
        """Which rows have events and an exposure of 0. They are refused unless ``allowed``."""
        impossible = (self.exposure == 0) & (self.lower > 0)
        if impossible.any() and not allowed:
            raise InputError(
                f"There are events, but '{shown(name)}' is 0, in "
                f"{rows(self.ids, impossible, self.lower)}. Correct the exposure, or leave such "
                f"rows out of the fit with {option('skip_zero_exposure')}."
            )
        return impossible
