"""The Gibbs sampler's Metropolis steps for the scale and the coefficients, from a Newton step."""

from __future__ import annotations

import math
from enum import IntEnum

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.move_kernels import eh_gamma
from countshrink.custom_samplers.gibbs.state_kernels import (
    ALPHA,
    COEF,
    GAMMA,
    INVERSE_RATE,
    IS_EH,
    LOG_ETA,
    LOG_LAM,
    LOG_MEAN,
    LOG_PRECISION,
    LOG_U,
    MOVED,
    POWER,
    RATE,
    SCALE,
    Problem,
    aim_beta,
    assign,
    fill_log_eta,
    log_beta,
    log_prior,
)
from countshrink.custom_samplers.numerics.compiling import helper, inner
from countshrink.custom_samplers.numerics.variate_kernels import Generator, softplus


class Shift(IntEnum):
    """What stays while the scale and the coefficients move."""

    HOLDING_RATES = 0  # The paper's step, which also holds beta.
    # With the rates integrated out:
    HOLDING_U = 1
    HOLDING_MEANS = 2  # Each eta u / beta stays.


@helper
def expand(
    problem: Problem, move: Shift, old: Array, new: Array, units: Array, out: Array
) -> float:
    """The log target over the scale and the coefficients at ``new``, and its quadratic expansion.

    With that expansion's precision factored as ``L L'``, ``out`` gets ``L``, Newton's step and a
    spare row. The shifts of ``log(eta / beta)`` land in MOVED.
    """
    k = 1 + len(problem.coef_sd)
    alpha = math.exp(new[ALPHA])
    gamma = math.exp(new[GAMMA])
    tail = eh_gamma(problem, new)
    b = log_beta(problem, old)
    total = log_prior(problem, new)
    if total == -np.inf:
        return total
    # The paper's step holds beta and the rates, so there the covariates are not centred.
    holds_rates = move == Shift.HOLDING_RATES
    for j in range(k + 2):
        for h in range(k):
            out[j, h] = 0.0
    slopes = out[k]
    row = out[k + 1]
    row[0] = (1.0 if problem.typical else -1.0) if problem.free[SCALE] and not holds_rates else 0.0
    centring = 1.0 if problem.typical and not holds_rates else 0.0
    for i in range(len(problem.y)):
        shift = row[0] * (new[SCALE] - old[SCALE])
        if problem.free[COEF]:
            for j in range(1, k):
                row[j] = problem.X[i, j - 1] - centring * problem.x_mean[j - 1]
                shift += row[j] * (new[COEF + j - 1] - old[COEF + j - 1])
        units[MOVED, i] = shift
        y = problem.y[i]
        if holds_rates:
            weight = math.exp(units[LOG_ETA, i] + units[LOG_LAM, i] + shift)
            total = total + y * shift - weight
            slope = y - weight
        elif move == Shift.HOLDING_U:
            x = units[LOG_ETA, i] + units[LOG_U, i] - b + shift
            small = math.exp(-abs(x))
            total -= (y + alpha) * math.log(1 + small) + (alpha * x if x > 0 else -y * x)
            slope = (y * small - alpha if x > 0 else y - alpha * small) / (1 + small)
            weight = (y + alpha) * small / (1 + small) ** 2
        elif not units[IS_EH, i]:
            t = units[LOG_U, i] - shift
            weight = gamma * math.exp(-t)
            total = total - gamma * t - weight
            slope = gamma - weight
        else:
            t = units[LOG_U, i] - shift
            log1p_u = softplus(t)
            share = math.exp(t - log1p_u)
            pull = (1 + tail) * share / (1 + log1p_u)
            total += t - log1p_u - (1 + tail) * math.log(1 + log1p_u)
            slope = pull + share - 1
            weight = max((share + pull) * (1 - share) - pull * share / (1 + log1p_u), 0.01)
        for j in range(k):
            slopes[j] += slope * row[j]
            for h in range(j + 1):
                out[j, h] += weight * row[j] * row[h]
    out[0, 0] += 0.1
    if row[0] != 0:
        terms = problem.hyperpriors[SCALE]
        scale = math.exp(new[SCALE])
        down = terms[RATE] * scale
        up = terms[INVERSE_RATE] / scale
        out[0, 0] += terms[LOG_PRECISION] + down + up
        slopes[0] += terms[POWER] + 1 - down + up
        slopes[0] -= terms[LOG_PRECISION] * (new[SCALE] - terms[LOG_MEAN])
    for j in range(1, k):
        out[j, j] += problem.coef_sd[j - 1] ** -2
        slopes[j] -= (new[COEF + j - 1] - problem.coef_mean[j - 1]) / problem.coef_sd[j - 1] ** 2
    for j in range(k):
        for h in range(j + 1):
            for g in range(h):
                out[j, h] -= out[j, g] * out[h, g]
            out[j, h] = np.sqrt(out[j, j]) if h == j else out[j, h] / out[h, h]
        for h in range(j):
            slopes[j] -= out[j, h] * slopes[h]
        slopes[j] /= out[j, j]
    back_substitute(out, slopes)
    return total


