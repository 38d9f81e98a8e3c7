"""The log likelihood of all units together: unit by unit, or through a lattice or a surface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

from countshrink.common.arrays import Array
from countshrink.common.threads import Run
from countshrink.custom_samplers.quadrature.batches import Theta, take
from countshrink.custom_samplers.quadrature.marginal import at_least, units_of
from countshrink.custom_samplers.quadrature.surfaces import MOST_DRAWS, Surface
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

#: A lattice serves coefficients that move log rates this far from its anchor, in root mean square.
_REACH = 0.1
#: A second anchor this close to the first would add nothing.
_SAME_ANCHOR = 0.005
#: A unit with this many times the mean leverage moves too far for a series, and stands for itself.
_HIGH_LEVERAGE = 25.0
#: With up to this many covariates the series is cubic, and with more quadratic.
_MOST_CUBIC = 8
#: An integral takes about this many times as long as reading it from a surface.
_SURFACE_SAVING = 3


class TotalLikelihood(Protocol):
    """The log likelihood at each draw of a batch."""

    #: How many integrals one evaluation stands for.
    work: int
    #: The most draws in a batch. Each may need a table of the prior's density.
    most_draws: int = 64

    def __call__(self, hierarchy: Hierarchy, theta: Theta) -> Array: ...


class WeightedSum(TotalLikelihood):
    """The units' log likelihoods, less their chances of being listed, times any ``weights``."""

    def __init__(self, data: Observations, weights: Array | None = None) -> None:
        weights = np.ones(len(data)) if weights is None else weights
        parts = [(replace(data, truncated=0), weights)]
        parts += [(at_least(data), -weights)] if data.truncated else []
        self.terms = [
            (units := units_of(some.merged), signed[units.order]) for some, signed in parts
        ]
        self.work = len(data) * len(parts)

    def __call__(self, hierarchy: Hierarchy, theta: Theta) -> Array:
        sums = [units.log_likelihood(hierarchy, theta) @ weights for units, weights in self.terms]
        return np.sum(sums, axis=0)


class OnSurface(TotalLikelihood):
    """The same sum, which is quick within the range of ``theta``."""

    most_draws = MOST_DRAWS

    def __init__(self, hierarchy: Hierarchy, data: Observations, theta: Theta, run: Run) -> None:
        kinds = np.column_stack([data.lower, data.upper, data.exposure, data.X])
        _, first, repeats = np.unique(kinds, axis=0, return_index=True, return_counts=True)
        self.terms = [
            (Surface(hierarchy, units, theta, run, weights), weights)
            for units, weights in WeightedSum(data[first], repeats.astype(float)).terms
        ]
        failing = sum(int(surface.components[0].failing.sum()) for surface, _ in self.terms)
        self.work = len(first) * len(self.terms) // _SURFACE_SAVING + failing + 1

    def __call__(self, hierarchy: Hierarchy, theta: Theta) -> Array:
        sums = [surface.log_likelihood(theta) @ weights for surface, weights in self.terms]
        return np.sum(sums, axis=0)


class OnLattice(TotalLikelihood):
    """A lattice's likelihood near each of ``coefs``, and the ``exact`` one anywhere else."""

    def __init__(
        self, data: Observations, step: float, coefs: Sequence[Array], exact: TotalLikelihood
    ) -> None:
        from countshrink.custom_samplers.quadrature.lattice import Anchor, summed

        size = data.X.shape[1]
        centred = data.X - data.X.mean(0)
        leverage = (centred @ np.linalg.pinv(centred.T @ centred, hermitian=True) * centred).sum(1)
        apart = leverage > _HIGH_LEVERAGE * leverage.mean()
        centre = data.X[~apart].mean(0)
        centred = data.X[~apart] - centre
        self.exact = exact
        self.covariance = centred.T @ centred / len(centred)
        self.monomials = [
            monomial
            for order in range(4 if size <= _MOST_CUBIC else 3)
            for monomial in combinations_with_replacement(range(size), order)
        ]
        self.anchors = np.empty((0, size))
        self.sums = list[WeightedSum]()
        for coef in coefs:
            if (self._distances(coef[None]) > _SAME_ANCHOR).all():
                lattice = summed(data, step, Anchor(centre, coef), self.monomials, apart)
                self.anchors = np.vstack([self.anchors, coef])
                self.sums.append(WeightedSum(*lattice))
        self.work = max(one.work for one in self.sums)

    def _distances(self, coef: Array) -> Array:
        """From each draw to each anchor."""
        gaps = coef[:, None] - self.anchors
        return np.sqrt(np.abs((gaps @ self.covariance * gaps).sum(2)))

    def __call__(self, hierarchy: Hierarchy, theta: Theta) -> Array:
        distances = self._distances(theta["coef"])
        nearest = np.where(distances.min(1) < _REACH, distances.argmin(1), -1)
        total = np.empty(len(nearest))
        for row in np.flatnonzero(nearest < 0):
            total[row] = self.exact(hierarchy, take(theta, slice(row, row + 1)))[0]
        for index in np.unique(nearest[nearest >= 0]):
            some = take(theta, rows := nearest == index)
            change = some["coef"] - self.anchors[index]
            powers = np.column_stack([change[:, list(m)].prod(1) for m in self.monomials])
            total[rows] = (self.sums[index](hierarchy, some) * powers).sum(1)
        return total
