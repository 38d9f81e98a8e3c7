"""What a fit's rates measure, and what they are compared with."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from countshrink.common.messages import shown
from countshrink.data.counts import Counts
from countshrink.explain.periods import period_noun
from countshrink.result import Result
from countshrink.standardise.reference import Reference

Spelling = Callable[[str], str]


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e12 else f"{value:#.3g}".replace("nan", "")


def percent(share: float) -> str:
    """A proportion, with three significant digits of it or of what it lacks."""
    lacking = 100 * (1 - share)
    if 0 < lacking < 1:
        return f"{100 * share:.{min(1 - math.floor(math.log10(lacking)), 6)}f}%"
    return f"{figure(100 * share)}%" * (not math.isnan(share))


def per_to_show(counts: Counts, per: float) -> float:
    """A reader gets proportions in percent, unless another ``per`` was asked for."""
    return 100 if counts.has_trials and per == 1 else per


def in_percent(counts: Counts, per: float) -> bool:
    """Whether rates at this ``per`` are percentages."""
    return counts.has_trials and per == 100


def rate_measure(counts: Counts, per: float, spell: Spelling = shown) -> str:
    """What the column ``rate`` is, in the user's terms."""
    count = spell(counts.count_name)
    many = "" if per == 1 else f"{per:,.10g} "
    if counts.expected:
        return f"ratio of {count} to expected" + f", times {many.strip()}" * bool(many)
    if counts.has_trials and per in (1, 100):
        share = "proportion" if per == 1 else "percentage"
        return f"{count} as a {share} of {spell(counts.exposure_name)}"
    sized = counts.has_trials or counts.spec.exposures or (counts.observations.exposure != 1).any()
    exposure = spell(counts.exposure_name) if sized else "units" if many else "unit"
    return f"{count} per {many}{exposure}"


def lead_measure(counts: Counts, per: float, spell: Spelling = shown) -> str:
    """The same for the figure that headlines give: ``std_rate`` if there is one."""
    if counts.reference is None:
        return rate_measure(counts, per, spell)
    many = "" if per == 1 else f"{per:,.10g} "
    return f"{spell(counts.count_name)} per {many}{spell(counts.reference.population)}"


def how_standardised(reference: Reference) -> str:
    """As in "standardised directly over age, to the US 2000 standard"."""
    strata = ", ".join(map(shown, reference.labels))
    if reference.standard:
        return f"standardised directly over {strata}, to {reference.standard}"
    return f"standardised indirectly over {strata}"


def standardising(counts: Counts, per: float | None = None) -> list[str]:
    """How the rates were standardised, if they were. By default, ``per`` suits the rate."""
    if counts.standard_mix:
        return [f"A unit's standardised proportion is its own, at {counts.standard_mix.text}."]
    if (reference := counts.reference) is None:
        return []
    rate = reference.overall_rate
    per = per or (100_000 if rate < 0.01 else 1000 if rate < 1 else 1)
    overall = figure(rate * per)
    overall += f" {lead_measure(counts, per)}"
    if reference.standard:
        return [
            f"Standardised rate of all units together: {overall}.",
            f"Rates are {how_standardised(reference)}.",
        ]
    whose = {
        "pooled": "Crude rate of all units together",
        "reference": "Crude rate of the reference population",
        "applied": "Crude rate of all units together, at the reference rates",
    }
    return [
        f"{whose[reference.source]}: {overall}.",
        f"Rates are {how_standardised(reference)}: that rate times a ratio to expected.",
    ]


def compared_with(result: Result, summed: bool = False) -> str:
    """What a flag is relative to, as in "a typical unit in the same year"; or a rollup's ratio."""
    counts, baseline = result.counts, result.baseline
    if np.isnan(baseline.intercept):
        return "nothing, as no unit has an event"
    if not baseline.estimated:
        return baseline.name
    name = "all units together" if summed else baseline.name.partition(" (")[0]
    if counts.covariates:
        name += f" with the same {'case mix' if counts.cases else 'covariates'}"
    if counts.calendar:
        name += f" in the same {period_noun(counts)}"
    return name


def baseline_meaning(result: Result) -> list[str]:
    """What covariates or time do to the baseline, which the same model without them lacks."""
    counts = result.counts
    alike = ["covariates"] * bool(counts.covariates)
    alike += ["period"] * bool(counts.calendar)
    if not alike or isinstance(result.settings.baseline, float):
        return []
    line = f"Each unit is compared with units of the same {' and '.join(alike)}"
    if counts.cases:
        line = "Each unit is compared with what its own rows would give in a typical unit"
        line += " in the same period" * ("period" in alike)
    if counts.expected:
        line += (
            ", and not with its expected count, so the flags differ. For the expected count, give "
            "--baseline 1 (in Python, baseline=1)"
        )
    return [f"{line}."]
