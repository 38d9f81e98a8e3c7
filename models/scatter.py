"""How counts scatter about their means, learned from the counts whatever the prior.

The variance is ``mean + linear * mean + quadratic * mean^2``. Clumps of cases give the second part,
and rates that vary the third. A fit's prior has only the third, and would raise false alerts in
small units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.common.arrays import Array

#: This share of counts may be anything, so that an outbreak does not pass for scatter.
WILD = 1e-3
_LOG_LIMITS = (np.log(1e-6), np.log(1e6))
#: A longer table is fitted on a sample of about this many rows.
MOST_ROWS = 12_000
_STEP = 1e-4


class NegativeBinomial(NamedTuple):
    """Counts with this mean, whose variance is ``mean + mean^2 / shape``."""

    mean: Array
    shape: Array

    @classmethod
    def of(cls, mean: Array, excess: Array) -> NegativeBinomial:
        """``excess`` is the variance beyond Poisson's, over the squared mean."""
        return cls(np.clip(mean, 1e-100, 1e100), 1 / np.clip(excess, 1e-7, 1e100))

    @property
    def variance(self) -> Array:
        return self.mean + self.mean**2 / self.shape

    def at_least(self, count: Array) -> Array:
        """The chance of this count or more."""
        share = self.mean / (self.mean + self.shape)
        return np.where(count > 0, special.betainc(count, self.shape, share), 1.0)

    def at_most(self, count: Array) -> Array:
        """The chance of this count or less."""
        share = self.shape / (self.mean + self.shape)
        return np.where(np.isinf(count), 1.0, special.betainc(self.shape, count + 1, share))

    def passed_with(self, prob: Array | float) -> Array:
        """The least count that is passed with at most this probability."""
        # By bisection, from Cantelli's bound: scipy.stats takes most of a second to import.
        low = np.zeros(len(self.mean))
        high = np.minimum(np.ceil(self.mean + np.sqrt(self.variance / (prob + 1e-300))), 1e15)
        while (low < high).any():
            middle = (low + high) // 2
            enough = self.at_least(middle + 1) <= prob
            low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
        return high

    def log_chance(self, lower: Array, upper: Array) -> Array:
        """The log chance of a count from ``lower`` to ``upper``."""
        logs = -self.shape * np.log1p(self.mean / self.shape)
        some = lower > 0
        y, mean, shape = lower[some], self.mean[some], self.shape[some]
        logs[some] -= np.log(y) + special.betaln(y, shape) + y * np.log1p(shape / mean)
        if (ranges := lower != upper).any():
            own = NegativeBinomial(self.mean[ranges], self.shape[ranges])
            chance = own.at_least(lower[ranges]) + own.at_most(upper[ranges]) - 1
            logs[ranges] = np.log(np.maximum(chance, 1e-15))
        return logs

    def robust_log_chance(
        self, lower: Array, upper: Array, share: float = WILD, least: int = 0
    ) -> Array:
        """The same, where a ``share`` of counts are wild, and none under ``least`` is listed."""
        if least:
            listed = np.full(len(lower), float(least)), np.full(len(lower), np.inf)
            return self.robust_log_chance(lower, upper, share) - self.robust_log_chance(
                *listed, share
            )
        wild = np.log(share * wild_chance(self.mean, lower, upper))
        return np.logaddexp(np.log1p(-share) + self.log_chance(lower, upper), wild)


def wild_chance(mean: Array, lower: Array, upper: Array) -> Array:
    """The chance of a count in this range, if it could be many times ``mean`` or a small part."""
    scale = mean + 1
    width = np.minimum(upper - lower + 1, 1e100)
    return scale / (lower + scale) * width / (lower + width + scale)


def _sample(counts: Array, log_mean: Array) -> tuple[np.ndarray, Array]:
    """Some rows, with weights that sum to 1. A 0 where next to none is expected says little."""
    worth = np.clip(counts + np.exp(np.minimum(log_mean, 0)), 0.03, 1.0)
    chances = np.minimum(worth * MOST_ROWS / worth.sum(), 1.0)
    rows = np.flatnonzero(np.random.default_rng(0).random(len(counts)) < chances)
    return rows, 1 / chances[rows] / (1 / chances[rows]).sum()


class Scatter(NamedTuple):
    """The variance's two parts, and the regression of the log mean that was fitted with them."""

    linear: Array | float
    quadratic: Array | float
    intercept: float
    slopes: Array

    @classmethod
    def fitted_to(
        cls,
        lower: Array,
        upper: Array,
        log_mean: Array,
        X: Array | None = None,
        least: int = 0,
        wild: float = WILD,
    ) -> Scatter:
        """By maximum likelihood, with slopes that are not negative.

        Counts under ``least`` could not have been listed.
        """
        from scipy import optimize

        rows, weights = _sample(lower, log_mean)
        lower, upper, log_mean = lower[rows], upper[rows], log_mean[rows]
        design = np.column_stack([np.ones(len(rows)), *([] if X is None else [X[rows]])])

        def logs(mean: Array, excess: Array) -> Array:
            return NegativeBinomial.of(mean, excess).robust_log_chance(lower, upper, wild, least)

        def loss(values: Array) -> tuple[float, Array]:
            linear, quadratic = np.exp(values[:2])
            mean = np.exp(np.clip(log_mean + design @ values[2:], -100, 100))
            excess = linear / mean + quadratic
            up, down = np.exp([_STEP, -_STEP])
            by_mean = (logs(mean * up, excess) - logs(mean * down, excess)) / (2 * _STEP)
            by_excess = (logs(mean, excess * up) - logs(mean, excess * down)) / (2 * _STEP)
            by_mean, by_excess = weights * by_mean, weights * by_excess
            by_linear = by_excess * linear / mean / excess
            by_quadratic = by_excess - by_linear
            gradient = [by_linear.sum(), by_quadratic.sum(), *(by_mean - by_linear) @ design]
            return -float(weights @ logs(mean, excess)), -np.array(gradient)

        slopes = design.shape[1] - 1
        start = np.array([np.log(0.3), np.log(0.1), 0.0, *np.zeros(slopes)])
        bounds = [_LOG_LIMITS, _LOG_LIMITS, (-5, 5), *[(0, 1)] * slopes]
        found = optimize.minimize(loss, start, jac=True, bounds=bounds, tol=1e-7).x
        return cls(np.exp(found[0]), np.exp(found[1]), found[2], found[3:])

    def times(self, factors: Array | float) -> Scatter:
        """With this many times the variance beyond Poisson's."""
        return self._replace(linear=self.linear * factors, quadratic=self.quadratic * factors)

    def around(self, log_mean: Array, doubt: Array | float = 0.0) -> NegativeBinomial:
        """New counts, where ``log_mean`` is known only with the variance ``doubt``."""
        doubt = np.minimum(doubt, 20.0)
        mean = np.exp(np.clip(log_mean + self.intercept + doubt / 2, -200, 200))
        excess = self.linear / mean + (1 + self.quadratic) * np.exp(doubt) - 1
        return NegativeBinomial.of(mean, excess)
