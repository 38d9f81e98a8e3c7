"""What a fit knows about rates, whatever its prior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.quadrature.batches import Theta, take
from countshrink.custom_samplers.quadrature.conditional import LogLinear, Summary, WeightedDraws
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

DrawIndex = slice | np.ndarray


class Posterior(ABC):
    """The units' posterior, given draws ``hyper`` shaped (chain, draw, ...) and the fitted data.

    Methods that take ``data`` work for new units as for the fitted ones. ``rows`` picks draws,
    counting through the chains in turn.
    """

    def __init__(
        self, hierarchy: Hierarchy, hyper: Theta, data: Observations, cores: int | None = None
    ) -> None:
        self.hierarchy, self.hyper, self.data, self.cores = hierarchy, hyper, data, cores
        self.shape = hyper["coef"].shape[:2]
        self.size = self.shape[0] * self.shape[1]
        self.theta = {k: v.reshape(self.size, *v.shape[2:]) for k, v in hyper.items()}

    @cached_property
    def subset(self) -> WeightedDraws:
        """The draws that summaries average over."""
        return WeightedDraws(take(self.theta, slice(1)), np.ones(1))

    @abstractmethod
    def log_median(self) -> Array | None:
        """The log median of the population of ``lam``, for each of ``subset``, if there is one."""

    @abstractmethod
    def summarise(self, data: Observations, threshold: LogLinear, probs: Array) -> Summary:
        """Each unit's rate: moments, quantiles, and the chance that it passes the threshold."""

    @abstractmethod
    def draw(self, data: Observations, rows: DrawIndex, seed: np.random.SeedSequence) -> Theta:
        """``lam``, and any other variable that each unit has, shaped (draw, unit)."""

    def log_likelihood(self, data: Observations, rows: DrawIndex) -> Array:
        """Each unit's log likelihood with its rate integrated out, shaped (draw, unit)."""
        raise NotImplementedError("Only a fully Bayesian prior has one.")

    @abstractmethod
    def draw_population(
        self, data: Observations, rows: DrawIndex, rng: np.random.Generator
    ) -> Array:
        """``lam`` for units like these whose counts are not known, shaped (draw, unit)."""

    def spread_rows(self, count: int) -> np.ndarray:
        """This many draws, or all if there are fewer, evenly spaced through the chains."""
        count = min(count, self.size)
        return np.arange(count) * self.size // count

    def linear_terms(self, data: Observations, rows: DrawIndex) -> tuple[Array, Array | None]:
        """These draws of the coefficients, and of the effects if the rows have any."""
        return self.theta["coef"][rows], self.theta["effects"][rows] if data.effects else None

    def rate(self, data: Observations, rows: DrawIndex, lam: Array) -> Array:
        """The rates that these draws of ``lam`` give, with the covariates and the effects."""
        return data.rate(lam, *self.linear_terms(data, rows))

    def eta(self, data: Observations, rows: DrawIndex) -> Array:
        """What turns ``lam`` into a Poisson count's mean."""
        return data.eta(*self.linear_terms(data, rows))

    def replicate(self, data: Observations, rows: DrawIndex, rng: np.random.Generator) -> Array:
        """The counts of new units like these, shaped (draw, unit)."""
        lam = self.draw_population(data, rows, rng)
        return data.draw(rng, lam, *self.linear_terms(data, rows))
