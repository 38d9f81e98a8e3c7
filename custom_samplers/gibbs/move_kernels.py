"""The Gibbs sampler's slice and random-walk moves, which make the hyperparameters mix."""

from __future__ import annotations

import math
from enum import IntEnum

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.conditional_kernels import draw_hyperparameter
from countshrink.custom_samplers.gibbs.state_kernels import (
    ALPHA,
    EH,
    GAMMA,
    HELD,
    IG,
    IS_EH,
    LOG_ETA,
    LOG_LAM,
    LOG_U,
    MOVED,
    Problem,
    W,
    aim_beta,
    assign,
    log_beta,
    log_prior,
)
from countshrink.custom_samplers.numerics.compiling import helper, inner, summing, vectorised
from countshrink.custom_samplers.numerics.special_kernels import fast_exp, fast_log, softplus_rest
from countshrink.custom_samplers.numerics.variate_kernels import (
    Generator,
    exp_rest,
    log_gamma_variate,
    log_rising,
    softplus,
)


class Slide(IntEnum):
    """The slice moves. All but ``IG_GAMMA`` take ``beta`` along, so that the typical rate stays."""

    # With the rates integrated out:
    ALPHA_HOLDING_U = 0
    GAMMA_HOLDING_QUANTILES = 1  # Each u keeps its prior quantile.
    GAMMA_HOLDING_MEANS = 2  # Each u / beta stays.
    # Holding the rates. An IG u is integrated out, and an EH u keeps its standardised distance
    # from the rate:
    ALPHA_HOLDING_RATES = 3
    IG_GAMMA = 4
    IG_GAMMA_WITH_BETA = 5
    IG_RIDGE = 6  # alpha and gamma trade places.


@helper
def holds_rates(move: Slide) -> bool:
    return move.value >= Slide.ALPHA_HOLDING_RATES.value


@vectorised
def log_count(x: float, y: float, alpha: float) -> float:
    """The negative binomial's log kernel at ``x = log(eta u / beta)``."""
    return (-alpha if x > 0.0 else y) * x - (y + alpha) * softplus_rest(fast_exp(-abs(x)))


@vectorised
def log_ig(t: float, gamma: float) -> float:
    """IG's log density of ``log u``, without its constant."""
    return -gamma * exp_rest(-t)


@helper
def log_ig_constant(gamma: float) -> float:
    return gamma * (math.log(gamma) - 1) - math.lgamma(gamma)


@vectorised
def log_eh(t: float, gamma: float) -> float:
    """EH's log density of ``log u``, without its constant, ``log gamma``."""
    rest = softplus_rest(fast_exp(-abs(t)))
    below, above = (0.0, t) if t > 0.0 else (t, 0.0)
    return below - rest - (1 + gamma) * fast_log(1 + above + rest)


@helper
def eh_gamma(problem: Problem, theta: Array) -> float:
    return math.exp(theta[GAMMA]) if problem.kind == EH else 1.0


@helper
def log_gamma_mean(log_shape: float) -> float:
    """Roughly the mean of the log of a gamma variate whose own mean is 1."""
    shape = math.exp(log_shape)
    return math.log1p(0.5 / shape) - 1 / shape


@helper
def log_gamma_sd(log_shape: float) -> float:
    """Roughly its deviation."""
    shape = math.exp(log_shape)
    return math.sqrt(1 / (shape + 0.5) + 1 / shape**2)


@helper
def displace(problem: Problem, move: Slide, d: float, theta: Array, new: Array) -> None:
    """Put ``theta`` in ``new``, moved a distance ``d`` along a curve that keeps volume."""
    assign(new, theta)
    b = log_beta(problem, theta)
    if move == Slide.ALPHA_HOLDING_U or move == Slide.ALPHA_HOLDING_RATES:
        new[ALPHA] += d
    elif move == Slide.IG_RIDGE:
        # log(alpha / gamma) grows by d while 1 / alpha + 1 / gamma stays.
        ratio = theta[ALPHA] - theta[GAMMA]
        new[ALPHA] += softplus(ratio + d) - softplus(ratio)
        new[GAMMA] = new[ALPHA] - ratio - d
    else:
        new[GAMMA] += d
    if move != Slide.IG_GAMMA:
        # Let beta follow, so that the typical rate stays.
        b += new[ALPHA] - theta[ALPHA]
        if problem.kind == EH:
            b -= new[GAMMA] - theta[GAMMA]
        if holds_rates(move):
            b += log_gamma_mean(new[ALPHA]) - log_gamma_mean(theta[ALPHA])
            b -= log_gamma_mean(new[GAMMA]) - log_gamma_mean(theta[GAMMA])
    aim_beta(problem, new, b)


