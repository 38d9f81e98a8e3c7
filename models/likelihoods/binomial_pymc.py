"""Binomial counts as a PyMC distribution: exact, censored or truncated, with any case mix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from countshrink.models.likelihoods.base import Observed
from countshrink.models.pymc.tensors import as_double, draw_shape

#: Past these log odds, the chance of a range is 0 or 1.
_SATURATED = 30.0


def log_ways(count: Any, trials: Any) -> Any:
    """The log of the binomial coefficient."""
    return pt.gammaln(trials + 1) - pt.gammaln(count + 1) - pt.gammaln(trials - count + 1)


def _log_binomial(count: Any, trials: Any, log_odds: Any) -> Any:
    events, failures = count * pt.softplus(-log_odds), (trials - count) * pt.softplus(log_odds)
    return log_ways(count, trials) - events - failures


def _log_range(lower: Any, upper: Any, trials: Any, log_odds: Any) -> Any:
    """``log P(lower <= Y <= upper)``, from the tail in which the difference keeps its digits."""
    x = pt.clip(log_odds, -_SATURATED, _SATURATED)

    def at_least(count: Any, share: Any) -> Any:
        inside = pt.betainc(
            np.clip(count, 1, trials), np.clip(trials - count + 1, 1, trials), share
        )
        return pt.where(count <= 0, 1.0, pt.where(count > trials, 0.0, inside))

    chance, failure = pt.sigmoid(x), pt.sigmoid(-x)
    from_above = at_least(lower, chance) - at_least(upper + 1, chance)
    from_below = at_least(trials - upper, failure) - at_least(trials - lower + 1, failure)
    beyond = trials * chance > upper
    mass = pt.where(beyond, from_below, from_above)
    # Where that underflows, the nearest end of the range is all of it.
    nearest = _log_binomial(pt.where(beyond, upper, lower), trials, x)
    return pt.where(mass > 1e-280, pt.log(pt.maximum(mass, 1e-280)), nearest)


def log_within(data: Observed, coef: Any) -> Any:
    """With a case mix, the terms of each unit's log likelihood that its rows' counts bring."""
    cases = data.cases
    return cases.log_arrangements(data.likelihood) + (coef * cases.scores).sum(-1)


def log_given_odds(data: Observed, count: Any, trials: Any, log_odds: Any, coef: Any) -> Any:
    """Each unit's log likelihood. A count inside a censored unit's range stands for all of it."""
    count = as_double(count)
    result = _log_binomial(count, trials, log_odds)
    if cases := data.cases:
        # A unit with none or all may lie so far out that the terms would cancel badly.
        held = pt.clip(log_odds, -100.0, 100.0)
        by_row = held[cases.unit_of] + cases.tensor_offsets(coef)
        mixing = trials * (cases.tensor_mean(pt.softplus(by_row)) - pt.softplus(held))
        result = result - mixing + log_within(data, coef)
        events, failures = (cases.tensor_mean(pt.sigmoid(side * by_row)) for side in (1, -1))
        log_odds = pt.log(events) - pt.log(failures)
    if len(at := np.flatnonzero(data.censored)):
        lower, upper = data.lower[at], data.upper[at]
        ranges = _log_range(lower, upper, data.exposure[at], log_odds[at])
        inside = (count[at] >= lower) & (count[at] <= upper)
        result = pt.set_subtensor(result[at], pt.where(inside, ranges, result[at]))
    return pt.where((count < 0) | (count > trials), -np.inf, result)


def draw_events(rng: Any, data: Observed, trials: Any, log_odds: Any, coef: Any) -> Any:
    """Counts given the log odds, of at least the least that is listed."""
    chances = data.likelihood.out_of(trials)
    cases = data.cases if data.cases and np.array_equal(trials, data.exposure) else None
    if cases and not data.truncated:
        return cases.draw_events(rng, log_odds, coef).astype(np.int64)
    mean = trials * (cases.proportion(log_odds, coef) if cases else special.expit(log_odds))
    if data.truncated:
        least = np.array(data.truncated, float)
        return chances.draw_within(rng, mean, least, trials).astype(np.int64)
    return chances.draw(rng, mean)


def as_vector(parameter: Any) -> Any:
    """PyMC gives every parameter the variable's own axes too, with a length of 1."""
    return parameter.dimshuffle(parameter.ndim - 1)


def binomial_counts(
    name: str, log_odds: Any, trials: Any, data: Observed, log_listed: Any, coef: Any
) -> Any:
    """See ``Likelihood.add_to_pymc``."""

    def logp(value: Any, log_odds: Any, trials: Any, log_listed: Any, coef: Any) -> Any:
        return log_given_odds(data, value, trials, log_odds, as_vector(coef)) - log_listed

    def random(
        log_odds: Any, trials: Any, log_listed: Any, coef: Any, rng: Any = None, size: Any = None
    ) -> Any:
        log_odds = np.broadcast_to(log_odds, draw_shape(size, log_odds, trials))
        return draw_events(rng, data, trials, log_odds, np.ravel(coef))

    return pm.CustomDist(
        name,
        *map(as_double, (log_odds, trials, log_listed, coef if data.cases else np.zeros(1))),
        logp=logp,
        random=random,
        signature="(),(),(),(k)->()",
        dtype="int64",
        observed=data.lower,  # As floats: PyMC would wrap integers past 2**31.
        class_name="Binomial",
        dims="unit",
    )
