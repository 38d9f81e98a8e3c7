"""Which plots a sheet has, and what the page says of each. ``charts.js`` draws them.

A name ends before the words that say when, which the script adds.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.decisions.ranks import rank_table
from countshrink.plots.funnels import LIMITS, Funnel
from countshrink.plots.view import has_population
from countshrink.report.payload import Payload, numbers
from countshrink.report.subject import Subject

#: Past this many units, ranks are left out, and the predictive checks take fewer replicates.
MANY = 20_000
_TOP = 10

Chart = dict[str, Any]


def _axis(payload: Payload, values: Array, label: str, log: bool, also: Any = ()) -> dict[str, Any]:
    """It holds every period's values, so that periods compare, and some values ``also``."""
    held = np.append(values[~payload.sheet.counts.masked], also)
    held = held[np.isfinite(held)]
    ends = held[held > 0] if log else held
    return {
        "key": payload.series(values),
        "label": label,
        "log": log,
        "ends": numbers([ends.min(), ends.max()] if len(ends) else [1, 1]),
        "zero": bool(log and (held == 0).any()),
    }


def _intervals(payload: Payload, rows: Subject) -> Chart:
    options, counts = rows.options, rows.counts
    value = rows.lead if rows.has_baseline else "rate"
    estimate, label = rows.estimate(value), f"{rows.label(value)}, with {rows.percent} range"
    baseline = rows.baseline_rates * rows.rate_scale
    if value == "relative_risk" or rows.rule:
        baseline = np.ones(len(counts))
    limit = options.threshold * baseline
    limit_name = "Baseline" if options.threshold == 1 else f"{options.threshold:g} times baseline"
    name, unflagged = f"Most surely {options.direction}", "Nearest to a flag"
    caption = "A long bar is an uncertain estimate."
    if rows.rule:
        estimate = np.array([rows[key] for key in ("ebgm", "eb05", "eb95")])
        label, name = "EBGM, from EB05 to EB95", "The signals of highest EB05"
        limit, limit_name = rows.rule.min_eb05 * baseline, "The EB05 that a signal passes"
    elif not rows.has_baseline:
        unflagged, caption = "Rates", "With no event anywhere, only their upper ends say anything."
    high = options.direction == "high" or bool(rows.rule)
    ends = estimate if rows.rule or not rows.has_baseline else rows.estimate("relative_risk")
    return {
        "kind": "list",
        "name": name,
        "unflagged": unflagged,
        "caption": caption,
        "order": {"key": payload.series(ends[1 if high else 2]), "falling": high},
        "bars": [*map(payload.series, estimate)],
        "label": label,
        "log": not counts.has_trials,
        "limit": {"key": payload.series(limit), "name": limit_name},
    }


def _funnel(payload: Payload, rows: Subject) -> Chart:
    funnel = Funnel.of(rows)
    x = _axis(payload, funnel.size, funnel.size_label, log=True)
    grid = np.geomspace(x["ends"][0] / 1.2, x["ends"][1] * 1.2, 36)
    # The population is one of rows, and a unit's total varies less than those do.
    spread = has_population(rows.result) and payload.sheet.kind == "rows"
    limits = funnel.limits(grid, spread)
    lines = [
        {"name": name, "x": numbers(grid), "y": numbers(curve), "look": look}
        for name, look, pair in zip(LIMITS, ("dashed", "dotted"), limits, strict=True)
        for curve in pair
    ]
    lines.append({"name": "Baseline", "x": numbers(grid[[0, -1]]), "y": [funnel.centre] * 2})
    allowed = " alone, so units that truly differ lie outside them"
    if spread:
        allowed = (
            " and for the usual differences between units, so a flagged unit can be inside them"
        )
    log = not rows.counts.has_trials
    return {
        "kind": "scatter",
        "name": f"{'Counts' if funnel.across == 1 else f'Raw {rows.rate}s'} against the baseline",
        "caption": f"The limits allow for chance{allowed}.",
        "x": x,
        "y": _axis(payload, funnel.raw[0], funnel.raw_label, log, funnel.held(limits)),
        "lines": lines,
    }


