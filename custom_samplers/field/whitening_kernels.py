"""The map from a nearly white vector to the Gaussian block, and Hamiltonian motion on it.

Each entry point does a whole stage of a sweep. Many short calls would leave the chains' threads
waiting on each other for Python's lock.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.field.crowd_kernels import log_likelihood
from countshrink.custom_samplers.field.row_kernels import RowTable
from countshrink.custom_samplers.field.sparse_kernels import (
    Root,
    Sparse,
    add_weighted_products,
    dot,
    multiply,
    solve_corner,
    solve_root,
    solve_transposed_root,
    subtract_row,
)
from countshrink.custom_samplers.numerics.compiling import helper, inner, kernel


class BlockArrays(NamedTuple):
    """``log mean = offset + design @ x``, and ``x``'s precision is ``structure``, scaled."""

    by_row: Sparse
    by_column: Sparse
    #: Where each entry of ``by_column`` is in ``by_row``.
    places: Any
    offset: Array
    structure: Sparse
    #: Each entry's piece, whose entries sum to zero, or -1.
    pieces: Any
    #: The upper triangle of the posterior precision, with the prior's part at ``sigma = 1``.
    pattern: Sparse


class BlockPrior(NamedTuple):
    """Each entry's mean, and what its line of ``structure`` is multiplied by."""

    mean: Array
    precisions: Array


class Map(NamedTuple):
    """``x = G^-T (centre + white)``, less the parts along the rows of ``held``."""

    root: Root
    held: Array
    centre: Array
    prior: BlockPrior
    #: The log typical rate, where the block lacks it.
    intercept: float


class Point(NamedTuple):
    """A value of the block."""

    white: Array
    x: Array
    log_mean: Array
    #: The likelihood's slope by each log mean, and the rest of the log density's gradient by ``x``.
    slopes: Array
    gradient: Array
    log_likelihood: float
    #: Less the terms that depend on the hyperparameters alone.
    log_density: float


