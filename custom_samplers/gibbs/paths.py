"""Slice steps for the hyperparameters, along paths on which each ``log u`` follows them."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.ops import NUMPY
from countshrink.models.prior import SHAPE_RANGE

Values = dict[str, Any]
#: From ``theta`` and a distance to another ``theta``.
Path = Callable[[Array, float], Array]


def slice_step(
    rng: np.random.Generator, log_target: Callable[[float], float], width: float
) -> float:
    """A slice update from 0 in a window of the given width (Neal 2003)."""
    height = log_target(0.0) - rng.exponential()
    low = -width * rng.random()
    high = low + width
    while high - low > 1e-12:
        d = rng.uniform(low, high)
        if log_target(d) > height:
            return d
        low, high = (d, high) if d < 0 else (low, d)
    return 0.0


def coefficient_axes(hierarchy: Hierarchy, X: Array, free: Collection[str]) -> Array:
    """Rows along which free coefficients move the log rates by uncorrelated unit amounts."""
    if "coef" not in free:
        return np.empty((0, X.shape[1]))
    centred = X - X.mean(0) if "beta" in free else X - hierarchy.x_mean
    precision = (centred.T @ centred + np.diag(hierarchy.coef_sd**-2)) / len(X)
    return np.linalg.inv(np.linalg.cholesky(precision))


class Paths:
    """Moves of the hyperparameters named in ``free``.

    ``theta`` holds the logs (logits, for probabilities) of ``names``, then the coefficients.
    """

    def __init__(self, hierarchy: Hierarchy, X: Array, free: Collection[str]) -> None:
        self.hierarchy, self.prior, self.X = hierarchy, hierarchy.prior, X
        self.scale = hierarchy.scale
        self.names = ["alpha", self.scale, *self.prior.defaults]
        self.free = [i for i, name in enumerate(hierarchy.names) if name in free]
        self.axes = coefficient_axes(hierarchy, X, free)

    def theta(self, values: Values) -> Array:
        """The inverse of :meth:`values`."""
        probabilities = self.prior.probabilities
        start = [
            special.logit(values[name]) if name in probabilities else np.log(values[name])
            for name in self.hierarchy.names
        ]
        theta = np.concatenate([start, values.get("coef", ())])
        theta[1] = self.hierarchy.log_scale(values)
        return theta

    def values(self, theta: Array) -> Values:
        """The hyperparameters and ``coef``, by name."""
        values = {
            name: special.expit(v) if name in self.prior.probabilities else np.exp(v)
            for name, v in zip(self.names, theta, strict=False)
        }
        values["coef"] = theta[len(self.names) :]
        values["beta"] = np.exp(self.hierarchy.log_beta(theta[1], values))
        return values

    def _log_prior(self, values: Values) -> float:
        hierarchy = self.hierarchy
        total = -0.5 * (((values["coef"] - hierarchy.coef_mean) / hierarchy.coef_sd) ** 2).sum()
        for name in (self.names[i] for i in self.free):
            x = values[name]
            (low, high) = hierarchy.hyper[name].bounds
            if not low < x < high or (name != self.scale and x > SHAPE_RANGE[1]):
                return -np.inf
            slope = x * (1 - x) if name in self.prior.probabilities else x
            total += hierarchy.hyper[name].logpdf(x) + np.log(slope)
        return total

    def _components(self, rng: np.random.Generator, values: Values, t: Array) -> list[Any]:
        """Draw the component that each unit belongs to."""
        parts: Any = self.prior.components(self.hierarchy.local_params(values))
        if len(parts) == 1:
            return [slice(None)]
        scores = [weight + density(t) + rng.gumbel(size=len(t)) for weight, density in parts]
        return [np.flatnonzero(np.argmax(scores, 0) == i) for i in range(len(parts))]

    def slide(
        self,
        rng: np.random.Generator,
        theta: Array,
        t: Array,
        path: Path,
        log_data: Callable[[Values, Array], float],
        offset: Callable[[Values], Array] | None = None,
    ) -> tuple[Array, Array]:
        """Move along a path, holding each ``t + offset``, or with none, its non-centred form.

        ``log_data`` is the log density of all that lies below ``t``.
        """
        hierarchy = self.hierarchy
        old = self.values(theta)
        centred = t + offset(old) if offset else t
        units_in = [] if offset else self._components(rng, old, t)
        forms = self.prior.forms(hierarchy.local_params(old))
        held = [form.inverse(t[at]) for form, at in zip(forms, units_in, strict=False)]
        moved = t.copy()

        def log_target(d: float) -> float:
            values = self.values(path(theta, d))
            total = self._log_prior(values)
            if total == -np.inf:
                return total
            params = hierarchy.local_params(values)
            if offset:
                moved[:] = centred - offset(values)
                total += self.prior.log_density(moved, params).sum()
            elif self.prior.local:
                parts: Any = self.prior.components(params)
                for at, z, form, part in zip(
                    units_in, held, self.prior.forms(params), parts, strict=True
                ):
                    moved[at] = form.log_u(z)
                    total += len(z) * part.log_weight
                    if not form.exact:
                        total += (part.log_density(moved[at]) + form.log_slope(z)).sum()
            return total + log_data(values, moved)

        d = slice_step(rng, log_target, 10.0 if rng.random() < 0.25 else 15 / np.sqrt(len(t)))
        return (path(theta, d), moved) if d else (theta, t)

    def paths(self) -> list[Path]:
        """Paths through ``theta`` that keep volume. All but the scale's hold the typical rate."""
        size = len(self.names)
        steps = [np.eye(size + self.X.shape[1])[i] for i in self.free]
        steps += [np.concatenate([np.zeros(size), axis]) for axis in self.axes]
        x_mean = self.X.mean(0) if len(self.axes) else np.zeros(self.X.shape[1])

        def log_rate(theta: Array) -> float:
            values = self.values(theta)
            log_scale = theta[0] + self.prior.center(values) + x_mean @ values["coef"]
            return log_scale - np.log(values["beta"])

        def follow(theta: Array, new: Array) -> Array:
            if 1 in self.free and new[1] == theta[1]:
                new[1] += (log_rate(new) - log_rate(theta)) * (1 if self.scale == "beta" else -1)
            return new

        def ridge(theta: Array, d: float) -> Array:
            # alpha and the prior's first hyperparameter trade places at a constant 1/a + 1/b.
            new = theta.copy()
            ratio = theta[0] - theta[2]
            new[0] += NUMPY.softplus(ratio + d) - NUMPY.softplus(ratio)
            new[2] = new[0] - ratio - d
            return follow(theta, new)

        def line(step: Array) -> Path:
            return lambda theta, d: follow(theta, theta + d * step)

        return [*map(line, steps), *([ridge] if {0, 2} <= set(self.free) else [])]
