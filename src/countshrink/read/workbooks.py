"""Read the table in a workbook."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from countshrink.common.messages import listing, option, shown, warn
from countshrink.errors import InputError
from countshrink.read import layout
from countshrink.read.names import candidates
from countshrink.read.sheets import Sheet, load_sheets


def _choose_sheet(sheets: dict[str, Sheet], wanted: Sequence[str]) -> tuple[Sheet, int]:
    """The first sheet with the most ``wanted`` names, and numbers below them; and its header."""
    headers, merits = {}, {}
    for name, sheet in sheets.items():
        sheet.fill_down()  # A title that is merged across the page must still look like one cell.
        head = [sheet[k] for k in range(min(len(sheet), layout.HEAD))]
        names, row = layout.find_header(head, wanted)
        if row is not None:
            headers[name] = row
            merits[name] = names, any(map(layout.numeric_cells, head[row + 1 :]))
    if not headers:
        raise InputError("The workbook has no table with a header.")
    name, *others = (name for name, merit in merits.items() if merit == max(merits.values()))
    if others:
        warn(
            f"Read sheet '{name}' and not {listing(others)}. "
            f"To read another, give {option('sheet', others[0])}."
        )
    return sheets[name], headers[name]


def read_workbook(
    data: bytes, kind: str, wanted: Sequence[str], sheet: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The table, with each cell as it is stored, and the titles and footnotes around it."""
    page, top = _choose_sheet(load_sheets(data, kind, sheet), wanted)
    header = page[top]
    end = layout.find_end(page, top + 1, len(header))
    # The header's own merged cells repeat it in the rows that they span.
    start = 1 + max([top, *(span.bottom for span in page.merged if span.top <= top)])
    spanned = (cell for k in range(top + 1, min(start, len(page))) for cell in page[k])
    if any(cell and cell not in header for cell in spanned):
        start = top + 1
    page.fill_across(start, end, len(header))
    _refuse_shared_counts(page, start, header, wanted)
    notes = (" ".join(line.split()) for line in layout.notes_around(page, top, start, end, " "))
    frame = pd.DataFrame(page.grid[start:end], columns=range(len(header)), dtype=object)
    return frame.set_axis(header, axis=1), list(dict.fromkeys(notes))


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
