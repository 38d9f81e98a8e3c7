"""Gibbs sweeps under GH, whose density contains ``beta`` and has no conjugate update.

With the rates integrated out, each ``log u`` takes Metropolis steps and the rest take slice steps.
The rates are drawn last.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.move_kernels import log_count
from countshrink.custom_samplers.gibbs.paper_kernels import draw_lam
from countshrink.custom_samplers.gibbs.state_kernels import (
    ALPHA,
    COEF,
    GAMMA,
    HELD,
    LOG_ETA,
    LOG_U,
    MOVED,
    SCALE,
    Problem,
    aim_beta,
    assign,
    fill_log_eta,
    log_beta,
    log_prior,
)
from countshrink.custom_samplers.numerics.compiling import (
    helper,
    inner,
    kernel,
    summing,
    vectorised,
)
from countshrink.custom_samplers.numerics.special_kernels import fast_exp, fast_log, softplus_rest
from countshrink.custom_samplers.numerics.variate_kernels import (
    Generator,
    log_rising,
    softplus,
)

#: A slice step's path is one of these, an entry of ``theta``, or ``COEF`` plus a row of ``axes``.
_RIDGE = -1
#: The normaliser's step, and how far its nodes pass the density's bends. Both leave about 1e-9.
_STEP, _MARGIN = 0.4, 14.0


class Frame(NamedTuple):
    """What GH's sweeps need beyond the :class:`Problem`."""

    log_reference_rate: float
    #: The covariates at which a step holds the typical rate.
    centre: Array
    #: Each row is a direction in which the coefficients move log rates by about 1.
    axes: Array


class _Density(NamedTuple):
    """As in ``models.tpb.log_tpb``, ``u`` is inverted where that keeps ``phi`` above 1."""

    log_phi: float
    sign: float
    excess: float
    gamma: float


@helper
def _density(problem: Problem, frame: Frame, theta: Array) -> _Density:
    log_phi = log_beta(problem, theta) + frame.log_reference_rate
    for j in range(len(problem.x_mean)):
        log_phi -= problem.x_mean[j] * theta[COEF + j]
    sign = 1.0 if log_phi >= 0.0 else -1.0
    return _Density(log_phi, sign, math.expm1(abs(log_phi)), math.exp(theta[GAMMA]))


@vectorised
def _log_kernel(x: float, density: _Density) -> float:
    small = fast_exp(-abs(x))
    rise = density.excess * (1.0 if x > 0.0 else small) / (1.0 + small)
    log_rise = softplus_rest(rise) + fast_log(rise if rise > 1.0 else 1.0)
    return -abs(x) / 2 - softplus_rest(small) - density.gamma * log_rise


@vectorised
def log_gh(t: float, density: _Density) -> float:
    """GH's log density of ``log u``, without its normaliser."""
    return _log_kernel(density.sign * (t - density.log_phi), density)


@summing
def log_normaliser(density: _Density) -> float:
    """By the trapezoid rule. Both tails fall by a half in logarithms, as geometric series."""
    left = -math.log1p(density.excess * max(density.gamma, 1.0)) - _MARGIN
    size = int((_MARGIN - left) / _STEP) + 2
    top = (left + _MARGIN) / 2
    total = 0.0
    for k in range(size):
        total += fast_exp(_log_kernel(left + k * _STEP, density) - top)
    for x in (left, left + (size - 1) * _STEP):
        total += fast_exp(_log_kernel(x, density) - top) / math.expm1(_STEP / 2)
    return top + math.log(total * _STEP)


@summing
def _walk_u(rng: Generator, problem: Problem, frame: Frame, theta: Array, units: Array) -> None:
    """A jump from around each likelihood's peak, then random-walk steps."""
    alpha = math.exp(theta[ALPHA])
    b = log_beta(problem, theta)
    density = _density(problem, frame, theta)
    y = problem.y
    t = units[LOG_U]
    log_eta = units[LOG_ETA]
    to = units[HELD]
    slack = units[MOVED]
    for attempt in range(4):
        for i in range(len(y)):
            z = 2 * rng.random() - 1
            slack[i] = rng.standard_exponential()
            width = math.sqrt(1 / (y[i] + 0.3) + 1 / alpha)
            if attempt:
                to[i] = t[i] + 2.4 * min(width, 2.0) * (z + math.copysign(0.4, z))
            else:
                peak = math.log((y[i] + 0.5) / alpha) + b - log_eta[i]
                z = math.tan(z * math.pi / 2)
                to[i] = peak + width * z
                slack[i] += math.log((1 + z * z) / (1 + ((t[i] - peak) / width) ** 2))
        for i in range(len(y)):
            shift = log_eta[i] - b
            gain = log_count(shift + to[i], y[i], alpha) - log_count(shift + t[i], y[i], alpha)
            gain += log_gh(to[i], density) - log_gh(t[i], density)
            t[i] = to[i] if gain + slack[i] > 0 else t[i]


