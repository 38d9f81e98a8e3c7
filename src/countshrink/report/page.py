"""Put the report together."""

from __future__ import annotations

import base64
import hashlib
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from countshrink import output, plots
from countshrink.checks import predictive
from countshrink.checks.convergence import diagnostics, scalar_draws, verdict
from countshrink.checks.predictive import PredictiveCheck
from countshrink.decisions import masking
from countshrink.decisions.flags import strongest_first
from countshrink.decisions.options import TableOptions
from countshrink.decisions.signals import SignalRule, signal_table
from countshrink.describe import describe_fit
from countshrink.errors import CountshrinkWarning, InputError
from countshrink.explain.method import method, without_units
from countshrink.findings import findings
from countshrink.input.geometry import locate
from countshrink.plots.residuals import autocorrelation
from countshrink.plots.rows import Rows, has_population
from countshrink.report import words
from countshrink.report.table import as_json
from countshrink.result import Result

#: Past this many units, ranks are left out, and the predictive checks take fewer replicates.
_MANY = 20_000
#: Past this many, the checks are left out too: they hold every replicate in memory.
_MOST_CHECKED = 150_000


def _paragraphs(lines: Iterable[str], kind: str = "") -> str:
    return "".join(f'<p class="{kind}">{escape(line)}</p>' for line in lines)


