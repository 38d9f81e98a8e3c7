"""The numbers that a likelihood needs, with no labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from countshrink.common.arrays import Array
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
    Exposures are positive, and ``X`` has no intercept.
    """

    lower: Array
    upper: Array
    exposure: Array
    X: Array
    truncated: int = 0
    effects: Effects | None = None
    likelihood: Likelihood = POISSON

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
        )

    @cached_property
    def predictor(self) -> Predictor:
        """The exposures, covariates and effects, as they enter the log mean."""
        with np.errstate(divide="ignore"):  # A forecast may be for no exposure.
            return Predictor(np.log(self.exposure), self.X, self.effects)

    def factor(self, coef: Array, effects: Array | None = None) -> Array:
        """``exp(x' coef + effects)``, which turns ``lam`` into a rate."""
        return np.exp(self.predictor.log_factor(coef, effects))

    def eta(self, coef: Array, effects: Array | None = None) -> Array:
        """What turns ``lam`` into a count's mean."""
        return self.exposure * self.factor(coef, effects)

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
        """A pooled rate that survives one enormous count, and all zeros."""
        y = self.midpoint
        high = np.quantile(y / self.exposure, 0.9, method="lower")
        capped = np.minimum(y, np.maximum(1.0, high * self.exposure))
        return float(max(0.5, capped.sum()) / self.exposure.sum())
