"""Scales on which NUTS finds the model's variables nearly independent and normal.

A transform changes only where a sampler works, so any of these is valid for any data. It can see
only its variable's inputs. Some variables therefore have inputs that their densities do not use.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply

from countshrink.common.arrays import Array
from countshrink.errors import CountshrinkWarning
from countshrink.models.coordinates import Bounds, constrain, from_ridge, to_ridge, unconstrain
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Form, Prior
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


class Stretch(NamedTuple):
    """A map whose slope falls from 1 above ``bend`` to ``slope`` below it.

    Under a vague hyperprior, a shape's posterior is a long plateau that ends in a cliff, over which
    steps of the plateau's size diverge. This widens the cliff.
    """

    bend: float = 0.0
    slope: float = 1.0

    def apply(self, z: Any) -> tuple[Any, Any]:
        """The map, and the log of its derivative."""
        mean = (1 + self.slope) / 2
        half = (1 - self.slope) / 2
        root = pt.sqrt(z**2 + 1)
        return self.bend + mean * z + half * root, pt.log(mean + half * z / root)

    def undo(self, x: Any) -> Any:
        """The inverse of :meth:`apply`."""
        mean = (1 + self.slope) / 2
        half = (1 - self.slope) / 2
        x = x - self.bend
        return (mean * x - half * pt.sqrt(x**2 + self.slope)) / self.slope


class Stretched(Elementwise):
    """A shape, on a stretched log scale."""

    name = "stretched"

    def __init__(self, bounds: Bounds, stretch: Stretch) -> None:
        self.bounds, self.stretch = bounds, stretch

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        log_x, first = self.stretch.apply(z)
        value, second = constrain(log_x, self.bounds, pytensor_ops())
        return value, first + second

    def to_sampled(self, value: Any, *params: Any) -> Any:
        return self.stretch.undo(unconstrain(value, self.bounds, pytensor_ops()))


class Ridge(Elementwise):
    """``alpha`` and ``gamma`` as one vector, along and across the ridge on which they trade.

    The ridge's crest rises by ``rise`` from one end to the other.
    """

    name = "ridge"

    def __init__(self, bounds: Sequence[Bounds], stretch: Stretch, rise: float) -> None:
        self.bounds, self.stretch, self.rise = bounds, stretch, rise

    def _crest(self, along: Any) -> Any:
        return self.rise * (pt.sigmoid(along) - 0.5)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        xp = pytensor_ops()
        (along, log_slope) = self.stretch.apply(z[..., 0])
        pairs = zip(from_ridge(along, z[..., 1] + self._crest(along), xp), self.bounds, strict=True)
        (alpha, first), (gamma, second) = (constrain(x, bounds, xp) for x, bounds in pairs)
        return pt.stack([alpha, gamma], -1), pt.stack([first + log_slope, second], -1)

    def to_sampled(self, value: Any, *params: Any) -> Any:
        xp = pytensor_ops()
        log_alpha, log_gamma = (unconstrain(value[..., k], self.bounds[k], xp) for k in range(2))
        along, across = to_ridge(log_alpha, log_gamma, xp)
        return pt.stack([self.stretch.undo(along), across - self._crest(along)], -1)


class TypicalRate(Elementwise):
    """``beta``, as the log of the typical rate that it implies, plus an offset.

    The data fix that rate, while ``alpha`` and ``beta`` can rise together a millionfold.
    """

    name = "level"

    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        log_beta_times_rate, offset = (*params, 0.0)[:2]
        rate, log_slope = constrain(z - offset, self.bounds, pytensor_ops())
        log_beta = log_beta_times_rate - pt.log(rate)
        return pt.exp(log_beta), log_beta - pt.log(rate) + log_slope

    def to_sampled(self, value: Any, *params: Any) -> Any:
        log_beta_times_rate, offset = (*params, 0.0)[:2]
        rate = pt.exp(log_beta_times_rate) / value
        return unconstrain(rate, self.bounds, pytensor_ops()) + offset


class _WarnOnGradient(TypeCastingOp):
    """The identity, which warns when it is differentiated: that is, when NUTS sets to work."""

    __props__ = ("message",)

    def __init__(self, message: str) -> None:
        self.message = message

    def make_node(self, x: Any) -> Apply:
        return Apply(self, [x], [x.type()])

    def infer_shape(self, *context_and_shapes: Any) -> Any:
        return context_and_shapes[-1]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        warnings.warn(self.message, CountshrinkWarning, stacklevel=1)
        return cotangents

    L_op = pullback  # Its name under PyMC 5.


class NonCentred(Elementwise):
    """``log u``, in its prior's non-centred form. The ``warning`` is given to gradient samplers."""

    name = "noncentred"

    def __init__(self, prior: Prior, names: tuple[str, ...], warning: str) -> None:
        self.prior, self.names, self.warning = prior, names, warning

    def _form(self, params: Any) -> Form:
        p = dict(zip(self.names, params, strict=False))
        xp = pytensor_ops()
        forms = self.prior.forms(p, xp)
        # A mixture has no one form, and the inverse of a user's may be for NumPy alone.
        if len(forms) > 1 or not type(self.prior).forms.__module__.startswith("countshrink."):
            forms = Prior.forms(self.prior, p, xp)
        return forms[0]

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        form = self._form(params)
        watched = _WarnOnGradient(self.warning)(pt.as_tensor(z))
        return form.log_u(watched), form.log_slope(z)

    def to_sampled(self, value: Any, *params: Any) -> Any:
        return self._form(params).inverse(value)


