"""A count's integrated log likelihood and its slope, many times under one set of hyperparameters.

Rows arrive sorted by their count. For each count, the integral and its first two derivatives are
worked out at even nodes in the log odds ``s``, when they are first needed, and joined by quintics.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, inner, vectorised
from countshrink.custom_samplers.numerics.special_kernels import (
    fast_exp,
    log_logistic_beta,
    log_range_mass,
    softplus_rest,
)
from countshrink.custom_samplers.quadrature.grid_kernels import (
    SIZE,
    WEIGHT,
    Ranged,
    U,
    integrate,
    start_grid,
)
from countshrink.models.nodes import NODES

Index = NDArray[np.int64]

#: The columns of ``nodes``: which node a slot holds, and the derivatives there per step.
_NODE, _VALUE, _SLOPE, _BEND = range(4)
#: The columns of ``groups``: a count's first row, its first slot, and its slots less one.
FIRST_ROW, _FIRST_SLOT, _MASK = range(3)
#: A window this deep, in logarithms, usually serves the next few counts too.
_DEPTH, _MOST_RUNGS = 34.0, 16
#: A range's derivatives are central differences over this share of a step.
_PROBE = 0.05


class RowTable(NamedTuple):
    """The rows, and what is known so far of their likelihood under one set of hyperparameters.

    A truncated table's rows come twice: the second time for the chance of being listed.
    """

    #: As ``start_grid`` takes them. Each distinct count has a row of ``groups`` and of ``steps``.
    counts: Array
    groups: Index
    steps: Array
    ranged: Ranged
    #: These two have an entry for each of the prior's components.
    work: Array
    nodes: Array
    alpha: float
    #: What turns a log mean into ``s``.
    shift: float
    log_weights: Array
    #: Each component's log density at the quadrature's nodes, or NaN for the point ``u = 1``.
    densities: Array
    #: The component that each row is held to, or -1 for the sum of all.
    chosen: NDArray[np.int8]


class Points(NamedTuple):
    """Where the likelihood is wanted. Each count's points begin at its entry of ``starts``."""

    s: Array
    starts: Index
    #: As in ``RowTable``.
    chosen: NDArray[np.int8]


@vectorised
def _moments(work: Array, odds: float, y: float, alpha: float) -> tuple[float, float, float, float]:
    """The weights' sum and alternating sum, and the log integral's two derivatives.

    The weights then move up by one count.
    """
    total = alternating = first = second = 0.0
    for k in range(int(work[SIZE])):
        weight = work[uint64(WEIGHT + k)]
        q = odds * work[uint64(U + k)]
        rest = 1.0 / (1.0 + q)
        share = q * rest
        slope = y * rest - alpha * share
        total += weight
        alternating += weight * (1.0 - 2.0 * (k & 1))
        first += weight * slope
        second += weight * (slope * slope - (y + alpha) * share * rest)
        work[uint64(WEIGHT + k)] = weight * share if weight * share > 1e-140 else 0.0
    return total, alternating, first / total, second / total - (first / total) ** 2


@vectorised
def _slot(groups: Index, group: int, node: int) -> int:
    return uint64(groups[uint64(group), _FIRST_SLOT] + (node & groups[uint64(group), _MASK]))


@vectorised
def _keep(nodes: Array, slot: int, node: int, value: float, slope: float, bend: float) -> None:
    nodes[slot, _NODE], nodes[slot, _VALUE] = node, value
    nodes[slot, _SLOPE], nodes[slot, _BEND] = slope, bend


@helper
def _log_integral(
    work: Array, table: Array, s: float, lower: float, upper: float, alpha: float, ranged: Ranged
) -> float:
    """As ``integrate``, which an empty ``table`` replaces by the point ``u = 1``."""
    if len(table):
        return integrate(work, table, s, lower, upper, alpha, _DEPTH, ranged)
    work[SIZE], work[WEIGHT], work[U] = 1.0, 1.0, 1.0
    if ranged is None or lower == upper:
        return log_logistic_beta(s, math.exp(s), lower, alpha)
    return log_range_mass(s, math.exp(s), lower, upper, alpha)


