"""Read the table in a workbook."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from countshrink.errors import InputError
from countshrink.input import layout
from countshrink.input.messages import listing, option, shown, warn
from countshrink.input.names import candidates
from countshrink.input.numbers import spell
from countshrink.input.sheets import Sheet, load_sheets


def read_excel(
    data: bytes, kind: str, wanted: Sequence[str], sheet: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The table, with each cell as it is stored, and the titles and footnotes around it."""
    sheets = load_sheets(data, kind, sheet)
    # A title that is merged across the page must still look like one cell.
    for page in sheets.values():
        page.fill_down()
    heads = {
        name: [[spell(cell) for cell in row] for row in page.grid[: layout.HEAD]]
        for name, page in sheets.items()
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
    page, top = sheets[name], found[name][1]
    width, titles = max(map(len, page.grid)), heads[name][:top]
    grid = page.grid = [row + [None] * (width - len(row)) for row in page.grid]
    tail: list[list[str]] = []
    for cells in reversed(grid[top + 1 :]):
        if layout.is_data(text := [spell(cell) for cell in cells], width):
            break
        tail.append(text)
    tail.reverse()
    first = layout.first_footnote(tail, width)
    end, header = len(grid) - len(tail) + first, [spell(cell) for cell in grid[top]]
    # The header's own merged cells repeat it in the rows that they span.
    start = 1 + max([top, *(span.bottom for span in page.merged if span.top <= top)])
    if any(c is not None and spell(c) not in header for row in grid[top + 1 : start] for c in row):
        start = top + 1
    page.fill_across(start, end, width)
    _refuse_shared_counts(page, start, header, wanted)
    body = [[spell(cell) for cell in row] for row in grid[start:end][:50]]
    padded = [row + [""] * (width - len(row)) for row in titles]
    layout.warn_of_skipped_rows(
        padded, body, tail[first:], not all(map(layout.filled, tail[:first]))
    )
    frame = pd.DataFrame(grid[start:end], columns=range(width), dtype=object)
    frame.columns = header
    notes = (" ".join(layout.filled(row)) for row in titles + tail[first:])
    return frame, list(dict.fromkeys(filter(None, notes)))


def _refuse_shared_counts(
    page: Sheet, start: int, header: list[str], wanted: Sequence[str]
) -> None:
    """The first of the ``wanted`` names is the count's, if there is one."""
    own = [header.index(name) for name in candidates(header, wanted[0])] if wanted else []
    for span in page.merged:
        value = page.value(span)
        if span.left in own and start <= span.top < span.bottom and isinstance(value, int | float):
            raise InputError(
                f"'{shown(header[span.left])}' is merged over the sheet's rows {span.top + 1} to "
                f"{span.bottom + 1}. If they share that count, make them one row. If each has it, "
                "write it in each."
            )
