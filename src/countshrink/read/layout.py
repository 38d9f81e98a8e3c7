"""Find the table on a page: its header below any titles, and its end above any footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Protocol

from countshrink.common.messages import listing, shown, warn
from countshrink.errors import InputError
from countshrink.read import marks
from countshrink.read.names import fold

Row = Sequence[str]

#: How many rows at the top may come before the header.
HEAD = 300

_NUMERIC = re.compile(r"[<>≤≥=+\-− ]*[.,]?\d[\d.,'’\s]*([eE][+-]?\d+|[-–]\d+|[+%])?")
_LABELLED = re.compile(
    r"(data )?(sources?|(foot)?notes?|quellen?|fuente|fonte|bron|hinweis|anmerkung(en)?|stand"
    r"|caveats?|(last )?updated|exported|generated|copyright)\s*\d*\s*:|©"
    r"|(retrieved|downloaded|accessed|extracted) ",
    re.IGNORECASE,
)
_MARKED = re.compile(r"[*†‡§¹²³]|#\s|[-_=`]{3,}|\(?\w[.)]\s|\[\w\]|(sources?|notes?)$", re.I)
_UNIT = re.compile(r"\([^\d].*\)|\[[^\d].*\]|[-–%#]|n|no\.|number|count|persons|people", re.I)


class Page(Protocol):
    """The rows of a text or a sheet, as text."""

    def __len__(self) -> int: ...
    def __getitem__(self, number: int, /) -> Row: ...


def find_header(head: Sequence[Row], wanted: Iterable[str]) -> tuple[int, int | None]:
    """How many of the ``wanted`` names the header has, and its row, if there is one."""
    names, row = _named_header(head, wanted)
    return names, row if names else _guess_header(head)


def find_end(page: Page, start: int, width: int) -> int:
    """Where the rows from ``start`` give way to footnotes."""
    end = len(page)
    while end > start and not is_data(page[end - 1], width):
        end -= 1
    return end + _first_footnote([page[k] for k in range(end, len(page))], width)


def notes_around(page: Page, header: int, start: int, end: int, joint: str) -> list[str]:
    """The titles above ``header`` and the footnotes from ``end``, with their cells joined."""
    titles = [page[k] for k in range(header)]
    footnotes = [page[k] for k in range(end, len(page))]
    body = [page[k] for k in range(start, min(end, start + 50))]
    _warn_of_skipped_rows(titles, body, footnotes, gap=not filled(page[end - 1]))
    lines = (joint.join(row).strip(f'{joint} "\n') for row in titles + footnotes)
    return [line for line in lines if line]


def filled(row: Row) -> list[str]:
    """The cells of a row that hold something."""
    return [cell.strip() for cell in row if cell.strip()]


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, flagged or not, or a mark in its place."""
    return _is_numeric(marks.split_flag(cell)[0]) or (len(cell) < 60 and marks.is_mark(cell))


def numeric_cells(row: Row) -> int:
    """How many cells of a row look like numbers."""
    return sum(map(_is_numeric, filled(row)))


def _named_header(rows: Sequence[Row], wanted: Iterable[str]) -> tuple[int, int]:
    """The most ``wanted`` names that one row holds, and the first row that holds so many."""
    names = {fold(name) for name in wanted}
    best = (0, 0)
    for k, row in enumerate(rows if names else ()):
        found = len(names.intersection(map(fold, row)))
        # Of a title "Cases" and the header below it, the header is the fuller row.
        if found > best[0] or (
            found == best[0] > 0 and len(filled(rows[best[1]])) == 1 < len(filled(row))
        ):
            best = (found, k)
        if best[0] == len(names) and len(filled(rows[best[1]])) > 1:
            break
    return best


def _guess_header(rows: Sequence[Row]) -> int | None:
    """The header: a row as full as the data, of distinct words if there is one above the data."""
    sizes = [len(filled(row)) for row in rows]
    data = [size > 0 and numeric_cells(row) > 0 for row, size in zip(rows, sizes, strict=True)]
    usual = Counter(size for size, is_data in zip(sizes, data, strict=True) if is_data)
    usual = usual or Counter(filter(None, sizes))
    if not usual:
        return None
    width = max(usual, key=lambda size: (usual[size] * size, size))
    # An index column, as R and pandas write it, has no name.
    full = [
        size > 0 and size + (not row[0].strip() and size > 1) >= width
        for row, size in zip(rows, sizes, strict=True)
    ]
    header = None
    for k, row in enumerate(rows):
        if not full[k]:
            continue
        if not data[k]:
            if header is None or not all(full[header:k]) or _repeats(rows[header]):
                header = k
        elif k + 1 == len(rows) or (full[k + 1] and data[k + 1]):
            corner = not row[0].strip() and bool(rows[min(k + 1, len(rows) - 1)][0].strip())
            if header is None and (corner or numeric_cells(row) < sizes[k]):
                return k
            break
    return header