@helper
def _fill_node(
    work: Array,
    table: Array,
    nodes: Array,
    alpha: float,
    counts: Array,
    groups: Index,
    steps: Array,
    ranged: Ranged,
    group: int,
    node: int,
) -> None:
    """Work out one node for this count, and for the next counts while its window serves them."""
    row = groups[group, FIRST_ROW]
    step = steps[group]
    y = counts[row, 0]
    upper = counts[row, 1]
    s = node * step
    value = _log_integral(work, table, s, y, upper, alpha, ranged)
    if ranged is not None and y != upper:
        up = _log_integral(work, table, s + _PROBE * step, y, upper, alpha, ranged) - value
        down = _log_integral(work, table, s - _PROBE * step, y, upper, alpha, ranged) - value
        slope = (up - down) / (2 * _PROBE)
        bend = (up + down) / _PROBE**2
        _keep(nodes, _slot(groups, group, node), node, value, slope, bend)
        return
    odds = math.exp(s)
    first_total = 0.0
    for rung in range(_MOST_RUNGS):
        edge = work[WEIGHT + int(work[SIZE]) - 1]
        total, alternating, slope, bend = _moments(work, odds, y, alpha)
        if rung == 0:
            first_total = total
        elif not (edge < 1e-9 * total and abs(alternating) < 1e-3 * total and total > 1e-100):
            return
        if y == counts[row, 0]:
            here = value + math.log(total / first_total)
            _keep(nodes, _slot(groups, group, node), node, here, slope * step, bend * step**2)
            group += 1
            if group == len(steps) or steps[group] != step:
                return
            row = groups[group, FIRST_ROW]
            if counts[row, 0] != counts[row, 1] or counts[row, 0] - y not in (1.0, 2.0, 3.0):
                return
        y += 1.0


@helper
def _interpolate(
    work: Array,
    table: Array,
    nodes: Array,
    alpha: float,
    rows: Array,
    counts: Array,
    groups: Index,
    steps: Array,
    ranged: Ranged,
    points: Points,
    values: Array,
    slopes: Array,
) -> None:
    """Fill the log likelihoods under one component, less ``log_choose``, and their slopes."""
    started = not len(table)
    for group in range(len(steps)):
        per_step = 1.0 / steps[group]
        for i in range(points.starts[group], points.starts[group + 1]):
            position = points.s[uint64(i)] * per_step
            cell = math.floor(position)
            left = _slot(groups, group, cell)
            right = _slot(groups, group, cell + 1)
            if nodes[left, _NODE] != cell or nodes[right, _NODE] != cell + 1:
                if not started:
                    start_grid(work, table, alpha, rows, counts)
                    started = True
                for node in range(cell, cell + 2):
                    if nodes[_slot(groups, group, node), _NODE] != node:
                        _fill_node(
                            work, table, nodes, alpha, counts, groups, steps, ranged, group, node
                        )
            # Hermite's quintic: Taylor's series from the left, and what it misses at the right.
            x = position - cell
            slope = nodes[left, _SLOPE]
            bend = nodes[left, _BEND]
            value_gap = nodes[right, _VALUE] - nodes[left, _VALUE] - slope - bend / 2
            slope_gap = nodes[right, _SLOPE] - slope - bend
            bend_gap = nodes[right, _BEND] - bend
            cubic = 10 * value_gap - 4 * slope_gap + bend_gap / 2
            quartic = -15 * value_gap + 7 * slope_gap - bend_gap
            quintic = 6 * value_gap - 3 * slope_gap + bend_gap / 2
            rise = slope + x * (bend / 2 + x * (cubic + x * (quartic + x * quintic)))
            values[uint64(i)] = nodes[left, _VALUE] + x * rise
            turn = bend + x * (3 * cubic + x * (4 * quartic + x * 5 * quintic))
            slopes[uint64(i)] = (slope + x * turn) * per_step


@helper
def _mix_in(
    values: Array,
    slopes: Array,
    log_odds: float,
    other_values: Array,
    other_slopes: Array,
    chosen: NDArray[np.int8],
    component: int,
) -> None:
    """Add another component, whose weight is ``exp(log_odds)`` times the first's."""
    for i in range(len(values)):
        ours = -1e300 if chosen[i] == component else values[i]
        theirs = other_values[i] + log_odds if chosen[i] < 0 or chosen[i] == component else -1e300
        ratio = fast_exp(-abs(ours - theirs))
        values[i] = (ours if ours > theirs else theirs) + softplus_rest(ratio)
        slopes[i] += (other_slopes[i] - slopes[i]) * (ratio if ours > theirs else 1.0) / (1 + ratio)


@inner
def mixture(table: RowTable, rows: Array, points: Points) -> tuple[Array, Array]:
    """Values less ``log_choose`` and the first weight, and slopes. ``rows`` is each row's s."""
    size = points.starts[-1]
    values = np.empty(size)
    slopes = np.empty(size)
    for k in range(len(table.log_weights)):
        own = (np.empty(size), np.empty(size)) if k else (values, slopes)
        density = table.densities[k, : 0 if math.isnan(table.densities[k, 0]) else len(NODES)]
        _interpolate(
            table.work[k],
            density,
            table.nodes[k],
            table.alpha,
            rows,
            table.counts,
            table.groups,
            table.steps,
            table.ranged,
            points,
            own[0],
            own[1],
        )
        if k:
            log_odds = table.log_weights[k] - table.log_weights[0]
            _mix_in(values, slopes, log_odds, own[0], own[1], points.chosen, k)
    return values, slopes
