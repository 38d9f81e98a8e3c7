"""What the report says, as plain text."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from countshrink._version import __version__
from countshrink.checks.cautions import cautions
from countshrink.checks.convergence import verdict
from countshrink.checks.predictive import LEAST_P_VALUE, PredictiveCheck
from countshrink.decisions import masking
from countshrink.input.messages import shown
from countshrink.input.structure import Structure
from countshrink.plots.rows import Rows
from countshrink.result import Result

_NAMED = 3
_PRIORS = {
    "igeh": "pulls ordinary units firmly together, and leaves a count that is far out nearly alone",
    "pg": "pulls every unit in, real outliers included",
    "ig": "pulls units together, and large counts less so",
    "eh": "leaves large counts nearly alone, and pulls ordinary units in only a little",
    "kw": "estimates the spread of rates and then treats it as known, so intervals are too short",
    "ml": "does no shrinking: estimates are raw rates, with exact Poisson intervals",
}


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def measure(rows: Rows) -> str:
    """What a rate measures."""
    return rows.measure().replace(r"\$", "$")


def without_units(text: str) -> str:
    """A verdict that names no unit, since the units diagnosed are the extreme ones."""
    return re.sub(r"(lam|\w+_effect)\[.*?\](?=, (over|under) )", "one unit", text)


def over_time(rows: Rows) -> bool:
    """Whether a row is a unit in one period."""
    return bool(rows.counts.structure and rows.counts.structure.calendar)


def headline(rows: Rows) -> str:
    """The finding, in one sentence."""
    found, options = int(rows.flagged.sum()), rows.options
    side = "above" if options.direction == "high" else "below"
    times = "" if options.threshold == 1 else f"{options.threshold:g} times "
    noun = "rows" if over_time(rows) else "units"
    among = f"{rows.shown.sum():,} {'unmasked ' if rows.masked.any() else ''}{noun}"
    verb = "are" if found > 1 else "is"
    many = f"{found:,}" if found else "None"
    return f"{many} of {among} {verb} flagged as {side} {times}the baseline."


def finding(rows: Rows, mask_below: int | None) -> list[str]:
    """The paragraphs under the headline."""
    options, lines = rows.options, []
    if rows.flagged.any():
        risk, found = rows.estimate("relative_risk"), np.flatnonzero(rows.flagged)
        high = options.direction == "high"
        first = found[np.argsort(risk[0, found] * (-1 if high else 1), kind="stable")[:_NAMED]]
        named = "; ".join(
            f"{shown(rows.counts.labels[k])}, at {figure(risk[0, k])} times the baseline "
            f"({options.ci_prob * 100:g}% interval {figure(risk[1, k])} to {figure(risk[2, k])})"
            for k in first
        )
        lines.append(f"{'Highest' if high else 'Lowest'}: {named}.")
        lines.append(
            f"If the model is right, at most {(options.fdr or 0) * 100:g}% of the flags are "
            "expected to be false. A flag says that a rate differs, and not why."
        )
    else:
        lines.append("That does not show that all rates are equal: small counts can hide a lot.")
    baseline = f"The baseline is {masking.baseline_text(rows.result, mask_below)}."
    constant = not rows.counts.covariates and not over_time(rows)
    if options.per != 1 and rows.shown.any() and rows.has_baseline and constant:
        rate = np.nanmax(rows.result.baseline_rates) * options.per
        baseline += f" That is {figure(rate)} {measure(rows)}."
    lines.append(baseline)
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


def _effects(structure: Structure | None) -> list[str]:
    if structure is None:
        return []
    parts = ["its neighbours"] * bool(structure.graph)
    parts += [f"the others of its {shown(name)}" for name in structure.groups]
    parts += ["its own other periods"] * bool(structure.calendar)
    trend = " The baseline follows a trend that all units share." * bool(structure.calendar)
    return [
        f"A unit also shares an effect with {' and with '.join(parts)}. Those effects make its "
        f"smooth relative risk, towards which its rate is pulled unless it stands out.{trend}"
    ]


def method(rows: Rows) -> list[str]:
    """How the figures were made."""
    counts, options, name = rows.counts, rows.options, rows.result.prior.name
    adjusted = f", adjusted for {', '.join(counts.covariates)}" if counts.covariates else ""
    kind = "equal-tailed" if options.interval == "eti" else "highest-density"
    least = f" and a count of at least {options.min_count:g}" if options.min_count else ""
    return [
        f"Each unit's count is taken as Poisson, with its own rate of {measure(rows)}{adjusted}. "
        "A raw rate from few events is mostly noise. Shrinkage pulls it towards the other units', "
        "the more so the less data it has.",
        *_effects(counts.structure),
        f"The method is {name.upper()}{f', which {_PRIORS[name]}' if name in _PRIORS else ''}. "
        f"Intervals are {options.ci_prob * 100:g}% and {kind}. The relative risk is the rate over "
        "the baseline.",
        "The flags are the longest list whose expected share of false ones is at most "
        f"{(options.fdr or 0) * 100:g}%. Each also needs a probability of at least "
        f"{options.min_prob:g}{least}. A q-value is the least such share that lists the unit.",
        f"Made by countshrink {__version__}, after Hamura, Irie and Sugasawa, On Global-local "
        "Shrinkage Priors for Count Data (arXiv 1907.01333)."
        + (" IGEH is countshrink's own mixture of their two priors." if name == "igeh" else ""),
    ]
