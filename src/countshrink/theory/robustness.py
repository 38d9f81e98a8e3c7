"""How far the posterior mean stays from a large count: the paper's Theorem 1."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.models.prior import Prior
from countshrink.theory.quadrature import FixedPrior, LogDensity, checked, for_each, log_total

# A central difference of the eighth order. A log density is smooth on a scale of 1.
_OFFSETS = 0.02 * np.arange(1, 5)
_WEIGHTS = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280]) / 0.02


def _slope(f: LogDensity, t: Array) -> Array:
    return (f(t[:, None] + _OFFSETS) - f(t[:, None] - _OFFSETS)) @ _WEIGHTS


def _bias(fixed: FixedPrior, y: float) -> float:
    parts = fixed.given_count(y)
    top = max(part.log_mass.max() for part in parts)
    total = weighted = 0.0
    for t, log_mass, density in parts:
        used = log_mass > top - 60
        t = t[used]
        mass = np.exp(log_mass[used] - top)
        if density is None:
            x = t - np.log(fixed.beta)
            gap = fixed.alpha * special.expit(x) - y * special.expit(-x)
        else:
            gap = _slope(density, t)
        total = total + mass.sum()
        weighted = weighted + mass @ gap
    return weighted / total


def bias(prior: Prior | str, y: Any) -> Any:
    """The posterior mean less the count ``y``, with its digits intact at any count.

    The theorem's proof shows that this is the posterior mean of ``1 + u π'(u) / π(u)``, which is
    the slope of the log density of ``log u``. No large numbers are subtracted.

    Parameters
    ----------
    prior
        A prior with its values, such as ``cs.EH(gamma=1)``.
    y
        The counts.

    Examples
    --------
    >>> values = cs.theory.bias(cs.EH(gamma=1), [1, 10, 1000])
    """
    fixed = FixedPrior(prior)
    return for_each(lambda v: _bias(fixed, v), checked("y", y, zero=True))


def posterior_mean(prior: Prior | str, y: Any) -> Any:
    """The posterior mean of the rate, for each count ``y``.

    Parameters
    ----------
    prior
        A prior with its values, such as ``cs.EH(gamma=1)``.
    y
        The counts.

    Examples
    --------
    >>> values = cs.theory.posterior_mean(cs.EH(gamma=1), [1, 10, 1000])
    """
    fixed = FixedPrior(prior)

    def mean(y: float) -> float:
        parts = fixed.given_count(y)
        log_beta = np.log(fixed.beta)
        total = log_total(parts)
        mass = [np.exp(part.log_mass - total) for part in parts]
        kept = sum(
            w @ special.expit(part.t - log_beta) for w, part in zip(mass, parts, strict=True)
        )
        return (y + fixed.alpha) * kept / sum(w.sum() for w in mass)

    return for_each(mean, checked("y", y, zero=True))


def relative_bias(prior: Prior | str, y: Any) -> Any:
    """``|posterior mean - y| / y``. A prior is weakly tail-robust if this tends to zero.

    Parameters
    ----------
    prior
        A prior with its values, such as ``cs.EH(gamma=1)``.
    y
        The counts.

    Examples
    --------
    >>> values = cs.theory.relative_bias(cs.EH(gamma=1), [1, 10, 1000])
    """
    return np.abs(bias(prior, y)) / checked("y", y, zero=False)


def tail_index(prior: Prior | str) -> float:
    """The paper's ξ, the limit of ``u π'(u) / π(u)``. It is ``-inf`` for a light tail.

    Parameters
    ----------
    prior
        A prior with its values, such as ``cs.EH(gamma=1)``.

    Examples
    --------
    >>> float(cs.theory.tail_index(cs.EH(gamma=1)))
    -1.0
    """
    fixed = FixedPrior(prior)
    return float(fixed.prior.tail_index(fixed.params))


def asymptotic_bias(prior: Prior | str) -> float:
    """``1 + ξ``, the limit of :func:`bias`. A prior is tail-robust if this is zero.

    Parameters
    ----------
    prior
        A prior with its values, such as ``cs.EH(gamma=1)``.

    Examples
    --------
    >>> float(cs.theory.asymptotic_bias(cs.IG(gamma=2)))
    -2.0
    """
    return 1 + tail_index(prior)
