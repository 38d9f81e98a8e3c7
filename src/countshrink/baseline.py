"""The rate that a relative risk is relative to."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from countshrink.custom_samplers.conditional import LogLinear
from countshrink.errors import InputError
from countshrink.models.observations import Array
from countshrink.posterior import Posterior

Choice = str | float | None


def check_choice(choice: Choice) -> Choice:
    """Refuse anything but None, ``"typical"``, ``"pooled"`` or a positive number."""
    if isinstance(choice, Real) and not isinstance(choice, bool) and 0 < float(choice) < np.inf:
        return float(choice)
    if choice is None or (isinstance(choice, str) and choice in ("typical", "pooled")):
        return choice
    raise InputError(f"baseline is 'typical', 'pooled' or a positive rate, not {choice!r}.")


@dataclass(frozen=True)
class Baseline:
    """``draws`` has a row for each of the posterior's members, and decides ``prob_exceed``.

    ``level`` and ``slopes`` are its point estimate, which divides the rate.
    """

    draws: LogLinear
    level: float
    slopes: Array
    text: str

    def rates(self, X: Array) -> Array:
        """The baseline of units with these covariates."""
        return np.exp(self.level + X @ self.slopes)

    def times(self, threshold: float) -> LogLinear:
        """The log rate at which the relative risk equals ``threshold``."""
        return LogLinear(self.draws.level + np.log(threshold), self.draws.slopes)


def find_baseline(posterior: Posterior, choice: Choice, expected: bool) -> Baseline:
    """The baseline that the user chose, or else the one that suits the data."""
    data, members = posterior.data, posterior.members
    coef, weights = members.theta["coef"], members.weights
    if choice is None and expected and not data.X.shape[1]:
        choice = 1.0
    if isinstance(choice, float):
        fixed = LogLinear(np.full(len(weights), np.log(choice)), np.zeros_like(coef))
        text = "the expected count" if expected and choice == 1 else f"a rate of {choice:g}"
        return Baseline(fixed, np.log(choice), fixed.slopes[0], text)
    level = None if choice == "pooled" else posterior.log_median()
    text = "a typical unit (the median of the fitted population)"
    if level is None:
        totals = [data.exposure @ np.exp(data.X @ row) for row in coef]
        level, text = np.log(max(data.midpoint.sum(), 0.5) / np.array(totals)), "the pooled rate"
    # The posterior mean of the log. Where data are few, a draw with a tiny shape has a median
    # many orders of magnitude down, so far draws are first moved in to three robust deviations.
    x_mean, slopes = data.X.mean(0), weights @ coef
    central = level + coef @ x_mean
    middle = np.median(central)
    reach = 3 * 1.4826 * np.median(np.abs(central - middle))
    estimate = float(weights @ np.clip(central, middle - reach, middle + reach))
    where = " at the covariates' means" if len(x_mean) else ""
    text = f"{text}, {np.exp(estimate):.4g}{where}"
    return Baseline(LogLinear(level, coef), float(estimate - slopes @ x_mean), slopes, text)
