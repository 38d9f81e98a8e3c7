"""The likelihood with every ``u`` and rate integrated out, as a PyMC distribution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from countshrink.errors import InputError
from countshrink.models.ig import draw_log_gamma
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Params, Prior
from countshrink.models.pymc import negative_binomial as nb
from countshrink.models.pymc.distributions import (
    LARGEST_LOG_RATE,
    as_double,
    draw_counts,
    draw_shape,
    with_ranges,
)
from countshrink.models.pymc.from_pymc import evaluate
from countshrink.models.pymc.layers import add_hyperparameters, hierarchy_for_user
from countshrink.models.pymc.quadrature import log_integral
from countshrink.models.registry import DEFAULT

#: How far beyond the prior's centre and the likelihood's a peak is looked for.
_MARGIN = 12.0
#: The most candidates that one truncated draw may try.
_MOST_TRIES = 10_000_000


def _mixture(
    prior: Prior, params: Params, shift: Any, hint: Any, g: Callable[..., Any], args: Sequence[Any]
) -> Any:
    """``log E[exp(g(shift + log u, *args))]``, where ``g`` peaks or turns near ``hint``."""
    xp = pytensor_ops()
    center = prior.center(params, xp)
    low = pt.minimum(center, hint - shift) - _MARGIN
    high = pt.maximum(center, hint - shift) + _MARGIN

    def part(density: Callable[[Any], Any] | None) -> Any:
        if density is None:
            return g(shift, *args)
        return log_integral(lambda t: density(t) + g(shift + t, *args), low, high)

    terms = (log_weight + part(density) for log_weight, density in prior.components(params, xp))
    return reduce(xp.logaddexp, terms)


def log_exact(prior: Prior, params: Params, alpha: Any, shift: Any, y: Any) -> Any:
    """The log probability of counts ``y``, with ``shift = log(eta / beta)``."""
    hint = pt.log((y + 0.5) / alpha)
    kernel = _mixture(prior, params, shift, hint, nb.log_kernel, [y, alpha])
    return nb.log_coefficient(y, alpha) + kernel


def _log_finite(prior: Prior, p: Params, alpha: Any, shift: Any, lower: Any, upper: Any) -> Any:
    hint = pt.log((lower + upper + 1) / 2 / alpha)
    args = [*nb.range_terms(lower, upper, alpha), alpha]
    return _mixture(prior, p, shift, hint, nb.log_within, args)


def _log_open(prior: Prior, p: Params, alpha: Any, shift: Any, least: Any) -> Any:
    # The complement holds all of a heavy tail. The direct integral keeps a small value's digits.
    rest = -pt.expm1(_log_finite(prior, p, alpha, shift, 0 * least, least - 1))
    args = [*nb.range_terms(0 * least, least - 1, alpha), alpha, least]
    direct = _mixture(prior, p, shift, pt.log(least / alpha), nb.log_at_least, args)
    return pt.where(rest > 1e-3, pt.log(pt.maximum(rest, 1e-3)), direct)


def log_listed(prior: Prior, params: Params, alpha: Any, shift: Any, data: Observations) -> Any:
    """Each unit's log probability of passing the truncation."""
    if not data.truncated:
        return as_double(0.0)
    return _log_open(prior, params, alpha, shift, np.full(len(data), float(data.truncated)))


def _log_ranges(prior: Prior, params: Params, alpha: Any, shift: Any, data: Observations) -> Any:
    result = pt.zeros(len(data))
    for kind, at in nb.kinds(data).items():
        above = (prior, params, alpha, shift[at])
        if kind == "finite":
            part = _log_finite(*above, data.lower[at], data.upper[at])
        else:
            part = _log_open(*above, data.lower[at])
        result = pt.set_subtensor(result[at], part)
    return result


def _draw(rng: Any, prior: Prior, params: Params, alpha: Any, shift: Any, shape: Any) -> Any:
    log_u = prior.draw(rng, params, shape) if prior.local else 0.0
    log_mean = draw_log_gamma(rng, alpha, shape) + shift + log_u
    return draw_counts(rng, np.exp(np.minimum(log_mean, LARGEST_LOG_RATE)))


