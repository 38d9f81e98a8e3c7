"""Read a table with several rows for each unit, as for strata, and sum them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.messages import rows, shown, warn
from countshrink.data import cells
from countshrink.data.hidden.shielding import without_shields
from countshrink.data.repeats import summed
from countshrink.data.rows import Rows
from countshrink.data.spec import DataSpec
from countshrink.data.table import Table
from countshrink.data.totals import find_totals
from countshrink.errors import InputError
from countshrink.read.columns import column, first_rows, group_codes, read_ids, varies
from countshrink.read.flags import Flags
from countshrink.read.names import candidates, find, fold
from countshrink.read.ranges import range_text


def read_parts(table: Table) -> tuple[pd.DataFrame, Rows]:
    """The frame and its parsed rows, less totals. The rows' ids include the strata."""
    frame, style, spec = table.frame, table.style, table.spec
    require_distinct(spec.ids, spec.strata)
    ids = read_ids(frame, [*spec.ids, *spec.strata])
    flags = Flags()
    lower, upper, marked = cells.read_counts(column(frame, spec.count), ids, style, spec, flags)
    people = np.ones(len(frame))
    for name in spec.exposures:
        people = cells.read_exposure(column(frame, name), ids, style, spec.codes, flags)
    parsed = Rows(ids, lower, upper, marked & np.isnan(lower), people, ids[[]], flags.notes(ids))
    parsed = without_shields(parsed, marked, (values for _, values in ids.items()))
    if spec.keep_totals:
        return frame, parsed
    units = ~find_totals(frame, parsed, spec.measures)
    return frame[units], parsed[units]


def require_distinct(id: Sequence[str], strata: Sequence[str]) -> None:
    """Refuse a column with two roles."""
    if len({fold(name) for name in (*id, *strata, "expected")}) <= len(id) + len(strata):
        raise InputError("The id and strata columns must all differ, and none be named 'expected'.")


def constant_columns(frame: pd.DataFrame, codes: Any) -> pd.DataFrame:
    """Each group's first row, in the columns that do not vary within groups."""
    first = first_rows(codes)
    kept = [
        v.dtype.name == "geometry" or not varies(v, codes, first).any() for _, v in frame.items()
    ]
    return frame.iloc[first, kept]


def warn_of_unknown(table: Rows, purpose: str) -> None:
    """Warn of the rows that have neither a count nor a range."""
    if (unknown := np.isnan(table.lower)).any():
        warn(f"The {purpose} leave out {rows(table.ids, unknown)}, where the count is unknown.")


def by_unit(frame: pd.DataFrame, table: Rows, spec: DataSpec) -> tuple[pd.DataFrame, Any]:
    """A row per unit, with summed counts as a model reads them, and each input row's unit."""
    count = spec.count
    ids = table.ids[spec.ids]
    codes = group_codes(ids)
    first = first_rows(codes)
    units = summed(replace(table, ids=ids))
    result = units.ids
    for name in spec.ids:  # Periods keep their order.
        if getattr((original := column(frame, name)).dtype, "ordered", False):
            result[name] = original.array[first]
    censored = units.lower < units.upper
    if censored.any() or units.hidden.any():
        written = units.lower.astype(object)
        written[censored] = list(map(range_text, units.lower[censored], units.upper[censored]))
        written[units.hidden] = "Suppressed"
        result[count] = written
    else:
        whole = (units.lower == np.rint(units.lower)).all()
        result[count] = units.lower.astype(np.int64) if whole else units.lower
    for name in spec.exposures:
        result[name] = units.exposure
    if spec.label and not candidates(result.columns, spec.label):
        result[spec.label] = column(frame, spec.label).groupby(codes).last().array
    taken = {fold(name) for name in (*result.columns, "expected")}
    for name, values in constant_columns(frame, codes).items():
        if fold(name) not in taken:
            result[name] = values.array
    result.attrs.update(frame.attrs)
    return result, codes


def require_covariates(units: pd.DataFrame, table: Table) -> None:
    """Refuse a covariate that the table's units, once summed, have lost."""
    for name in (*table.spec.formula.columns, *table.spec.formula.groups):
        if not candidates(units.columns, name):
            raise InputError(
                f"Covariate '{shown(find(table.frame.columns, name))}' differs between the rows of "
                "one unit. Add it to --strata (in Python, strata=), or give it one value a unit."
            )
