"""Hide small counts, and every figure of their rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input.messages import option, warn
from countshrink.sampling import whole

NOTE = "masked"


def require_maskable(fit: Any) -> None:
    """Refuse a fit, or a group of fits, whose baseline is a total over the rows."""
    for one in fit.values() if isinstance(fit, dict) else [fit]:
        if one.baseline_text.startswith("the pooled rate"):
            raise InputError(
                "A pooled baseline gives away the sum of the masked counts. "
                f"Give a rate of your own, as in {option('baseline', 0.002)}."
            )


def hide(fit: Any, below: int, signals: bool, options: dict[str, Any]) -> pd.DataFrame:
    """:func:`masked_table`, without its warning."""
    below = whole("mask_below", below, 1)
    require_maskable(fit)
    # A q-value is a running mean down the list, so a hidden row on it could be worked out.
    options = options | {"min_count": max(options.get("min_count", 0), below)}
    table = (fit.signals if signals else fit.table)(**options)
    # A row with no count and no range has nothing to hide, and its note says why it is empty.
    empty = table["count"].isna() & table["rate_median"].isna() & ~table["note"].str.contains(r"\d")
    hidden = (~(table["count"] >= below) & ~empty).to_numpy()
    first = list(table.columns).index("count")
    for name in table.columns[first:-1]:
        column = table[name].astype("boolean") if name == "hotspot" else table[name]
        table[name] = column.mask(hidden)
    table["note"] = np.where(hidden, NOTE, table["note"])
    if signals:  # A place in the ranking is a figure too.
        last = table[hidden].sort_values(list(table.columns[:first]))
        table = pd.concat([table[~hidden], last], ignore_index=True)
    return table


def masked_table(fit: Any, below: int, *, signals: bool = False, **options: Any) -> pd.DataFrame:
    """:meth:`Fit.table`, or :meth:`Fit.signals`, with small counts hidden.

    A row whose count is under ``below``, or is known only as a range, keeps nothing but its id and
    the note ``masked``. Hotspots are listed among the other rows. ``fit`` may be the result of
    :func:`fit_groups`.
    """
    table = hide(fit, below, signals, options)
    if (table["note"] == NOTE).sum() == 1:
        warn("Only one row is masked, so any total that you publish gives its count away.")
    return table
