"""From what a user gives to the table that is fitted: read, narrowed, reshaped and joined, once."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from countshrink.common.messages import listing, option, shown, warn
from countshrink.data.conditions import Condition, meeting, read_conditions
from countshrink.data.covariates import Coding
from countshrink.data.hidden.assuming import with_assumptions
from countshrink.data.joining import Second, join_table
from countshrink.data.shapes.reshaping import Reshaping
from countshrink.data.shapes.wide import stacked
from countshrink.data.spec import DataSpec
from countshrink.data.table import SETTLED, Table
from countshrink.errors import InputError
from countshrink.read import marks, numbers
from countshrink.read.arrays import aligned
from countshrink.read.columns import column, names_in, read_ids
from countshrink.read.files import as_frame
from countshrink.read.names import as_list, candidates
from countshrink.read.request import Request
from countshrink.read.values import is_code


def load_table(
    spec: DataSpec, data: Any, keys: Sequence[str] = (), coding: Coding | None = None
) -> Table:
    """The rows of a frame or a file that are to be fitted.

    ``keys`` are further columns that tell rows apart, such as those of groups that are fitted on
    their own. New rows come with the ``coding`` of their fit.
    """
    request = _request(spec, keys, coding)
    frame, style = as_frame(data, request)
    frame, spec = _with_arrays_as_columns(frame, spec)
    if spec.time and not spec.unit_ids:
        raise InputError("To follow units over time, name them too: give --id (or id=).")
    table = Table(frame, style, spec)
    if coding:
        table = _in_its_own_shape(table)
    if table.spec.wide:
        table = stacked(table, keys)

    joins = spec.join if isinstance(spec.join, list | tuple) else [spec.join]
    another = request.for_another_file(style.decimal)
    others = [as_frame(one, another) for one in joins if one is not None]
    own, seconds = _conditions(table, others)
    keys = [*table.spec.unit_ids, *spec.strata, *keys]
    if seconds and not keys:
        raise InputError("A second table is joined by id: give --id (in Python, id=).")
    reshaping = Reshaping(keys, seconds, whole=table, conditions=own)
    if own:
        table = replace(table, frame=table.frame[meeting(table.frame, own)])
    table = reshaping.applied_to(_with_zeros(table), check=coding is None)
    ids = [*keys, *table.spec.time]
    table = _joined(_followed(table, spec, keys), reshaping.seconds, ids)
    table.frame.attrs = frame.attrs | {"number_style": asdict(table.style)}
    return _settled(table, ids, check_codes=coding is None)


def _request(spec: DataSpec, keys: Sequence[str], coding: Coding | None) -> Request:
    levels = coding.levels if coding else {}
    categories = [*spec.categories, *(name for name in levels if levels[name])]
    names = [*spec.unit_ids, *spec.strata, *keys, *as_list(spec.label)]
    return Request(
        text=[*names, *categories, *spec.formula.groups],
        header=[spec.count, *spec.exposures, *spec.offsets, *levels],
        decimal=spec.decimal,
        separator=spec.separator,
        encoding=spec.encoding,
        sheet=spec.sheet,
        codes=[*spec.codes, *spec.zero_mark],
        wide=spec.wide,
    )


def _in_its_own_shape(new_rows: Table) -> Table:
    """New rows may have a column of counts, though those of their fit had none."""
    if not candidates(names_in(new_rows.frame), new_rows.spec.count):
        return new_rows
    return replace(new_rows, spec=replace(new_rows.spec, cases=False, wide=False))


def _with_arrays_as_columns(frame: pd.DataFrame, spec: DataSpec) -> tuple[pd.DataFrame, DataSpec]:
    arrays = {role: value for role, value in spec.sizes.items() if not isinstance(value, str)}
    if isinstance(spec.trials, int):  # New rows have as many, with no column to say so.
        del arrays["trials"]
    if not _names_columns(spec.id, frame):
        arrays = {"id": spec.id} | arrays
    names: dict[str, Any] = {}
    for role, values in arrays.items():
        name = str(getattr(values, "name", None) or ("unit" if role == "id" else role))
        series = aligned(values, frame.index, name)
        while name in frame.columns and not series.equals(frame[name]):
            name += " (given)"
        frame = frame.copy(deep=False)
        frame[name] = series.array
        names[role] = name
    return frame, replace(spec, **names)


def _names_columns(id: Any, frame: pd.DataFrame) -> bool:
    """Whether ``id`` is no array. A list of texts is one if it has a text for each row."""
    if id is None or isinstance(id, str):
        return True
    if not (isinstance(id, list | tuple) and all(isinstance(name, str) for name in id)):
        return False
    return not len(id) == len(frame) > 3 or any(candidates(frame.columns, name) for name in id)


def _conditions(
    table: Table, others: list[tuple[pd.DataFrame, numbers.Style]]
) -> tuple[list[Condition], list[Second]]:
    """Those of ``where`` that are on the data, and the other tables with theirs applied."""
    own_names = names_in(table.frame)
    other_names = [name for other, _ in others for name in names_in(other)]
    conditions = read_conditions(table.spec.where, own_names + other_names)
    # A column that no table has is refused with the data's own columns.
    own = [
        one
        for one in conditions
        if candidates(own_names, one.column) or not candidates(other_names, one.column)
    ]
    seconds = []
    for other, style in others:
        other = other.reset_index(drop=not any(other.index.names))
        shared = [one for one in conditions if candidates(other.columns, one.column)]
        narrows = any(one not in own for one in shared)
        seconds.append(Second(other, style, meeting(other, shared), narrows))
    return own, seconds


def _with_zeros(table: Table) -> Table:
    """With 0 for each of the user's marks for it."""
    spec = table.spec
    if not spec.zero_mark or not candidates(table.frame.columns, spec.count):
        return table
    count = column(table.frame, spec.count)
    for mark in spec.zero_mark:
        if not is_code(count, [mark]).any():
            warn(f"{option('zero_mark', mark)} matched no cell of '{shown(count.name)}'.")
    zeros = is_code(count, spec.zero_mark)
    return table.with_column(count.name, count.astype(object).mask(zeros, 0).infer_objects())


