"""``cases=True``: count the rows of a line list."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.common.messages import listing, option, rows, shown
from countshrink.data.table import Table
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import column, first_rows, group_codes, read_ids, varies
from countshrink.read.ids import id_text
from countshrink.read.names import candidates, fold
from countshrink.standardise.ages import read_bands


def refuse_blanks(table: Table, names: list[str]) -> None:
    """Refuse cases that have no unit, stratum or date."""
    for name in names:
        values = column(table.frame, name)
        blanks = (values[values.isna()] if values.dtype.kind == "M" else values).drop_duplicates()
        blanks = blanks[numbers.among(numbers.as_text(blanks), ["", *table.spec.missing])]
        if len(blanks):
            at = values.isin(blanks)
            leave_out = [f"{name}!={numbers.spell(blank).strip()}" for blank in blanks]
            raise InputError(
                f"'{shown(name)}' is empty in {rows(read_ids(table.frame, []), at)}, so those "
                f"cases cannot be placed. Fill it in, or give {option('where', leave_out)}."
            )


def as_in(table: Table, people: pd.DataFrame, keys: list[str]) -> Table:
    """With each key that was typed in another case or form spelled as the populations have it."""

    def loose(text: str) -> str:
        return fold(text).rstrip(".")

    for name in (name for name in keys if name in people):
        own = column(table.frame, name)
        codes, distinct = pd.factorize(own)
        typed = pd.Series(id_text(pd.Series(distinct).to_frame()), dtype=object)
        known = pd.Series(pd.unique(id_text(people[[name]])), dtype=object)
        spelling = known.set_axis(known.map(loose))
        spelling = spelling[~spelling.index.duplicated(keep=False)]
        meant = typed.where(typed.isin(known), typed.map(loose).map(spelling)).fillna(typed)
        if (meant != typed).any():
            table = table.with_column(own.name, meant.to_numpy(object)[codes])
    return table


def in_bands(table: Table, people: pd.DataFrame) -> Table:
    """With ages in years put into the bands of the populations."""
    for name in table.spec.strata:
        if not candidates(people.columns, name):
            raise InputError(
                f"The populations have no '{shown(name)}', so each stratum would get all of its "
                "unit's people. Join populations by stratum, or leave that out of --strata."
            )
        own = column(table.frame, name)
        codes, ages = pd.factorize(id_text(own.to_frame()))
        labels = pd.unique(id_text(column(people, name).to_frame()))
        years = pd.to_numeric(ages, errors="coerce")
        if np.isnan(years).any() or np.isin(ages, labels).all():
            continue
        with suppress(InputError):  # They are no ages, and the join names those that it lacks.
            bands = read_bands(labels, name).items()
            banded = [
                next((label for label, band in bands if band.start <= age < band.stop), text)
                for text, age in zip(ages, years, strict=True)
            ]
            table = table.with_column(own.name, np.array(banded, dtype=object)[codes])
    return table


def _refuse_counts(table: Table) -> None:
    frame, spec = table.frame, table.spec
    for name in candidates(frame.columns, spec.count):
        if not (numbers.as_text(frame[name]).to_numpy(zero_copy_only=False) == "1").all():
            raise InputError(
                f"With {option('cases')}, each row is one case, but the table has a column "
                f"'{shown(name)}'. If that holds counts, leave the option out and give it as "
                "--count. If not, rename it."
            )


def counted(table: Table, keys: list[str]) -> Table:
    """A row for each value of the keys and the period, with the columns that its cases share."""
    frame, spec = table.frame, table.spec
    _refuse_counts(table)
    cell = group_codes(read_ids(frame, [*keys, *spec.time]))
    first = first_rows(cell)
    groups = [group_codes(read_ids(frame, names)) for names in (keys, spec.time) if names]
    shared = [(codes, first_rows(codes)) for codes in groups]
    kept = [
        fold(name) != fold(spec.count)
        and (
            values.dtype.name == "geometry" or any(not varies(values, *one).any() for one in shared)
        )
        for name, values in frame.items()
    ]
    cells = frame.iloc[first, kept].reset_index(drop=True)
    used = [*spec.measures[1:], *spec.formula.columns, *spec.formula.groups]
    lost = [name for name in used if candidates(frame.columns, name)]
    if lost := [name for name in lost if not candidates(cells.columns, name)]:
        raise InputError(
            f"{listing(lost)} differs between the cases of one unit. Add it to --strata (in "
            "Python, strata=), or give it in the joined table and not in the list."
        )
    cells[spec.count] = np.bincount(cell)
    return replace(table, frame=cells)
