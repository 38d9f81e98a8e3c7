"""The state of the compiled Gibbs sampler, and its hyperpriors.

The state is ``theta`` and the rows of ``units``. ``theta`` holds the logs of ``alpha``, of the
scale (``beta`` or ``typical_rate``, whichever has the hyperprior), of ``gamma`` and of ``w``, then
the coefficients, so that its entries are independent a priori. Under IGEH each unit belongs to the
IG bulk or the EH tail, and takes that part's updates.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper
from countshrink.models.families import Coefficients, add_terms
from countshrink.models.prior import SHAPE_RANGE

PG, IG, EH, IGEH, GH = range(5)
#: Positions in ``theta``.
ALPHA, SCALE, GAMMA, W, COEF = range(5)
#: The rows of ``units``. EH_W and LOG_V are the latent variables of the paper's EH, and IS_EH is 1
#: where ``u`` follows EH. The last two are scratch.
LOG_U, LOG_LAM, LOG_ETA, EH_W, LOG_V, IS_EH, HELD, MOVED = ROWS = range(8)
#: Columns of ``Problem.hyperpriors``.
POWER, RATE, INVERSE_RATE, LOG_MEAN, LOG_PRECISION, LOWER, UPPER = map(
    Coefficients._fields.index,
    ("power", "rate", "inverse_rate", "log_mean", "log_precision", "lower", "upper"),
)

#: Only this many of a unit's events enter its table count, which bounds the cost.
AUGMENTED_EVENTS = 512
_LOG_LARGEST_SHAPE = math.log(SHAPE_RANGE[1])


class Problem(NamedTuple):
    """The data and the hyperpriors."""

    kind: int
    typical: bool  # Whether the scale is typical_rate.
    y: Array
    log_exposure: Array
    X: Array
    x_mean: Array
    distinct: Array  # The distinct counts, and
    repeats: Array  # how many units have each.
    at_least: Array  # at_least[j] units have j + 1 events or more, up to AUGMENTED_EVENTS.
    free: Any  # Which of theta's first four entries move, and whether the coefficients do.
    hyperpriors: Array  # The Coefficients of each of those four, as a row.
    conjugate: Any  # Which of those four have a gamma distribution for their conditional.
    coef_mean: Array
    coef_sd: Array


_add_terms = helper(add_terms)


@helper
def log_hyperprior(terms: Array, log_x: float) -> float:
    """The log density of the log of a hyperparameter."""
    x = math.exp(log_x)
    if abs(log_x) > 600 or not terms[LOWER] < x < terms[UPPER]:
        return -np.inf
    return _add_terms(terms, x) + log_x


@helper
def log_prior(problem: Problem, theta: Array) -> float:
    total = 0.0
    for k in range(COEF):
        if problem.free[k]:
            if k != SCALE and theta[k] > _LOG_LARGEST_SHAPE:
                return -np.inf
            total += log_hyperprior(problem.hyperpriors[k], theta[k])
    for j in range(len(problem.coef_sd)):
        total -= 0.5 * ((theta[COEF + j] - problem.coef_mean[j]) / problem.coef_sd[j]) ** 2
    return total


@helper
def log_beta(problem: Problem, theta: Array) -> float:
    if not problem.typical:
        return theta[SCALE]
    total = theta[ALPHA] - theta[SCALE] - (theta[GAMMA] if problem.kind in (EH, GH) else 0.0)
    for j in range(len(problem.x_mean)):
        total += problem.x_mean[j] * theta[COEF + j]
    return total


@helper
def aim_beta(problem: Problem, theta: Array, target: float) -> None:
    """Set the scale, if it is free, so that ``log beta`` is ``target``."""
    if problem.free[SCALE]:
        theta[SCALE] += (target - log_beta(problem, theta)) * (-1.0 if problem.typical else 1.0)


@helper
def assign(target: Array, source: Array) -> None:
    """``target[:] = source``, which takes Numba seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@helper
def fill_log_eta(problem: Problem, theta: Array, log_eta: Array) -> None:
    """``Predictor.log_eta``, compiled and in place."""
    for i in range(len(log_eta)):
        total = problem.log_exposure[i]
        for j in range(problem.X.shape[1]):
            total += problem.X[i, j] * theta[COEF + j]
        log_eta[i] = total