def _repeats(row: Row) -> bool:
    return len(set(filled(row))) < len(filled(row))


def is_data(row: Row, width: int) -> bool:
    """Whether a row is surely one of the table's, and no footnote."""
    cells = filled(row)
    if not cells or len(cells) < min(2, width):
        return False
    if _LABELLED.match(cells[0]) and "\n" not in cells[0]:  # A quoted note is a cell of its row.
        return False
    if len(row) != width and numeric_cells(row) < 2:
        return False
    return numeric_cells(row) > 0 or any(map(_is_value, cells[1:]))


def _first_footnote(tail: Sequence[Row], width: int) -> int:
    """Where the footnotes start, among the last rows, none of which is surely data."""
    # Several full rows with numbers are data, whatever their first words.
    full = [k for k, row in enumerate(tail) if len(row) == width > 1 and numeric_cells(row[1:])]
    gap = False
    start = full[-1] + 1 if len(full) > 2 else 0
    for k, row in enumerate(tail[start:], start):
        cells = filled(row)
        if not cells:
            gap = True
            continue
        text = " ".join(cells)
        words = len(text.split())
        if len(row) != width:
            prose = words > 2 and (gap or not numeric_cells(cells[1:][-1:]))
        else:
            prose = len(cells) == 1 and (words > 5 or (words > 2 and text[-1] in ".:"))
        if _LABELLED.match(text) or (width > 1 and _MARKED.match(text)) or prose:
            return k
        if gap and width > 1 and (len(cells) == 1 or words > len(cells) + 2):
            return k
    return len(tail)


def _warn_of_skipped_rows(
    titles: Sequence[Row], body: Sequence[Row], footnotes: Sequence[Row], gap: bool
) -> None:
    """Warn of titles and footnotes that have the shape of the rows in ``body``.

    ``gap`` says that an empty row comes before the footnotes. A footnote that has all the numbers
    of a row is refused.
    """
    width = max(map(len, body), default=0)
    numeric = {k for row in body for k, cell in enumerate(row) if _is_numeric(cell.strip())}

    def holds_values(row: Row) -> bool:
        values = sum(map(_is_value, filled([row[k] for k in numeric])))
        return len(filled(row)) > 1 and values >= (2 if len(numeric) > 1 else 1)

    shaped = [row for row in titles if len(row) == width and holds_values(row)]
    for k, row in enumerate(footnotes):
        if len(row) == width and (cells := filled(row)):
            numbers = [row[column].strip() for column in numeric - {0}]
            if len(numbers) > 1 and all(map(_is_numeric, numbers)):
                raise InputError(
                    f"The line '{shown(cells[0])}' stands among the footnotes, but has the numbers "
                    "of a row. If it is a unit, move it up into the table. If not, delete it."
                )
            plain = cells[0][0].isalnum() and not _LABELLED.match(cells[0])
            if holds_values(row) or (plain and (len(cells) > 1 or (k == 0 and not gap))):
                shaped.append(row)
    if shaped:
        warn(
            f"Skipped {len(shaped):,} of the lines around the table that have the shape of its "
            f"rows: {listing(filled(row)[0] for row in shaped)}. If any is a unit, put it inside "
            "the table."
        )


def is_labels(rows: Sequence[Row], codes: Sequence[str]) -> bool:
    """Whether the first row only describes the columns: it has words above all their numbers."""
    if numeric_cells(rows[0]):
        return False
    labels = []
    known = {code.lower() for code in codes}
    for first, *rest in zip(*rows, strict=True):
        below = [cell for cell in filled(rest) if not marks.is_mark(cell)]
        if 2 * sum(map(_is_value, below)) > len(below) and (label := first.strip()):
            counted = re.fullmatch(r"([a-z]+ ){0,2}\d+( (or \w+|to \d+))?", label)
            if counted or _is_value(label) or label.lower() in known or label in below:
                return False
            labels.append(label)
    return len(labels) > 1 or any(" " in label for label in labels)


def is_units(row: Row) -> bool:
    """Whether the row below the header only gives the columns' units, as in ``[-], (km²)``."""
    cells = filled(row)
    bracketed = bool(cells) and cells[0][0] in "([" and not row[0].strip()
    return (len(cells) > 1 or bracketed) and all(_UNIT.fullmatch(cell) for cell in cells)


def column_names(header: Row) -> list[str]:
    """The header's names, each on one line, with a name for each blank."""
    return [" ".join(name.split()) or f"column {k + 1}" for k, name in enumerate(header)]
