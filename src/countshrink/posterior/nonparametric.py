"""KW: the mixture of Poissons with the greatest likelihood, on a grid of rates."""

from __future__ import annotations

import numpy as np
from scipy import special

from countshrink.common import memory
from countshrink.common.arrays import Array
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.custom_samplers.quadrature.conditional import LogLinear, Summary
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.likelihoods.poisson import POISSON
from countshrink.models.observations import Observations
from countshrink.posterior.base import DrawIndex, Posterior
from countshrink.posterior.regression import plain_coefficients, require_every_row

GRID_POINTS = 300
#: The mean log likelihood is certified to be within this of the grid's best.
GAP = 1e-7


def _grid(y: Array, eta: Array) -> Array:
    """Even points over the raw rates, as in REBayes, with more wherever those are too far apart.

    One extreme rate would otherwise leave all the ordinary units between the first two points.
    """
    raw = y / eta
    even = np.linspace(raw.min(), raw.max(), GRID_POINTS)
    unresolved = np.sqrt(y + 1) / eta < even[1] - even[0]
    if not unresolved.any():
        return np.unique(even)
    rates = np.concatenate([(y + step)[unresolved] / eta[unresolved] for step in (0, 0.5)])
    extra = np.quantile(rates, np.linspace(0, 1, GRID_POINTS), method="nearest")
    return np.unique(np.concatenate([even, extra]))


def _likelihoods(data: Observations, eta: Array, rates: Array) -> tuple[Array, float]:
    """The counts' chances, with each unit's largest scaled to 1, and the log of all scales."""
    mean = eta[:, None] * rates
    y = data.lower[:, None]
    at = data.censored
    logs = POISSON.log_chance_over_best(y, mean)
    ranges = data.likelihood.range_chance(y[at], data.upper[at, None], mean[at])
    logs[at] = np.log(np.maximum(ranges, 1e-300))
    top = logs.max(1, keepdims=True)
    return np.exp(logs - top), float(top.sum())


def best_weights(likelihoods: Array) -> tuple[Array, float]:
    """The mixture weights, by Wang's constrained Newton method, and their optimality gap.

    By concavity, no weights beat these in mean log likelihood by more than the largest
    directional derivative, which is the gap.
    """
    from scipy.optimize import nnls

    size, points = likelihoods.shape
    weights = np.bincount(likelihoods.argmax(1), minlength=points) / size
    for _ in range(200):
        fitted = likelihoods @ weights
        slopes = (1 / fitted) @ likelihoods / size - 1
        if slopes.max() < GAP:
            break
        padded = np.pad(slopes, 1, constant_values=-np.inf)
        used = (weights > 0) | ((slopes > 0) & (slopes >= padded[:-2]) & (slopes >= padded[2:]))
        # The quadratic model is |S w - 2|^2 on the simplex, which is this problem rescaled.
        system = np.vstack([likelihoods[:, used] / fitted[:, None] - 2, np.ones(used.sum())])
        solution = nnls(system, np.append(np.zeros(size), 1.0), maxiter=100 * points)[0]
        step = -weights
        step[used] += solution / solution.sum()
        change = likelihoods @ step / fitted
        length = 1.0
        with np.errstate(divide="ignore", invalid="ignore"):
            while (
                not np.log1p(length * change).sum() >= length * change.sum() / 3 and length > 1e-9
            ):
                length /= 2
        weights = np.maximum(weights + length * step, 0.0)
    return weights, float(((1 / (likelihoods @ weights)) @ likelihoods).max() / size - 1)


