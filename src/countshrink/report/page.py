"""Put the report together."""

from __future__ import annotations

import base64
import hashlib
import io
import json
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
from countshrink.decisions.contrasts import signal_table
from countshrink.decisions.table import TableOptions
from countshrink.describe import describe_fit
from countshrink.errors import CountshrinkWarning, InputError
from countshrink.findings import findings
from countshrink.input.geometry import locate
from countshrink.plots.residuals import autocorrelation
from countshrink.plots.rows import Rows, has_population
from countshrink.report import words
from countshrink.result import Result

#: Past this many units, ranks are left out, and the predictive checks take fewer replicates.
_MANY = 20_000
#: Past this many, the checks are left out too: they hold every replicate in memory.
_MOST_CHECKED = 150_000
_NOT_SHOWN = ["rate_median", "rate_sd", "baseline_count", "rr_median", "rr_lower", "rr_upper"]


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


def _figures(rows: Rows, places: Any, where: dict[str, Any], shared: dict[str, Any]) -> str:
    result, parts = rows.result, []
    if not rows.shown.any():
        return _paragraphs(["Every fitted row is masked, so there is nothing to draw."])
    if not rows.has_baseline:
        draw = partial(plots.intervals, result, value="rate", **shared)
        return _figure(draw, "Rates. With no event anywhere, only their upper ends say anything.")
    if places is not None:
        draw = partial(plots.map, result, places, **where, **shared)
        parts.append(_figure(draw, "Relative risk. Red is above the baseline.", (9, 5.5)))
    parts += _structure_figures(rows, places, where, shared)
    end = "highest" if rows.options.direction == "high" else "lowest"
    spread = " and for the usual differences between units, so a flagged unit can be inside them"
    spread = spread if has_population(result) else " alone"
    captions: dict[Callable[..., Any], str] = {
        plots.intervals: f"The {end} units. A long bar is an uncertain estimate.",
        plots.shrinkage: "Raw and estimated rates. Units off the diagonal were pulled in.",
        plots.funnel: f"Counts against the baseline. The limits allow for chance{spread}.",
    }
    parts += [_figure(partial(plot, result, **shared), text) for plot, text in captions.items()]
    # Gaps between the ranks shown would place the masked rows.
    if shared["mask_below"] is None and rows.shown.sum() <= _MANY:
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
    lines, table = [words.without_units(verdict(result).text)], ""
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


def _data(rows: Rows, table: pd.DataFrame) -> str:
    """The table's columns, as JSON that cannot end its script element."""
    percent, first = f"{rows.options.ci_prob * 100:g}%", list(table.columns).index("count")
    names = {
        "count": rows.counts.count_name,
        "exposure": rows.counts.exposure_name,
        "rate_lower": f"{percent} from",
        "rate_upper": f"{percent} to",
        "prob_exceed": f"Chance over {rows.options.threshold:g}",
        "q_value": "q-value",
        "hotspot": "Flag",
        "smooth_rr": "Smooth relative risk",
        **{name: name.upper() for name in ("ebgm", "eb05", "eb95")},
    }
    columns = []
    for k, (key, column) in enumerate(table.drop(columns=_NOT_SHOWN).items()):
        name = str(key) if k < first else names.get(key, key.replace("_", " ").capitalize())
        values: list[Any]
        if k < first or key == "note":
            kind, values = "text", column.astype(str).tolist()
        elif key == "hotspot":
            word = "hotspot" if rows.options.direction == "high" else "low"
            kind, values = (
                "flag",
                np.where(column.to_numpy(bool, na_value=False), word, "").tolist(),
            )
        else:
            kind = {"count": "exact", "exposure": "size"}.get(key, "number")
            kind = "share" if key in ("prob_exceed", "q_value") else kind
            digits = {"exact": ".15g", "size": ".10g"}.get(kind, ".5g")
            finite = column.where(np.isfinite(column)).tolist()
            values = [float(format(value, digits)) if value == value else None for value in finite]
        columns.append({"name": name, "kind": kind, "values": values})
    return json.dumps(columns, separators=(",", ":")).replace("<", r"\u003c")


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
    signals: bool,
) -> None:
    """See :meth:`countshrink.Fit.report`."""
    output.check_writable(path)
    if options.fdr is None:
        raise InputError("A report lists hotspots, so fdr must be between 0 and 1.")
    if places is not None:
        locate(places, xy)
    rows, where = Rows(result, mask_below, options), {"on": on, "xy": xy}
    table = rows.table
    if signals and mask_below is None:
        table = signal_table(result, options)
    elif signals and mask_below is not None:
        safe = masking.options_for([result], mask_below, options)
        table = masking.hide(signal_table(result, safe), mask_below)
    if mask_below is not None:
        masking.warn_of_leaks([result], table, mask_below)
    figures = _figures(rows, places, where, asdict(options) | {"mask_below": mask_below})
    check = None
    if has_population(result) and len(table) <= _MOST_CHECKED:
        check = predictive.check(result, 200 if len(table) > _MANY else None)
    folder = files("countshrink.report")
    page, css, script = (
        (folder / f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    text = Template(page).substitute(
        title=escape(title or f"Rates of {words.measure(rows)}"),
        headline=escape(words.headline(rows)),
        finding=_paragraphs(words.alerts(result, check, mask_below is not None), "alert")
        + _paragraphs(words.finding(rows, mask_below))
        + _paragraphs(findings(result, options, mask_below is not None).lines),
        figures=figures,
        unit=escape(words.measure(rows)),
        diagnostics=_diagnostics(result, check, places, where, mask_below),
        method=_paragraphs(words.method(rows)),
        # With the seed, a refit for each guess at a masked count would match exactly.
        summary=escape(words.without_units(describe_fit(result, mask_below, seed=not mask_below))),
        data=_data(rows, table),
        css=css,
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with output.atomic(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "replace"))
