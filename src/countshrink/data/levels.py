"""A column that sorts a fit's rows into regions or other groups, in the model or not."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.messages import listing, rows, shown
from countshrink.data.counts import Counts
from countshrink.data.joining import Second, join_table
from countshrink.data.placing.structure import Structure
from countshrink.errors import InputError
from countshrink.read.columns import column, first_rows, group_codes, names_in, read_ids, varies
from countshrink.read.files import as_frame
from countshrink.read.ids import id_text, rows_by_id
from countshrink.read.names import candidates, find
from countshrink.read.request import Request


class Levels(NamedTuple):
    """The column's distinct ``values`` in order, as ``text`` too, and each row's number."""

    name: str
    values: pd.Series
    text: np.ndarray
    of_row: np.ndarray

    def number_of(self, value: Any) -> int:
        """That of one of the values."""
        found = np.flatnonzero(self.text == id_text(pd.DataFrame([value]))[0])
        if not len(found):
            raise InputError(
                f"'{shown(self.name)}' has no '{shown(value)}'. It has {listing(self.text, 20)}."
            )
        return int(found[0])


def _from_source(counts: Counts, source: pd.DataFrame, name: str) -> pd.Series:
    ids = read_ids(source, counts.spec.ids)
    values = column(source, name).reset_index(drop=True)
    codes = group_codes(ids)
    if (mixed := varies(values, codes, first_rows(codes))).any():
        raise InputError(
            f"'{shown(name)}' differs within one unit, in {rows(ids, mixed)}. Give it one value a "
            "unit, or add it to --id (in Python, id=)."
        )
    return values.iloc[rows_by_id(counts.ids, ids)]


def _from_another_table(counts: Counts, data: Any, name: str) -> pd.Series:
    ids = list(counts.ids.columns)
    frame, style = as_frame(data, Request(text=[*ids, name]))
    frame = frame.reset_index(drop=not any(frame.index.names))
    wanted = [found for one in ids for found in candidates(frame.columns, one)]
    name = find(frame.columns, name)
    frame = frame[list(dict.fromkeys([*wanted, name]))] if wanted else frame
    second = Second(frame, style, np.ones(len(frame), bool), narrows=False)
    return join_table(counts.ids, second, ids)[name]


def _values(counts: Counts, name: str, data: Any) -> pd.Series:
    if data is not None:
        return _from_another_table(counts, data, name)
    source = counts.source
    if candidates(counts.ids.columns, name):
        return column(counts.ids, name)
    if source is not None and candidates(names_in(source), name):
        return _from_source(counts, source, name)
    if counts.structure and candidates(counts.structure.groups.columns, name):
        return column(counts.structure.groups, name)
    if source is None:
        raise InputError(
            f"A saved fit keeps only its ids and groups, and '{shown(name)}' is neither. Give "
            "data=, a table with the ids and that column."
        )
    if counts.reference:
        raise InputError(
            f"No column '{shown(name)}' has one value for all the strata of each unit. Check its "
            "spelling, or add it to --id (in Python, id=)."
        )
    return column(source, name)  # It names the columns that there are.


def levels_of(counts: Counts, name: str, data: Any = None) -> Levels:
    """From the fit's own table, or from ``data`` by id. An empty cell is a level, and the last."""
    if not isinstance(name, str):
        raise InputError("Name one column. To take it from another table, give that as data=.")
    if candidates(counts.spec.measures, name):
        raise InputError(f"'{shown(name)}' is what is summed. Name a column such as the region.")
    values = _values(counts, name, data).reset_index(drop=True)
    codes, text = pd.factorize(id_text(values.to_frame()))
    distinct = values.iloc[first_rows(codes)].reset_index(drop=True)
    is_ordered = getattr(distinct.dtype, "ordered", False)
    rank = distinct.cat.codes if is_ordered else pd.to_numeric(pd.Series(text), errors="coerce")
    order = np.lexsort((text.astype(str), rank, text == ""))
    named = distinct.iloc[order].rename(str(values.name)).reset_index(drop=True)
    return Levels(str(values.name), named, text[order], np.argsort(order)[codes])


def missing_groups(counts: Counts, levels: Levels, by_period: bool) -> pd.DataFrame:
    """The groups that a model needs, lest it pull these levels together as it does their units."""
    structure, fitted = counts.structure, counts.fitted
    groups = pd.DataFrame({levels.name: levels.of_row}).astype(str)
    unit_of = structure.unit_of if structure else np.arange(len(counts))
    units = pd.Series(unit_of[fitted]).groupby(levels.of_row[fitted]).nunique()
    if len(units) < 2 or units.max() < 2:
        return groups[[]]
    if structure and by_period:
        periods = structure.position_of.astype(str).astype(object)
        groups[f"{levels.name} by period"] = groups[levels.name] + " / " + periods
    modelled = [*structure.groups.to_numpy().T, structure.position_of] if structure else []
    parts = pd.factorize(levels.of_row[fitted])[0]
    if any(np.array_equal(pd.factorize(own[fitted])[0], parts) for own in modelled):
        del groups[levels.name]
    return groups.add_prefix("sum of ")


def with_groups(counts: Counts, groups: pd.DataFrame) -> Counts:
    """The counts, for a model that has these groups too."""
    structure = counts.structure or Structure(counts.ids, counts.ids[[]])
    every = pd.concat([structure.groups, groups.astype(object)], axis=1)
    return replace(counts, structure=replace(structure, groups=every))
