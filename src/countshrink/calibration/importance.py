"""Adaptive importance sampling, for a few parameters that are standard normal a priori."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.common.arrays import Array

#: For each parameter: the draws in a round, and how many must be effective to refit the proposal.
_DRAWS, _EFFECTIVE = 36, 6
_MOST_ROUNDS, _DEGREES_OF_FREEDOM = 40, 6
_POWERS = np.geomspace(1, 1e-14, 48)[:, None]


class WeightedSample(NamedTuple):
    """Points shaped (draw, parameter). Their mean weight estimates the marginal likelihood."""

    points: Array
    log_weights: Array

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, up to a constant that all samples share."""
        return float(np.logaddexp.reduce(self.log_weights) - np.log(len(self.points)))

    def resampled(self, count: int) -> Array:
        """This many points of equal weight."""
        totals = special.softmax(self.log_weights).cumsum()
        return self.points[totals.searchsorted((np.arange(count) + 0.5) / count)]


def _effective(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights.sum(-1) ** 2 / (weights**2).sum(-1)


def _propose(rng: np.random.Generator, mean: Array, covariance: Array) -> WeightedSample:
    """Draws of a Student distribution, weighted to stand for the prior."""
    size = len(mean)
    degrees = _DEGREES_OF_FREEDOM
    root = np.linalg.cholesky(covariance)
    white = rng.standard_normal((_DRAWS * size, size))
    white /= np.sqrt(rng.chisquare(degrees, (len(white), 1)) / degrees)
    points = mean + white @ root.T
    power = (degrees + size) / 2
    log_proposal = special.gammaln(power) - special.gammaln(degrees / 2)
    log_proposal -= size / 2 * np.log(degrees / 2) + np.log(root.diagonal()).sum()
    log_proposal -= power * np.log1p((white**2).sum(1) / degrees)
    return WeightedSample(points, -(points**2).sum(1) / 2 - log_proposal)


def _moments(sample: WeightedSample) -> tuple[Array, Array]:
    """The mean and covariance, under weights flattened until enough of the draws count."""
    trials = _POWERS * sample.log_weights
    least = _EFFECTIVE * sample.points.shape[1]
    weights = special.softmax(trials[np.argmax(_effective(trials) >= least)])
    mean = weights @ sample.points
    gaps = sample.points - mean
    return mean, (weights * gaps.T) @ gaps


def sample(log_likelihood: Callable[[Array], Array], size: int, enough: float) -> WeightedSample:
    """The posterior of ``size`` parameters, once ``enough`` draws are effective.

    One likelihood always gives the same sample.
    """
    rng = np.random.default_rng(0)
    mean = np.zeros(size)
    covariance = np.eye(size)
    found = WeightedSample(np.zeros((0, size)), np.zeros(0))
    for _ in range(_MOST_ROUNDS):
        points, log_weights = _propose(rng, mean, covariance)
        latest = WeightedSample(points, log_weights + log_likelihood(points))
        together = WeightedSample(*map(np.concatenate, zip(found, latest, strict=True)))
        found = max(together, latest, key=lambda one: float(_effective(one.log_weights)))
        if _effective(found.log_weights) >= enough:
            break
        mean, refitted = _moments(found)
        covariance = 0.9 * refitted + 0.1 * covariance
    return found
