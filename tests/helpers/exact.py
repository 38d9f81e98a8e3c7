"""Slow, independent answers: adaptive quadrature, with constants from mpmath."""

import mpmath
import numpy as np
from scipy import integrate, optimize

mpmath.mp.dps = 40


def log_choose(y, alpha):
    y, alpha = mpmath.mpf(y), mpmath.mpf(alpha)
    return float(mpmath.loggamma(y + alpha) - mpmath.loggamma(alpha) - mpmath.loggamma(y + 1))


def log_integral(log_f):
    """The log integral of exp(log_f) over the line, split at every scale around its peak."""
    grid = np.linspace(-90, 90, 9001)
    start = grid[np.argmax(log_f(grid))]
    mode = optimize.minimize_scalar(
        lambda t: -log_f(t), bounds=(start - 0.02, start + 0.02), options={"xatol": 1e-9}
    ).x
    peak = log_f(mode)
    reach = np.concatenate([2.0 ** np.arange(-10, 1), np.arange(2, 60, 2), 2.0 ** np.arange(6, 18)])
    edges = mode + np.concatenate([-reach[::-1], [0], reach])
    heights = log_f(edges) - peak
    total = sum(
        integrate.quad(lambda t: np.exp(log_f(t) - peak), a, b, epsabs=1e-14, epsrel=1e-9)[0]
        for a, b, left, right in zip(edges, edges[1:], heights, heights[1:], strict=False)
        if max(left, right) > -45
    )
    return peak + np.log(total)


def log_joint(prior, params, y, alpha, s, log_density=None):
    """The log density of (count, log u), as a function of log u."""
    constant = log_choose(y, alpha)
    log_density = log_density or (lambda t: prior.log_density(t, params))

    def log_f(t):
        t = np.asarray(t, dtype=float)
        with np.errstate(all="ignore"):
            kernel = -y * np.logaddexp(0, -s - t) - alpha * np.logaddexp(0, s + t)
            return constant + kernel + log_density(t)

    return log_f


def log_marginal(prior, params, y, alpha, s):
    """A mixture's parts go one by one, since the splitting follows a single peak."""
    parts = [
        log_weight + log_integral(log_joint(prior, params, y, alpha, s, log_density))
        for log_weight, log_density in prior.components(params)
    ]
    return np.logaddexp.reduce(parts)