@kernel
def fit_quadratics(table: RowTable, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Each row's mean slope and curvature, by Gauss and Hermite's two-point rule."""
    slopes = np.zeros(len(mean))
    curvatures = np.zeros(len(mean))
    at = np.empty(len(mean))
    for side in (-1.0, 1.0):
        for i in range(len(mean)):
            at[i] = mean[i] + side * sd[i]
        found = log_likelihood(table, at)[1]
        for i in range(len(mean)):
            slopes[i] += found[i] / 2
            curvatures[i] -= side * found[i] / (2 * sd[i])
    for i in range(len(mean)):
        curvatures[i] = max(curvatures[i], 0.0)
    return slopes, curvatures


@inner
def _prior_gradient(block: BlockArrays, precisions: Array, gaps: Array) -> Array:
    """The log prior's gradient, where ``x`` falls short of its mean by ``gaps``."""
    gradient = multiply(block.structure, gaps)
    for j in range(len(gaps)):
        gradient[j] *= precisions[j]
    return gradient


@kernel
def pull_of(
    block: BlockArrays, intercept: float, at: Array, slopes: Array, curvatures: Array
) -> Array:
    """The rows' quadratics as one in the block: its precision times its mean."""
    by_row = np.empty(len(at))
    for i in range(len(at)):
        by_row[i] = slopes[i] + curvatures[i] * (at[i] - block.offset[i] - intercept)
    return multiply(block.by_column, by_row)


@kernel
def precision_of(block: BlockArrays, curvatures: Array) -> Array:
    """That quadratic's precision, as the values of ``BlockArrays.pattern``."""
    starts, indices, structure = block.pattern
    precision = np.zeros(len(structure))
    upper = starts, indices, precision
    add_weighted_products(block.by_row, block.by_column, block.places, curvatures, upper)
    return precision


@inner
def _remove_held(held: Array, white: Array) -> float:
    """Remove the parts along ``held``, and return their sum of squares."""
    squares = 0.0
    for k in range(len(held)):
        part = dot(held[k], white)
        squares += part * part
        for j in range(len(white)):
            white[j] -= part * held[k, j]
    return squares


@kernel
def orient(
    block: BlockArrays, root: Root, prior: BlockPrior, from_rows: Array, held: Array
) -> tuple[Array, float]:
    """Fill ``held`` with the orthonormal directions that would break a sum to zero.

    ``from_rows`` is :func:`pull_of`. Returns the map's centre, and its log Jacobian: that of
    ``G``, less that of the sums.
    """
    pull = _prior_gradient(block, prior.precisions, prior.mean)
    log_jacobian = 0.0
    for j in range(len(pull)):
        pull[j] += from_rows[j]
        k = j - len(root.diagonal)
        log_jacobian -= math.log(root.diagonal[j] if k < 0 else root.corner[k, k])
    for k in range(len(held)):
        for j in range(len(pull)):
            held[k, j] = block.pieces[j] == k
        direction = solve_root(root, held[k])
        for _ in range(2):  # The directions can be nearly parallel, and twice is enough.
            _remove_held(held[:k], direction)
        length = math.sqrt(dot(direction, direction))
        log_jacobian -= math.log(length)
        for j in range(len(pull)):
            held[k, j] = direction[j] / length
    centre = solve_root(root, pull)
    _remove_held(held, centre)
    return centre, log_jacobian


@kernel
def unwhiten(block: BlockArrays, map: Map, white: Array) -> tuple[Array, Array, float]:
    """The block, the rows' log means, and the sum of squares of the held part of ``white``."""
    free = white.copy()
    squares = _remove_held(map.held, free)
    for j in range(len(free)):
        free[j] += map.centre[j]
    x = solve_transposed_root(map.root, free)
    log_mean = multiply(block.by_row, x)
    for i in range(len(log_mean)):
        log_mean[i] += block.offset[i] + map.intercept
    return x, log_mean, squares


@helper
def _take_square(x: Array, j: int, held: Array, along_held: Array) -> float:
    """Clear ``x[j]`` and return its square, once its parts along ``held`` are added up."""
    value = x[j]
    x[j] = 0.0
    for piece in range(len(held)):
        along_held[piece] += held[piece, j] * value
    return value * value


@kernel
def variances(map: Map, entries: Any) -> Array:
    """The variances of some entries of the block, if ``white`` is standard normal.

    ``G^-1`` times a unit vector is zero but in the border, and along the chain of each column's
    first entry.
    """
    (starts, indices, values), diagonal, order, side, corner = map.root
    places = np.empty(len(order), np.int64)
    for place in range(len(order)):
        places[order[place]] = place
    found = np.zeros(len(entries))
    x = np.zeros(len(order))
    border = x[len(side) :]
    for k in range(len(entries)):
        along_held = np.zeros(len(map.held))
        j = places[entries[k]]
        x[j] = 1.0
        while 0 <= j < len(side):
            for p in range(starts[j], starts[j + 1]):
                x[indices[p]] -= values[p] * x[j]
            x[j] /= diagonal[j]
            subtract_row(border, side, j, x[j], 0)
            found[k] += _take_square(x, j, map.held, along_held)
            j = np.int64(indices[starts[j]]) if starts[j] < starts[j + 1] else -1
        solve_corner(corner, border)
        for j in range(len(side), len(x)):
            found[k] += _take_square(x, j, map.held, along_held)
        found[k] -= dot(along_held, along_held)
    return found


@kernel
def row_likelihood(table: RowTable, log_mean: Array) -> tuple[float, Array]:
    """See ``crowd_kernels.log_likelihood``."""
    return log_likelihood(table, log_mean)


@kernel
def point_with(
    block: BlockArrays,
    map: Map,
    white: Array,
    x: Array,
    log_mean: Array,
    squares: float,
    likelihood: float,
    slopes: Array,
) -> Point:
    """From what :func:`unwhiten` and the rows give."""
    gaps = np.empty(len(x))
    for j in range(len(x)):
        gaps[j] = map.prior.mean[j] - x[j]
    gradient = _prior_gradient(block, map.prior.precisions, gaps)
    total = likelihood - (dot(gradient, gaps) + squares) / 2
    total = total if abs(total) < np.inf else -np.inf
    return Point(white, x, log_mean, slopes, gradient, likelihood, total)


@kernel
def point_at(block: BlockArrays, table: RowTable, map: Map, white: Array) -> Point:
    """The block and its density at ``white``."""
    x, log_mean, squares = unwhiten(block, map, white)
    likelihood, slopes = log_likelihood(table, log_mean)
    return point_with(block, map, white, x, log_mean, squares, likelihood, slopes)


@kernel
def force_at(block: BlockArrays, map: Map, point: Point) -> Array:
    """The log density's gradient by ``white``, less a standard normal's."""
    gradient = multiply(block.by_column, point.slopes)
    for j in range(len(gradient)):
        gradient[j] += point.gradient[j]
    force = solve_root(map.root, gradient)
    for j in range(len(force)):
        force[j] += point.white[j]
    _remove_held(map.held, force)
    return force


@kernel
def travel(
    block: BlockArrays,
    table: RowTable,
    map: Map,
    point: Point,
    momentum: Array,
    angle: float,
    steps: int,
) -> tuple[Point, float]:
    """Rotate ``white`` and ``momentum`` by ``angle`` each step, between kicks by the force.

    Returns the last point, and the kinetic energy that was lost.
    """
    cos = math.cos(angle)
    sin = math.sin(angle)
    before = dot(momentum, momentum)
    force = force_at(block, map, point)
    for _ in range(steps):
        turned = np.empty(len(force))
        for j in range(len(force)):
            kicked = momentum[j] + angle / 2 * force[j]
            turned[j] = cos * point.white[j] + sin * kicked
            momentum[j] = cos * kicked - sin * point.white[j]
        point = point_at(block, table, map, turned)
        if point.log_density == -np.inf:
            break
        force = force_at(block, map, point)
        for j in range(len(force)):
            momentum[j] += angle / 2 * force[j]
    return point, (before - dot(momentum, momentum)) / 2
