"""The field sampler's updates. Each leaves the posterior as it is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countshrink.custom_samplers.field.whitening import Whitened
from countshrink.custom_samplers.field.whitening_kernels import Point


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


def map_step(
    rng: np.random.Generator, state: State, proposed: Whitened | None, log_proposal_ratio: float
) -> tuple[State, float]:
    """Move to other hyperparameters or components with ``white`` held, so the block follows."""
    if proposed is None:
        return state, 0.0
    new = State(proposed, proposed.point(state.point.white))
    return _metropolis(rng, state, new, new.log_density - state.log_density + log_proposal_ratio)
