"""Replace small counts by the range that the reader is told, so that no result depends on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.common.arguments import whole
from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import option
from countshrink.data.cautions import about_counts
from countshrink.data.counts import MASKED, Counts
from countshrink.data.hidden.suppression import BY_GAP
from countshrink.data.rows import Rows
from countshrink.data.sums import Amounts
from countshrink.data.totals import all_sums
from countshrink.errors import InputError
from countshrink.standardise.direct import direct_rates
from countshrink.standardise.pooling import Totals
from countshrink.standardise.reference import with_rates


def _require_maskable(counts: Counts, below: int) -> None:
    """Refuse expected counts that were made from the small counts, and cannot be made again."""
    if counts.margins:
        raise InputError(
            "Expected counts from margins give away the totals, and so the masked counts. They "
            "cannot be masked."
        )
    pooled = counts.reference and counts.reference.source == "pooled"
    if counts.pooled_elsewhere or (pooled and counts.by_stratum is None):
        raise InputError(
            "The expected counts were pooled from these same counts, so they would give the masked "
            "ones away. Fit the rows of each stratum again, with --strata (in Python, strata=) and "
            f"{option('mask_below', below)}."
        )


def _without_a_masked_gap(counts: Counts, below: int) -> Counts:
    """A truncation that only the masked counts showed would say how small they are."""
    if counts.spec.assumed.get("truncated") != BY_GAP or counts.truncated >= below:
        return counts
    return replace(counts, spec=counts.spec.without_assumed_truncation())


def _as_told(counts: Counts, below: int) -> tuple[Array, Array]:
    """Each row's range. With trials, few failures are hidden as few events are."""
    small = counts.upper < below
    least = min(counts.truncated, below - 1)
    lower = np.where(small, least, counts.lower)
    upper = np.where(small, below - 1, counts.upper)
    if not counts.has_trials:
        return lower, upper
    trials = counts.exposure
    nearly_all = trials - counts.lower < below
    lower = np.where(nearly_all, np.maximum(trials - below + 1, counts.truncated), lower)
    upper = np.where(nearly_all, trials, upper)
    # Where every count is one or the other, to say which would say too much.
    either = (trials < 2 * below) & ~np.isnan(lower)
    lower = np.where(either, np.minimum(counts.truncated, trials), lower)
    return lower, np.where(either, trials, upper)


def _to_hide(counts: Counts, below: int) -> Mask:
    few_failures = counts.has_trials & (counts.exposure - counts.lower < below)
    return (counts.upper < below) | (counts.lower < counts.upper) | few_failures


def _hide_sums(table: Rows, told: Array, hidden: Mask, has_exposure: bool) -> None:
    """Hide each row that sums a hidden one. The reader knows the sum of its parts' ranges."""
    # The search finds the widest sums first, and those may have narrower ones as parts.
    for sums in reversed(all_sums(table.ids, table, has_exposure)):
        lower, upper = np.where(np.isfinite(told), told, 0)
        unknown = (~np.isfinite(told).all(axis=0)).astype(float)
        parts = sums.parts(Amounts(lower, upper, size=unknown, rows=hidden.astype(float)))
        at = sums.rows
        agrees = (parts.least <= table.lower[at]) & (table.upper[at] <= parts.most)
        ranges = np.where(agrees & (parts.size == 0), [parts.least, parts.most], np.nan)
        told[:, at] = np.where(parts.rows > 0, ranges, told[:, at])
        hidden[at] |= parts.rows > 0


def _with_ranges(counts: Counts, lower: Array, upper: Array, hidden: Mask, below: int) -> Counts:
    masked = replace(
        counts,
        lower=lower,
        upper=upper,
        fitted=counts.fitted & ~np.isnan(lower),
        notes=np.where(hidden, MASKED, counts.notes),
        cases=counts.cases and counts.cases.without_counts(lower != upper),
        spec=replace(counts.spec, mask_below=max(below, counts.mask_below)),
    )
    if counts.by_stratum is not None:
        masked = _pooled_again(masked)
    if direct := masked.direct:  # The model's count is scaled as its expected count is.
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = direct.expected / masked.exposure
        told = {"lower": np.floor(scale * lower), "upper": np.ceil(scale * upper)}
        told |= dict.fromkeys(["rate", "variance"], np.full(len(hidden), np.nan))
        own = {name: np.where(hidden, told[name], getattr(direct, name)) for name in told}
        masked = replace(masked, direct=direct._replace(**own))
    return masked


def mask_together(groups: Sequence[Counts], keys: pd.DataFrame, below: int) -> list[Counts]:
    """Mask tables that are published as one. ``keys`` has the labels of each in a row."""
    below = whole("mask_below", below, 1)
    for counts in groups:
        _require_maskable(counts, below)
    private = {line for counts in groups for line in about_counts(counts)}
    groups = [_without_a_masked_gap(counts, below) for counts in groups]
    lower, upper, exposure = (
        np.concatenate(columns)
        for columns in zip(*((one.lower, one.upper, one.people) for one in groups), strict=True)
    )
    told = np.hstack([_as_told(counts, below) for counts in groups])
    hidden = np.concatenate([_to_hide(counts, below) | counts.masked for counts in groups])
    sizes = list(map(len, groups))
    if hidden.any() and (len(groups) > 1 or groups[0].spec.keep_totals):
        ids = pd.concat([one.ids for one in groups], ignore_index=True)
        labels = keys.iloc[np.arange(len(groups)).repeat(sizes)].reset_index(drop=True)
        if not groups[0].spec.ids:  # Rows are then matched by their place in their group.
            ids = pd.DataFrame({"unit": np.concatenate(list(map(np.arange, sizes)))})
        ids = ids.join(labels.drop(columns=ids.columns, errors="ignore"))
        blank = np.full(len(ids), "", dtype=object)
        table = Rows(ids, lower, upper, np.isnan(lower), exposure, ids[[]], blank)
        _hide_sums(table, told, hidden, bool((exposure != 1).any()))
    ends = np.cumsum(sizes)
    found = []
    for counts, span in zip(groups, map(slice, ends - sizes, ends), strict=True):
        masked = _with_ranges(counts, told[0, span], told[1, span], hidden[span], below)
        kept = [line for line in counts.warnings if line not in private]
        found.append(replace(masked, warnings=(*kept, *about_counts(masked))))
    return found


def mask_new_rows(counts: Counts, below: int) -> Counts:
    """Rows to score, masked as their fit was. Their expected counts come from that fit."""
    if not below:
        return counts
    return _with_ranges(counts, *_as_told(counts, below), _to_hide(counts, below), below)


def mask(counts: Counts, below: int | None) -> Counts:
    """The counts with each one under ``below`` as a range, or as they are if that is None."""
    if below is None:
        return counts
    return mask_together([counts], pd.DataFrame(index=[0]), below)[0]


def _pooled_again(counts: Counts) -> Counts:
    """Masked counts, against rates that know only the range of each masked unit's total."""
    cells, reference = counts.by_stratum, counts.reference
    assert cells is not None and reference is not None
    rates = cells.rates(Totals(counts.masked, counts.lower, counts.upper))
    known = ~np.isnan(np.where(counts.masked[cells.unit], counts.lower[cells.unit], cells.lower))
    people = np.bincount(cells.stratum, np.nan_to_num(cells.people) * known)
    reference = with_rates(reference, rates, people)
    return replace(
        counts,
        exposure=np.bincount(cells.unit, rates[cells.stratum] * cells.people, len(counts)),
        direct=direct_rates(cells, len(counts), reference) if reference.standard else None,
        reference=reference,
    )
