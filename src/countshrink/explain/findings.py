"""Clusters, trends, alerts and the next period in words, for the command and the report."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.common.messages import listing, option, shown
from countshrink.data.counts import Counts
from countshrink.data.placing.periods import Calendar
from countshrink.data.placing.structure import Structure
from countshrink.decisions.clusters import cluster_table
from countshrink.decisions.contrasts import outlier_table
from countshrink.decisions.flags import strongest_first
from countshrink.decisions.options import TableOptions
from countshrink.decisions.patterns import CLUSTER_PROB, Patterns
from countshrink.explain.alerts import alert_lines
from countshrink.models.igeh import IGEH
from countshrink.result import Result

#: So many of each are named.
_NAMED = 3


def _clusters(result: Result, patterns: Patterns) -> list[str]:
    options = patterns.options
    limit = f"{options.side} {options.threshold:g}"
    table = cluster_table(
        result, options.threshold, CLUSTER_PROB, options.direction, options.ci_prob
    )
    if table.empty:
        return [f"Clusters: none. No unit's smooth relative risk is surely {limit}."]
    lines = [
        f"Clusters: {len(table):,}, with {table['size'].sum():,} of {len(patterns.cluster_of):,} "
        f"units. With probability {CLUSTER_PROB:.0%}, all have a smooth relative risk {limit}."
    ]
    for row in table.head(_NAMED).to_dict("records"):
        count = "some" if np.isnan(row["count"]) else f"{row['count']:,.0f}"
        lines.append(
            f"  Cluster {row['cluster']} has {count} {result.counts.count_name} against "
            f"a baseline of {row['baseline_count']:,.0f}, and a relative risk of "
            f"{row['relative_risk']:.3g}: {listing(row.get('names', row['units']), _NAMED)}."
        )
    return lines


def _change(row: pd.Series, name: str = "change", ends: str = "change") -> str:
    values = row[[name, f"{ends}_lower", f"{ends}_upper"]]
    middle, low, high = (format(value, "+,.1f" if abs(value) >= 1 else "+.2g") for value in values)
    return f"{middle}% ({low}% to {high}%)"


def _trends(counts: Counts, calendar: Calendar, patterns: Patterns) -> list[str]:
    table = patterns.trends
    change = "change in the odds" if counts.has_trials else "change"
    lines = [
        f"Trend: all units share a {change} of {_change(table.iloc[0], 'shared_change', 'shared')} "
        f"per {shown(calendar.length)}, with its {patterns.options.percent} interval."
    ]
    for side, margin in (("above", table["own_lower"]), ("below", -table["own_upper"])):
        if len(sure := margin[margin > 0].sort_values(ascending=False).index):
            named = (
                f"{shown(counts.names_by_unit[k])}, {_change(table.iloc[k])}" for k in sure[:2]
            )
            lines.append(
                f"  Units with a change clearly {side} that: {len(sure):,}. {'; '.join(named)}."
            )
    return lines


def _forecast(structure: Structure, counts: Counts, table: pd.DataFrame) -> str:
    period = structure.labels_of(table[:1]).iloc[0]
    largest = table["forecast"].idxmax()
    middle, low, high = table.loc[largest, ["forecast", "forecast_lower", "forecast_upper"]]
    return (
        f"Forecast for {shown(period)}, at each unit's latest exposure: about "
        f"{table['forecast'].sum():,.0f} {counts.count_name} in all, and most in "
        f"{shown(counts.names_by_unit[largest])}, {middle:,.0f} ({low:,.0f} to {high:,.0f})."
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


def finding_lines(result: Result, options: TableOptions) -> list[str]:
    """All that a model of space or time adds."""
    counts, structure = result.counts, result.counts.structure
    patterns = Patterns.of(result, options)
    lines = []
    if structure and structure.graph:
        lines += _clusters(result, patterns)
    if structure and structure.calendar:
        lines += _trends(counts, structure.calendar, patterns)
        lines += alert_lines(patterns)
        lines.append(_forecast(structure, counts, patterns.forecast))
    return lines