class Nonparametric(Posterior):
    """The population is the atoms ``rates`` with ``weights``, and is treated as known."""

    @staticmethod
    def estimate(hierarchy: Hierarchy, data: Observations) -> tuple[Theta, list[str]]:
        require_every_row("kw", data)
        what = f"The kw mixture of {len(data):,} units"
        memory.require(8 * GRID_POINTS * len(data), what, "Use igeh, the default prior.")
        coef, problems = Nonparametric._profile(data)
        eta = data.eta(coef)
        at = data.censored  # A range gives the grid its start and its middle.
        rates = _grid(np.append(data.lower, data.midpoint[at]), np.append(eta, eta[at]))
        weights, gap = best_weights(_likelihoods(data, eta, rates)[0])
        if not gap < GAP:
            problems.append(f"the mixture's optimality gap is {gap:.1e}, over {GAP:g}")
        used = weights > 0
        return {"coef": coef, "rates": rates[used], "weights": weights[used]}, problems

    @staticmethod
    def _profile(data: Observations) -> tuple[Array, list[str]]:
        """Coefficients at a maximum of the profile likelihood, climbing from plain regression."""
        coef = plain_coefficients(data)
        if not len(coef) or not data.lower.any():
            return coef, []
        from scipy.optimize import minimize

        y = data.lower
        scale = data.X.std(0)
        X = (data.X - data.X.mean(0)) / scale
        # A grid that is even in logarithms can stay put while the coefficients move.
        raw = (y + 0.5) / (data.exposure * np.exp(X @ (coef * scale)))
        rates = np.append(
            0.0, np.geomspace(np.quantile(raw, 0.1) / 30, raw.max() * 10, GRID_POINTS)
        )

        def loss(standard: Array) -> tuple[float, Array]:
            eta = data.exposure * np.exp(np.clip(X @ standard, -200, 200))
            likelihoods, log_scales = _likelihoods(data, eta, rates)
            weights = best_weights(likelihoods)[0]
            fitted = likelihoods @ weights
            residuals = y - eta * (likelihoods @ (weights * rates)) / fitted
            at = data.censored
            ends = np.broadcast_arrays(y[at, None], data.upper[at, None], eta[at, None] * rates)
            inside = (
                (likelihoods[at] * data.likelihood.expected_counts(*ends)) @ weights / fitted[at]
            )
            residuals[at] += inside - y[at]
            return -(np.log(fitted).sum() + log_scales) / len(y), -residuals @ X / len(y)

        found = minimize(loss, coef * scale, jac=True, options={"gtol": 1e-5})
        # A slope this small is a hundredth of a standard error from the top.
        settled = np.abs(found.jac).max() < 0.01 * np.sqrt(max(y.mean(), 1) / len(y))
        return found.x / scale, [] if settled else ["the coefficients did not settle"]

    def _atoms(self) -> tuple[Array, Array]:
        return self.theta["rates"][0], self.theta["weights"][0]

    def _probabilities(self, data: Observations) -> Array:
        require_every_row("kw", data)
        rates, weights = self._atoms()
        eta = self.eta(data, slice(1))[0]
        joint = _likelihoods(data, eta, np.maximum(rates, 1e-300))[0] * weights
        return joint / joint.sum(1, keepdims=True)

    def log_median(self) -> Array | None:
        rates, weights = self._atoms()
        median = rates[np.searchsorted(np.cumsum(weights), 0.5)]
        return np.log([median]) if median > 0 else None

    def summarise(self, data: Observations, threshold: LogLinear, probs: Array) -> Summary:
        chances = self._probabilities(data)
        rates = self.rate(data, slice(1), np.ones(1)).T * self._atoms()[0]
        mean = (chances * rates).sum(1)
        sd = np.sqrt((chances * (rates - mean[:, None]) ** 2).sum(1))
        # The baseline may be an atom, which rounding must not put above itself.
        limit = np.exp(threshold.at(data)[0])[:, None]
        side = np.where(np.isclose(rates, limit, rtol=1e-9, atol=0), 0.5, rates > limit)
        cdf = chances.cumsum(1)[:, :-1]
        places = np.column_stack([(cdf < p).sum(1) for p in probs])
        mean_log = special.xlogy(chances, rates).sum(1)
        quantiles = np.take_along_axis(rates, places, 1)
        return Summary(mean, sd, mean_log, (chances * side).sum(1), 0 * mean, quantiles)

    def draw(self, data: Observations, rows: DrawIndex, seed: np.random.SeedSequence) -> Theta:
        uniform = np.random.default_rng(seed).random((len(self.theta["coef"][rows]), len(data)))
        places = np.zeros(uniform.shape, dtype=np.int16)
        for edge in self._probabilities(data).cumsum(1).T[:-1]:
            places += uniform > edge
        return {"lam": self._atoms()[0][places]}

    def draw_population(
        self, data: Observations, rows: DrawIndex, rng: np.random.Generator
    ) -> Array:
        rates, weights = self._atoms()
        return rng.choice(rates, (len(self.theta["coef"][rows]), len(data)), p=weights)
