"""The options that say what cells mean: check them, and warn of those that match nothing."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from countshrink.errors import InputError
from countshrink.input import cells, marks, numbers
from countshrink.input.messages import listing, option, shown, warn
from countshrink.input.names import as_list
from countshrink.input.numbers import spell


def checked_meaning(
    *,
    suppressed: Any = None,
    suppressed_mark: Any = (),
    truncated: Any = None,
    fractional: Any = None,
    missing: Any = (),
    sum_repeats: bool = False,
    sum_counts: bool = False,
    skip_zero_exposure: bool = False,
    keep_totals: bool = False,
) -> dict[str, Any]:
    """These options, checked and as JSON."""
    if fractional not in (None, "round", "keep"):
        raise InputError(
            f"{fractional!r} is no way to treat fractional counts. Give "
            f"{option('fractional', 'round')} or {option('fractional', 'keep')}."
        )
    if not re.fullmatch(r"\d{1,12}", spell(truncated or 0)):
        raise InputError(
            f"{truncated!r} is not a count. Give the smallest count that the table can list, as "
            f"in {option('truncated', 1)}."
        )
    if sum_repeats and sum_counts:
        raise InputError(
            f"Give only one of {option('sum_repeats')}, which adds up exposures too, and "
            f"{option('sum_counts')}, which keeps one."
        )
    return {
        "suppressed": cells.suppressed_range(suppressed),
        "suppressed_marks": [spell(mark).strip() for mark in as_list(suppressed_mark)],
        "truncated": None if truncated is None else int(truncated),
        "fractional": fractional,
        "missing": [spell(code) for code in as_list(missing)],
        "sum_repeats": bool(sum_repeats),
        "sum_counts": bool(sum_counts),
        "skip_zero_exposure": bool(skip_zero_exposure),
        "keep_totals": bool(keep_totals),
    }


def meaning_among(options: Mapping[str, Any]) -> dict[str, Any]:
    """The same, from a function's arguments, which may hold others."""
    names = checked_meaning.__kwdefaults__ or {}
    return checked_meaning(**{name: options[name] for name in names if name in options})


def codes_in(meaning: Mapping[str, Any]) -> list[str]:
    """What the user says may stand in a column of counts or of exposures."""
    return [*meaning["missing"], *meaning.get("suppressed_marks", ())]


def warn_of_idle_options(frame: pd.DataFrame, count: pd.Series, meaning: Mapping[str, Any]) -> None:
    """Warn of each code, mark and range that no cell uses."""
    columns: Sequence[pd.Series] = [v for _, v in frame.items() if v.dtype.name != "geometry"]
    for code in meaning["missing"]:
        # The reader has already emptied the usual words.
        if not re.search(marks.MISSING, code) and not any(
            cells.is_code(values, [code]).any() for values in columns
        ):
            warn(f"{option('missing', code)} matched no cell. Check its spelling.")
    used = [m for m in meaning["suppressed_marks"] if cells.is_code(count, [m]).any()]
    for mark in meaning["suppressed_marks"]:
        if mark not in used:
            warn(f"{option('suppressed_mark', mark)} matched no cell of '{shown(count.name)}'.")
    if not meaning["suppressed"] or used:
        return
    text = numbers.as_text(count.iloc[:0] if numbers.is_numeric(count) else count)
    if not numbers.matches(text, marks.SUPPRESSED).any():
        words = text.filter(~numbers.matches(text, r"\d|^$")).unique().to_pylist()
        hint = (
            f" If {listing(words[:1])} is the mark, give {option('suppressed_mark', words[0])}."
            if words
            else " --suppressed-mark (in Python, suppressed_mark=) names another."
        )
        warn(
            f"{option('suppressed', meaning['suppressed'])} matched no cell, since none of "
            f"'{shown(count.name)}' has a known mark.{hint}"
        )
