"""The distribution of a unit's ``t`` under one component, from the nodes of its integral.

Between two nodes the density is exponential, with a correction for its curvature that keeps its
values at both ends. That is a rational quadratic (Gregory and Delbourgo 1982), and has an inverse.
"""

from __future__ import annotations

import math
from typing import Any

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, inlined, vectorised
from countshrink.custom_samplers.quadrature.binomial_kernels import LOGS, SPARE, WEIGHTS, T

#: Bounds on a cell's rise and bend, in logarithms. Only a cell with no mass passes them.
_LEAST_RISE, _MOST_RISE, _MOST_BEND = 1e-6, 200.0, 6.0


@vectorised
def _cell(before: float, left: float, right: float, after: float) -> tuple[float, float]:
    """From four logs: the rise across the middle cell, and its mass over the exponential's."""
    rise = right - left
    rise = min(max(rise, -_MOST_RISE), _MOST_RISE) if abs(rise) > _LEAST_RISE else _LEAST_RISE
    bend = min(max((left + right - before - after) / 2, -_MOST_BEND), _MOST_BEND)
    gain = bend / (12 + rise * rise / 5)
    return rise, 1 + gain * (1 + 0.6 * gain)


@vectorised
def _fill_masses(logs: Array, weights: Array, masses: Array) -> None:
    for k in range(len(logs) - 3):
        rise, gain = _cell(logs[k], logs[k + 1], logs[k + 2], logs[k + 3])
        sloping = (weights[k + 2] - weights[k + 1]) / rise
        masses[k + 2] = gain * (sloping if rise != _LEAST_RISE else weights[k + 1])


@helper
def accumulate(work: Array, integral: Any) -> None:
    """Put the mass below each node in the row ``SPARE``. The two outer cells have none."""
    first, last = integral.first, integral.last
    below = work[SPARE, first:last]
    _fill_masses(work[LOGS, first:last], work[WEIGHTS, first:last], below)
    below[0] = below[1] = below[-1] = 0.0
    for k in range(2, len(below)):
        below[k] += below[k - 1]


@inlined
def _cell_with(values: Array, wanted: float, integral: Any) -> int:
    """The inner cell in which these rising values pass ``wanted``, by its left node."""
    low, high = integral.first + 1, integral.last - 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if values[middle] <= wanted else (low, middle)
    return low


@helper
def quantile(work: Array, integral: Any, level: float) -> float:
    """The ``t`` with this share of the mass below it."""
    below, logs = work[SPARE], work[LOGS]
    mass = level * below[integral.last - 1]
    k = _cell_with(below, mass, integral)
    share = min(max((mass - below[k]) / max(below[k + 1] - below[k], 1e-300), 0.0), 1.0)
    rise, gain = _cell(logs[k - 1], logs[k], logs[k + 1], logs[k + 2])
    b = 1 / gain - share * (2 / gain - 2)
    straight = min(2 * share / (b + math.sqrt(b * b + 4 * (1 - b) * share)), 1 - 1e-15)
    x = math.log1p(straight * math.expm1(rise)) / rise
    return work[T, k] + x * (work[T, k + 1] - work[T, k])


@helper
def probability(work: Array, integral: Any, t: float) -> float:
    """The inverse of :func:`quantile`."""
    below, logs = work[SPARE], work[LOGS]
    k = _cell_with(work[T], t, integral)
    x = min(max((t - work[T, k]) / (work[T, k + 1] - work[T, k]), 0.0), 1.0)
    rise, gain = _cell(logs[k - 1], logs[k], logs[k + 1], logs[k + 2])
    straight = math.expm1(rise * x) / math.expm1(rise)
    hump = straight * (1 - straight)
    share = (straight * straight + hump / gain) / (1 + (2 / gain - 2) * hump)
    return (below[k] + share * (below[k + 1] - below[k])) / below[integral.last - 1]
