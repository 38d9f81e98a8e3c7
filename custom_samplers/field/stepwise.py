"""The rows' likelihood with trials or a case mix, and Hamiltonian motion a step at a time.

A plain Poisson row's likelihood is part of the compiled motion. These need more than a log mean.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.field import whitening_kernels as kernels
from countshrink.custom_samplers.field.block import GaussianBlock
from countshrink.custom_samplers.field.case_mix import coefficient_slopes
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters
from countshrink.custom_samplers.field.likelihood import RowLikelihood
from countshrink.custom_samplers.field.row_kernels import RowTable
from countshrink.custom_samplers.field.whitening_kernels import BlockArrays, Map, Point
from countshrink.custom_samplers.quadrature.binomial import BinomialUnits
from countshrink.custom_samplers.quadrature.binomial_batch_kernels import Mixture
from countshrink.custom_samplers.quadrature.marginal import SortedUnits, at_least
from countshrink.models.observations import Observations


class StepwiseLikelihood:
    """Makes tables, as :class:`RowLikelihood` does. Each thread needs its own."""

    def __init__(self, block: GaussianBlock, data: Observations) -> None:
        self.block, self.data = block, data
        if data.likelihood.has_trials:
            self._counted = BinomialUnits(data, sorted=False)
            self._listed = BinomialUnits(at_least(data), sorted=False) if data.truncated else None
        else:
            self._poisson = RowLikelihood(data)
            self._units = SortedUnits(data)

    def table(self, hyper: Hyperparameters, chosen: np.ndarray | None = None) -> StepwiseTable:
        """The table under these hyperparameters."""
        if not self.data.likelihood.has_trials:
            rows = self._poisson.table(hyper, chosen)
            return StepwiseTable(self, rows, rows.chosen)
        mixture = Mixture(hyper.log_weights[None], np.array([hyper.alpha]), hyper.densities[None])
        free = np.full(len(self.data), -1, np.int8)
        return StepwiseTable(self, mixture, free if chosen is None else chosen)

    def _with_trials(
        self, mixture: Mixture, chosen: np.ndarray, log_mean: Array, coef: Array
    ) -> tuple[float, Array]:
        log_odds = log_mean - self.data.predictor.log_exposure
        values, slopes = self._counted.with_slopes(mixture, log_odds, coef, chosen)
        if self._listed:
            listed = self._listed.with_slopes(mixture, log_odds, coef, np.full_like(chosen, -1))
            values, slopes = values - listed[0], slopes - listed[1]
        return float(values.sum()), slopes

    def __call__(self, table: StepwiseTable, log_mean: Array, coef: Array) -> tuple[float, Array]:
        """The rows' log likelihood, and each one's slope by its log mean."""
        if isinstance(table.prior, Mixture):
            return self._with_trials(table.prior, table.chosen, log_mean, coef)
        assert self.data.cases is not None
        factor = self.data.cases.log_mean_factor(coef)
        rows = table.prior._replace(chosen=table.chosen)
        total, slopes = kernels.row_likelihood(rows, log_mean + factor)
        return total + self._units.within(coef, factor[self._units.order]).sum(), slopes


class StepwiseTable(NamedTuple):
    """The likelihood under one set of hyperparameters. ``chosen`` is as in ``RowTable``."""

    likelihood: StepwiseLikelihood
    prior: Mixture | RowTable
    chosen: np.ndarray

    def quadratics(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """As ``fit_quadratics``, with any case mix at its first estimate."""
        within = self.likelihood.block.within
        coef = within.coef if within else np.zeros(0)
        below, above = (self.likelihood(self, mean + side * sd, coef)[1] for side in (-1, 1))
        return (below + above) / 2, np.maximum((below - above) / (2 * sd), 0.0)

    def point(self, arrays: BlockArrays, map: Map, white: Array) -> Point:
        """The block and its density at ``white``."""
        block, data = self.likelihood.block, self.likelihood.data
        x, log_mean, squares = kernels.unwhiten(arrays, map, white)
        coef = x[block.coefficients]
        total, slopes = -np.inf, np.zeros(len(log_mean))
        if np.isfinite(x).all():
            total, slopes = self.likelihood(self, log_mean, coef)
        point = kernels.point_with(arrays, map, white, x, log_mean, squares, total, slopes)
        if block.within and total > -np.inf:
            of_cases = coefficient_slopes(data, block.within, coef, slopes)
            point.gradient[block.coefficients] += of_cases
        return point

    def travel(
        self, arrays: BlockArrays, map: Map, start: Point, momentum: Array, angle: float, steps: int
    ) -> tuple[Point, float]:
        """As ``whitening_kernels.travel``."""
        cos, sin = math.cos(angle), math.sin(angle)
        point, before = start, momentum @ momentum
        force = kernels.force_at(arrays, map, point)
        for _ in range(steps):
            kicked = momentum + angle / 2 * force
            momentum = cos * kicked - sin * point.white
            point = self.point(arrays, map, cos * point.white + sin * kicked)
            if point.log_density == -np.inf:
                break
            force = kernels.force_at(arrays, map, point)
            momentum += angle / 2 * force
        return point, float(before - momentum @ momentum) / 2
