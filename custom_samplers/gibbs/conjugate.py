"""Gibbs sweeps for a PyMC model's Poisson counts: read them, and pick the sweeps that serve."""

from __future__ import annotations

from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.block import Block
from countshrink.custom_samplers.gibbs.compiled import sweeps_for
from countshrink.custom_samplers.gibbs.graphs import shape_of
from countshrink.custom_samplers.gibbs.hidden import CensoredSweeps, TruncatedSweeps
from countshrink.custom_samplers.gibbs.paths import Values
from countshrink.custom_samplers.gibbs.scales import Point
from countshrink.errors import InputError
from countshrink.models.observations import Observations
from countshrink.models.pymc.tensors import evaluate


class ConjugateUpdates:
    """Counts that share a rate say of it what their sum does, at the sum of their exposures."""

    def __init__(self, block: Block, observed: Any, extra_moves: bool) -> None:
        self.hierarchy, self.built = block.hierarchy, block.data
        self.observed, self.X = observed, block.X
        self.free, self.extra_moves = list(block.free), extra_moves
        self.size = int(np.prod(shape_of(block.free["log_lam"])))
        self.sweep: Any = None

    def start_chain(self, given: Values | None) -> None:
        """Read the data. ``given`` holds the exposures, unless another step moves them."""
        self.y = evaluate(self.observed).astype(float)
        if not (valid := self.y >= 0).all():
            raise InputError(f"The count at position {np.argmin(valid)} is negative or missing.")
        X = np.zeros((self.size, 0)) if self.X is None else evaluate(self.X)
        self.steady = given is not None
        self.sums, self.log_exposure = np.zeros(self.size), np.zeros(self.size)
        if given is not None:
            self.sums, self.log_exposure = self._by_unit(given)
        built = self.built
        if built is None or not (built.truncated or built.censored.any()):
            self.sweep = sweeps_for(self.hierarchy, self.sums, X, self.free, self.extra_moves)
            return
        # As in the model's density, a value inside a unit's range stands for all of it.
        self.sums = y = self.y
        inside = (built.lower <= y) & (y <= built.upper)
        lower, upper = (np.where(inside, end, y) for end in (built.lower, built.upper))
        exposure = np.exp(self.log_exposure) if self.steady else built.exposure
        self.sweep = self._for_hidden(Observations(lower, upper, exposure, X, built.truncated))

    def _for_hidden(self, data: Observations) -> Any:
        if not data.truncated:
            exact = sweeps_for(self.hierarchy, self.y, data.X, self.free, self.extra_moves)
            return CensoredSweeps(exact, data) if data.censored.any() else exact
        if not self.extra_moves:
            raise InputError(
                "The paper has no updates for truncated counts. Leave out extra_moves=False."
            )
        if self.sweep is not None and self.sweep.serves(data):
            return self.sweep  # Adapting again would give the same proposal.
        return TruncatedSweeps(self.hierarchy, data, self.free, self.steady)

    def _by_unit(self, given: Values) -> tuple[Array, Array]:
        """Each rate's count, and the log of its exposure."""
        y, exposure, unit = map(
            np.ravel, np.broadcast_arrays(self.y, given["exposure"], given["unit"])
        )
        valid = (exposure < np.inf) & ((exposure > 0) | ((exposure == 0) & (y == 0)))
        if not valid.all():
            at = np.argmin(valid)
            raise InputError(
                f"The count {y[at]:g} at position {at} has an exposure of {exposure[at]}. "
                "Exposures must be finite, and positive where there are events."
            )
        sums, exposures = (np.bincount(unit.astype(int), v, self.size) for v in (y, exposure))
        return sums, np.log(np.maximum(exposures, 1e-300))

    def __call__(
        self, rng: np.random.Generator, state: Values, point: Point, sweeps: int
    ) -> tuple[Values, float]:
        """The state after some sweeps, and the share of Metropolis proposals accepted."""
        if not self.steady:
            sums, self.log_exposure = self._by_unit(state)
            if not np.array_equal(sums, self.sums):
                self.sums = sums
                self.sweep.set_counts(sums)
        return self.sweep(rng, state, self.log_exposure, sweeps)
