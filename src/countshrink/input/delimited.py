"""Read delimited text, in any usual encoding and with any separator, as columns of text."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from countshrink.errors import InputError
from countshrink.input import layout, limits
from countshrink.input.messages import option, shown, warn

_USUAL = "\t;|,"
_RARE = " :^~\x1f"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = (
    "The file is not text, but binary, in a format that is not read. Save the table as CSV, xlsx "
    "or Parquet."
)
_HEAD_BYTES = 1 << 20


def read_delimited(
    data: bytes, wanted: Sequence[str], separator: str | None, encoding: str | None
) -> tuple[pa.Table, str, list[str]]:
    """The table, its separator, and the titles and footnotes around it."""
    data = _as_utf8(data, encoding)
    if not data or data.isspace():
        raise InputError("The file is empty.")
    if data.count(b"\n") > limits.ROWS + 2 * layout.HEAD:
        raise InputError(f"The file has over {limits.ROWS:,} rows, the limit. Split it.")
    declared = re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.IGNORECASE)
    if declared:
        separator, data = separator or declared[1].decode(), data[declared.end() - 1 :]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0'):
        raise InputError(f"The separator must be one character, 'tab' or 'space': {separator!r}.")
    field_limit = csv.field_size_limit(2**31 - 1)  # a GIS export has a whole border in one field
    try:
        lines = data[:_HEAD_BYTES].decode(errors="ignore").split("\n", layout.HEAD)[: layout.HEAD]
        separator, header, above, below = _find_header(lines, wanted, separator)
        named = _records(lines[above:below], separator)[0][0]
        if len(named) < len(header) and not re.match(r'"\d+"', lines[below]):
            warn(
                "The header has one name fewer than the rows have fields. The first field was "
                "taken for the row's name, as R writes it. If it is not, name every column."
            )
        start = sum(len(line.encode()) + 1 for line in lines[:below])
        end, footnotes, gap = _find_end(data, start, separator, len(header))
        columns = _read_body(data[start:end], separator, header, below)
        top = list(zip(*(column[:50].to_pylist() for column in columns), strict=True))
        layout.warn_of_skipped_rows(_records(lines[:above], separator)[0], top, footnotes, gap)
    except csv.Error as error:
        raise InputError(f"The file is not a table: {error}. Look for a stray quote.") from None
    finally:
        csv.field_size_limit(field_limit)
    around = lines[:above] + data[end:].decode().split("\n")
    notes = [note for line in around if (note := line.strip(separator + ' "'))]
    return pa.table(columns, names=header), separator, notes


def _as_utf8(data: bytes, encoding: str | None) -> bytes:
    """The text as UTF-8, with no mark, no padding and one kind of line end."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and abs(even - odd) > len(data[:400]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise InputError(
                f"The file cannot be read as {encoding}: {error}. Save it as UTF-8, or name its "
                f"encoding, as in {option('encoding', 'cp1252')}."
            ) from None
    head = data.rstrip(b"\0")[:4000]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]|\0\0", head)) > 2 + len(head) / 50:
        raise InputError(_BINARY)
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
                warn(
                    "The file is not UTF-8 and was read as Windows-1252. If its names come out "
                    f"wrong, give its encoding, as in {option('encoding', 'shift_jis')}."
                )
            data = data.decode("cp1252", errors="replace").encode()
    data = data.replace(codecs.BOM_UTF8, b"").replace(b"\0", b"").rstrip(b"\x1a")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _records(lines: Sequence[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The records in ``lines``, and how many lines have passed after each."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    records, ends = [], []
    for record in reader:
        records.append(record)
        ends.append(reader.line_num)
    return records, ends


def _find_header(
    lines: list[str], wanted: Sequence[str], separator: str | None
) -> tuple[str, list[str], int, int]:
    """The separator, the header, and the lines on which the header and the body start."""
    text = "\n".join(lines)
    choices = []
    for mark in separator or _USUAL + _RARE:
        if separator or mark == "\t" or mark in text:
            records, ends = _records(lines, mark)
            if _has_row_names(records, lines, mark):
                records[0].insert(0, "")
            names, k = layout.named_header(records, wanted)
            row = k if names else layout.guess_header(records)
            if row is None:
                continue
            width = len(records[row])
            alike = [record for record in records[row + 1 : row + 60] if len(record) == width]
            numbers = list(filter(None, map(layout.numeric_cells, alike))) if width > 1 else []
            if separator or mark in _USUAL or numbers or (names > 1 and row == 0):
                rank = (names, len(numbers), mark in _USUAL, sum(numbers), width)
                choices.append((rank, mark, records[row], [0, *ends][row], ends[row]))
    if not choices:
        raise InputError("The file has no header. Put the columns' names on its first line.")
    return max(choices, key=lambda choice: choice[0])[1:]


def _has_row_names(records: list[list[str]], lines: list[str], separator: str) -> bool:
    """Whether R's ``write.table`` wrote these, with no name in the header for the rows' names."""
    header, *body = [record for record in records[: layout.HEAD - 2] if record] or [[]]
    if not body or header != records[0] or any(len(row) != len(header) + 1 for row in body):
        return False
    names = [row[0] for row in body]
    quoted = lines[0].startswith('"') and lines[1].startswith('"')
    # With commas, one more field may be an unquoted thousands mark.
    numbered = separator != "," and all(re.fullmatch(r"[1-9]\d*", name) for name in names)
    return (quoted or numbered) and len(set(names)) == len(names) and any(row[-1] for row in body)


def _records_backwards(data: bytes, start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with its place, from the last. A record may run over several lines."""
    if b'"' in data and _has_open_line(data, start):
        lines = data[start:].decode().split("\n")
        places = list(accumulate((len(line.encode()) + 1 for line in lines), initial=start))
        records, ends = _records(lines, separator)
        yield from zip([places[k] for k in [0, *ends[:-1]]][::-1], records[::-1], strict=True)
        return
    end = len(data)
    while end > start:
        begin = max(start, data.rfind(b"\n", start, end) + 1)
        yield begin, _records([data[begin:end].decode()], separator)[0][0]
        end = begin - 1


def _has_open_line(data: bytes, start: int) -> bool:
    """Whether any line has an odd number of quotes."""
    marks = data[start:].translate(None, bytes(set(range(256)) - set(b'"\n')))
    return b'"' in marks.replace(b'""', b"")


def _find_end(
    data: bytes, start: int, separator: str, width: int
) -> tuple[int, list[list[str]], bool]:
    """Where the footnotes start, their records, and whether an empty row comes before them."""
    tail: list[list[str]] = []
    starts = [len(data)]
    for begin, row in _records_backwards(data, start, separator):
        if layout.is_data(row, width) or any(
            _swallows_rows(cell, separator, width) for cell in row
        ):
            break
        tail.append(row)
        starts.append(begin)
    tail.reverse()
    first = layout.first_footnote(tail, width)
    return starts[::-1][first], tail[first:], not all(map(layout.filled, tail[:first]))


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a quoted cell holds what look like rows of the table."""
    *whole, _ = (line.split(separator) for line in cell.split("\n"))
    return any(len(row) > 1 and layout.is_data(row, width) for row in whole)


def _check_quotes(columns: list[pa.Array], body: bytes, separator: str) -> None:
    """Refuse a stray quote that runs over rows, or warn of it if the text is valid all the same."""
    broken = (column.filter(pc.match_substring(column, "\n")).unique() for column in columns)
    cells = (cell for column in broken for cell in column.to_pylist())
    if cell := next((c for c in cells if _swallows_rows(c, separator, len(columns))), None):
        finding = f"A quote opens at '{shown(cell)}' and runs over the rows below it."
        lines = io.StringIO(body.decode())
        try:
            deque(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 0)
        except csv.Error:
            raise InputError(f"{finding} Close it or remove it.") from None
        warn(f"{finding} They were read as one cell. If they are units, remove that quote.")


def _read_body(body: bytes, separator: str, header: list[str], skipped: int) -> list[pa.Array]:
    """The columns, trimmed. PyArrow reads a regular table, and the csv module any other."""
    quotes = body.count(b'"')
    columns = None
    if separator != " " and not (quotes and (quotes % 2 or f'{separator} "'.encode() in body)):
        names = [str(k) for k in range(len(header))]
        with suppress(pa.ArrowInvalid):
            columns = pyarrow.csv.read_csv(
                pa.BufferReader(body),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(
                    delimiter=separator,
                    newlines_in_values=quotes > 0,
                    invalid_row_handler=lambda row: (
                        "error" if row.text.strip(separator + " ") else "skip"
                    ),
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            ).columns
    if columns is None:
        columns = _read_ragged(body.decode(), separator, len(header), skipped)
    trimmed = [pa.chunked_array(pc.utf8_trim_whitespace(c)).combine_chunks() for c in columns]
    if quotes:
        _check_quotes(trimmed, body, separator)
    return trimmed


def _read_ragged(body: str, separator: str, width: int, skipped: int) -> list[pa.ChunkedArray]:
    lines = (line.strip() + "\n" if separator == " " else line for line in io.StringIO(body))
    # A quote that never closes swallows this last, empty line.
    reader = csv.reader([*lines, "\n", "\n"], delimiter=separator, skipinitialspace=True)
    records, short = [], []
    record: list[str] = []
    line = skipped + 1
    for record in reader:
        if len(record) > width and layout.filled(record[width:]):
            raise InputError(
                f"Line {line} has {len(record)} fields and the header has {width}: "
                f"'{shown(separator.join(record))}'. Quote any value that holds the separator, "
                f"name every column, or give the separator, as in {option('separator', 'tab')}."
            )
        if layout.filled(record):
            if len(record) < width:
                short.append(line)
            records.append(record[:width] + [""] * (width - len(record)))
        first, line = line, skipped + reader.line_num + 1
    if record:
        raise InputError(f"A quote on line {first} never closes. Close it or remove it.")
    if short:
        more = f" and {len(short) - 1:,} more" if len(short) > 1 else ""
        warn(
            f"Line {short[0]}{more} had fewer than the header's {width} fields. "
            "The last columns were taken to be empty there."
        )
    return [
        pa.chunked_array([[record[k] for record in records]], pa.large_string())
        for k in range(width)
    ]
