"""Unbounded coordinates for the hyperparameters, which the collapsed sampler and NUTS share."""

from __future__ import annotations

from typing import Any

import numpy as np

from countshrink.models.ops import NUMPY, Ops

Bounds = tuple[float, float]


def constrain(z: Any, bounds: Bounds, xp: Ops = NUMPY) -> tuple[Any, Any]:
    """A value inside ``bounds``, near ``exp(z)`` if they are far apart, and its log Jacobian."""
    softplus, log_x, log_slope = xp.softplus, z, 0.0
    lower, upper = (np.log(end) if end else -np.inf for end in bounds)
    if lower > -np.inf:
        log_x = log_x + softplus(lower - z)
        log_slope = log_slope - softplus(lower - z) + np.log(-np.expm1(lower - upper))
    if upper < np.inf:
        log_x = log_x - softplus(z - upper)
        log_slope = log_slope - softplus(z - upper)
    return xp.exp(log_x), log_x + log_slope


def unconstrain(x: Any, bounds: Bounds, xp: Ops = NUMPY) -> Any:
    """The inverse of :func:`constrain`. A value beyond the bounds is moved just inside them."""
    lower, upper = map(np.float64, bounds)
    x = xp.clip(x, lower * (1 + 1e-6), upper * (1 - 1e-6))
    return xp.log(x - lower) - xp.log1p(-x / upper)


def to_ridge(log_alpha: Any, log_gamma: Any) -> tuple[Any, Any]:
    """The two shapes' log ratio and their soft minimum. The map keeps volume.

    The data fix ``1 / alpha + 1 / gamma`` far better than either part, which bends the posterior
    of their logs into an L. These coordinates run along it and across it.
    """
    return log_alpha - log_gamma, -np.logaddexp(-log_alpha, -log_gamma)


def from_ridge(along: Any, across: Any) -> tuple[Any, Any]:
    """The inverse of :func:`to_ridge`."""
    return across + NUMPY.softplus(along), across + NUMPY.softplus(-along)
