"""Draw each unit's ``t = log u`` and ``lam`` from their conditional, by rejection.

Neighbouring units with the same count share one envelope. The negative binomial's logarithm is
concave in ``s``, so its tangent at the middle of a run bounds it for every unit of the run. The
envelope is constant between the nodes of that middle unit's quadrature window.
"""

from __future__ import annotations

import math

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, kernel, vectorised
from countshrink.custom_samplers.numerics.special_kernels import fast_exp, log_logistic_beta
from countshrink.custom_samplers.quadrature.grid_kernels import (
    COARSEST,
    FIRST,
    HALVINGS,
    LOG,
    PRIOR,
    RESOLVED,
    SIZE,
    SPARE,
    WEIGHT,
    Ranged,
    T,
    U,
    grid_map,
    highest,
    integrate,
    start_grid,
    stretch,
)

Index = NDArray[np.int64]

#: Proposals are tested in batches, so that the arithmetic runs in vector instructions.
_BATCH = 128
_NODE, _MARGIN, _S, _UNIFORM, _DRAW, BATCH_SIZE = (k * _BATCH for k in range(6))
#: Between two nodes the log integrand rises above both by an eighth of its second difference.
_HEADROOM = RESOLVED / 6
#: The window drops what lies this far below its peak: under a ten-millionth of the mass.
_DEPTH = 17.0
_CEILING, _RUNNING = PRIOR, T  # The envelope takes over two rows that are no longer needed.


@vectorised
def _build_envelope(
    work: Array, size: int, odds: float, y: float, alpha: float, reach: float
) -> tuple[float, float]:
    """The envelope for ``s`` within ``reach`` of the window's. Returns its tilt and looseness."""
    total = tilt = 0.0
    for k in range(size):
        q = odds * work[uint64(U + k)]
        work[uint64(SPARE + k)] = (y - alpha * q) / (1.0 + q)
        total += work[uint64(WEIGHT + k)]
        tilt += work[uint64(WEIGHT + k)] * work[uint64(SPARE + k)]
    tilt = tilt / total
    peak = highest(work, size)[0]
    for k in range(size):
        work[uint64(SPARE + k)] = work[uint64(LOG + k)] + reach * abs(
            work[uint64(SPARE + k)] - tilt
        )
    work[SPARE + size] = work[SPARE + size - 1]
    for k in range(size):
        a = work[uint64(SPARE + k)]
        b = work[uint64(SPARE + k + 1)]
        ceiling = a if a > b else b
        work[uint64(_CEILING + k)] = ceiling + _HEADROOM
        work[uint64(WEIGHT + k)] = fast_exp(ceiling - peak if ceiling < peak + 50.0 else 50.0)
    running = 0.0
    for k in range(size):
        work[uint64(_RUNNING + k)] = running
        running += work[uint64(WEIGHT + k)]
    for k in range(2):
        work[LOG - 1 - k] = 2 * work[LOG - k] - work[LOG + 1 - k]
        work[LOG + size + k] = 2 * work[LOG + size + k - 1] - work[LOG + size + k - 2]
    return tilt, work[_RUNNING + size - 1] / total


@vectorised
def _search(work: Array, batch: Array, found: Index, size: int, cells: int) -> None:
    """Each uniform's cell of the envelope. The bisections run side by side, so none waits."""
    for j in range(size):
        batch[uint64(_NODE + j)] *= work[uint64(_RUNNING + cells)]
        found[j] = 0
    while cells > 1:
        half = cells >> 1
        for j in range(size):
            passed = work[uint64(_RUNNING + found[j] + half)] <= batch[uint64(_NODE + j)]
            found[j] += half & -int64(passed)
        cells -= half


