"""Which plots the report has, and what it says of each."""

from __future__ import annotations

from dataclasses import asdict
from functools import partial
from typing import Any

from countshrink import plots
from countshrink.plots.view import has_population
from countshrink.report.canvas import Canvas

#: Past this many units, ranks are left out, and the predictive checks take fewer replicates.
MANY = 20_000


def _of_structure(
    canvas: Canvas, places: Any, where: dict[str, Any], shared: dict[str, Any]
) -> str:
    """Those of space and time."""
    subject, text = canvas.subject, ""
    result, options, structure = subject.result, subject.options, subject.counts.structure
    if structure is None:
        return ""
    if places is not None and structure.graph:
        chosen: dict[str, Any] = {"threshold": options.threshold, "direction": options.direction}
        draw = partial(plots.clusters, result, places, **chosen, **where)
        caption = "The regional pattern. It is what neighbours share, with any clusters outlined."
        text += canvas.figure(draw, caption, wide=True)
    if places is not None:
        draw = partial(plots.map, result, places, "departure", **where, **shared)
        caption = "What stands out. White follows the pattern of the units around or like it."
        text += canvas.figure(draw, caption, wide=True)
    if structure.calendar:
        draw = partial(plots.trends, result, ci_prob=options.ci_prob)
        text += canvas.figure(draw, "The shared trend. The units that differ most are beside it.")
        draw = partial(plots.alerts, result, options.fdr or 0.05, direction=options.direction)
        caption = "Alerts. A usual count follows the unit's other periods and any season."
        text += canvas.figure(draw, f"{caption} Small counts scatter widely by chance alone.")
        draw = partial(plots.forecast, result, top=15, ci_prob=options.ci_prob)
        text += canvas.figure(
            draw, "The largest forecasts. They take each unit's size to stay put."
        )
    return text


def figures(canvas: Canvas, places: Any, where: dict[str, Any]) -> str:
    """The plots of units."""
    subject, text = canvas.subject, ""
    result, options = subject.result, subject.options
    shared: dict[str, Any] = asdict(options)
    if not subject.shown.any():
        return subject.paragraphs(["Every fitted row is masked, so there is nothing to draw."])
    if not subject.has_baseline:
        draw = partial(plots.intervals, result, value="rate", **shared)
        return canvas.figure(
            draw, "Rates. With no event anywhere, only their upper ends say anything."
        )
    if places is not None:
        caption = "Relative risk. Red is above the baseline, and blue is below."
        caption = "Standardised rates. Darker is higher." if subject.counts.reference else caption
        if subject.lead == "rate":
            caption = f"Estimated {subject.rate}s. Darker is higher."
        text += canvas.figure(partial(plots.map, result, places, **where, **shared), caption, True)
    text += _of_structure(canvas, places, where, shared)
    caption = f"The units that are most surely {options.direction}."
    if not subject.flagged.any():
        caption = "The units that come nearest to a flag."
    draw = partial(plots.intervals, result, **shared)
    if subject.rule and (signal := subject.ordered["signal"].to_numpy(bool, na_value=False)).any():
        caption = "The signals of highest EB05."
        draw = partial(draw, units=subject.counts.labels[subject.ordered.index[signal][:15]])
    text += canvas.figure(draw, f"{caption} A long bar is an uncertain estimate.")
    spread = " and for the usual differences between units, so a flagged unit can be inside them"
    spread = spread if has_population(result) else " alone"
    drawn = f"Raw {subject.rate}s" if subject.lead == "rate" and not subject.calendar else "Counts"
    caption = f"{drawn} against the baseline. The limits allow for chance{spread}."
    text += canvas.figure(partial(plots.funnel, result, **shared), caption)
    caption = (
        f"Raw and estimated {subject.rate}s. Units off the diagonal had little data, and were "
        "pulled in."
    )
    text += canvas.figure(partial(plots.shrinkage, result, **shared), caption)
    ranked = subject.rule is None and options.direction == "high"
    if ranked and subject.shown.sum() <= MANY:
        draw = partial(plots.ranks, result, top=10, ci_prob=options.ci_prob)
        by = "odds ratio" if subject.counts.has_trials else "relative risk"
        text += canvas.figure(draw, f"Ranks by {by}. A bar shows how far each could be out.")
    return text
