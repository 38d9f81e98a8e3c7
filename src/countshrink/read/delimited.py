"""Read delimited text as columns of text: CleverCSV finds the separator, and PyArrow parses."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from countshrink.common import limits
from countshrink.common.messages import option, shown, warn
from countshrink.errors import InputError
from countshrink.read import formats, layout

_SEPARATORS = "\t;|, :^~\x1f"
#: Four words running, or a colon's clause, in a line where no field of text comes before a number.
_SENTENCE = re.compile(r"^(?!.*[^\d\s][,;\t|]\d).*(?:\b(?:[^\W\d]+,? ){3}[^\W\d]|\w: )")
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
#: The top of a file, in which its separator and its header are sought.
_HEAD_LINES, _SAMPLE_CHARACTERS = layout.HEAD + 50, 30_000
#: A sentence shows within this many characters, and the search for one is quadratic.
_SENTENCE_END = 1000
#: No field can be longer.
_BLOCK_BYTES = 1 << 24


class _Records:
    """A text's records. Those with another number of fields than ``width`` are ``ragged``."""

    def __init__(self, data: bytes, separator: str, width: int) -> None:
        #: The fields and the text of each, by its number from 0.
        self.ragged: dict[int, list[str]] = {}
        self.texts: dict[int, str] = {}
        numbers_by_width: dict[int, list[int]] = {}

        def set_aside(row: Any) -> str:
            self.texts[row.number - 1] = row.text
            numbers_by_width.setdefault(row.actual_columns, []).append(row.number - 1)
            return "skip"

        self.regular = _parse(data, separator, width, set_aside)
        for own_width, numbers in numbers_by_width.items():
            text = "\n".join(self.texts[k] for k in numbers) + "\n"
            columns = _parse(text.encode(), separator, own_width).to_pydict().values()
            self.ragged.update(zip(numbers, map(list, zip(*columns, strict=True)), strict=True))
        self._ragged_numbers = np.array(sorted(self.ragged), dtype=int)

    def __len__(self) -> int:
        return len(self.regular) + len(self.ragged)

    def _regular_before(self, number: int) -> int:
        return number - int(self._ragged_numbers.searchsorted(number))

    def __getitem__(self, number: int) -> list[str]:
        if number in self.ragged:
            return self.ragged[number]
        return [column[self._regular_before(number)].as_py() for column in self.regular.columns]

    def table(self, start: int, stop: int) -> pa.Table:
        """These records, with each ragged one cut or padded to the width."""
        table = self.regular[self._regular_before(start) : self._regular_before(stop)]
        inside = [k for k in self._ragged_numbers.tolist() if start <= k < stop]
        if not inside:
            return table
        width = table.num_columns
        padded = [(self.ragged[k] + [""] * width)[:width] for k in inside]
        others = pa.table(list(zip(*padded, strict=True)), schema=table.schema)
        numbers = np.append(np.setdiff1d(np.arange(start, stop), inside), inside)
        return pa.concat_tables([table, others]).take(np.argsort(numbers))


def _parse(data: bytes, separator: str, width: int, set_aside: Any = None) -> pa.Table:
    names = [str(k) for k in range(width)]
    return pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=b'"' in data,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
    )