def _draw_listed(rng: Any, prior: Prior, names: Any, values: Any, shape: Any, least: int) -> Any:
    """Draw whole units again until they pass the truncation, in ever larger batches."""
    flat = [np.broadcast_to(v, shape).ravel() for v in values]
    counts = np.full(len(flat[0]), -1)
    tries = 1
    while len(short := np.flatnonzero(counts < least)):
        if tries > _MOST_TRIES:
            raise InputError(
                f"Under these hyperparameters a count of {least} or more is too rare to draw. "
                "Draw from the posterior, or from a narrower prior."
            )
        short = short[: max(1, 1_000_000 // tries)]
        alpha, shift, *rest = (v[short] for v in flat)
        params = dict(zip(names, rest, strict=True))
        batch = _draw(rng, prior, params, alpha, shift, (tries, len(short)))
        counts[short] = batch[(batch >= least).argmax(0), np.arange(len(short))]
        tries *= 4 if (counts[short] < least).mean() > 0.5 else 1
    return counts.reshape(shape)


def add_counts(
    name: str,
    prior: Prior,
    params: Params,
    alpha: Any,
    shift: Any,
    data: Observations | None = None,
    **kwargs: Any,
) -> Any:
    """Add the integrated counts to the current model, observed as ``data`` if that is given."""
    names = list(params)
    least = data.truncated if data else 0

    def logp(value: Any, alpha: Any, shift: Any, *values: Any) -> Any:
        y, shift = pt.broadcast_arrays(as_double(value), shift)

        def flat(v: Any) -> Any:
            return v.squeeze() if all(v.broadcastable) else pt.broadcast_to(v, y.shape).ravel()

        above = (prior, dict(zip(names, map(flat, values), strict=True)), flat(alpha))
        # A unit with no exposure has no events, and a finite stand-in says so too.
        shift = pt.maximum(shift.ravel(), -LARGEST_LOG_RATE)
        result = log_exact(*above, shift, pt.maximum(y.ravel(), 0))
        if data and data.censored.any():
            at = np.flatnonzero(data.censored)
            ranges = _log_ranges(*above, shift[at], data[at])
            result = with_ranges(result, y.ravel(), ranges, data)
        if data and least:
            result -= log_listed(*above, shift, data)
        result = pt.where(y < 0, -np.inf, result.reshape(y.shape))
        return check_parameters(result, *(v > 0 for v in (alpha, *values)), msg="parameters > 0")

    def random(*values: Any, rng: Any = None, size: Any = None) -> Any:
        return _draw_listed(rng, prior, names, values, draw_shape(size, *values), least)

    def support_point(rv: Any, size: Any, alpha: Any, shift: Any, *_: Any) -> Any:
        return (pt.zeros_like(rv) + pt.floor(alpha * pt.exp(shift))).astype(rv.dtype)

    if data:
        kwargs["observed"] = data.lower  # As floats: PyMC would wrap integers past 2**31.
    return pm.CustomDist(
        name,
        *map(as_double, (alpha, shift, *params.values())),
        logp=logp,
        random=random,
        support_point=support_point,
        dtype=data.recorded.dtype.name if data else "int64",
        class_name="ShrinkageCounts",
        **kwargs,
    )


def ShrinkageCounts(
    name: str,
    prior: str | Prior = DEFAULT,
    *,
    exposure: Any = 1.0,
    observed: Any = None,
    hyperpriors: str = "default",
    reference_rate: float = 1.0,
    dims: Any = None,
    shape: Any = None,
) -> Any:
    """Add counts to the current PyMC model, with each unit's ``u`` and rate integrated out.

    The log probability is differentiable, so NUTS samples only what lies above the units.
    ``exposure`` may be any positive expression, and a hyperparameter may be a variable of your
    model, one value or one a unit: ``prior=cs.IG(beta=by_region[region])``. The others are added
    as ``{name}_alpha`` and so on, with the hyperpriors of :func:`ShrinkageRate`.
    """
    hierarchy = hierarchy_for_user(prior, hyperpriors, reference_rate)
    if observed is not None:
        counts = evaluate(observed) if isinstance(observed, pt.TensorVariable) else observed
        counts = np.ma.filled(np.ma.asarray(counts, float), np.nan)
        bad = np.flatnonzero(~((counts >= 0) & (counts % 1 == 0)))
        if len(bad):
            raise InputError(
                f"{name!r} must hold whole counts of 0 or more, but position {bad[0]} holds "
                f"{counts.ravel()[bad[0]]}. Correct or leave out such units."
            )
        observed = observed if isinstance(observed, pt.TensorVariable) else counts
    values = add_hyperparameters(hierarchy, f"{name}_")
    shift = pt.log(as_double(exposure)) - pt.log(values["beta"])
    above = (hierarchy.local_params(values, pytensor_ops()), values["alpha"], shift)
    return add_counts(name, hierarchy.prior, *above, observed=observed, dims=dims, shape=shape)
