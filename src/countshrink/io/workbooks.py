"""Write a workbook: the table in readable formats, and a sheet that explains it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

_PROBABILITIES = ("prob_exceed", "p_value", "q_value")
_PUBLISHED = (
    *("count", "population", "std_rate", "std_lower", "std_upper"),
    *("direct_rate", "direct_lower", "direct_upper"),
)
_BOLD = Font(bold=True)


class About(NamedTuple):
    """Paragraphs under headings, and what each column is."""

    sections: Mapping[str, Sequence[str]]
    definitions: Mapping[str, str]


def _text(sheet: Any, value: str, **style: Any) -> Any:
    """A cell that stays text, whatever it starts with."""
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
    cell.data_type = "s"
    if value[:1] in tuple("=+-@"):
        cell.quotePrefix = True
    for name, setting in style.items():
        setattr(cell, name, setting)
    return cell


def _number_format(name: str, column: Any) -> str:
    """Enough decimals for three digits of the column's smaller values. Cells keep all digits."""
    if name in _PROBABILITIES:
        return '[<0.0001]"<0.0001";0.0000'
    values = np.abs(column.to_numpy().astype(float))
    values = values[np.isfinite(values) & (values > 0)]
    if (values == np.rint(values)).all():
        return "#,##0"
    decimals = max(2 - math.floor(math.log10(np.quantile(values, 0.1, method="lower"))), 0)
    return "0.00E+00" if decimals > 7 else "#,##0" + "." * bool(decimals) + "0" * decimals


def _write_rates(sheet: Any, table: pa.Table) -> None:
    names = table.column_names
    ids = names.index("count") if "count" in names else 0
    # A row is written as it is appended, so one styled cell serves a whole column.
    styled: list[Any] = [None] * len(names)
    for k, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        width = max((len(str(value or "")) for value in column[:1000].to_pylist()), default=0)
        if k >= ids and (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
            styled[k] = WriteOnlyCell(sheet)
            width = 11
            styled[k].number_format = _number_format(name, column)
        sheet.column_dimensions[get_column_letter(k + 1)].width = (
            min(max(width, len(name) + 2), 45) + 2
        )
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(names))}{len(table) + 1}"

    def cell(value: Any, number: Any) -> Any:
        inexact = type(value) is int and abs(value) >= 10**15
        if inexact or value in (math.inf, -math.inf) or getattr(value, "tzinfo", None):
            value = str(value)
        if isinstance(value, str):
            return _text(sheet, value) if value else None
        if number is None or value is None:
            return value
        number.value = value
        return number

    sheet.append([_text(sheet, name, font=_BOLD) for name in names])
    for batch in table.to_batches(10_000):
        for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
            sheet.append(list(map(cell, row, styled)))


def _write_about(sheet: Any, names: list[str], about: About) -> None:
    sheet.column_dimensions["A"].width, sheet.column_dimensions["B"].width = 18, 110
    top = Alignment(wrap_text=True, vertical="top")

    def add(left: str, right: str, **style: Any) -> None:
        sheet.append(
            [_text(sheet, left, alignment=top, **style), _text(sheet, right, alignment=top)]
        )

    def add_section(heading: str, paragraphs: Sequence[str]) -> None:
        for k, paragraph in enumerate(paragraphs):
            add("" if k else heading, paragraph, font=_BOLD)
        if paragraphs:
            sheet.append([])

    sections = dict(about.sections)
    add_section("Warnings", sections.pop("Warnings", ()))
    add("Column", "Meaning", font=_BOLD)
    for name in names:
        add(name, about.definitions.get(name, "Names the row, as in the input."))
    sheet.append([])
    for heading, paragraphs in sections.items():
        add_section(heading, paragraphs)


def _published_first(table: pa.Table) -> pa.Table:
    """Any standardised rates follow the count, ahead of ratios that might be taken for them."""
    names = table.column_names
    if "std_rate" not in names or "count" not in names:
        return table
    ids = names.index("count")
    first = [name for name in _PUBLISHED if name in names[ids:]]
    return table.select(
        [*names[:ids], *first, *(name for name in names[ids:] if name not in first)]
    )


def write_workbook(table: pa.Table, path: Path, about: About | None) -> None:
    """The sheets ``rates`` and ``about``."""
    table = _published_first(table)
    book = Workbook(write_only=True)
    _write_rates(book.create_sheet("rates"), table)
    if about is not None:
        _write_about(book.create_sheet("about"), table.column_names, about)
    book.save(path)
