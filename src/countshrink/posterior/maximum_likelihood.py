"""ML: each raw rate, with Garwood's exact interval."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.custom_samplers.quadrature.conditional import LogLinear, Summary
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.posterior.base import DrawIndex, Posterior
from countshrink.posterior.regression import plain_coefficients, require_every_row


class MaximumLikelihood(Posterior):
    """``exceed`` is one less the exact one-sided p-value. Covariates only move the baseline.

    A range is taken at its middle, and its interval and its test allow for all of it.
    """

    @staticmethod
    def estimate(hierarchy: Hierarchy, data: Observations) -> tuple[Theta, list[str]]:
        require_every_row("ml", data)
        return {"coef": plain_coefficients(data)}, []

    def log_median(self) -> None:
        return None

    def summarise(self, data: Observations, threshold: LogLinear, probs: Array) -> Summary:
        require_every_row("ml", data)
        y, exposure = data.midpoint, data.exposure
        ends = data.likelihood.confidence_limits(data.lower[:, None], data.upper[:, None], probs)
        quantiles = np.where(probs == 0.5, y[:, None], ends) / exposure[:, None]
        null = exposure * np.exp(threshold.at(data)[0])
        with np.errstate(divide="ignore"):
            log_rate = np.log(y / exposure)
        exceed = np.where(data.lower > 0, data.likelihood.at_most(data.lower - 1, null, 0), 0.0)
        return Summary(y / exposure, np.sqrt(y) / exposure, log_rate, exceed, 0 * y, quantiles)

    def draw(self, data: Observations, rows: DrawIndex, seed: np.random.SeedSequence) -> Theta:
        """Draws from the confidence distribution that lies midway between Garwood's limits."""
        eta = self.eta(data, rows)
        return {
            "lam": np.random.default_rng(seed).standard_gamma(data.midpoint + 0.5, eta.shape) / eta
        }

    def draw_population(
        self, data: Observations, rows: DrawIndex, rng: np.random.Generator
    ) -> NoReturn:
        raise InputError("ml fits no population of rates. Use a prior such as igeh, the default.")
