"""Clusters, trends, alerts and the next period in words, for the command and the report."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from countshrink.decisions.clusters import cluster_numbers, cluster_table
from countshrink.decisions.forecast import forecast_table
from countshrink.decisions.options import TableOptions
from countshrink.decisions.trends import alert_table, trend_table
from countshrink.input.messages import listing, shown
from countshrink.input.periods import period_text
from countshrink.result import Result

_NAMED, _CLUSTER_PROB = 3, 0.95


class Findings(NamedTuple):
    """Sentences, and columns with a value for each of the table's rows."""

    lines: list[str]
    columns: dict[str, pd.Series | np.ndarray]


def _clusters(result: Result, options: TableOptions) -> Findings:
    arguments = result, options.threshold, _CLUSTER_PROB, options.direction
    table, numbers = cluster_table(*arguments, options.ci_prob), cluster_numbers(*arguments)[0]
    side = f"{'above' if options.direction == 'high' else 'below'} {options.threshold:g}"
    lines = [f"Clusters: none. No unit's smooth relative risk is surely {side}."]
    if len(table):
        lines = [
            f"Clusters: {len(table):,}, with {table['size'].sum():,} of {len(numbers):,} units. "
            f"With probability {_CLUSTER_PROB:.0%}, all have a smooth relative risk {side}."
        ]
    for row in table.head(_NAMED).to_dict("records"):
        count = "" if np.isnan(row["count"]) else f"{row['count']:,.0f} "
        lines.append(
            f"  Cluster {row['cluster']} has {count or 'some '}{result.counts.count_name} against "
            f"a baseline of {row['baseline_count']:,.0f}, and a relative risk of "
            f"{row['relative_risk']:.3g}: {listing(row['units'], _NAMED)}."
        )
    by_row = pd.Series(numbers[result.structure_with("spatial").unit_of], dtype="Int64")
    return Findings(lines, {"cluster": by_row.mask(by_row == 0)})


def _change(row: pd.Series, name: str = "change", ends: str = "change") -> str:
    values = row[[name, f"{ends}_lower", f"{ends}_upper"]]
    return "{}% ({}% to {}%)".format(
        *(format(v, "+,.1f" if abs(v) >= 1 else "+.2g") for v in values)
    )


def _trends(result: Result, options: TableOptions) -> Findings:
    structure, table = result.structure_with("time"), trend_table(result, options.ci_prob)
    assert structure.calendar is not None
    lines = [
        f"Trend: all units share a change of {_change(table.iloc[0], 'shared_change', 'shared')} "
        f"per {shown(structure.calendar.length)}, with its {options.ci_prob * 100:g}% interval."
    ]
    for side, margin in (("above", table["own_lower"]), ("below", -table["own_upper"])):
        if len(sure := margin[margin > 0].sort_values(ascending=False).index):
            named = (f"{shown(structure.units[k])}, {_change(table.iloc[k])}" for k in sure[:2])
            lines.append(
                f"  Units with a change clearly {side} that: {len(sure):,}. {'; '.join(named)}."
            )
    names = ("change", "change_lower", "change_upper")
    return Findings(lines, {name: table[name].to_numpy()[structure.unit_of] for name in names})


def _alerts(result: Result, options: TableOptions) -> Findings:
    table = alert_table(result, options, None, one_sided=True).sort_values("q_value", kind="stable")
    lines = [
        f"Alerts: {len(table):,} of {len(result.data):,} rows lie "
        f"{'above' if options.direction == 'high' else 'below'} their unit's own course, at a "
        f"false-discovery rate of {(options.fdr or 0) * 100:g}%."
    ]
    for k, row in table.head(_NAMED).iterrows():
        count = (
            "" if np.isnan(row["count"]) else f"{row['count']:,.13g} {result.counts.count_name}, "
        )
        lines.append(
            f"  {shown(result.counts.labels[k])}: {count}a rate of {row['departure']:.3g} times "
            "that course."
        )
    return Findings(lines, {"alert": np.isin(np.arange(len(result.counts)), table.index)})


def _forecast(result: Result, options: TableOptions) -> Findings:
    structure = result.structure_with("time")
    table = forecast_table(result, None, None, None, options.ci_prob)
    assert structure.calendar is not None
    period = period_text(table[structure.calendar.name]).iloc[0]
    largest = table["forecast"].idxmax()
    middle, low, high = table.loc[largest, ["forecast", "forecast_lower", "forecast_upper"]]
    line = (
        f"Forecast for {shown(period)}, at each unit's latest exposure: about "
        f"{table['forecast'].sum():,.0f} {result.counts.count_name} in all, and most in "
        f"{shown(structure.units[largest])}, {middle:,.0f} ({low:,.0f} to {high:,.0f})."
    )
    columns: dict[str, pd.Series | np.ndarray] = {}
    for name in ("forecast", "forecast_lower", "forecast_upper"):
        columns[name] = np.full(len(result.counts), np.nan)
        columns[name][structure.latest_rows()] = table[name]
    return Findings([line], columns)


def findings(result: Result, options: TableOptions) -> Findings:
    """All that a model of space or time adds. A unit's forecast stands in its latest row."""
    structure = result.counts.structure
    if structure is None or not (structure.graph or structure.calendar):
        return Findings([], {})
    parts = [_clusters] * bool(structure.graph)
    parts += [_trends, _alerts, _forecast] * bool(structure.calendar)
    found = [part(result, replace(options, fdr=options.fdr or 0.05)) for part in parts]
    columns = {name: values for one in found for name, values in one.columns.items()}
    return Findings([line for one in found for line in one.lines], columns)
