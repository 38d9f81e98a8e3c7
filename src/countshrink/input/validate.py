"""Turn a table into validated counts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from countshrink.input.counts import Counts


def prepare(
    formula: str, data: Any, *, exposure: Any = None, expected: Any = None, id: Any = None
) -> Counts:
    """Read ``count ~ a + b`` from a frame or a CSV file."""
    ids = [] if id is None else [id] if isinstance(id, str) else list(id)
    if not isinstance(data, pd.DataFrame):
        data = pd.read_csv(data, dtype=dict.fromkeys(ids, str))
    count, right = (side.strip() for side in formula.split("~"))
    names = [term.strip() for term in right.split("+") if term.strip() != "1"]
    size = exposure if expected is None else expected
    return from_arrays(
        data[count],
        data[size] if isinstance(size, str) else size,
        data[names],
        id=data[ids] if ids else None,
        expected=expected is not None,
    )


def from_arrays(
    y: Any, exposure: Any = None, X: Any = None, *, id: Any = None, expected: bool = False
) -> Counts:
    """Read counts, exposures and covariates that are already apart."""
    y = np.asarray(y, dtype=float)
    size = np.ones(len(y)) if exposure is None else np.asarray(exposure, dtype=float)
    matrix = np.empty((len(y), 0)) if X is None else np.asarray(X, dtype=float)
    names = tuple(getattr(X, "columns", (f"x{k}" for k in range(matrix.shape[1]))))
    ids = pd.DataFrame({"unit": np.arange(len(y))}) if id is None else pd.DataFrame(id)
    fitted = ~np.isnan(y) & (size > 0)
    notes = np.where(fitted, "", "no count or no exposure").astype(object)
    return Counts(ids, y, y, size, matrix, names, fitted, notes, expected=expected)
