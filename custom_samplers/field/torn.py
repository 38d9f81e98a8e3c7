"""Rows that are torn between their effects and the tail, under a mixture prior.

A large count pins its log mean down as an ordinary row, and leaves it free in the tail. No
quadratic suits both, and no step crosses between them. So such a row's component joins the chain's
state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.field.block import GaussianBlock
from countshrink.custom_samplers.field.steps import State
from countshrink.custom_samplers.field.whitening import RowMoments
from countshrink.models.observations import Observations

#: A count pins its row down if it is this many times as precise as all else that bears on it.
_PINNED = 3.0
#: The tail's density of a log rate near the typical one, and the least odds of it that matter.
_TAIL_DENSITY, _LEAST_ODDS = 0.25, 0.02


class Torn(NamedTuple):
    """The rows, and how often a sweep tries to change each one's component."""

    rows: np.ndarray
    rates: Array


NONE_TORN = Torn(np.zeros(0, int), np.zeros(0))


def as_ordinary(data: Observations, spread: float) -> RowMoments:
    """Where each count alone would put its row's log mean, if the row were ordinary."""
    rough = data.as_poisson
    y = rough.midpoint + 0.5
    return RowMoments(np.log(y * (data.exposure / rough.exposure)), np.sqrt(1 / y + spread**2))


def _could_be_tail(block: GaussianBlock, state: State, ordinary: RowMoments) -> np.ndarray:
    """Rows with an effect to themselves, whose count is far from what that effect's prior gives."""
    if (own := block.own_effects) is None:
        return NONE_TORN.rows
    (given, point), at = state, own.rows
    prior = own.diagonal * given.map.prior.precisions[own.entries]
    to_its_mean = own.structure @ block.effects(given.map.prior.mean - point.x) / own.diagonal
    gap = ordinary.mean[at] - point.log_mean[at] - to_its_mean
    variance = 1 / prior + ordinary.sd[at] ** 2
    log_weights = given.hyper.log_weights
    log_odds = (
        log_weights[-1] - log_weights[0] + (gap**2 / variance + np.log(2 * np.pi * variance)) / 2
    )
    pinned = _PINNED * prior * ordinary.sd[at] ** 2 < 1
    return at[pinned & (log_odds > np.log(_LEAST_ODDS / _TAIL_DENSITY))]


def find_torn(
    block: GaussianBlock, states: list[State], seen: RowMoments, ordinary: RowMoments
) -> np.ndarray:
    """The rows that have strayed from their counts, and those that could in most ``states``."""
    if len(states[0].given.hyper.log_weights) == 1:
        return NONE_TORN.rows
    could = np.concatenate([_could_be_tail(block, state, ordinary) for state in states])
    votes = np.bincount(could, minlength=len(seen.mean))
    return np.flatnonzero((2 * votes >= len(states)) | (seen.sd**2 > _PINNED * ordinary.sd**2))


def components_for(state: State, rows: np.ndarray, ordinary: RowMoments) -> np.ndarray:
    """The state's components, with a likely one for each of these rows that has none."""
    chosen = state.given.table.chosen.copy()
    far = np.abs(state.point.log_mean[rows] - ordinary.mean[rows]) > 4 * ordinary.sd[rows]
    last = len(state.given.hyper.log_weights) - 1
    chosen[rows] = np.where(chosen[rows] < 0, last * far, chosen[rows])
    return chosen
