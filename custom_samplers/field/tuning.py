"""Learn the rows' moments, the proposal and the number of steps from the chains' first sweeps."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.common.threads import Run, run_all
from countshrink.custom_samplers.field.chain import NO_DENSITY, Acceptance, Chain, Tuning
from countshrink.custom_samplers.field.jumping import Cavities
from countshrink.custom_samplers.field.torn import Torn, as_ordinary, components_for, find_torn
from countshrink.custom_samplers.field.whitening import RowMoments
from countshrink.custom_samplers.progress import Progress
from countshrink.errors import InputError
from countshrink.models.observations import Observations

DEFAULT_TUNE = 250
#: The shares of tuning after which all is learned afresh.
_WINDOWS = (0.1, 0.25, 0.55, 1.0)
_ACCEPTANCE, _MOST_STEPS = 0.7, 24
_FIRST_SWITCH_RATE, _LEAST_SWITCH_RATE = 0.5, 0.03
#: A part lags if it is accepted less than this share as often as the best.
_LAGGING = 0.7


def _steps_for(steps: int, acceptance: float) -> int:
    """The energy's error falls with the square of the number of steps."""
    error, wanted = special.ndtri(np.array([np.clip(acceptance, 0.01, 0.99), _ACCEPTANCE]) / 2)
    return int(np.clip(np.ceil(steps * np.sqrt(error / wanted)), max(steps // 2, 1), _MOST_STEPS))


def _tries_for(acceptance: Array) -> list[int]:
    """A part that lags the others is tried twice, which costs less than a second sweep."""
    return [2 if chance < _LAGGING * acceptance.max() else 1 for chance in acceptance]


class _Window:
    """What one chain has seen since the tuning last changed."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.origin = chain, chain.tuning.rows.mean
        self.sums = np.zeros((2, len(self.origin)))
        self.positions = list[Array]()
        self.acceptance = list[Acceptance]()

    def add(self, sweeps: int) -> None:
        chain = self.chain
        for _ in range(sweeps):
            self.acceptance.append(chain.sweep())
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


def _cavities(chain: Chain, rows: RowMoments) -> Cavities:
    """At the chain's state. An effect whose rows are all in the tail has them as if ordinary."""
    given, jumping = chain.state.given, chain.whitener.block.jumping
    found = given.cavities(jumping.entries)
    if (heard := jumping.heard(given.table.chosen)).all():
        return found
    chosen = given.table.chosen.copy()
    chosen[jumping.reach[:, ~heard].nonzero()[0]] = 0
    ordinary = chain.whitener(given.hyper, rows, given.jumped, chosen) or given
    return Cavities(*np.where(heard, found, ordinary.cavities(jumping.entries)))


def _learn(
    run: Run, chains: list[Chain], data: Observations, windows: list[_Window], positions: Array
) -> None:
    old = chains[0].tuning
    space = chains[0].space
    block = chains[0].whitener.block
    accepted = [one for window in windows for one in window.acceptance]
    acceptance = np.array([one.block for one in accepted])
    gap, square = np.sum([window.sums for window in windows], axis=0) / len(acceptance)
    # The old moments count as a few draws, in case the chains have hardly moved.
    share = acceptance.sum() / (acceptance.sum() + 8)
    variance = share * (square - gap**2) + (1 - share) * old.rows.sd**2
    rows = RowMoments.of(old.rows.mean + share * gap, variance)
    ordinary = as_ordinary(data, space.spread(positions[::10]))
    found = find_torn(block, [chain.state for chain in chains], rows, ordinary)
    torn = _torn_rows(chains, found[~data.censored[found]])
    # The tail is nearly flat, so a quadratic that is fitted here serves either component.
    rows.mean[torn.rows] = ordinary.mean[torn.rows]
    rows.sd[torn.rows] = ordinary.sd[torn.rows]
    if old.rows.reference:
        middle = space.at(np.median(positions, axis=0)[None])[0]
        rows = rows._replace(reference=middle or old.rows.reference)
    proposals = [proposal.refitted(positions) for proposal in old.proposals]
    tries = _tries_for(np.mean([one.parts for one in accepted], axis=0))
    steps = _steps_for(old.hamiltonian_steps, acceptance.mean())
    cavities = run_all(run, [partial(_cavities, chain, rows) for chain in chains])
    tuning = Tuning(rows, proposals, tries, steps, torn, Cavities(*np.mean(cavities, axis=0)))
    chosen = [components_for(chain.state, torn.rows, ordinary) for chain in chains]
    tasks = [partial(chain.retune, tuning, own) for chain, own in zip(chains, chosen, strict=True)]
    if not all(run_all(run, tasks)):
        raise InputError(NO_DENSITY)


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
        _learn(run, chains, data, windows, np.concatenate(history))