def _followed(table: Table, given: DataSpec, keys: Sequence[str]) -> Table:
    """Stacked periods are followed over time, unless the user has another use for them."""
    spec = table.spec
    if given.time or not spec.time:
        return table
    (name,) = spec.time
    is_key = candidates([*keys, *as_list(given.id)], name)
    if is_key or given.sums_rows or table.frame[name].nunique() < 2:
        return replace(table, spec=replace(spec, time=()))
    return table


def _joined(table: Table, seconds: list[Second], ids: list[str]) -> Table:
    frame = table.frame.copy(deep=False)
    style = table.style
    for second in seconds:
        before = frame.columns
        frame = join_table(frame, second, ids)
        brought = {str(name): asdict(second.style) for name in frame.columns if name not in before}
        style = replace(style, joined=style.joined | brought)
    return replace(table, frame=frame, style=style)


def _settled(table: Table, ids: list[str], check_codes: bool) -> Table:
    """The table, with what it shows of its hidden counts in its spec."""
    frame = table.frame
    spec = table.spec
    if len(candidates(names_in(frame), spec.count)) != 1:  # Reading the counts will say why.
        return table
    count = column(frame, spec.count)
    earlier = frame.attrs.get(SETTLED)
    unchecked = {spec.suppressed, *spec.codes} - {None, *(earlier["codes"] if earlier else ())}
    if check_codes and unchecked and not spec.makes_counts:
        _warn_of_idle_options(frame, count, spec)
    if earlier is None:
        named = [name for name in ids if len(candidates(names_in(frame), name)) == 1]
        notes = list(frame.attrs.get("notes", ()))
        spec = with_assumptions(spec, count, read_ids(frame, named), table.style, notes)
        return replace(table, spec=spec)
    # Sums no longer show what their parts did.
    for name, value, reason in earlier["assumed"]:
        if getattr(spec, name) is None:
            spec = spec.assuming(name, value, reason)
            if name == "suppressed":
                spec = replace(spec, suppressed_mark=earlier["marks"])
    return replace(table, spec=spec)


def _warn_of_idle_options(frame: pd.DataFrame, count: pd.Series, spec: DataSpec) -> None:
    """Warn of each code, mark and range that no cell uses."""
    columns: Sequence[pd.Series] = [v for _, v in frame.items() if v.dtype.name != "geometry"]
    for code in spec.missing:
        # The reader has already emptied the usual words.
        if not re.search(marks.MISSING, code) and not any(
            is_code(values, [code]).any() for values in columns
        ):
            warn(f"{option('missing', code)} matched no cell. Check its spelling.")
    used = [m for m in spec.suppressed_mark if is_code(count, [m]).any()]
    for mark in spec.suppressed_mark:
        if mark not in used:
            warn(f"{option('suppressed_mark', mark)} matched no cell of '{shown(count.name)}'.")
    if not spec.suppressed or used:
        return
    text = numbers.as_text(count.iloc[:0] if numbers.is_numeric(count) else count)
    if not numbers.matches(text, marks.SUPPRESSED).any():
        words = text.filter(~numbers.matches(text, r"\d|^$")).unique().to_pylist()
        hint = (
            f" If {listing(words[:1])} is the mark, give {option('suppressed_mark', words[0])}."
            if words
            else " --suppressed-mark (in Python, suppressed_mark=) names another."
        )
        warn(
            f"{option('suppressed', spec.suppressed)} matched no cell, since none of "
            f"'{shown(count.name)}' has a known mark.{hint}"
        )
