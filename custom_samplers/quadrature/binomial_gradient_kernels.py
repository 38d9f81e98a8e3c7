"""Binomial integrals with their derivatives, and conditional quantiles, for NUTS.

All take the same arguments. ``tables`` has a row of log densities, with its log weight added, for
each component but the normal one. ``normal`` has that one's precision and log weight. ``rows`` has
a column for each row of each unit, and the lines that are named below. A unit's value stands in the
place of its first row.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, inner, kernel
from countshrink.custom_samplers.quadrature.binomial_kernels import (
    PIECES,
    QUINTIC,
    SATURATED,
    WEIGHTS,
    WORK_SHAPE,
    Density,
    Integral,
    T,
    Unit,
    fill_pieces,
    integrate,
    locate,
    moments,
    slope_at,
)
from countshrink.custom_samplers.quadrature.binomial_quantile_kernels import (
    accumulate,
    probability,
    quantile,
)

#: ``COUNT`` is the number of rows in the unit that starts here. ``AT`` is a level or a ``t``.
S, OFFSET, SIZE, COUNT, LOWER, UPPER, AT = range(7)


@inner
def _densities(tables: Array, normal: Array) -> tuple[Any, Array]:
    """The components and their log weights."""
    densities = [Density(normal[0], np.empty((0, 6)))]
    log_weights = np.zeros(len(tables) + 1)
    log_weights[0] = normal[1]
    for k in range(len(tables)):
        pieces = np.empty((PIECES, 6))
        densities.append(Density(fill_pieces(tables[k], pieces), pieces))
    return densities, log_weights


@helper
def _is_sound(tables: Array, normal: Array, rows: Array) -> bool:
    """A divergent trajectory can ask for anything, and the walk needs finite numbers."""
    sound = 1e-12 < normal[0] < 1e100 and normal[1] < np.inf
    for k in range(len(tables)):
        for j in range(tables.shape[1]):
            sound = sound and abs(tables[k, j]) < 1e101
    for j in range(rows.shape[1]):
        sound = sound and abs(rows[S, j]) < 300 and abs(rows[OFFSET, j]) < 50
    return sound


@inner
def _unit(rows: Array, first: int) -> Unit:
    last = first + int(rows[COUNT, first])
    trials = 0.0
    for j in range(first, last):
        trials += rows[SIZE, j]
    lower, upper, s = rows[LOWER, first], rows[UPPER, first], rows[S, first]
    return Unit(lower, upper, trials, s, rows[OFFSET, first:last], rows[SIZE, first:last])


@inner
def _integrate_all(work: Array, unit: Unit, densities: Any, log_weights: Array) -> Any:
    """The log of the mixture's integral, each component's integral, and its share."""
    found = [Integral(-np.inf, 0, 0) for _ in range(len(log_weights))]
    shares = np.full(len(log_weights), -np.inf)
    top = -np.inf
    for k in range(len(log_weights)):
        if log_weights[k] > -np.inf:
            found[k] = integrate(work[k], unit, densities[k])
            shares[k] = log_weights[k] + found[k].log_value
            top = max(top, shares[k])
    total = 0.0
    for k in range(len(shares)):
        shares[k] = math.exp(shares[k] - top)
        total += shares[k]
    for k in range(len(shares)):
        shares[k] /= total
    return top + math.log(total), found, shares


@helper
def _add_by_table(t: float, weight: float, by_table: Array) -> None:
    piece, x = locate(t)
    for k in range(6):
        basis = 0.0
        for power in range(1 if x > 1.0 else 5, -1, -1):
            basis = basis * x + QUINTIC[power, k]
        by_table[piece + k] += weight * basis


@helper
def _add_by_offsets(unit: Unit, t: float, weight: float, slope: float, by_offsets: Array) -> None:
    x = min(max(unit.s + t, -SATURATED), SATURATED)
    variance = max(moments(unit, x)[2], 1e-300)
    for j in range(len(by_offsets)):
        chance = 1 / (1 + math.exp(-x - unit.offsets[j]))
        own = -1.0 if unit.lower == unit.upper else slope * (1 - chance) / variance
        by_offsets[j] += weight * unit.sizes[j] * chance * own


@kernel
def binomial_integrals(
    tables: Array, normal: Array, rows: Array, factors: Array
) -> tuple[Array, Array, Array, Array]:
    """The units' log integrals, and the gradients of their sum when weighted by any ``factors``."""
    values, by_rows = np.zeros(rows.shape[1]), np.zeros(rows.shape)
    by_tables, by_normal = np.zeros(tables.shape), np.zeros(2)
    if not _is_sound(tables, normal, rows):
        return np.full(len(values), -np.inf), by_tables, by_normal, by_rows
    densities, log_weights = _densities(tables, normal)
    work = np.empty((len(log_weights), *WORK_SHAPE))
    first = 0
    while first < len(values):
        unit = _unit(rows, first)
        last = first + len(unit.sizes)
        values[first], found, shares = _integrate_all(work, unit, densities, log_weights)
        for k in range(len(shares) if len(factors) else 0):
            total = 1e-300
            for node in range(found[k].first, found[k].last):
                total += work[k, WEIGHTS, node]
            for node in range(found[k].first, found[k].last):
                t, share = work[k, T, node], shares[k] * work[k, WEIGHTS, node] / total
                if share < 1e-12:
                    continue
                weight, slope = factors[first] * share, slope_at(unit, t)
                by_rows[S, first] += weight * slope
                _add_by_offsets(unit, t, weight, slope, by_rows[OFFSET, first:last])
                if k:
                    _add_by_table(t, weight, by_tables[k - 1])
                else:
                    by_normal[0] += weight * (1 / normal[0] - t * t) / 2
                    by_normal[1] += weight
        first = last
    return values, by_tables, by_normal, by_rows


