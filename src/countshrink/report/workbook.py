"""A sheet as a workbook inside the page, where Excel too keeps ids as text."""

from __future__ import annotations

import base64
import tempfile
from html import escape
from pathlib import Path

from countshrink.explain.summary import about_sections
from countshrink.io.tables import write_table
from countshrink.io.workbooks import About
from countshrink.report.columns import meanings
from countshrink.report.sheets import Sheet
from countshrink.report.subject import Subject

#: Past this many rows, it would be slow to write.
_MOST_ROWS = 5000


def workbook_link(subject: Subject, sheet: Sheet, file_name: str) -> str:
    """A link that holds every row and column of the sheet, whatever the reader has chosen."""
    if len(sheet.table) > _MOST_ROWS:
        return ""
    about = About(about_sections(subject.result, subject.options), meanings(subject, sheet))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.xlsx"
        write_table(sheet.table.reset_index(drop=True), path, lambda: about)
        content = base64.b64encode(path.read_bytes()).decode()
    name = file_name if sheet.kind == "rows" else f"{file_name}_{sheet.kind}"
    return (
        f'<a class="button workbook" data-sheet="{sheet.kind}" download="{escape(name)}.xlsx" '
        f'href="data:application/octet-stream;base64,{content}">'
        f"All {len(sheet.table):,} rows, for Excel</a>"
    )
