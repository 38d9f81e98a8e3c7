"""Validated input: what the validator hands to a model, and what a saved fit stores."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from countshrink.input.direct import Direct
from countshrink.input.matching import id_text
from countshrink.input.pooling import ByStratum
from countshrink.input.structure import Structure
from countshrink.models.observations import Array, Observations

#: The note of a row whose count is hidden from the reader.
MASKED = "masked"


class Margins(NamedTuple):
    """For each cell, the reports of its drug, those of its event, and all reports."""

    drug: Array
    event: Array
    total: Array


@dataclass(frozen=True)
class Reference:
    """What standardising compares units with. A recipe keeps it, as JSON."""

    #: The column of people at risk.
    population: str
    #: Each stratum's labels, by column, and its rate.
    labels: dict[str, list[str]]
    rates: list[float | None]
    #: What turns a ratio into a standardised rate: the crude rate, or the pooled direct rate.
    overall_rate: float
    #: ``"pooled"`` from the data, from a ``"reference"`` population, or that ``"applied"`` to ours.
    source: str
    #: Under direct standardisation: the standard in words, each stratum's band, and the bands.
    standard: str = ""
    band_of: list[int] = field(default_factory=list)
    band_weights: list[float] = field(default_factory=list)
    band_rates: list[float] = field(default_factory=list)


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
    structure: Structure | None = None
    #: The ids with their geometry, if the data had one. A saved fit leaves it out.
    places: pd.DataFrame | None = field(default=None, repr=False)
    #: With strata, each row's people. The ``exposure`` is then the expected count.
    population: Array | None = None
    direct: Direct | None = None
    margins: Margins | None = None
    #: The rows from which the strata's rates were pooled. A saved fit leaves them out.
    by_stratum: ByStratum | None = field(default=None, repr=False)
    #: What was warned of as the table was read.
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def people(self) -> Array:
        """Each row's exposure as it was given, before any standardising."""
        return self.exposure if self.population is None else self.population

    @property
    def mask_below(self) -> int:
        """Counts under this were replaced by a range. It is 0 if none were."""
        return self.recipe.get("mask_below", 0)

    @cached_property
    def masked(self) -> NDArray[np.bool_]:
        """The rows that are hidden from the reader."""
        return self.notes == MASKED if self.mask_below else np.zeros(len(self), bool)

    def listable(self, min_count: float) -> NDArray[np.bool_]:
        """The rows that a list of flags may have."""
        return self.fitted & ~self.masked & (self.lower >= min_count)

    @cached_property
    def every_row(self) -> Observations:
        """All rows as the model takes them, including those that lack a number."""
        effects, own = self.structure.effects if self.structure else None, self.direct
        parts = (
            (own.lower, own.upper, own.expected) if own else (self.lower, self.upper, self.exposure)
        )
        return Observations(*parts, self.X, self.truncated, effects)

    @cached_property
    def reference(self) -> Reference | None:
        """What the rows were standardised against, if they were."""
        return Reference(**saved) if (saved := self.recipe.get("reference")) else None

    @cached_property
    def observations(self) -> Observations:
        """The fitted rows."""
        return self.every_row if self.fitted.all() else self.every_row[self.fitted]

    @property
    def inferred(self) -> NDArray[np.bool_]:
        """The rows that are not fitted, but get an estimate from their effects and covariates."""
        if self.structure is None:
            return np.zeros(len(self), bool)
        grouped = (self.structure.groups != "").all(axis=1).to_numpy()
        return ~self.fitted & grouped & np.isfinite(self.X).all(1)

    def row_keys(self) -> pd.MultiIndex:
        """Each fitted row's ids, count and exposure, by which it is known again."""
        data, ids = self.observations, id_text(self.ids)[self.fitted]
        return pd.MultiIndex.from_arrays([ids, data.lower, data.upper, data.exposure])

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
