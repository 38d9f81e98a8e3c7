"""Units with trials: each one's likelihood and conditional draws, by one quadrature."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.custom_samplers.quadrature import binomial_batch_kernels as kernels
from countshrink.custom_samplers.quadrature.binomial_batch_kernels import Mixture, Units
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.likelihoods.binomial import log_ways
from countshrink.models.nodes import TWO_SIDED_NODES
from countshrink.models.observations import Observations

Values = Mapping[str, Array]

#: Log odds, and the logs of odds that are drawn, are held within these.
LARGEST_LOG_ODDS, LARGEST_LOG_LAM = 250.0, 600.0
_NO_SLOPES = _NO_COEF = np.zeros((0, 0))


class Noise(NamedTuple):
    """For each draw and unit, a uniform that picks a component, and a normal score within that."""

    choice: Array
    score: Array

    @classmethod
    def random(cls, rng: np.random.Generator, shape: tuple[int, ...]) -> Noise:
        return cls(rng.random(shape), rng.standard_normal(shape))

    @classmethod
    def even(cls, draws: slice) -> Noise:
        """The same in every unit. The multiples of these two numbers fill a square evenly."""
        counts = np.arange(draws.start, draws.stop)[:, None] + 0.5
        return cls(counts * np.sqrt(2) % 1, special.ndtri(counts * (np.sqrt(5) - 1) / 2 % 1))

    def uniforms(self) -> Array:
        return np.array([self.choice, special.ndtr(self.score)])


def typical_log_odds(theta: Values) -> Array:
    """``log lam`` at ``u = 1``."""
    return np.log(theta["alpha"]) - np.log(theta["beta"])


def mixture_of(hierarchy: Hierarchy, theta: Values) -> Mixture:
    """The prior under each draw. A density with no free parameter is tabulated once."""
    alpha = np.array(theta["alpha"], float)
    params = {name: values[:, None] for name, values in hierarchy.local_params(theta).items()}
    log_weights, tables = [], []
    for log_weight, log_density in hierarchy.prior.components(params):
        log_weights.append(np.broadcast_to(log_weight, (len(alpha), 1)))
        nodes = TWO_SIDED_NODES[None]
        tables.append(np.fmax(log_density(nodes), -1e100) if log_density else np.nan * nodes)
    return Mixture(np.hstack(log_weights), alpha, np.stack(np.broadcast_arrays(*tables), axis=1))


def component_of(hierarchy: Hierarchy, theta: Values, part: int) -> Mixture:
    """One of its components alone."""
    _, alpha, tables = mixture_of(hierarchy, theta)
    return Mixture(np.zeros((len(alpha), 1)), alpha, tables[:, [part]].copy())


class BinomialUnits:
    """Units in an order that puts equal ones together, if they are to be ``sorted``."""

    def __init__(self, data: Observations, sorted: bool = True) -> None:
        self.order = np.arange(len(data))
        if sorted and data.cases is None:
            self.order = np.lexsort((data.exposure, data.upper, data.lower))
            data = data[self.order]
        self.restore = np.argsort(self.order)
        self.data = data
        self._upper = np.minimum(data.upper, data.exposure)
        self._free = np.full(len(data), -1, np.int8)

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def _constants(self) -> Array:
        data = self.data
        ways = np.where(data.lower == self._upper, log_ways(data.lower, data.exposure), 0.0)
        return ways + (data.cases.log_arrangements(data.likelihood) if data.cases else 0.0)

    def log_odds(self, theta: Values) -> Array:
        """Each unit's, at ``u = 1``, shaped (draw, unit)."""
        factor = self.data.predictor.log_factor(theta["coef"], theta.get("effects"))
        return typical_log_odds(theta)[:, None] + factor

    def _blocks(self, s: Array, coef: Array) -> Iterator[tuple[slice, Units, Array, Array]]:
        """Some units at a time, with their ``s`` and their rows' offsets."""
        data = self.data
        s = np.clip(s, -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
        columns = data.lower, self._upper, data.exposure

        def counts(span: slice) -> list[Array]:
            return [np.array(column[span], float) for column in columns]

        if data.cases is None:
            lower, upper, trials = counts(every := slice(None))
            units = Units(lower, upper, trials, np.arange(len(data) + 1), trials)
            yield every, units, np.ascontiguousarray(s), np.zeros((1, len(data)))
            return
        for span, rows, offsets in data.cases.blocks(coef):
            lower, upper, trials = counts(span)
            units = Units(lower, upper, trials, rows.starts, rows.exposure.copy())
            yield span, units, np.ascontiguousarray(s[:, span]), offsets

    def _with_within(self, values: Array, coef: Array) -> Array:
        values += self._constants
        return values + coef @ self.data.cases.scores.T if self.data.cases else values

    def integrals(self, mixture: Mixture, s: Array, coef: Array = _NO_COEF) -> Array:
        """Each unit's log likelihood, given its log odds ``s``. ``coef`` is for a case mix."""
        parts = [
            kernels.log_integrals(units, mixture, own, offsets, self._free[span], _NO_SLOPES)
            for span, units, own, offsets in self._blocks(s, coef)
        ]
        return self._with_within(np.hstack(parts), coef)

    def log_integrals(self, hierarchy: Hierarchy, theta: Values, s: Array, part: int) -> Array:
        """The log likelihood under one component alone."""
        return self.integrals(component_of(hierarchy, theta, part), s)

    def log_likelihood(self, hierarchy: Hierarchy, theta: Values) -> Array:
        """``log p(count | theta)`` in sorted order, ignoring truncation."""
        return self.integrals(mixture_of(hierarchy, theta), self.log_odds(theta), theta["coef"])

    def with_slopes(
        self, mixture: Mixture, s: Array, coef: Array, chosen: np.ndarray
    ) -> tuple[Array, Array]:
        """The same under one draw, and the derivatives by ``s``. See ``log_integrals``."""
        values, slopes = np.empty((2, len(s)))
        for span, units, own, offsets in self._blocks(s[None], coef[None]):
            found = slopes[None, span]
            values[span] = kernels.log_integrals(units, mixture, own, offsets, chosen[span], found)
        return self._with_within(values, coef), slopes

    def quantiles(
        self, mixture: Mixture, s: Array, uniforms: Array, coef: Array = _NO_COEF
    ) -> Array:
        """The last component's chances, and then each ``log u``. See ``draw_log_u``."""
        uniforms = np.broadcast_to(uniforms, (2, *s.shape))
        parts = []
        for span, units, own, offsets in self._blocks(s, coef):
            parts.append(uniforms[:, :, span].copy())
            kernels.draw_log_u(units, mixture, own, offsets, parts[-1])
        return np.concatenate(parts, axis=2)

    def draw(
        self, hierarchy: Hierarchy, theta: Values, noise: Noise, log_u: Array, lam: Array
    ) -> Array | None:
        """Fill a row of ``log_u`` and of ``lam``, in input order, for each draw.

        Under a mixture, returns the chances of the last component, in sorted order.
        """
        mixture = mixture_of(hierarchy, theta)
        shares, drawn = self.quantiles(
            mixture, self.log_odds(theta), noise.uniforms(), theta["coef"]
        )
        log_u[:] = drawn.take(self.restore, axis=1)
        lam[:] = odds_from(theta, log_u)
        return shares if mixture.tables.shape[1] > 1 else None


def odds_from(theta: Values, log_u: Array) -> Array:
    """``lam``, shaped (draw, unit)."""
    log_lam = typical_log_odds(theta)[:, None] + log_u
    return np.exp(log_lam.clip(-LARGEST_LOG_LAM, LARGEST_LOG_LAM, out=log_lam), out=log_lam)
