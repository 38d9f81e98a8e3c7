"""Hide small counts, and every figure of their rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from countshrink.baseline import POOLED
from countshrink.errors import InputError
from countshrink.input.messages import option, rows, warn
from countshrink.sampling import whole

NOTE = "masked"
#: A row with this leverage decides much of some coefficient, as one of five in a level does.
_HIGH_LEVERAGE = 0.2


def require_maskable(fit: Any) -> None:
    """Refuse a fit, or a group of fits, whose baseline is a total over the rows."""
    for one in fit.values() if isinstance(fit, dict) else [fit]:
        if one._baseline.name == POOLED:
            raise InputError(
                "A pooled baseline gives away the sum of the masked counts. "
                f"Give a rate of your own, as in {option('baseline', 0.002)}."
            )


def _design(fit: Any, below: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the intercept and the covariates, and which units are masked."""
    data = fit.model.counts.observations
    basis = np.linalg.qr(np.column_stack([np.ones(len(data)), data.X - data.X.mean(0)]))[0]
    return basis, data.censored | (data.lower < below)


def exposes(fit: Any, below: int | None) -> bool:
    """Whether the coefficients, or the level of the rates, would give masked counts away.

    They do if masked rows alone decide some combination of them, or one such row largely does.
    """
    if below is None:
        return False
    basis, masked = _design(fit, below)
    if basis.shape[1] == 1 or not masked.any():
        return bool(masked.all())
    hidden = basis[masked]
    alone = np.linalg.eigvalsh(hidden.T @ hidden).max() > 1 - 1e-6
    return bool(alone or (hidden**2).sum(1).max() > _HIGH_LEVERAGE - 1e-9)


def baseline_text(fit: Any, below: int | None) -> str:
    """The baseline in words, without an estimate that would give masked counts away."""
    if below is None or not exposes(fit, below) or isinstance(fit.settings.baseline, float):
        return str(fit.baseline_text)
    if _design(fit, below)[1].all():
        return "withheld, since every row is masked"
    return str(fit._baseline.name)


def _warn_of_small_levels(fit: Any, below: int) -> None:
    """Warn of masked rows that largely decide the estimates of rows that are shown."""
    counts, (basis, masked) = fit.model.counts, _design(fit, below)
    if basis.shape[1] == 1 or masked.all():
        return
    traced = np.zeros(len(counts), bool)
    for k in np.flatnonzero(masked & ((basis**2).sum(1) > _HIGH_LEVERAGE - 1e-9)):
        influence = np.abs(basis[~masked] @ basis[k]).max()
        traced[np.flatnonzero(counts.fitted)[k]] = influence > _HIGH_LEVERAGE - 1e-9
    if traced.any():
        warn(
            f"The masked count of {rows(counts.ids, traced)} can be estimated from the figures of "
            "the few rows with similar covariates. Merge small levels, or drop that covariate, "
            "before you publish."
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
    for one in fit.values() if isinstance(fit, dict) else [fit]:
        _warn_of_small_levels(one, below)
    return table
