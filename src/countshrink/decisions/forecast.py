"""The same units' counts in a new period, at the same rates unless the model has time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from countshrink.common.arguments import require_between
from countshrink.common.arrays import Array
from countshrink.common.threads import Run, workers
from countshrink.custom_samplers.quadrature.conditional import LogLinear
from countshrink.data.counts import observed_of, per_unit
from countshrink.decisions.forecast_over_time import are_rows, forecast_over_time
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import rate_table, with_ids
from countshrink.inference_data import unit_draws
from countshrink.models.likelihoods.base import LARGEST_COUNT, Likelihood
from countshrink.posterior.from_draws import FromDraws
from countshrink.result import Result
from countshrink.surveillance.history import Scope

_SCORES = np.linspace(-4.5, 4.5, 145)
_UNITS_AT_ONCE, _SPACED = 100_000, 200


class _Rates(NamedTuple):
    """Some units' posterior means, and the weighted ``values`` that stand for each one's rate."""

    units: slice
    mean: Array
    values: Array
    weights: Array
    likelihood: Likelihood


def _by_quadrature(result: Result) -> Iterator[_Rates]:
    """Quantiles at even normal scores, which the trapezoid rule sums."""
    data = result.data
    probs = special.ndtr(_SCORES)
    weights = special.softmax(-(_SCORES**2) / 2)
    # No threshold is wanted, and with the rates' own coefficients units can share their work.
    coef = result.posterior.subset.theta["coef"]
    threshold = LogLinear(np.zeros(len(coef)), coef)
    for start in range(0, len(data), _UNITS_AT_ONCE):
        units = slice(start, start + _UNITS_AT_ONCE)
        some = data if len(data) <= _UNITS_AT_ONCE else data[units]
        summary = result.posterior.summarise(some, threshold, probs)
        yield _Rates(
            units, summary.mean, np.minimum(summary.quantiles, 1e250), weights, data.likelihood
        )


def _by_draws(result: Result) -> Iterator[_Rates]:
    size = result.posterior.size
    table = rate_table(result, TableOptions())
    mean = table["rate"].to_numpy()[result.counts.fitted]
    for units, chunk in zip(result.chunks(len(mean)), unit_draws(result), strict=True):
        draws = chunk["rate"].values.reshape(size, -1).T.copy()
        yield _Rates(units, mean[units], draws, np.full(size, 1 / size), result.data.likelihood)


def _bounded_quantiles(chances: Likelihood, trials: Array, means: Array, probs: Array) -> Array:
    """By bisection, over evenly spaced quantiles of each unit's draws of its mean."""
    means = np.quantile(means, (np.arange(_SPACED) + 0.5) / _SPACED, axis=1).T
    low, high = np.zeros((len(probs), len(trials))), np.tile(trials, (len(probs), 1))
    while (low < high).any():
        middle = (low + high) // 2
        enough = chances.at_most(middle[:, :, None], means, 0).mean(2) >= probs[:, None]
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    return high.T


def _predict(rates: _Rates, exposure: Array, y: Array | None, ends: Array, run: Run) -> Array:
    """A row for each unit: its forecast, its interval, and the log score of any ``y``."""
    from countshrink.custom_samplers.quadrature.forecast_kernels import count_quantiles

    def part(span: slice) -> Array:
        means = np.minimum(rates.values[span] * exposure[span, None], LARGEST_COUNT)
        chances = rates.likelihood.out_of(exposure[span, None])
        interval = np.empty((len(means), 2))
        log_score = np.zeros(len(means))
        if chances.has_trials:
            interval = _bounded_quantiles(chances, exposure[span], means, ends)
        else:
            count_quantiles(means, rates.weights, ends, interval)
        if y is not None:
            logs = chances.log_chance(y[span, None], means) + np.log(rates.weights)
            log_score = special.logsumexp(logs, axis=1)
        return np.column_stack([rates.mean[span] * exposure[span], interval, log_score])

    return np.concatenate(run(part, len(exposure), max(200_000 // len(rates.weights), 1)))


def forecast_table(
    result: Result,
    exposure: Any,
    observed: Any,
    period: Any,
    ci_prob: float,
    ahead: int = 1,
    total: Scope = False,
) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.forecast`."""
    require_between("ci_prob", ci_prob, 0, 1)
    counts = result.counts
    needs_time = period is not None or ahead != 1 or total or are_rows(exposure)
    if needs_time or counts.calendar:
        return forecast_over_time(result, exposure, observed, period, ci_prob, ahead, total)
    exposure = counts.exposure if exposure is None else exposure
    exposure = per_unit(counts, "exposure", exposure)
    y = None if observed is None else observed_of(counts, observed, exposure)
    ends = np.array(TableOptions(ci_prob=ci_prob).probs[1:])
    on_a_grid = result.prior.generative and not isinstance(result.posterior, FromDraws)
    batches = _by_quadrature if on_a_grid else _by_draws
    with workers(result.cores) as run:
        parts = [
            _predict(rates, exposure[rates.units], None if y is None else y[rates.units], ends, run)
            for rates in batches(result)
        ]
    forecast, lower, upper, log_score = np.concatenate(parts).T
    columns = {
        "exposure": exposure,
        "forecast": forecast,
        "forecast_lower": lower,
        "forecast_upper": upper,
        **({} if y is None else {"observed": y, "log_score": log_score}),
    }
    return with_ids(
        counts.titled(counts.ids), {name: counts.by_row(values) for name, values in columns.items()}
    )
