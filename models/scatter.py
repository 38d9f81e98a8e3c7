"""How counts scatter about their means, learned from the counts whatever the prior.

The variance is ``mean + linear * mean + quadratic * mean^2``. Clumps of cases give the second part,
and rates that vary the third. A fit's prior has only the third, and would raise false alerts in
small units. With ``trials`` the counts are beta-binomial, a ``log_mean`` is that of the trials
times the odds, and the binomial variance takes the mean's place.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.models import beta_binomial
from countshrink.models.likelihoods.binomial import Binomial

#: This share of counts may be anything, so that an outbreak does not pass for scatter.
WILD = 1e-3
_LOG_LIMITS = (np.log(1e-6), np.log(1e6))
#: A longer table is fitted on a sample of about this many rows.
MOST_ROWS = 12_000
_STEP = 1e-4


def mean_count(log_mean: Array, trials: Array | None) -> Array:
    """The expected count."""
    if trials is None:
        return np.exp(log_mean, dtype=float)
    return trials * special.expit(log_mean - np.log(np.maximum(trials, 1)))


def log_mean_of(count: Array, trials: Array | None) -> Array:
    """The inverse of :func:`mean_count`."""
    if trials is None:
        return np.log(count)
    trials = np.maximum(trials, 1)
    return np.log(trials) + Binomial().linear(count / trials)


def plain_variance(mean: Array, trials: Array | None) -> Array:
    """Poisson's, or the binomial's."""
    return mean if trials is None else np.maximum(Binomial(trials).variance(mean), 1e-100)


@dataclass(frozen=True)
class Scattered(ABC):
    """Counts with this mean, whose rate or odds has about the relative variance ``1 / shape``."""

    mean: Array
    shape: Array

    @staticmethod
    def of(mean: Array, excess: Array, trials: Array | None = None) -> Scattered:
        """``excess`` is that relative variance."""
        shape = 1 / np.clip(excess, 1e-7, 1e100)
        if trials is None:
            return NegativeBinomial(np.clip(mean, 1e-100, 1e100), shape)
        return BetaBinomial(mean, shape, trials)

    @property
    @abstractmethod
    def most(self) -> Array | float:
        """The greatest count that there can be."""

    @property
    @abstractmethod
    def variance(self) -> Array: ...

    @abstractmethod
    def at_least(self, count: Array) -> Array:
        """The chance of this count or more."""

    @abstractmethod
    def at_most(self, count: Array) -> Array:
        """The chance of this count or less."""

    @abstractmethod
    def log_chance(self, lower: Array, upper: Array) -> Array:
        """The log chance of a count from ``lower`` to ``upper``."""

    @abstractmethod
    def wild_chance(self, lower: Array, upper: Array) -> Array:
        """That chance, if the count could be many times its mean, or a small part of it."""

    def passed_with(self, prob: Array | float) -> Array:
        """The least count that is passed with at most this probability."""
        # By bisection, from Cantelli's bound: scipy.stats takes most of a second to import.
        low = np.zeros(len(self.mean))
        high = np.minimum(np.ceil(self.mean + np.sqrt(self.variance / (prob + 1e-300))), 1e15)
        high = np.minimum(high, self.most)
        while (low < high).any():
            middle = (low + high) // 2
            enough = self.at_least(middle + 1) <= prob
            low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
        return high

    def robust_log_chance(
        self, lower: Array, upper: Array, share: float = WILD, least: int = 0
    ) -> Array:
        """:meth:`log_chance`, with a ``share`` of wild counts, and none listed under ``least``."""
        if least:
            listed = np.full(len(lower), float(least)), np.full(len(lower), np.inf)
            return self.robust_log_chance(lower, upper, share) - self.robust_log_chance(
                *listed, share
            )
        wild = np.log(share * self.wild_chance(lower, upper))
        return np.logaddexp(np.log1p(-share) + self.log_chance(lower, upper), wild)


class NegativeBinomial(Scattered):
    """Their variance is ``mean + mean^2 / shape``."""

    @property
    def most(self) -> float:
        return np.inf

    @property
    def variance(self) -> Array:
        return self.mean + self.mean**2 / self.shape

    def at_least(self, count: Array) -> Array:
        share = self.mean / (self.mean + self.shape)
        return np.where(count > 0, special.betainc(count, self.shape, share), 1.0)

    def at_most(self, count: Array) -> Array:
        share = self.shape / (self.mean + self.shape)
        return np.where(np.isinf(count), 1.0, special.betainc(self.shape, count + 1, share))

    def log_chance(self, lower: Array, upper: Array) -> Array:
        logs = -self.shape * np.log1p(self.mean / self.shape)
        some = lower > 0
        y, mean, shape = lower[some], self.mean[some], self.shape[some]
        logs[some] -= np.log(y) + special.betaln(y, shape) + y * np.log1p(shape / mean)
        if (ranges := lower != upper).any():
            own = NegativeBinomial(self.mean[ranges], self.shape[ranges])
            chance = own.at_least(lower[ranges]) + own.at_most(upper[ranges]) - 1
            logs[ranges] = np.log(np.maximum(chance, 1e-15))
        return logs

    def wild_chance(self, lower: Array, upper: Array) -> Array:
        return _wild_chance(self.mean, lower, upper)


@dataclass(frozen=True)
class BetaBinomial(Scattered):
    """They are out of these trials."""

    trials: Array

    @property
    def most(self) -> Array:
        return self.trials

    @property
    def _shapes(self) -> tuple[Array, Array]:
        log_odds = Binomial().linear(np.maximum(self.mean / np.maximum(self.trials, 1), 1e-15))
        return beta_binomial.beta_shapes(self.shape, log_odds)

    @property
    def variance(self) -> Array:
        a, b = self._shapes
        return plain_variance(self.mean, self.trials) * (a + b + self.trials) / (a + b + 1)

    def at_least(self, count: Array) -> Array:
        return beta_binomial.range_chance(count, self.trials, self.trials, *self._shapes)

    def at_most(self, count: Array) -> Array:
        return beta_binomial.range_chance(np.zeros(1), count, self.trials, *self._shapes)

    def log_chance(self, lower: Array, upper: Array) -> Array:
        a, b = self._shapes
        logs = beta_binomial.log_chance(lower, self.trials, a, b)
        if (at := lower != upper).any():
            chance = beta_binomial.range_chance(lower[at], upper[at], self.trials[at], a[at], b[at])
            logs[at] = np.log(np.maximum(chance, 1e-300))
        return logs

    def wild_chance(self, lower: Array, upper: Array) -> Array:
        """Half of the time it is the events that are wild, and half of the time the failures."""
        trials = self.trials
        lower, upper = np.minimum(lower, trials), np.minimum(upper, trials)
        sides = (self.mean, lower, upper), (trials - self.mean, trials - upper, trials - lower)
        events, failures = (
            _wild_chance(mean, least, most) / _wild_chance(mean, 0 * trials, trials)
            for mean, least, most in sides
        )
        return (events + failures) / 2


def _wild_chance(mean: Array, lower: Array, upper: Array) -> Array:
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
        trials: Array | None = None,
    ) -> Scatter:
        """By maximum likelihood, with slopes that are not negative.

        Counts under ``least`` could not have been listed.
        """
        from scipy import optimize

        rows, weights = _sample(lower, log_mean)
        lower, upper, log_mean = lower[rows], upper[rows], log_mean[rows]
        trials = None if trials is None else trials[rows]
        design = np.column_stack([np.ones(len(rows)), *([] if X is None else [X[rows]])])

        def logs(log_mean: Array, excess: Array) -> Array:
            counts = Scattered.of(mean_count(log_mean, trials), excess, trials)
            return counts.robust_log_chance(lower, upper, wild, least)

        def loss(values: Array) -> tuple[float, Array]:
            linear, quadratic = np.exp(values[:2])
            at = np.clip(log_mean + design @ values[2:], -100, 100)
            mean = mean_count(at, trials)
            variance = plain_variance(mean, trials)
            excess = linear / variance + quadratic
            up, down = np.exp([_STEP, -_STEP])
            by_mean = (logs(at + _STEP, excess) - logs(at - _STEP, excess)) / (2 * _STEP)
            by_excess = (logs(at, excess * up) - logs(at, excess * down)) / (2 * _STEP)
            by_mean, by_excess = weights * by_mean, weights * by_excess
            by_linear = by_excess * linear / variance / excess
            by_quadratic = by_excess - by_linear
            by_mean -= by_linear * (1 if trials is None else 1 - 2 * mean / trials)
            gradient = [by_linear.sum(), by_quadratic.sum(), *by_mean @ design]
            return -float(weights @ logs(at, excess)), -np.array(gradient)

        slopes = design.shape[1] - 1
        start = np.array([np.log(0.3), np.log(0.1), 0.0, *np.zeros(slopes)])
        bounds = [_LOG_LIMITS, _LOG_LIMITS, (-5, 5), *[(0, 1)] * slopes]
        found = optimize.minimize(loss, start, jac=True, bounds=bounds, tol=1e-7).x
        return cls(np.exp(found[0]), np.exp(found[1]), found[2], found[3:])

    def times(self, factors: Array | float) -> Scatter:
        """With this many times the variance beyond Poisson's."""
        return self._replace(linear=self.linear * factors, quadratic=self.quadratic * factors)

    def around(
        self, log_mean: Array, doubt: Array | float = 0.0, trials: Array | None = None
    ) -> Scattered:
        """New counts, where ``log_mean`` is known only with the variance ``doubt``."""
        doubt = np.minimum(doubt, 20.0)
        if trials is None:
            mean = np.exp(np.clip(log_mean + self.intercept + doubt / 2, -200, 200))
            return Scattered.of(mean, self.linear / mean + (1 + self.quadratic) * np.exp(doubt) - 1)
        scores, weights = np.polynomial.hermite_e.hermegauss(15)
        means = mean_count(log_mean + self.intercept + scores[:, None] * np.sqrt(doubt), trials)
        mean = np.average(means, 0, weights)
        variance = plain_variance(mean, trials)
        spread = np.average((means - mean) ** 2, 0, weights)
        # This much of a beta's excess gives its chance the same variance.
        by_doubt = spread / variance / np.maximum(variance - spread / np.maximum(trials, 1), 1e-100)
        excess = self.linear / variance + (1 + self.quadratic) * (1 + by_doubt) - 1
        return Scattered.of(mean, excess, trials)
