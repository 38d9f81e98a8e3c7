"""Proportions with no covariates or effects, under very many draws at once.

A unit's integral over the normal component, and its quantiles there, are then smooth functions of
two numbers: the typical log odds and the spread. Its integral over a fixed tail is one of the first
alone. So a few dozen integrals give each unit a polynomial, and all draws are one matrix product.
Each polynomial is tested against the quadrature, which keeps any unit that fails.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, hermite_e
from scipy import special

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.quadrature.binomial import (
    BinomialUnits,
    Noise,
    Values,
    mixture_of,
    odds_from,
    typical_log_odds,
)
from countshrink.custom_samplers.quadrature.binomial_batch_kernels import Mixture
from countshrink.custom_samplers.quadrature.likelihood_kernels import add_in_logs
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.two_sided import Normal, NormalWithTails

#: A batch can have this many draws, since they need no table of the prior's density.
MOST_DRAWS = 512
#: The nodes along the log odds and along the spread that are tried in turn.
_ORDERS = (4, 5), (5, 9), (7, 14)
#: How far a log likelihood may be out, and a quantile, in its unit's deviations.
_LOG_TOLERANCE, _QUANTILE_TOLERANCE = 1e-4, 0.01
#: A higher order is tried while more than this share of the units fail.
_FEW = 0.02
#: The polynomials are tested at these places in the box, which lie between the nodes.
_PROBES = np.array([[-1, 1, 0.3, -0.6, 1, -1], [-1, 1, -0.75, 0.2, -0.4, 0.65]])
_SCORES = hermite_e.hermegauss(6)[0]
_PROBED_SCORES = np.array([-2.7, 0.0, 2.7])


def suits_surfaces(hierarchy: Hierarchy, data: Observations) -> bool:
    """Whether the model is of this kind."""
    plain = not (data.X.shape[1] or data.effects)
    return plain and isinstance(hierarchy.prior, Normal | NormalWithTails)


class _Box(NamedTuple):
    """The range of some draws, in the log odds and in ``asinh(spread / scale)``."""

    scale: float
    middle: Array
    reach: Array

    @classmethod
    def around(cls, data: Observations, theta: Values) -> _Box:
        # An integral bends where the spread is about as large as a unit's own noise.
        information = np.quantile(data.as_poisson.lower, 0.9) + 1
        plain = cls(information**-0.5, np.zeros((2, 1)), np.ones((2, 1)))
        least, most = (end(plain.places(theta), axis=1, keepdims=True) for end in (np.min, np.max))
        return plain._replace(middle=(least + most) / 2, reach=(most - least) / 2 + 1e-9)

    def places(self, theta: Values) -> Array:
        """Each draw's two coordinates, which run from -1 to 1 within the box."""
        spread = np.arcsinh(theta["alpha"] ** -0.5 / self.scale)
        return (np.array([typical_log_odds(theta), spread]) - self.middle) / self.reach

    def at(self, places: Array, units: int) -> tuple[Mixture, Array]:
        """The normal component, and the units' log odds, at these places."""
        log_odds, spread = self.middle + self.reach * places
        alpha = (self.scale * np.sinh(spread)) ** -2.0
        normal = Mixture(np.zeros((len(alpha), 1)), alpha, np.full((1, 1, 1), np.nan))
        return normal, np.repeat(log_odds[:, None], units, axis=1)


def _basis(places: Array, order: tuple[int, int]) -> Array:
    angles = np.arccos(places.clip(-1, 1))
    first, second = (np.cos(np.outer(a, np.arange(n))) for a, n in zip(angles, order, strict=True))
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


class _Polynomials(NamedTuple):
    """Chebyshev's coefficients, shaped (term, column)."""

    order: tuple[int, int]
    coefficients: np.ndarray

    @classmethod
    def through(cls, function: Callable[[Array], Array], order: tuple[int, int]) -> _Polynomials:
        nodes = np.reshape(np.meshgrid(*map(chebyshev.chebpts1, order), indexing="ij"), (2, -1))
        return cls(order, np.linalg.inv(_basis(nodes, order)) @ function(nodes))

    def __call__(self, places: Array) -> Array:
        return _basis(places, self.order).astype(self.coefficients.dtype) @ self.coefficients


def _fitted(
    function: Callable[[Array], Array], errors: Callable[[_Polynomials], Array]
) -> tuple[_Polynomials, Mask]:
    """The least polynomials whose ``errors`` are under 1 for most units, and the other units."""
    for order in _ORDERS:
        found = _Polynomials.through(function, order)
        if (failing := ~(errors(found) < 1)).mean() <= _FEW:
            break
    return found, failing


