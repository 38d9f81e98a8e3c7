"""Empty the masked rows of a table. ``data.hidden.masking`` kept their counts from the fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.data.counts import MASKED


def hide(table: pd.DataFrame, below: int) -> pd.DataFrame:
    """The table with nothing but the ids and a note in each masked row."""
    if not below:
        return table
    table, first = table.copy(), list(table.columns).index("count")
    hidden = ((table["note"] == MASKED) | (table["count"] < below)).to_numpy()
    for name in table.columns[first:-1]:
        column = table[name].astype("boolean") if table[name].dtype == bool else table[name]
        table[name] = column.mask(hidden)
    table["note"] = np.where(hidden, MASKED, table["note"])
    if "eb05" in table.columns[first:]:  # Rows with no figure have no place in the ranking.
        last = table[hidden].sort_values(list(table.columns[:first]))
        table = pd.concat([table[~hidden], last])
    return table
