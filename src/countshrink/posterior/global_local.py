"""The units' posterior under the fully Bayesian priors."""

from __future__ import annotations

import threading
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from countshrink.common.arrays import Array
from countshrink.common.threads import available_cores, batch_size, workers
from countshrink.custom_samplers.quadrature import conditional, marginal
from countshrink.custom_samplers.quadrature.batches import Theta, changes, take, within_range
from countshrink.custom_samplers.quadrature.binomial import odds_from
from countshrink.custom_samplers.quadrature.conditional import (
    LogLinear,
    StandIns,
    Summary,
    WeightedDraws,
)
from countshrink.custom_samplers.quadrature.population import Population
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.posterior.base import DrawIndex, Posterior

#: The populations used last, oldest first. One takes about 19 MB, too much for each of many fits.
_populations: WeakKeyDictionary[GlobalLocal, Population] = WeakKeyDictionary()
_lock = threading.Lock()


class GlobalLocal(Posterior):
    """A mixture of gamma distributions, over each unit's ``u`` and the hyperparameters."""

    def __init__(
        self, hierarchy: Hierarchy, hyper: Theta, data: Observations, cores: int | None = None
    ) -> None:
        super().__init__(hierarchy, hyper, data, cores)
        self.theta = within_range(hierarchy, self.theta)

    @cached_property
    def _stand_ins(self) -> StandIns:
        return conditional.stand_ins(self.hierarchy, self.theta, self.data)

    @cached_property
    def subset(self) -> WeightedDraws:
        points = self.data if self.data.X.shape[1] else self._stand_ins.points
        return conditional.represent(self.hierarchy, self.theta, len(points))

    def _population_for(self, points: Observations) -> Population:
        with workers(self.cores) as run:
            return conditional.population_for(self.hierarchy, self.subset.theta, points, run)

    @property
    def _population(self) -> Population:
        with _lock:
            population = _populations.pop(self, None)
        population = population or self._population_for(self._stand_ins.points)
        with _lock:
            _populations[self] = population
            for owner in list(_populations)[: -2 * available_cores()]:
                del _populations[owner]
        return population

    def log_median(self) -> Array:
        return self._population.log_median()

    def summarise(self, data: Observations, threshold: LogLinear, probs: Array) -> Summary:
        fitted = data is self.data
        if not np.array_equal(threshold.slopes, self.subset.theta["coef"]):
            stand_ins = StandIns(data)
        elif fitted:
            stand_ins = self._stand_ins
        else:
            stand_ins = conditional.stand_ins(self.hierarchy, self.theta, data)
        points = stand_ins.points
        population = self._population if fitted else self._population_for(points)
        with workers(self.cores) as run:
            rows = conditional.summarise(
                self.hierarchy, self.subset, population, points, threshold, probs, run
            )
        summary = conditional.as_summary(stand_ins.to_units(rows))
        self.drop_infinite_moments(summary, np.isinf(data.upper))
        return summary

    def drop_infinite_moments(self, summary: Summary, unbounded: np.ndarray) -> None:
        """A count with no upper limit leaves the prior's tail, in which moments may not exist."""
        if unbounded.any() and not self.hierarchy.prior.two_sided:
            params = self.hierarchy.local_params(self.subset.theta)
            index = np.max(self.hierarchy.prior.tail_index(params))
            for moment, limit in ((summary.mean_log, -1), (summary.mean, -2), (summary.sd, -3)):
                moment[unbounded & (index >= limit)] = np.nan

    def draw(self, data: Observations, rows: DrawIndex, seed: np.random.SeedSequence) -> Theta:
        theta = take(self.theta, rows)
        log_u, lam = marginal.draw_units(self.hierarchy, data, theta, seed, self.cores)
        return {"lam": lam, "log_u": log_u} if self.hierarchy.prior.local else {"lam": lam}

    def log_likelihood(self, data: Observations, rows: DrawIndex) -> Array:
        theta = take(self.theta, rows)
        fresh = changes(theta)
        theta = theta if fresh.all() else take(theta, fresh)
        pointwise = marginal.pointwise_for(self.hierarchy, data, theta)
        with workers(self.cores) as run:
            parts = run(lambda s: pointwise(take(theta, s)), fresh.sum(), batch_size(len(data)))
        return np.concatenate(parts)[np.cumsum(fresh) - 1]

    def draw_population(
        self, data: Observations, rows: DrawIndex, rng: np.random.Generator
    ) -> Array:
        theta = {name: self.theta[name][rows] for name in (*self.hierarchy.names, "coef")}
        prior = self.hierarchy.prior
        shape = (len(theta["alpha"]), len(data))
        params = {k: v[:, None] for k, v in self.hierarchy.local_params(theta).items()}
        log_u = prior.draw(rng, params, shape) if prior.local else 0.0
        if prior.two_sided:
            return odds_from(theta, log_u + np.zeros(shape))
        scale = np.exp(np.minimum(log_u - np.log(theta["beta"])[:, None], 600))
        return rng.standard_gamma(theta["alpha"][:, None], shape) * scale
