"""The field sampler's updates. Each leaves the posterior as it is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countshrink.custom_samplers.field.block import GaussianBlock
from countshrink.custom_samplers.field.whitening import Whitened
from countshrink.custom_samplers.field.whitening_kernels import Point
from countshrink.models.observations import Array, Observations


class State(NamedTuple):
    """The hyperparameters with their map, and the block."""

    given: Whitened
    point: Point

    @property
    def log_density(self) -> float:
        """The log posterior density of the hyperparameters' position and ``white``."""
        return self.given.constant + self.point.log_density


def _metropolis(
    rng: np.random.Generator, old: State, new: State, log_ratio: float
) -> tuple[State, float]:
    chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    return new if rng.random() < chance else old, chance


def hamiltonian_step(rng: np.random.Generator, state: State, steps: int) -> tuple[State, float]:
    """Move the block through about a quarter turn, which would draw a normal one afresh.

    The normal part of the dynamics is an exact rotation, and the rest gives kicks between them.
    """
    given, point = state
    angle = rng.uniform(0.8, 1.2) * math.pi / (2 * steps)
    moved, lost = given.travel(point, rng.standard_normal(len(point.white)), angle, steps)
    return _metropolis(
        rng, state, State(given, moved), moved.log_density - point.log_density + lost
    )


def hyperparameter_step(
    rng: np.random.Generator, state: State, proposed: Whitened | None, log_proposal_ratio: float
) -> tuple[State, float]:
    """Move to the ``proposed`` hyperparameters with ``white`` held, so that the block follows."""
    if proposed is None:
        return state, 0.0
    new = State(proposed, proposed.point(state.point.white))
    return _metropolis(rng, state, new, new.log_density - state.log_density + log_proposal_ratio)


class TornRow(NamedTuple):
    """A row whose large count could be its own effect's doing, or the tail's."""

    row: int
    entry: int
    #: The entries that sum to zero with its own, if any do.
    piece: np.ndarray
    structure: float
    #: The log mean that its count asks for as an ordinary row, and how firmly.
    wanted: float
    precision: float


def find_torn_rows(
    block: GaussianBlock, data: Observations, state: State, spread: float
) -> list[TornRow]:
    """Rows with an effect to themselves, whose count is far from what that effect's prior gives."""
    by_column, structure = block.design.tocsc(), block.structure.diagonal()
    owners, pieces = block.arrays.owners, block.arrays.pieces
    entries = np.flatnonzero((np.diff(by_column.indptr) == 1) & (owners > 0))
    entries = entries[by_column.data[by_column.indptr[entries]] == 1]
    at = by_column.indices[by_column.indptr[entries]]
    prior = structure[entries] * state.given.map.precisions[owners[entries]]
    y, point = data.lower[at] + 0.5, state.point
    precision = 1 / (1 / y + spread**2)
    gap = np.log(y) - point.log_mean[at] - point.prior_gradient[entries] / prior
    # Such a row has a mode either way, and the two lie more than a step apart.
    apart = np.abs(gap) * np.sqrt(prior) * precision / (precision + prior) > 2.5
    torn = (gap**2 > 9 * (1 / prior + 1 / precision)) & apart & ~data.censored[at]
    return [
        TornRow(
            at[k],
            entries[k],
            np.flatnonzero((pieces == pieces[entries[k]]) & (pieces >= 0)),
            structure[entries[k]],
            math.log(y[k]),
            precision[k],
        )
        for k in np.flatnonzero(torn)
    ]


def jump_step(rng: np.random.Generator, state: State, torn: TornRow) -> tuple[State, float]:
    """Propose one effect afresh: from its prior given the others, or from that and its count."""
    given, point = state
    direction = np.zeros(len(point.x))
    direction[torn.piece] = -1 / max(len(torn.piece), 1)
    direction[torn.entry] += 1.0
    prior = torn.structure * given.map.precisions[given.block.owners[torn.entry]]
    reach = direction[torn.entry]
    pull = (torn.wanted - point.log_mean[torn.row]) * torn.precision * reach
    precisions = np.array([prior, prior + torn.precision * reach**2])
    means = (point.prior_gradient[torn.entry] + np.array([0.0, pull])) / precisions

    def log_proposal(move: Array | float) -> float:
        return float(np.logaddexp(*(np.log(precisions) - precisions * (move - means) ** 2) / 2))

    move = rng.normal(means, precisions**-0.5)[rng.integers(2)]
    moved = given.point(point.white + given.whiten_move(move * direction))
    gain = moved.log_density - point.log_density + log_proposal(0.0) - log_proposal(move)
    return _metropolis(rng, state, State(given, moved), gain)
