"""Poisson counts: events that are rare, or that can recur."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.models.likelihoods.base import LARGEST_COUNT, Likelihood, Observed


class Poisson(Likelihood):
    """``count ~ Poisson(mean)``, where the mean is the exposure times the rate."""

    name = "Poisson"

    def log_rate(self, linear: Array) -> Array:
        return linear

    def linear(self, rate: Array) -> Array:
        return np.log(rate)

    def variance(self, mean: Array) -> Array:
        return mean

    def log_chance(self, count: Array, mean: Array) -> Array:
        return special.xlogy(count, mean) - mean - special.gammaln(count + 1)

    def log_chance_over_best(self, count: Array, mean: Array) -> Array:
        """The same, less its greatest value over all means. It keeps its digits at any count."""
        return special.xlogy(count, mean / np.maximum(count, 1)) - (mean - count)

    def range_chance(self, lower: Array, upper: Array, mean: Array) -> Array:
        lower, upper, mean = np.broadcast_arrays(np.maximum(lower, 0), upper, mean)
        chance = np.empty(mean.shape)
        # Each is summed from the tail in which a difference keeps its digits.
        low = mean > upper
        chance[low] = special.gammaincc(upper[low] + 1, mean[low])
        chance[~low] = 1 - special.gammainc(upper[~low] + 1, mean[~low])
        inner = low & (lower > 0)
        chance[inner] -= special.gammaincc(lower[inner], mean[inner])
        inner = ~low & (lower > 0)
        chance[inner] = special.gammainc(lower[inner], mean[inner])
        chance[inner] -= special.gammainc(upper[inner] + 1, mean[inner])
        return chance

    def at_least(self, count: Array, mean: Array, truncated: int) -> Array:
        with np.errstate(all="ignore"):
            chance = special.gammainc(count, mean)
            if truncated:
                listed = special.gammainc(truncated, mean)
                # Where both underflow, each is nearly its first term.
                terms = special.xlogy(count - truncated, mean) - special.gammaln(count + 1)
                first = np.exp(terms + special.gammaln(truncated + 1))
                chance = np.where(listed > 1e-280, chance / listed, first)
        return np.where(count <= truncated, 1.0, np.where(count == np.inf, 0.0, chance))

    def at_most(self, count: Array, mean: Array, truncated: int) -> Array:
        if truncated:
            return 1 - self.at_least(count + 1, mean, truncated)
        return np.where(count == np.inf, 1.0, special.gammaincc(count + 1, mean))

    def expected_counts(self, lower: Array, upper: Array, mean: Array) -> Array:
        counts = np.array(lower, dtype=float)
        ranged = lower < upper
        lower, upper, mean = (values[ranged] for values in (lower, upper, mean))
        chance = self.range_chance(lower, upper, mean)
        with np.errstate(divide="ignore", invalid="ignore"):
            inside = mean * self.range_chance(lower - 1, upper - 1, mean) / chance
        counts[ranged] = np.clip(np.where(chance > 1e-250, inside, mean), lower, upper)
        return counts

    def confidence_limits(self, lower: Array, upper: Array, probs: Array) -> Array:
        """Garwood's."""
        shape = np.where(probs > 0.5, upper + 1, lower)
        limits = np.where(shape > 0, special.gammaincinv(shape, probs), 0.0)
        return np.where(np.isinf(shape), np.inf, limits)

    def regression(self, counts: Array, exposure: Array, X: Array) -> Array:
        """The maximum-likelihood coefficients of ``X``, beside an intercept."""
        if not X.shape[1]:
            return np.zeros(0)
        from scipy.optimize import minimize

        scale = X.std(0)
        X = (X - X.mean(0)) / scale
        offset = np.log(exposure)
        share = counts / max(counts.sum(), 1e-300)

        def loss(coef: Array) -> tuple[float, Array]:
            linear = offset + X @ coef
            ridge = 1e-8 * coef  # It keeps a category with no events finite.
            value = share.sum() * special.logsumexp(linear) - share @ linear + ridge @ coef / 2
            return value, (share.sum() * special.softmax(linear) - share) @ X + ridge

        return minimize(loss, np.zeros(len(scale)), jac=True, options={"gtol": 1e-9}).x / scale

    def draw(self, rng: np.random.Generator, mean: Array) -> np.ndarray:
        return rng.poisson(np.fmin(mean, LARGEST_COUNT))

    def draw_within(
        self, rng: np.random.Generator, mean: Array, lower: Array, upper: Array
    ) -> Array:
        from scipy.stats import poisson

        mean = np.clip(mean, 1e-12, 1e12)
        start = poisson.sf(lower - 1, mean)
        stop = poisson.sf(upper, mean)
        counts = poisson.isf(stop + rng.random(mean.shape) * (start - stop), mean)
        return np.clip(np.nan_to_num(counts, nan=0, posinf=0), lower, upper)

    def add_to_pymc(
        self, name: str, rate: Any, exposure: Any, observed: Observed, log_listed: Any, coef: Any
    ) -> Any:
        from countshrink.models.likelihoods.poisson_pymc import poisson_counts

        return poisson_counts(name, rate * exposure, observed, log_listed, dims="unit")


POISSON = Poisson()