@summing
def log_along(problem: Problem, move: Slide, old: Array, new: Array, units: Array) -> float:
    """The log target of a slice move at ``new``. The ``log u`` that go with it land in MOVED."""
    total = log_prior(problem, new)
    if total == -np.inf:
        return total
    t = units[LOG_U]
    log_lam = units[LOG_LAM]
    log_eta = units[LOG_ETA]
    is_eh = units[IS_EH]
    held = units[HELD]
    moved = units[MOVED]
    y = problem.y
    alpha = math.exp(new[ALPHA])
    gamma = math.exp(new[GAMMA])
    b = log_beta(problem, new)
    n = len(t)
    if holds_rates(move):
        # Under IG, beta lam / gamma is beta prime. Under EH the noise is the log of lam over its
        # conditional mean, and its negative has IG's density.
        mean = log_gamma_mean(new[ALPHA])
        sd = log_gamma_sd(new[ALPHA])
        tail = eh_gamma(problem, new)
        eh_constant = log_ig_constant(alpha) + math.log(sd)
        ig_constant = math.lgamma(alpha + gamma) - math.lgamma(alpha) - math.lgamma(gamma)
        shift = b - new[ALPHA]
        for i in range(0 if problem.kind == IG else n):
            noise = mean + sd * held[i]
            to = log_lam[i] + shift - noise
            term = eh_constant + log_ig(-noise, alpha) + log_eh(to, tail)
            total += term if is_eh[i] else 0.0
            moved[i] = to
        shift = b - new[GAMMA]
        for i in range(0 if problem.kind == EH else n):
            term = ig_constant + log_count(log_lam[i] + shift, alpha, gamma)
            total += 0.0 if is_eh[i] else term
        return total
    if move == Slide.GAMMA_HOLDING_MEANS:
        shift = b - log_beta(problem, old)
        total += n * new[GAMMA]
        for i in range(n):
            moved[i] = t[i] + shift
            total += log_eh(moved[i], gamma)
        return total
    if move == Slide.ALPHA_HOLDING_U:
        for k in range(len(problem.distinct)):
            total += problem.repeats[k] * log_rising(problem.distinct[k], alpha)
        total -= n * math.lgamma(alpha)
        assign(moved, t)
    elif problem.kind == EH:
        for i in range(n):
            log1p_u = held[i] / gamma + exp_rest(held[i] / gamma)
            log_u = fast_log(log1p_u + exp_rest(log1p_u))
            moved[i] = log1p_u if log1p_u > 40 else log_u
    else:
        mean = -log_gamma_mean(new[GAMMA])
        sd = log_gamma_sd(new[GAMMA])
        constant = log_ig_constant(gamma) + math.log(sd)
        for i in range(n):
            stays = t[i]
            to = mean + sd * held[i]
            term = constant + log_ig(to, gamma)
            moved[i] = stays if is_eh[i] else to
            total += 0.0 if is_eh[i] else term
    for i in range(n):
        total += log_count(log_eta[i] + moved[i] - b, y[i], alpha)
    return total


@inner
def slide(rng: Generator, problem: Problem, move: Slide, theta: Array, units: Array) -> None:
    """One slice update (Neal 2003) in a window of random width, which needs no tuning."""
    t = units[LOG_U]
    if move == Slide.GAMMA_HOLDING_QUANTILES:
        gamma = math.exp(theta[GAMMA])
        mean = -log_gamma_mean(theta[GAMMA])
        sd = log_gamma_sd(theta[GAMMA])
        for i in range(len(t)):
            units[HELD, i] = (
                gamma * math.log1p(softplus(t[i])) if problem.kind == EH else (t[i] - mean) / sd
            )
    elif holds_rates(move):
        mean = log_gamma_mean(theta[ALPHA]) + theta[ALPHA] - log_beta(problem, theta)
        sd = log_gamma_sd(theta[ALPHA])
        for i in range(len(t)):
            units[HELD, i] = (units[LOG_LAM, i] - t[i] - mean) / sd
    height = log_along(problem, move, theta, theta, units) - rng.standard_exponential()
    wide = rng.random() < 0.2
    width = 10.0 if wide else (60 if move == Slide.ALPHA_HOLDING_RATES else 12) / math.sqrt(len(t))
    if move == Slide.IG_RIDGE:
        width = 30.0
    low = -width * rng.random()
    high = low + width
    new = np.empty(len(theta))
    while high - low > 1e-12:
        d = low + (high - low) * rng.random()
        displace(problem, move, d, theta, new)
        if log_along(problem, move, theta, new, units) > height:
            assign(theta, new)
            # Where an IG u was integrated out, it is drawn again before anything reads it.
            if move != Slide.ALPHA_HOLDING_U and (not holds_rates(move) or problem.kind != IG):
                assign(t, units[MOVED])
            return
        low, high = (d, high) if d < 0 else (low, d)


