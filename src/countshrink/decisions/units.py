"""A row for each unit, over all its periods."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.calibration.borrowing import Hints
from countshrink.common.arrays import Array
from countshrink.decisions.calibrated import Compared
from countshrink.decisions.options import TableOptions
from countshrink.decisions.patterns import Patterns, full_table
from countshrink.decisions.sums import Sums
from countshrink.decisions.table import flag_columns, grades, with_columns, with_ids
from countshrink.models.observations import Observations
from countshrink.result import Result


def unit_sums(result: Result) -> Sums:
    """Each unit's periods. The fit keeps their draws."""
    if Sums not in result.learned:
        unit_of = result.structure_with("time").unit_of
        result.learned[Sums] = Sums(result, result.counts.ids_by_unit, unit_of)
    return result.learned[Sums]


def _compared(sums: Sums) -> Compared:
    """Each unit's total, which is one count against the total of its baselines."""
    result, data, kept = sums.result, sums.result.data, sums.counts.fitted
    exposure = sums.total(data.exposure)
    totals = Observations(
        lower=sums.total(data.lower - data.truncated),  # See Sums.tested.
        upper=sums.total(data.upper),
        exposure=exposure,
        X=sums.counts.X,
        likelihood=data.likelihood,
    )
    rates = sums.total(result.baseline.rates(data) * data.exposure) / exposure
    # The list allows for an error that all baselines share, and this is what is left.
    logs = np.log(sums.draws.baseline[:, kept])
    variance = (logs - logs.mean(1, keepdims=True)).var(0) * result.baseline.estimated
    by_row = result.hints_from_others(sums.sum_of[result.counts.fitted])
    hints = Hints(*(sums.mean(values)[kept] for values in by_row))
    return Compared(totals[kept], result.baseline, rates[kept], variance, hints)


def _chances(sums: Sums, exceed: Array, options: TableOptions) -> Array:
    """Each fitted unit's chance of being a true flag."""
    if options.method == "calibrated" and not np.isnan(sums.result.baseline.intercept):
        return _compared(sums).chances(options.threshold, options.direction)
    exceed = exceed[sums.counts.fitted]
    return exceed if options.direction == "high" else 1 - exceed


def _over_time(result: Result, options: TableOptions, rows: pd.DataFrame) -> pd.DataFrame:
    sums = unit_sums(result)
    estimates = sums.estimates(options)
    flags = {}
    if options.fdr is not None:
        counts = sums.counts
        eligible = counts.listable(options.min_count) & counts.shows(options.direction)
        if result.baseline.estimated and counts.fitted.sum() == 1:  # It is its own baseline.
            eligible[:] = False
        prob = _chances(sums, estimates.summary.exceed, options)
        flags = flag_columns(sums.tested, options, estimates.baseline_count, eligible, prob)
    smooth = sums.mean(result.smooth_rr[result.counts.fitted])
    columns = estimates.columns(options, flags, smooth) | {"periods": sums.rows}
    table = with_ids(sums.ids, columns | {"note": sums.counts.notes.copy()})
    if not flags:
        return table
    patterns = Patterns.of(result, options)
    more = {
        "grade": grades(columns, options, outlier=False),
        "hotspot_periods": np.bincount(sums.sum_of, rows["hotspot"]).astype(int),
        "alerts": np.bincount(sums.sum_of, rows["alert"]).astype(int),
    }
    return with_columns(table, more | patterns.by_unit())


def unit_table(
    result: Result, options: TableOptions, rows: pd.DataFrame | None = None
) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.units`. ``rows`` is the :func:`full_table`, if that is at hand."""
    rows = full_table(result, options) if rows is None else rows
    return _over_time(result, options, rows) if result.counts.calendar else rows
