"""From what a user gives to the table that is fitted: read, joined, narrowed and checked, once."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.messages import WARNINGS, listing, option, shown, warn
from countshrink.data.conditions import meeting, read_conditions
from countshrink.data.covariates import Coding
from countshrink.data.hidden.assuming import with_assumptions
from countshrink.data.joining import join_table
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError, kept_warnings
from countshrink.read import marks, numbers
from countshrink.read.arrays import aligned
from countshrink.read.columns import column, names_in, read_ids
from countshrink.read.files import as_frame
from countshrink.read.names import as_list, candidates
from countshrink.read.numbers import Style
from countshrink.read.values import is_code

#: In the ``attrs`` of a frame that we have made: the options that held for the table behind it.
_SETTLED = "settled_options"


@dataclass(frozen=True)
class Table:
    """A frame, how its numbers are written, and a spec in which every column has a name."""

    frame: pd.DataFrame
    style: Style
    spec: DataSpec

    def __getitem__(self, rows: np.ndarray) -> Table:
        return replace(self, frame=self.frame.iloc[rows])

    def for_user(self) -> pd.DataFrame:
        """The frame, from which a model takes what was warned of and assumed so far."""
        spec = self.spec
        frame = self.frame.copy(deep=False)
        frame.attrs[WARNINGS] = kept_warnings()
        frame.attrs[_SETTLED] = {
            "codes": [spec.suppressed, *spec.codes],
            "marks": spec.suppressed_mark,
            "assumed": [[name, getattr(spec, name), why] for name, why in spec.assumed.items()],
        }
        return frame


def load_table(
    spec: DataSpec, data: Any, keys: Sequence[str] = (), coding: Coding | None = None
) -> Table:
    """The rows of a frame or a file that are to be fitted.

    ``keys`` are further columns that tell rows apart, such as those of groups that are fitted on
    their own. New rows come with the ``coding`` of their fit.
    """
    levels = coding.levels if coding else {}
    categories = [*spec.categories, *(name for name in levels if levels[name])]
    read = partial(
        as_frame,
        header=[spec.count, *spec.exposures, *spec.offsets, *levels],
        text=[*spec.unit_ids, *spec.strata, *keys, *categories, *spec.formula.groups],
        codes=spec.codes,
        decimal=spec.decimal,
    )
    frame, style = read(data, separator=spec.separator, encoding=spec.encoding, sheet=spec.sheet)
    frame, spec = _with_arrays_as_columns(frame, spec)
    if spec.time and not spec.unit_ids:
        raise InputError("To follow units over time, name them too: give --id (or id=).")
    ids = [*spec.unit_ids, *spec.strata, *keys, *as_list(spec.time)]
    joins = spec.join if isinstance(spec.join, list | tuple) else [spec.join]
    others = [read(one, decimal=style.decimal) for one in joins if one is not None]
    table = _selected(Table(frame, style, spec), others, ids)
    return _settled(table, ids, check_codes=coding is None)


def _with_arrays_as_columns(frame: pd.DataFrame, spec: DataSpec) -> tuple[pd.DataFrame, DataSpec]:
    arrays = {role: value for role, value in spec.sizes.items() if not isinstance(value, str)}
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


def _selected(table: Table, others: list[tuple[pd.DataFrame, Style]], ids: list[str]) -> Table:
    """The table joined to the others, and narrowed by ``where``."""
    if others and not ids:
        raise InputError("A second table is joined by id: give --id (in Python, id=).")
    frame = table.frame
    style = table.style
    own_names = names_in(frame)
    other_names = [name for other, _ in others for name in names_in(other)]
    conditions = read_conditions(table.spec.where, own_names + other_names)
    # A column that no table has is refused here, with the data's own columns.
    own = [
        one
        for one in conditions
        if candidates(own_names, one.column) or not candidates(other_names, one.column)
    ]
    if own:
        frame = frame[meeting(frame, own)]
    for other, other_style in others:
        shared = [one for one in conditions if candidates(names_in(other), one.column)]
        before = frame.columns
        frame = join_table(frame, other, ids, shared)
        brought = {str(name): asdict(other_style) for name in frame.columns if name not in before}
        style = replace(style, joined=style.joined | brought)
    frame = frame.copy(deep=False)
    frame.attrs = table.frame.attrs | {"number_style": asdict(style)}
    return replace(table, frame=frame, style=style)


def _settled(table: Table, ids: list[str], check_codes: bool) -> Table:
    """The table, with what it shows of its hidden counts in its spec."""
    frame = table.frame
    spec = table.spec
    if len(candidates(names_in(frame), spec.count)) != 1:  # Reading the counts will say why.
        return table
    count = column(frame, spec.count)
    earlier = frame.attrs.get(_SETTLED)
    unchecked = {spec.suppressed, *spec.codes} - {None, *(earlier["codes"] if earlier else ())}
    if check_codes and unchecked:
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