@vectorised
def _propose(work: Array, batch: Array, j: int, cell: int) -> None:
    """Place a draw in its cell, and note how far the middle unit lies below the envelope."""
    x = (batch[uint64(_NODE + j)] - work[uint64(_RUNNING + cell)]) / work[uint64(WEIGHT + cell)]
    a = work[uint64(LOG + cell - 2)]
    b = work[uint64(LOG + cell - 1)]
    c = work[uint64(LOG + cell)]
    d = work[uint64(LOG + cell + 1)]
    e = work[uint64(LOG + cell + 2)]
    f = work[uint64(LOG + cell + 3)]
    # Everett's formula through six nodes.
    w = 1.0 - x
    left = (b - 2 * c + d) + (w * w - 4.0) * (a - 4 * b + 6 * c - 4 * d + e) * (1 / 20)
    right = (c - 2 * d + e) + (x * x - 4.0) * (b - 4 * c + 6 * d - 4 * e + f) * (1 / 20)
    value = w * (c + (w * w - 1.0) * left * (1 / 6)) + x * (d + (x * x - 1.0) * right * (1 / 6))
    batch[uint64(_NODE + j)] = cell + x
    batch[uint64(_MARGIN + j)] = value - work[uint64(_CEILING + cell)]


@vectorised
def _test(
    work: Array, batch: Array, size: int, middle: float, y: float, alpha: float, tilt: float
) -> None:
    """Turn nodes into ``t``, and margins into the chance of acceptance less a uniform."""
    ends = grid_map(work)
    first = work[FIRST]
    step = COARSEST / (1 << int(work[HALVINGS]))
    for j in range(size):
        t = stretch(ends, (first + batch[uint64(_NODE + j)]) * step)[0]
        batch[uint64(_DRAW + j)] = t
    for j in range(size):
        shift = batch[uint64(_S + j)] - middle
        x = middle + batch[uint64(_DRAW + j)]
        q = fast_exp(x if x < 300.0 else 300.0)
        own = log_logistic_beta(x + shift, q * fast_exp(shift), y, alpha)
        gain = own - log_logistic_beta(x, q, y, alpha) - shift * tilt if shift != 0.0 else 0.0
        margin = batch[uint64(_MARGIN + j)] + gain
        chance = fast_exp(margin if margin < 0.0 else 0.0)
        batch[uint64(_MARGIN + j)] = chance - batch[uint64(_UNIFORM + j)]


@helper
def _draw_under_one(
    work: Array,
    batch: Array,
    slots: Index,
    table: Array,
    alpha: float,
    s: Array,
    counts: Array,
    ranged: Ranged,
    owners: Index,
    places: Index,
    rng: np.random.Generator,
    out: Array,
) -> None:
    """``out[places[k]]`` gets a draw for unit ``owners[k]``. Owners are in sorted order."""
    start_grid(work, table, alpha, s, counts)
    begin = 0
    caution = 1.0
    waiting = slots[:_BATCH]
    found = slots[_BATCH:]
    while begin < len(owners):
        y = counts[owners[begin], 0]
        upper = counts[owners[begin], 1]
        width = 1.3 * caution / math.sqrt(1.0 + 1.0 / (1.0 / (y + 1.0) + 1.0 / alpha))
        width = width if y == upper and y < 1e9 and caution > 1e-4 else 0.0
        least = most = s[owners[begin]]
        end = begin + 1
        while end < len(owners):
            i = uint64(owners[uint64(end)])
            low = min(least, s[i])
            high = max(most, s[i])
            if counts[i, 0] != y or counts[i, 1] != upper or high - low > width:
                break
            least = low
            most = high
            end = end + 1
        middle = (least + most) / 2
        integrate(work, table, middle, y, upper, alpha, _DEPTH, ranged)
        size = int(work[SIZE])
        tilt, loose = _build_envelope(work, size, math.exp(middle), y, alpha, (most - least) / 2)
        if loose > 6.0 and most > least:
            caution /= 4
            continue
        caution = min(1.0, 2 * caution)
        pending = 0
        # Only a density that the grid could not resolve is refused this often.
        for attempt in range(1000 + end - begin, -1, -1):
            while pending < _BATCH and begin < end:
                waiting[uint64(pending)] = begin
                pending = pending + 1
                begin = begin + 1
            if pending == 0:
                break
            for j in range(pending):
                batch[uint64(_NODE + j)] = rng.random()
                batch[uint64(_UNIFORM + j)] = rng.random()
            _search(work, batch, found, pending, size - 1)
            for j in range(pending):
                _propose(work, batch, j, found[j])
                batch[uint64(_S + j)] = s[uint64(owners[uint64(waiting[j])])]
            _test(work, batch, (pending + 3) & -4, middle, y, alpha, tilt)
            refused = 0
            for j in range(pending):
                owner = waiting[j]
                out[uint64(places[uint64(owner)])] = batch[uint64(_DRAW + j)] if attempt else np.nan
                waiting[uint64(refused)] = owner
                refused += batch[uint64(_MARGIN + j)] < 0.0
            pending = refused


