"""The report's table: its columns and what they mean, as data for its script and as a workbook."""

from __future__ import annotations

import base64
import re
import tempfile
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.messages import shown
from countshrink.decisions.signals import SignalRule
from countshrink.explain.glossary import definitions
from countshrink.explain.summary import about_sections
from countshrink.io.tables import write_table
from countshrink.io.workbooks import About
from countshrink.report.subject import Subject

#: Past this many rows, a workbook inside the page would be slow to write.
_MOST_IN_A_WORKBOOK = 5000
_KINDS = {"count": "exact", "exposure": "size", "population": "size", "cluster": "exact"}
_KINDS |= dict.fromkeys(["prob_exceed", "p_value", "q_value"], "share")
_KINDS |= {"grade": "flag", "signal": "flag", "alert": "text", "note": "text"}


class Column(NamedTuple):
    """A column's key in the fit's table, its heading, and any meaning of its own."""

    key: str
    name: str
    meaning: str = ""


def _lead(subject: Subject) -> list[Column]:
    """The figure that the page leads with, and its range."""
    counts, percent = subject.counts, subject.percent
    key = "rate"
    start = "rate"
    name = "Ratio" if counts.expected else subject.rate.capitalize()
    if counts.reference:
        key, start, name = "std_rate", "std", "Standardised rate"
    adjusted = f", adjusted for {', '.join(counts.reference.labels)}" if counts.reference else ""
    holds = f"the range that holds the true {name.lower()} with {percent} certainty."
    return [
        Column(key, name, f"The best estimate of the {subject.measure}{adjusted}."),
        Column(f"{start}_lower", f"{percent} from", f"The low end of {holds}"),
        Column(f"{start}_upper", f"{percent} to", f"The high end of {holds}"),
    ]


def _with_range(column: Column, start: str, percent: str) -> list[Column]:
    ends = {"lower": "from", "upper": "to"}.items()
    return [
        column,
        *(Column(f"{start}_{k}", f"{start.capitalize()}, {percent} {to}") for k, to in ends),
    ]


def _columns(subject: Subject) -> list[Column]:
    """In the order of a narrow screen, where only the first few are in sight."""
    counts, options, percent = subject.counts, subject.options, subject.percent
    lead, *ends = _lead(subject)
    count = Column("count", counts.count_name)
    flag = Column("grade", "Flag", "Whether the row is flagged, and how surely, as at the top.")
    people = counts.reference.population if counts.reference else counts.exposure_name
    size = Column("population", people) if counts.reference else Column("exposure", people)
    if not counts.expected:
        size = size._replace(meaning="The size that the count is set against, as given.")
    found = [lead, flag, count, *ends]
    if subject.rule:
        ratios = (Column(key, key.upper()) for key in ("ebgm", "eb95", "prr", "ror", "ic", "ic025"))
        found = [Column("eb05", "EB05"), Column("signal", "Signal"), count, *ratios, lead]
    found += [
        Column("baseline_count", "Expected at baseline"),
        Column("baseline", "Own baseline", f"The row's baseline, on the scale of '{lead.name}'."),
        Column(
            "relative_risk",
            "Times baseline",
            "The estimate over the row's baseline, also called the relative risk.",
        ),
        size,
    ]
    if counts.standard_mix:
        found += _with_range(Column("std_rate", f"Standardised {subject.rate}"), "std", percent)
    if counts.reference:
        found += _with_range(Column("direct_rate", "Classical direct rate"), "direct", percent)
    elif not subject.rule:
        raw = f"Raw {lead.name.lower()}"
        found.append(Column("raw_rate", raw, "The count over that size, with no steadying."))
    if not subject.rule:
        chance = f"Chance over {options.threshold:g} times baseline".replace(" 1 times", "")
        found += [
            Column("prob_exceed", chance),
            Column("p_value", "p-value"),
            Column(
                "q_value",
                "q-value",
                "The share of false flags to expect if the list were made just long enough to "
                "include this row.",
            ),
        ]
    found += [
        Column("smooth_rr", "Smooth relative risk"),
        Column("cluster", "Cluster"),
        Column("alert", "Alert"),
        *_with_range(Column("change", "Change, %"), "change", percent),
        *_with_range(Column("forecast", "Forecast"), "forecast", percent),
        Column("note", "Note"),
    ]
    table = _with_baseline(subject)
    first = list(table.columns).index("count")
    filled = {k for k in table.columns[first:] if k != "note" or (table[k] != "").any()}
    return [column for column in found if column.key in filled]


def _with_baseline(subject: Subject) -> pd.DataFrame:
    table = subject.ordered
    if not subject.has_own_baselines:
        return table
    own = subject.result.baseline_rates[table.index] * subject.rate_scale
    table = table.rename(columns={"baseline": "baseline_id"})
    return table.assign(baseline=np.where(table["baseline_count"].isna(), np.nan, own))


def _values(column: pd.Series, key: str, kind: str) -> list[Any]:
    if key in ("signal", "alert"):
        return np.where(column.to_numpy(bool, na_value=False), key, "").tolist()
    if kind in ("flag", "text"):
        return column.fillna("").tolist()
    digits = {"exact": ".15g", "size": ".10g"}.get(kind, ".5g")
    numbers = column.to_numpy(float, na_value=np.nan).tolist()
    return [float(format(value, digits)) if abs(value) < np.inf else None for value in numbers]


def as_data(subject: Subject) -> list[dict[str, Any]]:
    """Each column's heading, kind and values. ``tip`` marks those that a tooltip gives."""
    table = _with_baseline(subject)
    (lead, *ends) = _lead(subject)
    ids = table.iloc[:, : list(table.columns).index("count")]
    data = [
        {"name": str(k), "kind": "id", "values": v.astype(str).tolist()} for k, v in ids.items()
    ]
    tips = {lead.key, *(end.key for end in ends), "count", "baseline_count", "baseline", "eb05"}
    tips |= {
        "grade",
        "signal",
        "relative_risk",
        "smooth_rr",
        "cluster",
        "alert",
        "forecast",
        "note",
    }
    for key, name, _ in _columns(subject):
        kind = _KINDS.get(key, "number")
        data.append(
            {
                "name": name,
                "kind": kind,
                "tip": key in tips,
                "values": _values(table[key], key, kind),
            }
        )
    return data


def glossary(subject: Subject) -> str:
    """What each column means."""
    columns = _columns(subject)
    known = definitions(subject.counts, subject.options, subject.rule or SignalRule())
    names = {column.key: f"'{column.name}'" for column in columns}
    ours = re.compile(r"(?<=interval of )\w+")
    entries = [
        (name, meaning or ours.sub(lambda found: names.get(found[0], found[0]), known[key]))
        for key, name, meaning in columns
    ]
    return "".join(f"<dt>{escape(shown(k))}</dt><dd>{subject.html(v)}</dd>" for k, v in entries)


def workbook_link(subject: Subject, file_name: str) -> str:
    """A link that holds the whole table as a workbook, where Excel too keeps ids as text."""
    if len(subject.ordered) > _MOST_IN_A_WORKBOOK:
        return ""
    meanings = definitions(subject.counts, subject.options, subject.rule or SignalRule())
    about = About(about_sections(subject.result, subject.options), meanings)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.xlsx"
        write_table(subject.ordered.reset_index(drop=True), path, lambda: about)
        content = base64.b64encode(path.read_bytes()).decode()
    return (
        f'<a id="workbook" class="button" download="{escape(file_name)}.xlsx" '
        f'href="data:application/octet-stream;base64,{content}">Save for Excel</a>'
    )
