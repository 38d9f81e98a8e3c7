"""What the report says, as plain text."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.checks.cautions import cautions
from countshrink.checks.convergence import verdict
from countshrink.checks.predictive import LEAST_P_VALUE, PredictiveCheck
from countshrink.decisions import masking
from countshrink.decisions.flags import strongest_first
from countshrink.decisions.signals import SignalRule
from countshrink.explain.measures import baseline_meaning, figure, lead_measure, standardising
from countshrink.explain.method import roles, without_units
from countshrink.input.messages import shown
from countshrink.input.structure import Structure
from countshrink.plots.rows import Rows
from countshrink.result import Result

_NAMED = 3


def over_time(rows: Rows) -> bool:
    """Whether a row is a unit in one period."""
    return bool(rows.counts.structure and rows.counts.structure.calendar)


def title(rows: Rows) -> str:
    """What the page is of."""
    measure = lead_measure(rows.counts, rows.options.per)
    if rows.counts.reference:
        return f"Standardised rates of {measure}"
    return f"The {measure}" if rows.counts.expected else f"Rates of {measure}"


def _among(rows: Rows, found: int) -> str:
    noun = "rows" if over_time(rows) else "units"
    among = f"{rows.shown.sum():,} {'unmasked ' if rows.masked.any() else ''}{noun}"
    return f"{f'{found:,}' if found else 'None'} of {among} {'are' if found > 1 else 'is'}"


def headline(rows: Rows) -> str:
    """The finding, in one sentence."""
    options = rows.options
    side = "above" if options.direction == "high" else "below"
    times = "" if options.threshold == 1 else f"{options.threshold:g} times "
    return f"{_among(rows, int(rows.flagged.sum()))} flagged as {side} {times}the baseline."


def signal_headline(rows: Rows, signals: pd.DataFrame) -> str:
    """The same for drug safety."""
    return f"{_among(rows, len(signals))} {'signals' if len(signals) > 1 else 'a signal'}."


def _name_and_count(rows: Rows, k: int) -> str:
    counts = rows.counts
    count = f"{counts.lower[k]:,.13g}{' or more' * int(counts.upper[k] > counts.lower[k])}"
    return f"{shown(counts.labels[k])} ({shown(counts.count_name)}: {count})"


def signal_finding(rows: Rows, signals: pd.DataFrame, rule: SignalRule) -> list[str]:
    """The first signals, which are in order of EB05, and the rule."""
    named = "; ".join(
        f"{_name_and_count(rows, k)}, with an EB05 of {figure(row['eb05'])} and an EBGM of "
        f"{figure(row['ebgm'])}"
        for k, row in signals.head(_NAMED).iterrows()
    )
    meaning = (
        f"A signal has {rule}. EB05 is the multiple of the baseline that is passed with a "
        "probability of 95%. A signal is a reason to review the reports, and shows no cause."
    )
    return [f"Highest EB05: {named}."] * bool(named) + [
        meaning,
        *roles(rows.result),
        headline(rows),
    ]


def _described(rows: Rows, k: int) -> str:
    row, percent = rows.table.iloc[k], f"{rows.options.ci_prob * 100:g}% interval"
    text = f"{_name_and_count(rows, k)}, at "
    if rows.counts.reference:
        rate, low, high = map(figure, rows.estimate("std_rate")[:, k])
        text += f"{rate} {lead_measure(rows.counts, rows.options.per)} ({percent} {low} to {high})"
        return f"{text}, or {figure(row['rr_median'])} times the baseline"
    risk, low, high = map(figure, row[["rr_median", "rr_lower", "rr_upper"]])
    return f"{text}{risk} times the baseline ({percent} {low} to {high})"


def _grades(rows: Rows) -> str:
    side = "above" if rows.options.direction == "high" else "below"
    meanings = {
        "outlier": "Outliers, beyond the ordinary spread between units",
        f"clearly {side}": f"Clearly {side}, with the whole interval on that side",
        f"probably {side}": f"Probably {side}, with an interval that reaches the other side",
    }
    found = rows.table["grade"].value_counts()
    return " ".join(f"{text}: {found[key]:,}." for key, text in meanings.items() if key in found)


def finding(rows: Rows) -> list[str]:
    """The first hotspots, and how sure they are."""
    options = rows.options
    if not rows.flagged.any():
        return ["That does not show that all rates are equal: small counts can hide a lot."]
    order = strongest_first(rows.table, options.direction)
    named = "; ".join(_described(rows, k) for k in order[rows.flagged[order]][:_NAMED])
    given = "By exact tests" if options.method == "exact" else "If the model is right"
    return [
        f"Most surely {options.direction}: {named}.",
        _grades(rows),
        f"{given}, at most {(options.fdr or 0) * 100:g}% of the flags are expected to be false. "
        "A flag says that a rate differs, and not why.",
    ]


def context(rows: Rows, mask_below: int | None) -> list[str]:
    """The baseline, and the rows that have no figure."""
    options, lines = rows.options, standardising(rows.counts, rows.options.per)
    baseline = f"The baseline is {masking.baseline_text(rows.result, mask_below)}."
    constant = not (rows.counts.covariates or rows.counts.expected or over_time(rows))
    if options.per != 1 and rows.shown.any() and rows.has_baseline and constant:
        rate = np.nanmax(rows.result.baseline_rates) * options.per
        baseline += f" That is {figure(rate)} {lead_measure(rows.counts, options.per)}."
    lines += [baseline, *baseline_meaning(rows.result)]
    if mask_below is not None:
        lines.append(
            f"Masked rows: {rows.masked.sum():,}. Their counts are under {mask_below:,} or known "
            "only as a range. They inform the fit, but have no figure here and cannot be flagged."
        )
    if left := (~rows.shown & ~rows.masked).sum():
        lines.append(f"Rows that could not be fitted: {left:,}. The table's notes say why.")
    return lines


def alerts(result: Result, check: PredictiveCheck | None, masked: bool) -> list[str]:
    """Reasons to distrust the finding."""
    lines = [] if verdict(result).converged else [without_units(verdict(result).text)]
    lines += cautions(result, masked)
    return lines + ([] if check is None or check.passed else [predictive(check)])


def predictive(check: PredictiveCheck) -> str:
    """The predictive checks' verdict."""
    if check.passed:
        return "Counts simulated from the model look like the data."
    failed = check.statistics.index[check.statistics["p_value"] < LEAST_P_VALUE]
    return (
        f"Counts simulated from the model differ from the data in the {' and the '.join(failed)}. "
        "Read the intervals and flags with care."
    )


def spatial(moran: pd.Series, structure: Structure | None = None) -> str:
    """Moran's I, in words."""
    meaning = "That is no clear sign that neighbours are alike."
    if moran["p_value"] < 0.05 and moran["z"] > 0:
        meaning = "Neighbours are alike, which the model ignores: they may share a cause."
        if structure and structure.graph:
            meaning = "Neighbours are more alike than the smooth surface allows for."
    islands = f" Islands joined to their nearest unit: {moran['islands']:,.0f}."
    return (
        f"Moran's I of the residuals is {moran['I']:.2f} (p = {moran['p_value']:.2g}). "
        f"{meaning}{islands if moran['islands'] else ''}"
    )
