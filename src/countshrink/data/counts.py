"""Validated input: what the validator hands to a model, and what a saved fit stores."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from countshrink.common.arrays import Array
from countshrink.common.messages import listing
from countshrink.data.covariates import Coding
from countshrink.data.placing.periods import Calendar
from countshrink.data.placing.structure import Structure
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError
from countshrink.models.case_mix import CaseMix
from countshrink.models.observations import Observations
from countshrink.read.ids import id_text
from countshrink.standardise.direct import Direct
from countshrink.standardise.margins import Margins
from countshrink.standardise.mix import StandardMix
from countshrink.standardise.pooling import ByStratum
from countshrink.standardise.reference import Reference

#: The note of a row whose count is hidden from the reader.
MASKED = "masked"


@dataclass(frozen=True)
class Counts:
    """One entry per row of the result table, in input order.

    ``lower`` and ``upper`` bound each count, and are NaN where it is missing. Rows with ``fitted``
    false stay in the table with their note. ``spec`` and ``coding`` read new rows as these were
    read.
    """

    ids: pd.DataFrame
    lower: Array
    upper: Array
    exposure: Array
    X: Array
    covariates: tuple[str, ...]
    fitted: NDArray[np.bool_]
    notes: NDArray[np.object_]
    spec: DataSpec
    coding: Coding
    structure: Structure | None = None
    #: Each row's value in the column ``spec.label``.
    own_names: NDArray[np.object_] | None = None
    #: The ids with their geometry, if the data had one. A saved fit leaves it out.
    places: pd.DataFrame | None = field(default=None, repr=False)
    #: The table that was read, for its other columns. A saved fit leaves it out.
    source: pd.DataFrame | None = field(default=None, repr=False)
    #: What the rows were standardised against, if they were.
    reference: Reference | None = None
    #: With strata, each row's people. The ``exposure`` is then the expected count.
    population: Array | None = None
    direct: Direct | None = None
    margins: Margins | None = None
    #: The rows from which the strata's rates were pooled. A saved fit leaves them out.
    by_stratum: ByStratum | None = field(default=None, repr=False)
    #: Whether given expected counts were pooled from these same counts.
    pooled_elsewhere: bool = False
    #: With a case mix, the input's own rows within each of these.
    cases: CaseMix | None = field(default=None, repr=False)
    #: With trials and strata, the mix at which each unit's ``std_rate`` is given.
    standard_mix: StandardMix | None = field(default=None, repr=False)
    #: What was warned of as the table was read.
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def count_name(self) -> str:
        """What results call the count."""
        return self.spec.count

    @cached_property
    def exposure_name(self) -> str:
        """What results call the exposure."""
        return "expected" if self.reference else self.spec.exposure_name

    @property
    def expected(self) -> bool:
        """Whether the exposures are expected counts."""
        return self.reference is not None or self.spec.expected is not None

    @property
    def has_trials(self) -> bool:
        """Whether the rates are proportions."""
        return self.spec.trials is not None

    @property
    def calendar(self) -> Calendar | None:
        """How periods are read, in a model of time."""
        return self.structure.calendar if self.structure else None

    @property
    def truncated(self) -> int:
        """The least count that could be listed."""
        return self.spec.truncated or 0

    @property
    def people(self) -> Array:
        """Each row's exposure as it was given, before any standardising."""
        return self.exposure if self.population is None else self.population

    @property
    def mask_below(self) -> int:
        """Counts under this were replaced by a range. It is 0 if none were."""
        return self.spec.mask_below or 0

    @cached_property
    def masked(self) -> NDArray[np.bool_]:
        """The rows that are hidden from the reader."""
        return self.notes == MASKED if self.mask_below else np.zeros(len(self), bool)

    def listable(self, min_count: float) -> NDArray[np.bool_]:
        """The rows that a list of flags may have."""
        return self.fitted & ~self.masked & (self.lower >= min_count)

    def shows(self, direction: str) -> NDArray[np.bool_]:
        """The rows that may have any sign of being high, an event; or of being low, a failure."""
        if direction == "high":
            return self.upper > 0
        return self.lower < (self.exposure if self.has_trials else np.inf)

    @cached_property
    def every_row(self) -> Observations:
        """All rows as the model takes them, including those that lack a number."""
        direct = self.direct
        return Observations(
            lower=direct.lower if direct else self.lower,
            upper=direct.upper if direct else self.upper,
            exposure=direct.expected if direct else self.exposure,
            X=self.X,
            truncated=self.truncated,
            effects=self.structure.effects if self.structure else None,
            likelihood=self.spec.likelihood,
            cases=self.cases if self.X.shape[1] else None,
        )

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
        data = self.observations
        ids = id_text(self.ids)[self.fitted]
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

    def titled(self, ids: pd.DataFrame, rows: Any = slice(None)) -> pd.DataFrame:
        """The ``ids`` of these rows, with any names after those of the unit: how tables begin."""
        return ids if self.own_names is None else with_names(ids, self.own_names[rows], self.spec)

    @cached_property
    def unit_names(self) -> NDArray[Any]:
        """What a reader calls each row's unit: its name, with its id if another has that name."""
        structure = self.structure
        ids = structure.units.to_numpy()[structure.unit_of] if structure else self.labels
        if self.own_names is None:
            return ids
        names, ids = pd.Series(self.own_names), pd.Series(ids).astype(str)
        shared = ids.groupby(names).transform("nunique") > 1
        return names.mask(shared, names + " (" + ids + ")").mask(names == "", ids).to_numpy(object)

    @cached_property
    def row_names(self) -> NDArray[Any]:
        """The same with its period."""
        structure = self.structure
        if structure is None or structure.calendar is None:
            return self.unit_names
        periods = structure.period_labels.loc[structure.position_of].to_numpy(object)
        return self.unit_names + " / " + periods

    @cached_property
    def names_by_unit(self) -> NDArray[Any]:
        """What a reader calls each of the structure's units, or with none, each row."""
        return self.unit_names[self.structure.latest_rows()] if self.structure else self.unit_names

    @cached_property
    def ids_by_unit(self) -> pd.DataFrame:
        """The same units' ids and any names, with no period: how a table of units begins."""
        if self.structure is None:
            return self.titled(self.ids).reset_index(drop=True)
        latest = self.structure.latest_rows()
        return self.titled(self.structure.unit_ids.iloc[latest], latest).reset_index(drop=True)

    @cached_property
    def units(self) -> NDArray[Any]:
        """The fitted rows' labels, as numbers or text: the coordinate ``unit``."""
        labels = self.labels[self.fitted]
        if labels.dtype.kind in "iuf" or pd.api.types.infer_dtype(labels) == "string":
            return labels
        return pd.Index(labels).astype(str).to_numpy(dtype=object)


def with_names(ids: pd.DataFrame, names: np.ndarray, spec: DataSpec) -> pd.DataFrame:
    """The ids, with the column ``spec.label`` after those that name the unit."""
    ids = ids.copy(deep=False)
    ids.insert(max(len(spec.unit_ids), 1), spec.label, names)
    return ids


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
    if counts.has_trials and (bad := values % 1 > 0).any():
        raise InputError(
            f"With trials, {name} is whole. It is not for {listing(counts.units[bad])}."
        )
    return values


def observed_of(counts: Counts, observed: Any, exposure: Array) -> Array:
    """The same for a forecast's counts, at these exposures of the fitted units."""
    values = per_unit(counts, "observed", observed)
    if counts.has_trials and (bad := values > exposure).any():
        raise InputError(
            f"observed is more than the trials for {listing(counts.units[bad])}. Give that "
            "period's trials as the exposure."
        )
    return values
