"""The way in: from a table, arrays or new rows to validated counts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, warn
from countshrink.data.cautions import about_counts
from countshrink.data.counting import count_units
from countshrink.data.counts import Counts
from countshrink.data.formula import Formula
from countshrink.data.hidden.masking import mask, mask_new_rows
from countshrink.data.hidden.suppression import statements
from countshrink.data.loading import load_table
from countshrink.data.margins import with_margins
from countshrink.data.screening import screened
from countshrink.data.spec import ArrayKeywords, DataSpec, SourceKeywords
from countshrink.data.strata import POOLED, standardise, standardise_like
from countshrink.data.table import Table
from countshrink.data.trials import refuse_proportions
from countshrink.errors import InputError, keeping_warnings, kept_warnings
from countshrink.read.arrays import frame_of
from countshrink.read.columns import names_in
from countshrink.read.names import candidates


@keeping_warnings()
def prepare(spec: DataSpec, data: Any) -> Counts:
    """Read and validate a frame or a file."""
    return counts_of(load_table(spec, data))


@keeping_warnings()
def counts_of(table: Table) -> Counts:
    """Validate a table that is already loaded."""
    if table.spec.strata and not table.spec.has_case_mix:
        counts = standardise(table)
    else:
        counts = with_margins(count_units(table), table)
        pooled = counts.expected and table.frame.attrs.get(POOLED, False)
        counts = replace(counts, pooled_elsewhere=pooled)
    return _finished(counts, table.spec.mask_below)


def _finished(counts: Counts, mask_below: int | None) -> Counts:
    """The counts, masked if that is wanted, with all that was warned of as they were read."""
    refuse_proportions(counts)
    counts = screened(mask(counts, mask_below))
    for line in about_counts(counts):
        warn(line)
    return replace(counts, warnings=tuple(kept_warnings()))


@keeping_warnings()
def prepare_arrays(
    y: Any,
    sizes: Mapping[str, Any],
    X: Any,
    covariates: Sequence[str] | None,
    id: Any,
    options: ArrayKeywords,
) -> Counts:
    """See :meth:`countshrink.Model.from_arrays`. ``sizes`` has the exposure, by its role."""
    if len(sizes) > 1:
        raise InputError("Give only one of exposure, expected, offset and trials.")
    if isinstance(id, pd.DataFrame):
        ids = {str(name): values for name, values in id.items()}
    else:
        ids = {} if id is None else {"unit": id}
    predictors = _named_columns(X, covariates)
    columns = {"count": y, **sizes, **ids, **predictors}
    if len(columns) < 1 + len(sizes) + len(ids) + len(predictors):
        raise InputError("An id or a covariate has the name of another input. Rename it.")
    roles: dict[str, Any] = {role: role for role in sizes}
    spec = DataSpec(Formula("count", list(predictors)), id=list(ids) or None, **roles, **options)
    table = load_table(spec, frame_of(columns))
    return _finished(count_units(table, drop_totals=False), spec.mask_below)


def load_like(counts: Counts, data: Any, **options: Unpack[SourceKeywords]) -> Table:
    """New rows, to be read as ``counts`` were. The count and the id columns may be absent."""
    # A truncation that the fit's table showed was that table's alone.
    spec = replace(counts.spec.without_assumed_truncation(), **options)
    table = load_table(spec, data, coding=counts.coding)
    absent = [name for name in spec.ids if not candidates(names_in(table.frame), name)]
    if not absent:
        return table
    if counts.cases or (
        (structure := counts.structure) and (structure.calendar or structure.graph)
    ):
        raise InputError(
            f"The new rows need the column {listing(absent)}, to find their place in the fit."
        )
    return replace(table, spec=replace(table.spec, id=[]))


def counts_like(counts: Counts, table: Table) -> Counts:
    """Validate new rows, with the levels, transforms, reference rates and mask of ``counts``."""
    if counts.reference:
        new = standardise_like(table, counts, counts.reference)
    else:
        new = count_units(table, like=counts)
    new = mask_new_rows(new, counts.mask_below)
    for line in statements(table.spec, counts.mask_below):
        warn(line)
    return new


def _named_columns(X: Any, names: Sequence[str] | None) -> dict[str, Any]:
    if X is None:
        return {}
    if isinstance(X, pd.Series):
        X = X.to_frame(X.name or "x0")
    elif hasattr(X, "to_pandas") and hasattr(X, "columns"):
        X = {name: X[name].to_numpy() for name in X.columns}
    if isinstance(X, pd.DataFrame | dict):
        own = [name for name, _ in X.items()]
        columns = [values for _, values in X.items()]
    else:
        try:
            matrix: Array = np.ma.filled(np.ma.asarray(X, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"X must be a matrix of numbers, or a frame: {error}") from None
        if matrix.ndim not in (1, 2):
            raise InputError(f"X must have one row per unit, but its shape is {matrix.shape}.")
        columns = list(np.atleast_2d(matrix.T))
        own = [f"x{k}" for k in range(len(columns))]
    names = [str(name) for name in (own if names is None else names)]
    if len(set(names)) != len(columns) or len(names) != len(columns):
        raise InputError(f"X has {len(columns)} columns, which need as many distinct names.")
    return dict(zip(names, columns, strict=True))
