"""Read the table in an Excel workbook."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from countshrink.errors import InputError
from countshrink.input import layout
from countshrink.input.messages import listing, option, warn
from countshrink.input.names import candidates
from countshrink.input.numbers import spell


def read_excel(
    data: bytes, wanted: Sequence[str], sheet: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The table, with each cell as it is stored, and the titles and footnotes around it."""
    sheets = _load(data, sheet)
    heads = {
        name: [[spell(cell) for cell in row] for row in grid[: layout.HEAD]]
        for name, grid in sheets.items()
    }
    found = {}
    for name, head in heads.items():
        names, k = layout.named_header(head, wanted)
        row = k if names else layout.guess_header(head)
        if row is not None:
            found[name] = ((names, any(map(layout.numeric_cells, head[row + 1 :]))), row)
    if not found:
        raise InputError("The workbook has no table with a header.")
    best = max(rank for rank, _ in found.values())
    name, *others = (name for name in found if found[name][0] == best)
    if others:
        warn(
            f"Read sheet '{name}' and not {listing(others)}. "
            f"To read another, give {option('sheet', others[0])}."
        )
    grid, top = sheets[name], found[name][1]
    width = max(map(len, grid))
    header, *body = (row + [None] * (width - len(row)) for row in grid[top:])
    tail: list[list[str]] = []
    for cells in reversed(body):
        text = [spell(cell) for cell in cells]
        if layout.is_data(text, width):
            break
        tail.append(text)
    tail.reverse()
    footnotes = tail[layout.first_footnote(tail, width) :]
    notes = [" ".join(layout.filled(row)) for row in heads[name][:top] + footnotes]
    frame = pd.DataFrame(body[: len(body) - len(footnotes)], columns=range(width), dtype=object)
    frame.columns = [spell(cell) for cell in header]
    return frame, list(filter(None, notes))


def _load(data: bytes, sheet: str | None) -> dict[str, list[list[Any]]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        names = [page.title for page in book.worksheets if sheet or page.sheet_state == "visible"]
        chosen = names if sheet is None else candidates(names, sheet)
        if not chosen:
            raise InputError(f"There is no sheet '{sheet}'. The sheets are {listing(names, 20)}.")
        sheets = {}
        for name in chosen:
            book[name].reset_dimensions()  # some programs store a wrong size
            sheets[name] = [_trimmed([_value(cell) for cell in row]) for row in book[name].rows]
        return sheets


def _trimmed(row: list[Any]) -> list[Any]:
    while row and row[-1] is None:
        row.pop()
    return row


def _value(cell: Any) -> Any:
    """A cell's value. A number shown with leading zeros is a code, and keeps them."""
    value = cell.value
    if isinstance(value, str):
        return value.strip() or None
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return value
