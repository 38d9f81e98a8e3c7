"""The first screen: what to beware of, which units need attention, and how sure that is."""

from __future__ import annotations

from html import escape

import numpy as np
import pandas as pd

from countshrink.checks.cautions import all_warnings
from countshrink.checks.convergence import verdict
from countshrink.checks.predictive import PredictiveCheck
from countshrink.common.messages import shown
from countshrink.explain.findings import other_side_lines
from countshrink.explain.measures import figure
from countshrink.plots.places import rows_to_map
from countshrink.report.subject import Subject

#: So many units of each grade are named, and the table has the rest.
_MOST_NAMED = 12
_ALIKE = "Neighbours are alike"


def title(subject: Subject) -> str:
    """What the page is of."""
    if subject.counts.reference:
        return f"Standardised rates of {subject.measure}, by unit"
    if subject.rate == "percentage":
        return f"{subject.measure[:1].upper()}{subject.measure[1:]}, by unit"
    return f"{'The' if subject.counts.expected else 'Rates of'} {subject.measure}, by unit"


def warnings(subject: Subject, check: PredictiveCheck | None, neighbours_alike: bool) -> list[str]:
    """Reasons to distrust the finding."""
    result, lines = subject.result, []
    if not verdict(result).converged:
        lines.append(
            "Not converged: the calculation did not settle, so these figures and flags may change "
            "when it is run again. Ask for a longer run before you rely on them."
        )
    others = all_warnings(result)
    if neighbours_alike or any(line.startswith(_ALIKE) for line in others):
        structure = subject.counts.structure
        lines.append(
            f"{_ALIKE} beyond what the model allows for, so read the flags with care."
            if structure and structure.graph
            else f"{_ALIKE}, and this analysis takes them for unrelated. Flagged units that lie "
            "together may be one regional pattern. Ask for a run with --spatial before you single "
            "any out."
        )
    lines += [line for line in others if not line.startswith(_ALIKE)]
    misfit = any(line.startswith("Counts simulated") for line in lines)
    if check is not None and not check.passed and not misfit:
        lines.append(
            "Counts simulated from the model differ from the data, so read the ranges and flags "
            "with care. The section for statisticians shows how."
        )
    return lines


def _count(subject: Subject, row: int) -> str:
    lower = subject.counts.lower[row]
    upper = subject.counts.upper[row]
    rest = " or more" if np.isinf(upper) else f" to {upper:,.0f}" * int(upper > lower)
    if subject.counts.has_trials:
        rest += f" of {subject.counts.exposure[row]:,.0f}"
    return f"{lower:,.13g}{rest} {shown(subject.counts.count_name)}"


def _item(subject: Subject, row: int, strength: str) -> str:
    counts = subject.counts
    name = (counts.row_names if subject.rule else counts.unit_names)[row]
    if not counts.spec.ids and not isinstance(name, str):
        name = f"Row {name}"
    return (
        f'<li><button data-row="{subject.position[row]}"><strong>{escape(shown(name))}</strong> '
        f"{escape(_count(subject, row))}, {escape(strength)}</button></li>"
    )


def _group(
    subject: Subject, heading: str, meaning: str, rows: np.ndarray, strengths: list[str]
) -> str:
    items = "".join(_item(subject, *pair) for pair in zip(rows, strengths, strict=False))
    if len(rows) > len(strengths):
        items += (
            f'<li><a href="#table">and {len(rows) - len(strengths):,} more in the table</a></li>'
        )
    return (
        f'<div class="grade"><p><strong>{escape(heading)}: {len(rows):,}.</strong> '
        f"{subject.html(meaning)}</p><ul>{items}</ul></div>"
    )


def _tally(subject: Subject, found: int, among: np.ndarray, nouns: str = "units") -> str:
    masked = "unmasked " * bool(subject.masked.any())
    many = f"{found:,}" if found else "None"
    return f"{many} of {among.sum():,} {masked}{nouns} {'are' if found > 1 else 'is'}"


def _signals(subject: Subject) -> str:
    table = subject.ordered
    signals: pd.DataFrame = table[table["signal"].to_numpy(bool, na_value=False)]
    kind = "signals" if len(signals) > 1 else "a signal"
    text = subject.paragraphs(
        [f"{_tally(subject, len(signals), subject.shown)} {kind}."], "headline"
    )
    meaning = (
        f"A signal has {subject.rule}. EB05 is the multiple of the baseline that is passed with a "
        "probability of 95%."
    )
    if len(signals):
        strengths = [f"EB05 {figure(value)}" for value in signals["eb05"][:_MOST_NAMED]]
        text += _group(
            subject, "Signals", f"{meaning} Highest first.", signals.index.to_numpy(), strengths
        )
    closing = "A signal is a reason to review the reports, and shows no cause."
    return text + subject.paragraphs([closing if len(signals) else meaning])


def _strength(subject: Subject, row: int) -> str:
    if subject.counts.reference:
        per = subject.options.per
        return f"{figure(subject.estimate('std_rate')[0, row])} per {per:,.10g}"
    if subject.counts.has_trials:
        baseline = subject.result.baseline_rates[row] * subject.rate_scale
        estimate = subject.figure(subject["rate"][row])
        return f"about {estimate} against {subject.figure(baseline)} expected"
    return f"{figure(subject.estimate('relative_risk')[0, row])} times its baseline"


def _grades(subject: Subject, limit: str) -> dict[str, str]:
    side = subject.side
    return {
        "outlier": f"Clearly {side} {limit}, and beyond the usual differences between units.",
        f"clearly {side}": f"The whole {subject.percent} range of each is {side} {limit}.",
        f"probably {side}": f"Each is likely to be {side}, but its {subject.percent} range "
        f"includes {limit}, so chance could explain it. Any false flags are most likely here.",
    }


def finding(subject: Subject) -> str:
    """The headline, and the flagged units by grade. Over time, they are the latest period's."""
    if not subject.shown.any():
        return subject.paragraphs(["Every fitted row is masked, so none is flagged."], "headline")
    if subject.rule is not None:
        return _signals(subject)
    options, structure = subject.options, subject.counts.structure
    limit = f"{options.threshold:g} times " * (options.threshold != 1) + "the baseline"
    now = np.isin(np.arange(len(subject.counts)), rows_to_map(subject.counts, None))
    flagged = subject.surest(subject.flagged & now)
    headline = (
        f"{_tally(subject, len(flagged), subject.shown & now)} flagged as {subject.side} {limit}"
    )
    if structure and subject.calendar:
        headline += f" in {shown(structure.period_labels.iloc[-1])}"
    text = subject.paragraphs([f"{headline}."], "headline")
    for grade, meaning in _grades(subject, limit).items():
        if len(rows := flagged[subject.table["grade"].to_numpy()[flagged] == grade]):
            heading = "Outliers" if grade == "outlier" else grade.capitalize()
            strengths = [_strength(subject, row) for row in rows[:_MOST_NAMED]]
            text += _group(subject, heading, meaning, rows, strengths)
    given = "By exact tests" if options.method == "exact" else "If the model is right"
    lines = [
        f"{given}, at most {(options.fdr or 0) * 100:g}% of the flags are expected to be false. "
        f"A flag says that a {subject.rate} differs, and not why."
        if subject.flagged.any()
        else f"That does not show that all {subject.rate}s are equal: small counts can hide a lot."
    ]
    lines += other_side_lines(subject.result, options)
    if subject.calendar:
        every = _tally(subject, int(subject.flagged.sum()), subject.shown, "rows")
        lines.append(f"Over all periods, {every[0].lower()}{every[1:]} flagged.")
    return text + subject.paragraphs(lines)
