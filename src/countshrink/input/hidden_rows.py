"""Warn when the notes of a CDC WONDER export say that it leaves rows out."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from countshrink.input.limits import LARGEST_THRESHOLD
from countshrink.input.messages import option, warn


def _kinds(pattern: str, text: str) -> set[str]:
    return {kind.lower() for kind in re.findall(pattern, text, re.IGNORECASE)}


def _truncation_hint(kinds: set[str], least: float) -> str:
    """Truncation describes a table only if it lists no count below some threshold."""
    if not least > 0:
        return ""
    if kinds == {"zero"}:
        return f" Or give {option('truncated', 1)}."
    if not 1 < least <= LARGEST_THRESHOLD:
        return " Or look up the least count that the source shows, and declare the table truncated."
    return (
        f" The least count here is {least:.0f}. If the source hides every count below that, give "
        f"{option('truncated', int(least))}."
    )


def warn_of_hidden_rows(notes: Iterable[str], truncated: int = 0, least: float = np.nan) -> None:
    """``least`` is the smallest count listed. ``truncated`` allows for some rows."""
    text = " ".join(" ".join(notes).split())
    hidden = _kinds(r"Rows with (zero|suppressed)\b[^.]{0,60} are hidden", text)
    # This only echoes the query, and is there whether or not any row was affected.
    asked = _kinds(r"Show (Zero|Suppressed)(?: Values)?:\s*False", text)
    allowed = {"zero", "suppressed"} if truncated > 1 else {"zero"} if truncated else set()
    if not (kinds := (hidden or asked) - allowed):
        return
    which = " and ".join(sorted(kinds, reverse=True))
    finding = (
        f"The file's notes say that {which} rows are hidden, which biases rates upward."
        if hidden
        else f"The file's notes show that the query asked for {which} rows to be left out, but not "
        "whether there were any. Leaving any out biases rates upward."
    )
    hint = "" if truncated else _truncation_hint(kinds, least)
    warn(f"{finding} Export it again with those rows shown.{hint}")
