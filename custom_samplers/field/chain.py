"""One chain of the field sampler."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.field import steps
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters, HyperSpace
from countshrink.custom_samplers.field.jumping import Cavities
from countshrink.custom_samplers.field.proposal import Proposal
from countshrink.custom_samplers.field.proposer import Proposer
from countshrink.custom_samplers.field.steps import State
from countshrink.custom_samplers.field.torn import Torn
from countshrink.custom_samplers.field.whitening import RowMoments, Whitener

NO_DENSITY = (
    "The posterior density is zero where sampling starts. Check the prior's density and any "
    "fixed hyperparameters."
)
#: Jumps move with the hyperparameters, and also alone if about this many are in doubt.
_MUCH_DOUBT = 8.0
_MOST_SWITCHES = 4


class Tuning(NamedTuple):
    """All that tuning learns. The chains share it."""

    rows: RowMoments
    proposals: list[Proposal]
    #: How often a sweep tries each proposal.
    tries: list[int]
    hamiltonian_steps: int
    torn: Torn
    cavities: Cavities


class Acceptance(NamedTuple):
    """The chance that a sweep's move of the block was accepted, and that for each part."""

    block: float
    parts: list[float]


class Chain:
    """Call :meth:`start`, and then :meth:`sweep` for each new ``state``."""

    state: State
    tuning: Tuning

    def __init__(self, space: HyperSpace, whitener: Whitener, rng: np.random.Generator) -> None:
        self.space, self.whitener, self.rng = space, whitener, rng

    def start(
        self,
        tuning: Tuning,
        hyper: Hyperparameters | None,
        white: Array,
        jumped: Mask,
        chosen: np.ndarray | None = None,
    ) -> bool:
        """Take new tuning and a state, unless the state has no density under it."""
        given = hyper and self.whitener(hyper, tuning.rows, jumped, chosen)
        if not given or (point := given.point(white)).log_density == -np.inf:
            return False
        self.tuning = tuning
        self.state = State(given, point)
        self._proposers = [Proposer(self.space, one, self.rng) for one in tuning.proposals]
        #: For each torn row, how many switches were tried, and their summed chances.
        self.switches = np.zeros((2, len(tuning.torn.rows)))
        return True

    def retune(self, tuning: Tuning, chosen: np.ndarray) -> bool:
        """Take new tuning and components, at the same hyperparameters."""
        given, point = self.state
        return any(
            self.start(tuning, given.hyper, scale * point.white, given.jumped, chosen)
            for scale in (1, 0)
        )

    def _cavities(self) -> Cavities:
        if not len(self.tuning.torn.rows):
            return self.tuning.cavities
        heard = self.whitener.block.jumping.heard(self.state.given.table.chosen)
        return self.tuning.cavities.only(heard)

    def _propose_jumps(self, terms: Mask, hyper: Hyperparameters) -> tuple[Mask, float]:
        given = self.state.given
        return self.whitener.block.jumping.propose(
            self.rng, self._cavities(), given.jumped, terms, given.hyper.sigma, hyper.sigma
        )

    def _move_jumps(self) -> None:
        given = self.state.given
        doubt = self.whitener.block.jumping.doubt(self._cavities(), given.hyper.sigma)
        if self.rng.random() * _MUCH_DOUBT > doubt:
            return
        jumped, ratio = self._propose_jumps(np.ones(len(self.space.terms), bool), given.hyper)
        if (jumped != given.jumped).any():
            proposed = self.whitener.with_prior(given, given.hyper, jumped)
            self.state, _ = steps.map_step(self.rng, self.state, proposed, ratio)

    def _move_part(self, proposer: Proposer) -> float:
        given, part = self.state.given, proposer.part
        hyper, ratio, walked = proposer(given.hyper)
        if hyper is None:
            return 0.0
        # A sigma and its term's jumps can stand in for each other, so they move together.
        # A walk leaves the jumps, so that poor cavities cannot hold the chain still.
        jumped, jump_ratio = (
            (given.jumped, 0.0) if walked else self._propose_jumps(part.terms, hyper)
        )
        proposed = self.whitener.with_part(given, part, hyper, self.tuning.rows, jumped)
        self.state, chance = steps.map_step(self.rng, self.state, proposed, ratio + jump_ratio)
        return chance

    def _switch_components(self, torn: Torn) -> None:
        rng = self.rng
        total = torn.rates.sum()
        count = int(min(total, _MOST_SWITCHES) + rng.random())
        for k in rng.choice(len(torn.rows), count, p=torn.rates / total):
            given = self.state.given
            row = torn.rows[k]
            chosen = given.table.chosen.copy()
            components = len(given.hyper.log_weights)
            chosen[row] = (chosen[row] + rng.integers(1, components)) % components
            table = given.table._replace(chosen=chosen)
            jumped, ratio = self.whitener.block.jumping.follow(
                rng,
                self.tuning.cavities,
                given.jumped,
                given.hyper.sigma,
                given.table.chosen,
                chosen,
            )
            proposed = self.whitener.with_table(given.hyper, self.tuning.rows, jumped, table)
            self.state, chance = steps.map_step(rng, self.state, proposed, ratio)
            self.switches[:, k] += 1, chance

    def sweep(self) -> Acceptance:
        """Update the block, any torn rows, the jumps, and the hyperparameters."""
        rng, tuning = self.rng, self.tuning
        self.state, chance = steps.hamiltonian_step(rng, self.state, tuning.hamiltonian_steps)
        if len(tuning.torn.rows):
            self._switch_components(tuning.torn)
        if len(self.state.given.jumped):
            self._move_jumps()
        parts = [
            sum(self._move_part(proposer) for _ in range(tries)) / tries
            for proposer, tries in zip(self._proposers, tuning.tries, strict=True)
        ]
        return Acceptance(chance, parts)
