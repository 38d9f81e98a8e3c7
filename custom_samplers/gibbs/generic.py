"""Gibbs sweeps for any prior, from its density alone.

With the rates integrated out, each ``log u`` takes Metropolis steps and the hyperparameters take
slice steps, both holding ``u / beta`` and holding ``u``'s non-centred form. The rates are drawn
last. Nothing assumes conjugacy, so a density that contains ``beta`` is sampled correctly.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.models.hierarchy import SHAPE_RANGE, Hierarchy
from countshrink.models.ig import draw_log_gamma
from countshrink.models.ops import NUMPY
from countshrink.models.predictor import Predictor

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def _log_kernel(x: Array, y: Array, alpha: float) -> Array:
    return -(y + alpha) * np.log1p(np.exp(-np.abs(x))) - x * np.where(x > 0, alpha, -y)


def _slice(rng: np.random.Generator, log_target: Callable[[float], float], width: float) -> float:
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


class GenericSweeps:
    """Updates the hyperparameters named in ``free``, every ``log u`` and every log rate.

    ``theta`` holds the logs (logits, for probabilities) of ``names``, then the coefficients.
    """

    def __init__(self, hierarchy: Hierarchy, y: Array, X: Array, free: Collection[str]) -> None:
        self.hierarchy, self.prior, self.X = hierarchy, hierarchy.prior, X
        self.scale = hierarchy.scale
        self.names = ["alpha", self.scale, *self.prior.defaults]
        self.free = [i for i, name in enumerate(hierarchy.names) if name in free]
        self.axes = coefficient_axes(hierarchy, X, free)
        self.set_counts(y)

    def set_counts(self, y: Array) -> None:
        """Take other counts for the same units."""
        self.y = y
        (self.distinct, self.repeats) = np.unique(y, return_counts=True)

    def _values(self, theta: Array) -> dict[str, Any]:
        values = {
            name: special.expit(v) if name in self.prior.probabilities else np.exp(v)
            for name, v in zip(self.names, theta, strict=False)
        }
        values["coef"] = theta[len(self.names) :]
        values["beta"] = np.exp(self.hierarchy.log_beta(theta[1], values))
        return values

    def _log_prior(self, values: dict[str, Any]) -> float:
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

    def _shift(self, values: dict[str, Any]) -> Array:
        return self.predictor.log_eta(values["coef"]) - np.log(values["beta"])

    def _update_units(self, rng: np.random.Generator, values: dict[str, Any], t: Array) -> Array:
        """Jump by a mixture of each component and the likelihood, then take random-walk steps."""
        alpha = values["alpha"]
        shift = self._shift(values)
        y = self.y
        n = len(t)
        params = self.hierarchy.local_params(values)
        forms = self.prior.forms(params)
        peak = np.log((y + 0.5) / alpha) - shift
        width = np.sqrt(1 / (y + 0.5) + 1 / alpha)

        def log_target(t: Array) -> Array:
            return self.prior.log_density(t, params) + _log_kernel(shift + t, y, alpha)

        def log_proposal(t: Array) -> Array:
            total = -np.log(np.pi * width) - np.log1p(((t - peak) / width) ** 2)
            for form in forms:
                z = form.inverse(t)
                part = -0.5 * z**2 - _LOG_ROOT_2PI - form.log_slope(z)
                total = np.logaddexp(total, np.where(np.isfinite(part), part, -np.inf))
            return total

        here = log_target(t)
        weight = log_proposal(t)
        for _ in range(3):
            z = rng.standard_normal(n)
            options = [peak + width * rng.standard_cauchy(n), *(form.log_u(z) for form in forms)]
            to = np.choose(rng.integers(len(options), size=n), options)
            there = log_target(to)
            new = log_proposal(to)
            go = there - new - here + weight > -rng.exponential(size=n)
            t, here, weight = np.where(go, (to, there, new), (t, here, weight))
        narrowest = np.minimum(width, np.exp(forms[0].log_slope(np.zeros(1))))
        for step in (width, narrowest):
            to = t + 2 * step * rng.standard_normal(n)
            there = log_target(to)
            t, here = np.where(there - here > -rng.exponential(size=n), (to, there), (t, here))
        return t

    def _components(self, rng: np.random.Generator, values: dict[str, Any], t: Array) -> list[Any]:
        """Draw the component that each unit belongs to."""
        parts: Any = self.prior.components(self.hierarchy.local_params(values))
        if len(parts) == 1:
            return [slice(None)]
        scores = [weight + density(t) + rng.gumbel(size=len(t)) for weight, density in parts]
        return [np.flatnonzero(np.argmax(scores, 0) == i) for i in range(len(parts))]

    def _slide(
        self, rng: Any, theta: Array, t: Array, curve: Callable[[float], Array], centred: bool
    ) -> tuple[Array, Array]:
        """Move along ``curve``, holding each unit's mean count or else its non-centred ``u``."""
        hierarchy = self.hierarchy
        old = self._values(theta)
        log_mean = self._shift(old) + t + theta[0]
        units_in = [] if centred else self._components(rng, old, t)
        forms = self.prior.forms(hierarchy.local_params(old))
        held = [form.inverse(t[at]) for form, at in zip(forms, units_in, strict=False)]
        moved = t.copy()
        alpha_moves = curve(1.0)[0] != theta[0]

        def log_target(d: float) -> float:
            values = self._values(curve(d))
            total = self._log_prior(values)
            if total == -np.inf:
                return total
            alpha = values["alpha"]
            shift = self._shift(values)
            params = hierarchy.local_params(values)
            if centred:
                moved[:] = log_mean - np.log(alpha) - shift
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
            if alpha_moves:
                counts = self.distinct
                total -= self.repeats @ (special.betaln(counts + 1, alpha) + np.log(counts + alpha))
            if alpha_moves or not centred:
                total += _log_kernel(shift + moved, self.y, alpha).sum()
            return total

        d = _slice(rng, log_target, 10.0 if rng.random() < 0.25 else 15 / np.sqrt(len(t)))
        return (curve(d), moved) if d else (theta, t)

    def _curves(self) -> list[Callable[[Array, float], Array]]:
        """Paths through ``theta`` that keep volume. All but the scale's hold the typical rate."""
        size = len(self.names)
        steps = [np.eye(size + self.X.shape[1])[i] for i in self.free]
        steps += [np.concatenate([np.zeros(size), axis]) for axis in self.axes]
        x_mean = self.X.mean(0) if len(self.axes) else np.zeros(self.X.shape[1])

        def log_rate(theta: Array) -> float:
            values = self._values(theta)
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

        def line(step: Array) -> Callable[[Array, float], Array]:
            return lambda theta, d: follow(theta, theta + d * step)

        return [*map(line, steps), *([ridge] if {0, 2} <= set(self.free) else [])]

    def __call__(
        self, rng: np.random.Generator, state: dict[str, Any], log_exposure: Array, sweeps: int
    ) -> tuple[dict[str, Any], float]:
        """The state after some sweeps, and NaN: no Metropolis step moves a hyperparameter."""
        self.predictor = Predictor(log_exposure, self.X)
        start = [
            special.logit(state[name]) if name in self.prior.probabilities else np.log(state[name])
            for name in self.hierarchy.names
        ]
        theta = np.concatenate([start, state.get("coef", ())])
        t = state.get("log_u", 0.0)
        theta[1] = self.hierarchy.log_scale(state)
        local = self.prior.local
        t = t + np.zeros(len(self.y))
        with np.errstate(all="ignore"):
            for _ in range(sweeps):
                t = self._update_units(rng, self._values(theta), t) if local else t
                for path in self._curves():
                    for centred in (True, False) if local else (False,):
                        theta, t = self._slide(rng, theta, t, partial(path, theta), centred)
        values = self._values(theta)
        log_beta = np.log(values["beta"])
        log_rate = np.logaddexp(self._shift(values) + log_beta, log_beta - t)
        log_lam = draw_log_gamma(rng, self.y + values["alpha"], self.y.shape) - log_rate
        return values | {"log_u": t, "log_lam": log_lam}, np.nan
