"""The collapsed sampler: independence Metropolis on the few parameters that quadrature leaves.

Proposals do not depend on the state, so a chain's whole run is evaluated in parallel batches.
Adaptation ends before sampling starts, and the chains are then plain Metropolis-Hastings.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from countshrink.custom_samplers.marginal import SortedUnits, Theta, take
from countshrink.custom_samplers.modes import Mode
from countshrink.custom_samplers.proposal import Mixture, fit_mixture, log_sum
from countshrink.custom_samplers.search import lattice_error, search
from countshrink.custom_samplers.sharpen import Sharpened, sharpen
from countshrink.custom_samplers.target import Target
from countshrink.custom_samplers.threads import batch_size, workers
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Array, Observations

#: Told the stage's name and the share of it that is done.
Progress = Callable[[str, float], None]

_GOOD_EFFICIENCY = 0.72
#: Chains take more steps a draw until every parameter has this many effective draws a draw.
_GOOD_MIXING = 0.36
_MAX_ROUNDS, _MAX_STEPS, _BURN_IN = 12, 24, 25


@dataclass
class Chains:
    """Draws shaped (chain, draw, ...), their sampler statistics, and anything that went wrong."""

    hyper: Theta
    stats: dict[str, np.ndarray]
    problems: list[str] = field(default_factory=list)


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
        best = max(modes, key=lambda mode: mode.height)
        masses = np.array([mode.log_mass for mode in modes])
        self.laplace = best.root @ best.root.T
        self.proposal = Mixture.guarded(
            _normalise(masses / 2),
            np.array([mode.mean for mode in modes]),
            np.array([mode.root @ mode.root.T for mode in modes]),
            target.head,
        )
        self.first = self.fitted = self.proposal
        self.rounds: list[tuple[Mixture | Sharpened, int]] = []
        self.z, self.heights, self.cover = np.empty((0, target.size)), np.empty(0), np.empty(0)

    def sharpened(self) -> Sharpened:
        """The proposal to sample with."""
        return sharpen(self.proposal, self.z, self.heights, self.cover, self.target.ridge)

    def learn(self, source: Mixture | Sharpened, z: Array, heights: Array) -> None:
        """Refit, given new draws from ``source``."""
        self.rounds.append((source, len(z)))
        latest = source.log_density(self.z) + np.log(len(z))
        every = log_sum(np.array([q.log_density(z) + np.log(n) for q, n in self.rounds]))
        self.cover = np.append(np.logaddexp(self.cover, latest), every)
        self.z, self.heights = np.vstack([self.z, z]), np.append(self.heights, heights)
        log_weights = self.heights - self.cover
        # While a few draws carry all the weight, cap them, so that the fit moves gradually.
        cap = np.sort(log_weights)[-min(2 * self.target.size + 4, np.isfinite(log_weights).sum())]
        if _efficiency(log_weights) * len(log_weights) < 20 * self.target.size:
            log_weights = np.minimum(log_weights, cap)
        weights = _normalise(log_weights)
        fitted = fit_mixture(self.z, weights, self.target.head, self.laplace)
        # Each fit has gaps of its own, where a chain would stick. The others fill them.
        blend = Mixture.blend((0.4, fitted), (0.15, self.fitted), (0.45, self.first))
        self.proposal, self.fitted = blend.reweighted(self.z, weights), fitted

    def run(self, least: int, progress: Progress) -> None:
        """Adapt on at least this many draws."""
        size, history = max(64 * max(self.target.size, 4), least // 4), [0.0, 0.0]
        for done in range(_MAX_ROUNDS):
            progress("Adapting", done / _MAX_ROUNDS)
            z = self.proposal.draw(size, self.rng)
            heights = self.target(z)
            history.append(_efficiency(heights - self.proposal.log_density(z)))
            self.learn(self.proposal, z, heights)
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
    batches: list[Array] = []
    steps, refits, proposal = 1, 2, adaptation.sharpened()
    while True:
        while len(batches) < steps:
            z, log_proposal = proposal.draw(chains * length, rng, target.run)
            heights, size = np.empty(len(z)), max(512, 2_000_000 // target.work)
            for start in range(0, len(z), size):
                progress("Sampling", (len(batches) + start / len(z)) / steps)
                heights[start : start + size] = target(z[start : start + size])
            log_weights = heights - log_proposal
            batch = np.column_stack([heights, log_weights, rng.standard_exponential(len(z)), z])
            batches.append(batch.reshape(chains, length, -1))
        run = np.concatenate(batches, axis=1)
        held = np.array([_metropolis(chain[:, 1], chain[:, 2]) for chain in run])
        kept = np.take_along_axis(run, held[:, steps - 1 :: steps][:, _BURN_IN:, None], axis=1)
        mixing = _mixing(target, kept[..., 3:])
        if mixing >= _GOOD_MIXING or steps == _MAX_STEPS:
            moved = (held == np.arange(length * steps)).reshape(chains, -1, steps)[:, _BURN_IN:]
            stats = {"lp": kept[..., 0], "acceptance_rate": moved.mean(2)}
            return kept[..., 3:], stats | {"n_steps": np.full((chains, draws), steps)}, mixing
        if refits and mixing < 0.15:
            # The run found weight that adaptation missed, so it counts as adaptation.
            run = run.reshape(-1, run.shape[2])[-20_000:]
            adaptation.learn(proposal, run[:, 3:], run[:, 0])
            batches, refits, proposal = [], refits - 1, adaptation.sharpened()
            continue
        steps = min(math.ceil(steps * min(_GOOD_MIXING / (mixing + 1e-9), 2)), _MAX_STEPS)


def sample(
    hierarchy: Hierarchy,
    data: Observations,
    *,
    draws: int,
    tune: int | None,
    chains: int,
    cores: int | None,
    rng: np.random.Generator,
    progress: Progress = lambda stage, share: None,
) -> Chains:
    """Draw the hyperparameters and coefficients. ``tune`` is the least adaptation per chain."""
    problems = []
    with workers(cores) as run:
        target = Target(hierarchy, data, run)
        z, stats = np.zeros((chains * draws, 0)), dict[str, np.ndarray]()
        if target.size:
            progress("Finding the modes", 0.0)
            peaks, exact = search(target, data)
            adaptation = _Adaptation(target, [mode for peak in peaks for mode in peak], rng)
            adaptation.run((tune or 0) * chains, progress)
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
    return Chains(hyper, stats, problems)


def draw_units(
    hierarchy: Hierarchy,
    data: Observations,
    theta: Theta,
    seed: np.random.SeedSequence,
    cores: int | None = None,
) -> tuple[Array, Array]:
    """``log u`` and ``lam`` from their exact conditional, a row for each member of ``theta``."""
    units = SortedUnits(data, theta["coef"].mean(0))
    log_u, lam = np.empty((2, len(theta["alpha"]), len(data)))

    def part(span: slice) -> None:
        stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, span.start))
        rng = np.random.default_rng(stream)
        units.draw(hierarchy, take(theta, span), rng, log_u[span], lam[span])

    with workers(cores) as run:
        run(part, len(lam), batch_size(len(data)))
    return log_u, lam
