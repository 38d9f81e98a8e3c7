"""Each row's integrated log likelihood and its slope, many times under one set of hyperparameters.

Rows arrive sorted by their count. For each count, the integral and its first two derivatives are
worked out at even nodes in the log odds ``s``, when a row first needs them, and joined by quintics.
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
    log_choose,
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
from countshrink.custom_samplers.quadrature.marginal import MAX_LOG_ODDS
from countshrink.models.nodes import NODES

Index = NDArray[np.int64]

#: The columns of ``nodes``: which node a slot holds, and the derivatives there per step.
_NODE, _VALUE, _SLOPE, _BEND = range(4)
#: The columns of ``groups``: a count's first row, its first slot, and its slots less one.
_FIRST_ROW, _FIRST_SLOT, _MASK = range(3)
#: A window this deep, in logarithms, usually serves the next few counts too.
_DEPTH, _MOST_RUNGS = 34.0, 16
#: A range's derivatives are central differences over this share of a step.
_PROBE = 0.05
#: Many rows with no events are read off a ladder, which has this many rungs to a unit of ``s``.
_RUNGS_PER_UNIT, _MANY_ZEROS = 32.0, 1000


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
    row = groups[group, _FIRST_ROW]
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
            row = groups[group, _FIRST_ROW]
            if counts[row, 0] != counts[row, 1] or counts[row, 0] - y not in (1.0, 2.0, 3.0):
                return
        y += 1.0


@helper
def _interpolate(
    work: Array,
    table: Array,
    nodes: Array,
    alpha: float,
    s: Array,
    counts: Array,
    groups: Index,
    steps: Array,
    ranged: Ranged,
    values: Array,
    slopes: Array,
) -> None:
    """Fill each row's log likelihood under one component, less ``log_choose``, and its slope."""
    started = not len(table)
    for group in range(len(steps)):
        per_step = 1.0 / steps[group]
        for i in range(groups[group, _FIRST_ROW], groups[group + 1, _FIRST_ROW]):
            position = s[uint64(i)] * per_step
            cell = math.floor(position)
            left = _slot(groups, group, cell)
            right = _slot(groups, group, cell + 1)
            if nodes[left, _NODE] != cell or nodes[right, _NODE] != cell + 1:
                if not started:
                    start_grid(work, table, alpha, s, counts)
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


@helper
def _span_of_zeros(table: RowTable, log_mean: Array) -> tuple[int, int]:
    """The first rung and the number of rungs of a ladder for the zeros, or 0 if none would pay."""
    zeros = table.groups[1, _FIRST_ROW]
    if table.counts[0, 1] > 0 or zeros < _MANY_ZEROS:
        return 0, 0
    least = most = log_mean[0]
    for i in range(zeros):
        if table.chosen[i] >= 0 or not abs(log_mean[i] + table.shift) < MAX_LOG_ODDS - 1:
            return 0, 0
        least = min(least, log_mean[i])
        most = max(most, log_mean[i])
    first = math.floor((least + table.shift) * _RUNGS_PER_UNIT)
    rungs = math.floor((most + table.shift) * _RUNGS_PER_UNIT) - first + 2
    return first, rungs if 2 * rungs < zeros else 0


@helper
def _read_ladder(
    values: Array, slopes: Array, first: int, log_mean: Array, shift: float, found: Array
) -> float:
    """Join the rungs by Hermite's cubics. Fills the slopes ``found``, and returns the sum."""
    total = 0.0
    for i in range(len(found)):
        position = (log_mean[i] + shift) * _RUNGS_PER_UNIT - first
        left = min(uint64(position), uint64(len(values) - 2))
        right = left + uint64(1)
        x = position - left
        slope = slopes[left] * (1 / _RUNGS_PER_UNIT)
        value_gap = values[right] - values[left] - slope
        slope_gap = slopes[right] * (1 / _RUNGS_PER_UNIT) - slope
        square = 3 * value_gap - slope_gap
        cubic = slope_gap - 2 * value_gap
        total += values[left] + x * (slope + x * (square + x * cubic))
        found[i] = (slope + x * (2 * square + x * 3 * cubic)) * _RUNGS_PER_UNIT
    return total


@inner
def _mixture(table: RowTable, s: Array, skipped: int) -> tuple[Array, Array]:
    """Values and slopes with the components summed, for all but the first ``skipped`` rows."""
    groups = table.groups.copy()
    for group in range(1, len(groups)):
        groups[group, _FIRST_ROW] -= skipped
    counts = table.counts[skipped:]
    values = np.empty(len(s))
    slopes = np.empty(len(s))
    for k in range(len(table.log_weights)):
        own = (np.empty(len(s)), np.empty(len(s))) if k else (values, slopes)
        density = table.densities[k, : 0 if math.isnan(table.densities[k, 0]) else len(NODES)]
        work = table.work[k]
        nodes = table.nodes[k]
        steps = table.steps
        _interpolate(
            work,
            density,
            nodes,
            table.alpha,
            s,
            counts,
            groups,
            steps,
            table.ranged,
            own[0],
            own[1],
        )
        if k:
            log_odds = table.log_weights[k] - table.log_weights[0]
            _mix_in(values, slopes, log_odds, own[0], own[1], table.chosen[skipped:], k)
    return values, slopes


@inner
def log_likelihood(table: RowTable, log_mean: Array) -> tuple[float, Array]:
    """The rows' log likelihood, and each one's slope by its log mean."""
    size = len(log_mean)
    counts, groups = table[:2]
    # The rungs take the places of the last few zeros, and the other zeros are skipped.
    first_rung, rungs = _span_of_zeros(table, log_mean)
    zeros = groups[1, _FIRST_ROW] if rungs else 0
    skipped = zeros - rungs
    s = np.empty(len(counts) - skipped)
    for rung in range(rungs):
        s[rung] = (first_rung + rung) / _RUNGS_PER_UNIT
    for i in range(zeros, len(counts)):
        here = log_mean[uint64(i if i < size else i - size)] + table.shift
        if not abs(here) < MAX_LOG_ODDS:
            return -np.inf, np.zeros(size)
        s[uint64(i - skipped)] = here
    values, slopes = _mixture(table, s, skipped)
    found = np.empty(size)
    total = _read_ladder(values[:rungs], slopes, first_rung, log_mean, table.shift, found[:zeros])
    for group in range(len(table.steps)):
        first = groups[group, _FIRST_ROW]
        last = groups[group + 1, _FIRST_ROW]
        part = (last - first) * (log_choose(counts[first, 0], table.alpha) + table.log_weights[0])
        for i in range(max(first, zeros), last):
            part += values[uint64(i - skipped)]
        total += part if first < size else -part
    for i in range(zeros, size):
        found[uint64(i)] = slopes[uint64(i - skipped)]
    for i in range(size, len(counts)):
        found[i - size] -= slopes[i - skipped]
    return total, found
