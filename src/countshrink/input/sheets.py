"""Load a workbook's sheets as grids of cells, with their merged ranges."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple
from xml.etree import ElementTree

from countshrink.errors import InputError
from countshrink.input.messages import listing
from countshrink.input.names import candidates

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Span(NamedTuple):
    """A merged range, by its first and last rows and columns, from 0."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass
class Sheet:
    """Rows of cells, with None for an empty one. A merged range has its value in its first cell."""

    grid: list[list[Any]]
    merged: list[Span]

    def value(self, span: Span) -> Any:
        row = self.grid[span.top] if span.top < len(self.grid) else []
        return row[span.left] if span.left < len(row) else None

    def fill_down(self) -> None:
        """Give each range's value to the rest of its first column."""
        for span in self.merged:
            if (value := self.value(span)) is not None:
                for row in self.grid[span.top + 1 : span.bottom + 1]:
                    row.extend([None] * (span.left + 1 - len(row)))
                    row[span.left] = value

    def fill_across(self, start: int, stop: int, width: int) -> None:
        """Give it to its other columns, in these rows, unless it is a heading across them all."""
        for span in self.merged:
            columns = range(span.left + 1, min(span.right + 1, width))
            for row in self.grid[max(span.top, start) : min(span.bottom + 1, stop)]:
                if span.left or any(cell is not None for cell in row[span.right + 1 :]):
                    row[columns.start : columns.stop] = [self.value(span)] * len(columns)


def load_sheets(data: bytes, kind: str, sheet: str | None) -> dict[str, Sheet]:
    """The sheet of this name, or else every visible one."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    pages = (page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet)
    names = [page.name for page in pages if sheet or page.visible == SheetVisibleEnum.Visible]
    if not (chosen := names if sheet is None else candidates(names, sheet)):
        raise InputError(f"There is no sheet '{sheet}'. The sheets are {listing(names, 20)}.")
    # Only openpyxl gives the number formats, which hold a code's leading zeros.
    grids = _xlsx_grids(data, chosen) if kind == "xlsx" else {}
    spans = _ods_spans(data) if kind == "ods" else {}
    for name in chosen:
        page = book.get_sheet_by_name(name)
        if name not in grids:
            cells = page.to_python(skip_empty_area=False)
            grids[name] = [_trimmed(map(_plain, row)) for row in cells]
        spans.setdefault(name, [Span(*a, *b) for a, b in page.merged_cell_ranges or ()])
    return {name: Sheet(grids[name], spans[name]) for name in chosen}


def _xlsx_grids(data: bytes, names: list[str]) -> dict[str, list[list[Any]]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for name in names:
            book[name].reset_dimensions()  # some programs store a wrong size
        return {name: [_trimmed(map(_coded, row)) for row in book[name].rows] for name in names}


def _ods_spans(data: bytes) -> dict[str, list[Span]]:
    """calamine gives no merged ranges for this format."""
    content = ElementTree.fromstring(zipfile.ZipFile(io.BytesIO(data)).read("content.xml"))

    def number(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_ODS}number-{what}", 1))

    found: dict[str, list[Span]] = {}
    for table in content.iter(f"{_ODS}table"):
        spans, top = found.setdefault(table.get(f"{_ODS}name", ""), []), 0
        for row in table.iter(f"{_ODS}table-row"):
            left = 0
            for cell in row:
                down, across = number(cell, "rows-spanned"), number(cell, "columns-spanned")
                if down * across > 1:
                    spans.append(Span(top, left, top + down - 1, left + across - 1))
                left += number(cell, "columns-repeated")
            top += number(row, "rows-repeated")
    return found


def _trimmed(cells: Iterable[Any]) -> list[Any]:
    row = list(cells)
    while row and row[-1] is None:
        row.pop()
    return row


def _plain(value: Any) -> Any:
    return value.strip() or None if isinstance(value, str) else value


def _coded(cell: Any) -> Any:
    """A cell's value. A number shown with leading zeros is a code, and keeps them."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return _plain(cell.value)
