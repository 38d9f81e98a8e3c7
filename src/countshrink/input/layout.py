"""Find the table on a page: its header below any titles, and its end above any footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from countshrink.input.messages import option, warn
from countshrink.input.names import fold
from countshrink.input.numbers import MISSING, SUPPRESSED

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
_WORDS = frozenset(MISSING + SUPPRESSED)


def filled(row: Row) -> list[str]:
    """The cells of a row that hold something."""
    return [cell.strip() for cell in row if cell.strip()]


def numeric_cells(row: Row) -> int:
    """How many cells of a row look like numbers."""
    return sum(bool(_NUMERIC.fullmatch(cell)) for cell in filled(row))


def named_header(rows: Sequence[Row], wanted: Iterable[str]) -> tuple[int, int]:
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


def guess_header(rows: Sequence[Row]) -> int | None:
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
            if header is None and numeric_cells(row) < sizes[k]:
                return k
            break
    return header


def _repeats(row: Row) -> bool:
    return len(set(filled(row))) < len(filled(row))


def is_data(row: Row, width: int) -> bool:
    """Whether a row is surely one of the table's, and no footnote."""
    cells = filled(row)
    if not cells or _LABELLED.match(cells[0]) or len(cells) < min(2, width):
        return False
    if len(row) != width and numeric_cells(row) < 2:
        return False
    return numeric_cells(row) > 0 or any(cell.lower() in _WORDS for cell in cells[1:])


def first_footnote(tail: Sequence[Row], width: int) -> int:
    """Where the footnotes start, among the last rows, none of which is surely data."""
    gap = False
    for k, row in enumerate(tail):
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


def is_units(row: Row) -> bool:
    """Whether the row below the header only gives the columns' units, as in ``[-], (km²)``."""
    cells = filled(row)
    return len(cells) > 1 and all(_UNIT.fullmatch(cell) for cell in cells)


def column_names(header: Row) -> list[str]:
    """The header's names, each on one line, with a name for each blank."""
    return [" ".join(name.split()) or f"column {k + 1}" for k, name in enumerate(header)]


def warn_of_hidden_rows(notes: Iterable[str], truncated: object = None) -> None:
    """Warn if the notes of a CDC WONDER export say that rows were left out of it.

    A user who gives ``truncated`` has allowed for that.
    """
    found = re.findall(r"Show (Zero|Suppressed)(?: Values)?:\s*False", "\n".join(notes), re.I)
    if found and not truncated:
        kinds = " and ".join(dict.fromkeys(kind.lower() for kind in found))
        smallest = 10 if "suppressed" in kinds else 1
        warn(
            f"The file's notes say that {kinds} rows were left out of the export, which biases "
            "rates upward. Export it again with those rows shown, or give the smallest count that "
            f"it can list, as in {option('truncated', smallest)}."
        )
