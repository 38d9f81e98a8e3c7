"""Put the report together."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd

from countshrink.data.levels import levels_of
from countshrink.data.placing.geometry import locate
from countshrink.data.table import Table
from countshrink.decisions.covariates import checked_steps
from countshrink.decisions.monitoring import Monitoring
from countshrink.decisions.options import TableOptions
from countshrink.decisions.signals import SignalRule
from countshrink.errors import InputError, keeping_warnings
from countshrink.explain.nouns import checked_nouns
from countshrink.explain.periods import period_noun
from countshrink.fitting.refits import masked_result, rollup_of
from countshrink.io.files import PathLike, atomic, check_writable
from countshrink.report import comparison, maps, opening, sections, technical
from countshrink.report.charts import charts_of, risks_of
from countshrink.report.columns import glossary
from countshrink.report.finding import Finding
from countshrink.report.payload import Payload, as_json
from countshrink.report.sheets import Sheet, Sheets
from countshrink.report.subject import Subject
from countshrink.report.workbook import workbook_link
from countshrink.result import Result

#: They share one scope, in this order.
_SCRIPTS = (
    "d3",
    "data",
    "state",
    "figure",
    "charts",
    "course",
    "map",
    "table",
    "download",
    "start",
)


@dataclass(frozen=True, kw_only=True)
class Contents:
    """What a report has beside the table's options. See :meth:`countshrink.Fit.report`."""

    title: str | None = None
    nouns: str | Mapping[str, str] | None = None
    places: pd.DataFrame | None = None
    on: str | Sequence[str] | None = None
    xy: tuple[str, str] | None = None
    mask_below: int | None = None
    step: Mapping[str, float] | None = None
    rule: SignalRule | None = None
    #: Rows to monitor.
    new_rows: Table | None = None
    rollup: str | None = None
    by_period: bool = False
    against: Any = None


def _worded(subject: Subject, value: Any) -> Any:
    """Plots, with all that they say in the reader's nouns."""
    if isinstance(value, dict):
        return {key: _worded(subject, part) for key, part in value.items()}
    if isinstance(value, list):
        return [_worded(subject, part) for part in value]
    return subject.worded(value) if isinstance(value, str) else value


def _sheet_data(subject: Subject, sheet: Sheet, mapped: bool) -> dict[str, Any]:
    payload = Payload(subject, sheet)
    plots = {
        "charts": charts_of(subject, payload),
        "layers": maps.layers_of(payload) if mapped else [],
        "risks": risks_of(payload),
        "flagName": "Alert" if sheet.kind == "monitored" else subject.flag_name,
    }
    return payload.data() | _worded(subject, plots)


def _data(subject: Subject, sheets: Sheets, contents: Contents, file_name: str) -> dict[str, Any]:
    """All that the script has of the fit."""
    counts, places = subject.counts, contents.places
    data = {
        "file": file_name,
        "ids": [{"name": str(name), "values": ids.tolist()} for name, ids in sheets.ids.items()],
        "labels": None if counts.own_names is None else sheets.names.tolist(),
        "sheets": [_sheet_data(subject, sheet, places is not None) for sheet in sheets.every],
        "periods": [
            {
                "sheet": sheets.every.index(period.sheet),
                "start": period.span.start,
                "stop": period.span.stop,
                "label": period.label,
                "when": period.when,
                "position": period.position,
            }
            for period in sheets.periods
        ],
        "first": sheets.first,
    }
    if places is not None:
        data["map"] = maps.geometry(sheets.rows, places, contents.on, contents.xy)
    if counts.structure and counts.structure.graph:
        data["clusters"] = subject.patterns.cluster_of.tolist()
    if counts.calendar:
        data["time"] = {
            "name": period_noun(counts),
            "next": subject.next_period,
            "label": subject.label("raw_rate").removeprefix("Raw ")
            if counts.has_trials
            else subject.number_of,
            "per": subject.options.per if counts.has_trials else None,
            "percent": subject.percent,
        }
    return data


def _page(subject: Subject, contents: Contents, file_name: str) -> str:
    result, options = subject.result, subject.options
    monitoring = rollup = None
    if contents.rollup is not None:
        levels = levels_of(result.counts, contents.rollup)
        rollup = rollup_of(result, levels, contents.by_period, options, contents.against)
        rollup = replace(rollup, result=subject.renamed_fit(rollup.result))
    if contents.new_rows is not None:
        judged = options.fdr or 0, options.ci_prob, options.min_count
        monitoring = Monitoring.of(result, contents.new_rows, *judged)
        monitoring = replace(monitoring, counts=subject.renamed(monitoring.counts))
    sheets = Sheets(subject, monitoring)
    data = _data(subject, sheets, contents, file_name)
    checks = technical.run_checks(subject, contents.places, {"on": contents.on, "xy": contents.xy})
    warnings = opening.warnings(subject, checks.predictive, checks.neighbours_alike)
    findings = (Finding(subject, sheets, period).html() for period in sheets.periods)
    folder = files("countshrink.report")
    script = "".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    script = f'"use strict";\n{script}'
    compared = "What each unit is compared with", comparison.comparison(subject)
    explained = f"What goes with the {subject.rate}", comparison.covariates(subject)
    return Template((folder / "report.html").read_text("utf-8")).substitute(
        title=escape(contents.title) if contents.title else subject.html(opening.title(subject)),
        measure=subject.html(opening.title(subject)),
        noun=escape(subject.nouns.one),
        warnings=subject.paragraphs(warnings, "alert"),
        findings="".join(
            f"<div{' hidden' * (k != sheets.first)}>{text}</div>" for k, text in enumerate(findings)
        ),
        clusters=sections.clusters(subject),
        explanations=sections.monitored(subject, monitoring)
        + sections.regions(subject, rollup)
        + sections.over_time(subject)
        + sections.section(subject, "baseline", *compared)
        + sections.section(subject, "covariates", *explained),
        workbooks="".join(workbook_link(subject, sheet, file_name) for sheet in sheets.every),
        glossary=glossary(subject, sheets),
        technical=technical.section(subject, checks),
        data=as_json(data),
        css=(folder / "report.css").read_text("utf-8"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


@keeping_warnings()
def write(result: Result, path: PathLike, options: TableOptions, contents: Contents) -> None:
    """See :meth:`countshrink.Fit.report`."""
    check_writable(path)
    if options.fdr is None:
        raise InputError("A report lists hotspots, so fdr must be between 0 and 1.")
    if contents.places is not None:
        locate(contents.places, contents.xy)
    nouns = checked_nouns(contents.nouns)
    steps = checked_steps(result.counts, contents.step)
    result = masked_result(result, contents.mask_below)
    subject = Subject(result, options, contents.rule, nouns, steps, contents.places is not None)
    text = _page(subject, contents, Path(path).stem)
    with atomic(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "replace"))
