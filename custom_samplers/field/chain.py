"""One chain of the field sampler."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from countshrink.custom_samplers.field import steps
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters, HyperSpace
from countshrink.custom_samplers.field.proposal import Proposal
from countshrink.custom_samplers.field.steps import State, TornRow
from countshrink.custom_samplers.field.whitening import RowMoments, Whitener
from countshrink.models.observations import Array

#: This share of proposals are random-walk steps, which free a chain where the rest seldom reach.
_WALKS = 0.1
_BATCH, _MOST_JUMPS = 32, 4


class Tuning(NamedTuple):
    """All that tuning learns. The chains share it."""

    rows: RowMoments
    proposal: Proposal | None
    hamiltonian_steps: int
    torn: list[TornRow]


class Acceptance(NamedTuple):
    """The chances with which a sweep's two main proposals were accepted."""

    block: float
    hyperparameters: float


class Chain:
    """Call :meth:`start`, and then :meth:`sweep` for each new ``state``."""

    state: State
    tuning: Tuning

    def __init__(self, space: HyperSpace, whitener: Whitener, rng: np.random.Generator) -> None:
        self.space, self.whitener, self.rng = space, whitener, rng

    def start(self, tuning: Tuning, hyper: Hyperparameters | None, white: Array) -> bool:
        """Take new tuning and a state, unless the state has no density under it."""
        given = hyper and self.whitener(hyper, tuning.rows)
        if not given or (point := given.point(white)).log_density == -np.inf:
            return False
        self.tuning, self.state = tuning, State(given, point)
        self._waiting: Iterator[tuple[Hyperparameters | None, float]] = iter(())
        self._log_proposal: float | None = None
        return True

    def _next_proposal(self, proposal: Proposal) -> tuple[Hyperparameters | None, float]:
        """An independent proposal and its log density. They are made in batches."""
        while (found := next(self._waiting, None)) is None:
            positions = proposal.draw(_BATCH, self.rng)
            self._waiting = zip(
                self.space.at(positions), proposal.log_density(positions), strict=True
            )
        return found

    def _move_hyperparameters(self, proposal: Proposal) -> float:
        rng, position, log_proposal = self.rng, self.state.given.hyper.position, None
        if rng.random() < _WALKS:
            stride = proposal.root @ rng.standard_normal(len(position)) / np.sqrt(len(position))
            hyper, ratio = self.space.at((position + rng.uniform(0.3, 2.5) * stride)[None])[0], 0.0
        else:
            if self._log_proposal is None:
                self._log_proposal = proposal.log_density(position[None])[0]
            hyper, log_proposal = self._next_proposal(proposal)
            ratio = self._log_proposal - log_proposal
        proposed = self.whitener(hyper, self.tuning.rows) if hyper else None
        self.state, chance = steps.hyperparameter_step(rng, self.state, proposed, ratio)
        if self.state.given is proposed:
            self._log_proposal = log_proposal
        return chance

    def sweep(self) -> Acceptance:
        """Update the block, any torn rows, and the hyperparameters."""
        rng, tuning = self.rng, self.tuning
        self.state, chance = steps.hamiltonian_step(rng, self.state, tuning.hamiltonian_steps)
        for _ in tuning.torn[:_MOST_JUMPS]:
            torn = tuning.torn[rng.integers(len(tuning.torn))]
            self.state, _chance = steps.jump_step(rng, self.state, torn)
        if tuning.proposal is None:
            return Acceptance(chance, 1.0)
        return Acceptance(chance, self._move_hyperparameters(tuning.proposal))
