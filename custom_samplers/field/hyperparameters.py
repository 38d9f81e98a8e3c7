"""The few parameters outside the Gaussian block: the prior's own, and each term's ``sigma``."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.collapsed.target import Coordinates
from countshrink.custom_samplers.quadrature.batches import Theta, take
from countshrink.custom_samplers.quadrature.binomial import mixture_of
from countshrink.custom_samplers.quadrature.marginal import tabulate
from countshrink.models.coordinates import from_ridge, to_ridge
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.nodes import NODES
from countshrink.models.observations import Observations
from countshrink.models.terms.space import Space
from countshrink.models.terms.unit import UnitLevel

#: Below this a ``sigma`` has three parts in a hundred million of its prior.
_LEAST_SIGMA = 1e-8


def intercept_is_normal(hierarchy: Hierarchy) -> bool:
    """Whether the log typical rate can join the Gaussian block. It cannot if it shapes ``u``."""
    typical = hierarchy.free.get("typical_rate")
    return typical is not None and typical.family == "LogNormal" and not hierarchy.prior.uses_beta


class Hyperparameters(NamedTuple):
    """One value of them, with what the likelihood needs."""

    position: Array
    log_prior: float
    alpha: float
    sigma: Array
    #: The log typical rate, or 0 where the Gaussian block holds that.
    intercept: float
    #: What turns a row's log mean at the typical rate into ``log(eta / beta)``.
    log_odds_shift: float
    #: As in ``row_kernels.RowTable``.
    log_weights: Array
    densities: Array


class HyperSpace:
    """A position holds the collapsed sampler's coordinates, and then each ``log sigma``.

    A unit's level and its spatial effect can trade places, as ``alpha`` and ``gamma`` can, so their
    precisions take the coordinates of a ridge too. ``ratios`` lists the columns along ridges.
    """

    def __init__(self, hierarchy: Hierarchy, data: Observations) -> None:
        none = np.zeros(0)
        hyper = hierarchy.hyper | ({"typical_rate": 1.0} if intercept_is_normal(hierarchy) else {})
        self.hierarchy = replace(hierarchy, hyper=hyper, coef_mean=none, coef_sd=none, x_mean=none)
        self.coordinates = Coordinates(self.hierarchy, replace(data, X=data.X[:, :0], cases=None))
        self.terms = data.effects.terms if data.effects else ()
        self.size = self.coordinates.size + len(self.terms)
        self.rates = np.array([term.sigma_rate for term in self.terms])
        # A map beside time gives each unit two lasting effects.
        pair = [k for k, term in enumerate(self.terms) if isinstance(term, Space | UnitLevel)]
        self.pair = pair if len(pair) == 2 else []
        #: The columns that hold a plain log sigma.
        self.log_sigmas = self.coordinates.size + np.delete(np.arange(len(self.terms)), self.pair)
        self.ratios = [0] if self.coordinates.ridge else []
        if self.pair:
            self.ratios.append(self.coordinates.size + self.pair[0])

    def start(self) -> Array:
        """A wide spread and moderate effects, from which an outlier falls to the tail."""
        log_sigma = np.log(0.6 / self.rates)
        if self.pair:
            log_sigma[self.pair] = to_ridge(*(-2 * log_sigma[self.pair]))
        return np.append(self.coordinates.start(), log_sigma)

    def _sigmas(self, positions: Array) -> Array:
        """For one position, or for each of several."""
        log_sigma = positions.T[self.coordinates.size :].copy()
        if self.pair:
            one, other = self.pair
            log_precisions = from_ridge(log_sigma[one], log_sigma[other])
            log_sigma[one], log_sigma[other] = (value / -2 for value in log_precisions)
        return np.exp(log_sigma.T.clip(-50.0, 50.0))

    def values(self, positions: Array) -> tuple[Theta, Array]:
        """Each row's values by name, and its log prior density, less a constant."""
        theta, log_prior = self.coordinates.log_prior(positions[:, : self.coordinates.size].copy())
        sigma = self._sigmas(positions)
        density = np.where(sigma > _LEAST_SIGMA, np.log(sigma) - self.rates * sigma, -np.inf)
        theta |= {term.sigma_name: sigma[:, k] for k, term in enumerate(self.terms)}
        return theta, log_prior + density.sum(1)

    def with_position(self, hyper: Hyperparameters, position: Array) -> Hyperparameters | None:
        """The same at a position that differs only in its sigmas, if they are within bounds."""
        sigma = self._sigmas(position)
        if (sigma <= _LEAST_SIGMA).any():
            return None
        change = np.log(sigma / hyper.sigma).sum() - self.rates @ (sigma - hyper.sigma)
        return hyper._replace(position=position, log_prior=hyper.log_prior + change, sigma=sigma)

    def spread(self, positions: Array) -> float:
        """The median spread of ordinary rows, over these positions."""
        return float(np.median(self.hierarchy.spread(self.values(positions)[0])))

    def _tables(self, theta: Theta) -> tuple[Array, Array]:
        """Each draw's components: their log weights, and their log densities or NaN."""
        draws = len(theta["alpha"])
        if self.hierarchy.prior.two_sided:
            log_weights, _, tables = mixture_of(self.hierarchy, theta)
            return log_weights, np.broadcast_to(tables, (draws, *tables.shape[1:])).copy()
        components = list(tabulate(self.hierarchy, theta))
        point = np.full((draws, len(NODES)), np.nan)
        tables = np.stack([point if table is None else table for _, table in components], 1)
        return np.hstack([weights for weights, _ in components], dtype=float), tables

    def at(self, positions: Array) -> list[Hyperparameters | None]:
        """The hyperparameters at each row, or None outside the prior's support."""
        theta, log_prior = self.values(positions)
        inside = np.flatnonzero(np.isfinite(log_prior))
        theta = take(theta, inside)
        found = dict[int, Hyperparameters]()
        scale = self.hierarchy.log_beta_times_rate(theta)
        intercept = scale - np.log(theta["beta"])
        log_weights, densities = self._tables(theta)
        for k, row in enumerate(inside.tolist()):
            found[row] = Hyperparameters(
                positions[row],
                float(log_prior[row]),
                float(theta["alpha"][k]),
                np.array([theta[term.sigma_name][k] for term in self.terms]),
                float(intercept[k]),
                float(-scale[k]),
                log_weights[k].copy(),
                densities[k],
            )
        return [found.get(row) for row in range(len(positions))]
