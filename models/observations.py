"""The numbers that a likelihood needs, with no labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from countshrink.common.arrays import Array
from countshrink.models.case_mix import CaseMix
from countshrink.models.likelihoods.base import Likelihood
from countshrink.models.likelihoods.poisson import POISSON
from countshrink.models.predictor import Predictor
from countshrink.models.terms.effects import Effects


@dataclass(frozen=True)
class Observations:
    """Validated counts of the units that enter a fit.

    Unit ``i`` has a count from ``lower[i]`` to ``upper[i]``: equal for an exact count, different
    for a censored one, whose ``upper`` may be infinite. Units were listed only if their count is
    at least ``truncated``: that selects whole units, so the likelihood is divided by
    ``P(y >= truncated)`` with ``lam`` and ``u`` integrated out, not given ``lam``.
    Exposures are positive, and ``X`` has no intercept. With ``cases``, it is the mean of a unit's.
    """

    lower: Array
    upper: Array
    exposure: Array
    X: Array
    truncated: int = 0
    effects: Effects | None = None
    likelihood: Likelihood = POISSON
    cases: CaseMix | None = None

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, units: Any) -> Observations:
        return replace(
            self,
            lower=self.lower[units],
            upper=self.upper[units],
            exposure=self.exposure[units],
            X=self.X[units],
            effects=self.effects and self.effects[units],
            cases=self.cases and self.cases[units],
        )

    @cached_property
    def predictor(self) -> Predictor:
        """The exposures, covariates and effects, as they enter the log mean."""
        cases = None if self.likelihood.has_trials else self.cases
        with np.errstate(divide="ignore"):  # A forecast may be for no exposure.
            return Predictor(np.log(self.exposure), self.X, self.effects, cases)

    @property
    def chances(self) -> Likelihood:
        """The likelihood of these units, along the last axis."""
        return self.likelihood.out_of(self.exposure)

    def near(self, coef: Array) -> Observations:
        """The same, with as few rows in any case mix as these draws' rates need."""
        return replace(self, cases=self.cases.near(coef)) if self.cases else self

    def log_rate(self, log_lam: Any, coef: Array, effects: Array | None = None) -> Array:
        """Each unit's, after any leading axes of draws. With trials, a rate is a proportion."""
        near = self.near(coef)
        linear = log_lam + near.predictor.log_factor(coef, effects)
        if near.cases and self.likelihood.has_trials:
            return np.log(np.clip(near.cases.proportion(linear, coef), 1e-300, 1))
        return self.likelihood.log_rate(linear)

    def rate(self, lam: Array, coef: Array, effects: Array | None = None) -> Array:
        """The same without logarithms."""
        if self.likelihood.has_trials:
            return np.exp(self.log_rate(np.log(lam), coef, effects))
        return lam * np.exp(self.near(coef).predictor.log_factor(coef, effects))

    def eta(self, coef: Array, effects: Array | None = None) -> Array:
        """What turns ``lam`` into a Poisson count's mean."""
        return self.exposure * np.exp(self.near(coef).predictor.log_factor(coef, effects))

    def draw(
        self, rng: np.random.Generator, lam: Array, coef: Array, effects: Array | None = None
    ) -> Array:
        """New counts."""
        cases = self.cases if self.likelihood.has_trials else None
        if cases and np.array_equal(cases.unit_exposure, self.exposure):
            log_odds = np.log(lam) + self.predictor.log_factor(coef, effects)
            return cases.near(coef).draw_events(rng, log_odds, coef)
        with np.errstate(over="ignore"):  # The tail can give any mean, and a count has a cap.
            mean = self.rate(lam, coef, effects) * self.exposure
        return self.chances.draw(rng, mean)

    @property
    def X_by_row(self) -> Array:
        """The covariates of the units, or of the rows in their case mix."""
        return self.X[self.cases.unit_of] + self.cases.X if self.cases else self.X

    @cached_property
    def x_sd(self) -> Array:
        """Their standard deviations."""
        return self.X_by_row.std(0)

    @property
    def merged(self) -> Observations:
        """The same for a sampler, which needs the likelihood only up to a constant."""
        return replace(self, cases=self.cases.merged()) if self.cases else self

    @property
    def as_poisson(self) -> Observations:
        """For rough work: Poisson counts that say as much of a rate as these do of the odds."""
        if not self.likelihood.has_trials:
            return self
        events, failures = self.midpoint + 0.5, self.exposure - self.midpoint + 0.5
        counts = np.maximum(events * failures / (events + failures) - 0.5, 0)
        exposure = (counts + 0.5) * failures / events
        return Observations(counts, counts, exposure, self.X, effects=self.effects)

    @property
    def at_baseline(self) -> Observations:
        """The same rows, with no effect but the trend that all share."""
        return replace(self, effects=self.effects.in_baseline) if self.effects else self

    @property
    def censored(self) -> NDArray[np.bool_]:
        """Which counts are known only as a range."""
        return self.lower != self.upper

    @property
    def midpoint(self) -> Array:
        """A stand-in for each count, for starting values and scales."""
        return np.where(np.isinf(self.upper), self.lower, (self.lower + self.upper) / 2)

    @property
    def recorded(self) -> NDArray[Any]:
        """The value of ``y``: the count, or a censored one's lower limit. Integers if all are."""
        return self.lower.astype(np.int64) if (self.lower % 1 == 0).all() else self.lower

    @property
    def reference_rate(self) -> float:
        """A pooled rate that survives one enormous count, and all zeros. With trials, the odds."""
        y = self.midpoint
        if self.likelihood.has_trials:
            return float((y.sum() + 0.5) / ((self.exposure - y).sum() + 0.5))
        high = np.quantile(y / self.exposure, 0.9, method="lower")
        capped = np.minimum(y, np.maximum(1.0, high * self.exposure))
        return float(max(0.5, capped.sum()) / self.exposure.sum())
