"""From what a user gives to the frame that is fitted: read, joined, narrowed and checked, once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

from countshrink.errors import InputError
from countshrink.input.assuming import assumed_options
from countshrink.input.conditions import meeting, read_conditions
from countshrink.input.joining import join_table
from countshrink.input.meaning import codes_in, warn_of_idle_options
from countshrink.input.names import candidates
from countshrink.input.numbers import Style
from countshrink.input.read import as_frame
from countshrink.input.table import column, names_in, read_ids

#: In a frame's ``attrs``: the options that were checked against the whole table that it came from.
_CHECKED = "checked_options"
#: There too: the options that the whole table showed, which hold for any part or sum of it.
ASSUMED = "assumed_options"


@dataclass
class Source:
    """How a table is to be read. ``ids`` match a joined table's rows, and ``text`` stays text.

    :meth:`select` completes ``meaning`` with what the table shows of its hidden counts.
    """

    count: str
    meaning: dict[str, Any]
    ids: Sequence[str] = ()
    text: Sequence[str] = ()
    measures: Sequence[str] = ()
    where: Any = None
    join: Any = None
    reading: Mapping[str, Any] = field(default_factory=dict)
    #: Whether a unit has a row for each stratum.
    stratified: bool = False

    def read(self, data: Any) -> tuple[pd.DataFrame, Style]:
        """The whole table."""
        return self._as_frame(data, self.reading)

    def _as_frame(self, data: Any, reading: Mapping[str, Any]) -> tuple[pd.DataFrame, Style]:
        header, text = [self.count, *self.measures], self.text
        return as_frame(data, text=text, header=header, codes=codes_in(self.meaning), **reading)

    def load(self, data: Any, is_new: bool = False) -> tuple[pd.DataFrame, Style]:
        """Both steps."""
        return self.select(*self.read(data), is_new)

    def select(
        self, frame: pd.DataFrame, style: Style, is_new: bool = False
    ) -> tuple[pd.DataFrame, Style]:
        """Join and narrow the table. ``is_new`` says that the options are a saved fit's."""
        several = isinstance(self.join, list | tuple)
        joins = list(self.join) if several else [] if self.join is None else [self.join]
        if joins and not self.ids:
            raise InputError("A second table is joined by id: give --id (in Python, id=).")
        others = [self._as_frame(one, {"decimal": style.decimal}) for one in joins]
        names = [name for table in (frame, *(t for t, _ in others)) for name in names_in(table)]
        conditions, attrs = read_conditions(self.where, names), dict(frame.attrs)
        later = [one for one in conditions if not candidates(names_in(frame), one.column)]
        elsewhere = [one for one in later if candidates(names, one.column)]
        if own := [one for one in conditions if one not in elsewhere]:
            frame = frame[meeting(frame, own)]
        for other, other_style in others:
            shared = [one for one in conditions if candidates(names_in(other), one.column)]
            before, frame = frame.columns, join_table(frame, other, self.ids, shared)
            own_styles = {str(k): asdict(other_style) for k in frame.columns if k not in before}
            style = replace(style, joined={**style.joined, **own_styles})
            attrs["number_style"] = asdict(style)
        frame = frame.copy(deep=False)
        frame.attrs = attrs
        self._check(frame, style, is_new)
        return frame, style

    def _check(self, frame: pd.DataFrame, style: Style, is_new: bool) -> None:
        known = len(candidates(names_in(frame), self.count)) == 1
        options = [self.meaning["suppressed"], *codes_in(self.meaning)]
        if known and not is_new and any(options) and frame.attrs.get(_CHECKED) != options:
            warn_of_idle_options(frame, column(frame, self.count), self.meaning)
        frame.attrs[_CHECKED] = options
        self._assume(frame, style, known)

    def _assume(self, frame: pd.DataFrame, style: Style, known: bool) -> None:
        meaning = self.meaning
        if known and ASSUMED not in frame.attrs:
            named = [name for name in self.ids if len(candidates(names_in(frame), name)) == 1]
            summed = self.stratified or meaning["sum_repeats"] or meaning.get("sum_counts", False)
            count, notes = column(frame, self.count), list(frame.attrs.get("notes", ()))
            ids = read_ids(frame, named)
            frame.attrs[ASSUMED] = assumed_options(count, ids, style, meaning, notes, summed)
        found = frame.attrs.get(ASSUMED, {})
        for name, reason in found.get("assumed", {}).items():
            if meaning[name] is None:
                meaning[name] = found[name]
                meaning["assumed"] = meaning.get("assumed", {}) | {name: reason}
                if name == "suppressed":
                    meaning["suppressed_marks"] = found["suppressed_marks"]
        meaning["truncated"] = meaning["truncated"] or 0
