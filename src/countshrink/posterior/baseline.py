"""The rate that a relative risk is relative to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from numbers import Real

import numpy as np

from countshrink.custom_samplers.units.conditional import LogLinear
from countshrink.errors import InputError
from countshrink.models.effects import TREND
from countshrink.models.observations import Array, Observations
from countshrink.posterior.base import Posterior

Choice = str | float | None

POOLED = "the pooled rate"
_TYPICAL = "a typical unit (the median of the fitted population)"
_ROBUST = "a robust pooled rate (events are too sparse for a typical unit to serve)"
_NONE = "none, as no unit has an event, so relative risks are left empty"
#: The median is no baseline if this share of units have no event, and small ones pass this risk.
_MANY_ZEROS, _MOST_RISK_OF_A_ZERO = 0.25, 1.5


def check_choice(choice: Choice) -> Choice:
    """Refuse anything but None, ``"typical"``, ``"pooled"`` or a positive number."""
    if isinstance(choice, Real) and not isinstance(choice, bool) and 0 < float(choice) < np.inf:
        return float(choice)
    if choice is None or (isinstance(choice, str) and choice in ("typical", "pooled")):
        return choice
    raise InputError(f"baseline is 'typical', 'pooled' or a positive rate, not {choice!r}.")


@dataclass(frozen=True)
class Baseline:
    """``draws`` has a row for each draw in the posterior's ``subset``, and decides ``prob_exceed``.

    ``level``, ``slopes`` and the mean of any trend are its point estimate, which divides the
    rate. ``level`` is NaN where there is no baseline. ``name`` is ``text`` without any figure.
    """

    draws: LogLinear
    level: float
    slopes: Array
    text: str
    name: str

    @cached_property
    def _mean_effects(self) -> Array | None:
        return None if self.draws.effects is None else self.draws.effects.mean(0, dtype=float)

    def rates(self, data: Observations) -> Array:
        """The baseline of these rows."""
        predictor = data.at_baseline.predictor
        return np.exp(self.level + predictor.log_factor(self.slopes, self._mean_effects))

    def times(self, threshold: float) -> LogLinear:
        """The log rate at which the relative risk equals ``threshold``."""
        return self.draws._replace(level=self.draws.level + np.log(threshold))


def _trend_draws(posterior: Posterior) -> Array | None:
    """The effects of each of the posterior's ``subset``, if they include a shared trend."""
    effects = posterior.data.effects
    return posterior.subset.theta["effects"] if effects and TREND in effects.spans else None


def _pooled(posterior: Posterior, events: float) -> Array:
    """For each draw, the log ``lam`` at which all units together expect this many events."""
    data, trends = posterior.data.at_baseline, _trend_draws(posterior)
    draws = zip(
        posterior.subset.theta["coef"], repeat(None) if trends is None else trends, strict=False
    )
    totals = [data.eta(*draw).sum() for draw in draws]
    return np.log(max(events, 0.5) / np.array(totals))


def _from_draws(
    posterior: Posterior, level: Array, name: str, expected: bool, digits: int = 4
) -> Baseline:
    """The baseline whose log ``lam`` is ``level`` for each draw."""
    coef, weights = posterior.subset.theta["coef"], posterior.subset.weights
    # The posterior mean of the log. Where data are few, a draw with a tiny shape has a median
    # many orders of magnitude down, so far draws are first moved in to three robust deviations.
    x_mean, slopes = posterior.data.X.mean(0), weights @ coef
    central = level + coef @ x_mean
    middle = np.median(central)
    reach = 3 * 1.4826 * np.median(np.abs(central - middle))
    estimate = float(weights @ np.clip(central, middle - reach, middle + reach))
    where = " at the covariates' means" if len(x_mean) else ""
    if (trends := _trend_draws(posterior)) is not None:
        where += " in an average period, and following the shared trend"
    text = f"{name}, {np.exp(estimate):.{digits}g}{' times the expected count' * expected}{where}"
    return Baseline(
        LogLinear(level, coef, trends), float(estimate - slopes @ x_mean), slopes, text, name
    )


def _capped_events(data: Observations, slopes: Array) -> float:
    """All events, with rates capped at the 90th percentile among units that have any."""
    y, size = data.midpoint, data.eta(slopes)
    cap = np.quantile((y / size)[y > 0], 0.9, method="lower")
    return float(np.minimum(y, np.maximum(cap * size, 1.0)).sum())


def _flatters_zeros(posterior: Posterior, typical: Baseline) -> bool:
    """Whether units with no event are common, and the smaller ones come out well above it."""
    data = posterior.data
    zeros = np.flatnonzero(data.upper == 0)
    if len(zeros) < _MANY_ZEROS * len(data):
        return False
    rates = typical.rates(data[zeros])
    small = np.argsort(rates * data.exposure[zeros])[[len(zeros) // 20]]
    mean = posterior.summarise(data[zeros[small]].at_baseline, typical.draws, np.array([0.5])).mean
    return bool(mean[0] > _MOST_RISK_OF_A_ZERO * rates[small][0])


def find_baseline(
    posterior: Posterior, choice: Choice, expected: bool, direct: bool = False
) -> Baseline:
    """The baseline that the user chose, or else the one that suits the data."""
    data, coef = posterior.data, posterior.subset.theta["coef"]
    if choice is None and expected and not data.X.shape[1] and _trend_draws(posterior) is None:
        choice = 1.0
    if isinstance(choice, float):
        fixed = LogLinear(np.full(len(coef), np.log(choice)), np.zeros_like(coef))
        text = "the expected count" if expected and choice == 1 else f"a rate of {choice:g}"
        if direct and choice == 1:
            text = "the standardised rate of all units together"
        elif expected and choice != 1:
            text = f"{choice:g} times the expected count"
        return Baseline(fixed, np.log(choice), fixed.slopes[0], text, text)
    level = None if choice == "pooled" else posterior.log_median()
    if level is None:
        usual = _from_draws(posterior, _pooled(posterior, data.midpoint.sum()), POOLED, expected)
    else:
        usual = _from_draws(posterior, level, _TYPICAL, expected)
    if choice is None and not data.upper.any():
        return replace(usual, level=np.nan, text=_NONE, name=_NONE)
    if choice is not None or level is None or not _flatters_zeros(posterior, usual):
        return usual
    # Two digits, since more would give the total of any masked counts.
    events = float(f"{_capped_events(data, usual.slopes):.2g}")
    pooled = _from_draws(posterior, _pooled(posterior, events), _ROBUST, expected, digits=2)
    return pooled if pooled.level > usual.level else usual
