"""Find the posterior, and start the chains there with a first tuning."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from countshrink.common.arrays import Array, Mask
from countshrink.common.threads import Run, run_all
from countshrink.custom_samplers.collapsed.modes import Mode, find_mode
from countshrink.custom_samplers.field.chain import NO_DENSITY, Chain, Tuning
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters
from countshrink.custom_samplers.field.jumping import Cavities
from countshrink.custom_samplers.field.parts import Part, parts_of
from countshrink.custom_samplers.field.proposal import Proposal
from countshrink.custom_samplers.field.steps import State
from countshrink.custom_samplers.field.torn import NONE_TORN, as_ordinary
from countshrink.custom_samplers.field.whitening import Quadratics, RowMoments, Whitened
from countshrink.custom_samplers.progress import Progress
from countshrink.errors import InputError
from countshrink.models.observations import Observations

_MOST_CLIMBS, _NOISE_DRAWS = 8, 16
#: With this many rows to an entry of the block, its precision changes little with their spread.
_MANY_ROWS = 5
#: Summing fewer products into the precision costs less than the mixing that is lost without.
_MANY_PRODUCTS = 500_000


def _whitened(
    chain: Chain, hyper: Hyperparameters | None, rows: RowMoments | Quadratics, jumped: Mask
) -> Whitened:
    """The map at a point that the search cannot do without."""
    if hyper is None or (given := chain.whitener(hyper, rows, jumped)) is None:
        raise InputError(NO_DENSITY)
    return given


def _likely_jumps(
    chain: Chain, hyper: Hyperparameters | None, rows: RowMoments | Quadratics, jumped: Mask
) -> tuple[Mask, Cavities]:
    """Each effect's likelier state, given the others', and the cavities that say so."""
    jumping = chain.whitener.block.jumping
    given = _whitened(chain, hyper, rows, jumped)
    cavities = given.cavities(jumping.entries)
    return jumping.chances(cavities, given.hyper.sigma) > 0.5, cavities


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
        given = _whitened(chain, hyper, rows, jumped)
        mean = given.log_mean(0 * noise[0])
        draws = np.array([given.log_mean(z) for z in noise])
        found = RowMoments.of(mean, ((draws - mean) ** 2).mean(0))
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


def _with_reference(chain: Chain, rows: RowMoments, position: Array) -> RowMoments:
    """The same, with curvatures that stay as they are at this position, where that pays."""
    block = chain.whitener.block
    products = np.square(np.diff(block.design.indptr), dtype=float).sum() / 2
    if len(rows.mean) < _MANY_ROWS * block.size or products < _MANY_PRODUCTS:
        return rows
    return rows._replace(reference=chain.space.at(position[None])[0])


def _climb(
    run: Run,
    chains: list[Chain],
    part: Part,
    rows: RowMoments,
    jumped: Mask,
    white: Array,
    last: Mode,
) -> Mode:
    """A part's mode with ``white`` and the others held, which is near its marginal mode."""
    first = chains[0]
    rows = _with_reference(first, rows, last.mean)
    start = _whitened(first, first.space.at(last.mean[None])[0], rows, jumped)

    def some(hypers: Iterable[Hyperparameters | None], chain: Chain) -> list[float]:
        own = start._replace(table=chain.whitener.likelihood.table(start.hyper))
        maps = (one and chain.whitener.with_part(own, part, one, rows, jumped) for one in hypers)
        return [
            State(given, given.point(white)).log_density if given else -np.inf for given in maps
        ]

    def log_density(values: Array) -> Array:
        hypers = first.space.at(part.placed(values, last.mean))
        found = np.empty(len(values))
        count = len(chains)
        tasks = [partial(some, hypers[k::count], chain) for k, chain in enumerate(chains)]
        for k, share in enumerate(run_all(run, tasks)):
            found[k::count] = share
        return found

    own_axes = np.ix_(part.columns, part.columns)
    top = find_mode(log_density, last.mean[part.columns], last.root[own_axes])
    mode = Mode(last.mean.copy(), last.root.copy(), top.log_posterior)
    mode.mean[part.columns] = top.mean
    mode.root[own_axes] = top.root
    return mode


def _try_jumps(
    run: Run,
    chains: list[Chain],
    part: Part,
    rows: RowMoments,
    jumped: Mask,
    white: Array,
    mode: Mode,
) -> tuple[Mode, Mask]:
    """The best of this mode and those in which the few effects that widen a sigma have jumped.

    Beside that wide sigma they have no need to, so no climb leads from one mode to the other.
    """
    first = chains[0]
    jumping = first.whitener.block.jumping
    for term in np.intersect1d(jumping.terms, np.flatnonzero(part.terms)):
        given = _whitened(first, first.space.at(mode.mean[None])[0], rows, jumped)
        dominant = jumping.dominant(term, given.point(0 * white).x, jumped)
        if dominant.any():
            other = _climb(run, chains, part, rows, jumped | dominant, white, mode)
            if other.log_posterior > mode.log_posterior:
                mode, jumped = other, jumped | dominant
    return mode, jumped


def start_chains(run: Run, chains: list[Chain], data: Observations, progress: Progress) -> None:
    """Fit the rows' moments and the hyperparameters in turn, and scatter the chains there."""
    first = chains[0]
    space, block = first.space, first.whitener.block
    noise = first.rng.standard_normal((_NOISE_DRAWS, block.size))
    mode = Mode(space.start(), 0.1 * np.eye(space.size), -np.inf)
    ordinary = as_ordinary(data, space.spread(mode.mean[None]))
    crude = Quadratics(ordinary.mean, np.zeros(len(data)), ordinary.sd**-2)
    hyper = space.at(mode.mean[None])[0]
    # Jumps have the first claim on what several rows share, before those rows fall to the tail.
    jumped = block.jumping.log_odds >= 0
    jumped, cavities = _likely_jumps(first, hyper, crude, jumped)
    rows = _settle_rows(first, hyper, crude, jumped, noise)
    parts = parts_of(space, len(data))
    for climb in range(_MOST_CLIMBS if space.size else 0):
        progress("Finding the mode", climb / _MOST_CLIMBS)
        last = mode
        for part in parts:
            mode = _climb(run, chains, part, rows, jumped, noise[0], mode)
            if climb == 0:
                mode, jumped = _try_jumps(run, chains, part, rows, jumped, noise[0], mode)
        hyper = space.at(mode.mean[None])[0]
        jumped, cavities = _likely_jumps(first, hyper, rows, jumped)
        rows = _settle_rows(first, hyper, rows, jumped, noise)
        if np.linalg.norm(np.linalg.solve(mode.root, mode.mean - last.mean)) < 1:
            break
    proposals = [Proposal.around(mode.mean, mode.root, space, part) for part in parts]
    rows = _with_reference(first, rows, mode.mean)
    tuning = Tuning(rows, proposals, [1] * len(parts), 3, NONE_TORN, cavities)
    for chain in chains:
        position = mode.root @ chain.rng.uniform(-1.5, 1.5, space.size)
        white = chain.rng.standard_normal(noise[0].shape)
        starts = ((space.at(mode.mean + s * position[None])[0], s * white) for s in (1, 0.5, 0))
        if not any(chain.start(tuning, *start, jumped) for start in starts):
            raise InputError(NO_DENSITY)
