"""The finding of each period: which units need attention, against what, and how surely."""

from __future__ import annotations

from collections.abc import Callable
from html import escape

import numpy as np
import pandas as pd

from countshrink.common.messages import listing, shown
from countshrink.decisions.monitoring import WHOLE_TABLE
from countshrink.explain.alerts import against_usual
from countshrink.explain.findings import other_side_lines
from countshrink.explain.measures import compared_with, figure, how_standardised
from countshrink.explain.periods import period_noun
from countshrink.report.sheets import Period, Sheets
from countshrink.report.subject import Subject

#: So many units of each grade are named, and the table has the rest.
_MOST_NAMED = 12


class Finding:
    """The first screen, for one choice of period."""

    def __init__(self, subject: Subject, sheets: Sheets, period: Period) -> None:
        self.subject, self.sheets, self.period = subject, sheets, period
        self.sheet, self.counts = period.sheet, period.sheet.counts
        self.table = period.sheet.table.iloc[period.span]
        self.rows = period.rows
        self.flagged = self.rows[self.sheet.flagged[self.rows]]

    def _count(self, row: int) -> str:
        counts = self.counts
        lower, upper = counts.lower[row], counts.upper[row]
        rest = " or more" if np.isinf(upper) else f" to {upper:,.0f}" * int(upper > lower)
        if counts.has_trials:
            rest += f" of {counts.exposure[row]:,.0f}"
        return f"{lower:,.13g}{rest} {shown(counts.count_name)}"

    def _group(
        self, heading: str, meaning: str, rows: np.ndarray, said: Callable[[int], str]
    ) -> str:
        """A button for each of the first few rows, with what is ``said`` of it."""
        if not len(rows):
            return ""
        items = ""
        for row in rows[:_MOST_NAMED]:
            unit = self.sheet.unit_of[row]
            name = shown(self.sheets.names[unit])
            name = f"Row {name}" if not self.counts.spec.ids and name.isdigit() else name
            items += (
                f'<li><button data-unit="{unit}"><strong>{escape(name)}</strong> '
                f"{escape(said(row))}</button></li>"
            )
        if (more := len(rows) - _MOST_NAMED) > 0:
            items += f'<li><a href="#table">and {more:,} more in the table</a></li>'
        return (
            f'<div class="grade"><p><strong>{escape(heading)}: {len(rows):,}.</strong> '
            f"{self.subject.html(meaning)}</p><ul>{items}</ul></div>"
        )

    def _headline(self, one: str, many: str) -> str:
        counts, found = self.counts, len(self.flagged)
        among = (counts.fitted & ~counts.masked)[self.rows].sum()
        masked = "unmasked " * bool(counts.masked[self.rows].any())
        tally = f"{found:,}" if found else "None"
        text = f"{tally} of {among:,} {masked}units {many if found > 1 else one}{self.period.when}."
        if not among:
            text = f"Every row{self.period.when} is masked or has no count, so none is flagged."
        return self.subject.paragraphs([text], "headline")

    def _signals(self) -> str:
        meaning = (
            f"A signal has {self.subject.rule}. EB05 is the multiple of the baseline that is "
            "passed with a probability of 95%. The baseline is "
            f"{compared_with(self.subject.result)}."
        )
        group = self._group(
            "Signals",
            f"{meaning} Highest first.",
            self.flagged,
            lambda row: f"{self._count(row)}, EB05 {figure(self.table.at[row, 'eb05'])}",
        )
        closing = "A signal is a reason to review the reports, and shows no cause."
        headline = self._headline("is a signal", "are signals")
        return headline + group + self.subject.paragraphs([closing if group else meaning])

    def _strength(self, row: int) -> str:
        subject, own = self.subject, self.table.loc[row]
        rate = own["rate_median"] if np.isnan(own["rate"]) else own["rate"]
        baseline = own["baseline_count"] / own["exposure"] * subject.options.per
        if reference := self.counts.reference:
            text = f"{figure(rate * reference.overall_rate)} per {subject.options.per:,.10g}"
        elif self.counts.has_trials:
            text = f"about {subject.figure(rate)} against {subject.figure(baseline)} expected"
        else:
            text = f"{figure(rate / baseline)} times its baseline"
        if self.sheet.kind == "units":
            text += f", flagged in {own['hotspot_periods']:,.0f} of {own['periods']:,.0f} "
            text += f"{period_noun(subject.counts)}s"
        return f"{self._count(row)}, {text}"

    def _measure(self) -> str:
        """What the baseline is, and what the figures are."""
        subject, counts = self.subject, self.subject.counts
        text = f"The baseline is {compared_with(subject.result)}"
        if counts.expected and subject.result.baseline.estimated and not counts.reference:
            text += ", and not the expected count"
        text += "."
        if self.sheet.kind == "units":
            text += f" Counts are totals{self.period.when}, and {subject.rate}s are averages."
        if counts.reference:
            text += f" Rates are {subject.measure}, {how_standardised(counts.reference)}."
        return text

    def _alerts(self, meaning: str) -> str:
        rows = self.rows[self.table["alert"].to_numpy(bool, na_value=False)]
        usual = self.sheet.extras.get("usual")
        table = self.table if usual is None else self.table.assign(usual=usual[self.rows])
        heading = f"Alerts{self.period.when}"
        return self._group(
            heading, meaning, rows, lambda k: against_usual(table.loc[k], self.counts)
        )

    def _units_with_alerts(self) -> str:
        """From the one whose last alert is the latest."""
        structure = self.subject.result.structure_with("time")
        alerts = self.subject.patterns.alerts.index
        latest = pd.Series(structure.position_of[alerts]).groupby(structure.unit_of[alerts]).max()

        def said(unit: int) -> str:
            label = shown(structure.period_labels[latest[unit]])
            many = self.table.at[unit, "alerts"]
            return f"in {label}" if many == 1 else f"{many:,.0f} times, last in {label}"

        units = latest.sort_values(ascending=False, kind="stable").index.to_numpy()
        heading = self.subject.worded("Units with an alert")
        meaning = f"Each has lain {self.subject.side} its own usual level. The latest come first."
        return self._group(heading, meaning, units, said)

    def _monitored(self) -> str:
        subject = self.subject
        shared = [name for name in self.table["shared_alert"].dropna().unique() if name]
        total = "all units together" if shared == [WHOLE_TABLE] else listing(shared)
        risen = f"The total of {total} passes its limit{self.period.when}."
        meaning = "Each is against its own usual level, as the earlier periods give it."
        closing = (
            f"With no outbreak, at most {(subject.options.fdr or 0) * 100:g}% of "
            f"{period_noun(subject.counts)}s have any alert. An alert is a reason to look."
        )
        return (
            self._headline("passes its limit", "pass their limit")
            + subject.paragraphs([risen] * bool(shared), "headline")
            + self._alerts(meaning)
            + subject.paragraphs([closing])
        )

    def _flags(self) -> str:
        subject, options, side = self.subject, self.subject.options, self.subject.side
        limit = f"{options.threshold:g} times " * (options.threshold != 1) + "the baseline"
        text = self._headline(*(f"{verb} flagged as {side} {limit}" for verb in ("is", "are")))
        text += subject.paragraphs([self._measure()])
        grades = {
            "outlier": f"Clearly {side} {limit}, and beyond the usual differences between units.",
            f"clearly {side}": f"The whole {subject.percent} range of each is {side} {limit}.",
            f"probably {side}": f"Each is likely to be {side}, but its {subject.percent} range "
            f"includes {limit}, so chance could explain it. Any false flags are most likely here.",
        }
        for grade, meaning in grades.items():
            rows = self.rows[(self.table["grade"] == grade).to_numpy(bool, na_value=False)]
            heading = "Outliers" if grade == "outlier" else grade.capitalize()
            text += self._group(heading, meaning, rows, self._strength)
        if "alert" in self.sheet:
            text += self._alerts(f"Each lies {side} its own usual level.")
        elif self.sheet.kind == "units":
            text += self._units_with_alerts()
        given = "By exact tests" if options.method == "exact" else "If the model is right"
        among = f" of all {period_noun(subject.counts)}s" if "alert" in self.sheet else ""
        lines = [
            f"{given}, at most {(options.fdr or 0) * 100:g}% of the flags{among} are expected to "
            f"be false. A flag says that a {subject.rate} differs, and not why."
        ]
        if not len(self.flagged):
            equal = f"That does not show that all {subject.rate}s are equal"
            lines = [f"{equal}: small counts can hide a lot."]
        if not subject.calendar:
            lines += other_side_lines(subject.result, options)
        return text + subject.paragraphs(lines)

    def html(self) -> str:
        if self.sheet.kind == "monitored":
            return self._monitored()
        return self._signals() if self.subject.rule else self._flags()
