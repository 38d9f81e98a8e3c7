"""Draw a hyperparameter from its conditional, whether or not its hyperprior is conjugate."""

from __future__ import annotations

import math

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.state_kernels import (
    ALPHA,
    AUGMENTED_EVENTS,
    POWER,
    RATE,
    SCALE,
    Problem,
    W,
    aim_beta,
    assign,
    log_beta,
    log_prior,
)
from countshrink.custom_samplers.numerics.compiling import helper, inner
from countshrink.custom_samplers.numerics.variate_kernels import (
    Generator,
    log_gamma_variate,
    log_rising,
    softplus,
)


@helper
def _log_conditional(
    problem: Problem, which: int, theta: Array, shape: float, log_rate: float
) -> float:
    total = log_prior(problem, theta)
    if total == -np.inf:
        return total
    log_x = log_beta(problem, theta) if which == SCALE else theta[which]
    if which == W:
        return total + shape * log_x + math.exp(log_rate) * math.log1p(-math.exp(log_x))
    if which == ALPHA:
        # Events that the table counts leave out keep their exact factor, as does any fraction.
        alpha = math.exp(log_x)
        for k in range(len(problem.distinct)):
            augmented = min(np.floor(problem.distinct[k]), AUGMENTED_EVENTS)
            if problem.distinct[k] > augmented:
                rest = log_rising(problem.distinct[k], alpha) - math.lgamma(augmented + alpha)
                total += problem.repeats[k] * rest
    return total + shape * log_x - math.exp(log_x + log_rate)


@inner
def draw_hyperparameter(
    rng: Generator, problem: Problem, which: int, theta: Array, shape: float, log_rate: float
) -> None:
    """Draw ``x`` from its hyperprior times ``x^shape exp(-rate x)``, holding the others.

    That is a gamma draw where the hyperprior is conjugate, and otherwise a slice step. ``SCALE``
    stands for ``beta``. For the probability ``W``, the factor is ``x^shape (1 - x)^rate``.
    """
    if problem.conjugate[which]:
        terms = problem.hyperpriors[which]
        log_rate += softplus(math.log(terms[RATE]) - log_rate)
        theta[which] = log_gamma_variate(rng, shape + terms[POWER] + 1) - log_rate
        return
    height = _log_conditional(problem, which, theta, shape, log_rate) - rng.standard_exponential()
    low = -10.0 * rng.random()
    high = low + 10.0
    new = np.empty(len(theta))
    while high - low > 1e-12:
        step = low + (high - low) * rng.random()
        assign(new, theta)
        new[which] += 0.0 if which == SCALE else step
        aim_beta(problem, new, log_beta(problem, theta) + (step if which == SCALE else 0.0))
        if _log_conditional(problem, which, new, shape, log_rate) > height:
            assign(theta, new)
            return
        low, high = (step, high) if step < 0 else (low, step)
