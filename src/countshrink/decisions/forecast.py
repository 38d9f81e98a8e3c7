"""The same units' counts in a new period: at the same rates, or along their trends."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countshrink.arguments import require_between
from countshrink.custom_samplers.interface import Stream
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import rate_table, with_ids
from countshrink.inference_data import unit_draws
from countshrink.input import Counts
from countshrink.input.align import per_unit
from countshrink.input.structure import Structure
from countshrink.models.observations import LARGEST_COUNT
from countshrink.result import Result


def _rows_in_period(result: Result, period: Any) -> Counts:
    """A row for each unit, as its latest is but for the period, and with no count."""
    counts, structure = result.counts, result.structure_with("time")
    assert structure.calendar is not None
    usable, positions = counts.fitted | counts.inferred, structure.periods.index
    if period is None:
        period = structure.calendar.label(positions[-1] + np.diff(positions).min())
    rows = structure.latest_rows(usable & (counts.exposure > 0))
    ids = structure.unit_ids.iloc[rows].reset_index(drop=True)
    groups = structure.groups.iloc[rows].reset_index(drop=True)
    dated, none = ids.assign(**{structure.calendar.name: period}), np.zeros(len(rows))
    return replace(
        counts,
        ids=ids,
        lower=none,
        upper=none,
        truncated=0,
        population=None,
        direct=None,
        margins=None,
        fitted=usable[rows],
        **{name: getattr(counts, name)[rows] for name in ("exposure", "X", "notes")},
        structure=Structure(dated, groups, structure.calendar, fitted=structure),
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
    posterior, rng = result.for_new_rows(counts).posterior, result.settings.rng(Stream.FORECAST)
    data, every = replace(counts.observations, exposure=size), slice(None)
    results, probs = np.empty((4, len(data))), TableOptions(ci_prob=ci_prob).probs
    for span in result.chunks(len(data)):
        some = data[span]
        mean = posterior.draw_population(some, every, rng) * posterior.eta(some, every)
        future = rng.poisson(np.minimum(mean, LARGEST_COUNT))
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
    return with_ids(counts.structure.ids, {k: counts.by_row(v) for k, v in columns.items()})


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
    rng, spare = result.settings.rng(Stream.FORECAST), (1 - ci_prob) / 2
    results = np.empty((3, len(exposure)))
    for span, chunk in zip(result.chunks(len(exposure)), unit_draws(result), strict=True):
        rates = chunk["rate"].values.reshape(-1, span.stop - span.start)
        mean = np.minimum(rates * exposure[span], LARGEST_COUNT)
        future = rng.poisson(mean)
        results[:2, span] = np.quantile(future, [spare, 1 - spare], axis=0, method="inverted_cdf")
        if y is not None:
            log_mass = special.xlogy(y[span], mean) - mean - special.gammaln(y[span] + 1)
            results[2, span] = special.logsumexp(log_mass, axis=0) - np.log(len(mean))
    columns = {
        "exposure": exposure,
        "forecast": rate_table(result, TableOptions())["rate"].to_numpy()[counts.fitted] * exposure,
        "forecast_lower": results[0],
        "forecast_upper": results[1],
        **({} if y is None else {"observed": y, "log_score": results[2]}),
    }
    return with_ids(counts.ids, {name: counts.by_row(values) for name, values in columns.items()})
