"""The distribution function of each unit's ``t = log u`` given its count, and the inverse.

The quadrature leaves the log integrand at even nodes. Between two of them, in a *cell*, it is
interpolated through six, and Gauss's rule gives the mass of the cell or of any part of it.

The components of a mixture share one grid, each at its own step, and a *place* is a distance along
that grid. Each component has a row of ``works``, and a row of ``below`` with the mass that lies
below each of its nodes.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, inner, kernel, vectorised
from countshrink.custom_samplers.numerics.special_kernels import fast_exp, lagrange_matrix
from countshrink.custom_samplers.quadrature.gradient_kernels import (
    copy_finite,
    fill_counts,
    weighted_slopes,
)
from countshrink.custom_samplers.quadrature.grid_kernels import (
    COARSEST,
    DEPTH,
    FIRST,
    HALVINGS,
    LOG,
    MAX_WINDOW,
    SIZE,
    SPARE,
    WEIGHT,
    WORK_LENGTH,
    Ranged,
    add_table_gradient,
    clear,
    grid_map,
    integrate,
    span_of_bends,
    stretch,
    use_span,
)

#: A cell's stencil has this many nodes, of which ``_BEFORE`` lie before the cell.
_STENCIL, _BEFORE = 6, 2
_POWERS = lagrange_matrix(_STENCIL)
_GAUSS = 4
_POINTS = (np.polynomial.legendre.leggauss(_GAUSS)[0] + 1) / 2
_WEIGHTS = np.polynomial.legendre.leggauss(_GAUSS)[1] / 2
#: The share of each node of the stencil in the value at each Gauss point of a whole cell.
_SHARES = np.vander(_POINTS, _STENCIL, increasing=True) @ _POWERS
#: The searches stop at this error, in probability and in place.
_TOLERANCE = 1e-14
#: A smaller factor is what rounding leaves of terms that cancel, and is not worth a quadrature.
_ROUNDING = 1e-8


@vectorised
def _step(work: Array) -> float:
    return COARSEST / (1 << int(work[HALVINGS]))


@vectorised
def _last_node(work: Array) -> int:
    """The cells run from node ``_BEFORE`` to this one, since each needs its whole stencil."""
    return int(work[SIZE]) - 1 - _BEFORE


@vectorised
def _share(node: int, x: float) -> float:
    """The share of a node of the stencil in the value at ``x``, from 0 to 1 across the cell."""
    total = 0.0
    for power in range(_STENCIL - 1, -1, -1):
        total = total * x + _POWERS[power, node]
    return total


@vectorised
def _coefficient(work: Array, cell: int, power: int) -> float:
    total = 0.0
    for node in range(_STENCIL):
        total += _POWERS[power, node] * work[uint64(SPARE + cell - _BEFORE + node)]
    return total


@vectorised
def _polynomial(work: Array, cell: int) -> tuple[float, ...]:
    """The log integrand across a cell, highest power first."""
    return (
        _coefficient(work, cell, 5),
        _coefficient(work, cell, 4),
        _coefficient(work, cell, 3),
        _coefficient(work, cell, 2),
        _coefficient(work, cell, 1),
        _coefficient(work, cell, 0),
    )


@vectorised
def _density(polynomial: tuple[float, ...], x: float) -> float:
    """The integrand within a cell, whose width counts as 1."""
    value = 0.0
    for coefficient in polynomial:
        value = value * x + coefficient
    return fast_exp(value if value < 1.0 else 1.0)


@vectorised
def _gauss_mass(work: Array, cell: int, point: int) -> float:
    """A Gauss point's part in the mass of a whole cell."""
    value = 0.0
    for node in range(_STENCIL):
        value += _SHARES[point, node] * work[uint64(SPARE + cell - _BEFORE + node)]
    return _WEIGHTS[point] * fast_exp(value if value < 1.0 else 1.0)


