"""GH with Datta and Dunson's empirical Bayes hyperparameters.

Their model is for raw counts, so the prior is on a unit's expected count, ``lam * exposure``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.custom_samplers.quadrature.conditional import LogLinear, Summary
from countshrink.models.hierarchy import Hierarchy, resolve
from countshrink.models.observations import Observations
from countshrink.models.registry import get_prior
from countshrink.posterior.base import DrawIndex, Posterior
from countshrink.posterior.global_local import GlobalLocal
from countshrink.posterior.regression import filled_counts, plain_coefficients, require_every_row


def two_means(values: Array) -> tuple[float, float]:
    """The two centres of least squared error. In one dimension every split can be tried."""
    values = np.sort(values)
    if values[0] == values[-1]:
        return values[0], values[0]
    sizes = np.arange(1, len(values))
    sums = np.cumsum(values)[:-1]
    low = sums / sizes
    high = (values.sum() - sums) / sizes[::-1]
    best = np.argmax(sizes * sizes[::-1] * (high - low) ** 2)
    return low[best], high[best]


class DattaDunson(Posterior):
    """Covariates enter through plain regression, as a known factor on the count."""

    @staticmethod
    def estimate(hierarchy: Hierarchy, data: Observations) -> tuple[Theta, list[str]]:
        require_every_row("gh-eb", data)
        y = filled_counts(data)
        zeros = int(np.sum(y < 0.5))
        values = {
            "alpha": 0.5,
            "beta": max(zeros, 1) / max(len(data) - zeros, 1),
            "gamma": max(np.mean(two_means(y)), 1e-3),
            "coef": plain_coefficients(data),
        }
        return {name: np.asarray(value) for name, value in values.items()}, []

    def _inner(self) -> GlobalLocal:
        """The posterior of ``lam * exposure * exp(x_mean' coef)``."""
        hyper = self.hyper | {"coef": self.hyper["coef"][..., :0]}
        hierarchy = resolve(get_prior("gh"), "paper")
        return GlobalLocal(hierarchy, hyper, self._relative(self.data), self.cores)

    def _relative(self, data: Observations) -> Observations:
        factor = np.exp((data.X - self.data.X.mean(0)) @ self.theta["coef"][0])
        return replace(data, exposure=factor, X=data.X[:, :0])

    def _to_lam(self, data: Observations) -> Array:
        return np.exp(-self.data.X.mean(0) @ self.theta["coef"][0]) / data.exposure

    def log_median(self) -> None:
        return None

    def summarise(self, data: Observations, threshold: LogLinear, probs: Array) -> Summary:
        relative = self._relative(data)
        scale = relative.exposure / data.exposure
        # Each unit has its own threshold, which one covariate with a coefficient of zero carries.
        own = threshold.at(data)[0] - np.log(scale)
        inner = self._inner()
        inner.subset.theta["coef"] = np.zeros((1, 1))
        found = inner.summarise(
            replace(relative, X=own[:, None]), LogLinear(np.zeros(1), np.ones((1, 1))), probs
        )
        return found._replace(
            mean=found.mean * scale,
            sd=found.sd * scale,
            mean_log=found.mean_log + np.log(scale),
            quantiles=found.quantiles * scale[:, None],
        )

    def draw(self, data: Observations, rows: DrawIndex, seed: np.random.SeedSequence) -> Theta:
        draws = self._inner().draw(self._relative(data), rows, seed)
        return draws | {"lam": draws["lam"] * self._to_lam(data)}

    def draw_population(
        self, data: Observations, rows: DrawIndex, rng: np.random.Generator
    ) -> Array:
        return self._inner().draw_population(self._relative(data), rows, rng) * self._to_lam(data)
