"""The collapsed sampler: independence Metropolis on the few parameters that quadrature leaves.

Proposals do not depend on the state, so a chain's whole run is evaluated in parallel batches.
Adaptation ends before sampling starts, and the chains are then plain Metropolis-Hastings.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from countshrink import memory
from countshrink.custom_samplers.collapsed.modes import Mode
from countshrink.custom_samplers.collapsed.proposal import Mixture, fit_mixture, log_sum
from countshrink.custom_samplers.collapsed.search import lattice_error, search
from countshrink.custom_samplers.collapsed.sharpen import Sharpened, sharpen
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.custom_samplers.interface import Draws, Request, Stream
from countshrink.custom_samplers.numerics.threads import workers
from countshrink.custom_samplers.progress import Progress, progress_bar
from countshrink.models.observations import Array

_GOOD_EFFICIENCY = 0.72
#: Chains take more steps a draw until every parameter has this many effective draws a draw.
_GOOD_MIXING = 0.36
_MAX_ROUNDS, _MAX_STEPS, _BURN_IN = 12, 24, 25


class _Proposals(NamedTuple):
    """Proposals shaped (chain, step, ...), with all that Metropolis needs to decide on them."""

    z: Array
    log_posterior: Array
    log_weight: Array
    exponential: Array


def _normalise(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _efficiency(log_weights: Array) -> float:
    """Importance sampling's effective draws per draw."""
    return float(1 / (len(log_weights) * (_normalise(log_weights) ** 2).sum()))


class _Adaptation:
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
        self.z, self.log_posteriors, self.log_proposals = (
            np.empty((0, target.size)),
            np.empty(0),
            np.empty(0),
        )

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
        self.proposal, self.fitted = blend.reweighted(self.z, weights), fitted

    def run(self, least: int, progress: Progress) -> None:
        """Adapt on at least this many draws."""
        size, history = max(64 * max(self.target.size, 4), least // 4), [0.0, 0.0]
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


def _metropolis(log_weights: Array, exponentials: Array) -> np.ndarray:
    """Which proposal one chain holds after each step."""
    held, state, current = [], 0, -math.inf
    pairs = zip(log_weights.tolist(), (log_weights + exponentials).tolist(), strict=True)
    for k, (weight, threshold) in enumerate(pairs):
        if threshold > current:
            state, current = k, weight
        held.append(state)
    return np.array(held)


def _mixing(target: Target, z: Array) -> float:
    """The least bulk effective sample size a draw."""
    from arviz_stats.base import array_stats

    if z.shape[1] < 50:
        return 1.0
    theta = target.theta(z.reshape(-1, target.size))[0]
    columns = np.column_stack(list(theta.values())).T.reshape(-1, *z.shape[:2])
    moving = columns[np.ptp(columns, axis=(1, 2)) > 0]
    return (
        float(array_stats.ess(moving, method="bulk").min() / z[..., 0].size) if len(moving) else 0
    )


def _run_chains(
    adaptation: _Adaptation, chains: int, draws: int, progress: Progress
) -> tuple[Array, dict[str, np.ndarray], float]:
    """The chains' states, their statistics, and how well they mixed."""
    target, rng, length = adaptation.target, adaptation.rng, _BURN_IN + draws
    batches: list[_Proposals] = []
    steps, refits, proposal = 1, 2, adaptation.sharpened()
    while True:
        while len(batches) < steps:
            z, log_proposal = proposal.draw(chains * length, rng, target.run)
            log_posterior, size = np.empty(len(z)), max(512, 2_000_000 // target.work)
            for start in range(0, len(z), size):
                progress("Sampling", (len(batches) + start / len(z)) / steps)
                log_posterior[start : start + size] = target(z[start : start + size])
            fields = (
                z,
                log_posterior,
                log_posterior - log_proposal,
                rng.standard_exponential(len(z)),
            )
            batches.append(_Proposals(*(v.reshape(chains, length, *v.shape[1:]) for v in fields)))
        run = _Proposals(*(np.concatenate(parts, axis=1) for parts in zip(*batches, strict=True)))
        held = np.array(list(map(_metropolis, run.log_weight, run.exponential)))
        kept = np.arange(chains)[:, None], held[:, steps - 1 :: steps][:, _BURN_IN:]
        mixing = _mixing(target, run.z[kept])
        if mixing >= _GOOD_MIXING or steps == _MAX_STEPS:
            moved = (held == np.arange(length * steps)).reshape(chains, -1, steps)[:, _BURN_IN:]
            stats = {"lp": run.log_posterior[kept], "acceptance_rate": moved.mean(2)}
            return run.z[kept], stats | {"n_steps": np.full((chains, draws), steps)}, mixing
        if refits and mixing < 0.15:
            # The run found weight that adaptation missed, so it counts as adaptation.
            z, log_posterior = np.concatenate(run.z), run.log_posterior.ravel()
            adaptation.learn(proposal, z[-20_000:], log_posterior[-20_000:])
            batches, refits, proposal = [], refits - 1, adaptation.sharpened()
            continue
        steps = min(math.ceil(steps * min(_GOOD_MIXING / (mixing + 1e-9), 2)), _MAX_STEPS)


def sample(request: Request) -> Draws:
    """Draw the hyperparameters and coefficients. ``tune`` is the least adaptation per chain."""
    request.refuse_options()
    hierarchy, data, settings = request.hierarchy, request.data, request.settings
    chains, draws, problems, start = settings.chains, settings.draws, [], time.perf_counter()
    with workers(request.cores) as run, progress_bar(request.progressbar) as progress:
        target = Target(hierarchy, data, run)
        z, stats = np.zeros((chains * draws, 0)), dict[str, np.ndarray]()
        if target.size:
            progress("Finding the modes", 0.0)
            peaks, exact = search(target, data)
            modes = [mode for peak in peaks for mode in peak]
            adaptation = _Adaptation(target, modes, settings.rng(Stream.SAMPLER))
            adaptation.run((settings.tune or 0) * chains, progress)
            z, stats, mixing = _run_chains(adaptation, chains, draws, progress)
            z = z.reshape(-1, target.size)
            if mixing < 0.1:
                problems.append("the proposal does not fit the posterior")
            probes = z[:: max(len(z) // 8, 1)]
            if target.terms is not exact and lattice_error(target, exact, probes) > 0.1:
                problems.append("the lattice that stands in for the units is too coarse")
        theta = target.theta(z)[0]
    hyper = {
        name: theta[name].reshape(chains, draws, *theta[name].shape[1:])
        for name in (*hierarchy.names, "coef")
    }
    return Draws(hyper, stats, problems, time.perf_counter() - start)
