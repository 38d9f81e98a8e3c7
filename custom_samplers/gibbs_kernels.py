"""The paper's conjugate updates for PG, IG, EH and IGEH, and the sweep that runs every update."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from countshrink.custom_samplers.compiling import inner, kernel, summing
from countshrink.custom_samplers.gibbs_move_kernels import draw_parts, eh_gamma, slide, walk_u
from countshrink.custom_samplers.gibbs_regression_kernels import laplace
from countshrink.custom_samplers.gibbs_state_kernels import (
    ALPHA,
    DRAW_ALPHA,
    DRAW_BETA,
    DRAW_COEF,
    DRAW_LAM,
    DRAW_PART,
    DRAW_U,
    DRAW_V,
    DRAW_W,
    GAMMA,
    IS_EH,
    LOG_ETA,
    LOG_LAM,
    LOG_U,
    LOG_V,
    SCALE,
    SEATS,
    SHIFT_MEANS,
    SHIFT_U,
    SLIDE_ALPHA,
    WALK_U,
    Problem,
    fill_log_eta,
    log_beta,
)
from countshrink.custom_samplers.variate_kernels import (
    Generator,
    fast_log,
    log_gamma_variate,
    log_gig_variate,
    softplus,
    table_count,
)
from countshrink.models.observations import Array


@summing
def conditional(
    rng: Generator, m: Problem, move: int, theta: Array, units: Array
) -> tuple[float, float]:
    """The shape and rate that the data add to a hyperparameter's gamma. Beta's rate is a log."""
    t, n, alpha, b = units[LOG_U], len(m.y), math.exp(theta[ALPHA]), log_beta(m, theta)
    total, log_eta = 0.0, units[LOG_ETA]
    if move == DRAW_ALPHA:
        for i in range(n):
            total += softplus(log_eta[i] + t[i] - b)
        return float(table_count(rng, m.reach, alpha)), total
    if move == DRAW_W:
        for i in range(n):
            total += units[IS_EH, i]
        return total, n - total
    if move == DRAW_BETA:
        top = -np.inf
        for i in range(n):
            top = max(top, units[LOG_LAM, i] - t[i])
        for i in range(n):
            total += math.exp(units[LOG_LAM, i] - t[i] - top)
        return n * alpha, top + math.log(total)
    for i in range(n):
        total += fast_log(1 + softplus(t[i]))
    return float(n), total


@inner
def draw_units(rng: Generator, m: Problem, move: int, theta: Array, units: Array) -> None:
    """Draw every unit's rate, ``v`` or ``u`` from its conditional."""
    alpha, gamma, b = math.exp(theta[ALPHA]), math.exp(theta[GAMMA]), log_beta(m, theta)
    t, log_lam, log_eta, log_v = units[LOG_U], units[LOG_LAM], units[LOG_ETA], units[LOG_V]
    tail = eh_gamma(m, theta)
    for i in range(len(t)):
        if move == DRAW_LAM:
            log_rate = log_eta[i] + softplus(b - t[i] - log_eta[i])
            log_lam[i] = log_gamma_variate(rng, m.y[i] + alpha) - log_rate
        elif move == DRAW_V:
            if units[IS_EH, i]:
                log1p_u = softplus(t[i])
                w = rng.standard_gamma(1 + tail) / (1 + log1p_u)
                log_v[i] = log_gamma_variate(rng, 1 + w) - log1p_u
        elif units[IS_EH, i]:
            log_2 = math.log(2.0)
            t[i] = log_gig_variate(rng, 1 - alpha, log_2 + log_v[i], log_2 + b + log_lam[i])
        else:
            log_rate = theta[GAMMA] + softplus(b + log_lam[i] - theta[GAMMA])
            t[i] = log_rate - log_gamma_variate(rng, gamma + alpha)


@kernel
def run(rng: Generator, m: Problem, plan: Any, sweeps: int, theta: Array, units: Array) -> float:
    """Run sweeps in place, and return the share of Metropolis proposals for ``theta`` accepted."""
    fill_log_eta(m, theta, units[LOG_ETA])
    accepted, proposed = 0.0, 0.0
    for _ in range(sweeps):
        for move in plan:
            if move == DRAW_LAM or move == DRAW_V or move == DRAW_U:  # noqa: SIM109
                draw_units(rng, m, move, theta, units)
            elif move == DRAW_PART:
                draw_parts(rng, m, theta, units)
            elif move == WALK_U:
                walk_u(rng, m, theta, units)
            elif move == DRAW_COEF or move == SHIFT_MEANS or move == SHIFT_U:  # noqa: SIM109
                accepted += laplace(rng, m, move, theta, units)
                proposed += 1
            else:
                shape, rate, conjugate = 0.0, 0.0, False
                slot = ALPHA if move == DRAW_ALPHA else SCALE if move == DRAW_BETA else GAMMA
                if move < SLIDE_ALPHA:
                    shape, rate = conditional(rng, m, move, theta, units)
                    conjugate = m.hyperpriors[slot, 0] == 0 and not m.typical and move != DRAW_W
                if conjugate and move == DRAW_ALPHA:
                    for y in m.distinct:
                        conjugate = conjugate and y == min(np.floor(y), SEATS)
                if conjugate:
                    log_rate = rate if move == DRAW_BETA else math.log(rate)
                    log_rate += softplus(math.log(m.hyperpriors[slot, 2]) - log_rate)
                    theta[slot] = log_gamma_variate(rng, shape + m.hyperpriors[slot, 1]) - log_rate
                else:
                    slide(rng, m, move, theta, units, shape, rate)
    return accepted / proposed
