"""Stand a few lattice points in for very many units.

Given the coefficients, whatever is computed for a unit is a smooth function of its count and its
log exposure, with the covariates' term added. A sum over units is then a weighted sum over the
lattice, and each unit's value is interpolated. Many units pin the coefficients down, so the
weights are a short Taylor series around one value of them, the anchor.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.special_kernels import lagrange_matrix
from countshrink.models.observations import Observations

_POINTS = 6
_BASIS = lagrange_matrix(_POINTS)
_REACH = np.arange(_POINTS) - (_POINTS // 2 - 1)
#: From here up, neighbouring counts are close enough in logarithms to interpolate between.
_LARGE_COUNT = 32
_SPAN = 1 << 32

#: A term of the series: the covariates whose changes of coefficient it multiplies, with repeats.
Monomial = tuple[int, ...]


class Anchor(NamedTuple):
    """The covariates that lattice points have, and the coefficients that place units among them."""

    centre: Array
    coef: Array

    def shift(self, data: Observations) -> Array:
        """Each unit's log rate, less that of a lattice point with the same ``lam``."""
        return data.X @ self.coef - self.centre @ self.coef


NO_COVARIATES = Anchor(np.zeros(0), np.zeros(0))


class Interpolation(NamedTuple):
    """Stand-ins, and the matrix that takes their values to the units'.

    A unit that is ``alone`` stands for itself. ``position`` is in steps of log exposure.
    """

    points: Observations
    matrix: sparse.csr_array
    alone: np.ndarray
    position: Array


def _stencil(position: Array, order: int = 0) -> Array:
    """The weights of the nodes around each position, or their Taylor coefficients of an order."""
    basis = np.array([math.comb(power, order) * _BASIS[power] for power in range(order, _POINTS)])
    return np.vander(position - np.floor(position), _POINTS - order, increasing=True) @ basis


def _cell(position: Array) -> np.ndarray:
    return np.floor(position).astype(np.int64)


def _rows(weights: Array, columns: np.ndarray, width: int) -> sparse.csr_array:
    starts = np.arange(0, weights.size + 1, _POINTS)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), width))


def along_exposure(
    data: Observations,
    step: Array | float,
    anchor: Anchor = NO_COVARIATES,
    apart: np.ndarray | bool = False,
) -> Interpolation:
    """Units with the same count share nodes that lie ``step`` apart in log exposure.

    That is where it takes fewer points than the units themselves, and not for those set ``apart``.
    """
    _, first, group = np.unique(data.lower, return_index=True, return_inverse=True)
    if data.censored.any():
        pair = group * _SPAN + np.unique(data.upper, return_inverse=True)[1]
        _, first, group = np.unique(pair, return_index=True, return_inverse=True)
    position = (np.log(data.exposure) + anchor.shift(data)) / step
    cells, place = np.unique(group * _SPAN + _cell(position) + _SPAN // 2, return_inverse=True)
    nodes = np.unique(cells[:, None] + _REACH)
    shared = np.bincount(nodes // _SPAN) < np.bincount(group)
    nodes = nodes[shared[nodes // _SPAN]]
    columns = np.searchsorted(nodes, cells + _REACH[0])[place, None] + np.arange(_POINTS)
    alone = ~shared[group] | apart
    weights = _stencil(position)
    columns[alone] = len(nodes) + np.arange(alone.sum())[:, None]
    weights[alone] = np.eye(_POINTS)[0]
    like = first[nodes // _SPAN]
    points = data[np.concatenate([like, np.flatnonzero(alone)])]
    log_exposure = (nodes % _SPAN - _SPAN // 2) * np.broadcast_to(step, len(data))[like]
    points.exposure[: len(nodes)] = np.exp(log_exposure)
    points.X[: len(nodes)] = anchor.centre
    return Interpolation(points, _rows(weights, columns, len(points)), alone, position)


def _loads(
    data: Observations, anchor: Anchor, monomials: Sequence[Monomial], step: float
) -> Iterator[Array]:
    """Each monomial's factor, unit by unit, in the power of a unit's move along the lattice."""
    moves = np.ascontiguousarray((data.X - anchor.centre).T / step)
    for monomial in monomials:
        orderings = math.factorial(len(monomial))
        orderings //= math.prod(map(math.factorial, Counter(monomial).values()))
        yield orderings * moves[list(monomial)].prod(0)


def _small_counts(
    data: Observations,
    step: float,
    anchor: Anchor,
    monomials: Sequence[Monomial],
    apart: np.ndarray,
) -> tuple[Observations, Array]:
    """Weighted stand-ins, on a line of log exposures for each count."""
    points, matrix, alone, position = along_exposure(data, step, anchor, apart)
    weights, order = [], 0
    for monomial, load in zip(monomials, _loads(data, anchor, monomials, step), strict=True):
        if len(monomial) != order:
            order = len(monomial)
            matrix.data = (_stencil(position, order) * ~alone[:, None]).ravel()
        weights.append(load @ matrix)
    return points, np.column_stack(weights)


def _large_counts(
    data: Observations, step: float, anchor: Anchor, monomials: Sequence[Monomial]
) -> tuple[Observations, Array]:
    """Weighted stand-ins for large exact counts, on a lattice in log count and log raw rate."""
    row = np.log(data.lower) / step
    column = (np.log(data.exposure / data.lower) + anchor.shift(data)) / step
    cells, place = np.unique(_cell(row) * _SPAN + _cell(column) + _SPAN // 2, return_inverse=True)
    corners = _REACH[:, None] + _REACH * _SPAN
    nodes, node_of = np.unique((cells[:, None, None] + corners).ravel(), return_inverse=True)
    down = _stencil(row)
    columns = place[:, None] * _POINTS + np.arange(_POINTS)
    weights, order = [], -1
    for monomial, load in zip(monomials, _loads(data, anchor, monomials, step), strict=True):
        if len(monomial) != order:
            order = len(monomial)
            across = _rows(_stencil(column, order), columns, len(cells) * _POINTS)
        weights.append(np.bincount(node_of, (across.T @ (down * load[:, None])).ravel()))
    y = np.exp(nodes // _SPAN * step)
    exposure = y * np.exp((nodes % _SPAN - _SPAN // 2) * step)
    X = np.tile(anchor.centre, (len(y), 1))
    return Observations(y, y, exposure, X, data.truncated), np.column_stack(weights)


def summed(
    data: Observations,
    step: float,
    anchor: Anchor = NO_COVARIATES,
    monomials: Sequence[Monomial] = ((),),
    apart: np.ndarray | bool = False,
) -> tuple[Observations, Array]:
    """Stand-ins whose weighted log likelihoods add up to the units'.

    The weights have a column for each monomial in the coefficients less the anchor's.
    """
    apart = np.broadcast_to(apart, len(data))
    large = ~data.censored & (data.lower >= _LARGE_COUNT) & ~apart
    parts = []
    if large.any():
        points, weights = _large_counts(data[large], step, anchor, monomials)
        if len(points) < large.sum():
            parts.append((points, weights))
        else:
            large[:] = False
    if not large.all():
        parts.append(_small_counts(data[~large], step, anchor, monomials, apart[~large]))
    lower, upper, exposure, X = (
        np.concatenate([getattr(points, name) for points, _ in parts])
        for name in ("lower", "upper", "exposure", "X")
    )
    points = Observations(lower, upper, exposure, X, data.truncated)
    return points, np.concatenate([weights for _, weights in parts])