def _figure(draw: Callable[..., Any], caption: str, size: tuple[float, float] = (5.6, 4.3)) -> str:
    """A plot as an SVG image. Its text stays text, so the browser's fonts serve any script."""
    figure, file = Figure(figsize=size, layout="constrained"), io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(ax=figure.subplots())
        crop = "tight" if size[0] > 6 else None
        figure.savefig(file, format="svg", dpi=150, bbox_inches=crop, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
    return (
        f'<figure class="{"wide" if crop else ""}"><img alt="{escape(caption.split(".")[0])}" '
        f'src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _structure_figures(
    rows: Rows, places: Any, where: dict[str, Any], shared: dict[str, Any]
) -> list[str]:
    """Those of space and time, none of which can leave masked rows out."""
    result, options, structure, parts = rows.result, rows.options, rows.counts.structure, []
    if structure is None or shared["mask_below"] is not None:
        return []
    if places is not None and structure.graph:
        chosen: dict[str, Any] = {"threshold": options.threshold, "direction": options.direction}
        draw = partial(plots.clusters, result, places, **chosen, **where)
        parts.append(_figure(draw, "The smooth surface. It is what neighbours share.", (9, 5.5)))
    if places is not None:
        draw = partial(plots.map, result, places, "departure", **where, **shared)
        parts.append(_figure(draw, "What stands out. White follows the smooth surface.", (9, 5.5)))
    if structure.calendar:
        draw = partial(plots.trends, result, ci_prob=options.ci_prob)
        parts.append(_figure(draw, "The shared trend, and the units that differ from it most."))
        draw = partial(plots.alerts, result, options.fdr or 0.05, direction=options.direction)
        parts.append(_figure(draw, "Alerts. Small counts scatter widely by chance alone."))
        draw = partial(plots.forecast, result, top=15, ci_prob=options.ci_prob)
        parts.append(_figure(draw, "The largest forecasts, at each unit's latest exposure."))
    return parts


def _figures(
    rows: Rows,
    places: Any,
    where: dict[str, Any],
    shared: dict[str, Any],
    signals: pd.DataFrame | None,
) -> str:
    result, parts = rows.result, []
    if not rows.shown.any():
        return _paragraphs(["Every fitted row is masked, so there is nothing to draw."])
    if not rows.has_baseline:
        draw = partial(plots.intervals, result, value="rate", **shared)
        return _figure(draw, "Rates. With no event anywhere, only their upper ends say anything.")
    if places is not None:
        draw = partial(plots.map, result, places, **where, **shared)
        caption = "Relative risk. Red is above the baseline."
        caption = "Standardised rates. Darker is higher." if rows.counts.reference else caption
        parts.append(_figure(draw, caption, (9, 5.5)))
    parts += _structure_figures(rows, places, where, shared)
    caption = f"The units that are most surely {rows.options.direction}."
    draw = partial(plots.intervals, result, **shared)
    if signals is not None and len(signals):
        caption = "The signals of highest EB05."
        draw = partial(draw, units=rows.counts.labels[signals.index[:15]])
    parts.append(_figure(draw, f"{caption} A long bar is an uncertain estimate."))
    spread = " and for the usual differences between units, so a flagged unit can be inside them"
    spread = spread if has_population(result) else " alone"
    captions: dict[Callable[..., Any], str] = {
        plots.shrinkage: "Raw and estimated rates. Units off the diagonal were pulled in.",
        plots.funnel: f"Counts against the baseline. The limits allow for chance{spread}.",
    }
    parts += [_figure(partial(plot, result, **shared), text) for plot, text in captions.items()]
    # Gaps between the ranks shown would place the masked rows.
    if shared["mask_below"] is None and signals is None and rows.shown.sum() <= _MANY:
        draw = partial(plots.ranks, result, top=10, ci_prob=rows.options.ci_prob)
        parts.append(_figure(draw, "Ranks by relative risk, and how far each could be out."))
    return "".join(parts)


def _diagnostics(
    result: Result,
    check: PredictiveCheck | None,
    places: Any,
    where: dict[str, Any],
    mask_below: int | None,
) -> str:
    lines, table = [without_units(verdict(result).text)], ""
    if check is not None:
        lines.append(words.predictive(check))
    elif has_population(result):
        lines.append(f"The predictive checks are left out past {_MOST_CHECKED:,} units.")
    else:
        lines.append("Raw rates fit no population, so there are no predictive checks.")
    if result.settings.sampler != "exact":
        frame = diagnostics(result).loc[list(scalar_draws(result))]
        if masking.exposes(result, mask_below):
            frame = frame.drop(columns=["mean", "sd"])
        table = frame.to_html(float_format="{:.4g}".format, na_rep="", border=0)
        table = f'<div class="scroll">{table}</div>'
    if check is None:
        return _paragraphs(lines) + table
    if mask_below is not None:
        lines.append("The checks' figures are left out, since they tally the small counts.")
        return _paragraphs(lines) + table
    if places is not None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", CountshrinkWarning)  # The map reports the join.
                moran = autocorrelation(result, check.pit, places, **where)[0]
                lines.append(words.spatial(moran, result.counts.structure))
        except (ImportError, InputError) as error:
            lines.append(str(error))
    captions: dict[Callable[..., Any], str] = {
        plots.rootogram: "How many units have each count. Most bars should end within their lines.",
        plots.pit: "Each count among its simulations. The bars should be roughly level.",
        plots.statistics: "Features of the data. A cross marks one that the model misses.",
    }
    figures = "".join(_figure(partial(plot, check), text) for plot, text in captions.items())
    return f'{_paragraphs(lines)}{table}<div class="figures">{figures}</div>'


def _ordered_table(rows: Rows, rule: SignalRule | None) -> pd.DataFrame:
    """By EB05, or else with the flagged rows first. Each row keeps its number as its index."""
    result, options, below = rows.result, rows.options, rows.mask_below
    if rule is None:
        order = strongest_first(rows.table, options.direction)
        return rows.table.iloc[np.append(order[rows.flagged[order]], np.flatnonzero(~rows.flagged))]
    if below is None:
        return signal_table(result, options, rule)
    table = signal_table(result, masking.options_for([result], below, options), rule)
    return masking.hide(table, below)


def write(
    result: Result,
    path: output.PathLike,
    options: TableOptions,
    *,
    title: str | None,
    places: pd.DataFrame | None,
    on: str | Sequence[str] | None,
    xy: tuple[str, str] | None,
    mask_below: int | None,
    rule: SignalRule | None,
) -> None:
    """See :meth:`countshrink.Fit.report`."""
    output.check_writable(path)
    if options.fdr is None:
        raise InputError("A report lists hotspots, so fdr must be between 0 and 1.")
    if places is not None:
        locate(places, xy)
    rows, where = Rows(result, mask_below, options), {"on": on, "xy": xy}
    table, signals = _ordered_table(rows, rule), None
    if rule is None:
        headline, finding = words.headline(rows), words.finding(rows)
    else:
        signals = table[table["signal"].to_numpy(bool, na_value=False)]
        headline = words.signal_headline(rows, signals)
        finding = words.signal_finding(rows, signals, rule)
    if mask_below is not None:
        masking.warn_of_leaks([result], table, mask_below)
    figures = _figures(rows, places, where, asdict(options) | {"mask_below": mask_below}, signals)
    check = None
    if has_population(result) and len(table) <= _MOST_CHECKED:
        check = predictive.check(result, 200 if len(table) > _MANY else None)
    per = None if options.per == 1 else options.per
    folder = files("countshrink.report")
    page, css, script = (
        (folder / f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    text = Template(page).substitute(
        title=escape(title or words.title(rows)),
        headline=escape(headline),
        finding=_paragraphs(words.alerts(result, check, mask_below is not None), "alert")
        + _paragraphs(finding + words.context(rows, mask_below))
        + _paragraphs(findings(result, options, mask_below is not None).lines),
        figures=figures,
        unit=escape(words.title(rows)),
        diagnostics=_diagnostics(result, check, places, where, mask_below),
        method=_paragraphs(method(result, options)),
        # With the seed, a refit for each guess at a masked count would match exactly.
        summary=escape(without_units(describe_fit(result, mask_below, not mask_below, per))),
        data=as_json(rows, table),
        css=css,
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with output.atomic(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "replace"))
