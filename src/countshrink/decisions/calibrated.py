"""The chances behind the default list, from a population in which units may be exactly alike."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.calibration.averaging import Calibration, ListedRows
from countshrink.calibration.borrowing import Hints
from countshrink.calibration.evidence import Evidence
from countshrink.calibration.proportions import BinomialEvidence
from countshrink.calibration.rows import evidence_of
from countshrink.common.arrays import Array
from countshrink.models.observations import Observations
from countshrink.posterior.baseline import Baseline, doubt
from countshrink.result import Result


def _error_of_a_median(rows: Evidence) -> float:
    """The standard error of an estimated baseline's log."""
    log_ratios, noise = 0.0, 0.0
    sides = {1: rows} | ({-1: rows.mirrored} if isinstance(rows, BinomialEvidence) else {})
    for sign, side in sides.items():
        counts = np.clip(side.means(), side.lower, side.upper)
        log_ratios += sign * np.log((counts + 0.5) / (side.means() + 0.5))
        noise += 1 / (counts.sum() + 1)
    return float(np.sqrt(np.pi / 2 * np.var(log_ratios) / len(rows) + noise))


class Compared(NamedTuple):
    """Counts, with the baseline's ``rates`` for them and the ``variance`` of each one's log."""

    data: Observations
    baseline: Baseline
    rates: Array
    variance: Array
    hints: Hints

    @classmethod
    def of(cls, result: Result) -> Compared:
        """The fitted rows."""
        data, baseline = result.data, result.baseline
        variance = doubt(result.posterior, data) if baseline.estimated else np.zeros(len(data))
        return cls(data, baseline, baseline.rates(data), variance, result.hints)

    def offset(self, threshold: float) -> float:
        """The threshold as a change in ``log lam``. With trials, that is at the median baseline."""
        likelihood = self.data.likelihood
        if not likelihood.has_trials:
            return np.log(threshold)
        rates = np.median(self.rates) * np.array([1, threshold])
        at_baseline, at_threshold = likelihood.linear(rates)
        return float(at_threshold - at_baseline)

    def listed(self, threshold: float, offset: float) -> ListedRows:
        """The counts against rates of which each lies ``offset`` from its threshold."""
        likelihood, rates = self.data.likelihood, self.rates
        if likelihood.has_trials:
            rates = np.exp(likelihood.log_rate(likelihood.linear(threshold * rates) - offset))
        rows = evidence_of(self.data, rates, self.baseline.slopes, self.hints)
        return ListedRows(rows, self.variance, self.data.truncated)

    def calibration(self, threshold: float) -> Calibration:
        """The population of their ratios."""
        offset = self.offset(threshold)
        table = self.listed(threshold, offset)
        error = _error_of_a_median(table.rows) if self.baseline.estimated else 0.0
        return Calibration.of(table, error, offset)

    def chances(self, threshold: float, direction: str, fit: Result | None = None) -> Array:
        """Each one's chance of a relative risk that is strictly beyond the threshold.

        The population is their own, or that of the rows of a ``fit``, which keeps it.
        """
        if fit is None:
            offset, calibration = self.offset(threshold), self.calibration(threshold)
        else:
            fitted = self if self.data is fit.data else Compared.of(fit)
            if threshold not in fit.calibrations:
                fit.calibrations[threshold] = fitted.calibration(threshold)
            offset, calibration = fitted.offset(threshold), fit.calibrations[threshold]
        table = self.listed(threshold, offset)
        return calibration.chance_beyond(table, offset, direction == "high")


def calibrated_chances(result: Result, threshold: float, direction: str) -> Array:
    """Each fitted row's chance of a relative risk that is strictly beyond the threshold."""
    if np.isnan(result.baseline.intercept):
        return np.zeros(len(result.data))
    if (found := result.chances.get((threshold, direction))) is None:
        found = Compared.of(result).chances(threshold, direction, result.scored_against or result)
        result.chances = {(threshold, direction): found}
    return found.copy()