@inner
def _probability(work: Array, found: Any, shares: Array, t: float) -> float:
    total = 0.0
    for k in range(len(shares)):
        if shares[k] > 0:
            total += shares[k] * probability(work[k], found[k], t)
    return total


@inner
def _quantile(work: Array, found: Any, shares: Array, level: float) -> float:
    """It lies between the components' own. Bisection in ``asinh`` reaches any tail."""
    low, high = np.inf, -np.inf
    for k in range(len(shares)):
        if shares[k] > 0:
            own = math.asinh(quantile(work[k], found[k], level))
            low, high = min(low, own), max(high, own)
    while high - low > 1e-8:
        middle = (low + high) / 2
        if _probability(work, found, shares, math.sinh(middle)) < level:
            low = middle
        else:
            high = middle
    return math.sinh((low + high) / 2)


@inner
def _mapped(tables: Array, normal: Array, rows: Array, inverse: bool) -> Any:
    values = np.zeros(rows.shape[1])
    densities, log_weights = _densities(tables, normal)
    work = np.empty((len(log_weights), *WORK_SHAPE))
    first = 0 if _is_sound(tables, normal, rows) else len(values)
    while first < len(values):
        unit = _unit(rows, first)
        _, found, shares = _integrate_all(work, unit, densities, log_weights)
        for k in range(len(shares)):
            if shares[k] > 0:
                accumulate(work[k], found[k])
        if inverse:
            values[first] = _quantile(work, found, shares, rows[AT, first])
        else:
            values[first] = _probability(work, found, shares, rows[AT, first])
        first += len(unit.sizes)
    return values, np.zeros(tables.shape), np.zeros(2), np.zeros(rows.shape)


@kernel
def binomial_quantiles(tables: Array, normal: Array, rows: Array, factors: Array) -> Any:
    """Each unit's ``t`` at a level of its conditional distribution. The gradients are left at 0."""
    return _mapped(tables, normal, rows, np.bool_(True))


@kernel
def binomial_probabilities(tables: Array, normal: Array, rows: Array, factors: Array) -> Any:
    """The inverse of that."""
    return _mapped(tables, normal, rows, np.bool_(False))