@kernel
def draw_log_u(
    work: Array,
    batch: Array,
    slots: Index,
    tables: Array,
    alpha: Array,
    s: Array,
    counts: Array,
    ranged: Ranged,
    turns: Index,
    rows: Index,
    wanted: NDArray[np.bool_],
    owners: Index,
    places: Index,
    rng: np.random.Generator,
    out: Array,
) -> None:
    """Fill the flat ``out`` where ``wanted``. Table ``b`` serves ``rows[b]:rows[b + 1]``.

    It takes the units in the order ``turns[b]``, or in that of the only row of ``turns``.
    """
    units = len(counts)
    for b in range(len(alpha)):
        size = 0
        for i in turns[min(b, len(turns) - 1)]:
            for row in range(rows[b], rows[b + 1]):
                owners[uint64(size)] = i
                places[uint64(size)] = row * units + i
                size += wanted[uint64(row), uint64(i)]
        _draw_under_one(
            work,
            batch,
            slots,
            tables[b],
            alpha[b],
            s[b],
            counts,
            ranged,
            owners[:size],
            places,
            rng,
            out,
        )


@helper
def _scale_gammas(y: Array, alpha: float, rng: np.random.Generator, scale: Array) -> None:
    """Multiply each scale by a ``Gamma(y + alpha)`` variate, by Marsaglia and Tsang's method.

    Numba's own works out the constants at every call, and sorted units mostly share them.
    """
    last = d = c = boost = -1.0
    for i in range(len(scale)):
        if y[i] != last:
            last = y[i]
            shape = y[i] + alpha
            boost = 1.0 / shape if shape < 1.0 else 0.0
            d = shape + (2 / 3 if boost else -1 / 3)
            c = 1.0 / math.sqrt(9.0 * d)
        while True:
            x = rng.standard_normal()
            uniform = rng.random()
            v = (1.0 + c * x) * (1.0 + c * x) * (1.0 + c * x)
            if v > 0.0 and (
                uniform < 1.0 - 0.0331 * (x * x) * (x * x)
                or math.log(uniform) < x * x / 2 + d * (1.0 - v + math.log(v))
            ):
                break
        scale[i] *= d * v * math.exp(-boost * rng.standard_exponential()) if boost else d * v


@kernel
def draw_lam(
    alpha: Array,
    beta: Array,
    s: Array,
    y: Array,
    t: Array,
    source: Index,
    order: Index,
    rng: np.random.Generator,
    scale: Array,
    log_u: Array,
    lam: Array,
) -> None:
    """``lam = Gamma(y + alpha) / (eta + beta / u)``. Both it and ``t`` go out in input order."""
    for row in range(len(source)):
        b = source[row]
        for i in range(len(order)):
            inverse_u = fast_exp(-t[row, i] if t[row, i] > -700.0 else 700.0)
            scale[i] = 1.0 / (beta[b] * (fast_exp(s[b, i]) + inverse_u))
        _scale_gammas(y[row], alpha[b], rng, scale)
        for i in range(len(order)):
            log_u[row, uint64(order[i])] = t[row, i]
            lam[row, uint64(order[i])] = min(max(scale[i], 1e-300), 1e300)