@vectorised
def _accumulate(work: Array, below: Array, log_scale: float) -> float:
    """Fill ``below``, and the row ``SPARE`` with the log integrand less ``log_scale``."""
    shift = math.log(_step(work)) - log_scale
    for k in range(int(work[SIZE])):
        value = work[uint64(LOG + k)] + shift
        # A node without weight must not swing the interpolation beside it.
        work[uint64(SPARE + k)] = value if value > -1e4 else -1e4
    last = _last_node(work)
    for cell in range(_BEFORE, last):
        mass = 0.0
        for point in range(_GAUSS):
            mass += _gauss_mass(work, cell, point)
        below[uint64(cell + 1)] = mass
    below[_BEFORE] = 0.0
    for cell in range(_BEFORE, last):
        below[uint64(cell + 1)] += below[uint64(cell)]
    return below[last]


@helper
def _load_unit(
    works: Array,
    below: Array,
    tables: Array,
    s: float,
    lower: float,
    upper: float,
    alpha: float,
    ranged: Ranged,
) -> float:
    """Integrate a unit, and return the mass that ``below`` then holds in all."""
    log_scale = -np.inf
    for c in range(len(tables)):
        own = integrate(works[c], tables[c], s, lower, upper, alpha, DEPTH, ranged)
        log_scale = max(log_scale, own)
    total = 0.0
    for c in range(len(tables)):
        total += _accumulate(works[c], below[c], log_scale)
    return total


@vectorised
def _locate(work: Array, place: float) -> tuple[int, float]:
    """A place's cell and how far across it lies, or the nearest end of the cells."""
    last = _last_node(work)
    node = place / _step(work) - work[FIRST]
    node = min(node if node > _BEFORE else _BEFORE, last)
    cell = min(int(node), last - 1)
    return cell, node - cell


@helper
def _mass_below(works: Array, below: Array, place: float) -> tuple[float, float]:
    """The mass below a place, and its derivative."""
    mass = slope = 0.0
    for c in range(len(works)):
        work = works[c]
        cell, x = _locate(work, place)
        polynomial = _polynomial(work, cell)
        mass += below[c, cell]
        for point in range(_GAUSS):
            mass += x * _WEIGHTS[point] * _density(polynomial, x * _POINTS[point])
        if _BEFORE < cell + x < _last_node(work):
            slope += _density(polynomial, x) / _step(work)
    return mass, slope


@helper
def _place_of_mass(works: Array, below: Array, wanted: float) -> tuple[float, float]:
    """The place with this much mass below it, and the density there."""
    low, high, finest = np.inf, 0.0, COARSEST
    for c in range(len(works)):
        step = _step(works[c])
        low = min(low, works[c, FIRST] * step)
        high = max(high, (works[c, FIRST] + works[c, SIZE]) * step)
        finest = min(finest, step)
    # A first guess, by bisection, as if each cell's density were flat.
    place = (low + high) / 2
    reach = (high - low) / 4
    while reach > finest / 16:
        mass = 0.0
        for c in range(len(works)):
            cell, x = _locate(works[c], place)
            mass += (1.0 - x) * below[c, cell] + x * below[c, cell + 1]
        place += reach if mass < wanted else -reach
        reach /= 2
    slope = 0.0
    for _ in range(100):
        mass, slope = _mass_below(works, below, place)
        low, high = (place, high) if mass < wanted else (low, place)
        if not (abs(mass - wanted) > _TOLERANCE and high - low > _TOLERANCE * high):
            break
        newton = place + (wanted - mass) / slope
        place = newton if low < newton < high else (low + high) / 2
    return place, slope


@helper
def _place_of_t(work: Array, t: float) -> float:
    """The inverse of the grid's stretch, by bisection."""
    place, reach = 320.0, 160.0
    while reach > _TOLERANCE:
        place += reach if stretch(grid_map(work), place)[0] < t else -reach
        reach /= 2
    return place


