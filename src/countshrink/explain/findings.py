"""Clusters, trends, alerts and the next period in words, for the command and the report."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.messages import listing, option, shown
from countshrink.data.counts import Counts
from countshrink.data.placing.periods import Calendar
from countshrink.data.placing.structure import Structure
from countshrink.decisions.contrasts import outlier_table
from countshrink.decisions.flags import strongest_first
from countshrink.decisions.options import TableOptions
from countshrink.decisions.patterns import CLUSTER_PROB, Patterns
from countshrink.explain.alerts import alert_lines
from countshrink.explain.measures import compared_with, figure
from countshrink.explain.periods import time_span
from countshrink.models.igeh import IGEH
from countshrink.result import Result

#: So many of each are named.
_NAMED = 3


def cluster_title(patterns: Patterns) -> str:
    """How many clusters there are, and what makes one."""
    options, table = patterns.options, patterns.clusters
    risk = f"smooth relative risk{time_span(patterns.result.counts)}"
    limit = f"{options.side} {options.threshold:g}, against {compared_with(patterns.result)}"
    if table.empty:
        return f"Clusters: none. No unit's {risk} is surely {limit}."
    return (
        f"Clusters: {len(table):,}, with {table['size'].sum():,} of {len(patterns.cluster_of):,} "
        f"units. With probability {CLUSTER_PROB:.0%}, all have a {risk} {limit}."
    )


def cluster_figures(counts: Counts, row: Mapping[str, Any]) -> str:
    """What one row of :meth:`countshrink.Fit.clusters` has."""
    count = "some" if np.isnan(row["count"]) else f"{row['count']:,.0f}"
    return (
        f"{count} {counts.count_name}{time_span(counts)} against a baseline of "
        f"{row['baseline_count']:,.0f}, and a relative risk of {figure(row['relative_risk'])}"
    )


def _clusters(patterns: Patterns) -> list[str]:
    lines = [cluster_title(patterns)]
    for row in patterns.clusters.head(_NAMED).to_dict("records"):
        figures = cluster_figures(patterns.result.counts, row)
        names = listing(row.get("names", row["units"]), _NAMED)
        lines.append(f"  Cluster {row['cluster']} has {figures}: {names}.")
    return lines


def _change(row: pd.Series, name: str = "change", ends: str = "change") -> str:
    values = row[[name, f"{ends}_lower", f"{ends}_upper"]]
    middle, low, high = (format(value, "+,.1f" if abs(value) >= 1 else "+.2g") for value in values)
    return f"{middle}% ({low}% to {high}%)"


def _trends(counts: Counts, calendar: Calendar, patterns: Patterns) -> list[str]:
    table = patterns.trends
    shared = _change(table.iloc[0], "shared_change", "shared")
    lines = [
        f"Trend: all units share a change of {shared} per {shown(calendar.length)} in the "
        f"{'odds' if counts.has_trials else 'rate'}{time_span(counts)}, with its "
        f"{patterns.options.percent} interval."
    ]
    for side, margin in (("above", table["own_lower"]), ("below", -table["own_upper"])):
        if len(sure := margin[margin > 0].sort_values(ascending=False).index):
            named = (
                f"{shown(counts.names_by_unit[k])}, {_change(table.iloc[k])}" for k in sure[:2]
            )
            lines.append(
                f"  Units with a change clearly {side} that: {len(sure):,}. {'; '.join(named)}, "
                f"per {shown(calendar.length)}."
            )
    return lines


def _forecast(structure: Structure, counts: Counts, table: pd.DataFrame) -> str:
    period = structure.labels_of(table[:1]).iloc[0]
    largest, name = table["forecast"].idxmax(), counts.count_name
    middle, low, high = table.loc[largest, ["forecast", "forecast_lower", "forecast_upper"]]
    return (
        f"Forecast for {shown(period)}, as a number of {name} if each unit keeps its size: about "
        f"{table['forecast'].sum():,.0f} in all, and most in {shown(counts.names_by_unit[largest])}"
        f", with {middle:,.0f} {name} ({low:,.0f} to {high:,.0f})."
    )


def other_side_lines(result: Result, options: TableOptions) -> list[str]:
    """A proportion matters on either side, so outliers are named on the side that is not listed."""
    if not (result.counts.has_trials and isinstance(result.prior, IGEH)):
        return []
    other = replace(options, direction="low" if options.direction == "high" else "high")
    table = outlier_table(result, other, one_sided=True)
    if table.empty:
        return []
    rows = table.index[strongest_first(table, other.direction)]
    return [
        f"Outliers on the other side, far {other.side} the rest: {len(table):,}, "
        f"{listing(result.counts.row_names[rows], _NAMED)}. To list that side, give "
        f"{option('direction', other.direction)}."
    ]


def time_lines(patterns: Patterns) -> list[str]:
    """The trends, the alerts and the forecast."""
    counts = patterns.result.counts
    structure, calendar = counts.structure, counts.calendar
    if structure is None or calendar is None:
        return []
    forecast = _forecast(structure, counts, patterns.forecast)
    return [*_trends(counts, calendar, patterns), *alert_lines(patterns), forecast]


def finding_lines(result: Result, options: TableOptions) -> list[str]:
    """All that a model of space or time adds."""
    structure, patterns = result.counts.structure, Patterns.of(result, options)
    return (_clusters(patterns) if structure and structure.graph else []) + time_lines(patterns)
