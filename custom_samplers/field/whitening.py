"""The posterior over the hyperparameters and a nearly white vector, which stands for the block.

A quadratic for each row's likelihood gives the block a mean, and a sparse precision ``G G'``.
The block is that mean plus ``G^-T white``, less the part that would break a sum to zero. That part
of ``white`` stays standard normal. The quadratics shape this map alone: the density is the model's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.field import whitening_kernels as kernels
from countshrink.custom_samplers.field.block import GaussianBlock
from countshrink.custom_samplers.field.factor import Factor, Factored
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters
from countshrink.custom_samplers.field.jumping import Cavities
from countshrink.custom_samplers.field.likelihood import RowLikelihood
from countshrink.custom_samplers.field.parts import Part
from countshrink.custom_samplers.field.row_kernels import RowTable
from countshrink.custom_samplers.field.stepwise import StepwiseLikelihood, StepwiseTable
from countshrink.custom_samplers.field.whitening_kernels import Map, Point
from countshrink.models.observations import Observations


class RowMoments(NamedTuple):
    """Roughly the posterior mean and deviation of each row's log mean."""

    mean: Array
    sd: Array
    #: If it is set, the quadratics keep the curvatures that they have under these hyperparameters.
    reference: Hyperparameters | None = None

    @classmethod
    def of(cls, mean: Array, variance: Array) -> RowMoments:
        """With the variance held to a range in which a quadratic can serve."""
        return cls(mean, np.sqrt(np.clip(variance, 1e-8, 2.0)))


class Quadratics(NamedTuple):
    """A quadratic for each row's log likelihood, around the log mean ``at``."""

    at: Array
    slopes: Array
    curvatures: Array


class Evidence(NamedTuple):
    """What the rows' quadratics say of the block."""

    curvatures: Array
    #: Their precision times their mean.
    pull: Array


class Whitened(NamedTuple):
    """The map and the density, under one value of the hyperparameters."""

    hyper: Hyperparameters
    block: kernels.BlockArrays
    table: RowTable | StepwiseTable
    map: Map
    #: What a point's ``log_density`` lacks: the hyperpriors, the sigmas' powers and the Jacobian.
    constant: float
    evidence: Evidence
    factored: Factored
    #: Which of the effects that may jump have done so.
    jumped: Mask

    def cavities(self, entries: np.ndarray) -> Cavities:
        """What the quadratics say of each of these entries, with its own prior taken away."""
        mean = kernels.unwhiten(self.block, self.map, np.zeros(len(self.map.centre)))[0][entries]
        precision = 1 / kernels.variances(self.map, entries)
        prior_mean, prior_precision = (values[entries] for values in self.map.prior)
        return Cavities(
            np.maximum(precision - prior_precision, 0.0),
            precision * mean - prior_precision * prior_mean,
        )

    def log_mean(self, white: Array) -> Array:
        """The rows' log means."""
        return kernels.unwhiten(self.block, self.map, white)[1]

    def travel(
        self, start: Point, momentum: Array, angle: float, steps: int
    ) -> tuple[Point, float]:
        """See ``whitening_kernels.travel``."""
        if isinstance(self.table, StepwiseTable):
            return self.table.travel(self.block, self.map, start, momentum, angle, steps)
        return kernels.travel(self.block, self.table, self.map, start, momentum, angle, steps)

    def point(self, white: Array) -> Point:
        """The block and its density at ``white``."""
        if isinstance(self.table, StepwiseTable):
            return self.table.point(self.block, self.map, white)
        return kernels.point_at(self.block, self.table, self.map, white)


