"""From what a user gives to the frame that is fitted: read, joined, narrowed and checked, once."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input import cells
from countshrink.input.conditions import meeting, read_conditions
from countshrink.input.flags import Flags
from countshrink.input.hidden_rows import warn_of_hidden_rows
from countshrink.input.joining import join_table
from countshrink.input.meaning import codes_in, warn_of_idle_options
from countshrink.input.names import candidates
from countshrink.input.numbers import Style
from countshrink.input.read import UNREAD_NOTES, as_frame
from countshrink.input.table import column, names_in

#: In a frame's ``attrs``: the options that were checked against the whole table that it came from.
_CHECKED = "checked_options"


@dataclass
class Source:
    """How a table is to be read. ``ids`` match a joined table's rows, and ``text`` stays text."""

    count: str
    meaning: Mapping[str, Any]
    ids: Sequence[str] = ()
    text: Sequence[str] = ()
    measures: Sequence[str] = ()
    where: Any = None
    join: Any = None
    reading: Mapping[str, Any] = field(default_factory=dict)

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
        if frame.attrs.pop(UNREAD_NOTES, False) and (notes := frame.attrs["notes"]):
            least = self._least_count(frame, style) if known else np.nan
            warn_of_hidden_rows(notes, self.meaning["truncated"], least)
        options = [self.meaning["suppressed"], *codes_in(self.meaning)]
        if known and not is_new and any(options) and frame.attrs.get(_CHECKED) != options:
            warn_of_idle_options(frame, column(frame, self.count), self.meaning)
        frame.attrs[_CHECKED] = options

    def _least_count(self, frame: pd.DataFrame, style: Style) -> float:
        count, ids = column(frame, self.count), frame.iloc[:, :1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Faults are reported when the counts are read in full.
            try:
                lower = cells.read_counts(count, ids, style, self.meaning, Flags())[0]
            except InputError:
                return np.nan
        return float(pd.Series(lower).min())
