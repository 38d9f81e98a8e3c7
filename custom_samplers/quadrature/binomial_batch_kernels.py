"""Binomial integrals and draws, for many units under a batch of hyperparameters."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import (
    helper,
    inlined,
    inner,
    kernel,
    vectorised,
)
from countshrink.custom_samplers.quadrature.binomial_kernels import (
    PIECES,
    WORK_SHAPE,
    Density,
    Integral,
    Unit,
    fill_pieces,
    integrate,
    mean_slope,
)
from countshrink.custom_samplers.quadrature.binomial_quantile_kernels import accumulate, quantile

#: A unit's rows are condensed to this many, and this many more for each unit of their offsets'
#: half range. A row's softplus is then right to 1e-5, and the errors mostly cancel.
_FEWEST_NODES, _NODES_PER_OFFSET = 6, 3
_MOST_NODES = 164
_ANY = np.int8(-1)


class Units(NamedTuple):
    """Each unit's count and trials. Its rows run from its entry of ``starts`` up to the next."""

    lower: Array
    upper: Array
    trials: Array
    starts: Any
    sizes: Array


class Mixture(NamedTuple):
    """The prior under each draw. A table of NaN is the normal component, of precision ``alpha``."""

    log_weights: Array
    alpha: Array
    #: Shaped (draw, component, node), or with one draw for all.
    tables: Array


class _Room(NamedTuple):
    """What a batch works in. All but ``spare`` have an entry for each component."""

    work: Array
    spare: Array
    pieces: Array
    precisions: Array
    #: Each one's share of what the later ones leave.
    shares: Array
    #: Its integral's first and last nodes, and whether their masses have been accumulated.
    spans: Any


@vectorised
def _ends(values: Array) -> tuple[float, float]:
    least = most = values[0]
    for j in range(len(values)):
        least = values[j] if values[j] < least else least
        most = values[j] if values[j] > most else most
    return least, most


@vectorised
def _four_orders(twice: Array, earlier: Array, later: Array, sums: Array) -> None:
    """Sum four more of Chebyshev's polynomials over the rows, by their recurrence."""
    first = second = third = fourth = 0.0
    for j in range(len(twice)):
        a, b = earlier[j], later[j]
        c = twice[j] * b - a
        d = twice[j] * c - b
        first, second, third, fourth = first + a, second + b, third + c, fourth + d
        earlier[j] = twice[j] * d - c
        later[j] = twice[j] * earlier[j] - d
    sums[0], sums[1], sums[2], sums[3] = first, second, third, fourth


@helper
def _condense(offsets: Array, sizes: Array, spare: Array) -> int:
    """Fill a few rows over which any smooth function has the same sum, and return their number.

    They lie at Chebyshev's nodes, in the first two rows of ``spare``. It is 0 if none would pay.
    """
    least, most = _ends(offsets)
    middle, reach = (least + most) / 2, max((most - least) / 2, 1e-9)
    count = 4 * math.ceil(min(_FEWEST_NODES + _NODES_PER_OFFSET * reach, _MOST_NODES) / 4)
    if len(offsets) <= count:
        return 0
    rows = len(offsets)
    earlier, later, twice, sums = spare[0, :rows], spare[1, :rows], spare[2, :rows], spare[3]
    scale = 1 / reach
    for j in range(rows):
        x = (offsets[j] - middle) * scale
        earlier[j], later[j], twice[j] = sizes[j], sizes[j] * x, 2 * x
    for order in range(0, count, 4):
        _four_orders(twice, earlier, later, sums[order:])
    for node in range(count):
        x = math.cos(math.pi * (node + 0.5) / count)
        total, a, b = sums[0], 1.0, x
        for order in range(1, count):
            total += 2 * sums[order] * b
            a, b = b, 2 * x * b - a
        spare[0, node], spare[1, node] = middle + reach * x, total / count
    return count


@inlined
def _unit(units: Units, i: int, s: float, offsets: Array, spare: Array) -> Unit:
    rows = slice(units.starts[i], units.starts[i + 1])
    offsets, sizes = offsets[rows], units.sizes[rows]
    count = _condense(offsets, sizes, spare) if len(sizes) > _FEWEST_NODES else 0
    if count:
        offsets, sizes = spare[0, :count], spare[1, :count]
    return Unit(units.lower[i], units.upper[i], units.trials[i], s, offsets, sizes)


@inlined
def _repeats(units: Units, i: int, s: Array) -> bool:
    """Whether a unit has the same integral as the one before."""
    return (
        i > 0
        and len(units.sizes) == len(units.trials)
        and s[i] == s[i - 1]
        and units.trials[i] == units.trials[i - 1]
        and units.lower[i] == units.lower[i - 1]
        and units.upper[i] == units.upper[i - 1]
    )