class Whitener:
    """Makes a :class:`Whitened` for any hyperparameters. Each thread needs its own."""

    def __init__(self, block: GaussianBlock, data: Observations, factor: Factor) -> None:
        stepwise = data.likelihood.has_trials or data.cases
        self.block = block
        self.likelihood = StepwiseLikelihood(block, data) if stepwise else RowLikelihood(data)
        self._factor = factor

    def __call__(
        self,
        hyper: Hyperparameters,
        rows: RowMoments | Quadratics,
        jumped: Mask,
        chosen: np.ndarray | None = None,
    ) -> Whitened | None:
        """The map, or None where rounding leaves the precision no root. ``chosen`` is a table's."""
        return self.with_table(hyper, rows, jumped, self.likelihood.table(hyper, chosen))

    def with_table(
        self,
        hyper: Hyperparameters,
        rows: RowMoments | Quadratics,
        jumped: Mask,
        table: RowTable | StepwiseTable,
    ) -> Whitened | None:
        """The same, given the table under these hyperparameters."""
        quadratics = self._quadratics(rows, table) if isinstance(rows, RowMoments) else rows
        if isinstance(rows, RowMoments) and rows.reference:
            fixed = self._quadratics(rows, self.likelihood.table(rows.reference, table.chosen))
            quadratics = quadratics._replace(curvatures=fixed.curvatures)
        return self._whitened(hyper, jumped, table, self._evidence(hyper, quadratics))

    def _evidence(self, hyper: Hyperparameters, quadratics: Quadratics) -> Evidence:
        pull = kernels.pull_of(self.block.arrays, hyper.intercept, *quadratics)
        if self.block.within:
            pull += self.block.within_evidence[1]
        return Evidence(quadratics.curvatures, pull)

    def _precision(self, evidence: Evidence) -> Array:
        precision = kernels.precision_of(self.block.arrays, evidence.curvatures)
        if self.block.within:
            precision += self.block.within_evidence[0]
        return precision

    def _quadratics(self, rows: RowMoments, table: RowTable | StepwiseTable) -> Quadratics:
        if isinstance(table, StepwiseTable):
            return Quadratics(rows.mean, *table.quadratics(rows.mean, rows.sd))
        return Quadratics(rows.mean, *kernels.fit_quadratics(table, rows.mean, rows.sd))

    def with_part(
        self, given: Whitened, part: Part, hyper: Hyperparameters, rows: RowMoments, jumped: Mask
    ) -> Whitened | None:
        """The same, where only one part and its terms' jumps differ from those of ``given``."""
        if not part.has_likelihood:
            return self.with_prior(given, hyper, jumped)
        table = self.likelihood.table(hyper, given.table.chosen)
        if not rows.reference:
            return self.with_table(hyper, rows, jumped, table)
        quadratics = self._quadratics(rows, table)._replace(curvatures=given.evidence.curvatures)
        evidence = self._evidence(hyper, quadratics)
        return self._whitened(hyper, jumped, table, evidence, given.factored)

    def with_prior(self, given: Whitened, hyper: Hyperparameters, jumped: Mask) -> Whitened | None:
        """The same, where only sigmas and jumps differ from those of ``given``."""
        return self._whitened(hyper, jumped, given.table, given.evidence, given.factored)

    def _whitened(
        self,
        hyper: Hyperparameters,
        jumped: Mask,
        table: RowTable | StepwiseTable,
        evidence: Evidence,
        last: Factored | None = None,
    ) -> Whitened | None:
        """``last`` is a factor with the same curvatures, if there is one."""
        block = self.block.arrays
        prior, log_constant = self.block.prior(hyper.sigma, jumped)
        if last is None:
            factored = self._factor(self._precision(evidence), prior.precisions)
        else:
            factored = self._factor.rescaled(last, prior.precisions)
        if factored is None:
            return None
        held = np.empty((self.block.piece_count, self.block.size))
        centre, log_jacobian = kernels.orient(block, factored.root, prior, evidence.pull, held)
        constant = float(hyper.log_prior + log_constant + log_jacobian)
        map = Map(factored.root, held, centre, prior, hyper.intercept)
        return Whitened(hyper, block, table, map, constant, evidence, factored, jumped)