def _gamma_from_normal(z: Any, shape: Any) -> tuple[Any, Any]:
    """The log of a variable that is nearly ``Gamma(shape, 1)``, and the log of its derivative.

    The square root of a gamma variate is close to normal, and a softplus keeps the root positive.
    """
    centre, width = _root_of_gamma(shape)
    x = (centre + z / 2) / width
    log_root = pt.log(width) + pt.where(x < -30, x, pt.log(pt.softplus(pt.maximum(x, -30))))
    return 2 * log_root, -pt.softplus(-x) - log_root


def _normal_from_gamma(log_gamma: Any, shape: Any) -> Any:
    centre, width = _root_of_gamma(shape)
    softplus = pt.exp(log_gamma / 2) / width
    return 2 * (width * (softplus + pt.log(-pt.expm1(-softplus))) - centre)


def _root_of_gamma(shape: Any) -> tuple[Any, Any]:
    return shape / pt.sqrt(shape + 0.5), shape / (2 + 2 * shape)


class RateGivenCount(Elementwise):
    """``lam``, standardised by its conditional, which is ``Gamma(y + alpha, eta + beta / u)``.

    That nearly integrates it out. The data are those at building, as constants: a rate that
    depended on ``pm.Data`` would be drawn afresh in predictions.
    """

    name = "standardised"

    def __init__(self, data: Observations) -> None:
        self.y, self.predictor = data.midpoint, data.predictor

    def _conditional(self, alpha: Any, log_scale: Any, *coef: Any) -> tuple[Any, Any]:
        """Its shape, and the log of its rate."""
        log_eta = self.predictor.log_eta(*(v.ravel() for v in coef))
        return self.y + alpha, pytensor_ops().logaddexp(log_eta, -log_scale)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        shape, log_rate = self._conditional(*params)
        log_gamma, log_slope = _gamma_from_normal(z, shape)
        return pt.exp(log_gamma - log_rate), log_gamma - log_rate + log_slope

    def to_sampled(self, value: Any, *params: Any) -> Any:
        shape, log_rate = self._conditional(*params)
        return _normal_from_gamma(pt.log(value) + log_rate, shape)


class ScaleGivenCount(Elementwise):
    """EH's or GH's ``log u``, standardised by a gamma approximation to its conditional.

    Near zero, ``gamma * u`` is about ``Gamma(prior_shape, 1)``, which is conjugate to a Poisson
    count. The count is discounted for the noise that ``alpha`` adds, and the prior's pull for its
    heavy tail.
    """

    name = "standardised"

    def __init__(self, data: Observations, prior_shape: float, own: int) -> None:
        self.y, self.predictor = data.midpoint, data.predictor
        self.prior_shape, self.own = prior_shape, own

    def _conditional(self, *params: Any) -> tuple[Any, Any]:
        gamma = params[0]
        (alpha, beta, *coef) = params[self.own :]
        log_eta = self.predictor.log_eta(*(v.ravel() for v in coef))
        xp = pytensor_ops()
        log_mean = log_eta + pt.log(alpha) - pt.log(beta)
        events = self.y + self.prior_shape
        log_u = np.log(events) - xp.logaddexp(pt.log(gamma), log_mean)
        log_pull = pt.log(gamma) - pt.softplus(log_u)
        log_weight = -pt.log1p(events / alpha)
        shape = self.prior_shape + self.y * pt.exp(log_weight)
        return shape, xp.logaddexp(log_pull, log_weight + log_mean)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        shape, log_rate = self._conditional(*params)
        log_gamma, log_slope = _gamma_from_normal(z, shape)
        return log_gamma - log_rate, log_slope

    def to_sampled(self, value: Any, *params: Any) -> Any:
        shape, log_rate = self._conditional(*params)
        return _normal_from_gamma(value + log_rate, shape)
