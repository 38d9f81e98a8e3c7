"""The columns of the page's tables, and what they mean."""

from __future__ import annotations

from html import escape
from typing import NamedTuple

from countshrink.common.messages import shown
from countshrink.decisions.signals import SignalRule
from countshrink.explain.glossary import definitions, when_monitored
from countshrink.explain.periods import period_noun
from countshrink.report.sheets import Sheet, Sheets
from countshrink.report.subject import Subject


class Column(NamedTuple):
    """A column's key in its sheet, its heading, how it is written, and any meaning of its own."""

    key: str
    name: str
    kind: str = "number"
    meaning: str = ""
    #: Whether a tooltip gives it.
    tip: bool = True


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
        Column(key, name, subject.rate, f"The best estimate of the {subject.measure}{adjusted}."),
        Column(f"{start}_lower", f"{percent} from", subject.rate, f"The low end of {holds}"),
        Column(f"{start}_upper", f"{percent} to", subject.rate, f"The high end of {holds}"),
    ]


def _with_range(subject: Subject, column: Column, start: str, title: str) -> list[Column]:
    ends = {"lower": "from", "upper": "to"}.items()
    return [
        column,
        *(
            Column(f"{start}_{end}", f"{title}, {subject.percent} {word}", column.kind, tip=False)
            for end, word in ends
        ),
    ]


def _forecast(subject: Subject, name: str) -> list[Column]:
    return _with_range(subject, Column("forecast", name), "forecast", "Forecast")


def _of_estimates(subject: Subject) -> list[Column]:
    counts, options = subject.counts, subject.options
    lead, *ends = _lead(subject)
    count = Column("count", counts.count_name, "exact")
    size = Column("exposure", counts.exposure_name, "size", tip=counts.has_trials)
    if counts.reference:
        size = Column("population", counts.reference.population, "size", tip=False)
    elif not counts.expected:
        size = size._replace(meaning="The size that the count is set against, as given.")
    flag = Column(
        "grade", "Flag", "flag", "Whether the row is flagged, and how surely, as at the top."
    )
    found = [lead, flag, count, *[size] * counts.has_trials, *ends]
    if subject.rule:
        ratios = ("ebgm", "eb95", "prr", "ror", "ic", "ic025")
        found = [Column("eb05", "EB05"), Column("signal", "Signal", "flag"), count]
        found += [*(Column(key, key.upper(), tip=key in ratios[:3]) for key in ratios), lead]
    found += [
        Column("baseline_count", "Expected at baseline"),
        Column(
            "baseline",
            "Own baseline",
            lead.kind,
            f"The row's baseline, on the scale of '{lead.name}'.",
        ),
        Column("relative_risk", "Times baseline"),
        size,
    ]
    if counts.standard_mix:
        standardised = Column("std_rate", f"Standardised {subject.rate}", lead.kind)
        found += _with_range(subject, standardised, "std", "Standardised")
    if counts.reference:
        direct = Column("direct_rate", "Classical direct rate", tip=False)
        found += _with_range(subject, direct, "direct", "Direct")
    elif not subject.rule:
        raw = "The count over that size, with no steadying."
        found.append(Column("raw_rate", f"Raw {lead.name.lower()}", lead.kind, raw, tip=False))
    if not subject.rule:
        chance = f"Chance over {options.threshold:g} times baseline".replace(" 1 times", "")
        listed = (
            "The share of false flags to expect if the list were made just long enough to include "
            "this row."
        )
        found += [
            Column("prob_exceed", chance, "share", tip=False),
            Column("p_value", "p-value", "share", tip=False),
            Column("q_value", "q-value", "share", listed, tip=False),
        ]
    return [
        *found,
        Column("smooth_rr", "Smooth relative risk"),
        Column("cluster", "Cluster", "exact"),
    ]


def _of_units(subject: Subject) -> list[Column]:
    periods = f"{period_noun(subject.counts)}s".capitalize()
    assert subject.calendar is not None
    change = Column("change", f"Change per {subject.calendar.length}, %")
    return [
        Column("periods", periods, "exact", tip=False),
        Column("hotspot_periods", f"{periods} flagged", "exact"),
        Column("alerts", "Alerts", "exact"),
        *_with_range(subject, change, "change", "Change"),
        *_forecast(subject, f"{subject.number_of} in {subject.next_period}"),
    ]


def _of_monitored(subject: Subject) -> list[Column]:
    counts = subject.counts
    return [
        Column("count", counts.count_name, "exact"),
        Column("alert", "Past its limit", "flag"),
        Column("usual", "Usual count"),
        Column("limit", "Limit", "size"),
        *[Column("exposure", counts.exposure_name, "size")] * counts.has_trials,
        Column("p_value", "Chance if ordinary", "share", tip=False),
        *_forecast(subject, "Count that was forecast"),
        Column("shared_alert", "Shared rise", "text"),
    ]


def columns_of(subject: Subject, sheet: Sheet) -> list[Column]:
    """In the order of a narrow screen, where only the first few are in sight."""
    found = _of_monitored(subject) if sheet.kind == "monitored" else _of_estimates(subject)
    if sheet.kind == "units":
        found += _of_units(subject)
    elif sheet.kind == "rows":
        found += [Column("usual", "Usual count"), Column("alert", "Alert", "text")]
    if (sheet.table["note"] != "").any():
        found.append(Column("note", "Note", "text"))
    return [column for column in dict.fromkeys(found) if column.key in sheet]


def meanings(subject: Subject, sheet: Sheet) -> dict[str, str]:
    """Of a sheet's columns, by their keys."""
    known = definitions(subject.result, subject.options, subject.rule or SignalRule())
    monitored = when_monitored(subject.counts, subject.options)
    return known | monitored if sheet.kind == "monitored" else monitored | known


def glossary(subject: Subject, sheets: Sheets) -> str:
    """What each column means."""
    entries: dict[str, str] = {}
    for sheet in sheets.every:
        columns, known = columns_of(subject, sheet), meanings(subject, sheet)
        for column in columns:
            meaning = column.meaning or known[column.key]
            for other in columns:
                meaning = meaning.replace(
                    f"interval of {other.key}.", f"interval of '{other.name}'."
                )
            entries.setdefault(column.name, meaning)
    return "".join(
        f"<dt>{escape(shown(name))}</dt><dd>{subject.html(text)}</dd>"
        for name, text in entries.items()
    )
