"""A fit's rows as evidence, whatever their likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from countshrink.calibration.borrowing import Hints
from countshrink.calibration.evidence import Evidence
from countshrink.calibration.proportions import BinomialEvidence
from countshrink.common.arrays import Array
from countshrink.models.observations import Observations

_STEP = 1e-3
#: A case mix's evidence depends a little on its reference, so that is found in several rounds.
_ROUNDS = 4


def evidence_of(
    data: Observations, rates: Array, coef: Array, hints: Hints | None = None
) -> Evidence:
    """The rows against these rates. ``coef`` says how much the rows in a case mix differ."""
    if not data.likelihood.has_trials:
        return Evidence.of(data.lower, data.upper, rates * data.exposure, hints)
    rates = rates.clip(1e-100, 1 - 1e-12)
    log_odds = data.likelihood.linear(rates)
    lower, upper, trials = data.lower, data.upper, data.exposure
    if data.cases:
        # Unequal chances vary less than equal ones do, as if some trials were sure things.
        low, high = (data.cases.proportion(log_odds + step, coef) for step in (-_STEP, _STEP))
        middle = (low + high) / 2
        share = np.clip((high - low) / (2 * _STEP) / (middle * (1 - middle) + 1e-300), 1e-3, 1)
        sure = np.where(data.censored, 0.0, (1 - share) * trials)
        trials = trials - sure
        lower, upper = (np.clip(end - sure * rates, 0, trials) for end in (lower, upper))
    hints = hints or Hints.none(len(data))
    size = trials * np.exp(log_odds)
    return BinomialEvidence(lower, upper, size, *hints, np.ones(len(data)), trials)


def pooled_rates(data: Observations, log_factor: Array | float, coef: Array) -> tuple[float, Array]:
    """The ``lam`` at which the rows agree with their counts in all, and their rates there.

    ``log_factor`` is what each row adds to its covariates' term.
    """
    plain = replace(data, effects=None)
    lam = data.reference_rate if data.likelihood.has_trials else 1.0

    def rates() -> Array:
        return np.exp(plain.log_rate(np.log(lam) + log_factor, coef))

    for _ in range(_ROUNDS if data.cases and data.likelihood.has_trials else 1):
        lam *= evidence_of(data, rates(), coef).robust_ratio()
    return lam, rates()
