"""Each unit's integrated likelihood with its derivatives, for NUTS.

The derivative of a log integral is the conditional mean of its log integrand's, so it is a sum
over the nodes that the quadrature has already placed.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, kernel, vectorised
from countshrink.custom_samplers.numerics.special_kernels import (
    log_logistic_beta,
    log_range_mass,
    softplus_rest,
)
from countshrink.custom_samplers.quadrature.grid_kernels import (
    DEPTH,
    SIZE,
    WEIGHT,
    WORK_LENGTH,
    Ranged,
    T,
    U,
    add_table_gradient,
    clear,
    integrate,
    normalise_weights,
    start_grid,
)

#: The step of the central differences for a range, whose mass has no closed derivative in alpha.
_STEP = 1e-5


@vectorised
def _exact_slopes(work: Array, s: float, y: float, alpha: float) -> tuple[float, float]:
    """The derivatives by ``s`` and by ``alpha``, for an exact count."""
    odds = math.exp(s)
    by_s = 0.0
    by_alpha = 0.0
    for k in range(int(work[SIZE])):
        weight = work[uint64(WEIGHT + k)]
        x = s + work[uint64(T + k)]
        q = odds * work[uint64(U + k)]
        by_s += weight * (y / (1.0 + q) - alpha * (q / (1.0 + q)))
        by_alpha -= weight * ((x if x > 0.0 else 0.0) + softplus_rest(q))
    return by_s, by_alpha


@helper
def _range_slopes(
    work: Array, s: float, lower: float, upper: float, alpha: float
) -> tuple[float, float]:
    """The same for a range of counts."""
    odds = math.exp(s)
    grow = math.exp(_STEP)
    by_s = 0.0
    by_alpha = 0.0
    for k in range(int(work[SIZE])):
        weight = work[WEIGHT + k]
        x = s + work[T + k]
        q = odds * work[U + k]
        if abs(weight) > 1e-12:
            by_s += weight * log_range_mass(x + _STEP, q * grow, lower, upper, alpha)
            by_s -= weight * log_range_mass(x - _STEP, q / grow, lower, upper, alpha)
            by_alpha += weight * log_range_mass(x, q, lower, upper, alpha * grow)
            by_alpha -= weight * log_range_mass(x, q, lower, upper, alpha / grow)
    return by_s / (2 * _STEP), by_alpha / (2 * _STEP * alpha)


@helper
def weighted_slopes(
    work: Array, s: float, lower: float, upper: float, alpha: float, ranged: Ranged
) -> tuple[float, float]:
    """The log integrand's derivatives by ``s`` and by ``alpha``, summed with the row ``WEIGHT``."""
    if ranged is None or lower == upper:
        return _exact_slopes(work, s, lower, alpha)
    return _range_slopes(work, s, lower, upper, alpha)


@helper
def fill_counts(counts: Array, alpha: Array, s: Array, lower: Array, upper: Array) -> bool:
    """Fill the columns that place a grid, and say whether one can be placed.

    A divergent trajectory can ask for anything, and the grid needs finite numbers.
    """
    for i in range(len(s)):
        counts[i, 2] = math.log1p(lower[i])
        counts[i, 3] = math.log1p(upper[i] if upper[i] < np.inf else lower[i])
        shape = alpha[i % len(alpha)]
        if not (abs(s[i]) <= 300.0 and 1e-300 < shape < 1e300 and counts[i, 3] < 700):
            return False
    return True


@helper
def copy_finite(table: Array, out: Array) -> None:
    """Copy a table, with no weight wherever it has overflowed."""
    for k in range(len(out)):
        out[k] = table[k] if -1e100 < table[k] < 1e100 else -1e100


@kernel
def log_integrals(
    tables: Array, alpha: Array, units: Array, factors: Array, ranged: Ranged
) -> tuple[Array, Array, Array, Array]:
    """Each unit's log likelihood less ``log_choose(lower, alpha)``, and three gradients.

    ``tables`` has the log density of ``log u`` at ``NODES``: one row for all units, a row a unit,
    or no row where ``u`` is 1. ``alpha`` has one entry, or one a unit. ``units`` has the rows
    ``s``, lower and upper. The gradients, by those three arguments, are of the values' sum weighted
    by ``factors``. With no ``factors`` they are left at zero.
    """
    s, lower, upper = units[0], units[1], units[2]
    size = len(s)
    work = np.empty(WORK_LENGTH)
    clear(work)
    values = np.empty(size)
    by_units = np.zeros(units.shape)
    by_tables = np.zeros(tables.shape)
    by_alpha = np.zeros(len(alpha))
    counts = np.empty((size, 4))
    table = np.empty(tables.shape[1])
    together = len(tables) == 1 and len(alpha) == 1
    if not fill_counts(counts, alpha, s, lower, upper):
        return np.full(size, -np.inf), by_tables, by_alpha, by_units
    for i in range(size):
        shape = alpha[i % len(alpha)]
        row = i % max(len(tables), 1)
        if len(tables) and (i == 0 or not together):
            copy_finite(tables[row], table)
            first, last = (0, size) if together else (i, i + 1)
            start_grid(work, table, shape, s[first:last], counts[first:last])
        if len(tables):
            values[i] = integrate(work, table, s[i], lower[i], upper[i], shape, DEPTH, ranged)
        elif ranged is None or lower[i] == upper[i]:
            values[i] = log_logistic_beta(s[i], math.exp(s[i]), lower[i], shape)
        else:
            values[i] = log_range_mass(s[i], math.exp(s[i]), lower[i], upper[i], shape)
        if not len(factors) or factors[i] == 0.0:
            continue
        if len(tables):
            normalise_weights(work)
            add_table_gradient(work, factors[i], by_tables[row])
        else:
            work[SIZE], work[WEIGHT], work[T], work[U] = 1.0, 1.0, 0.0, 1.0
        slopes = weighted_slopes(work, s[i], lower[i], upper[i], shape, ranged)
        by_units[0, i] = factors[i] * slopes[0]
        by_alpha[i % len(alpha)] += factors[i] * slopes[1]
    return values, by_tables, by_alpha, by_units
