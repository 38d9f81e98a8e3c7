"""Intervals that cover every true rate, and are short where the fitted population is dense.

For each mean, the test rejects the counts with the least ratio of Poisson probability to the
population's predictive probability (Pratt 1963; Yu and Hoff 2018). An interval is the hull of the
means that accept its count. Any population gives that coverage, so a few gammas stand for ours.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.common.threads import workers
from countshrink.custom_samplers.interface import Stream
from countshrink.models.likelihoods.poisson import POISSON
from countshrink.models.observations import Observations
from countshrink.result import Result

#: The shares of the population at which its gammas first part.
_CUTS = (0.1, 0.5, 0.9, 0.98)
#: A very wide gamma gives every count some probability, however far out it lies.
_GUARD_WEIGHT, _GUARD_SHAPE, _GUARD_MEAN = 0.03, 0.03, 1e14
#: The work for each end, whatever the count: rival counts tried, and halvings of two brackets.
_SCANNED, _COUNT_HALVINGS, _MEAN_HALVINGS = 40, 8, 36


class Gammas(NamedTuple):
    """A mixture of gamma distributions."""

    weights: Array
    shapes: Array
    means: Array

    @classmethod
    def fitted_to(cls, values: Array) -> Gammas:
        """By expectation and maximisation on sorted values, with Minka's estimate of a shape."""
        part = np.searchsorted(_CUTS, (np.arange(len(values)) + 0.5) / len(values))
        shares = 1.0 * (part == np.arange(len(_CUTS) + 1)[:, None])
        logs = np.log(values)
        for _ in range(100):
            shares += 1e-12
            sizes = shares.sum(1)
            means = shares @ values / sizes
            gap = np.maximum(np.log(means) - shares @ logs / sizes, 1e-6)
            shapes = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
            scale = np.log(sizes) + shapes * np.log(shapes / means) - special.gammaln(shapes)
            densities = scale[:, None] + np.outer(shapes, logs) - np.outer(shapes / means, values)
            shares = special.softmax(densities, axis=0)
        return cls(
            np.append((1 - _GUARD_WEIGHT) * sizes / sizes.sum(), _GUARD_WEIGHT),
            np.append(shapes, _GUARD_SHAPE),
            np.append(means, _GUARD_MEAN),
        )


class _Predictive:
    """The counts of rows whose means are ``sizes`` times a draw from the population."""

    def __init__(self, population: Gammas, sizes: Array) -> None:
        weights, self.shapes, means = (values[:, None] for values in population)
        odds = sizes * means / self.shapes
        self.log_shares = -np.log1p(1 / odds)
        self.constants = (
            np.log(weights) - special.gammaln(self.shapes) - self.shapes * np.log1p(odds)
        )

    def log_moment(self, y: Array) -> Array:
        """``log(y! p(y))``, which is convex in ``y``."""
        terms = self.constants + special.gammaln(y + self.shapes) + y * self.log_shares
        top = terms.max(0)
        return top + np.log(np.exp(terms - top).sum(0))