@helper
def _displace(
    problem: Problem, frame: Frame, path: int, d: float, theta: Array, new: Array
) -> None:
    """Put ``theta`` in ``new``, moved along a path. All but the scale's hold the typical rate."""
    assign(new, theta)
    b = log_beta(problem, theta)
    if path == _RIDGE:
        ratio = theta[ALPHA] - theta[GAMMA]
        new[ALPHA] += softplus(ratio + d) - softplus(ratio)
        new[GAMMA] = new[ALPHA] - ratio - d
    elif path >= COEF:
        for j in range(len(frame.centre)):
            new[COEF + j] += d * frame.axes[path - COEF, j]
            b += d * frame.axes[path - COEF, j] * frame.centre[j]
    else:
        new[path] += d
    if path != SCALE:
        aim_beta(problem, new, b + new[ALPHA] - theta[ALPHA] - new[GAMMA] + theta[GAMMA])


@summing
def _log_along(
    problem: Problem, frame: Frame, holds_means: bool, old: Array, new: Array, units: Array
) -> float:
    """The log posterior at ``new``, whose ``log u`` land in MOVED and log exposures in HELD.

    Each unit keeps its mean count, or else its ``u gamma``.
    """
    total = log_prior(problem, new)
    b = log_beta(problem, new)
    density = _density(problem, frame, new)
    alpha = math.exp(new[ALPHA])
    if total == -np.inf or abs(density.log_phi) > 200:
        return -np.inf
    t = units[LOG_U]
    moved = units[MOVED]
    log_eta = units[HELD]
    y = problem.y
    fill_log_eta(problem, new, log_eta)
    total -= len(y) * (log_normaliser(density) + math.lgamma(alpha))
    for k in range(len(problem.distinct)):
        total += problem.repeats[k] * log_rising(problem.distinct[k], alpha)
    shift = old[GAMMA] - new[GAMMA]
    follows = 0.0
    if holds_means:
        shift = b - log_beta(problem, old) + old[ALPHA] - new[ALPHA]
        follows = 1.0
    before = units[LOG_ETA]
    for i in range(len(y)):
        moved[i] = t[i] + shift + follows * (before[i] - log_eta[i])
    for i in range(len(y)):
        total += log_gh(moved[i], density) + log_count(log_eta[i] + moved[i] - b, y[i], alpha)
    return total


@inner
def _slide(
    rng: Generator,
    problem: Problem,
    frame: Frame,
    path: int,
    holds_means: bool,
    theta: Array,
    units: Array,
) -> None:
    """One slice update (Neal 2003) in a window of random width."""
    height = _log_along(problem, frame, holds_means, theta, theta, units)
    height -= rng.standard_exponential()
    # A large alpha is hardly bounded by the data, so its windows are mostly wide.
    wide = rng.random() < (0.6 if path in (ALPHA, _RIDGE) else 0.12)
    width = 10.0 if wide else (8.0 if path >= COEF else 20.0) / math.sqrt(len(problem.y))
    low = -width * rng.random()
    high = low + width
    new = np.empty(len(theta))
    while high - low > 1e-12:
        d = low + (high - low) * rng.random()
        _displace(problem, frame, path, d, theta, new)
        if _log_along(problem, frame, holds_means, theta, new, units) > height:
            assign(theta, new)
            assign(units[LOG_U], units[MOVED])
            assign(units[LOG_ETA], units[HELD])
            return
        low, high = (d, high) if d < 0 else (low, d)


@kernel
def run(
    rng: Generator, problem: Problem, frame: Frame, sweeps: int, theta: Array, units: Array
) -> float:
    """Run sweeps in place. Returns NaN, since no Metropolis step moves ``theta``."""
    free = problem.free
    fill_log_eta(problem, theta, units[LOG_ETA])
    for _ in range(sweeps):
        _walk_u(rng, problem, frame, theta, units)
        for path in range(_RIDGE, COEF + len(frame.axes)):
            if (free[ALPHA] and free[GAMMA]) if path == _RIDGE else free[min(path, COEF)]:
                # Where beta follows a shape, the two ways to hold a unit are the same.
                same = free[SCALE] and path != SCALE and path < COEF
                for way in range(1 if same else 2):
                    _slide(rng, problem, frame, path, way == 0, theta, units)
    draw_lam(rng, problem, theta, units)
    return np.nan
