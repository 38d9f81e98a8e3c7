"""Validated input: what the validator hands to a model, and what a saved fit stores."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from countshrink.models.observations import Array, Observations


@dataclass(frozen=True)
class Counts:
    """One entry per row of the result table, in input order.

    ``lower`` and ``upper`` bound each count, and are NaN where it is missing. Rows with ``fitted``
    false stay in the table with their note. ``recipe`` is plain JSON: the column names, options
    and categorical levels needed to read new rows as these were read.
    """

    ids: pd.DataFrame
    lower: Array
    upper: Array
    exposure: Array
    X: Array
    covariates: tuple[str, ...]
    fitted: NDArray[np.bool_]
    notes: NDArray[np.object_]
    truncated: int = 0
    expected: bool = False
    count_name: str = "count"
    exposure_name: str = "exposure"
    recipe: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def observations(self) -> Observations:
        """The fitted rows."""
        every = Observations(self.lower, self.upper, self.exposure, self.X, self.truncated)
        return every if self.fitted.all() else every[self.fitted]

    def by_row(self, values: np.ndarray) -> Array:
        """A value for each fitted unit, as a column with NaN in the other rows."""
        column = np.full(len(self), np.nan)
        column[self.fitted] = values
        return column

    @cached_property
    def labels(self) -> NDArray[Any]:
        """One label per row: its id, or its ids joined by ``" / "``."""
        first, *rest = (self.ids.iloc[:, k] for k in range(self.ids.shape[1]))
        if rest:
            first = first.astype(str).str.cat([column.astype(str) for column in rest], sep=" / ")
        return first.to_numpy()

    @cached_property
    def units(self) -> NDArray[Any]:
        """The fitted rows' labels, as numbers or text: the coordinate ``unit``."""
        labels = self.labels[self.fitted]
        if labels.dtype.kind in "iuf" or pd.api.types.infer_dtype(labels) == "string":
            return labels
        return pd.Index(labels).astype(str).to_numpy(dtype=object)