def _diagonal(x: dict[str, Any], name: str) -> list[dict[str, Any]]:
    low, high = x["ends"]
    return [{"name": name, "x": [low / 2, high * 2], "y": [low / 2, high * 2]}]


def _shrinkage(payload: Payload, rows: Subject) -> Chart:
    reference, log = rows.counts.reference, not rows.counts.has_trials
    value = "std_rate" if reference else "rate"
    raw = rows.raw(rows.counts.every_row.exposure / rows.rate_scale)[0]
    rate = rows.estimate(value)[0]
    unshrunk = "The same, with no shrinkage" if reference else rows.label("raw_rate")
    x = _axis(payload, raw, unshrunk, log, rate[rows.shown])
    return {
        "kind": "scatter",
        "name": f"Raw and estimated {rows.rate}s",
        "caption": "Units off the diagonal had little data, and were pulled in.",
        "x": x,
        "y": _axis(payload, rate, rows.label(value), log, raw[raw > 0]),
        "lines": _diagonal(x, "No shrinkage"),
    }


def _ranks(payload: Payload, rows: Subject) -> Chart:
    table = rank_table(rows.result, _TOP, rows.options.ci_prob, "relative_risk")
    return {
        "kind": "list",
        "name": f"Ranks by {'odds ratio' if rows.counts.has_trials else 'relative risk'}",
        "caption": f"A bar shows how far each could be out. "
        f"Beside it is its chance of the top {_TOP}.",
        "order": {"key": payload.series(table["rank"] - table["prob_top"] / 2)},
        "bars": [payload.series(table[key]) for key in ("rank", "rank_lower", "rank_upper")],
        "label": f"Rank of {rows.counts.fitted.sum():,} (1 is highest), with {rows.percent} range",
        "log": True,
        "chance": payload.series(table["prob_top"]),
    }


def _forecasts(subject: Subject) -> Chart:
    return {
        "kind": "list",
        "name": "The largest forecasts",
        "when": f" for {subject.next_period}",
        "caption": "They are numbers, not rates, and take each unit's size to stay put.",
        "order": {"key": "forecast", "falling": True},
        "bars": ["forecast", "forecast_lower", "forecast_upper"],
        "label": f"{subject.number_of}, with {subject.percent} range",
        "log": False,
    }


def _against_usual(payload: Payload, subject: Subject) -> Chart:
    sheet, name = payload.sheet, subject.spell(subject.counts.count_name)
    x = _axis(payload, sheet["usual"], f"Usual number of {name}", log=True)
    return {
        "kind": "scatter",
        "name": "Counts against their usual level",
        "caption": "Small counts scatter widely by chance alone.",
        "x": x,
        "y": _axis(payload, sheet["count"], f"Observed number of {name}", True, x["ends"]),
        "lines": _diagonal(x, "As usual"),
    }


def charts_of(subject: Subject, payload: Payload) -> list[Chart]:
    """In the page's order."""
    sheet, rows = payload.sheet, payload.sheet.view
    if rows is None:
        charts = [_against_usual(payload, subject)]
    elif not rows.shown.any():
        charts = []
    elif not rows.has_baseline:
        charts = [_intervals(payload, rows)]
    else:
        charts = [draw(payload, rows) for draw in (_intervals, _funnel, _shrinkage)]
        ranked = rows.options.direction == "high" and not (rows.rule or rows.calendar)
        if ranked and rows.shown.sum() <= MANY:
            charts.append(_ranks(payload, rows))
        if sheet.kind == "units":
            charts.append(_forecasts(subject))
    return charts


def risks_of(payload: Payload) -> list[str] | None:
    """The keys of each period's relative risk and its range, which draw a unit's fitted course."""
    sheet = payload.sheet
    if sheet.view is None or sheet.counts.calendar is None:
        return None
    return [*map(payload.series, sheet.view.estimate("relative_risk"))]
