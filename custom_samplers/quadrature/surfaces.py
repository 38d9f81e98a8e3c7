"""The units' likelihoods under very many draws at once.

A unit's integral over one component of the prior is a smooth function of at most three numbers:
two shapes, and its log rate under the draw. So a few hundred integrals give each unit a polynomial,
and all draws are one matrix product. Each polynomial is tested against the quadrature, which keeps
any unit that fails, and any draw beyond the polynomials' box.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from math import prod
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import chebyshev

from countshrink.common.arrays import Array, Mask
from countshrink.common.threads import Run, batch_size, in_turn
from countshrink.custom_samplers.quadrature.batches import (
    Theta,
    log_center,
    log_sum_of,
    take,
    within_range,
)
from countshrink.models.coordinates import from_ridge, to_ridge
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

#: A batch can have this many draws, since they need no table of the prior's density.
MOST_DRAWS = 512
#: The nodes that are tried in turn: along a ridge, a spread, and the log rate.
_ORDERS = (3, 5, 4), (5, 9, 5), (8, 12, 7)
#: How far a unit's log likelihood may be out, and those of all the units if their errors agree.
_TOLERANCE, _TOLERANCE_OF_ALL = 1e-4, 0.1
#: Where only their sum is wanted, it may be out by twice what such errors add up to if their signs
#: are random, and by no more than this.
_TOLERANCE_OF_SUM = 0.01
#: In a table of under this many units, a surface is quicker than all but a few shared integrals.
_MANY_UNITS, _FEW_INTEGRALS = 1000, 26
#: Beyond this, polynomials with a ridge or with covariates take too much memory.
_MOST_UNITS = 20_000
#: Units that fail are integrated under about this many draws, each of which costs this many more.
_DRAWS, _OVERHEAD = 4000, 30
#: The polynomials are tested at this many of the draws, and at the furthest along each axis.
_PROBES = 10


class Units(Protocol):
    """Units with their likelihood's quadrature. Its results are in the order of ``data``."""

    data: Observations
    restore: np.ndarray

    def __init__(self, data: Observations) -> None: ...

    def log_odds(self, theta: Theta) -> Array: ...

    def log_integrals(self, hierarchy: Hierarchy, theta: Theta, s: Array, part: int) -> Array: ...


def _shapes(hierarchy: Hierarchy) -> list[str]:
    """The free hyperparameters that shape a component."""
    others = {hierarchy.scale, *hierarchy.prior.probabilities}
    return [name for name in hierarchy.names if name in hierarchy.free and name not in others]


def suits_surfaces(hierarchy: Hierarchy, data: Observations) -> bool:
    """Whether a unit's integrals depend on no more than a surface's numbers, and one would pay."""
    if data.effects or data.cases or hierarchy.prior.uses_beta or len(_shapes(hierarchy)) > 2:
        return False
    if len(data) > _MOST_UNITS and (len(_shapes(hierarchy)) == 2 or data.X.size):
        return False
    return not _shares_integrals(data)


def _shares_integrals(data: Observations) -> bool:
    """Whether most units have counts so common that the quadrature is as quick as a surface."""
    if data.likelihood.has_trials:
        return False
    repeats = np.unique(data.lower + 1j * np.minimum(data.upper, 1e300), return_counts=True)[1]
    integrals = np.minimum(repeats, 4).sum()
    few = len(data) >= _MANY_UNITS or integrals <= _FEW_INTEGRALS
    return bool(few and integrals < len(data) / 2)


class _Range(NamedTuple):
    """Of each column of some values. A place runs from -1 to 1 across it."""

    middle: Array
    reach: Array

    @classmethod
    def of(cls, values: Array) -> _Range:
        least, most = values.min(0), values.max(0)
        return cls((least + most) / 2, (most - least) / 2 * (1 + 1e-9) + 1e-9)

    def places(self, values: Array) -> Array:
        return (values - self.middle) / self.reach

    def at(self, places: Array) -> Array:
        return self.middle + self.reach * places


