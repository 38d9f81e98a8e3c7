"""Scales on which NUTS finds the model's variables nearly independent and normal.

A transform changes only where a sampler works, so any of these is valid for any data.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from countshrink.common.arrays import Array
from countshrink.models.coordinates import Bounds, constrain, unconstrain
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops, undo_softplus
from countshrink.models.pymc.elementwise import Elementwise


class Decorrelated(Elementwise):
    """Coefficients, along directions that move the log rates by uncorrelated, small amounts."""

    name = "whitened"

    def __init__(self, X: Array, prior_sd: Array) -> None:
        centred = X - X.mean(0)
        # A step of 1 moves the log rates by about a tenth.
        precision = 100 * (centred.T @ centred + np.diag(prior_sd**-2)) / len(X)
        self.root = np.linalg.cholesky(precision)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        coef = (z[..., :, None] * np.linalg.inv(self.root)).sum(-2)
        return coef, -np.log(np.diag(self.root))

    def to_sampled(self, value: Any, *params: Any) -> Any:
        return (value[..., :, None] * self.root).sum(-2)


def _log_softplus(x: Any) -> Any:
    return pt.where(x < -30, x, pt.log(pt.softplus(pt.maximum(x, -30))))


@dataclass(eq=False)
class Softened(Elementwise):
    """A shape, as its inverse where it is under the ``knee``, and as its logarithm above that.

    Under a vague hyperprior, a log shape's posterior is a long plateau that ends in a cliff, which
    the inverse widens. The inverse is also a variance. The data fix the sum of two such far better
    than either, so with a ``pull``, that many of ``1 / alpha`` are added. It is the last parameter.
    """

    name = "softened"

    bounds: Bounds
    log_knee: float
    pull: float
    #: What makes the result standard.
    mean: float
    sd: float

    def _from_alpha(self, params: Any) -> Any:
        return np.float64(self.pull) / params[-1] if self.pull else 0.0

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        x = np.float64(self.mean) + np.float64(self.sd) * z - self._from_alpha(params)
        log_inverse = _log_softplus(x)
        log_shape = np.float64(self.log_knee) - log_inverse
        value, log_slope = constrain(log_shape, self.bounds, pytensor_ops())
        return value, log_slope - pt.softplus(-x) - log_inverse + np.log(self.sd)

    def to_sampled(self, value: Any, *params: Any) -> Any:
        xp = pytensor_ops()
        inverse = pt.exp(np.float64(self.log_knee) - unconstrain(value, self.bounds, xp))
        x = undo_softplus(inverse, xp) + self._from_alpha(params)
        return (x - np.float64(self.mean)) / np.float64(self.sd)


class TypicalRate(Elementwise):
    """``beta``, as the log of the typical rate that it implies, less a centre, over a ``width``.

    The data fix that rate, while ``alpha`` and ``beta`` can rise together a millionfold. The last
    two parameters are ``log(beta * rate)`` and the centre.
    """

    name = "level"

    def __init__(self, bounds: Bounds, width: float) -> None:
        self.bounds, self.width = bounds, np.float64(width)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        log_beta_times_rate, centre = params[-2:]
        rate, log_slope = constrain(centre + self.width * z, self.bounds, pytensor_ops())
        log_beta = log_beta_times_rate - pt.log(rate)
        return pt.exp(log_beta), log_beta - pt.log(rate) + log_slope + np.log(self.width)

    def to_sampled(self, value: Any, *params: Any) -> Any:
        log_beta_times_rate, centre = params[-2:]
        rate = pt.exp(log_beta_times_rate) / value
        return (unconstrain(rate, self.bounds, pytensor_ops()) - centre) / self.width


def _gamma_from_normal(z: Any, shape: Any) -> tuple[Any, Any]:
    """The log of a variable that is nearly ``Gamma(shape, 1)``, and the log of its derivative.

    The square root of a gamma variate is close to normal, and a softplus keeps the root positive.
    """
    centre, width = _root_of_gamma(shape)
    x = (centre + z / 2) / width
    log_root = pt.log(width) + _log_softplus(x)
    return 2 * log_root, -pt.softplus(-x) - log_root


def _normal_from_gamma(log_gamma: Any, shape: Any) -> Any:
    centre, width = _root_of_gamma(shape)
    return 2 * (width * undo_softplus(pt.exp(log_gamma / 2) / width, pytensor_ops()) - centre)


def _root_of_gamma(shape: Any) -> tuple[Any, Any]:
    return shape / pt.sqrt(shape + 0.5), shape / (2 + 2 * shape)


class GivenCounts(Elementwise):
    """A transform of the units' variables that knows their data.

    The data are those at building, as constants: a rate that depended on ``pm.Data`` would be drawn
    afresh in predictions.
    """

    def __init__(self, data: Observations) -> None:
        self.data = data

    def log_eta(self, linear: Any) -> Any:
        """From the coefficients and then the effects, where the model has them."""
        # PyMC gives every parameter the variable's own axes too, with a length of 1.
        vectors = iter(vector.dimshuffle(vector.ndim - 1) for vector in linear)
        coef = next(vectors) if self.data.X.shape[1] else None
        return self.data.predictor.log_eta(coef, next(vectors, None))


class RateGivenCount(GivenCounts):
    """``lam``, standardised by its conditional, which is ``Gamma(y + alpha, eta + beta / u)``.

    That nearly integrates it out. A range stands as a smaller count at a smaller exposure, which
    says as much about the rate.
    """

    name = "standardised"

    def _conditional(self, alpha: Any, log_scale: Any, *linear: Any) -> tuple[Any, Any]:
        """Its shape, and the log of its rate."""
        y = self.data.midpoint
        variance_of_range = np.minimum(self.data.upper - self.data.lower, 1e100) ** 2 / 12
        share = 1 / (1 + variance_of_range / (y + 1))
        log_eta = self.log_eta(linear) + np.log(share)
        return share * y + alpha, pytensor_ops().logaddexp(log_eta, -log_scale)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        shape, log_rate = self._conditional(*params)
        log_gamma, log_slope = _gamma_from_normal(z, shape)
        return pt.exp(log_gamma - log_rate), log_gamma - log_rate + log_slope

    def to_sampled(self, value: Any, *params: Any) -> Any:
        shape, log_rate = self._conditional(*params)
        return _normal_from_gamma(pt.log(value) + log_rate, shape)
