"""Fit the independence proposal to the posterior, from its modes."""

from __future__ import annotations

import numpy as np

from countshrink.common import memory
from countshrink.common.arrays import Array
from countshrink.custom_samplers.collapsed.modes import Mode
from countshrink.custom_samplers.collapsed.proposal import Mixture, fit_mixture, log_sum
from countshrink.custom_samplers.collapsed.sharpen import Sharpened, sharpen
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.custom_samplers.progress import Progress

_GOOD_EFFICIENCY = 0.72
_MAX_ROUNDS = 12


def _normalise(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _efficiency(log_weights: Array) -> float:
    """Importance sampling's effective draws per draw."""
    return float(1 / (len(log_weights) * (_normalise(log_weights) ** 2).sum()))


class Adaptation:
    """Adaptive multiple importance sampling: every round's draws inform each later proposal."""

    def __init__(self, target: Target, modes: list[Mode], rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        best = max(modes, key=lambda mode: mode.log_posterior)
        masses = np.array([mode.log_mass for mode in modes])
        self.laplace = best.root @ best.root.T
        self.proposal = Mixture.guarded(
            _normalise(masses / 2),
            np.array([mode.mean for mode in modes]),
            np.array([mode.root @ mode.root.T for mode in modes]),
            target.hyperparameters,
        )
        self.first = self.fitted = self.proposal
        self.rounds: list[tuple[Mixture | Sharpened, int]] = []
        self.z = np.empty((0, target.size))
        self.log_posteriors = np.empty(0)
        self.log_proposals = np.empty(0)

    def sharpened(self) -> Sharpened:
        """The proposal to sample with."""
        return sharpen(
            self.proposal, self.z, self.log_posteriors, self.log_proposals, self.target.ridge
        )

    def learn(self, source: Mixture | Sharpened, z: Array, log_posteriors: Array) -> None:
        """Refit, given new draws from ``source``."""
        # Refitting holds three copies of every draw for each component, of which it may add 15.
        memory.require(
            3 * (len(self.proposal.shares) + 15) * (self.z.size + z.size),
            f"Adapting to {self.target.size:,} parameters",
            "Ask for a smaller tune, or with many covariates use the field sampler.",
        )
        self.rounds.append((source, len(z)))
        latest = source.log_density(self.z) + np.log(len(z))
        every = log_sum(np.array([q.log_density(z) + np.log(n) for q, n in self.rounds]))
        self.log_proposals = np.append(np.logaddexp(self.log_proposals, latest), every)
        self.z, self.log_posteriors = (
            np.vstack([self.z, z]),
            np.append(self.log_posteriors, log_posteriors),
        )
        log_weights = self.log_posteriors - self.log_proposals
        # While a few draws carry all the weight, cap them, so that the fit moves gradually.
        cap = np.sort(log_weights)[-min(2 * self.target.size + 4, np.isfinite(log_weights).sum())]
        if _efficiency(log_weights) * len(log_weights) < 20 * self.target.size:
            log_weights = np.minimum(log_weights, cap)
        weights = _normalise(log_weights)
        fitted = fit_mixture(self.z, weights, self.target.hyperparameters, self.laplace)
        # Each fit has gaps of its own, where a chain would stick. The others fill them.
        blend = Mixture.blend((0.4, fitted), (0.15, self.fitted), (0.45, self.first))
        self.proposal = blend.reweighted(self.z, weights)
        self.fitted = fitted

    def run(self, least: int, progress: Progress) -> None:
        """Adapt on at least this many draws."""
        size = max(64 * max(self.target.size, 4), least // 4)
        history = [0.0, 0.0]
        for done in range(_MAX_ROUNDS):
            progress("Adapting", done / _MAX_ROUNDS)
            z = self.proposal.draw(size, self.rng)
            log_posteriors = self.target(z)
            history.append(_efficiency(log_posteriors - self.proposal.log_density(z)))
            self.learn(self.proposal, z, log_posteriors)
            # Past some point a second step a draw costs less than a better proposal.
            stalled = done >= 3 and 0.35 < history[-1] < history[-3] + 0.08
            stalled |= history[-1] > 0.4 and len(self.z) > 2500
            if done and len(self.z) >= least and (history[-1] > _GOOD_EFFICIENCY or stalled):
                break
