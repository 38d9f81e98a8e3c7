"""Alerts in words. A rise that a region or the whole table shares is one finding."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from countshrink.common.messages import counted, shown
from countshrink.data.counts import Counts
from countshrink.decisions.alerts import shared_findings
from countshrink.decisions.monitoring import Monitoring
from countshrink.decisions.patterns import Patterns
from countshrink.explain.periods import time_span
from countshrink.surveillance.history import Scope

#: So many of each are named: in the fitted periods, and in monitored ones.
_NAMED, _NAMED_IF_NEW = 3, 10


def against_usual(row: pd.Series, counts: Counts) -> str:
    """A row's count beside its usual one."""
    count = "some" if pd.isna(row["count"]) else f"{row['count']:,.13g}"
    usual = f"{row['usual']:,.0f}" if row["usual"] >= 10 else f"{row['usual']:.2g}"
    return f"{count} {counts.count_name} against a usual {usual}"


def _shared(counts: Counts, found: Mapping[Scope, pd.DataFrame], side: str, most: int) -> list[str]:
    """``found`` has the totals that are the finding of their period."""
    structure = counts.structure
    assert structure is not None
    columns = structure.periods.columns
    parts = []
    for scope, table in found.items():
        if len(table):
            # A total's ids are its group, if it has one, and then its period.
            periods = table.iloc[:, int(scope is not True) :].iloc[:, : len(columns)]
            when = structure.labels_of(periods.set_axis(columns, axis=1)).to_numpy()
            levels = [f"{shown(scope)} {shown(name)}" for name in table.iloc[:, 0]]
            where = "The whole table" if scope is True else levels
            parts.append(table[["count", "usual", "p_value"]].assign(where=where, when=when))
    if not parts:
        return []
    table = pd.concat(parts, ignore_index=True)
    lines = [f"Totals that lie {side} their usual level: {len(table):,}."]
    for _, row in table.nsmallest(most, "p_value").sort_index().iterrows():
        lines.append(f"  {row['where']} in {shown(row['when'])}: {against_usual(row, counts)}.")
    return lines


def _rows(counts: Counts, table: pd.DataFrame, most: int) -> list[str]:
    return [
        f"  {shown(counts.row_names[k])}: {against_usual(table.loc[k], counts)}."
        for k in table.index[:most]
    ]


def alert_lines(patterns: Patterns) -> list[str]:
    """Of the fitted periods."""
    result, options = patterns.result, patterns.options
    counts = result.counts
    table = patterns.alerts
    order = np.lexsort((-np.abs(np.log(table["departure"])), table["q_value"].round(6)))
    return [
        *_shared(counts, shared_findings(result, options), options.side, _NAMED),
        f"Alerts: {len(table):,} of {counts.fitted.sum():,} rows lie {options.side} their unit's "
        f"usual level{time_span(counts)}, at a false-discovery rate of "
        f"{(options.fdr or 0) * 100:g}%.",
        *_rows(counts, table.iloc[order], _NAMED),
    ]


def monitoring_lines(monitoring: Monitoring) -> list[str]:
    """Of monitored periods, with the latest rows first."""
    counts, table = monitoring.counts, monitoring.rows
    structure = counts.structure
    assert structure is not None
    periods = structure.period_labels.loc[np.unique(structure.position_of[counts.fitted])]
    first, last = map(shown, periods.iloc[[0, -1]])
    span = f"from {first} to {last}" if len(periods) > 1 else last
    alerts = table[table["alert"].fillna(False)]
    order = np.lexsort((alerts["p_value"], -structure.position_of[alerts.index]))
    totals = {
        scope: monitoring.totals(scope)[found] for scope, found in monitoring.findings.items()
    }
    in_last = (structure.position_of[alerts.index] == periods.index[-1]).sum()
    return [
        f"Monitored {counted(len(periods), 'period')}, {span}, each against those before it.",
        *_shared(counts, totals, "above", _NAMED_IF_NEW),
        f"Alerts: {len(alerts):,} of {counts.fitted.sum():,} rows pass their limit"
        + f", with {in_last:,} in {last}" * (len(periods) > 1)
        + f". With no outbreak, at most {monitoring.fdr * 100:g}% of periods have any alert.",
        *_rows(counts, alerts.iloc[order], _NAMED_IF_NEW),
    ]
