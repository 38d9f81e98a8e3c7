"""The posterior over the hyperparameters and a nearly white vector, which stands for the block.

A normal stand-in for each row's likelihood gives the block a mean, and a sparse precision ``G G'``.
The block is that mean plus ``G^-T white``, less the part that would break a sum to zero. That part
of ``white`` stays standard normal. The stand-ins shape this map alone: the density is the model's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import qdldl

from countshrink.custom_samplers.field import sparse_kernels as kernels
from countshrink.custom_samplers.field.block import GaussianBlock, for_kernels
from countshrink.custom_samplers.field.hyperparameters import Hyperparameters
from countshrink.custom_samplers.field.likelihood import CountGroups, RowLikelihood
from countshrink.custom_samplers.units.grid_kernels import new_work
from countshrink.models.observations import Array


class RowMoments(NamedTuple):
    """Roughly the posterior mean and deviation of each row's log mean."""

    mean: Array
    sd: Array


class StandIns(NamedTuple):
    """A quadratic for each row's log likelihood, around the log mean ``at``."""

    at: Array
    slopes: Array
    curvatures: Array

    @classmethod
    def of(cls, likelihood: RowLikelihood, rows: RowMoments) -> StandIns:
        """The mean slope and curvature, by Gauss and Hermite's two-point rule."""
        below, above = (likelihood(rows.mean + side * rows.sd)[1] for side in (-1, 1))
        return cls(rows.mean, (below + above) / 2, np.maximum((below - above) / (2 * rows.sd), 0))


class Root(NamedTuple):
    """``G``, in the arguments of ``sparse_kernels``."""

    lower: kernels.Sparse
    roots: Array
    order: np.ndarray


class Point(NamedTuple):
    """A value of the block, and what follows from it."""

    white: Array
    x: Array
    log_mean: Array
    log_likelihood: float
    log_density: float
    slopes: Array
    prior_gradient: Array


def log_volume(root: Root, constraints: Array) -> float:
    """The log Jacobian of the map, given the triangle of the whitened constraints' QR."""
    return -float(np.log(root.roots).sum() + np.log(np.abs(np.diagonal(constraints))).sum())


class Whitened:
    """The map and the density, under one value of the hyperparameters."""

    def __init__(
        self,
        block: GaussianBlock,
        hyper: Hyperparameters,
        likelihood: RowLikelihood,
        stand_ins: StandIns,
        root: Root,
    ) -> None:
        self.block, self.hyper, self.likelihood, self.root = block, hyper, likelihood, root
        self.precisions = block.precisions(hyper.sigma)[block.owners]
        sums = np.zeros((len(block.pieces), block.size))
        for row, piece in zip(sums, block.pieces, strict=True):
            row[piece] = 1.0
            row[:] = kernels.solve_root(*root, row)
        self.held, triangle = np.linalg.qr(sums.T)
        self.constant = hyper.log_prior - np.log(hyper.sigma) @ block.ranks
        self.constant += log_volume(root, triangle)
        gaps = stand_ins.at - block.offset - hyper.level
        pull = block.gather(stand_ins.slopes + stand_ins.curvatures * gaps)
        pull += block.prior_gradient(np.zeros(block.size), self.precisions)
        self.centre = self._free_part(kernels.solve_root(*root, pull))

    def _free_part(self, white: Array) -> Array:
        return white - self.held @ (white @ self.held)

    def unwhiten(self, white: Array) -> Array:
        """The block's value."""
        return kernels.solve_transposed_root(*self.root, self.centre + self._free_part(white))

    def whiten_move(self, move: Array) -> Array:
        """The change of ``white`` that moves the block by this, which must keep every sum."""
        return kernels.times_transposed_root(*self.root, move)

    def point(self, white: Array) -> Point:
        """The block and the log density at ``white``."""
        block, x, held = self.block, self.unwhiten(white), white @ self.held
        log_mean = block.log_mean(x, self.hyper.level)
        log_likelihood, slopes = self.likelihood(log_mean)
        gradient = block.prior_gradient(x, self.precisions)
        total = self.constant + log_likelihood + (gradient @ (x - block.mean) - held @ held) / 2
        log_density = float(total) if np.isfinite(total) else -np.inf
        return Point(white, x, log_mean, log_likelihood, log_density, slopes, gradient)

    def force(self, point: Point) -> Array:
        """The gradient of the log density, less that of a standard normal."""
        gradient = self.block.gather(point.slopes) + point.prior_gradient
        return self._free_part(kernels.solve_root(*self.root, gradient) + point.white)


class Whitener:
    """Makes a :class:`Whitened` for any hyperparameters. Each thread needs its own."""

    def __init__(self, block: GaussianBlock, rows: list[CountGroups]) -> None:
        self.block, self.rows = block, rows
        self._upper, self._solver, self._work = block.pattern.copy(), None, list[Array]()

    def _factorise(self, sigma: Array, curvatures: Array) -> Root | None:
        self.block.fill_precision(self._upper, sigma, curvatures)
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
        else:
            self._solver.update(self._upper, upper=True)
        assert self._solver is not None
        lower, pivots, order = self._solver.factors()
        if not 0 < pivots.min() <= pivots.max() < np.inf:
            return None
        return Root(for_kernels(lower), np.sqrt(pivots), order.astype(np.uint32))

    def __call__(self, hyper: Hyperparameters, rows: RowMoments | StandIns) -> Whitened | None:
        """The map, or None where rounding leaves the precision no root."""
        self._work += [new_work() for _ in hyper.tables[len(self._work) :]]
        likelihood = RowLikelihood(self.rows, hyper, self._work)
        stand_ins = rows if isinstance(rows, StandIns) else StandIns.of(likelihood, rows)
        root = self._factorise(hyper.sigma, stand_ins.curvatures)
        return None if root is None else Whitened(self.block, hyper, likelihood, stand_ins, root)
