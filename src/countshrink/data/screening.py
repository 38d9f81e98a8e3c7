"""A first look at counts over time, for the few units and periods that need a term of their own.

A step in every unit at every period, or a surge in every period, would be more effects than rows.
So the model gets only those that the counts call for. The fit then says how large they are.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array, Mask
from countshrink.data.counts import Counts
from countshrink.data.placing.cycles import cycles_of
from countshrink.data.placing.structure import Structure
from countshrink.models.observations import Observations
from countshrink.models.scatter import Scatter
from countshrink.models.terms.base import Screened
from countshrink.models.terms.season import Season

#: A step has held for this many rows, for this share of all periods, and for half a year.
_LEAST_ROWS, _LEAST_SHARE = 3, 0.1
#: How much variance a surge adds to log rates, and the least gain a row, in log likelihood.
_SURGE_VARIANCE, _LEAST_GAIN = 0.15, 0.05
#: A count past this many times its like, and this many more, would swamp the crude means.
_SPIKE_TIMES, _SPIKE_MORE = 3.0, 10.0
#: The log odds against finding anything, beyond those for the number of places to look.
_LOG_ODDS = 3.0


def _without_spikes(data: Observations, *factors: np.ndarray) -> Observations:
    """The rows, with any count far above a median polish of the factors put back to that."""
    logs = np.log((data.midpoint + 0.5) / data.exposure)
    left = pd.Series(logs)
    for codes in factors * 2:
        left -= left.groupby(codes).transform("median")
    middle = data.exposure * np.exp(logs - left.to_numpy())
    counts = np.where(data.midpoint > _SPIKE_TIMES * middle + _SPIKE_MORE, middle, data.midpoint)
    return replace(data, lower=counts, upper=counts)


def _crude_means(data: Observations, *factors: np.ndarray) -> Array:
    """Each row's exposure, scaled in turn to the total count of each factor's levels."""
    mean = data.exposure * data.reference_rate
    for codes in factors * 5:
        totals = np.bincount(codes, data.midpoint) + 0.5
        mean = mean * (totals / (np.bincount(codes, mean) + 0.5))[codes]
    return mean


def _step_in(times: Array, residuals: Array, weights: Array, least: float, bar: float) -> int:
    """The row at which one unit's level changes, if a step beats a constant and a line; or 0."""
    residuals = residuals - weights @ residuals / weights.sum()
    before = np.cumsum(weights)[:-1]
    after = np.cumsum(weights[::-1])[-2::-1]
    gains = np.cumsum(weights * residuals)[:-1] ** 2 * (1 / before + 1 / after)
    rows = np.arange(1, len(times))
    long_enough = np.minimum(rows, len(times) - rows) >= _LEAST_ROWS
    long_enough &= np.minimum(times[1:] - times[0], times[-1] - times[:-1]) >= least
    best = int(np.argmax(gains))
    centred = times - weights @ times / weights.sum()
    line = (weights @ (centred * residuals)) ** 2 / (weights @ centred**2)
    # The unit's own scatter counts, so that a lone spike makes no step.
    scatter = max((weights @ residuals**2 - gains[best]) / (len(times) - 2), 1.0)
    beats_line = gains[best] - line > 2 * np.log(len(times)) * scatter
    return (best + 1) * bool(long_enough[best] and beats_line and gains[best] > 2 * bar * scatter)


def _steps(
    data: Observations, unit_of: np.ndarray, times: Array, mean: Array, least: float
) -> dict[int, float]:
    """The units with a lasting step, and the position of each one's first period after it."""
    scatter = Scatter.fitted_to(data.lower, data.upper, np.log(mean), least=data.truncated)
    residuals = np.sqrt(np.clip(mean, data.lower, data.upper) / mean)
    # A root's variance is a quarter of the ratio's.
    weights = 4 / ((1 + scatter.linear) / mean + scatter.quadratic)
    order = np.lexsort((times, unit_of))
    bar = np.log(len(data)) + _LOG_ODDS
    found = {}
    for rows in np.split(order, np.flatnonzero(np.diff(unit_of[order])) + 1):
        if len(rows) >= 2 * _LEAST_ROWS and (
            row := _step_in(times[rows], residuals[rows], weights[rows], least, bar)
        ):
            found[int(unit_of[rows[0]])] = float(times[rows[row]])
    return found