def read_delimited(
    text: str, wanted: Sequence[str], separator: str | None
) -> tuple[pd.DataFrame, str, list[str]]:
    """The table, its separator, and the titles and footnotes around it."""
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError("The file is empty.")
    if text.count("\n") > limits.ROWS + 2 * layout.HEAD:
        raise InputError(f"The file has over {limits.ROWS:,} rows, the limit. Split it.")
    if declared := re.match(r'"?sep=([ -~\t])"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's line
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    separator = _checked(separator) if separator else _separator_of(text)
    text = _unpadded(text, separator)
    data = (text if text.endswith("\n") else text + "\n").encode()

    first_lines = _head(data)
    unquoted = re.sub(rb'"[^"]*"', b"", first_lines).split(b"\n")
    formats.check_width(1 + max(line.count(separator.encode()) for line in unquoted))
    top = _Records(first_lines, separator, width=1)
    head = [top[k] for k in range(min(len(top), layout.HEAD))]
    if _has_row_names(head, data, separator):
        head[0] = ["", *head[0]]
    header_row = layout.find_header(head, wanted)[1]
    if header_row is None and not layout.numeric_cells(head[0]):  # Some row is too long for it.
        header_row = 0
    if header_row is None:
        raise InputError("The file has no header. Put the columns' names on its first line.")
    header = head[header_row]

    records = _Records(data, separator, len(header))
    start = header_row + 1
    end = layout.find_end(records, start, len(header))
    last_cell = records[len(records) - 1][-1]
    if end == len(records) or _swallows_rows(last_cell, separator, len(header)):
        _refuse_open_quote(last_cell, data)
    table = records.table(start, end)
    _check_quotes(table, data, separator)
    _check_widths(records, range(start, end), data, len(header))
    notes = layout.notes_around(records, header_row, start, end, separator)
    return table.rename_columns(header).to_pandas(), separator, notes


def _head(data: bytes) -> bytes:
    found = re.match(rb"(?:.*\n){1,%d}" % _HEAD_LINES, data)
    return found[0] if found else data


def _checked(separator: str) -> str:
    separator = _NAMED_SEPARATORS.get(separator, separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
        raise InputError(f"The separator must be one character, 'tab' or 'space': {separator!r}.")
    return separator


def _separator_of(text: str) -> str:
    """A file with one column has none, and is taken as separated by tabs."""
    import clevercsv

    lines = text[:_SAMPLE_CHARACTERS].split("\n", _HEAD_LINES)[:_HEAD_LINES]
    # Titles and footnotes are full of spaces and commas, which would mislead it.
    plain = [line for line in lines if line.strip() and not _SENTENCE.search(line[:_SENTENCE_END])]
    lines = plain if len(plain) > 1 else lines
    sample = re.sub(r"([,;\t|]) +", r"\1", "\n".join(lines))
    # In a lone column, a comma is part of a number, and a space is part of a name.
    words = "".join(line for line in lines if re.search(r"[^\W\d]", line)) or sample
    possible = [mark for mark in _SEPARATORS if mark in words]
    if " " in possible and not re.search(r"\d\S* | \S*\d", sample):
        possible.remove(" ")
    if "\t" in possible:
        possible = [mark for mark in possible if mark not in " :"]
    dialect = possible and clevercsv.Detector().detect(sample, delimiters=possible)
    return (dialect.delimiter if dialect else None) or "\t"


def _unpadded(text: str, separator: str) -> str:
    """The text with no spaces before an opening quote, and one between columns that are aligned."""
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text)
    elif f'{separator} "' not in text:
        return text
    return re.sub(rf'(?m)(?:^|(?<={re.escape(separator)})) *("(?:[^"]|"")*")?', r"\1", text)


def _has_row_names(head: list[list[str]], data: bytes, separator: str) -> bool:
    """Whether R's ``write.table`` wrote these, with no name in the header for the rows' names."""
    header = head[0]
    body = [row for row in head[1:-1] if any(row)]
    if not body or any(len(row) != len(header) + 1 for row in body):
        return False
    names = [row[0] for row in body]
    if len(set(names)) < len(names) or not any(row[-1] for row in body):
        return False
    # With commas, one more field may be an unquoted thousands mark.
    numbered = separator != "," and all(re.fullmatch(r"[1-9]\d*", name) for name in names)
    if not (numbered or re.match(rb'".*\n"', data)):
        return False
    if not re.match(rb'.*\n"\d+"', data):
        warn(
            "The header has one name fewer than the rows have fields. The first field was "
            "taken for the row's name, as R writes it. If it is not, name every column."
        )
    return True


def _line_of(text: str, data: bytes) -> int:
    return data.count(b"\n", 0, max(data.find(text.encode()), 0)) + 1


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a quoted cell holds what look like rows of the table."""
    *whole, _ = (line.split(separator) for line in cell.split("\n"))
    return any(len(row) > 1 and layout.is_data(row, width) for row in whole)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""')


def _refuse_open_quote(last_cell: str, data: bytes) -> None:
    """Refuse a quote that runs to the end of the file."""
    written = _quoted(last_cell).rstrip("\n")
    if last_cell.endswith("\n") and data.rstrip(b"\n").endswith(written.encode()):
        line = data.rstrip(b"\n").count(b"\n") - written.count("\n") + 1
        raise InputError(f"A quote on line {line} never closes. Close it or remove it.")


def _check_quotes(table: pa.Table, data: bytes, separator: str) -> None:
    """Refuse a stray quote that runs over rows, or warn of it if the text is valid all the same."""
    if b'"' not in data:
        return
    broken = (column.filter(pc.match_substring(column, "\n")).unique() for column in table.columns)
    cells = (cell for column in broken for cell in column.to_pylist())
    if cell := next((c for c in cells if _swallows_rows(c, separator, table.num_columns)), None):
        finding = f"A quote opens at '{shown(cell)}' and runs over the rows below it."
        if not any(f'{_quoted(cell)}"{end}'.encode() in data for end in (separator, "\n")):
            raise InputError(f"{finding} Close it or remove it.")
        warn(f"{finding} They were read as one cell. If they are units, remove that quote.")


def _check_widths(records: _Records, body: range, data: bytes, width: int) -> None:
    """Refuse a row with more fields than the header, and warn of those with fewer."""
    short = []
    for number in sorted(k for k in records.ragged if k in body):
        fields = records.ragged[number]
        text = records.texts[number]
        if layout.filled(fields[width:]):
            raise InputError(
                f"Line {_line_of(text, data)} has {len(fields)} fields and the header has {width}: "
                f"'{shown(text)}'. Quote any value that holds the separator, name every column, or "
                f"give the separator, as in {option('separator', 'tab')}."
            )
        if len(fields) < width and layout.filled(fields):
            short.append(text)
    if short:
        more = f" and {len(short) - 1:,} more" if len(short) > 1 else ""
        line = _line_of(f"\n{short[0]}\n", data) + 1
        warn(
            f"Line {line}{more} had fewer than the header's {width} fields. "
            "The last columns were taken to be empty there."
        )
