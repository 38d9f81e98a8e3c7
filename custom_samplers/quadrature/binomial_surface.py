"""Draws of many proportions with no covariates, from a polynomial for each unit's quantiles."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from countshrink.common.arrays import Array
from countshrink.custom_samplers.quadrature.batches import Theta, take
from countshrink.custom_samplers.quadrature.binomial import (
    BinomialUnits,
    Noise,
    component_of,
    mixture_of,
    odds_from,
    typical_log_odds,
)
from countshrink.custom_samplers.quadrature.surfaces import Polynomials, Surface, fitted
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.two_sided import Normal, NormalWithTails

#: How far a quantile may be out, in its unit's deviations.
_TOLERANCE = 0.01
_SCORES = hermite_e.hermegauss(6)[0]
_PROBED_SCORES = np.array([-2.7, 0.0, 2.7])


def suits_draw_surfaces(hierarchy: Hierarchy, data: Observations) -> bool:
    """Whether all units share a normal component, and any fixed tail."""
    plain = not (data.X.shape[1] or data.effects)
    return plain and isinstance(hierarchy.prior, Normal | NormalWithTails)


class DrawSurface:
    """Draws as those of :meth:`BinomialUnits.draw`, for draws within the range of ``theta``."""

    def __init__(self, hierarchy: Hierarchy, data: Observations, theta: Theta) -> None:
        self.units = units = BinomialUnits(data)
        self.likelihood = Surface(hierarchy, units, theta)
        box = self.likelihood.box
        probes = np.hstack(box.places(box.probes))
        self.tail = component_of(hierarchy, take(theta, slice(1)), -1)
        to_powers = np.linalg.inv(np.vander(_SCORES))
        wanted = self._quantiles(probes, _PROBED_SCORES)
        deviations = (wanted[:, 2:] - wanted[:, :1]) / np.ptp(_PROBED_SCORES)

        def powers(places: Array) -> Array:
            return (to_powers @ self._quantiles(places, _SCORES)).reshape(len(places), -1)

        def errors(found: Polynomials) -> Array:
            by_power = found(probes).reshape(len(probes), len(_SCORES), -1)
            gaps = np.vander(_PROBED_SCORES, len(_SCORES)) @ by_power - wanted
            return np.abs(gaps / deviations).max((0, 1)) / _TOLERANCE

        found, failing = fitted(box, powers, errors)
        in_order = found.coefficients.reshape(-1, len(_SCORES), len(data))[:, :, units.restore]
        single = np.ascontiguousarray(in_order, np.float32).reshape(len(in_order), -1)
        self.of_scores = found._replace(coefficients=single)
        self.failing = np.flatnonzero(failing[units.restore])
        self.data, self.exact = data, BinomialUnits(data[self.failing], sorted=False)
        self.restore = np.arange(len(data))

    def _quantiles(self, places: Array, scores: Array) -> Array:
        """Over the spread, under the normal component. They are shaped (place, score, unit)."""
        count = len(self.units)
        # A unit that repeats the one before it costs no second integral.
        repeated = BinomialUnits(
            self.units.data[np.arange(count).repeat(len(scores))], sorted=False
        )
        theta, log_odds = self.likelihood.box.at(places, repeated)
        normal = component_of(self.likelihood.hierarchy, theta, 0)
        levels = np.tile(special.ndtr(scores), count)
        found = repeated.quantiles(normal, log_odds, levels[None, None])[1]
        found *= np.sqrt(normal.alpha)[:, None]
        return found.reshape(len(found), count, -1).transpose(0, 2, 1)

    def draw(
        self, hierarchy: Hierarchy, theta: Theta, noise: Noise, log_u: Array, lam: Array
    ) -> Array | None:
        """The chances of the tail are in input order."""
        surface, shape = self.likelihood, log_u.shape
        choice, scores = (np.broadcast_to(values, shape) for values in noise)
        single = noise.score.astype(np.float32)
        powers = self.of_scores.at(*surface.box.places(theta)).reshape(len(log_u), len(_SCORES), -1)
        drawn = powers[:, 0].copy()
        for power in range(1, len(_SCORES)):
            drawn *= single
            drawn += powers[:, power]
        np.divide(drawn, np.sqrt(theta["alpha"])[:, None], out=log_u)
        shares = None
        if len(surface.components) > 1:
            normal, tail = surface.log_components(theta)
            log_odds = (normal - tail).astype(np.float32).clip(-80, 80)
            shares = (1 / (1 + np.exp(log_odds))).take(self.units.restore, axis=1)
            rows, units = np.nonzero(choice < shares)
            levels = special.ndtr(scores[rows, units])
            in_tail = BinomialUnits(self.data[units], sorted=False)
            typical = typical_log_odds(theta)[None, rows]
            log_u[rows, units] = in_tail.quantiles(self.tail, typical, levels[None, None])[1][0]
        if len(at := self.failing):
            own = Noise(choice[:, at], scores[:, at]).uniforms()
            given = mixture_of(hierarchy, theta), self.exact.log_odds(theta)
            chances, log_u[:, at] = self.exact.quantiles(*given, own)
            if shares is not None:
                shares[:, at] = chances
        lam[:] = odds_from(theta, log_u)
        return shares
