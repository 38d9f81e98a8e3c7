"""The negative binomial's mass on a range of counts, at every node of a window at once.

This is ``special_kernels.log_range_mass`` with its loops exchanged. The terms of a sum or of a
continued fraction depend on the counts alone, so each is worked out once for all the nodes.

``rows`` holds ``ROWS`` rows of ``LENGTH`` numbers, at the offsets below. The nodes must rise.
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from countshrink.common.arrays import Array
from countshrink.custom_samplers.numerics.compiling import helper, vectorised
from countshrink.custom_samplers.numerics.special_kernels import (
    LONGEST_SUM,
    fast_exp,
    fast_log,
    log_choose,
    log_logistic_beta,
    log_range_mass,
)

ROWS, LENGTH = 12, 4120
#: The caller fills the log odds and the odds, and reads the log mass.
LOG_ODDS, ODDS, LOG_MASS = (k * LENGTH for k in range(3))
# A continued fraction's argument, its last value, the last but one as a ratio, and its last change.
_P, _VALUE, _NUMERATOR, _DENOMINATOR, _CHANGE = (k * LENGTH for k in range(3, 8))
# The smaller tail at each end of the range is exp(scale) times a fraction.
_LOWER_SCALE, _LOWER_FRACTION, _UPPER_SCALE, _UPPER_FRACTION = (k * LENGTH for k in range(8, 12))
#: A difference of tails below this share of them has lost too many of ``fast_exp``'s digits.
_LEAST_DIFFERENCE = 1e-3


@vectorised
def _sum_counts(rows: Array, size: int, lower: float, upper: float, alpha: float) -> None:
    """A short range, by Horner's rule."""
    for k in range(size):
        q = rows[uint64(ODDS + k)]
        rows[uint64(_P + k)] = q / (1.0 + q)
        rows[uint64(_VALUE + k)] = 1.0
    y = upper
    while y > lower:
        ratio = (y - 1.0 + alpha) / y
        for k in range(size):
            rows[uint64(_VALUE + k)] = 1.0 + rows[uint64(_VALUE + k)] * rows[uint64(_P + k)] * ratio
        y -= 1.0
    for k in range(size):
        x = rows[uint64(LOG_ODDS + k)]
        q = rows[uint64(ODDS + k)]
        log_sum = fast_log(rows[uint64(_VALUE + k)])
        rows[uint64(LOG_MASS + k)] = log_logistic_beta(x, q, lower, alpha) + log_sum


@helper
def _beta_fractions(rows: Array, begin: int, end: int, a: float, b: float) -> None:
    """The incomplete beta function's continued fraction at the row ``_P``, into ``_VALUE``."""
    first = (a + b) / (a + 1.0)
    m = 1.0
    for k in range(begin, end):
        value = 1.0 / (1.0 - first * rows[uint64(_P + k)])
        rows[uint64(_VALUE + k)] = value
        rows[uint64(_NUMERATOR + k)] = rows[uint64(_DENOMINATOR + k)] = value
    while begin < end and m < 1e5:
        even = m * (b - m) / ((a + 2 * m - 1.0) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) / ((a + 2 * m) * (a + 2 * m + 1.0))
        for k in range(begin, end):
            p = rows[uint64(_P + k)]
            value = rows[uint64(_VALUE + k)]
            numerator = value + even * p * rows[uint64(_NUMERATOR + k)]
            denominator = 1.0 + even * p * rows[uint64(_DENOMINATOR + k)]
            scale = 1.0 / (denominator + odd * p)
            latest = (numerator + odd * p * value) * scale
            rows[uint64(_NUMERATOR + k)] = numerator * scale
            rows[uint64(_DENOMINATOR + k)] = denominator * scale
            rows[uint64(_VALUE + k)] = latest
            rows[uint64(_CHANGE + k)] = abs(latest - value) - 1e-12 * abs(latest)
        # Nodes far from the cliff settle first.
        while begin < end and not rows[uint64(_CHANGE + begin)] > 0.0:
            begin += 1
        while begin < end and not rows[uint64(_CHANGE + end - 1)] > 0.0:
            end -= 1
        m += 1.0


@helper
def _smaller_tails(rows: Array, size: int, y: float, alpha: float, scale: int) -> int:
    """``P(Y >= y)`` before the node that is returned, and ``P(Y < y)`` from it on.

    They go to the row ``scale``, and to the row of fractions after it.
    """
    if y <= 0.0 or y == np.inf:
        for k in range(size):
            rows[uint64(scale + k)], rows[uint64(scale + LENGTH + k)] = -1e300, 0.0
        return 0 if y <= 0.0 else size
    cliff = (y + 1.0) / (alpha + 1.0)
    turn = 0
    constant = log_choose(y, alpha)
    for k in range(size):
        x = rows[uint64(LOG_ODDS + k)]
        q = rows[uint64(ODDS + k)]
        rows[uint64(scale + k)] = constant + log_logistic_beta(x, q, y, alpha)
        rows[uint64(_P + k)] = (q if q < cliff else 1.0) / (1.0 + q)
        turn += q < cliff
    _beta_fractions(rows, 0, turn, y, alpha)
    _beta_fractions(rows, turn, size, alpha, y)
    for k in range(size):
        factor = 1.0 if k < turn else y / alpha
        rows[uint64(scale + LENGTH + k)] = rows[uint64(_VALUE + k)] * factor
    return turn


@helper
def log_range_masses(rows: Array, size: int, lower: float, upper: float, alpha: float) -> None:
    """Fill the row ``LOG_MASS`` with ``log P(lower <= Y <= upper) - log_choose(lower, alpha)``."""
    if upper - lower <= LONGEST_SUM:
        _sum_counts(rows, size, lower, upper, alpha)
        return
    rise = _smaller_tails(rows, size, lower, alpha, _LOWER_SCALE)
    fall = _smaller_tails(rows, size, upper + 1.0, alpha, _UPPER_SCALE)
    # The mass is one tail less the other or, between the cliffs, 1 less both.
    for k in range(size):
        low = rows[uint64(_LOWER_SCALE + k)]
        high = rows[uint64(_UPPER_SCALE + k)]
        scale = low if k < rise else 0.0 if k < fall else high
        low = rows[uint64(_LOWER_FRACTION + k)] * fast_exp(low - scale)
        high = rows[uint64(_UPPER_FRACTION + k)] * fast_exp(high - scale)
        whole = low if k < rise else 1.0 if k < fall else high
        mass = whole - (high if k < rise else low + high if k < fall else low)
        rows[uint64(LOG_MASS + k)] = scale
        rows[uint64(_VALUE + k)] = mass if mass > _LEAST_DIFFERENCE * whole else 0.0
    constant = log_choose(lower, alpha)
    for k in range(size):
        rows[uint64(LOG_MASS + k)] += fast_log(rows[uint64(_VALUE + k)]) - constant
    for k in range(size):
        if not rows[uint64(_VALUE + k)] > 0.0:
            x = rows[uint64(LOG_ODDS + k)]
            q = rows[uint64(ODDS + k)]
            rows[uint64(LOG_MASS + k)] = log_range_mass(x, q, lower, upper, alpha)
