"""Find the posterior, and learn the rows' moments, the proposal and the number of steps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import special

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.collapsed.modes import Mode, find_mode
from countshrink.custom_samplers.field.centred import suited_terms
from countshrink.custom_samplers.field.chain import Chain, Tuning
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters
from countshrink.custom_samplers.field.jumping import Cavities
from countshrink.custom_samplers.field.proposal import Proposal
from countshrink.custom_samplers.field.steps import State
from countshrink.custom_samplers.field.torn import (
    NONE_TORN,
    Torn,
    as_ordinary,
    components_for,
    find_torn,
)
from countshrink.custom_samplers.field.whitening import Quadratics, RowMoments
from countshrink.custom_samplers.numerics.threads import Run
from countshrink.custom_samplers.progress import Progress
from countshrink.errors import InputError
from countshrink.models.observations import Observations

R = TypeVar("R")

DEFAULT_TUNE = 250
#: The shares of tuning after which all is learned afresh.
_WINDOWS = (0.1, 0.25, 0.55, 1.0)
_ACCEPTANCE, _MOST_STEPS = 0.7, 24
_FIRST_SWITCH_RATE, _LEAST_SWITCH_RATE = 0.5, 0.03
_MOST_CLIMBS, _NOISE_DRAWS = 8, 16
_NO_DENSITY = (
    "The posterior density is zero where sampling starts. Check the prior's density and any "
    "fixed hyperparameters."
)


def run_all(run: Run, tasks: Sequence[Callable[[], R]]) -> list[R]:
    """Do these tasks, one for each chain, on the workers."""
    return run(lambda span: tasks[span.start](), len(tasks), 1)


def _moments(mean: Array, variance: Array) -> RowMoments:
    return RowMoments(mean, np.sqrt(np.clip(variance, 1e-8, 2.0)))


def _likely_jumps(
    chain: Chain, hyper: Hyperparameters | None, rows: RowMoments | Quadratics, jumped: Mask
) -> tuple[Mask, Cavities]:
    """Each effect's likelier state, given the others', and the cavities that say so."""
    jumping = chain.whitener.block.jumping
    if hyper is None or (given := chain.whitener(hyper, rows, jumped)) is None:
        raise InputError(_NO_DENSITY)
    cavities = given.cavities(jumping.entries)
    return jumping.chances(cavities, hyper.sigma) > 0.5, cavities


def _settle_rows(
    chain: Chain,
    hyper: Hyperparameters | None,
    rows: RowMoments | Quadratics,
    jumped: Mask,
    noise: Array,
) -> RowMoments:
    """The moments that their own quadratics give, by damped Newton steps."""
    damping, last = 1.0, np.inf
    for _ in range(25):
        if hyper is None or (given := chain.whitener(hyper, rows, jumped)) is None:
            raise InputError(_NO_DENSITY)
        mean = given.log_mean(0 * noise[0])
        draws = np.array([given.log_mean(z) for z in noise])
        found = _moments(mean, ((draws - mean) ** 2).mean(0))
        if isinstance(rows, Quadratics):
            rows = found
            continue
        move = mean - rows.mean
        size = float(np.sqrt(np.mean((move / found.sd) ** 2)))
        damping = damping / 2 if size > 0.9 * last else damping
        last = size
        sd = rows.sd + damping * (found.sd - rows.sd)
        rows = RowMoments(rows.mean + damping * np.clip(move, -1, 1), sd)
        if size * damping < 0.05:
            break
    assert isinstance(rows, RowMoments)
    return rows


def _climb(
    run: Run, chains: list[Chain], rows: RowMoments, jumped: Mask, white: Array, last: Mode
) -> Mode:
    """The hyperparameters' mode with ``white`` held, which is near their marginal mode."""

    def some(hypers: Iterable[Hyperparameters | None], chain: Chain) -> list[float]:
        maps = (hyper and chain.whitener(hyper, rows, jumped) for hyper in hypers)
        return [
            State(given, given.point(white)).log_density if given else -np.inf for given in maps
        ]

    def log_density(positions: Array) -> Array:
        hypers = chains[0].space.at(positions)
        values = np.empty(len(positions))
        count = len(chains)
        tasks = [partial(some, hypers[k::count], chain) for k, chain in enumerate(chains)]
        for k, part in enumerate(run_all(run, tasks)):
            values[k::count] = part
        return values

    return find_mode(log_density, last.mean, last.root)


