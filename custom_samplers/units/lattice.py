"""Stand a few lattice points in for very many units that have no covariates.

Whatever is computed for such a unit is a smooth function of its count and its log exposure. A
sum over units is then a weighted sum over the lattice, and each unit's value is interpolated.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from countshrink.custom_samplers.numerics.special_kernels import lagrange_matrix
from countshrink.models.observations import Array, Observations

_POINTS = 6
_BASIS = lagrange_matrix(_POINTS)
_REACH = np.arange(_POINTS) - (_POINTS // 2 - 1)
#: From here up, neighbouring counts are close enough in logarithms to interpolate between.
_LARGE_COUNT = 32
_SPAN = 1 << 32


def _stencil(position: Array) -> tuple[np.ndarray, Array]:
    """The cell that holds each position, and the weights of the nodes around that cell."""
    cell = np.floor(position)
    return cell.astype(np.int64), np.vander(position - cell, _POINTS, increasing=True) @ _BASIS


def _plain(lower: Array, upper: Array, exposure: Array, like: Observations) -> Observations:
    return Observations(lower, upper, exposure, np.zeros((len(lower), 0)), like.truncated)


def along_exposure(data: Observations, step: Array) -> tuple[Observations, sparse.csr_array]:
    """Stand-ins, and the matrix that takes their values to the units'.

    Units with the same count share nodes that lie ``step`` apart in log exposure, where that
    takes fewer points than the units themselves.
    """
    _, first, group = np.unique(data.lower, return_index=True, return_inverse=True)
    if data.censored.any():
        pair = group * _SPAN + np.unique(data.upper, return_inverse=True)[1]
        _, first, group = np.unique(pair, return_index=True, return_inverse=True)
    cell, weights = _stencil(np.log(data.exposure) / step)
    cells, place = np.unique(group * _SPAN + cell + _SPAN // 2, return_inverse=True)
    nodes = np.unique(cells[:, None] + _REACH)
    shared = np.bincount(nodes // _SPAN) < np.bincount(group)
    nodes = nodes[shared[nodes // _SPAN]]
    columns = np.searchsorted(nodes, cells + _REACH[0])[place, None] + np.arange(_POINTS)
    alone = np.flatnonzero(~shared[group])
    columns[alone] = len(nodes) + np.arange(len(alone))[:, None]
    weights[alone] = np.eye(_POINTS)[0]
    source = np.concatenate([first[nodes // _SPAN], alone])
    exposure = data.exposure[source]
    exposure[: len(nodes)] = np.exp((nodes % _SPAN - _SPAN // 2) * step[source[: len(nodes)]])
    starts = np.arange(0, weights.size + 1, _POINTS)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(data), len(source)))
    return _plain(data.lower[source], data.upper[source], exposure, data), matrix


def _along_both(data: Observations, step: float) -> tuple[Observations, Array]:
    """Weighted stand-ins for large exact counts, on a lattice in log count and log raw rate."""
    row, down = _stencil(np.log(data.lower) / step)
    column, across = _stencil(np.log(data.exposure / data.lower) / step)
    cells, place = np.unique(row * _SPAN + column + _SPAN // 2, return_inverse=True)
    keys, sums = [], []
    for i in range(_POINTS):
        for j in range(_POINTS):
            keys.append(cells + _REACH[i] * _SPAN + _REACH[j])
            sums.append(np.bincount(place, down[:, i] * across[:, j]))
    nodes, place = np.unique(np.concatenate(keys), return_inverse=True)
    y = np.exp(nodes // _SPAN * step)
    exposure = y * np.exp((nodes % _SPAN - _SPAN // 2) * step)
    return _plain(y, y, exposure, data), np.bincount(place, np.concatenate(sums))


def summed(data: Observations, step: float) -> tuple[Observations, Array]:
    """Stand-ins whose weighted log likelihoods add up to the units'."""
    large = ~data.censored & (data.lower >= _LARGE_COUNT)
    parts = []
    if large.any():
        points, weights = _along_both(data[large], step)
        if len(points) < large.sum():
            parts.append((points, weights))
        else:
            large[:] = False
    if not large.all():
        points, matrix = along_exposure(data[~large], np.full((~large).sum(), step))
        parts.append((points, matrix.sum(0)))
    lower, upper, exposure = (
        np.concatenate([getattr(points, name) for points, _ in parts])
        for name in ("lower", "upper", "exposure")
    )
    return _plain(lower, upper, exposure, data), np.concatenate([weights for _, weights in parts])
