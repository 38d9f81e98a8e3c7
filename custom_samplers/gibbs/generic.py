"""Gibbs sweeps for any prior, from its density alone.

With the rates integrated out, each ``log u`` takes Metropolis steps and the hyperparameters take
slice steps, both holding ``u / beta`` and holding ``u``'s non-centred form. The rates are drawn
last. Nothing assumes conjugacy, so a density that contains ``beta`` is sampled correctly.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.paths import Paths, Values
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.ig import draw_log_gamma
from countshrink.models.predictor import Predictor

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def _log_kernel(x: Array, y: Array, alpha: float) -> Array:
    return -(y + alpha) * np.log1p(np.exp(-np.abs(x))) - x * np.where(x > 0, alpha, -y)


class GenericSweeps:
    """Updates the hyperparameters named in ``free``, every ``log u`` and every log rate."""

    def __init__(self, hierarchy: Hierarchy, y: Array, X: Array, free: Collection[str]) -> None:
        self.hierarchy, self.prior, self.X = hierarchy, hierarchy.prior, X
        self.above = Paths(hierarchy, X, free)
        self.set_counts(y)

    def set_counts(self, y: Array) -> None:
        """Take other counts for the same units."""
        self.y = y
        (self.distinct, self.repeats) = np.unique(y, return_counts=True)

    def _shift(self, values: Values) -> Array:
        return self.predictor.log_eta(values["coef"]) - np.log(values["beta"])

    def _update_units(self, rng: np.random.Generator, values: Values, t: Array) -> Array:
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

    def _log_mean_less_t(self, values: Values) -> Array:
        return self._shift(values) + np.log(values["alpha"])

    def _log_counts(self, alpha_moves: bool, centred: bool, values: Values, t: Array) -> float:
        """The counts' log likelihood, less what such a move leaves as it is."""
        alpha, counts = values["alpha"], self.distinct
        total = 0.0
        if alpha_moves:
            total -= self.repeats @ (special.betaln(counts + 1, alpha) + np.log(counts + alpha))
        if alpha_moves or not centred:
            total += _log_kernel(self._shift(values) + t, self.y, alpha).sum()
        return total

    def __call__(
        self, rng: np.random.Generator, state: Values, log_exposure: Array, sweeps: int
    ) -> tuple[Values, float]:
        """The state after some sweeps, and NaN: no Metropolis step moves a hyperparameter."""
        self.predictor = Predictor(log_exposure, self.X)
        above, local = self.above, self.prior.local
        theta = above.theta(state)
        t = state.get("log_u", 0.0) + np.zeros(len(self.y))
        with np.errstate(all="ignore"):
            for _ in range(sweeps):
                t = self._update_units(rng, above.values(theta), t) if local else t
                for path in above.paths():
                    alpha_moves = path(theta, 1.0)[0] != theta[0]
                    for centred in (True, False) if local else (False,):
                        log_counts = partial(self._log_counts, alpha_moves, centred)
                        offset = self._log_mean_less_t if centred else None
                        theta, t = above.slide(rng, theta, t, path, log_counts, offset)
        values = above.values(theta)
        log_beta = np.log(values["beta"])
        log_rate = np.logaddexp(self._shift(values) + log_beta, log_beta - t)
        log_lam = draw_log_gamma(rng, self.y + values["alpha"], self.y.shape) - log_rate
        return values | {"log_u": t, "log_lam": log_lam}, np.nan