@dataclass
class _End:
    """The search for one end of each interval: the upper if ``side`` is 1, and the lower if -1.

    The log ratio is concave in the count. So a mean on this side rejects ``y`` with all counts
    behind it, and with those from some rival count onward, a number of ``steps`` to this side.
    """

    predictive: _Predictive
    y: Array
    truncated: int
    side: int

    def __post_init__(self) -> None:
        self.own = self.predictive.log_moment(self.y)

    def tie(self, steps: Array) -> Array:
        """The log mean at which the rival has the same ratio as ``y``."""
        rival = np.maximum(self.y + self.side * steps, self.truncated)
        return (self.predictive.log_moment(rival) - self.own) / (rival - self.y)

    def p_value(self, steps: Array, log_mean: Array) -> Array:
        """The chance of the counts that are no more acceptable than ``y``."""
        mean = np.exp(log_mean)
        rival = self.y + self.side * steps
        low, high = (self.y, rival) if self.side > 0 else (rival, self.y)
        at_least = POISSON.at_least
        return 1 - at_least(low + 1, mean, self.truncated) + at_least(high, mean, self.truncated)

    def find(self, alpha: float) -> Array:
        """The furthest mean whose p-value is over ``alpha``."""
        y = self.y
        # By Markov's inequality an accepted count has a ratio over alpha, and Chernoff's bound
        # then limits the mean.
        depth = np.maximum(special.gammaln(y + 1) - self.own, 0) - np.log(alpha / 2)
        reach = np.sqrt(2 * y * depth) + 2 * depth
        span = np.ceil(reach + 6 * np.sqrt(y + reach))
        span = span if self.side > 0 else np.minimum(span, np.ceil(y - self.truncated))
        limit = np.log(np.maximum(y + self.side * reach, 1e-12))
        # The p-value peaks where a rival ties. It need not fall steadily, so all peaks are scanned.
        accepted = np.ones(len(y))
        rejected = np.maximum(np.ceil(span / _SCANNED), 2)
        for k in range(1, _SCANNED + 1):
            steps, beyond = (np.ceil(span * j / _SCANNED) for j in (k, k + 1))
            passes = self.p_value(steps, self.tie(steps)) > alpha
            accepted = np.where(passes, steps, accepted)
            rejected = np.where(passes, np.maximum(beyond, steps + 1), rejected)
        for _ in range(_COUNT_HALVINGS):
            steps = np.minimum((accepted + rejected) // 2, span)
            passes = (steps == accepted) | (self.p_value(steps, self.tie(steps)) > alpha)
            accepted = np.where(passes, steps, accepted)
            rejected = np.where(passes, rejected, steps)
        inner = self.tie(accepted)
        outer = np.where(rejected > span, limit, self.tie(np.minimum(rejected, span)))
        for _ in range(_MEAN_HALVINGS):
            middle = (inner + outer) / 2
            passes = self.p_value(accepted + 1, middle) > alpha
            inner = np.where(passes, middle, inner)
            outer = np.where(passes, outer, middle)
        return np.exp(outer)


def mean_intervals(
    lower: Array, upper: Array, sizes: Array, population: Gammas, truncated: int, ci_prob: float
) -> Array:
    """The two ends for each count's mean. A censored count takes in those of all its range."""
    ends = np.array([np.zeros(len(sizes)), np.full(len(sizes), np.inf)])
    for end, y, side, has_end in zip(
        ends, (lower, upper), (-1, 1), (lower > truncated, upper < np.inf), strict=True
    ):
        search = _End(_Predictive(population, sizes[has_end]), y[has_end], truncated, side)
        end[has_end] = search.find(1 - ci_prob)
    return ends


def _population(result: Result) -> tuple[Array, Gammas]:
    """Each row's size, and the population of means over sizes.

    A row's own count shapes its effects, so they are left out of its size, and count as spread.
    """
    posterior, data, theta = result.posterior, result.data, result.posterior.theta
    rng = result.settings.rng(Stream.EXACT_INTERVALS)
    coef = theta["coef"].mean(0)
    some = data[rng.integers(len(data), size=200)]
    draws = np.arange(400) * posterior.size // 400
    lam = posterior.draw_population(some, draws, rng)
    logs = np.log(np.maximum(lam, 1e-300)) + (theta["coef"][draws] - coef) @ some.X.T
    for term in data.effects.terms if data.effects else ():
        if term.usual and not term.in_baseline:
            logs += theta[term.sigma_name][draws, None] * rng.standard_normal(logs.shape)
    effects = theta["effects"].mean(0, dtype=float) if data.effects else None
    sizes = data.at_baseline.eta(coef, effects)
    pooled = (data.midpoint.sum() + 0.5) / sizes.sum()
    quantiles = np.sort(logs, axis=None)[20::40] - np.log(pooled)
    return sizes * pooled, Gammas.fitted_to(np.exp(np.clip(quantiles, -12, 12)))


def _for_proportions(data: Observations, ci_prob: float) -> Array:
    """Clopper and Pearson's, where each end is the proportion at which its test just rejects."""
    tail = (1 - ci_prob) / 2
    if not data.truncated:
        limits = data.chances.confidence_limits(data.lower, data.upper, np.c_[[tail, 1 - tail]])
        return limits / data.exposure
    low, high = np.zeros((2, len(data))), np.ones((2, len(data)))
    for _ in range(2 * _MEAN_HALVINGS):
        middle = (low + high) / 2
        means = middle * data.exposure
        too_low = [
            data.chances.at_least(data.lower, means[0], data.truncated) < tail,
            data.chances.at_most(data.upper, means[1], data.truncated) > tail,
        ]
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return np.array([low[0], high[1]])


def exact_intervals(result: Result, ci_prob: float) -> Array:
    """The two ends for each fitted row's rate."""
    data = result.data
    if data.likelihood.has_trials:
        return _for_proportions(data, ci_prob)
    if ci_prob not in result.exact_ends:
        (sizes, population) = _population(result)

        def part(span: slice) -> Array:
            rows = data.lower[span], data.upper[span], sizes[span]
            return mean_intervals(*rows, population, data.truncated, ci_prob)

        with workers(result.cores) as run:
            result.exact_ends = {ci_prob: np.hstack(run(part, len(data), 4096)) / data.exposure}
    return result.exact_ends[ci_prob]
