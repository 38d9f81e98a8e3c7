"""Find the rows of a table that only add up its other rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.input import numbers
from countshrink.input.messages import rows, warn
from countshrink.input.numbers import Mask
from countshrink.models.observations import Array

_TOTAL = (
    r"(?i)^\W*((grand |sub-? ?|overall )?totals?|total g[eé]n[eé]ral|totale|totaal|totalt|sum"
    r"|summe|(ins)?gesamt|gesamtergebnis|zusammen|合計|総数|总计|合计|итого|всего)\W*$"
)
_PERHAPS = r"(?i)^$|\b(totals?|all|overall|national|statewide|ensemble|both)\b"


def _labelled(columns: list[pd.Series], pattern: str, length: int) -> Mask:
    found = np.zeros(length, dtype=bool)
    for column in columns:
        if not numbers.is_numeric(column) and column.dtype.name != "geometry":
            found |= numbers.matches(numbers.as_text(column), pattern)
    return found


def find_totals(
    frame: pd.DataFrame, ids: pd.DataFrame, lower: Array, upper: Array, exposure: Array | None
) -> Mask:
    """Which rows are totals, with a warning if there are any.

    A row called "Total" is one if it is large enough to be. A row of any other name must equal
    the sum of the rest, in count and in exposure.
    """
    n = len(ids)
    id_columns = [column for _, column in ids.items()]
    others = [column for name, column in frame.items() if name not in ids.columns]
    count = np.nan_to_num(lower)
    size = count if exposure is None else np.nan_to_num(exposure)

    def covers(mask: Mask) -> bool:
        """Whether these rows are as large as all the rest, and the rest is not empty."""
        if not mask.any() or mask.all():
            return False
        given = [v for v in (count, size) if v[mask].any()]
        return all(v[mask].sum() >= 0.9 * v[~mask].sum() for v in given)

    named = _labelled(id_columns, _TOTAL, n)
    marked = _labelled(others, _TOTAL, n)
    if marked.sum() > max(1, n // 3):  # so many may be a category's level, unless they share ids
        marked &= ids.duplicated(keep=False).to_numpy()
    totals = named | marked
    if not covers(totals):
        totals = named if covers(named) else np.zeros(n, dtype=bool)
    if named.any() and not totals.any():
        warn(f"Kept {rows(ids, named)}, which is named like a total but is less than the sum.")
    if not totals.any() and n > 2:
        most = np.nan_to_num(upper, nan=np.inf, posinf=np.inf)

        def adds_up(mask: Mask) -> bool:
            slack = 1e-9 * count[mask].sum()
            return bool(
                count[~mask].sum() - slack <= count[mask].sum() <= most[~mask].sum() + slack
                and np.isclose(size[mask].sum(), size[~mask].sum(), rtol=2e-3, atol=0)
                and size[mask].sum() > 0
            )

        top = int(size.argmax())
        largest = np.arange(n) == top
        hinted = _labelled(id_columns, _PERHAPS, n)
        # With no hint in its name, a row must be too unlikely to be the sum by chance.
        unlikely = exposure is not None and n > 4 and count[top] >= 10 and top in (0, n - 1)
        if adds_up(hinted):
            totals = hinted
        elif (hinted[top] or unlikely) and adds_up(largest):
            totals = largest
    if totals.any():
        warn(f"Left out {rows(ids, totals)}: a total of other rows, not a unit.")
    return totals
