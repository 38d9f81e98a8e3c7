"""Turn bytes into text."""

from __future__ import annotations

import re

from countshrink.common.messages import option, warn
from countshrink.errors import InputError

#: What spreadsheets save. Other code pages cannot be told from Windows-1252 by a few names.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
#: What other code pages look like in Windows-1252. It is written as the quickest pattern to seek.
_GARBLED = re.compile("[^\x00-\x7f](?:(?<=\ufffd)|[^\x00-\x7f]{2})")


def encoding_of(data: bytes) -> str | None:
    """The encoding of a text, or None if it is binary."""
    import chardet

    return chardet.detect(data, max_bytes=len(data) or 1, include_encodings=_ENCODINGS)["encoding"]


def decoded(data: bytes, encoding: str | None) -> str:
    """The text, in the user's encoding or else in the one that it seems to have."""
    name = encoding or encoding_of(data) or "cp1252"
    guessed = not (encoding or name.lower().startswith("utf"))
    try:
        text = data.decode(name, errors="replace" if guessed else "strict")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"The file cannot be read as {name}: {error}. Save it as UTF-8, or name its "
            f"encoding, as in {option('encoding', 'cp1252')}."
        ) from None
    if guessed and _GARBLED.search(text):
        warn(
            "The file is not UTF-8 and was read as Windows-1252. If its names come out wrong, "
            f"give its encoding, as in {option('encoding', 'shift_jis')}."
        )
    return text
