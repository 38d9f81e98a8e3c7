"""Find a column by a name that may differ in case, spacing or punctuation."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from countshrink.common.messages import listing, shown
from countshrink.errors import InputError


def fold(name: Any) -> str:
    """A name without its case, and with any run of spaces, dashes and underscores as one space."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\-\ufeff\u200b]+", " ", text).strip()


def candidates(columns: Iterable[Any], name: Any) -> list[Any]:
    """The columns that ``name`` could mean: the exact ones if any, or else the near ones."""
    columns = list(columns)
    folded = fold(name)
    return [c for c in columns if c == name] or [c for c in columns if fold(c) == folded]


def find(columns: Iterable[Any], name: Any) -> Any:
    """The one column that ``name`` means."""
    columns = list(columns)
    found = candidates(columns, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"'{shown(name)}' names {len(found)} columns: {listing(found)}. Rename all but one."
        )
    folded = {fold(column): column for column in columns}
    near = get_close_matches(fold(name), list(folded), n=1, cutoff=0.5)
    hint = f" Did you mean '{shown(folded[near[0]])}'?" if near else ""
    raise InputError(
        f"There is no column '{shown(name)}'.{hint} The columns are {listing(columns, 20)}."
    )


def as_list(value: Any) -> list[Any]:
    """One value, several or none, as a list."""
    if value is None:
        return []
    single = isinstance(value, str) or not isinstance(value, Iterable)
    return [value] if single else list(value)
