"""The state of the compiled Gibbs sampler, and the codes of its updates.

The state is ``theta`` and the rows of ``units``. ``theta`` holds the logs of ``alpha``, of the
scale (``beta`` or ``typical_rate``, whichever has the hyperprior), of ``gamma`` and of ``w``, then
the coefficients, so that its entries are independent a priori. Under IGEH each unit belongs to the
IG bulk or the EH tail, and takes that part's updates. A sweep is a list of update codes.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from countshrink.custom_samplers.compiling import inner
from countshrink.models.hierarchy import SHAPE_RANGE
from countshrink.models.observations import Array

PG, IG, EH, IGEH = range(4)
#: Positions in ``theta``.
ALPHA, SCALE, GAMMA, W, COEF = range(5)
#: The rows of ``units``. IS_EH is 1 where ``u`` follows EH. The last two are scratch.
LOG_U, LOG_LAM, LOG_ETA, LOG_V, IS_EH, HELD, MOVED = ROWS = range(7)
FAMILIES = "Gamma LogNormal LogUniform Uniform Beta HalfCauchy HalfNormal InverseGamma".split()  # noqa: SIM905

# The paper's updates, then IGEH's weight and each unit's part.
DRAW_ALPHA, DRAW_LAM, DRAW_BETA, DRAW_COEF, DRAW_GAMMA, DRAW_V, DRAW_U, DRAW_W, DRAW_PART = range(9)
# Moves with the rates integrated out. WALK_U moves each ``log u``. The next two move the scale and
# the coefficients, holding ``u`` or ``eta u / beta``.
WALK_U, SHIFT_MEANS, SHIFT_U = range(9, 12)
# Slice moves with the rates integrated out: ``alpha`` with ``beta``; ``gamma``, holding each
# ``u``'s prior quantile; ``gamma``, holding ``u / beta``.
SLIDE_ALPHA, SLIDE_GAMMA_QUANTILES, SLIDE_GAMMA_MEANS = range(12, 15)
# Slice moves that hold the rates. An IG ``u`` is integrated out, and an EH ``u`` keeps its
# standardised distance from the rate. They move ``alpha`` with ``beta``; ``gamma`` alone; ``gamma``
# with ``beta``; and along the ridge on which ``alpha`` and ``gamma`` trade places.
SLIDE_NOISE, IG_GAMMA, IG_SPREAD, IG_RIDGE = range(15, 19)

#: Customers from this one on stay out of the table counts, which bounds their cost.
SEATS = 512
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
    reach: Array  # reach[j] units have a count of j + 1 or more, for j < SEATS.
    free: Any  # Which of theta's first four entries move, and whether the coefficients do.
    hyperpriors: Array  # A row for each of those four: its family's index and two parameters.
    coef_mean: Array
    coef_sd: Array


@inner
def log_hyperprior(row: Array, v: float) -> float:
    """The unnormalised log density of the log of a hyperparameter."""
    family, a, b, x = row[0], row[1], row[2], math.exp(v)
    if abs(v) > 600:
        return -np.inf
    if family == 0:
        return a * v - b * x
    if family == 1:
        return -0.5 * ((v - a) / b) ** 2
    if family <= 3:
        return (family - 2) * v if a < x < b else -np.inf
    if family == 4:
        return a * v + (b - 1) * math.log1p(-x) if x < 1 else -np.inf
    if family == 5:
        return v - math.log1p((x / a) ** 2)
    if family == 6:
        return v - 0.5 * (x / a) ** 2
    return -a * v - b / x


@inner
def log_prior(m: Problem, theta: Array) -> float:
    total = 0.0
    for k in range(COEF):
        if m.free[k]:
            if k != SCALE and theta[k] > _LOG_LARGEST_SHAPE:
                return -np.inf
            total += log_hyperprior(m.hyperpriors[k], theta[k])
    for j in range(len(m.coef_sd)):
        total -= 0.5 * ((theta[COEF + j] - m.coef_mean[j]) / m.coef_sd[j]) ** 2
    return total


@inner
def log_beta(m: Problem, theta: Array) -> float:
    if not m.typical:
        return theta[SCALE]
    total = theta[ALPHA] - theta[SCALE] - (theta[GAMMA] if m.kind == EH else 0.0)
    for j in range(len(m.x_mean)):
        total += m.x_mean[j] * theta[COEF + j]
    return total


@inner
def aim_beta(m: Problem, theta: Array, target: float) -> None:
    """Set the scale, if it is free, so that ``log beta`` is ``target``."""
    if m.free[SCALE]:
        theta[SCALE] += (target - log_beta(m, theta)) * (-1.0 if m.typical else 1.0)


@inner
def assign(target: Array, source: Array) -> None:
    """``target[:] = source``, which takes Numba seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@inner
def fill_log_eta(m: Problem, theta: Array, log_eta: Array) -> None:
    for i in range(len(log_eta)):
        total = m.log_exposure[i]
        for j in range(m.X.shape[1]):
            total += m.X[i, j] * theta[COEF + j]
        log_eta[i] = total
