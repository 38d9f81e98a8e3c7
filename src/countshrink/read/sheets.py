"""Load a workbook's sheets as grids of cells, with their merged ranges."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from datetime import date, datetime
from itertools import chain
from typing import Any, NamedTuple

from countshrink.common.messages import listing
from countshrink.errors import InputError
from countshrink.read.names import candidates
from countshrink.read.numbers import spell

#: A number format with leading zeros, such as ``00000`` or ``[$-409]00000;@``.
_PADDED = re.compile(r"(?:\[[^\]]*\])?(?P<zeros>00+)(?:_.)?(?:;.*)?")
#: The namespaces of ISO 29500's two forms.
_STRICT = re.compile(rb"//purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"//schemas.openxmlformats.org/\1/2006/"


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

    def __len__(self) -> int:
        return len(self.grid)

    def __getitem__(self, row: int) -> list[str]:
        return [spell(cell) for cell in self.grid[row]]

    def value(self, span: Span) -> Any:
        row = self.grid[span.top] if span.top < len(self.grid) else []
        return row[span.left] if span.left < len(row) else None

    def pad(self, row: int, column: int, number_format: str) -> None:
        """A number that is shown with leading zeros is a code, and keeps them."""
        padded = _PADDED.fullmatch(number_format)
        cells = self.grid[row] if row < len(self.grid) else []
        if padded and column < len(cells) and type(cells[column]) is int:
            cells[column] = str(cells[column]).zfill(len(padded["zeros"]))

    def fill_down(self) -> None:
        """Give each range's value to the rest of its first column."""
        for span in self.merged:
            if (value := self.value(span)) is not None:
                for row in self.grid[span.top + 1 : span.bottom + 1]:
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
    sees_merges = kind in ("xlsx", "xls")
    sheets = {}
    for name in chosen:
        page = book.get_sheet_by_name(name, load_merged_cells=sees_merges)
        grid = [list(map(_plain, row)) for row in page.to_python(skip_empty_area=False)]
        ranges = page.merged_cell_ranges if sees_merges else None
        merged = [Span(*first, *last) for first, last in ranges or ()]
        sheets[name] = Sheet(grid, merged)
    # calamine, which reads every kind of workbook, sees no number formats, nor what ODS merges.
    if complete := {"xlsx": _complete_xlsx, "xls": _complete_xls, "ods": _complete_ods}.get(kind):
        complete(data, sheets)
    return sheets


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip() or None
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return datetime(value.year, value.month, value.day) if type(value) is date else value


def _complete_xlsx(data: bytes, sheets: dict[str, Sheet]) -> None:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(_as_transitional(data), read_only=True, data_only=True)
        padded = set(filter(_PADDED.fullmatch, book._number_formats))
        for name, sheet in sheets.items() if padded else ():
            book[name].reset_dimensions()  # Some programs store a wrong size.
            for cell in chain.from_iterable(book[name].rows):
                if cell.number_format in padded:
                    sheet.pad(cell.row - 1, cell.column - 1, cell.number_format)


def _as_transitional(data: bytes) -> io.BytesIO:
    """The workbook in the usual form of xlsx, since openpyxl does not know the strict one."""
    strict = zipfile.ZipFile(io.BytesIO(data))
    if b"//purl.oclc.org/" not in strict.read("xl/workbook.xml"):
        return io.BytesIO(data)
    with zipfile.ZipFile(usual := io.BytesIO(), "w") as archive:
        for name in strict.namelist():
            archive.writestr(name, _STRICT.sub(_TRANSITIONAL, strict.read(name)))
    return usual


def _complete_xls(data: bytes, sheets: dict[str, Sheet]) -> None:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, on_demand=True, logfile=io.StringIO()
    )
    formats = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]
    for name, sheet in sheets.items() if any(map(_PADDED.fullmatch, formats)) else ():
        page = book.sheet_by_name(name)
        for row, cells in enumerate(sheet.grid):
            for column in range(len(cells)):
                sheet.pad(row, column, formats[page.cell_xf_index(row, column)])


def _complete_ods(data: bytes, sheets: dict[str, Sheet]) -> None:
    import odfdo

    for table in odfdo.Document(io.BytesIO(data)).body.tables:
        if sheet := sheets.get(table.name or ""):
            used = (0, 0, len(sheet.grid[0]) - 1, len(sheet) - 1)
            for cell in table.get_cells(used, flat=True):
                if re.fullmatch(r"0\d+", displayed := cell.text_recursive.strip()):
                    sheet.pad(cell.y, cell.x, "0" * len(displayed))
                across, down = cell.span_area()
                if across * down > 1:
                    sheet.merged.append(
                        Span(cell.y, cell.x, cell.y + down - 1, cell.x + across - 1)
                    )
