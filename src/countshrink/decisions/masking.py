"""Hide small counts, and every figure of their rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.arguments import whole
from countshrink.decisions.options import TableOptions
from countshrink.errors import InputError
from countshrink.input.messages import option, rows, warn
from countshrink.posterior.baseline import POOLED
from countshrink.result import Result

NOTE = "masked"
#: A row with this leverage decides much of some coefficient, as one of five in a level does.
_HIGH_LEVERAGE = 0.2


def require_maskable(result: Result) -> None:
    """Refuse a fit whose baseline is a total over the rows."""
    if result.baseline.name == POOLED:
        raise InputError(
            "A pooled baseline gives away the sum of the masked counts. "
            f"Give a rate of your own, as in {option('baseline', 0.002)}."
        )


def _design(result: Result, below: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the intercept and the covariates, and which units are masked."""
    data = result.data
    basis = np.linalg.qr(np.column_stack([np.ones(len(data)), data.X - data.X.mean(0)]))[0]
    return basis, data.censored | (result.counts.lower[result.counts.fitted] < below)


def exposes(result: Result, below: int | None) -> bool:
    """Whether the coefficients, or the level of the rates, would give masked counts away.

    They do if masked rows alone decide some combination of them, or one such row largely does.
    """
    if below is None:
        return False
    basis, masked = _design(result, below)
    if basis.shape[1] == 1 or not masked.any():
        return bool(masked.all())
    hidden = basis[masked]
    alone = np.linalg.eigvalsh(hidden.T @ hidden).max() > 1 - 1e-6
    return bool(alone or (hidden**2).sum(1).max() > _HIGH_LEVERAGE - 1e-9)


def baseline_text(result: Result, below: int | None) -> str:
    """The baseline in words, without an estimate that would give masked counts away."""
    if below is None or not exposes(result, below) or isinstance(result.settings.baseline, float):
        return result.baseline.text
    if _design(result, below)[1].all():
        return "withheld, since every row is masked"
    return result.baseline.name


def _warn_of_small_levels(result: Result, below: int) -> None:
    """Warn of masked rows that largely decide the estimates of rows that are shown."""
    counts, (basis, masked) = result.counts, _design(result, below)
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


def options_for(results: Iterable[Result], below: int, options: TableOptions) -> TableOptions:
    """The options under which these fits' table can be masked."""
    below = whole("mask_below", below, 1)
    for result in results:
        require_maskable(result)
    # A q-value is a running mean down the list, so a hidden row on it could be worked out.
    return replace(options, min_count=max(options.min_count, below))


def hide(table: pd.DataFrame, below: int) -> pd.DataFrame:
    """A table made under :func:`options_for`, with its small counts' rows emptied."""
    # A row with no count and no range has nothing to hide, and its note says why it is empty.
    empty = table["count"].isna() & table["rate_median"].isna() & ~table["note"].str.contains(r"\d")
    hidden = (~(table["count"] >= below) & ~empty).to_numpy()
    first = list(table.columns).index("count")
    for name in table.columns[first:-1]:
        column = table[name].astype("boolean") if table[name].dtype == bool else table[name]
        table[name] = column.mask(hidden)
    table["note"] = np.where(hidden, NOTE, table["note"])
    if "eb05" in table.columns[first:]:  # A place in the ranking is a figure too.
        last = table[hidden].sort_values(list(table.columns[:first]))
        table = pd.concat([table[~hidden], last])
    return table


def warn_of_leaks(results: Sequence[Result], table: pd.DataFrame, below: int) -> None:
    """Warn where the masked ``table`` of these fits still gives a count away."""
    if (table["note"] == NOTE).sum() == 1:
        warn("Only one row is masked, so any total that you publish gives its count away.")
    for result in results:
        _warn_of_small_levels(result, below)
    pooled = (one.counts.reference and one.counts.reference.source == "pooled" for one in results)
    if (table["note"] == NOTE).any() and any(pooled):
        warn(
            "The rates are standardised on these same data, so they give the total count, and "
            "with it the sum of the masked counts."
        )
    if (table["note"] == NOTE).any() and any(result.counts.structure for result in results):
        warn(
            "Masked counts inform the effects that they share with other rows, so those rows' "
            "figures say roughly how high they are."
        )
