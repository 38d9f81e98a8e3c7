"""The chances behind the default list, from a population in which units may be exactly alike."""

from __future__ import annotations

import numpy as np

from countshrink.calibration.averaging import Calibration, ListedRows
from countshrink.calibration.evidence import Evidence
from countshrink.common.arrays import Array
from countshrink.posterior.baseline import doubt
from countshrink.result import Result


def _table(result: Result) -> ListedRows:
    """The fitted rows against their baseline counts."""
    data, baseline = result.data, result.baseline
    rows = Evidence.of(data.lower, data.upper, baseline.rates(data) * data.exposure, result.hints)
    variance = doubt(result.posterior, data) if baseline.estimated else np.zeros(len(data))
    return ListedRows(rows, variance, data.truncated)


def _error_of_a_median(rows: Evidence) -> float:
    """The standard error of an estimated baseline's log."""
    counts = np.clip(rows.size, rows.lower, rows.upper)
    variance = np.log((counts + 0.5) / (rows.size + 0.5)).var()
    return float(np.sqrt(np.pi / 2 * variance / len(rows) + 1 / (counts.sum() + 1)))


def calibrated_chances(result: Result, threshold: float, direction: str) -> Array:
    """Each fitted row's chance of a relative risk that is strictly beyond the threshold."""
    if np.isnan(result.baseline.intercept):
        return np.zeros(len(result.data))
    fit = result.scored_against or result
    table = _table(result)
    offset = np.log(threshold)
    if threshold not in fit.calibrations:
        fitted = table if fit is result else _table(fit)
        error = _error_of_a_median(fitted.rows) if fit.baseline.estimated else 0.0
        fit.calibrations[threshold] = Calibration.of(fitted, error, offset)
    return fit.calibrations[threshold].chance_beyond(table, offset, direction == "high")
