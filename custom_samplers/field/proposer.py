"""One chain's proposals for one part of the hyperparameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters, HyperSpace
from countshrink.custom_samplers.field.proposal import Proposal

#: This share of proposals are random-walk steps, which free a chain where the rest seldom reach.
_WALKS = 0.1
_BATCH = 64


class Proposed(NamedTuple):
    """Hyperparameters, or None outside their support, and the log proposal ratio."""

    hyper: Hyperparameters | None
    log_ratio: float
    walked: bool


class Proposer:
    """Independent proposals are made in batches, with the tables that their likelihood needs."""

    def __init__(self, space: HyperSpace, proposal: Proposal, rng: np.random.Generator) -> None:
        self.space, self.proposal, self.rng = space, proposal, rng
        self.part = proposal.part
        self._waiting: Iterator[tuple[Array, Hyperparameters | None, float]] = iter(())
        #: The proposal's log density at the two values that the chain may hold next.
        self._known = dict[bytes, float]()

    def _likelihoods(self, now: Hyperparameters, values: Array) -> list[Hyperparameters | None]:
        """Hyperparameters with the likelihood that each row of values gives."""
        if not self.part.has_likelihood:
            return [None] * len(values)
        return self.space.at(self.part.placed(values, now.position))

    def _beside(
        self, now: Hyperparameters, values: Array, made: Hyperparameters | None
    ) -> Hyperparameters | None:
        """The part's values, with the other parts as they are ``now``."""
        if self.part.has_likelihood and len(values) == self.space.size:
            return made
        position = self.part.placed(values[None], now.position)[0]
        base = made if self.part.has_likelihood else now
        return base and self.space.with_position(base, position)

    def __call__(self, now: Hyperparameters) -> Proposed:
        proposal, rng = self.proposal, self.rng
        held = now.position[self.part.columns]
        if rng.random() < _WALKS:
            stride = proposal.root @ rng.standard_normal(len(held)) / np.sqrt(len(held))
            values = held + rng.uniform(0.3, 2.5) * stride
            made = self._likelihoods(now, values[None])[0]
            return Proposed(self._beside(now, values, made), 0.0, walked=True)
        while (found := next(self._waiting, None)) is None:
            batch = proposal.draw(_BATCH, rng)
            columns = batch, self._likelihoods(now, batch), proposal.log_density(batch)
            self._waiting = zip(*columns, strict=True)
        values, made, forth = found
        back = self._known.get(held.tobytes())
        if back is None:
            back = proposal.log_density(held[None])[0]
        self._known = {held.tobytes(): back, values.tobytes(): forth}
        return Proposed(self._beside(now, values, made), back - forth, walked=False)