class Box:
    """The range of some draws. Its axes are the shapes', and last the log rate's.

    With covariates, each unit has a range of its own on that last axis.
    """

    def __init__(self, hierarchy: Hierarchy, data: Observations, theta: Theta) -> None:
        self.hierarchy, self.X = hierarchy, data.X
        self.names = _shapes(hierarchy)
        self.ridge = self.names == ["alpha", "gamma"]
        # An integral bends where the spread is about as large as a unit's own noise.
        self.noise = (np.quantile(data.as_poisson.lower, 0.9) + 1) ** -0.5
        self.shapes = _Range.of(coordinates := self._coordinates(theta))
        # The typical rate drifts as the shapes trade places. Less that, its range is narrow.
        terms = self._drift_terms(self.shapes.places(coordinates))
        level = log_center(hierarchy, theta) + theta["coef"] @ self.X.mean(0)
        self._drift = np.linalg.lstsq(terms, level, rcond=0.01)[0]
        self.rates = _Range.of(self._log_rates(theta) - (terms @ self._drift)[:, None])
        self._theta = theta
        self._axes = [0, 1, 2] if self.ridge else [*[1] * len(self.names), 2]
        shapes, rates = self.places(theta)
        axes = np.column_stack([shapes, rates.mean(1)])
        spaced = np.linspace(0, len(axes) - 1, _PROBES).astype(int)
        self.probes = take(theta, np.unique([*spaced, *axes.argmin(0), *axes.argmax(0)]))

    def _drift_terms(self, shapes: Array) -> Array:
        return _basis(shapes, (2,) * len(self.names))

    @property
    def orders(self) -> list[tuple[int, ...]]:
        """The polynomials' orders that are tried in turn."""
        return [tuple(order[axis] for axis in self._axes) for order in _ORDERS]

    def _coordinates(self, theta: Theta) -> Array:
        """A spread for each shape, or along a ridge, how the two share theirs and what it is."""
        logs = np.log([theta[name] for name in self.names]).reshape(-1, len(theta["alpha"]))
        if not self.ridge:
            return np.arcsinh(np.exp(-logs.T / 2) / self.noise)
        along, across = to_ridge(*logs)
        return np.column_stack([np.tanh(along / 2), np.arcsinh(np.exp(-across / 2) / self.noise)])

    def _log_rates(self, theta: Theta) -> Array:
        typical = log_center(self.hierarchy, theta)[:, None]
        return typical + theta["coef"] @ self.X.T if self.X.size else typical

    def places(self, theta: Theta) -> tuple[Array, Array]:
        """Each draw's places along the shapes' axes, and along the log rate's."""
        shapes = self.shapes.places(self._coordinates(theta))
        drift = self._drift_terms(shapes) @ self._drift
        return shapes, self.rates.places(self._log_rates(theta) - drift[:, None])

    def at(self, places: Array, units: Units) -> tuple[Theta, Array]:
        """The hyperparameters at these places, and the units' log odds."""
        coordinates = self.shapes.at(places[:, :-1]).T
        logs = -2 * np.log(self.noise * np.sinh(np.maximum(coordinates, 1e-9)))
        if self.ridge:
            share = coordinates[0].clip(-1 + 1e-7, 1 - 1e-7)
            logs = np.array(from_ridge(2 * np.arctanh(share), logs[1]))
        # The rest vary as the draws do, so that a density which depends on them fails its test.
        theta = take(self._theta, np.arange(len(places)) % len(self._theta["alpha"]))
        theta |= dict(zip(self.names, np.exp(logs), strict=True))
        theta = within_range(self.hierarchy, theta)
        theta["coef"] = np.zeros_like(theta["coef"])
        theta["beta"] = theta["beta"] * np.exp(log_center(self.hierarchy, theta))
        drift = self._drift_terms(places[:, :-1]) @ self._drift
        s = units.log_odds(theta) + self.rates.at(places[:, -1:]) + drift[:, None]
        return theta, np.broadcast_to(s, (len(places), len(units.data)))


def _basis(places: Array, order: tuple[int, ...]) -> Array:
    """The products of Chebyshev's polynomials, shaped (place, term)."""
    terms = np.ones((1, len(places)))
    for along, count in zip(places.T, order, strict=True):
        terms = (terms[:, None] * chebyshev.chebvander(along, count - 1).T).reshape(-1, len(along))
    return terms.T


class Polynomials(NamedTuple):
    """Chebyshev's coefficients, shaped (term, column)."""

    order: tuple[int, ...]
    coefficients: np.ndarray

    @classmethod
    def through(cls, function: Callable[[Array], Array], order: tuple[int, ...]) -> Polynomials:
        """The interpolant of a function of places."""
        nodes = np.array(list(product(*map(chebyshev.chebpts1, order))))
        basis = _basis(nodes, order)  # Its columns are orthogonal.
        return cls(order, (basis / (basis**2).sum(0)).T @ function(nodes))

    def __call__(self, places: Array) -> Array:
        return _basis(places, self.order).astype(self.coefficients.dtype) @ self.coefficients

    def at(self, shapes: Array, rates: Array) -> Array:
        """The same at :meth:`Box.places`, where each column may have a log rate of its own."""
        if rates.shape[1] == 1:
            return self(np.hstack([shapes, rates]))
        basis = _basis(shapes, self.order[:-1])
        by_rate = self.coefficients.reshape(basis.shape[1], self.order[-1], -1)
        twice = 2 * rates
        latest, earlier = basis @ by_rate[:, -1], 0.0
        for degree in range(self.order[-1] - 2, -1, -1):  # Clenshaw's recurrence
            term = basis @ by_rate[:, degree]
            term += (twice if degree else rates) * latest
            term -= earlier
            latest, earlier = term, latest
        return latest


