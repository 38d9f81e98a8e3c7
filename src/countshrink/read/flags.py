"""Read a number that has a flag beside it, and keep the flag for the row's note."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import rows, shown, warn
from countshrink.read import marks, numbers
from countshrink.read.numbers import Style


class Parsed(NamedTuple):
    """A column's numbers, the cells that are something else with their text, and each flag."""

    values: Array
    odd: Mask
    text: pa.Array
    flags: pd.Series


def parse_flagged(column: pd.Series, style: Style, missing: Sequence[Any]) -> Parsed:
    """As :func:`numbers.parse`, with a number such as ``10**`` read without its flag."""
    column = column.reset_index(drop=True)
    values, odd, text = numbers.parse(column, style, missing)
    cells = pd.Series(text.to_pylist(), np.flatnonzero(odd), dtype=object)
    split = {cell: marks.split_flag(cell) for cell in cells.unique()}
    flags = cells.map({cell: flag for cell, (_, flag) in split.items() if flag}).dropna()
    if len(flags):
        column = column.astype(object)
        column.iloc[flags.index] = [split[cell][0] for cell in cells[flags.index]]
        values, odd, text = numbers.parse(column, style, missing)
    return Parsed(values, odd, text, flags)


class Flags:
    """The flags that stood beside a table's numbers, by column."""

    def __init__(self) -> None:
        self.found: dict[str, pd.Series] = {}

    def add(self, name: Any, flags: pd.Series) -> None:
        if len(flags):
            self.found[str(name)] = flags

    def notes(self, ids: pd.DataFrame) -> np.ndarray:
        """A note for each row, with one warning if any has a flag."""
        notes = np.full(len(ids), "", dtype=object)
        places = []
        for name, flags in self.found.items():
            own = flags.reindex(range(len(ids)))
            places.append(f"'{shown(name)}' in {rows(ids, own.notna(), own)}")
            notes[flags.index] = joined(notes[flags.index], f"{name} flagged " + flags.to_numpy())
        if places:
            warn(
                f"Read each number without its flag: {'; '.join(places)}. "
                "See what the source says that the flags mean."
            )
        return notes


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two notes for each row, as one."""
    notes = first.copy()
    at = np.flatnonzero(second != "")
    notes[at] = [f"{a}; {b}" if a else b for a, b in zip(first[at], second[at], strict=True)]
    return notes
