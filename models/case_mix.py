"""The rows within each unit, such as a hospital's patients. They share the unit's ``lam``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countshrink.common.arrays import Array, Mask
from countshrink.models.likelihoods.base import Likelihood
from countshrink.models.likelihoods.binomial import log_ways

#: Draws times rows in one block of work, which then stays in the processor's cache.
_BLOCK = 250_000
#: Rows whose offsets lie this close may be taken for one. That moves a rate by 1 in 10,000.
_BAND = 0.05
#: But only where the draws vary the offsets by less than this, which moves it by 5 in 10,000.
_LITTLE_VARIANCE = 1e-3
_LARGEST_OFFSET = 50.0


@dataclass(frozen=True, eq=False)
class CaseMix:
    """Unit ``i`` has the rows from ``starts[i]`` up to ``starts[i + 1]``, and at least one.

    ``X`` is a row's covariates less its unit's. Times the coefficients, it is the row's offset.
    Where a unit's total is known only as a range, its rows' ``counts`` are 0, and are not used.
    """

    starts: np.ndarray
    counts: Array
    exposure: Array
    X: Array

    @property
    def units(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def unit_of(self) -> np.ndarray:
        """Each row's unit."""
        return np.arange(self.units).repeat(np.diff(self.starts))

    def __getitem__(self, units: Any) -> CaseMix:
        chosen = np.arange(self.units)[units]
        sizes = np.diff(self.starts)[chosen]
        starts = np.append(0, sizes.cumsum())
        rows = np.arange(starts[-1]) + (self.starts[chosen] - starts[:-1]).repeat(sizes)
        return CaseMix(starts, self.counts[rows], self.exposure[rows], self.X[rows])

    def total(self, values: Array) -> Array:
        """Each unit's sum, along the last axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def without_counts(self, hidden: Mask) -> CaseMix:
        """The same, with nothing known of these units' rows."""
        return replace(self, counts=np.where(hidden[self.unit_of], 0.0, self.counts))

    # Fewer rows

    def _gathered(self, kinds: pd.DataFrame) -> CaseMix:
        """One row for each kind in each unit."""
        kinds = kinds.assign(unit=self.unit_of)
        kind_of = kinds.groupby(list(kinds.columns), sort=False).ngroup().to_numpy()
        exposure = np.bincount(kind_of, self.exposure)
        sums = [np.bincount(kind_of, self.exposure * column) for column in self.X.T]
        X = np.reshape(sums, (self.X.shape[1], len(exposure))).T / exposure[:, None]
        starts = np.append(kind_of[self.starts[:-1]], len(exposure))
        return CaseMix(starts, np.bincount(kind_of, self.counts), exposure, X.copy())

    def merged(self) -> CaseMix:
        """With rows of equal covariates as one, which changes the likelihood by a constant."""
        return self._gathered(pd.DataFrame(self.X))

    def near(self, coef: Array) -> CaseMix:
        """Fewer rows with the same rates, if these draws of the coefficients all but agree."""
        if coef.ndim < 2 or len(coef) * len(self.counts) < 10 * _BLOCK:
            return self
        draws = coef.reshape(-1, coef.shape[-1])
        some = self.X[:: len(self.X) // 2000 + 1]
        if (draws[:: len(draws) // 200 + 1] @ some.T).var(0).mean() > _LITTLE_VARIANCE:
            return self
        return self._gathered(pd.DataFrame(np.floor(self.X @ draws.mean(0) / _BAND)))

    # Sums over the rows, for each draw

    def blocks(self, coef: Array) -> Iterator[tuple[slice, CaseMix, Array]]:
        """Some units at a time, with their rows, and the rows' offsets shaped (draw, row)."""
        edges = np.unique(self.starts * len(coef) // _BLOCK, return_index=True)[1]
        for first, last in pairwise(np.union1d(edges, [self.units])):
            starts = self.starts[first : last + 1]
            rows = slice(starts[0], starts[-1])
            some = CaseMix(starts - starts[0], self.counts[rows], self.exposure[rows], self.X[rows])
            offsets = coef @ some.X.T
            offsets.clip(-_LARGEST_OFFSET, _LARGEST_OFFSET, out=offsets)
            yield slice(first, last), some, offsets

    def _summed(
        self, by_row: Callable[[Array, Array], Array], linear: Array | float, coef: Array
    ) -> Array:
        """Each unit's sum of ``by_row(exposure, linear + offset)``, after any axes of draws."""
        shape = np.broadcast_shapes(np.shape(linear), (*coef.shape[:-1], self.units))
        linear = np.broadcast_to(linear, shape).reshape(-1, self.units)
        coef = np.broadcast_to(coef, (*shape[:-1], coef.shape[-1])).reshape(len(linear), -1)
        sums = np.empty(linear.shape)
        for units, some, offsets in self.blocks(coef):
            if linear.any():
                offsets += linear[:, units].take(some.unit_of, axis=1)
            sums[:, units] = some.total(by_row(some.exposure, offsets))
        return sums.reshape(shape)

    @cached_property
    def unit_exposure(self) -> Array:
        return self.total(self.exposure)

    def log_mean_factor(self, coef: Any) -> Any:
        """The log of each unit's mean of ``exp(offset)``, by exposure. ``coef`` may be a tensor."""
        if isinstance(coef, np.ndarray):
            sums = self._summed(lambda exposure, offsets: exposure * np.exp(offsets), 0.0, coef)
            return np.log(sums / self.unit_exposure)
        import pytensor.tensor as pt

        return pt.log(self.tensor_mean(pt.exp(self.tensor_offsets(coef))))

    def proportion(self, log_odds: Array, coef: Array) -> Array:
        """Each unit's mean chance of an event, where a row with no offset has these log odds."""
        sums = self._summed(lambda trials, x: trials * special.expit(x), log_odds, coef)
        return sums / self.unit_exposure

    def log_odds_for(self, proportion: Array, coef: Array) -> Array:
        """The inverse of :meth:`proportion`, under one value of the coefficients."""
        wanted = special.logit(proportion.clip(1e-12, 1 - 1e-12))
        log_odds = wanted.copy()
        for _ in range(200):
            found = special.logit(self.proportion(log_odds, coef).clip(1e-15, 1 - 1e-15))
            log_odds += wanted - found  # The slope is at most 1, so this never overshoots.
            if not (np.abs(wanted - found) > 1e-8).any():
                break
        return log_odds

    def draw_events(self, rng: np.random.Generator, log_odds: Array, coef: Array) -> Array:
        """Each unit's count, from a binomial draw for each of its rows."""

        def events(trials: Array, x: Array) -> Array:
            return rng.binomial(trials.astype(np.int64), special.expit(x)).astype(float)

        return self._summed(events, log_odds, coef)

    # The same in PyTensor, for one vector of coefficients

    def tensor_offsets(self, coef: Any) -> Any:
        return (coef * self.X).sum(-1)

    def tensor_mean(self, values: Any) -> Any:
        """Each unit's mean of the rows' values, by exposure."""
        import pytensor.tensor as pt

        shares = self.exposure / self.unit_exposure[self.unit_of]
        return pt.inc_subtensor(pt.zeros(self.units)[self.unit_of], values * shares)

    # What the rows' counts say beyond their unit's total

    @cached_property
    def scores(self) -> Array:
        """Each unit's sum of counts times ``X``: all that the coefficients learn of the counts."""
        return self.total(self.X.T * self.counts).T

    def log_arrangements(self, likelihood: Likelihood) -> Array:
        """The log chance of each unit's rows' counts given their total, with no offsets."""
        counts, totals = self.counts, self.total(self.counts)
        if likelihood.has_trials:
            ways = self.total(log_ways(counts, self.exposure))
            return ways - log_ways(totals, self.unit_exposure)
        shares = self.exposure / self.unit_exposure[self.unit_of]
        by_row = special.xlogy(counts, shares) - special.gammaln(counts + 1)
        return self.total(by_row) + special.gammaln(totals + 1)