def _without_own_count(data: Observations, codes: np.ndarray, mean: Array) -> Array:
    """The means, with each level of ``codes`` scaled to its other rows alone."""
    others, expected = (np.bincount(codes, v)[codes] - v for v in (data.midpoint, mean))
    return mean * (others + 1) / (expected + 1)


def _roughness(data: Observations, period_of: np.ndarray, mean: Array, calm: Mask) -> Array:
    """What each period gains in log likelihood from more scatter than the ``calm`` periods have."""
    some, log_mean = calm[period_of], np.log(mean)
    narrow = Scatter.fitted_to(
        data.lower[some], data.upper[some], log_mean[some], least=data.truncated
    )
    wide = narrow._replace(quadratic=narrow.quadratic + _SURGE_VARIANCE)
    logs = [
        one.around(log_mean).robust_log_chance(data.lower, data.upper) for one in (narrow, wide)
    ]
    return np.bincount(period_of, logs[1] - logs[0])


def _surges(data: Observations, times: Array, mean: Array) -> list[tuple[float, float]]:
    """The periods whose units disagree far more than the others', and which way each went."""
    periods, period_of, rows = np.unique(times, return_inverse=True, return_counts=True)
    gains = _roughness(data, period_of, mean, np.ones(len(periods), bool))
    # A surge swells the scatter that it is judged by, so the suspects are left out of that.
    if (suspects := gains > max(np.median(gains), 0)).any():
        gains = _roughness(data, period_of, mean, ~suspects)
    found = suspects & (gains > np.log(len(periods)) + _LOG_ODDS + _LEAST_GAIN * rows)
    level = np.bincount(period_of, mean) / np.bincount(period_of, data.exposure)
    directions = np.where(level < np.interp(periods, periods[~found], level[~found]), -1.0, 1.0)
    return list(zip(periods[found].tolist(), directions[found].tolist(), strict=True))


def _has_own_season(structure: Structure, data: Observations, times: Array) -> bool:
    """Whether the covariates have a category for each part of a cycle, as a season has."""
    periods, period_of = np.unique(times, return_inverse=True)
    design = np.column_stack([np.ones(len(data)), data.X])
    for cycle in structure.cycles:
        pattern = np.random.default_rng(0).random(cycle.size)[cycle.phases(periods)][period_of]
        if np.allclose(design @ np.linalg.lstsq(design, pattern)[0], pattern):
            return True
    return False


def _as_rates(data: Observations) -> tuple[Observations, float]:
    """With trials, Poisson counts like the rarer outcome's, and -1 if that is the failures."""
    if not data.likelihood.has_trials:
        return data, 1.0
    if data.reference_rate <= 1:
        return data.as_poisson, 1.0
    failures = replace(data, lower=data.exposure - data.upper, upper=data.exposure - data.lower)
    return failures.as_poisson, -1.0


def screened(counts: Counts) -> Counts:
    """The counts, with the terms that they call for. They must already be masked."""
    if (structure := counts.structure) is None or structure.calendar is None:
        return counts
    data, sign = _as_rates(counts.observations)
    unit_of = structure.unit_of[counts.fitted]
    times = structure.position_of[counts.fitted]
    period_of = pd.factorize(times)[0]
    half_years = [one.length / 2 for one in cycles_of(structure.calendar) if one.whole == "year"]
    least = max([_LEAST_SHARE * np.ptp(times), *half_years])
    calm = _without_spikes(data, unit_of, period_of)
    steps = _steps(data, unit_of, times, _crude_means(calm, unit_of, period_of), least)
    stepped = times >= pd.Series(steps, dtype=float).reindex(unit_of).to_numpy()
    spells = 2 * unit_of + stepped
    mean = _without_own_count(calm, spells, _crude_means(calm, spells, period_of))
    surges = [(period, sign * direction) for period, direction in _surges(data, times, mean)]
    if _has_own_season(structure, counts.observations, times):
        structure = structure.without(Season.kind)
    found = Screened(list(steps.items()), surges)
    return replace(counts, structure=replace(structure, screened=found))
