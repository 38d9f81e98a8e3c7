"""Ranges of counts as people write them, such as ``<5`` and ``1-9``."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from countshrink.common.messages import option
from countshrink.errors import InputError
from countshrink.read import numbers

_WHOLE = r"(\d{1,15}|[1-9]\d{0,2}(?:[,.' \u00a0\u202f]\d{3}){1,4})(?:[.,]00?)?"


_RANGES: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(pattern.replace("N", _WHOLE)), bounds)
    for pattern, bounds in [
        (r"(?:<|less than|fewer than|under)\s*N", lambda n: (0, n - 1)),
        (r"(?:<=|=<|≤|≦)\s*N", lambda n: (0, n)),
        (r"N or (?:less|fewer)", lambda n: (0, n)),
        (r"(?:>|more than|over)\s*N", lambda n: (n + 1, np.inf)),
        (r"(?:>=|=>|≥|≧)\s*N", lambda n: (n, np.inf)),
        (r"N\s*(?:\+|or more)", lambda n: (n, np.inf)),
        (r"N\s*(?:[-–—−]|to|\.\.)\s*N", lambda low, high: (low, high)),
    ]
]


def count_range(text: str) -> tuple[float, float] | None:
    """The counts that a cell such as ``<5``, ``1-9`` or ``100+`` stands for."""
    text = re.sub(r"^(n|counts?) ?(?=[<>≤≥])| (cases|deaths|events)$", "", text.strip().lower())
    for pattern, bounds in _RANGES:
        if found := pattern.fullmatch(text):
            low, high = bounds(*(int(re.sub(r"\D", "", group)) for group in found.groups()))
            return (low, high) if low <= high else None
    return None


def range_text(low: float, high: float) -> str:
    """The reverse of `count_range`."""
    return f"{low:.0f}+" if np.isinf(high) else f"{low:.0f}-{high:.0f}"


def suppressed_range(value: Any) -> str | None:
    """The ``suppressed`` option, which is text or a pair of bounds, as checked text."""
    if value is None:
        return None
    text = value
    if isinstance(value, tuple | list) and len(value) == 2:
        low, high = map(numbers.spell, value)
        text = f"{low}+" if high in ("", "inf") else f"{low}-{high}"
    if not isinstance(text, str) or count_range(text) is None:
        raise InputError(
            f"{value!r} is not a range of counts. Write it as in {option('suppressed', '1-9')}."
        )
    return text