@helper
def back_substitute(factor: Array, v: Array) -> None:
    """Replace ``v`` by the solution of ``L' x = v``."""
    for j in range(len(v) - 1, -1, -1):
        for h in range(j + 1, len(v)):
            v[j] -= factor[h, j] * v[h]
        v[j] /= factor[j, j]


@helper
def advance(problem: Problem, move: Shift, theta: Array, step: Array, size: float) -> None:
    """Add a step in the scale and the coefficients to the entries of ``theta`` that may move."""
    b = log_beta(problem, theta)
    if problem.free[COEF]:
        for j in range(1, len(step)):
            theta[COEF + j - 1] += size * step[j]
    if move == Shift.HOLDING_RATES:
        aim_beta(problem, theta, b)
    elif problem.free[SCALE]:
        theta[SCALE] += size * step[0]


@helper
def log_proposal(
    problem: Problem, move: Shift, fit: Array, start: Array, to: Array, pull: float
) -> float:
    """The log density at ``to`` of the normal proposal from the expansion ``fit`` at ``start``."""
    k = fit.shape[1]
    first = 0 if problem.free[SCALE] and move != Shift.HOLDING_RATES else 1
    last = k if problem.free[COEF] else 1
    total = 0.0
    for j in range(first, last):
        z = 0.0
        for h in range(j, last):
            at = COEF + h - 1 if h else SCALE
            z += fit[h, j] * (to[at] - start[at] - pull * fit[k, h])
        total += math.log(fit[j, j]) - 0.5 * z * z / (pull * (2 - pull))
    return total


@inner
def laplace(rng: Generator, problem: Problem, move: Shift, theta: Array, units: Array) -> bool:
    """A Metropolis step for the scale and the coefficients, proposed by a quadratic expansion."""
    k = 1 + len(problem.coef_sd)
    fit = np.empty((k + 2, k))
    back = np.empty((k + 2, k))
    start = np.empty(len(theta))
    new = np.empty(len(theta))
    noise = np.empty(k)
    assign(start, theta)
    here = expand(problem, move, theta, theta, units, fit)
    # Far from the mode a full Newton step is always refused, so some steps are short.
    pull = 1.0 if rng.random() < 0.85 else math.exp(-8 * rng.random())
    at_mode = move == Shift.HOLDING_RATES and pull == 1.0
    if at_mode:
        # The supplement's independence proposal: expand at the mode, found by damped Newton steps.
        best, size = here, 1.0
        for _ in range(60):
            distance = log_proposal(problem, move, fit, start, start, 1.0)
            for j in range(1, k):
                distance -= math.log(fit[j, j])
            if distance > -1e-10:
                break
            assign(new, start)
            advance(problem, move, new, fit[k], size)
            value = expand(problem, move, theta, new, units, back)
            if value > best or (distance > -1e-3 and value > -np.inf):
                best, size, fit, back = value, 1.0, back, fit
                assign(start, new)
            else:
                size /= 4
    for j in range(k):
        noise[j] = rng.standard_normal()
    back_substitute(fit, noise)
    assign(new, start)
    advance(problem, move, new, fit[k], pull)
    advance(problem, move, new, noise, math.sqrt(pull * (2 - pull)))
    ratio = expand(problem, move, theta, new, units, back) - here
    ratio -= log_proposal(problem, move, fit, start, new, pull)
    ratio += log_proposal(
        problem, move, fit if at_mode else back, start if at_mode else new, theta, pull
    )
    if not ratio > -rng.standard_exponential():
        return False
    assign(theta, new)
    if move == Shift.HOLDING_MEANS:
        for i in range(len(problem.y)):
            units[LOG_U, i] -= units[MOVED, i]
    fill_log_eta(problem, theta, units[LOG_ETA])
    return True
