"""Rows for a fit's units in periods that its table does not have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.data.counts import Counts

_BY_ROW = ("lower", "upper", "exposure", "X", "fitted", "notes")


def carried_on(counts: Counts, periods: pd.DataFrame) -> Counts:
    """For each period, a row for each unit, as its latest is but with a count of 0.

    The rows are labelled by their unit alone.
    """
    structure = counts.structure
    assert structure is not None
    usable = counts.fitted | counts.inferred
    latest = structure.latest_rows(usable & (counts.exposure > 0))
    rows = np.tile(latest, len(periods))
    ids = structure.unit_ids.iloc[rows].reset_index(drop=True)
    groups = structure.groups.iloc[rows].reset_index(drop=True)
    when = periods.iloc[np.arange(len(periods)).repeat(len(latest))].reset_index(drop=True)
    none = np.zeros(len(rows))
    return replace(
        counts,
        ids=ids,
        lower=none,
        upper=none,
        spec=replace(counts.spec, truncated=0),
        own_names=None if counts.own_names is None else counts.own_names[rows],
        population=None,
        direct=None,
        margins=None,
        cases=counts.cases and counts.cases[rows],
        fitted=usable[rows],
        **{name: getattr(counts, name)[rows] for name in ("exposure", "X", "notes")},
        structure=structure.for_new_rows(ids.assign(**when), groups),
    )


def _stacked(frames: Sequence[pd.DataFrame], kept: np.ndarray) -> pd.DataFrame:
    return pd.concat(frames, ignore_index=True)[kept].reset_index(drop=True)


def with_quiet_units(fit: Counts, new: Counts) -> Counts:
    """New rows, and a count of 0 for each of the fit's units that they do not list.

    That is where the fit's own table listed only events. Totals would otherwise be judged on the
    units that had some.
    """
    old, listed = fit.structure, new.structure
    assert old is not None and listed is not None
    if not (fit.spec.cases or fit.spec.absent == "zero") or old.units.isin(listed.units).all():
        return new
    zeros = carried_on(fit, listed.periods)
    zeros = replace(zeros, notes=np.full(len(zeros), "none listed", object))
    added = zeros.structure
    assert added is not None
    quiet = ~added.units.isin(listed.units)[added.unit_of] & zeros.fitted & (zeros.exposure > 0)
    kept = np.append(np.ones(len(new), bool), quiet)
    ids = _stacked([new.ids, added.ids], kept)
    named = new.own_names is not None and zeros.own_names is not None
    names = (*_BY_ROW, *["own_names"] * named)
    columns = {k: np.concatenate([getattr(new, k), getattr(zeros, k)])[kept] for k in names}
    structure = old.for_new_rows(ids, _stacked([listed.groups, added.groups], kept))
    plain = replace(new, own_names=None, population=None, direct=None)
    return replace(plain, ids=ids, structure=structure, **columns)