@helper
def _weigh_nodes(work: Array, place: float, on_all: float, on_below: float) -> None:
    """Fill the row ``WEIGHT`` with derivatives by the log integrand at each node.

    They are those of ``on_all`` times the whole mass, plus ``on_below`` times that below ``place``.
    """
    for k in range(int(work[SIZE])):
        work[uint64(WEIGHT + k)] = 0.0
    split, x = _locate(work, place)
    for cell in range(_BEFORE, _last_node(work)):
        factor = on_all + on_below * (cell < split)
        for point in range(_GAUSS):
            mass = factor * _gauss_mass(work, cell, point)
            for node in range(_STENCIL):
                work[uint64(WEIGHT + cell - _BEFORE + node)] += mass * _SHARES[point, node]
    for point in range(_GAUSS):
        at = x * _POINTS[point]
        mass = on_below * x * _WEIGHTS[point] * _density(_polynomial(work, split), at)
        for node in range(_STENCIL):
            work[uint64(WEIGHT + split - _BEFORE + node)] += mass * _share(node, at)


@inner
def _start(
    tables: Array, alpha: Array, s: Array, lower: Array, upper: Array
) -> tuple[bool, Array, Array, Array]:
    """Whether a grid can be placed, and then the finite tables, ``works`` and ``below``."""
    finite = np.empty(tables.shape)
    works = np.empty((len(tables), WORK_LENGTH))
    below = np.empty((len(tables), MAX_WINDOW + 24))
    counts = np.empty((len(s), 4))
    if not fill_counts(counts, alpha, s, lower, upper):
        return False, finite, works, below
    left, right = np.inf, -np.inf
    for c in range(len(tables)):
        copy_finite(tables[c], finite[c])
        span = span_of_bends(finite[c], alpha[0], s, counts)
        left, right = min(left, span[0]), max(right, span[1])
    for c in range(len(tables)):
        clear(works[c])
        use_span(works[c], left, right)
    return True, finite, works, below


@kernel
def quantiles(
    tables: Array, alpha: Array, units: Array, factors: Array, ranged: Ranged
) -> tuple[Array, Array, Array, Array]:
    """Each unit's quantile of ``t``, or given ``factors``, three gradients.

    ``tables`` has a row for each component, with its log weight added, and ``units`` has the
    probabilities as a fourth row. The rest is as in ``gradient_kernels.log_integrals``.
    """
    s, lower, upper, level = units[0], units[1], units[2], units[3]
    values = np.full(len(s), np.nan)
    by_tables = np.zeros(tables.shape)
    by_alpha = np.zeros(1)
    by_units = np.zeros(units.shape)
    placed, finite, works, below = _start(tables, alpha, s, lower, upper)
    for i in range(len(s) if placed else 0):
        if len(factors) and abs(factors[i]) < _ROUNDING:
            continue
        total = _load_unit(works, below, finite, s[i], lower[i], upper[i], alpha[0], ranged)
        place, density = _place_of_mass(works, below, level[i] * total)
        values[i], stretching = stretch(grid_map(works[0]), place)
        if not len(factors) or not density > 0.0:
            continue
        # The quantile moves so as to keep the mass below it at its share of the whole.
        by_mass = factors[i] * stretching / density
        by_units[3, i] = by_mass * total
        for c in range(len(tables)):
            _weigh_nodes(works[c], place, by_mass * level[i], -by_mass)
            add_table_gradient(works[c], 1.0, by_tables[c])
            slopes = weighted_slopes(works[c], s[i], lower[i], upper[i], alpha[0], ranged)
            by_units[0, i] += slopes[0]
            by_alpha[0] += slopes[1]
    return values, by_tables, by_alpha, by_units


@kernel
def probabilities(
    tables: Array, alpha: Array, units: Array, factors: Array, ranged: Ranged
) -> tuple[Array, Array, Array, Array]:
    """The inverse of :func:`quantiles`, with ``t`` as the fourth row, and no gradients."""
    s, lower, upper, t = units[0], units[1], units[2], units[3]
    values = np.full(len(s), np.nan)
    placed, finite, works, below = _start(tables, alpha, s, lower, upper)
    for i in range(len(s) if placed else 0):
        total = _load_unit(works, below, finite, s[i], lower[i], upper[i], alpha[0], ranged)
        values[i] = _mass_below(works, below, _place_of_t(works[0], t[i]))[0] / total
    return values, np.zeros(tables.shape), np.zeros(1), np.zeros(units.shape)