@summing
def walk_u(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """Metropolis steps for each ``log u``. Given its rate, ``u`` hardly moves if alpha is large."""
    alpha = math.exp(theta[ALPHA])
    gamma = math.exp(theta[GAMMA])
    b = log_beta(problem, theta)
    tail = eh_gamma(problem, theta)
    bulk = 1 / log_gamma_sd(theta[GAMMA]) ** 2
    t = units[LOG_U]
    log_eta = units[LOG_ETA]
    is_eh = units[IS_EH]
    y = problem.y
    steps = units[HELD]
    slack = units[MOVED]
    for _ in range(3):
        for i in range(len(y)):
            # No step is wasted on a very short distance.
            z = 2 * rng.random() - 1
            steps[i] = z + math.copysign(0.4, z)
            slack[i] = rng.standard_exponential()
        for i in range(len(y)):
            steps[i] *= 2.4 / np.sqrt((0.3 if is_eh[i] else bulk) + y[i] * alpha / (y[i] + alpha))
            x = log_eta[i] - b + t[i]
            slack[i] += log_count(x + steps[i], y[i], alpha) - log_count(x, y[i], alpha)
        for i in range(0 if problem.kind == IG else len(y)):
            gain = log_eh(t[i] + steps[i], tail) - log_eh(t[i], tail)
            slack[i] += gain if is_eh[i] else 0.0
        for i in range(0 if problem.kind == EH else len(y)):
            gain = log_ig(t[i] + steps[i], gamma) - log_ig(t[i], gamma)
            slack[i] += 0.0 if is_eh[i] else gain
        for i in range(len(y)):
            t[i] += steps[i] if slack[i] > 0 else 0.0


@helper
def draw_parts(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """Draw each IGEH unit's part given ``u``, then propose the other part with a new ``u``.

    A narrow bulk is out of reach of the first alone. The second proposes a bulk ``u`` from its
    prior, and a tail ``log u`` from a logistic distribution at the likelihood's peak.
    """
    alpha = math.exp(theta[ALPHA])
    gamma = math.exp(theta[GAMMA])
    b = log_beta(problem, theta)
    log_odds = theta[W] - math.log1p(-math.exp(theta[W]))
    constant = log_ig_constant(gamma)
    for i in range(len(problem.y)):
        t = units[LOG_U, i]
        y = problem.y[i]
        shift = units[LOG_ETA, i] - b
        is_eh = (
            rng.random() * (1 + math.exp(constant + log_ig(t, gamma) - log_odds - log_eh(t, 1.0)))
            < 1
        )
        peak = math.log((y + 0.5) / alpha) - shift
        width = 0.7 * math.sqrt(1 / (y + 0.3) + 1 / alpha)
        if is_eh:
            bulk = theta[GAMMA] - log_gamma_variate(rng, gamma)
            tail = t
        else:
            bulk = t
            tail = peak + width * math.log(1 / rng.random() - 1)
        log_proposed = log_count((tail - peak) / width, 1.0, 1.0) - math.log(width)
        gain = log_odds + log_eh(tail, 1.0) - log_proposed
        gain += log_count(shift + tail, y, alpha) - log_count(shift + bulk, y, alpha)
        if (-gain if is_eh else gain) > -rng.standard_exponential():
            is_eh = not is_eh
        units[LOG_U, i] = tail if is_eh else bulk
        units[IS_EH, i] = is_eh


@helper
def draw_tail_share(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """IGEH's ``w``, from its hyperprior times ``w`` for each unit in the tail, else ``1 - w``."""
    in_tail = 0.0
    for i in range(len(problem.y)):
        in_tail += units[IS_EH, i]
    draw_hyperparameter(rng, problem, W, theta, in_tail, np.log(len(problem.y) - in_tail))
