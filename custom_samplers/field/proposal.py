"""The hyperparameters' independence proposal: Student mixtures on scales of Box and Cox.

A ``sigma`` or a spread that may vanish has a long tail in its logarithm, and a short one in a root.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.custom_samplers.collapsed.proposal import Mixture, fit_mixture
from countshrink.models.observations import Array

#: No power is so large that the proposal's tail could be shorter than a vanishing sigma's.
_POWERS = np.linspace(-0.65, 0.65, 14)


def _best_powers(centred: Array) -> Array:
    """For each column of logarithms, the power of greatest normal likelihood."""
    powers = _POWERS[:, None, None]
    return _POWERS[(np.expm1(powers * centred) / powers).var(1).argmin(0)]


class Proposal(NamedTuple):
    """``mixture`` is over ``expm1(powers * (position - origin)) / powers``."""

    mixture: Mixture
    origin: Array
    powers: Array
    #: A root of the positions' covariance, for random-walk steps.
    root: Array

    @classmethod
    def around(cls, mean: Array, root: Array) -> Proposal:
        """The proposal from a normal approximation."""
        size = len(mean)
        mixture = Mixture.guarded(np.ones(1), np.zeros((1, size)), (root @ root.T)[None], size)
        return cls(mixture, mean, np.full(size, 1e-6), root)

    def refitted(self, positions: Array) -> Proposal:
        """The proposal from the chains' positions, with this one as a little prior knowledge."""
        distinct, origin = len(np.unique(positions, axis=0)), positions.mean(0)
        size, centred = len(origin), positions - origin
        if distinct < 5 * size + 5:
            return self._replace(origin=origin) if distinct > size else self
        powers = _best_powers(centred)
        scaled = np.expm1(powers * centred) / powers
        # A chain's states are worth fewer independent draws than its moves, by about this much.
        thinned = scaled[np.linspace(0, len(scaled) - 1, max(distinct // 2, 5 * size)).astype(int)]
        covariance = np.atleast_2d(np.cov(scaled.T))
        covariance += np.diag(np.diag(covariance)) * size / distinct
        single = Mixture.guarded(np.ones(1), scaled.mean(0)[None], covariance[None], size)
        fitted = fit_mixture(thinned, np.full(len(thinned), 1 / len(thinned)), size, covariance)
        mixture = Mixture.blend((0.7, fitted), (0.3, single))
        return Proposal(mixture, origin, powers, np.linalg.cholesky(covariance))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Up to this many positions. Draws that no position maps to are left out."""
        scaled = self.powers * self.mixture.draw(count, rng)
        return self.origin + np.log1p(scaled[(scaled > -1).all(1)]) / self.powers

    def log_density(self, positions: Array) -> Array:
        """The log density at each row, less a constant."""
        logs = self.powers * (positions - self.origin)
        return self.mixture.log_density(np.expm1(logs) / self.powers) + logs.sum(1)
