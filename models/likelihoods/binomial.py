"""Binomial counts: events out of a number of trials."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.models.likelihoods.base import Likelihood, Observed


def log_ways(count: Array, trials: Array | float) -> Array:
    """The log of the binomial coefficient."""
    return -np.log1p(trials) - special.betaln(count + 1, trials - count + 1)


def _at_least(count: Array, trials: Array | float, share: Array) -> Array:
    inside = special.betainc(np.maximum(count, 1e-300), np.maximum(trials - count, 0) + 1, share)
    return np.where(count <= 0, 1.0, np.where(count > trials, 0.0, inside))


@dataclass(frozen=True, eq=False)
class Binomial(Likelihood):
    """``count ~ Binomial(trials, mean / trials)``. ``lam`` and its factors make the odds."""

    name = "binomial"
    has_trials = True

    #: Set by :meth:`out_of`.
    trials: Array | float = np.nan

    def out_of(self, exposure: Array) -> Binomial:
        return Binomial(exposure)

    def log_rate(self, linear: Array) -> Array:
        return special.log_expit(linear)

    def linear(self, rate: Array) -> Array:
        return special.logit(np.clip(rate, 1e-300, 1 - 1e-15))

    def _share(self, mean: Array) -> Array:
        return np.clip(mean / np.maximum(self.trials, 1e-300), 0, 1)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - self._share(mean))

    def log_chance(self, count: Array, mean: Array) -> Array:
        share = self._share(mean)
        failures = special.xlog1py(self.trials - count, -share)
        return log_ways(count, self.trials) + special.xlogy(count, share) + failures

    def range_chance(self, lower: Array, upper: Array, mean: Array) -> Array:
        trials, share = self.trials, self._share(mean)
        upper = np.minimum(upper, trials)
        # Each is summed from the tail in which a difference keeps its digits.
        from_above = _at_least(lower, trials, share) - _at_least(upper + 1, trials, share)
        from_below = _at_least(trials - upper, trials, 1 - share)
        from_below -= _at_least(trials - lower + 1, trials, 1 - share)
        return np.where(mean > upper, from_below, from_above)

    def at_least(self, count: Array, mean: Array, truncated: int) -> Array:
        share = self._share(mean)
        listed = _at_least(np.array(float(truncated)), self.trials, share)
        return np.minimum(_at_least(count, self.trials, share) / np.maximum(listed, 1e-300), 1)

    def at_most(self, count: Array, mean: Array, truncated: int) -> Array:
        if truncated:
            return 1 - self.at_least(count + 1, mean, truncated)
        return _at_least(self.trials - count, self.trials, 1 - self._share(mean))

    def expected_counts(self, lower: Array, upper: Array, mean: Array) -> Array:
        chance = self.range_chance(lower, upper, mean)
        one_fewer = Binomial(self.trials - 1)
        shifted = one_fewer.range_chance(lower - 1, upper - 1, mean - self._share(mean))
        inside = mean * shifted / np.maximum(chance, 1e-300)
        return np.clip(np.where(chance > 1e-250, inside, mean), lower, upper)

    def confidence_limits(self, lower: Array, upper: Array, probs: Array) -> Array:
        """Clopper and Pearson's."""
        count = np.where(probs > 0.5, upper + 1, lower)
        inside = special.betaincinv(count, self.trials - count + 1, probs)
        return self.trials * np.where(count <= 0, 0.0, np.where(count > self.trials, 1.0, inside))

    def draw(self, rng: np.random.Generator, mean: Array) -> np.ndarray:
        return rng.binomial(np.asarray(self.trials).astype(np.int64), self._share(mean))

    def draw_within(
        self, rng: np.random.Generator, mean: Array, lower: Array, upper: Array
    ) -> Array:
        from scipy.stats import binom

        counts = binom(self.trials, self._share(mean))
        start, stop = counts.sf(lower - 1), counts.sf(upper)
        drawn = counts.isf(stop + rng.random(mean.shape) * (start - stop))
        # Where the range's chance rounds to nothing, its nearest end has all of it.
        return np.clip(np.where(start > stop, drawn, np.rint(mean)), lower, upper)

    def add_to_pymc(
        self, name: str, rate: Any, exposure: Any, observed: Observed, log_listed: Any, coef: Any
    ) -> Any:
        from countshrink.models.likelihoods.binomial_pymc import binomial_counts

        return binomial_counts(name, rate, exposure, observed, log_listed, coef)


BINOMIAL = Binomial()
