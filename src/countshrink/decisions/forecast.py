"""The same units' counts in a new period: at the same rates, or along their trends."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from countshrink.common.arguments import require_between
from countshrink.common.arrays import Array
from countshrink.custom_samplers.interface import Stream
from countshrink.custom_samplers.numerics.compiling import announce
from countshrink.custom_samplers.numerics.threads import Run, workers
from countshrink.custom_samplers.quadrature.conditional import LogLinear
from countshrink.data.counts import Counts, per_unit
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import rate_table, with_ids
from countshrink.inference_data import unit_draws
from countshrink.models.likelihoods.base import LARGEST_COUNT, Likelihood
from countshrink.result import Result

_SCORES = np.linspace(-4.5, 4.5, 145)
_UNITS_AT_ONCE = 100_000


def _rows_in_period(result: Result, period: Any) -> Counts:
    """A row for each unit, as its latest is but for the period, and with no count."""
    counts = result.counts
    structure = result.structure_with("time")
    assert structure.calendar is not None
    usable = counts.fitted | counts.inferred
    positions = structure.periods.index
    if period is None:
        period = structure.calendar.label(positions[-1] + np.diff(positions).min())
    rows = structure.latest_rows(usable & (counts.exposure > 0))
    ids = structure.unit_ids.iloc[rows].reset_index(drop=True)
    groups = structure.groups.iloc[rows].reset_index(drop=True)
    dated = ids.assign(**structure.calendar.rows([period] * len(ids)))
    none = np.zeros(len(rows))
    return replace(
        counts,
        ids=ids,
        lower=none,
        upper=none,
        spec=replace(counts.spec, truncated=0),
        own_names=None if counts.own_names is None else counts.own_names[rows],
        population=None,
        direct=None,
        margins=None,
        fitted=usable[rows],
        **{name: getattr(counts, name)[rows] for name in ("exposure", "X", "notes")},
        structure=structure.for_new_rows(dated, groups),
    )


def _along_trends(
    result: Result, exposure: Any, observed: Any, period: Any, ci_prob: float
) -> pd.DataFrame:
    counts = _rows_in_period(result, period)
    if exposure is None:
        counts = replace(counts, fitted=counts.fitted & (counts.exposure > 0))
    size = (
        counts.exposure[counts.fitted]
        if exposure is None
        else per_unit(counts, "exposure", exposure)
    )
    y = None if observed is None else per_unit(counts, "observed", observed)
    posterior = result.for_new_rows(counts).posterior
    rng = result.settings.rng(Stream.FORECAST)
    data = replace(counts.observations, exposure=size)
    every = slice(None)
    results = np.empty((4, len(data)))
    probs = TableOptions(ci_prob=ci_prob).probs
    for span in result.chunks(len(data)):
        some = data[span]
        mean = posterior.draw_population(some, every, rng) * posterior.eta(some, every)
        future = data.likelihood.draw(rng, mean)
        results[0, span] = np.median(mean, axis=0)
        results[1:3, span] = np.quantile(future, probs[1:], axis=0, method="inverted_cdf")
        if y is not None:
            logs = posterior.log_likelihood(replace(some, lower=y[span], upper=y[span]), every)
            results[3, span] = special.logsumexp(logs, axis=0) - np.log(len(logs))
    columns = {
        "exposure": size,
        **dict(zip(("forecast", "forecast_lower", "forecast_upper"), results, strict=False)),
        **({} if y is None else {"observed": y, "log_score": results[3]}),
    }
    assert counts.structure is not None
    return with_ids(
        counts.titled(counts.structure.ids), {k: counts.by_row(v) for k, v in columns.items()}
    )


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


def _predict(rates: _Rates, exposure: Array, y: Array | None, ends: Array, run: Run) -> Array:
    """A row for each unit: its forecast, its interval, and the log score of any ``y``."""
    from countshrink.custom_samplers.quadrature.forecast_kernels import count_quantiles

    def part(span: slice) -> Array:
        means = np.minimum(rates.values[span] * exposure[span, None], LARGEST_COUNT)
        interval = np.empty((len(means), 2))
        log_score = np.zeros(len(means))
        count_quantiles(means, rates.weights, ends, interval)
        if y is not None:
            logs = rates.likelihood.log_chance(y[span, None], means) + np.log(rates.weights)
            log_score = special.logsumexp(logs, axis=1)
        return np.column_stack([rates.mean[span] * exposure[span], interval, log_score])

    announce(count_quantiles)
    return np.concatenate(run(part, len(exposure), max(200_000 // len(rates.weights), 1)))


def forecast_table(
    result: Result, exposure: Any, observed: Any, period: Any, ci_prob: float
) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.forecast`."""
    require_between("ci_prob", ci_prob, 0, 1)
    counts = result.counts
    if period is not None or (counts.structure and counts.structure.calendar):
        return _along_trends(result, exposure, observed, period, ci_prob)
    exposure = counts.exposure if exposure is None else exposure
    exposure = per_unit(counts, "exposure", exposure)
    y = None if observed is None else per_unit(counts, "observed", observed)
    ends = np.array(TableOptions(ci_prob=ci_prob).probs[1:])
    batches = _by_quadrature if result.prior.generative and not result.data.effects else _by_draws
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
