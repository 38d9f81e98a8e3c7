"""One chain of the field sampler."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.field import steps
from countshrink.custom_samplers.field.centred import draw_sigmas
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters, HyperSpace
from countshrink.custom_samplers.field.jumping import Cavities
from countshrink.custom_samplers.field.proposal import Proposal
from countshrink.custom_samplers.field.steps import State
from countshrink.custom_samplers.field.torn import Torn
from countshrink.custom_samplers.field.whitening import RowMoments, Whitener
from countshrink.custom_samplers.numerics.threads import Run

R = TypeVar("R")

NO_DENSITY = (
    "The posterior density is zero where sampling starts. Check the prior's density and any "
    "fixed hyperparameters."
)
#: This share of proposals are random-walk steps, which free a chain where the rest seldom reach.
_WALKS = 0.1
#: Jumps move with the hyperparameters, and also alone if about this many are in doubt.
_MUCH_DOUBT = 8.0
_BATCH, _MOST_SWITCHES = 64, 4


def run_all(run: Run, tasks: Sequence[Callable[[], R]]) -> list[R]:
    """Do these tasks, one for each chain, on the workers."""
    return run(lambda span: tasks[span.start](), len(tasks), 1)


class Tuning(NamedTuple):
    """All that tuning learns. The chains share it."""

    rows: RowMoments
    proposal: Proposal | None
    hamiltonian_steps: int
    torn: Torn
    cavities: Cavities
    #: The terms whose sigmas are drawn only given their effects.
    centred: Mask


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
        self._waiting: Iterator[tuple[Hyperparameters | None, float]] = iter(())
        self._log_proposal: float | None = None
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

    def _at(self, proposal: Proposal, values: Array) -> list[Hyperparameters | None]:
        """The hyperparameters with these values in the proposal's columns."""
        positions = np.tile(self.state.given.hyper.position, (len(values), 1))
        positions[:, proposal.columns] = values
        return self.space.at(positions)

    def _next_proposal(self, proposal: Proposal) -> tuple[Hyperparameters | None, float]:
        """An independent proposal and its log density. They are made in batches."""
        while (found := next(self._waiting, None)) is None:
            values = proposal.draw(_BATCH, self.rng)
            self._waiting = zip(
                self._at(proposal, values), proposal.log_density(values), strict=True
            )
        hyper, log_density = found
        if hyper and (centred := self.tuning.centred).any():  # They have moved since the batch.
            sigma = np.where(centred, self.state.given.hyper.sigma, hyper.sigma)
            hyper = self.space.with_sigma(hyper, sigma)
        return hyper, log_density

    def _cavities(self) -> Cavities:
        if not len(self.tuning.torn.rows):
            return self.tuning.cavities
        heard = self.whitener.block.jumping.heard(self.state.given.table.chosen)
        return self.tuning.cavities.only(heard)

    def _propose_jumps(self, hyper: Hyperparameters) -> tuple[Mask, float]:
        given = self.state.given
        return self.whitener.block.jumping.propose(
            self.rng, self._cavities(), given.jumped, given.hyper.sigma, hyper.sigma
        )

    def _move_jumps(self) -> None:
        given = self.state.given
        doubt = self.whitener.block.jumping.doubt(self._cavities(), given.hyper.sigma)
        if self.rng.random() * _MUCH_DOUBT > doubt:
            return
        jumped, ratio = self._propose_jumps(given.hyper)
        if (jumped != given.jumped).any():
            proposed = self.whitener.with_prior(given, given.hyper, jumped)
            self.state, _ = steps.map_step(self.rng, self.state, proposed, ratio)

    def _move_centred(self) -> None:
        (given, point), space, block = self.state, self.space, self.whitener.block
        jumped = block.jumping.draw_given(self.rng, point.x, given.hyper.sigma)
        sigma = draw_sigmas(self.rng, space, block, given.hyper.sigma, point.x, jumped)
        moved = self.whitener.with_prior(given, space.with_sigma(given.hyper, sigma), jumped)
        self.state = steps.hold_block(self.rng, self.state, moved)
        self._log_proposal = None

    def _move_hyperparameters(self, proposal: Proposal) -> float:
        rng, log_proposal = self.rng, None
        position = self.state.given.hyper.position[proposal.columns]
        if rng.random() < _WALKS:
            stride = proposal.root @ rng.standard_normal(len(position)) / np.sqrt(len(position))
            hyper = self._at(proposal, (position + rng.uniform(0.3, 2.5) * stride)[None])[0]
            ratio = 0.0
        else:
            if self._log_proposal is None:
                self._log_proposal = proposal.log_density(position[None])[0]
            hyper, log_proposal = self._next_proposal(proposal)
            ratio = self._log_proposal - log_proposal
        if hyper is None:
            return 0.0
        # A sigma and its term's jumps can stand in for each other, so they move together.
        # A walk leaves the jumps, so that poor cavities cannot hold the chain still.
        walked = log_proposal is None
        jumped, jump_ratio = (
            (self.state.given.jumped, 0.0) if walked else self._propose_jumps(hyper)
        )
        proposed = self.whitener(hyper, self.tuning.rows, jumped, self.state.given.table.chosen)
        self.state, chance = steps.map_step(rng, self.state, proposed, ratio + jump_ratio)
        if self.state.given is proposed:
            self._log_proposal = log_proposal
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
        if tuning.centred.any():
            self._move_centred()
        if tuning.proposal is None:
            return Acceptance(chance, 1.0)
        return Acceptance(chance, self._move_hyperparameters(tuning.proposal))