class LikelihoodSurface:
    """The units' log likelihoods, for draws within the range of ``theta``."""

    def __init__(self, hierarchy: Hierarchy, units: BinomialUnits, theta: Values) -> None:
        self.hierarchy, self.units = hierarchy, units
        self.box = box = _Box.around(units.data, theta)
        log_weights, _, tables = mixture_of(hierarchy, theta)
        self.tail = Mixture(np.zeros((1, 1)), np.ones(1), tables[:, 1:].copy())
        self.of_tail = None
        wanted = units.integrals(*box.at(_PROBES, len(units)))
        # The normal component must be right only where it holds some of the likelihood.
        matters, tail_errors = np.ones_like(wanted), np.zeros(len(units))
        if self.tail.tables.size:
            self.of_tail = _Polynomials.through(self._tail_integrals, (_ORDERS[-1][0], 1))
            tail = self._tail_integrals(_PROBES)
            tail_errors = np.abs(self.of_tail(_PROBES) - tail).max(0)
            matters = special.expit(wanted - tail + (log_weights @ [1, -1]).max() + 5)

        def errors(found: _Polynomials) -> Array:
            own = np.expm1(np.minimum(np.abs(found(_PROBES) - wanted), 700)) * matters
            return (own.max(0) + tail_errors) / _LOG_TOLERANCE

        self.of_normal, self.failing = _fitted(
            lambda places: units.integrals(*box.at(places, len(units))), errors
        )

    def _tail_integrals(self, places: Array) -> Array:
        normal, log_odds = self.box.at(places, len(self.units))
        return self.units.integrals(normal._replace(tables=self.tail.tables), log_odds)

    def covers(self, theta: Values) -> Mask:
        """Which draws lie in the box."""
        return (np.abs(self.box.places(theta)) <= 1).all(0)

    def components(self, theta: Values) -> list[Array]:
        """The log of each one's weight times its likelihood, but for the ``failing`` units."""
        places = self.box.places(theta)
        params = {name: values[:, None] for name, values in theta.items()}
        parts = zip(
            self.hierarchy.prior.components(params), (self.of_normal, self.of_tail), strict=False
        )
        return [logs(places) + part.log_weight for part, logs in parts if logs]

    def log_likelihood(self, theta: Values) -> Array:
        """Their sum."""
        total, *tails = self.components(theta)
        for tail in tails:
            add_in_logs(total.reshape(-1), tail.reshape(-1))
        return total


class DrawSurface:
    """Draws as those of :meth:`BinomialUnits.draw`, for draws within the range of ``theta``."""

    def __init__(self, hierarchy: Hierarchy, data: Observations, theta: Values) -> None:
        self.units = units = BinomialUnits(data)
        self.likelihood = LikelihoodSurface(hierarchy, units, theta)
        to_powers = np.linalg.inv(np.vander(_SCORES))
        wanted = self._quantiles(_PROBES, _PROBED_SCORES)
        deviations = (wanted[:, 2:] - wanted[:, :1]) / np.ptp(_PROBED_SCORES)

        def powers(places: Array) -> Array:
            return (to_powers @ self._quantiles(places, _SCORES)).reshape(places.shape[1], -1)

        def errors(found: _Polynomials) -> Array:
            by_power = found(_PROBES).reshape(_PROBES.shape[1], len(_SCORES), -1)
            gaps = np.vander(_PROBED_SCORES, len(_SCORES)) @ by_power - wanted
            return np.abs(gaps / deviations).max((0, 1)) / _QUANTILE_TOLERANCE

        found, failing = _fitted(powers, errors)
        in_order = found.coefficients.reshape(-1, len(_SCORES), len(data))[:, :, units.restore]
        single = np.ascontiguousarray(in_order, np.float32).reshape(len(in_order), -1)
        self.of_scores = found._replace(coefficients=single)
        self.failing = np.flatnonzero((failing | self.likelihood.failing)[units.restore])
        self.data, self.exact = data, BinomialUnits(data[self.failing], sorted=False)
        self.restore = np.arange(len(data))

    def _quantiles(self, places: Array, scores: Array) -> Array:
        """Over the spread, under the normal component. They are shaped (place, score, unit)."""
        count = len(self.units)
        # A unit that repeats the one before it costs no second integral.
        repeated = BinomialUnits(
            self.units.data[np.arange(count).repeat(len(scores))], sorted=False
        )
        normal, log_odds = self.likelihood.box.at(places, len(repeated))
        levels = np.tile(special.ndtr(scores), count)
        found = repeated.quantiles(normal, log_odds, levels[None, None])[1]
        found *= np.sqrt(normal.alpha)[:, None]
        return found.reshape(len(found), count, -1).transpose(0, 2, 1)

    def draw(
        self, hierarchy: Hierarchy, theta: Values, noise: Noise, log_u: Array, lam: Array
    ) -> Array | None:
        """The chances of the tail are in input order."""
        surface, shape = self.likelihood, log_u.shape
        choice, scores = (np.broadcast_to(values, shape) for values in noise)
        single = noise.score.astype(np.float32)
        powers = self.of_scores(surface.box.places(theta)).reshape(len(log_u), len(_SCORES), -1)
        drawn = powers[:, 0].copy()
        for power in range(1, len(_SCORES)):
            drawn *= single
            drawn += powers[:, power]
        np.divide(drawn, np.sqrt(theta["alpha"])[:, None], out=log_u)
        shares = None
        if surface.of_tail:
            normal, tail = surface.components(theta)
            log_odds = (normal - tail).astype(np.float32).clip(-80, 80)
            shares = (1 / (1 + np.exp(log_odds))).take(self.units.restore, axis=1)
            rows, units = np.nonzero(choice < shares)
            levels = special.ndtr(scores[rows, units])
            in_tail = BinomialUnits(self.data[units], sorted=False)
            typical = typical_log_odds(theta)[None, rows]
            log_u[rows, units] = in_tail.quantiles(surface.tail, typical, levels[None, None])[1][0]
        if len(at := self.failing):
            own = Noise(choice[:, at], scores[:, at]).uniforms()
            given = mixture_of(hierarchy, theta), self.exact.log_odds(theta)
            chances, log_u[:, at] = self.exact.quantiles(*given, own)
            if shares is not None:
                shares[:, at] = chances
        lam[:] = odds_from(theta, log_u)
        return shares
