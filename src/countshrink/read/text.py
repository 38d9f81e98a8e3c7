"""Turn bytes into text."""

from __future__ import annotations

import pandas as pd

from countshrink.common.messages import option, warn
from countshrink.errors import InputError
from countshrink.read.request import Request

#: What spreadsheets save. Other code pages cannot be told from Windows-1252 by a few names.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
GUESS = (
    "The file is not UTF-8 and was read as Windows-1252 (cp1252). If its names come out wrong, "
    f"give its encoding, as in {option('encoding', 'cp1250')}."
)


def encoding_of(data: bytes) -> str | None:
    """The encoding of a text, or None if it is binary."""
    import chardet

    return chardet.detect(data, max_bytes=len(data) or 1, include_encodings=_ENCODINGS)["encoding"]


def decode(data: bytes, request: Request) -> tuple[str, bool]:
    """The text, in the user's encoding or the one that it seems to have; and if that is a guess."""
    seen = (encoding_of(data) or "cp1252").lower()
    # Text in a code page is never UTF-8 by luck, so the user meant another of their files.
    proven = seen.startswith("utf-8") and not data.isascii()
    name = seen if proven else request.encoding
    name = name or (seen if seen.startswith("utf") else request.code_page)
    if name is None:
        return data.decode("cp1252", errors="replace"), not data.isascii()
    try:
        return data.decode(name), False
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"The file cannot be read as {name}: {error}. Save it as UTF-8, or name its "
            f"encoding, as in {option('encoding', 'cp1252')}."
        ) from None


def decoded(data: bytes, request: Request) -> str:
    """The text, with a warning of any guess."""
    text, is_guess = decode(data, request)
    if is_guess:
        warn(GUESS)
    return text


def recoded(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Text that was read a byte a character, from a file that does not state its encoding."""
    worded = [name for name, kind in frame.dtypes.items() if kind.name in ("object", "str")]
    cells = (*frame.columns, *frame[worded].to_numpy().flat)
    foreign = sorted({cell for cell in cells if isinstance(cell, str) and not cell.isascii()})
    joint = "\t\n\t"
    text = joint.join(foreign)
    if not foreign or max(text) > "\xff":  # It stated one after all.
        return frame
    spellings = dict(
        zip(foreign, decoded(text.encode("latin-1"), request).split(joint), strict=True)
    )
    frame[worded] = frame[worded].map(lambda cell: spellings.get(cell, cell))
    return frame.rename(columns=spellings)
