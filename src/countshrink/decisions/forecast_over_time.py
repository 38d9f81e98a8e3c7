"""The counts of new periods, under a model of time."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common import memory
from countshrink.common.arguments import whole
from countshrink.common.arrays import Array
from countshrink.data.counts import Counts, observed_of, per_unit
from countshrink.data.later_rows import carried_on
from countshrink.decisions.alerts import total_ids
from countshrink.decisions.prediction import rows_to_predict
from countshrink.decisions.table import warn_of_new_effects, with_ids
from countshrink.errors import InputError
from countshrink.result import Result
from countshrink.surveillance.course import Course
from countshrink.surveillance.forecaster import Forecaster, Forecasts
from countshrink.surveillance.history import History, Scope


def are_rows(exposure: Any) -> bool:
    """Whether a forecast was given a table of future rows in place of exposures."""
    return isinstance(exposure, dict | str | PathLike) or hasattr(exposure, "columns")


def _periods(result: Result, period: Any, ahead: int) -> pd.DataFrame:
    """``ahead`` periods, of which the first is ``period``, or else follows the fit's last."""
    structure = result.structure_with("time")
    calendar, positions = structure.calendar, structure.periods.index
    assert calendar is not None
    step = np.diff(positions).min()
    first = calendar.label(positions[-1] + step) if period is None else period
    (start,) = calendar.positions(calendar.rows([first]))
    if ahead > 1 and calendar.scale == "labels" and start + ahead > len(calendar.order) + 1:
        raise InputError("Add the periods ahead to the categories, so that they have names.")
    return calendar.rows([first, *(calendar.label(start + k * step) for k in range(1, ahead))])


def _future(result: Result, exposure: Any, period: Any, ahead: int) -> Counts:
    """The rows to forecast, with their exposures."""
    if are_rows(exposure):
        if period is not None or ahead != 1:
            raise InputError("Future rows name their own periods, so give no period and no ahead.")
        counts = rows_to_predict(result.counts, exposure)
        warn_of_new_effects(result.counts, counts)
        return counts
    rows = ahead * len(result.structure_with("time").units)
    memory.require(4000 * rows, f"A forecast of {rows:,} rows", "Ask for fewer periods ahead.")
    periods = _periods(result, period, ahead)
    counts = carried_on(result.counts, periods)
    if exposure is None:
        return replace(counts, fitted=counts.fitted & (counts.exposure > 0))
    first = carried_on(result.counts, periods[:1])
    sizes = first.by_row(per_unit(first, "exposure", exposure))
    return replace(counts, exposure=np.tile(sizes, ahead))


def forecast_columns(
    forecasts: Forecasts, ci_prob: float, observed: Course | None = None
) -> dict[str, Array]:
    """The forecasts with their intervals, and the log scores of any counts."""
    counts = forecasts.counts
    columns = {
        "forecast": forecasts.middle,
        "forecast_lower": counts.passed_with((1 + ci_prob) / 2),
        "forecast_upper": counts.passed_with((1 - ci_prob) / 2),
    }
    if observed is not None:
        columns["log_score"] = counts.robust_log_chance(observed.lower, observed.upper)
    return columns


def forecast_over_time(
    result: Result,
    exposure: Any,
    observed: Any,
    period: Any,
    ci_prob: float,
    ahead: int,
    total: Scope,
) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.forecast`."""
    history = History.of(result)
    counts = _future(result, exposure, period, whole("ahead", ahead, 1))
    assert counts.structure is not None
    course = history.course_of(counts)
    if observed is not None:
        y = observed_of(counts, observed, counts.exposure[counts.fitted])
        course = replace(course, lower=y, upper=y)
    totals = history.totals(counts, total) if total else None
    forecasts = Forecaster.of(result)(course, False, totals, total)
    sizes = counts.exposure[counts.fitted]
    if totals is not None:
        course, sizes = course.summed(totals), totals.matrix @ sizes
    forecasts = forecasts._replace(middle=forecasts.middle * (sizes > 0))
    columns = {"exposure": sizes, **forecast_columns(forecasts, ci_prob)}
    if observed is not None:
        scores = forecasts.counts.robust_log_chance(course.lower, course.upper)
        columns |= {"observed": course.lower, "log_score": scores}
    if totals is not None:
        return with_ids(total_ids(counts, totals, total), columns)
    by_row = {name: counts.by_row(values) for name, values in columns.items()}
    return with_ids(counts.titled(counts.structure.ids), by_row)