def start_chains(run: Run, chains: list[Chain], data: Observations, progress: Progress) -> None:
    """Fit the rows' moments and the hyperparameters in turn, and scatter the chains there."""
    first = chains[0]
    space = chains[0].space
    noise = first.rng.standard_normal((_NOISE_DRAWS, first.whitener.block.size))
    mode = Mode(space.start(), 0.1 * np.eye(space.size), -np.inf)
    ordinary = as_ordinary(data, space.spread(mode.mean[None]))
    crude = Quadratics(ordinary.mean, np.zeros(len(data)), ordinary.sd**-2)
    hyper = space.at(mode.mean[None])[0]
    # Jumps have the first claim on what several rows share, before those rows fall to the tail.
    jumped = first.whitener.block.jumping.log_odds >= 0
    jumped, cavities = _likely_jumps(first, hyper, crude, jumped)
    rows = _settle_rows(first, hyper, crude, jumped, noise)
    for climb in range(_MOST_CLIMBS if space.size else 0):
        progress("Finding the mode", climb / _MOST_CLIMBS)
        last = mode
        mode = _climb(run, chains, rows, jumped, noise[0], mode)
        hyper = space.at(mode.mean[None])[0]
        jumped, cavities = _likely_jumps(first, hyper, rows, jumped)
        rows = _settle_rows(first, hyper, rows, jumped, noise)
        if np.linalg.norm(np.linalg.solve(mode.root, mode.mean - last.mean)) < 1:
            break
    centred = suited_terms(space, first.whitener.block, mode.root)
    columns = np.flatnonzero(~np.pad(centred, (space.coordinates.size, 0)))
    tuning = Tuning(
        rows,
        Proposal.around(mode.mean, mode.root, space, columns) if len(columns) else None,
        3,
        NONE_TORN,
        cavities,
        centred,
    )
    for chain in chains:
        position = mode.root @ chain.rng.uniform(-1.5, 1.5, space.size)
        white = chain.rng.standard_normal(noise[0].shape)
        starts = ((space.at(mode.mean + s * position[None])[0], s * white) for s in (1, 0.5, 0))
        if not any(chain.start(tuning, *start, jumped) for start in starts):
            raise InputError(_NO_DENSITY)


def _steps_for(steps: int, acceptance: float) -> int:
    """The energy's error falls with the square of the number of steps."""
    error, wanted = special.ndtri(np.array([np.clip(acceptance, 0.01, 0.99), _ACCEPTANCE]) / 2)
    return int(np.clip(np.ceil(steps * np.sqrt(error / wanted)), max(steps // 2, 1), _MOST_STEPS))


class _Window:
    """What one chain has seen since the tuning last changed."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.origin = chain, chain.tuning.rows.mean
        self.sums = np.zeros((2, len(self.origin)))
        self.positions = list[Array]()
        self.acceptance = list[float]()

    def add(self, sweeps: int) -> None:
        chain = self.chain
        for _ in range(sweeps):
            self.acceptance.append(chain.sweep().block)
            self.positions.append(chain.state.given.hyper.position)
            gap = chain.state.point.log_mean - self.origin
            self.sums[0] += gap
            self.sums[1] += gap**2


def _torn_rows(chains: list[Chain], found: np.ndarray) -> Torn:
    """Those known already and those just found. A row that seldom switches is seldom tried."""
    old = chains[0].tuning.torn
    (tries, chances) = np.sum([c.switches for c in chains], axis=0)
    rows = np.union1d(old.rows, found)
    rates = np.full(len(rows), _FIRST_SWITCH_RATE)
    rates[rows.searchsorted(old.rows)] = np.sqrt((chances + old.rates**2) / (tries + 1))
    return Torn(rows, np.maximum(rates, _LEAST_SWITCH_RATE))


def _learn(
    chains: list[Chain], data: Observations, windows: list[_Window], positions: Array
) -> None:
    old = chains[0].tuning
    space = chains[0].space
    block = chains[0].whitener.block
    acceptance = np.concatenate([window.acceptance for window in windows])
    gap, square = np.sum([window.sums for window in windows], axis=0) / len(acceptance)
    # The old moments count as a few draws, in case the chains have hardly moved.
    share = acceptance.sum() / (acceptance.sum() + 8)
    variance = share * (square - gap**2) + (1 - share) * old.rows.sd**2
    rows = _moments(old.rows.mean + share * gap, variance)
    ordinary = as_ordinary(data, space.spread(positions[::10]))
    found = find_torn(block, [chain.state for chain in chains], rows, ordinary)
    torn = _torn_rows(chains, found[~data.censored[found]])
    # The tail is nearly flat, so a quadratic that is fitted here serves either component.
    rows.mean[torn.rows], rows.sd[torn.rows] = (values[torn.rows] for values in ordinary)
    proposal = old.proposal and old.proposal.refitted(positions)
    steps = _steps_for(old.hamiltonian_steps, acceptance.mean())
    cavities = [chain.state.given.cavities(block.jumping.entries) for chain in chains]
    tuning = Tuning(rows, proposal, steps, torn, Cavities(*np.mean(cavities, axis=0)), old.centred)
    started = [
        chain.retune(tuning, components_for(chain.state, torn.rows, ordinary)) for chain in chains
    ]
    if not all(started):
        raise InputError(_NO_DENSITY)


def tune(
    run: Run, chains: list[Chain], data: Observations, sweeps: int, stretch: int, progress: Progress
) -> None:
    """Run each chain for this many sweeps, at most ``stretch`` at a time."""
    done = 0
    history = list[Array]()
    for end in np.unique(np.ceil(sweeps * np.array(_WINDOWS)).astype(int)) if sweeps else ():
        windows = list(map(_Window, chains))
        while done < end:
            progress("Tuning", done / sweeps)
            count = min(stretch, end - done)
            run_all(run, [partial(window.add, count) for window in windows])
            done += count
        history = [*history[-1:], np.concatenate([window.positions for window in windows])]
        _learn(chains, data, windows, np.concatenate(history))
