"""The collapsed sampler: independence Metropolis on the few parameters that quadrature leaves.

Proposals do not depend on the state, so a chain's whole run is evaluated in parallel batches.
Adaptation ends before sampling starts, and the chains are then plain Metropolis-Hastings.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.common.threads import workers
from countshrink.custom_samplers.collapsed.adaptation import Adaptation
from countshrink.custom_samplers.collapsed.search import search, shortcut_error
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.custom_samplers.interface import Draws, Request, Stream
from countshrink.custom_samplers.progress import Progress, progress_bar

#: Chains take more steps a draw until every parameter has this many effective draws a draw.
_GOOD_MIXING = 0.36
#: Below this a second step pays, since the search and the units' draws cost more than a step.
_GOOD_AT_ONCE = 0.5
_MAX_STEPS, _BURN_IN = 24, 25


class _Proposals(NamedTuple):
    """Proposals shaped (chain, step, ...), with all that Metropolis needs to decide on them."""

    z: Array
    log_posterior: Array
    log_weight: Array
    exponential: Array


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
    adaptation: Adaptation, chains: int, draws: int, progress: Progress
) -> tuple[Array, dict[str, np.ndarray], float]:
    """The chains' states, their statistics, and how well they mixed."""
    target = adaptation.target
    rng = adaptation.rng
    length = _BURN_IN + draws
    batches: list[_Proposals] = []
    steps = 1
    refits = 2
    proposal = adaptation.sharpened()
    while True:
        while len(batches) < steps:
            z, log_proposal = proposal.draw(chains * length, rng, target.run)
            log_posterior = np.empty(len(z))
            size = max(512, 2_000_000 // target.likelihood.work)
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
        wanted = _GOOD_AT_ONCE if steps == 1 else _GOOD_MIXING
        if mixing >= wanted or steps == _MAX_STEPS:
            moved = (held == np.arange(length * steps)).reshape(chains, -1, steps)[:, _BURN_IN:]
            stats = {"lp": run.log_posterior[kept], "acceptance_rate": moved.mean(2)}
            return run.z[kept], stats | {"n_steps": np.full((chains, draws), steps)}, mixing
        if refits and mixing < 0.15:
            # The run found weight that adaptation missed, so it counts as adaptation.
            z = np.concatenate(run.z)
            log_posterior = run.log_posterior.ravel()
            adaptation.learn(proposal, z[-20_000:], log_posterior[-20_000:])
            batches = []
            refits = refits - 1
            proposal = adaptation.sharpened()
            continue
        steps = min(math.ceil(steps * min(wanted / (mixing + 1e-9), 2)), _MAX_STEPS)


def sample(request: Request) -> Draws:
    """Draw the hyperparameters and coefficients. ``tune`` is the least adaptation per chain."""
    request.refuse_options()
    hierarchy, data, settings = request.hierarchy, request.data, request.settings
    chains = settings.chains
    draws = settings.draws
    problems = []
    start = time.perf_counter()
    with workers(request.cores) as run, progress_bar(request.progressbar) as progress:
        target = Target(hierarchy, data, run)
        z = np.zeros((chains * draws, 0))
        stats = dict[str, np.ndarray]()
        if target.size:
            progress("Finding the modes", 0.0)
            peaks, exact = search(target, data)
            modes = [mode for peak in peaks for mode in peak]
            adaptation = Adaptation(target, modes, settings.rng(Stream.SAMPLER))
            adaptation.run((settings.tune or 0) * chains, progress)
            z, stats, mixing = _run_chains(adaptation, chains, draws, progress)
            z = z.reshape(-1, target.size)
            if mixing < 0.1:
                problems.append("the proposal does not fit the posterior")
            probes = z[:: max(len(z) // 8, 1)]
            if target.likelihood is not exact and shortcut_error(target, exact, probes) > 0.1:
                problems.append("the interpolated likelihood is too coarse")
        theta = target.theta(z)[0]
    hyper = {
        name: theta[name].reshape(chains, draws, *theta[name].shape[1:])
        for name in (*hierarchy.names, "coef")
    }
    return Draws(hyper, stats, problems, time.perf_counter() - start)
