"""``sampler="field"``: Hamiltonian steps on a whitened Gaussian block, and Metropolis on the rest.

Every ``u`` and ``lam`` is integrated out. docs/field.md has the method.
"""

from __future__ import annotations

import math
import time
from functools import partial
from statistics import fmean

import numpy as np

from countshrink.common import memory
from countshrink.common.threads import Run, run_all, workers
from countshrink.custom_samplers.field import tuning
from countshrink.custom_samplers.field.block import GaussianBlock
from countshrink.custom_samplers.field.case_mix import centred_within
from countshrink.custom_samplers.field.chain import Chain
from countshrink.custom_samplers.field.factor import factor_for
from countshrink.custom_samplers.field.hyperparameters import HyperSpace, intercept_is_normal
from countshrink.custom_samplers.field.start import start_chains
from countshrink.custom_samplers.field.steps import State
from countshrink.custom_samplers.field.whitening import Whitener
from countshrink.custom_samplers.interface import Draws, Request, Stream
from countshrink.custom_samplers.progress import Progress, progress_bar
from countshrink.custom_samplers.quadrature.batches import Theta, take
from countshrink.custom_samplers.quadrature.marginal import Pointwise
from countshrink.errors import InputError
from countshrink.models.observations import Observations

#: The chains run on, and are thinned, until every parameter has this many effective draws a draw
#: and an R-hat under this, or until a draw takes the most sweeps.
_GOOD_MIXING, _GOOD_RHAT, _MOST_SWEEPS = 0.12, 1.01, 8
#: Each extension makes the chains this many times as long. Most need just one.
_GROWTH = 1.42
#: Rows plus entries of the precision, from which the chains run on threads.
_WORTH_THREADS = 2500
#: Shorter chains are too few to judge by.
_LEAST_JUDGED = 250
#: How far the interpolated log likelihood may lie from the quadrature's, at the last draws.
_TOLERANCE, _TOLERANCE_PER_ROW = 0.05, 1e-6


class _Trace:
    """The kept draws, shaped (chain, draw, ...). Effects are in single precision."""

    def __init__(self, chains: list[Chain], draws: int) -> None:
        shape = (len(chains), draws)
        block = chains[0].whitener.block
        numbers = len(chains) * draws * block.basis.shape[0] / 2
        memory.require(numbers, "The effects' draws", "Ask for fewer draws or chains.")
        self.positions = np.empty((*shape, chains[0].space.size))
        self.fixed = np.empty((*shape, block.fixed))
        self.effects: np.ndarray = np.empty((*shape, block.basis.shape[0]), np.float32)
        names = ("lp", "acceptance_rate", "hyperparameter_acceptance_rate")
        self.stats = {name: np.empty(shape) for name in names}

    def add(self, number: int, chain: Chain, draws: range, sweeps: float) -> None:
        """Fill these draws, which lie this many sweeps apart on average."""
        block = chain.whitener.block
        blocks, stats = [], []
        for draw in draws:
            count = int((draw + 1) * sweeps) - int(draw * sweeps)
            accepted = [chain.sweep() for _ in range(count)]
            parts = [chance for one in accepted for chance in one.parts] or [1.0]
            chances = fmean(one.block for one in accepted), fmean(parts)
            self.positions[number, draw] = chain.state.given.hyper.position
            blocks.append(chain.state.point.x)
            stats.append([chain.state.log_density, *chances])
        at, x = (number, slice(draws.start, draws.stop)), np.array(blocks).T
        self.fixed[at] = x[: block.fixed].T
        self.effects[at] = block.effects(x).T
        for stat, values in zip(self.stats.values(), np.transpose(stats), strict=True):
            stat[at] = values

    def thin(self, share: float) -> int:
        """Move this share of the draws, evenly spaced, to the front, and return their number."""
        total = self.fixed.shape[1]
        count = int(share * total)
        kept = (np.arange(count) + 1) * total // count - 1
        for draws in (self.positions, self.fixed, self.effects, *self.stats.values()):
            for chain in draws:
                chain[:count] = chain[kept]
        return count

    def theta(self, chain: Chain) -> Theta:
        """The model's parameters, with the chains end to end."""
        count = self.fixed.shape[0] * self.fixed.shape[1]
        positions, fixed, effects = (
            v.reshape(count, v.shape[2]) for v in (self.positions, self.fixed, self.effects)
        )
        theta = chain.whitener.block.on_model_scale(chain.space.values(positions)[0], fixed)
        return theta | ({"effects": effects} if effects.size else {})


