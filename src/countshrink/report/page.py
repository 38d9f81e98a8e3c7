"""Put the report together."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd

from countshrink.data.placing.geometry import locate
from countshrink.decisions.covariates import checked_steps
from countshrink.decisions.options import TableOptions
from countshrink.decisions.signals import SignalRule
from countshrink.errors import InputError, keeping_warnings
from countshrink.explain.nouns import checked_nouns
from countshrink.fitting.sampling import masked_result
from countshrink.io.files import PathLike, atomic, check_writable
from countshrink.report import comparison, opening, table, technical
from countshrink.report.canvas import Canvas
from countshrink.report.figures import figures
from countshrink.report.subject import Subject
from countshrink.result import Result

_SCRIPTS = ("rows.js", "plots.js", "table.js", "download.js")


def _json(value: Any) -> str:
    """As JSON that cannot end its script element."""
    return json.dumps(value, separators=(",", ":")).replace("<", r"\u003c")


def _section(subject: Subject, name: str, heading: str, lines: list[str]) -> str:
    body = subject.paragraphs(lines)
    return f'<section id="{name}"><h2>{subject.html(heading)}</h2>{body}</section>' * bool(lines)


def _explanations(subject: Subject) -> str:
    structure = subject.counts.structure
    kinds = ["clusters"] * bool(structure and structure.graph)
    kinds += ["trends", "alerts"] * bool(subject.calendar)
    heading = " and ".join(filter(None, [", ".join(kinds[:-1]), *kinds[-1:]])).capitalize()
    terms = [
        "A cluster is a set of neighbours that are high or low together. A unit's smooth relative "
        "risk is the multiple of the baseline that it shares with those around it."
    ] * ("clusters" in kinds)
    terms += ["An alert is one period that leaves a unit's usual level."] * ("alerts" in kinds)
    patterns = subject.findings + terms
    return (
        _section(subject, "patterns", heading, patterns)
        + _section(
            subject, "baseline", "What each unit is compared with", comparison.comparison(subject)
        )
        + _section(
            subject,
            "covariates",
            f"What goes with the {subject.rate}",
            comparison.covariates(subject),
        )
    )


@keeping_warnings()
def write(
    result: Result,
    path: PathLike,
    options: TableOptions,
    *,
    title: str | None,
    nouns: str | Mapping[str, str] | None,
    places: pd.DataFrame | None,
    on: str | Sequence[str] | None,
    xy: tuple[str, str] | None,
    mask_below: int | None,
    step: Mapping[str, float] | None,
    rule: SignalRule | None,
) -> None:
    """See :meth:`countshrink.Fit.report`."""
    check_writable(path)
    if options.fdr is None:
        raise InputError("A report lists hotspots, so fdr must be between 0 and 1.")
    if places is not None:
        locate(places, xy)
    nouns = checked_nouns(nouns)
    steps = checked_steps(result.counts, step)
    result = masked_result(result, mask_below)
    subject = Subject(result, options, rule, nouns, steps, places is not None)
    canvas = Canvas(subject)
    where = {"on": on, "xy": xy}
    drawn = figures(canvas, places, where)
    checks = technical.run_checks(subject, places, where)
    alerts = opening.warnings(subject, checks.predictive, checks.neighbours_alike)
    folder = files("countshrink.report")
    name = Path(path).stem
    script = "".join((folder / file).read_text("utf-8") for file in _SCRIPTS)
    script = f'"use strict";\n{script}'
    structure = subject.counts.structure
    units = (
        structure.unit_of[subject.ordered.index].tolist()
        if structure and subject.calendar
        else None
    )
    text = Template((folder / "report.html").read_text("utf-8")).substitute(
        title=escape(title) if title else subject.html(opening.title(subject)),
        measure=subject.html(opening.title(subject)),
        noun=escape(subject.nouns.one),
        warnings=subject.paragraphs(alerts, "alert"),
        finding=opening.finding(subject),
        explanations=_explanations(subject),
        figures=drawn,
        workbook=table.workbook_link(subject, name),
        glossary=table.glossary(subject),
        technical=technical.section(canvas, checks),
        data=_json(table.as_data(subject)),
        layout=_json({"layers": canvas.layers, "units": units, "file": name}),
        css=(folder / "report.css").read_text("utf-8"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with atomic(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "replace"))
