"""Proportions under NUTS: the integrated likelihood, and each ``log u`` as a normal score."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from countshrink.custom_samplers.nuts.integral import by_quadrature
from countshrink.custom_samplers.quadrature.binomial import LARGEST_LOG_ODDS
from countshrink.custom_samplers.quadrature.marginal import at_least
from countshrink.errors import InputError
from countshrink.models.likelihoods.binomial_pymc import (
    as_vector,
    draw_events,
    log_given_odds,
    log_ways,
    log_within,
)
from countshrink.models.nodes import TWO_SIDED_NODES
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Params, Prior
from countshrink.models.pymc.tensors import as_double, draw_shape
from countshrink.models.pymc.transforms import GivenCounts

#: The quadrature does not reach much further, so a score beyond this gives the same ``log u``.
_LARGEST_SCORE = 5.5
#: How often a truncated table's units are drawn again, before that is given up.
_MOST_TRIES = 10_000


class Integrals:
    """The units' quadrature, given the prior's parameters and their log odds at ``u = 1``."""

    def __init__(
        self, data: Observations, prior: Prior, params: Params, log_odds: Any, coef: Any
    ) -> None:
        self.data, self.coef = data, coef
        self.log_odds = pt.clip(log_odds, -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
        tables, log_normal_weight = [pt.zeros((0, len(TWO_SIDED_NODES)))], -np.inf
        for log_weight, density in prior.components(params, pytensor_ops()):
            if density is None:
                log_normal_weight = log_weight
            else:
                tables.append((log_weight + density(as_double(TWO_SIDED_NODES)))[None])
        self.tables = pt.concatenate(tables)
        self.normal = pt.stack([as_double(params["alpha"]), as_double(log_normal_weight)])

    def _run(self, kernel: str, lower: Any, upper: Any, trials: Any, *at: Any) -> Any:
        counts = [as_double(values) for values in (lower, upper, *at)]
        if (cases := self.data.cases) is None:
            rows = self.log_odds, 0.0, trials, 1.0, *counts
            return by_quadrature(kernel, self.tables, self.normal, *rows)
        s, *counts = (values[cases.unit_of] for values in (self.log_odds, *counts))
        lengths = np.diff(cases.starts)[cases.unit_of]
        rows = s, cases.tensor_offsets(self.coef), cases.exposure, lengths, *counts
        return by_quadrature(kernel, self.tables, self.normal, *rows)[cases.starts[:-1]]

    def log_probability(self, lower: Any, upper: Any, trials: Any) -> Any:
        """Of each unit's count or range."""
        lower, upper, trials = (disconnected_grad(as_double(v)) for v in (lower, upper, trials))
        ways = pt.where(pt.eq(lower, upper), log_ways(lower, trials), 0.0)
        within = log_within(self.data, self.coef) if self.data.cases else 0.0
        return self._run("binomial_integrals", lower, upper, trials) + ways + within

    def mapped(self, kernel: str, at: Any) -> Any:
        """A conditional quantile or probability of each unit's ``log u``, with no gradient."""
        data = self.data
        return disconnected_grad(self._run(kernel, data.lower, data.upper, data.exposure, at))


def log_listed(data: Observations, prior: Prior, params: Params, log_odds: Any, coef: Any) -> Any:
    """Each unit's log probability of a count that is listed."""
    if not data.truncated:
        return 0.0
    listed = at_least(data)
    integrals = Integrals(listed, prior, params, log_odds, coef)
    return integrals.log_probability(listed.lower, listed.upper, listed.exposure)


def add_counts(
    data: Observations, prior: Prior, params: Params, log_odds: Any, trials: Any, coef: Any
) -> Any:
    """Add the counts ``y``, with every ``u`` integrated out."""

    def logp(value: Any, log_odds: Any, trials: Any, coef: Any, *values: Any) -> Any:
        own = {name: v.squeeze() for name, v in zip(params, values, strict=True)}
        above = data, prior, own, log_odds, as_vector(coef)
        lower = upper = pt.clip(as_double(value), 0, trials)
        if data.censored.any():  # A value stands for its unit's range, if it lies inside that.
            inside = (lower >= data.lower) & (lower <= data.upper)
            lower, upper = pt.where(inside, data.lower, lower), pt.where(inside, data.upper, upper)
        result = Integrals(*above).log_probability(lower, upper, trials) - log_listed(*above)
        return pt.where((value < data.truncated) | (value > trials), -np.inf, result)

    def random(log_odds: Any, trials: Any, coef: Any, *values: Any, rng: Any, size: Any) -> Any:
        shape = draw_shape(size, log_odds, trials)
        counts = np.full(shape, -1)
        for _ in range(_MOST_TRIES):
            log_u = prior.draw(rng, dict(zip(params, values, strict=True)), shape)
            fresh = draw_events(rng, at_least(data), trials, log_odds + log_u, np.ravel(coef))
            counts = np.where(counts < data.truncated, fresh, counts)
            if (counts >= data.truncated).all():
                return counts
        raise InputError(f"A count of {data.truncated} or more is too rare to draw.")

    coef = coef if data.cases else np.zeros(1)
    return pm.CustomDist(
        "y",
        *map(as_double, (log_odds, trials, coef, *params.values())),
        logp=logp,
        random=random,
        signature=f"(),(),(k){',()' * len(params)}->()",
        dtype="int64",
        observed=data.lower,
        class_name="ShrinkageProportions",
        dims="unit",
    )


class ProportionScores(GivenCounts):
    """``log u``, as the normal score of its own conditional distribution.

    The Jacobian cancels the prior and the likelihood at ``log u``, whatever that is. So NUTS sees
    the integrated posterior beside independent normals, and needs no gradient of the quantile.
    The parameters are the prior's ``own``, then ``beta`` and the linear terms.
    """

    name = "score"

    def __init__(self, data: Observations, prior: Prior, own: tuple[str, ...]) -> None:
        super().__init__(data)
        self.prior, self.own = prior, own

    def _integrals(self, params: Any) -> tuple[Params, Integrals]:
        own = {name: value.squeeze() for name, value in zip(self.own, params, strict=False)}
        beta, *linear = params[len(own) :]
        log_factor = self.log_eta(linear) - np.log(self.data.exposure)
        log_odds = as_double(log_factor) + pt.log(own["alpha"] / beta.squeeze())
        coef = as_vector(linear[0]) if self.data.cases else None
        return own, Integrals(self.data, self.prior, own, log_odds, coef)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        own, integrals = self._integrals(params)
        data = self.data
        level = pt.erfc(-pt.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE) / np.sqrt(2)) / 2
        t = integrals.mapped("binomial_quantiles", level)
        log_odds = integrals.log_odds + t
        joint = self.prior.log_density(t, own, pytensor_ops())
        joint += log_given_odds(data, data.lower, data.exposure, log_odds, integrals.coef)
        total = integrals.log_probability(data.lower, data.upper, data.exposure)
        return t, total - joint - (z**2 + np.log(2 * np.pi)) / 2

    def to_sampled(self, value: Any, *params: Any) -> Any:
        level = self._integrals(params)[1].mapped("binomial_probabilities", value)
        z = pytensor_ops().ndtri(pt.clip(level, 1e-12, 1 - 1e-12))
        return pt.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE)