@helper
def _prepare(mixture: Mixture, draw: int, pieces: Array, precisions: Array) -> None:
    for k in range(len(precisions)):
        if math.isnan(mixture.tables[0, k, 0]):
            precisions[k] = mixture.alpha[draw]
        elif draw < len(mixture.tables):
            precisions[k] = fill_pieces(mixture.tables[draw, k], pieces[k])


@inlined
def _added(total: float, term: float) -> tuple[float, float]:
    """The log of a sum, and the new term's share of it."""
    if total == -np.inf:
        return term, 1.0
    ratio = math.exp(-abs(total - term))
    return max(total, term) + math.log(1 + ratio), (ratio if term < total else 1.0) / (1 + ratio)


@inner
def _room_for(units: Units, mixture: Mixture) -> _Room:
    components, rows = mixture.tables.shape[1], _MOST_NODES
    for i in range(len(units.trials)):
        rows = max(rows, units.starts[i + 1] - units.starts[i])
    return _Room(
        np.empty((components, *WORK_SHAPE)),
        np.empty((4, rows)),
        np.empty((components, PIECES, 6)),
        np.empty(components),
        np.empty(components),
        np.empty((components, 3), np.int64),
    )


@inlined
def _integrate_all(room: _Room, mixture: Mixture, draw: int, unit: Unit, chosen: int) -> float:
    """The log of the mixture's integral, or with a ``chosen`` component, of that one's part."""
    total = -np.inf
    for k in range(len(room.shares)):
        room.shares[k] = 0.0
        if chosen < 0 or chosen == k:
            pieces = room.pieces[k, : 0 if math.isnan(mixture.tables[0, k, 0]) else PIECES]
            found = integrate(room.work[k], unit, Density(room.precisions[k], pieces))
            total, room.shares[k] = _added(total, mixture.log_weights[draw, k] + found.log_value)
            room.spans[k, 0], room.spans[k, 1], room.spans[k, 2] = found.first, found.last, False
    return total


@helper
def _fill_integrals(
    room: _Room,
    units: Units,
    mixture: Mixture,
    s: Array,
    offsets: Array,
    chosen: Any,
    values: Array,
    slopes: Array,
) -> None:
    total = slope = 0.0
    for draw in range(len(s)):
        _prepare(mixture, draw, room.pieces, room.precisions)
        for i in range(s.shape[1]):
            if not (_repeats(units, i, s[draw]) and chosen[i] == chosen[i - 1]):
                unit = _unit(units, i, s[draw, i], offsets[min(draw, len(offsets) - 1)], room.spare)
                total, slope = _integrate_all(room, mixture, draw, unit, chosen[i]), 0.0
                for k in range(len(room.shares) if len(slopes) else 0):
                    if room.shares[k] > 1e-12:
                        found = Integral(0.0, room.spans[k, 0], room.spans[k, 1])
                        slope += room.shares[k] * (mean_slope(room.work[k], unit, found) - slope)
            values[draw, i] = total
            if len(slopes):
                slopes[draw, i] = slope


@kernel
def log_integrals(
    units: Units, mixture: Mixture, s: Array, offsets: Array, chosen: Any, slopes: Array
) -> Array:
    """Each unit's log likelihood, less the terms that ``add_log_likelihood`` leaves out.

    ``s`` is shaped (draw, unit), and ``offsets`` (draw or 1, row). A unit is held to its ``chosen``
    component unless that is -1. ``slopes``, unless it is empty, gets the derivatives by ``s``.
    """
    values = np.empty(s.shape)
    _fill_integrals(_room_for(units, mixture), units, mixture, s, offsets, chosen, values, slopes)
    return values


@helper
def _fill_draws(
    room: _Room, units: Units, mixture: Mixture, s: Array, offsets: Array, uniforms: Array
) -> None:
    shares, spans = room.shares, room.spans
    for draw in range(len(s)):
        _prepare(mixture, draw, room.pieces, room.precisions)
        for i in range(s.shape[1]):
            if not _repeats(units, i, s[draw]):
                unit = _unit(units, i, s[draw, i], offsets[min(draw, len(offsets) - 1)], room.spare)
                _integrate_all(room, mixture, draw, unit, _ANY)
            k, level = len(shares) - 1, uniforms[0, draw, i]
            while k > 0 and level >= shares[k]:
                k, level = k - 1, (level - shares[k]) / (1 - shares[k])
            found = Integral(0.0, spans[k, 0], spans[k, 1])
            if not spans[k, 2]:
                accumulate(room.work[k], found)
                spans[k, 2] = True
            uniforms[0, draw, i] = shares[-1]
            uniforms[1, draw, i] = quantile(room.work[k], found, uniforms[1, draw, i])


@kernel
def draw_log_u(units: Units, mixture: Mixture, s: Array, offsets: Array, uniforms: Array) -> None:
    """Draw each unit's ``log u`` from its conditional, with two ``uniforms`` a draw and unit.

    The first picks a component, and is replaced by the last one's chance. The second picks a
    quantile, and is replaced by that.
    """
    _fill_draws(_room_for(units, mixture), units, mixture, s, offsets, uniforms)