def fitted(
    box: Box, function: Callable[[Array], Array], errors: Callable[[Polynomials], Array]
) -> tuple[Polynomials, Mask]:
    """Polynomials, and the units whose ``errors`` are over 1 but cost less than a higher order."""
    found = Polynomials.through(function, box.orders[0])
    failing = ~(errors(found) < 1)
    for order in box.orders[1:]:
        if failing.any() and (failing.sum() + _OVERHEAD) * _DRAWS > prod(order) * len(failing):
            found = Polynomials.through(function, order)
            failing = ~(errors(found) < 1)
    return found, failing


def _errors_of_sum(errors: Array) -> Array:
    """The most that the sum is out once each unit has joined it, if the least wrong join first.

    ``errors`` are shaped (probe, unit).
    """
    order = np.argsort(np.abs(errors).max(0))
    worst = np.empty(len(order))
    worst[order] = np.maximum.accumulate(np.abs(errors[:, order].cumsum(1)).max(0))
    return worst


class _Component(NamedTuple):
    """One component's polynomials, and any units that fail them, with their quadrature."""

    polynomials: Polynomials
    failing: Mask
    rest: Units | None


class Surface:
    """The units' log likelihoods, which are quick for draws within the range of ``theta``.

    Given ``weights``, it answers for the units' weighted sum, and not for each of them.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        units: Units,
        theta: Theta,
        run: Run = in_turn,
        weights: Array | None = None,
    ) -> None:
        self.hierarchy, self.units, self.weights = hierarchy, units, weights
        self.box = Box(hierarchy, units.data, theta)
        log_weights = self._log_weights(theta)
        parts = range(len(log_weights))
        wanted = [self._exact(units, self.box.probes, part) for part in parts]
        least = log_sum_of(wanted[part] + log_weights[part].min() for part in parts)
        # A component must be right only where it may hold some of the likelihood.
        log_shares = [wanted[part] + log_weights[part].max() - least for part in parts]
        self.components = [self._fit(part, wanted[part], log_shares[part], run) for part in parts]

    def _log_weights(self, theta: Theta) -> list[Array]:
        params = {k: v[:, None] for k, v in self.hierarchy.local_params(theta).items()}
        return [np.asarray(part.log_weight) for part in self.hierarchy.prior.components(params)]

    def _exact(self, units: Units, theta: Theta, part: int) -> Array:
        return units.log_integrals(self.hierarchy, theta, units.log_odds(theta), part)

    def _fit(self, part: int, wanted: Array, log_share: Array, run: Run) -> _Component:
        box, units = self.box, self.units

        def integrals(places: Array) -> Array:
            theta, s = box.at(places, units)

            def some(span: slice) -> Array:
                return units.log_integrals(self.hierarchy, take(theta, span), s[span], part)

            return np.vstack(run(some, len(s), batch_size(len(units.data), 32)))

        def errors(found: Polynomials) -> Array:
            signed = found.at(*box.places(box.probes)) - wanted
            gaps = np.abs(signed)
            # This is expm1(gaps) times the share, where either alone could leave the floats.
            moved = np.exp(np.minimum(np.minimum(log_share, 0.0) + gaps, 0.0)) * -np.expm1(-gaps)
            if self.weights is None:
                return moved.max(0) / min(_TOLERANCE, _TOLERANCE_OF_ALL / len(units.data))
            allowed = min(2 * _TOLERANCE * np.linalg.norm(self.weights), _TOLERANCE_OF_SUM)
            return _errors_of_sum(np.copysign(moved, signed) * self.weights) / allowed

        with np.errstate(all="ignore"):  # A unit with any value that is not finite fails.
            found, failing = fitted(box, integrals, errors)
        rest = type(units)(units.data[failing]) if failing.any() else None
        return _Component(found, failing, rest)

    def log_components(self, theta: Theta) -> list[Array]:
        """The log of each component's weight times its likelihood, shaped (draw, unit)."""
        shapes, rates = self.box.places(theta)
        beyond = (np.abs(shapes) > 1).any(1) | (np.abs(rates) > 1).any(1)
        shapes[beyond] = rates[beyond] = 0.0
        terms = []
        for part, log_weight in enumerate(self._log_weights(theta)):
            polynomials, failing, rest = self.components[part]
            found = polynomials.at(shapes, rates)
            if rest:
                found[:, failing] = self._exact(rest, theta, part)[:, rest.restore]
            if beyond.any():
                found[beyond] = self._exact(self.units, take(theta, beyond), part)
            found += log_weight
            terms.append(found)
        return terms

    def log_likelihood(self, theta: Theta) -> Array:
        """The log of their sum."""
        return log_sum_of(self.log_components(theta))