def _mixes_well(trace: _Trace, chain: Chain, data: Observations) -> bool:
    from arviz_stats.base import array_stats

    theta = trace.theta(chain)
    shape = trace.fixed.shape[:2]
    if effects := data.effects:
        theta["effects"] = theta["effects"][:, effects.watched(theta["effects"])]
    columns = np.column_stack(list(theta.values())).T.reshape(-1, *shape)
    moving = columns[np.ptp(columns, axis=(1, 2)) > 0]
    if not len(moving) or array_stats.ess(moving).min() < _GOOD_MIXING * shape[0] * shape[1]:
        return False
    # In shorter chains, R-hat passes 1.01 by chance alone.
    return shape[0] == 1 or shape[1] < 1000 or array_stats.rhat(moving).max() < _GOOD_RHAT


def _run_chains(
    run: Run, chains: list[Chain], data: Observations, draws: int, stretch: int, progress: Progress
) -> _Trace:
    most = memory.MOST_EFFECT_DRAWS // (
        len(chains) * max(chains[0].whitener.block.basis.shape[0], 1)
    )
    first = -(-draws // max(most, _LEAST_JUDGED))
    draws //= first
    sweeps = float(first)
    trace = _Trace(chains, draws)
    done = 0
    while True:
        for start in range(done, draws, length := max(int(stretch / sweeps), 1)):
            progress("Sampling" if sweeps == first else "Sampling for longer", start / draws)
            span = range(start, min(start + length, draws))
            tasks = [partial(trace.add, k, chain, span, sweeps) for k, chain in enumerate(chains)]
            run_all(run, tasks)
        if draws < _LEAST_JUDGED or sweeps >= _MOST_SWEEPS or _mixes_well(trace, chains[0], data):
            trace.stats["n_steps"] = np.full((len(chains), draws), math.ceil(sweeps))
            return trace
        positions = np.concatenate(trace.positions)
        proposals = [proposal.refitted(positions) for proposal in chains[0].tuning.proposals]
        for chain in chains:
            chain.retune(chain.tuning._replace(proposals=proposals), chain.state.given.table.chosen)
        more = min(_GROWTH * sweeps, _MOST_SWEEPS)
        done = trace.thin(sweeps / more)
        sweeps = more


def _in_order(data: Observations) -> Observations:
    """The rows by count, as the likelihood needs, and then by unit, which keeps reads close."""
    units = data.effects.codes[:, -1] if data.effects else np.zeros(len(data))
    return data[np.lexsort((units, data.upper, data.lower))]


def _log_likelihood(state: State) -> float:
    """As the sampler interpolates it, with no row held to a component."""
    given, table = state.given, state.given.table
    free = given._replace(table=table._replace(chosen=np.full_like(table.chosen, -1)))
    return free.point(state.point.white).log_likelihood


def sample(request: Request) -> Draws:
    """Draw the hyperparameters, the coefficients and the effects."""
    request.refuse_options()
    hierarchy = request.hierarchy
    settings = request.settings
    start = time.perf_counter()
    data, within = _in_order(request.data.merged), None
    if data.cases:
        data, within = centred_within(hierarchy, data)
    if not (data.effects or data.X.size or intercept_is_normal(hierarchy)):
        raise InputError("This model leaves the field sampler no Gaussian part. Use 'collapsed'.")
    space = HyperSpace(hierarchy, data)
    block = GaussianBlock(hierarchy, data, within)
    streams = settings.stream(Stream.SAMPLER).spawn(settings.chains)
    factor = factor_for(block.pattern, block.border)
    chains = [
        Chain(space, Whitener(block, data, factor), np.random.default_rng(stream))
        for stream in streams
    ]
    # The workers meet after this many sweeps, about a second's work, so that Ctrl-C is heard.
    stretch = int(np.clip(1_000_000 // len(data), 4, 250))
    sweeps = tuning.DEFAULT_TUNE if settings.tune is None else settings.tune
    # On a small problem, threads would spend longer waiting for Python's lock than they save.
    cores = request.cores if len(data) + block.pattern.nnz >= _WORTH_THREADS else 1
    with workers(cores) as run, progress_bar(request.progressbar) as progress:
        start_chains(run, chains, data, progress)
        tuning.tune(run, chains, data, sweeps, stretch, progress)
        trace = _run_chains(run, chains, data, settings.draws, stretch, progress)
    theta = trace.theta(chains[0])
    problems = []
    last = take(theta, slice(len(trace.fixed[0]) - 1, None, len(trace.fixed[0])))
    errors = Pointwise(hierarchy, data)(last).sum(1) - [_log_likelihood(c.state) for c in chains]
    if np.abs(errors).max() > _TOLERANCE + _TOLERANCE_PER_ROW * len(data):
        problems.append("the interpolated likelihood is too coarse")
    names = [*hierarchy.names, "coef", *(name for name in theta if name.endswith("_sigma"))]
    hyper = {
        name: theta[name].reshape(settings.chains, len(trace.fixed[0]), *theta[name].shape[1:])
        for name in (*names, *["effects"] * bool(data.effects))
    }
    return Draws(hyper, trace.stats, problems, time.perf_counter() - start)
