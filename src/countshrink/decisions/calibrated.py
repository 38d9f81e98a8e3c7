"""The chances behind the default list, from a population in which units may be exactly alike."""

from __future__ import annotations

import numpy as np

from countshrink.calibration.averaging import Calibration, ListedRows
from countshrink.calibration.evidence import Evidence
from countshrink.calibration.proportions import BinomialEvidence
from countshrink.calibration.rows import evidence_of
from countshrink.common.arrays import Array
from countshrink.posterior.baseline import doubt
from countshrink.result import Result


def _offset(fit: Result, threshold: float) -> float:
    """The threshold as a change in ``log lam``. With trials, that is at the median baseline."""
    likelihood = fit.data.likelihood
    if not likelihood.has_trials:
        return np.log(threshold)
    rate = np.median(fit.baseline.rates(fit.data))
    at_baseline, at_threshold = likelihood.linear(rate * np.array([1, threshold]))
    return float(at_threshold - at_baseline)


def _table(result: Result, threshold: float, offset: float) -> ListedRows:
    """The fitted rows against their baselines, each of which lies ``offset`` from its threshold."""
    data, baseline = result.data, result.baseline
    rates = baseline.rates(data)
    if data.likelihood.has_trials:
        rates = np.exp(data.likelihood.log_rate(data.likelihood.linear(threshold * rates) - offset))
    rows = evidence_of(data, rates, baseline.slopes, result.hints)
    variance = doubt(result.posterior, data) if baseline.estimated else np.zeros(len(data))
    return ListedRows(rows, variance, data.truncated)


def _error_of_a_median(rows: Evidence) -> float:
    """The standard error of an estimated baseline's log."""
    log_ratios, noise = 0.0, 0.0
    sides = {1: rows} | ({-1: rows.mirrored} if isinstance(rows, BinomialEvidence) else {})
    for sign, side in sides.items():
        counts = np.clip(side.means(), side.lower, side.upper)
        log_ratios += sign * np.log((counts + 0.5) / (side.means() + 0.5))
        noise += 1 / (counts.sum() + 1)
    return float(np.sqrt(np.pi / 2 * np.var(log_ratios) / len(rows) + noise))


def calibrated_chances(result: Result, threshold: float, direction: str) -> Array:
    """Each fitted row's chance of a relative risk that is strictly beyond the threshold."""
    if np.isnan(result.baseline.intercept):
        return np.zeros(len(result.data))
    fit = result.scored_against or result
    offset = _offset(fit, threshold)
    table = _table(result, threshold, offset)
    if threshold not in fit.calibrations:
        fitted = table if fit is result else _table(fit, threshold, offset)
        error = _error_of_a_median(fitted.rows) if fit.baseline.estimated else 0.0
        fit.calibrations[threshold] = Calibration.of(fitted, error, offset)
    return fit.calibrations[threshold].chance_beyond(table, offset, direction == "high")
