"""Gibbs sweeps for counts that are censored, or listed only from some size."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.common.threads import in_turn
from countshrink.custom_samplers.collapsed.adaptation import Adaptation
from countshrink.custom_samplers.collapsed.likelihood import WeightedSum
from countshrink.custom_samplers.collapsed.proposal import Mixture
from countshrink.custom_samplers.collapsed.search import search
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.custom_samplers.gibbs.compiled import CompiledSweeps
from countshrink.custom_samplers.gibbs.generic import GenericSweeps
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.custom_samplers.quadrature.hidden_kernels import LARGEST_LOG_ODDS
from countshrink.custom_samplers.quadrature.marginal import SortedUnits
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

State = dict[str, Any]

#: An independence proposal fits no more parameters than this well.
_MOST_PARAMETERS = 25
#: How many points of a line are weighed at once.
_LINE = 10
#: Past this count, sums of log likelihoods lose the other units' digits.
LARGEST_SWEPT_COUNT = 1e12


def _as_batch(hierarchy: Hierarchy, state: State) -> Theta:
    theta = {name: np.array([state[name]], float) for name in hierarchy.names}
    return theta | {"coef": np.array([state.get("coef", ())], float)}


class CensoredSweeps:
    """Draws each censored unit's ``log u`` and count exactly, then sweeps as if it were seen."""

    def __init__(self, sweep: CompiledSweeps | GenericSweeps, data: Observations) -> None:
        self.sweep = sweep
        self.y = data.lower.copy()
        self.units = SortedUnits(data[data.censored])
        self.places = np.flatnonzero(data.censored)[self.units.order]

    def _scaled_down(self, counts: Array, log_odds: Array) -> tuple[Array, Array]:
        """Counts that a sweep can take, and the log of the factor that each was divided by.

        Under a heavy tail, a count with no upper end can pass any float. Poisson noise is then
        nothing, so dividing both the count and its exposure leaves the likelihood as it was.
        """
        clipped = np.maximum(log_odds - LARGEST_LOG_ODDS, 0) * np.isinf(self.units.data.upper)
        excess = np.log(np.maximum(counts / LARGEST_SWEPT_COUNT, 1))
        return np.minimum(counts, LARGEST_SWEPT_COUNT), clipped + excess

    def __call__(
        self, rng: np.random.Generator, state: State, log_exposure: Array, sweeps: int
    ) -> tuple[State, float]:
        hierarchy, places = self.sweep.hierarchy, self.places
        theta = _as_batch(hierarchy, state)
        s = self.units.log_odds(theta, log_exposure[places])
        drawn = self.units.draw_latent(hierarchy, theta, s, np.arange(2), rng)
        log_u = state.get("log_u", 0.0) + np.zeros(len(self.y))
        log_u[places] = drawn.log_u[0]
        log_exposure = log_exposure.copy()
        self.y[places], log_factor = self._scaled_down(drawn.counts[0], s[0] + drawn.log_u[0])
        log_exposure[places] -= log_factor
        self.sweep.set_counts(self.y)
        # Every sweep draws the rates before it reads them.
        return self.sweep(rng, state | {"log_u": log_u}, log_exposure, sweeps)


class TruncatedSweeps:
    """Moves the hyperparameters with the units integrated out, and then draws the units exactly.

    The chance of being listed is such an integral, so no update given the units is conjugate. While
    the exposures are ``steady``, proposals come from the collapsed sampler's adaptation.
    """

    def __init__(
        self, hierarchy: Hierarchy, data: Observations, free: Collection[str], steady: bool
    ) -> None:
        self.hierarchy = hierarchy
        self.data = data
        self.units = SortedUnits(data)
        self.target = target = Target(hierarchy, data, in_turn)
        self.moving = target.size if "coef" in free else target.hyperparameters
        self.proposal: Mixture | None = None
        if steady and 0 < self.moving == target.size < _MOST_PARAMETERS:
            peaks, exact = search(target, data)
            modes = [mode for peak in peaks for mode in peak]
            adaptation = Adaptation(target, modes, np.random.default_rng(0))
            adaptation.run(0, lambda *_: None)
            self.proposal, target.likelihood = adaptation.proposal, exact

    def serves(self, data: Observations) -> bool:
        """Whether these are the data that it holds."""
        names = ("lower", "upper", "exposure", "X")
        return all(np.array_equal(getattr(data, k), getattr(self.data, k)) for k in names)

    def _jump(self, rng: np.random.Generator, z: Array, steps: int) -> tuple[Array, float]:
        """Independence Metropolis."""
        assert self.proposal is not None
        points = np.vstack([z, self.proposal.draw(steps, rng)])
        log_weights = self.target(points) - self.proposal.log_density(points)
        held = 0
        taken = 0
        for k, slack in enumerate(rng.standard_exponential(steps), 1):
            if log_weights[k] + slack > log_weights[held]:
                held = k
                taken = taken + 1
        return points[held], taken / steps

    def _along_axes(self, rng: np.random.Generator, z: Array) -> Array:
        """For each coordinate, pick among even points that hold ``z`` at a random place."""
        finest = 0.5 / np.sqrt(len(self.data))
        for axis in np.eye(len(z))[: self.moving]:
            places = np.arange(_LINE) - rng.integers(_LINE)
            points = z + np.outer(finest ** rng.random() * places, axis)
            z = points[np.argmax(self.target(points) + rng.gumbel(size=_LINE))]
        return z

    def __call__(
        self, rng: np.random.Generator, state: State, log_exposure: Array, sweeps: int
    ) -> tuple[State, float]:
        if not np.array_equal(exposure := np.exp(log_exposure), self.data.exposure):
            self.data = replace(self.data, exposure=exposure)
            self.target.likelihood, self.units = WeightedSum(self.data), SortedUnits(self.data)
        theta = _as_batch(self.hierarchy, state)
        accepted = np.nan
        if self.moving:
            z = self.target.coordinates(theta)[0]
            if self.proposal is None:
                for _ in range(sweeps):
                    z = self._along_axes(rng, z)
            else:
                z, accepted = self._jump(rng, z, sweeps)
            theta = self.target.theta(z[None])[0]
        log_u, lam = np.empty((2, 1, len(self.data)))
        self.units.draw(self.hierarchy, theta, rng, log_u, lam)
        new = {name: values[0] for name, values in theta.items()}
        return new | {"log_u": log_u[0], "log_lam": np.log(lam[0])}, accepted
