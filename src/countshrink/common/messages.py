"""The wording that errors, warnings and summaries share."""

from __future__ import annotations

import inspect
import shlex
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import CountshrinkWarning, keep

_SHOWN = 5
#: In a frame's ``attrs``: the warnings that were given as it was made.
WARNINGS = "warnings"


def option(name: str, value: Any = True) -> str:
    """An option as both the command and the library spell it. A list repeats the flag."""
    flag = "--" + name.replace("_", "-")
    values = value if isinstance(value, list) else [value]
    words = [flag if one is True else flag + _argument(str(one)) for one in values]
    return f"{' '.join(words)} (in Python, {name}={values[0] if len(values) == 1 else value!r})"


def _argument(text: str) -> str:
    """A flag's value, as a shell takes it. After a space, ``--`` would be taken for a flag."""
    joint = "=" if text.startswith("-") and not text[1:].isdigit() else " "
    return joint + (f"'{text}'" if text in (".", ",") else shlex.quote(text))


def shown(value: Any) -> str:
    """A cell or a name, on one short line."""
    if isinstance(value, float):
        return f"{value:.15g}"
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value)[:61])
    return text if len(text) <= 60 else text[:57] + "..."


def listing(values: Iterable[Any], most: int = _SHOWN) -> str:
    """The first few values, quoted."""
    values = list(values)
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(f"'{shown(value)}'" for value in values[:most]) + more


def rows(ids: pd.DataFrame, mask: Any, values: Any = None, most: int = _SHOWN) -> str:
    """The rows under ``mask``, by id, each with its entry of ``values``.

    Such an entry's row has its number too, if others share its id.
    """
    where = np.flatnonzero(mask)
    names = []
    for k in where[:most]:
        name = " / ".join(shown(ids.iat[k, j]) for j in range(ids.shape[1]))
        name = name if name.strip(" /") else f"#{k + 1}"
        if values is not None:
            own = {column: [value] for column, value in ids.iloc[k].items()}
            if ids.isin(own).all(axis=1).sum() > 1:
                name = f"#{k + 1} of {name}"
            name += f" ({shown(values.iloc[k] if isinstance(values, pd.Series) else values[k])})"
        names.append(name)
    more = f" and {len(where) - most:,} more" if len(where) > most else ""
    return ("row " if len(where) == 1 else "rows ") + ", ".join(names) + more


def warn(message: str) -> None:
    """Warn, and keep the warning with the counts that are being read."""
    keep([message])
    warn_caller(message)


def warn_caller(message: str) -> None:
    """Warn at the first caller outside the package."""
    depth = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("countshrink.", "contextlib")):
        depth += 1
        frame = frame.f_back
    warnings.warn(message, CountshrinkWarning, stacklevel=depth)


def counted(count: int, noun: str) -> str:
    """Such as "1 link" or "2,000 links"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
