"""The likelihood with every ``u`` and rate integrated out, as a PyMC distribution."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.gradient import disconnected_grad

from countshrink.custom_samplers.nuts.integral import by_quadrature
from countshrink.custom_samplers.quadrature.marginal import MAX_LOG_ODDS
from countshrink.errors import InputError
from countshrink.models.ig import draw_log_gamma
from countshrink.models.likelihoods.poisson_pymc import draw_counts
from countshrink.models.nodes import NODES
from countshrink.models.normaliser import at_nodes
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Params, Prior
from countshrink.models.pymc.layers import LARGEST_LOG_RATE
from countshrink.models.pymc.local_scale import resolvable
from countshrink.models.pymc.tensors import as_double, draw_shape

#: Counts and shapes from here on use Stirling's series: two log gammas near 1e13 differ by noise.
_LARGE = 1e4
#: The most candidates that one truncated draw may try.
_MOST_TRIES = 10_000_000


def log_coefficient(y: Any, alpha: Any) -> Any:
    """``log(Gamma(y + alpha) / (Gamma(alpha) y!))``."""
    swap = alpha > y + 1.0
    n = pt.where(swap, alpha, y + 1.0)
    a = pt.where(swap, y, alpha - 1.0)
    series = a * (pt.log(n) - 1) + (n + a - 0.5) * pt.log1p(a / n) + (1 / (n + a) - 1 / n) / 12
    direct = pt.gammaln(y + alpha) - pt.gammaln(y + 1.0) - pt.gammaln(alpha)
    return pt.where(n < _LARGE, direct, series - pt.gammaln(pt.where(swap, y + 1.0, alpha)))


def component_tables(prior: Prior, params: Params) -> list[tuple[Any, Any]]:
    """Each component's log weight, and its log density at ``NODES``, with no row where u is 1."""
    xp = pytensor_ops()
    columns = {name: as_double(value)[..., None] for name, value in resolvable(params).items()}
    parts = []
    for log_weight, density in prior.components(columns, xp):
        tables = np.zeros((0, len(NODES)))
        if density is not None:
            tables = pt.atleast_2d(at_nodes(density, as_double(NODES), xp))
        parts.append((as_double(log_weight).ravel(), tables))
    return parts


def log_integral(
    prior: Prior, params: Params, alpha: Any, log_odds: Any, lower: Any, upper: Any
) -> Any:
    """:func:`log_probability`, less the coefficient that is the same under any prior."""
    # A unit with no exposure has no events, and a finite stand-in says so too.
    units = pt.clip(log_odds, -MAX_LOG_ODDS, MAX_LOG_ODDS), lower, upper
    terms = [
        log_weight + by_quadrature("log_integrals", tables, alpha, *units)
        for log_weight, tables in component_tables(prior, params)
    ]
    return reduce(pytensor_ops().logaddexp, terms)


def log_probability(
    prior: Prior, params: Params, alpha: Any, log_odds: Any, lower: Any, upper: Any
) -> Any:
    """The log probability of each unit's count or range, given its ``log(eta / beta)``.

    ``alpha`` and each of ``params`` is one value, or has one a unit.
    """
    alpha = as_double(alpha)
    return log_coefficient(lower, alpha) + log_integral(
        prior, params, alpha, log_odds, lower, upper
    )


def log_listed(prior: Prior, params: Params, alpha: Any, log_odds: Any, least: int) -> Any:
    """Each unit's log probability of a count of at least ``least``."""
    ones = disconnected_grad(pt.ones_like(log_odds))
    return log_probability(prior, params, alpha, log_odds, least * ones, np.inf * ones)


def _draw(rng: Any, prior: Prior, params: Params, alpha: Any, log_odds: Any, shape: Any) -> Any:
    log_u = prior.draw(rng, params, shape) if prior.local else 0.0
    log_mean = draw_log_gamma(rng, alpha, shape) + log_odds + log_u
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
        alpha, log_odds, *rest = (v[short] for v in flat)
        params = dict(zip(names, rest, strict=True))
        batch = _draw(rng, prior, params, alpha, log_odds, (tries, len(short)))
        counts[short] = batch[(batch >= least).argmax(0), np.arange(len(short))]
        tries *= 4 if (counts[short] < least).mean() > 0.5 else 1
    return counts.reshape(shape)


def counts_functions(
    prior: Prior, names: list[str], data: Observations | None = None
) -> dict[str, Any]:
    """``pm.CustomDist``'s keywords, for the parameters ``alpha``, the log odds and ``names``.

    Further parameters are ignored. ``data`` brings its ranges and its truncation.
    """
    least = data.truncated if data else 0

    def log_range(lower: Any, upper: Any, alpha: Any, log_odds: Any, *values: Any) -> Any:
        lower, upper, log_odds = pt.broadcast_arrays(lower, upper, log_odds)
        values = values[: len(names)]

        def flat(v: Any) -> Any:
            return v.squeeze() if all(v.broadcastable) else pt.broadcast_to(v, lower.shape).ravel()

        above = (
            prior,
            dict(zip(names, map(flat, values), strict=True)),
            flat(alpha),
            log_odds.ravel(),
        )
        ends = (disconnected_grad(pt.maximum(end.ravel(), least)) for end in (lower, upper))
        result = log_probability(*above, *ends)
        if least:
            result -= log_listed(*above, least)
        result = pt.where(upper < least, -np.inf, result.reshape(lower.shape))
        return check_parameters(result, *(v > 0 for v in (alpha, *values)), msg="parameters > 0")

    def logp(value: Any, *params: Any) -> Any:
        lower = upper = as_double(value)
        if data and data.censored.any():
            # A value stands for its unit's whole range, unless it lies outside that range.
            inside = (lower >= data.lower) & (lower <= data.upper)
            lower = pt.where(inside, data.lower, lower)
            upper = pt.where(inside, data.upper, upper)
        return log_range(lower, upper, *params)

    def logcdf(value: Any, *params: Any, **_: Any) -> Any:
        return pt.minimum(log_range(as_double(0), pt.floor(as_double(value)), *params), 0.0)

    def random(*values: Any, rng: Any = None, size: Any = None) -> Any:
        used = values[: 2 + len(names)]
        return _draw_listed(rng, prior, names, used, draw_shape(size, *values), least)

    def support_point(rv: Any, size: Any, alpha: Any, log_odds: Any, *_: Any) -> Any:
        return (pt.zeros_like(rv) + pt.floor(alpha * pt.exp(log_odds))).astype(rv.dtype)

    return {
        "logp": logp,
        "logcdf": logcdf,
        "random": random,
        "support_point": support_point,
        "dtype": data.recorded.dtype.name if data else "int64",
        "class_name": "ShrinkageCounts",
    }


def add_counts(prior: Prior, params: Params, alpha: Any, log_odds: Any, data: Observations) -> Any:
    """Add the integrated counts ``y`` to a model that we build."""
    return pm.CustomDist(
        "y",
        *map(as_double, (alpha, log_odds, *params.values())),
        **counts_functions(prior, list(params), data),
        observed=data.lower,  # As floats: PyMC would wrap integers past 2**31.
        dims="unit",
    )
