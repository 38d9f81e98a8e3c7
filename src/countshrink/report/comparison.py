"""What each unit is compared with, and what its covariates do, in sentences."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from countshrink.common.messages import shown
from countshrink.decisions.covariates import effect_table, ratio_name, round_steps
from countshrink.explain.measures import figure, standardising
from countshrink.explain.method import hidden_counts, roles
from countshrink.report.subject import Subject


def _baseline(subject: Subject) -> str:
    result, counts = subject.result, subject.counts
    if not subject.has_baseline:
        return f"The baseline is {result.baseline.name}."
    rates = result.baseline_rates[subject.shown] * subject.rate_scale
    name = result.baseline.name.replace(
        "a typical unit (the median of the true rates)", f"the {subject.rate} of a typical unit"
    )
    if subject.has_own_baselines:
        names = ", ".join(map(shown, counts.spec.formula.columns))
        alike = f" like it in {names}" * bool(counts.covariates)
        period = f" in the same {shown(subject.calendar.name)}" if subject.calendar else ""
        text = (
            f"Each unit is compared with units{alike}{period}, so each row has its own baseline, "
            "which the table gives."
        )
        if counts.cases:
            text = (
                f"Each unit is compared with what its own mix of {names} would give in a typical "
                f"unit{period}. So each has its own baseline, which the table gives."
            )
        if not len(rates):
            return text
        low = subject.figure(np.nanmin(rates))
        high = subject.figure(np.nanmax(rates))
        return f"{text} Those run from {low} to {high} ({subject.measure})."
    if counts.expected and not counts.reference and name.endswith("expected count"):
        return f"The baseline is {name}."
    level = np.exp(result.data.likelihood.log_rate(np.array(result.baseline.intercept)))
    rate = subject.figure(float(level) * subject.rate_scale)
    rate += f" of {shown(counts.exposure_name)}" if rate.endswith("%") else f" {subject.measure}"
    if name.startswith(("a rate of", "a target of")):
        return f"The baseline is {rate}, which was set beforehand."
    scale = (
        f"a {subject.measure} of {rate.split()[0]}"
        if counts.expected and not counts.reference
        else rate
    )
    return f"The baseline is {name}: {scale}."


def comparison(subject: Subject) -> list[str]:
    """The baseline, any standardising, and the rows that have no figure."""
    counts = subject.counts
    lines = [_baseline(subject), *standardising(counts, subject.options.per)]
    if len(lines) > 1 and lines[0].lower().endswith(lines[1].lower()):
        del lines[1]
    lines.append(
        f"A {subject.rate} from few events is mostly chance, so each is steadied by moving it "
        "towards those of other units, the more so the less data it has."
        if subject.result.prior.name != "ml"
        else "Rates are raw, so those from few events are mostly chance."
    )
    lines += hidden_counts(counts)
    if left := (~subject.shown & ~subject.masked).sum():
        lines.append(f"Rows that could not be fitted: {left:,}. The table's notes say why.")
    return lines + (roles(subject.result) if subject.rule else [])


def _change(ratio: float, in_percent: bool) -> str:
    if not in_percent:
        return f"{figure(ratio)} times as high"
    return f"{abs(ratio - 1):.{int(abs(ratio - 1) < 0.1)}%} {'higher' if ratio > 1 else 'lower'}"


def _sentence(subject: Subject, row: dict[str, Any]) -> str:
    name = shown(row["covariate"].split("[")[0])
    compared = row["comparison"]
    ratio, low, high = (row[k] for k in (ratio_name(subject.counts), "ratio_lower", "ratio_upper"))
    rate_is = "the odds are" if subject.counts.has_trials else "the rate is"
    if compared.startswith("one part"):
        return f"{name} is allowed for by several figures together, and no one of them sums it up."
    # All three are in percent, unless one is too large to read so.
    change, *ends = (_change(value, np.nanmax([ratio, high]) < 2) for value in (ratio, low, high))
    if compared.startswith("per "):
        step, _, held = compared.removeprefix("per ").partition(", with ")
        text = f"Where {name} is higher by {step}, {rate_is} {change}" + f", with {held}" * bool(
            held
        )
    elif compared.startswith("an interaction"):
        parts = re.sub(r"\[T\.(.*?)\]", r" \1", row["covariate"]).replace(":", " and ")
        text = f"With {shown(parts)} together, {rate_is} a further {change}"
    else:
        text = f"For {name}, comparing {compared}, {rate_is} {change}"
    if np.isnan(low):
        return f"{text}."
    unclear = " That includes no difference, so the link is not clear." * int(low <= 1 <= high)
    return f"{text}. The {subject.percent} range is from {' to '.join(ends)}.{unclear}"


def covariates(subject: Subject) -> list[str]:
    """A sentence for each."""
    result = subject.result
    if not subject.counts.covariates:
        return []
    steps = round_steps(subject.counts) | subject.steps
    table = effect_table(result, steps, subject.options.ci_prob)
    sentences = dict.fromkeys(_sentence(subject, row) for row in table.to_dict("records"))
    others = (
        "Each of these holds the others equal, and shows" if len(sentences) > 1 else "This shows"
    )
    return [*sentences, f"{others} a link, not a cause."]
