"""The updates in the appendix of Hamura, Irie and Sugasawa (arXiv 1907.01333), one function each.

The model is ``y_i ~ Poisson(eta_i lam_i)`` and ``lam_i ~ Gamma(alpha, beta / u_i)``, for ``m``
units. A gamma distribution has a shape and a rate. ``a`` and ``b`` are those of a hyperparameter's
own gamma hyperprior: any other hyperprior takes its place in the conditional.

``sweep_kernels`` has the order, which is not the printed one.
"""

from __future__ import annotations

import math

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.conditional_kernels import draw_hyperparameter
from countshrink.custom_samplers.gibbs.move_kernels import Slide, eh_gamma, slide
from countshrink.custom_samplers.gibbs.regression_kernels import Shift, laplace
from countshrink.custom_samplers.gibbs.state_kernels import (
    ALPHA,
    EH_W,
    GAMMA,
    IS_EH,
    LOG_ETA,
    LOG_LAM,
    LOG_U,
    LOG_V,
    SCALE,
    Problem,
    log_beta,
)
from countshrink.custom_samplers.numerics.compiling import helper, spliced, summing
from countshrink.custom_samplers.numerics.special_kernels import fast_log
from countshrink.custom_samplers.numerics.variate_kernels import (
    Generator,
    log_gamma_variate,
    log_gig_variate,
    softplus,
    table_count,
)


@summing
def draw_alpha(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """``alpha ~ Gamma(a + sum nu_i, b + sum log(1 + eta_i u_i / beta))``, without the rates.

    The table count ``nu_i`` is a sum of ``Bernoulli(alpha / (alpha + j))`` over ``j < y_i``.
    """
    log_eta = units[LOG_ETA]
    log_u = units[LOG_U]
    b = log_beta(problem, theta)
    rate = 0.0
    for i in range(len(log_u)):
        rate += softplus(log_eta[i] + log_u[i] - b)
    tables = float(table_count(rng, problem.at_least, math.exp(theta[ALPHA])))
    draw_hyperparameter(rng, problem, ALPHA, theta, tables, math.log(rate))


@helper
def draw_lam(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """``lam_i ~ Gamma(y_i + alpha, eta_i + beta / u_i)``."""
    alpha = math.exp(theta[ALPHA])
    b = log_beta(problem, theta)
    log_eta = units[LOG_ETA]
    log_u = units[LOG_U]
    log_lam = units[LOG_LAM]
    for i in range(len(log_u)):
        log_rate = log_eta[i] + softplus(b - log_u[i] - log_eta[i])
        log_lam[i] = log_gamma_variate(rng, problem.y[i] + alpha) - log_rate


@summing
def draw_beta(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """``beta ~ Gamma(a + m alpha, b + sum lam_i / u_i)``."""
    log_u = units[LOG_U]
    log_lam = units[LOG_LAM]
    top = -np.inf
    total = 0.0
    for i in range(len(log_u)):
        top = max(top, log_lam[i] - log_u[i])
    for i in range(len(log_u)):
        total += math.exp(log_lam[i] - log_u[i] - top)
    shape = len(log_u) * math.exp(theta[ALPHA])
    draw_hyperparameter(rng, problem, SCALE, theta, shape, top + math.log(total))


@spliced
def draw_coef(rng: Generator, problem: Problem, theta: Array, units: Array) -> bool:
    """``p(coef) prod Poisson(y_i | eta_i lam_i)``, with ``eta_i = exposure_i exp(x_i' coef)``.

    This is the supplement's Metropolis step, proposed from the Laplace approximation. Returns
    whether it was accepted.
    """
    return laplace(rng, problem, Shift.HOLDING_RATES, theta, units)


@summing
def draw_eh_gamma(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """``gamma ~ Gamma(a + problem, b + sum log(1 + log(1 + u_i)))``, without ``w`` and ``v``."""
    log_u = units[LOG_U]
    rate = 0.0
    for i in range(len(log_u)):
        rate += fast_log(1 + softplus(log_u[i]))
    draw_hyperparameter(rng, problem, GAMMA, theta, float(len(log_u)), math.log(rate))


@helper
def draw_eh_w(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """``w_i ~ Gamma(1 + gamma, 1 + log(1 + u_i))``, without ``v``."""
    shape = 1 + eh_gamma(problem, theta)
    for i in range(len(problem.y)):
        if units[IS_EH, i]:
            units[EH_W, i] = rng.standard_gamma(shape) / (1 + softplus(units[LOG_U, i]))


@helper
def draw_eh_v(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """``v_i ~ Gamma(1 + w_i, 1 + u_i)``."""
    for i in range(len(problem.y)):
        if units[IS_EH, i]:
            units[LOG_V, i] = log_gamma_variate(rng, 1 + units[EH_W, i]) - softplus(units[LOG_U, i])


@helper
def draw_eh_u(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """``u_i ~ GIG(1 - alpha, 2 v_i, 2 beta lam_i)``.

    ``GIG(p, a, b)`` has the density ``u^(p - 1) exp(-(a u + b / u) / 2)``. The paper misprints it.
    """
    p = 1 - math.exp(theta[ALPHA])
    b = log_beta(problem, theta)
    log_2 = math.log(2.0)
    for i in range(len(problem.y)):
        if units[IS_EH, i]:
            log_a = log_2 + units[LOG_V, i]
            log_b = log_2 + b + units[LOG_LAM, i]
            units[LOG_U, i] = log_gig_variate(rng, p, log_a, log_b)


@spliced
def draw_ig_gamma(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """``p(gamma) prod BetaPrime(beta lam_i / gamma | alpha, gamma) / gamma``, without ``u``.

    This is a slice step. The paper's random walk clamps its proposal, which breaks detailed
    balance, and holds ``u``, under which ``gamma`` hardly moves.
    """
    slide(rng, problem, Slide.IG_GAMMA, theta, units)


@helper
def draw_ig_u(rng: Generator, problem: Problem, theta: Array, units: Array) -> None:
    """``u_i ~ InverseGamma(gamma + alpha, gamma + beta lam_i)``."""
    shape = math.exp(theta[GAMMA]) + math.exp(theta[ALPHA])
    b = log_beta(problem, theta)
    for i in range(len(problem.y)):
        if not units[IS_EH, i]:
            log_scale = theta[GAMMA] + softplus(b + units[LOG_LAM, i] - theta[GAMMA])
            units[LOG_U, i] = log_scale - log_gamma_variate(rng, shape)
