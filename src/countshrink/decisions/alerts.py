"""The rows and the totals that leave their usual level: in the fitted periods, or in new ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array, Mask
from countshrink.data.counts import Counts
from countshrink.decisions.flags import adjusted_p_values, q_values
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import rate_table, with_columns, with_ids
from countshrink.models.scatter import Scattered
from countshrink.result import Result
from countshrink.surveillance.course import Course, Totals
from countshrink.surveillance.departures import departure_chances
from countshrink.surveillance.history import History, Scope, scopes_of

#: Regions that hold less of a rise than this do not account for it.
_MOST_OF_THE_EXCESS = 0.75


def as_counted(counts: Counts, values: Array) -> Array:
    """The fitted rows' figures as a column, on the scale of counts that are not standardised."""
    return counts.by_row(values * counts.exposure[counts.fitted] / counts.observations.exposure)


def _among(result: Result, period: Any) -> Mask:
    structure = result.structure_with("time")
    return np.ones(len(result.counts), bool) if period is None else structure.rows_in(period)


def alert_table(
    result: Result, options: TableOptions, period: Any, one_sided: bool
) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.alerts`."""
    among = _among(result, period)
    counts, history = result.counts, History.of(result)
    usual = as_counted(counts, history.usual_counts(history.course))
    prob = np.zeros(len(counts))
    for high in [options.direction == "high"] if one_sided else [True, False]:
        # A standardised rate can lie on one side, and its plain count on the other.
        on_side = counts.lower > usual if high else counts.upper < usual
        prob += counts.by_row(departure_chances(history, high)) * on_side
    q = q_values(np.where(among & counts.listable(options.min_count), prob, np.nan))
    table = rate_table(result, replace(options, fdr=None))
    departure = table["rate_median"].to_numpy() / options.per * counts.exposure / usual
    columns = {"usual": usual, "departure": departure, "prob_alert": prob, "q_value": q}
    if options.fdr is not None:
        among = among & (q <= options.fdr) & (prob >= options.min_prob)
    return with_columns(table, columns)[among]


def total_ids(counts: Counts, totals: Totals, scope: Scope) -> pd.DataFrame:
    """What names each total: its group, if it has one, and its period."""
    structure = counts.structure
    assert structure is not None and structure.calendar is not None
    rows = np.flatnonzero(counts.fitted)[totals.first_rows]
    parts = [
        structure.groups[[] if scope is True else [scope]],
        structure.ids[structure.calendar.columns],
    ]
    ids = pd.concat([part.iloc[rows].reset_index(drop=True) for part in parts], axis=1)
    return ids.loc[:, ~ids.columns.duplicated()]


def exact_counts(course: Course) -> Array:
    """Each count, unless it is only a range."""
    return np.where(course.lower == course.upper, course.lower, np.nan)


def p_values(course: Course, ordinary: Scattered, high: bool = True) -> Array:
    """The chance of an ordinary count that is at least as far to that side."""
    return ordinary.at_least(course.lower) if high else ordinary.at_most(course.upper)


def findings(judged: Mapping[Scope, pd.DataFrame]) -> dict[Scope, Mask]:
    """Of the totals that ``alert``, each period's one finding. The frames' index is its position.

    That is its regions if they are at most half, and hold most of the whole table's ``excess``.
    Otherwise it is the whole table.
    """
    ranks = {}
    for scope, table in judged.items():
        rank: Any = 1
        if scope is not True:
            periods = table.assign(held=table["excess"] * table["alert"]).groupby(level=0)
            few = periods["alert"].transform("mean") <= 0.5
            share = periods["held"].transform("sum") / periods["excess"].transform("sum")
            rank = np.where(few & (share >= _MOST_OF_THE_EXCESS), 0, 2)
        ranks[scope] = pd.Series(np.where(table["alert"], rank, np.nan), table.index)
    best = pd.concat([pd.Series(dtype=float), *ranks.values()]).groupby(level=0).min()
    return {scope: rank.to_numpy() == best[rank.index].to_numpy() for scope, rank in ranks.items()}


def total_alerts(
    result: Result, options: TableOptions, period: Any, one_sided: bool, scope: Scope
) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.alerts`, with ``total``."""
    counts, history = result.counts, History.of(result)
    totals = history.totals(counts, scope)
    among = _among(result, period)[counts.fitted][totals.first_rows]
    summed = history.course.summed(totals)
    ordinary = history.ordinary_totals(history.course, totals, scope)
    usual = history.usual_counts(summed)
    if one_sided:
        high = options.direction == "high"
        beyond = summed.lower > usual if high else summed.upper < usual
        p = np.where(beyond, p_values(summed, ordinary, high), 1.0)
    else:
        p = np.minimum(2 * np.minimum(*(p_values(summed, ordinary, s) for s in (True, False))), 1)
    q = adjusted_p_values(np.where(summed.lower >= options.min_count, p, np.nan)[among])
    columns = {"count": exact_counts(summed), "usual": usual, "p_value": p}
    table = with_ids(total_ids(counts, totals, scope), columns)[among].assign(q_value=q)
    return table if options.fdr is None else table[q <= options.fdr]


def shared_findings(result: Result, options: TableOptions) -> dict[Scope, pd.DataFrame]:
    """The :func:`findings` of the fitted periods, on the options' side."""
    history, every = History.of(result), replace(options, fdr=None)
    tables, judged = {}, {}
    for scope in scopes_of(result.counts):
        table = tables[scope] = total_alerts(result, every, None, True, scope)
        summed = history.course.under(slice(1)).summed(history.totals(result.counts, scope))
        columns = {
            "alert": table["q_value"].to_numpy() <= (options.fdr or 0),
            "excess": summed.midpoint - table["usual"].to_numpy(),
        }
        judged[scope] = pd.DataFrame(columns, summed.position)
    return {scope: tables[scope][kept] for scope, kept in findings(judged).items()}
