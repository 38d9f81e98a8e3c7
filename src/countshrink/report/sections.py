"""The parts of the page that hold for all periods: clusters, regions, trends and monitoring."""

from __future__ import annotations

from functools import partial
from html import escape

from countshrink import plots
from countshrink.common.messages import shown
from countshrink.decisions.monitoring import Monitoring
from countshrink.decisions.rollups import Rollup
from countshrink.explain import rollups
from countshrink.explain.alerts import monitoring_lines
from countshrink.explain.findings import (
    cluster_figures,
    cluster_title,
    other_side_lines,
    time_lines,
)
from countshrink.explain.periods import time_span
from countshrink.plots import watching
from countshrink.report.images import image
from countshrink.report.subject import Subject


def section(subject: Subject, name: str, heading: str, lines: list[str], more: str = "") -> str:
    """A heading, paragraphs and ``more``, or nothing if there is no line."""
    body = subject.paragraphs(lines) + more
    return f'<section id="{name}"><h2>{subject.html(heading)}</h2>{body}</section>' * bool(lines)


def clusters(subject: Subject) -> str:
    """A button for each, which the script answers with its units."""
    structure = subject.counts.structure
    if structure is None or structure.graph is None:
        return ""
    buttons = "".join(
        f'<li><button data-cluster="{row["cluster"]}"><strong>Cluster {row["cluster"]}</strong> '
        f"{row['size']:,} {escape(subject.nouns.counted(row['size']))}</button>"
        f"<span hidden>Cluster {row['cluster']} has "
        f"{subject.html(cluster_figures(subject.counts, row))}.</span></li>"
        for row in subject.patterns.clusters.to_dict("records")
    )
    meaning = (
        "A cluster is a set of neighbours that are high or low together. A unit's smooth relative "
        "risk is the multiple of the baseline that it shares with those around it."
    )
    meaning += " Choose one to list its units and outline them." * bool(buttons)
    said = subject.paragraphs([cluster_title(subject.patterns), meaning])
    return (
        f'<div id="clusters" class="grade">{said}<ul>{buttons}</ul>'
        '<div id="members" role="status"></div></div>'
    )


def regions(subject: Subject, rollup: Rollup | None) -> str:
    """A rollup's figures, and its widest gap."""
    if rollup is None:
        return ""
    headings = {
        "count": subject.counts.count_name,
        "estimate": "Estimate",
        "rel. risk": "Times baseline",
        "its interval": "Its range",
        f"{subject.percent} interval": f"{subject.percent} range",
    }
    table = rollups.figures(rollup).rename(columns=headings).to_html(border=0)
    lines = [rollups.title(rollup), *rollups.gap_lines(rollup)]
    more = f'<div class="scroll" tabindex="0">{table}</div>'
    return section(subject, "regions", f"By {shown(rollup.levels.name)}", lines, more)


def over_time(subject: Subject) -> str:
    """Trends, alerts and the forecast."""
    if not subject.calendar:
        return ""
    result, options, span = subject.result, subject.options, time_span(subject.counts)
    trends = partial(plots.trends, result, ci_prob=options.ci_prob)
    alerts = partial(plots.alerts, result, options.fdr or 0.05, direction=options.direction)
    figures = image(subject, trends, "The shared trend. The units that differ most are beside it.")
    figures += image(
        subject,
        alerts,
        "Alerts. An alert is one period that leaves a unit's usual level, which follows its other "
        "periods and any season. Small counts scatter widely by chance alone.",
    )
    lines = time_lines(subject.patterns) + other_side_lines(result, options)
    more = f'<div class="figures">{figures}</div>'
    return section(subject, "patterns", f"Trends and alerts{span}", lines, more)


def monitored(subject: Subject, monitoring: Monitoring | None) -> str:
    """All the monitored periods together."""
    if monitoring is None:
        return ""
    caption = "All units together. Each period is judged on those before it."
    more = (
        f'<div class="figures">{image(subject, partial(watching.draw, monitoring), caption)}</div>'
    )
    return section(subject, "monitored", "Monitoring", monitoring_lines(monitoring), more)
