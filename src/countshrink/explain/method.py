"""How the figures were made."""

from __future__ import annotations

import re
from dataclasses import replace

from countshrink._version import __version__
from countshrink.common.messages import shown
from countshrink.data.counts import Counts
from countshrink.data.placing.structure import Structure
from countshrink.decisions.options import TableOptions
from countshrink.explain.measures import rate_measure
from countshrink.models.likelihoods.base import Likelihood
from countshrink.result import Result
from countshrink.standardise.margins import drug_and_event

_PRIORS = {
    "igeh": "pulls ordinary units firmly together, and leaves a count that is far out nearly alone",
    "pg": "pulls every unit in, real outliers included",
    "ig": "pulls units together, and large counts less so",
    "eh": "leaves large counts nearly alone, and pulls ordinary units in only a little",
    "kw": "estimates the spread of rates and then treats it as known, so intervals are too short",
    "ml": "does no shrinking: estimates are raw rates, with exact Poisson intervals",
}
_FOR_PROPORTIONS = {
    "igeh": "pulls ordinary units firmly together, and leaves one that is far out, on either side, "
    "nearly alone",
    "pg": "takes the log odds to be normal, and so pulls every unit in, real outliers included",
    "ig": "pulls units together, and those that are far out less so",
    "eh": "leaves units that are far out nearly alone, and pulls ordinary ones in only a little",
}
_INTERVALS = {
    "eti": "equal-tailed",
    "hdi": "highest-density",
    "exact": "exact: they hold each true rate that often, and need not hold the estimate",
}


def _effects(structure: Structure | None) -> list[str]:
    if structure is None:
        return []
    others = [term.shared_with for term in structure.effects.terms if term.shared_with]
    text = (
        f"A unit also shares an effect with {' and with '.join(others)}. Those effects make its "
        "smooth relative risk, towards which its rate is pulled unless it stands out."
    )
    if structure.effects.moves_baseline:
        season = ", the season" * bool(structure.cycles)
        text += f" The baseline follows all that units share: the trend{season} and any shock."
    return [text]


def _flags(options: TableOptions, likelihood: Likelihood) -> str:
    share = f"{(options.fdr or 0) * 100:g}%"
    needs = [f"a probability of at least {options.min_prob:g}"] * (options.method != "exact")
    needs += [f"a count of at least {options.min_count:g}"] * bool(options.min_count)
    text = f"The flags are the longest list whose expected share of false ones is at most {share}."
    if options.method == "calibrated":
        text += (
            " Their probabilities come from a population in which many units may lie exactly at "
            "the baseline, so a unit can have an interval that excludes it, and no flag."
        )
    if options.method == "exact":
        text = (
            f"The flags come from exact one-sided {likelihood.name} tests of each count against "
            "its baseline, "
            f"by Benjamini and Hochberg's rule at a false-discovery rate of {share}."
        )
    text += f" Each also needs {' and '.join(needs)}." * bool(needs)
    return f"{text} A q-value is the least such share that lists the unit."


def without_units(text: str) -> str:
    """A verdict that names no unit, since the units diagnosed are the extreme ones."""
    return re.sub(r"(lam|\w+_effect)\[.*?\](?=, (over|under) )", "one unit", text)


def roles(result: Result) -> list[str]:
    """Which id is taken for the drug, where that matters."""
    if not result.counts.margins:
        return []
    drug, event = map(shown, drug_and_event(result.counts.spec.ids))
    return [f"The PRR takes '{drug}' for the drug and '{event}' for the event."]


def hidden_counts(counts: Counts) -> list[str]:
    """How masked, suppressed and unlisted counts entered the fit."""
    lines = []
    ranges = counts.fitted & (counts.lower < counts.upper) & ~counts.masked
    if counts.mask_below:
        small = (
            "Their counts, or the rest of their trials," if counts.has_trials else "Their counts"
        )
        lines.append(
            f"Masked rows: {counts.masked.sum():,}. {small} are under {counts.mask_below:,}, "
            "are known only as a range, or would give such a count away. Only a range informs the "
            "fit. They have no figure here, and cannot be flagged."
        )
    if ranges.any():
        lines.append(
            f"Rows whose count is suppressed or known only as a range: {ranges.sum():,}. Each was "
            "fitted as the range in its note."
        )
    if counts.truncated:
        lines.append(
            f"Only counts from {counts.truncated:,} are listed, and the fit allows for that."
        )
    return lines


def method(result: Result, options: TableOptions) -> list[str]:
    """A paragraph each on the model, the prior, the flags and the sources."""
    counts, name = result.counts, result.prior.name
    likelihood = result.data.likelihood
    adjusted = f", adjusted for {', '.join(counts.covariates)}" if counts.covariates else ""
    own = (
        rate_measure(counts, 1)
        if counts.expected
        else f"rate of {rate_measure(counts, options.per)}"
    )
    priors, measure = _PRIORS, "rate"
    if counts.has_trials:
        priors, measure = _FOR_PROPORTIONS, "proportion"
        own = f"odds of {shown(counts.count_name)} among {shown(counts.exposure_name)}"
    mixed = (
        "Each row of the data has its own covariates, and a unit's rows share what is left. Its "
        "baseline is what those same rows would give in a typical unit."
    )
    direct = (
        "Each direct rate is first turned into the count that would be as precise. The classical "
        "direct rate is not shrunk, and has Fay and Feuer's gamma interval."
    )
    return [
        f"Each unit's count is taken as {likelihood.name}, with its own {own}{adjusted}. "
        f"A raw {measure} from few events is mostly noise. Shrinkage pulls it towards the other "
        "units', the more so the less data it has.",
        *[mixed] * bool(counts.cases),
        *[direct] * bool(counts.direct),
        *_effects(counts.structure),
        f"The method is {name.upper()}{f', which {priors[name]}' if name in priors else ''}. "
        f"Intervals are {options.percent} and {_INTERVALS[options.interval]}. The "
        f"relative risk is the {measure} over the baseline.",
        _flags(replace(options, method="exact") if name == "ml" else options, likelihood),
        f"Made by countshrink {__version__}, after Hamura, Irie and Sugasawa, On Global-local "
        "Shrinkage Priors for Count Data (arXiv 1907.01333)."
        + (" IGEH is countshrink's own mixture of their two priors." if name == "igeh" else ""),
    ]
