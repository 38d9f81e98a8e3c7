"""The hyperparameters' independence proposal: Student mixtures, on scales with short tails.

A ``sigma`` or a spread that may vanish has a long tail in its logarithm, and a short one in a root.
So has the log ratio of two that can trade places, and not the angle between them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.collapsed.proposal import Mixture, fit_mixture
from countshrink.custom_samplers.field.hyperparameters import HyperSpace
from countshrink.custom_samplers.field.parts import Part

#: No power is so large that the proposal's tail could be shorter than a vanishing sigma's.
_POWERS = np.linspace(-0.95, 0.95, 20)
#: A sigma's first power, and its least. Chains that have not yet seen it vanish would give it one
#: near 0, and then stick wherever it does.
_SIGMA_POWER, _LEAST_SIGMA_POWER = 0.5, 0.35


def _to_scores(positions: Array, ratios: list[int]) -> tuple[Array, Array]:
    """Each log ratio of variances as the normal score of its angle, and the log Jacobian."""
    scores = positions.copy()
    half = positions[:, ratios] / 2
    found = -np.sign(half) * special.ndtri(np.arctan(np.exp(-np.abs(half))) * 2 / np.pi)
    scores[:, ratios] = found
    return scores, (found**2 / 2 - np.logaddexp(half, -half)).sum(1)


def _from_scores(scores: Array, ratios: list[int]) -> Array:
    positions = scores.copy()
    found = np.clip(scores[:, ratios], -30, 30)
    angles = special.ndtr(-np.abs(found)) * np.pi / 2
    positions[:, ratios] = -2 * np.sign(found) * np.log(np.tan(angles))
    return positions


def _best_powers(centred: Array) -> Array:
    """For each column of logarithms, Box and Cox's power of greatest normal likelihood."""
    powers = _POWERS[:, None, None]
    return _POWERS[(np.expm1(powers * centred) / powers).var(1).argmin(0)]


def _students(mean: Array, covariance: Array, ratios: list[int]) -> Mixture:
    """One Student distribution, with a wider one that reaches every angle."""
    single = Mixture.guarded(np.ones(1), mean[None], covariance[None], len(mean))
    wide = 1.3 * covariance
    wide[ratios, ratios] = np.maximum(wide[ratios, ratios], 1.0)
    guard = replace(single, roots=np.linalg.cholesky([wide, wide]), freedom=np.full(2, 4.0))
    return Mixture.blend((0.7, single), (0.3, guard))


class Proposal(NamedTuple):
    """``mixture`` is over ``expm1(powers * (scores - origin)) / powers``.

    The scores are the ``part``'s columns of a position, of which ``ratios`` are transformed.
    """

    part: Part
    mixture: Mixture
    ratios: list[int]
    #: Which of the columns are log sigmas.
    sigmas: Mask
    origin: Array
    powers: Array
    #: A root of the positions' covariance, for random-walk steps.
    root: Array

    @classmethod
    def around(cls, mean: Array, root: Array, space: HyperSpace, part: Part) -> Proposal:
        """The proposal for one part, from a normal approximation of all."""
        columns = part.columns
        mean, root = mean[columns], np.linalg.cholesky(root[columns] @ root[columns].T)
        ratios = np.flatnonzero(np.isin(columns, space.ratios)).tolist()
        sigmas = np.isin(columns, space.log_sigmas)
        powers = np.where(sigmas, _SIGMA_POWER, 1e-6)
        origin, *shifted = _to_scores(np.vstack([mean, mean + 0.01 * root.T]), ratios)[0]
        gaps = (shifted - origin) / 0.01
        covariance = gaps.T @ gaps
        mixture = _students(-powers * np.minimum(covariance.diagonal(), 1) / 2, covariance, ratios)
        return cls(part, mixture, ratios, sigmas, origin, powers, root)

    def refitted(self, positions: Array) -> Proposal:
        """The proposal from the chains' positions, unless they have hardly moved."""
        positions = positions[:, self.part.columns]
        distinct = len(np.unique(positions, axis=0))
        scores = _to_scores(positions, self.ratios)[0]
        origin = scores.mean(0)
        size = scores.shape[1]
        if distinct < 8 * size:
            return self
        powers = _best_powers(scores - origin)
        powers[self.ratios] = 1e-6
        powers[self.sigmas] = np.maximum(powers[self.sigmas], _LEAST_SIGMA_POWER)
        scaled = np.expm1(powers * (scores - origin)) / powers
        covariance, spread = (np.atleast_2d(np.cov(values.T)) for values in (scaled, positions))
        covariance += np.diag(np.diag(covariance)) * size / distinct
        mixture = _students(scaled.mean(0), covariance, self.ratios)
        # A chain's states are worth about a third as many independent draws as its moves.
        if (worth := distinct // 3) > 20 * size:
            thinned = scaled[np.linspace(0, len(scaled) - 1, worth).astype(int)]
            fitted = fit_mixture(thinned, np.full(worth, 1 / worth), size, covariance)
            mixture = Mixture.blend((0.4, fitted), (0.6, mixture))
        root = np.linalg.cholesky(spread + 1e-3 * np.diag(np.diag(spread)))
        return self._replace(mixture=mixture, origin=origin, powers=powers, root=root)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Up to this many values of the columns. Draws that no position maps to are left out."""
        scaled = self.powers * self.mixture.draw(count, rng)
        scores = self.origin + np.log1p(scaled[(scaled > -1).all(1)]) / self.powers
        return _from_scores(scores, self.ratios)

    def log_density(self, positions: Array) -> Array:
        """The log density at each row of such values, less a constant."""
        scores, log_jacobian = _to_scores(positions, self.ratios)
        logs = self.powers * (scores - self.origin)
        return self.mixture.log_density(np.expm1(logs) / self.powers) + logs.sum(1) + log_jacobian
