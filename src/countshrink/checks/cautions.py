"""What a user should know about a fit, beyond its convergence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.checks.crowding import Crowd, crowding, crowding_limit, find_groups
from countshrink.checks.predictive import draws_to_check
from countshrink.checks.structure import ignored_space, ignored_time
from countshrink.common.arrays import Array
from countshrink.custom_samplers.interface import Stream
from countshrink.errors import kept_warnings
from countshrink.models.igeh import IGEH
from countshrink.models.observations import Observations
from countshrink.result import Result

_NO_EVENTS = (
    "No unit is known to have had an event, so the prior decides the scale of the rates. "
    "Read them as rough upper limits."
)
#: Fewer units than this cannot show the shape of their population.
_ENOUGH_UNITS = 20
_MOST_UNITS, _REPLICATES = 1000, 100
#: A large tail may be a group, whose units crowd more closely than few replicates can show.
_LARGE_TAIL, _MORE_REPLICATES = 0.06, 1500
#: EH is about 1.2 times too wide on data that suit it, and 2 or more where rates are equal.
_TOO_WIDE = 1.35


class _Replicates(NamedTuple):
    """A sample of the units. The others have a row for each draw, and ignore truncation."""

    data: Observations
    #: ``x' coef`` and the effects.
    log_factor: Array
    counts: Array

    def log_lam(self, counts: Array) -> Array:
        """Raw rates or odds, less the covariates and effects, from counts that are spread out."""
        exposure = self.data.exposure
        if self.data.likelihood.has_trials:
            exposure = np.maximum(exposure + 1 - counts, 0) + 1e-9
        return np.log(counts / exposure) - self.log_factor


def _replicate(result: Result, rng: np.random.Generator) -> _Replicates:
    posterior, data = result.posterior, result.data
    if len(data) > _MOST_UNITS:
        data = data[rng.choice(len(data), _MOST_UNITS, replace=False)]
    large_tail = "w" in result.draws.hyper and result.draws.hyper["w"].mean() > _LARGE_TAIL
    rows = posterior.spread_rows(_MORE_REPLICATES if large_tail else _REPLICATES)
    rows = draws_to_check(result, rows, rng)
    coef, effects = posterior.linear_terms(data, rows)
    log_factor = data.near(coef).predictor.log_factor(coef, effects)
    return _Replicates(data, log_factor, posterior.replicate(data, rows, rng).astype(float))


def _cannot_shrink(result: Result, made: _Replicates, rng: np.random.Generator) -> str | None:
    """Compare the spread of the middle 60% of raw rates with that of replicates."""
    exact = ~made.data.censored
    if exact.sum() < _ENOUGH_UNITS or made.data.truncated:
        return None
    made = _Replicates(made.data[exact], made.log_factor[:, exact], made.counts[:, exact])
    cushion = 0.0 if made.data.likelihood.has_trials else 0.5

    def spread(y: Array) -> Array:
        logs = made.log_lam(y + rng.random(made.counts.shape) + cushion)
        ends = np.quantile(logs, [0.2, 0.8], axis=1)
        return ends[1] - ends[0]

    ratio = spread(made.counts) / spread(made.data.lower)
    if np.mean(ratio > 1) < 0.99 or np.median(ratio) < _TOO_WIDE:
        return None
    name = result.prior.name
    advice = "the default hyperpriors" if name == "igeh" else "the default prior, igeh"
    return (
        f"The {name} prior cannot shrink these data: its units spread {np.median(ratio):.1f} times "
        f"as widely as the counts do, so its rates keep most of their noise. Use {advice}."
    )


def _pit(made: _Replicates, rng: np.random.Generator) -> Array:
    """Each count's randomised rank among those of its replicates that would have been listed."""
    data = made.data
    listed = made.counts >= made.data.truncated
    # A fractional count is taken to its nearest whole one.
    below = (listed & (made.counts < np.round(data.lower))).sum(0)
    not_above = (listed & (made.counts <= np.round(data.upper))).sum(0)
    return (below + rng.random(len(data)) * (not_above - below + 1)) / (listed.sum(0) + 1)


def _in_groups(result: Result, groups: list[Crowd]) -> str:
    largest = max(groups, key=lambda group: group.share)
    others = [
        f"{group.share:.0%} at {float(f'{np.exp(group.log_rate - largest.log_rate):.2g}'):,g} times"
        for group in groups
        if group is not largest
    ]
    given = bool(result.counts.covariates)
    measure = "rate's odds" if result.data.likelihood.has_trials else "rate"
    return (
        f"The rates fall in {len(groups)} groups{' that the covariates do not explain' * given}: "
        f"about {largest.share:.0%} of the units at one rate, and {' and '.join(others)} that "
        f"{measure}. The model has one population, so whole groups can be flagged against "
        "another's baseline. If you know what tells them apart, add it as "
        f"{'another' if given else 'a'} covariate, with --covariates or in the formula."
    )


def _misfit(result: Result, made: _Replicates, rng: np.random.Generator) -> str | None:
    """A quick form of one of :meth:`Fit.check`'s tests, and what lies behind a failure."""
    data = made.data
    if crowding(_pit(made, rng)) < crowding_limit(len(data)):
        return None
    # Spread each count over its range, so that small ones make no groups of their own.
    width = np.where(np.isinf(data.upper), 0, data.upper - data.lower) + 1
    spread = data.lower + width * rng.random(len(data))
    groups = find_groups(made.log_lam(spread).mean(0))
    if len(groups) > 1:
        return _in_groups(result, groups)
    return (
        "Counts simulated from the fitted population differ from the data, so read the intervals "
        "and flags with care. The report and fit.check() show how. Something that the model lacks "
        "may set some units apart, such as their kind or how their events were recorded."
    )


def cautions(result: Result) -> list[str]:
    """Each caution that applies."""
    if result.cautions is None:
        result.cautions = _find_cautions(result)
    return list(result.cautions)


def all_warnings(result: Result) -> list[str]:
    """What the reading, the fit and the work in hand have warned of, but for the verdict."""
    return list(dict.fromkeys([*result.counts.warnings, *cautions(result), *kept_warnings()]))


def _find_cautions(result: Result) -> list[str]:
    data = result.data
    exact = result.settings.sampler == "exact"
    if not data.lower.any():
        return [_NO_EVENTS]
    # Only a fully Bayesian prior can take the advice.
    text = result.prior.generative and (ignored_time(result) or ignored_space(result))
    ignored = [text] if text else []
    if exact or len(data) < _ENOUGH_UNITS or result.posterior.size < _REPLICATES:
        return ignored
    rng = result.settings.rng(Stream.CAUTIONS)
    made = _replicate(result, rng)
    igeh = isinstance(result.prior, IGEH)
    # The default can be as narrow as any data. Where it is too wide, their shape is the cause.
    default = igeh and result.hyperpriors == "default" and not result.prior.settings
    message = None if default else _cannot_shrink(result, made, rng)
    if igeh and not message:
        message = _misfit(result, made, rng)
    return [*ignored, message] if message else ignored
