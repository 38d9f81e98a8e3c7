"""What each column of the table is."""

from __future__ import annotations

from countshrink.common.messages import shown
from countshrink.data.counts import Counts
from countshrink.decisions.options import TableOptions
from countshrink.decisions.signals import SignalRule
from countshrink.explain.measures import compared_with, lead_measure, rate_measure, standardising
from countshrink.result import Result


def _ends(name: str, of: str, percent: str) -> dict[str, str]:
    return {
        f"{name}_{end}": f"The {end} end of the {percent} interval of {of}."
        for end in ("lower", "upper")
    }


def definitions(result: Result, options: TableOptions, rule: SignalRule) -> dict[str, str]:
    """A sentence or two for every column that a table of these counts can have, but for the ids."""
    counts, baseline = result.counts, compared_with(result)
    count = shown(counts.count_name)
    percent = options.percent
    rate, lead = (measure(counts, options.per) for measure in (rate_measure, lead_measure))
    side = options.side
    limit = f"{options.threshold:g}"
    instead = " This is not a rate per person: that is std_rate." * bool(counts.reference)
    changing = "the odds" if counts.has_trials else "rate"
    standardised = f"The standardised {lead}, with shrinkage. This is the rate to publish. "
    standardised += "".join(standardising(counts, options.per)[-1:])
    if counts.standard_mix:
        standardised = f"The estimated {rate}, were the unit to have {counts.standard_mix.text}."
    return {
        "count": f"The observed {count}. It is empty if only a range is known.",
        "exposure": f"The expected {count}."
        if counts.expected
        else f"{shown(counts.exposure_name)}, as given.",
        "raw_rate": f"The raw {rate}, with no shrinkage.{instead}",
        "rate": f"The estimated {rate}: the posterior mean.{instead}",
        "rate_median": "The posterior median of rate.",
        "rate_sd": "The posterior standard deviation of rate.",
        **_ends("rate", "rate", percent),
        "relative_risk": f"The rate over the row's baseline, which is {baseline}.",
        "prob_exceed": f"The model's probability that the true relative risk is above {limit}.",
        "p_value": f"The exact one-sided p-value for a relative risk {side} {limit}.",
        "q_value": "The least false-discovery rate at which the row is flagged.",
        "hotspot": f"Whether the row is flagged as having a relative risk {side} {limit}, against "
        f"{baseline}.",
        "grade": f"How strong a flag is. 'outlier': beyond the ordinary spread between units. "
        f"'clearly {side}': its whole interval is {side} {limit}. 'probably {side}': it is not.",
        "baseline_count": f"The {count} that the row's baseline would give.",
        "rr_median": "The median of the relative risk.",
        **_ends("rr", "the relative risk", percent),
        "smooth_rr": "The part of the relative risk that neighbours, groups or periods share.",
        "population": "The people at risk, summed over the strata.",
        "std_rate": standardised,
        **_ends("std", "std_rate", percent),
        "direct_rate": f"The classical directly standardised {lead}, with no shrinkage.",
        **_ends("direct", "direct_rate", percent),
        "ebgm": "The empirical Bayes geometric mean of the relative risk.",
        "eb05": "The relative risk is above this with a probability of 95%.",
        "eb95": "The relative risk is below this with a probability of 95%.",
        "signal": f"Whether the row has {rule}.",
        "prr": "The proportional reporting ratio: the event's share of the drug's reports, over "
        "its share of the other reports.",
        **_ends("prr", "prr", "95%"),
        "ror": "The reporting odds ratio: the event's odds with the drug, over its odds without.",
        **_ends("ror", "ror", "95%"),
        "ic": "The information component: log2((count + 0.5) / (expected + 0.5)).",
        "ic025": "The lower end of the 95% interval of ic.",
        "ic975": "The upper end of the 95% interval of ic.",
        "cluster": f"The unit's cluster, by number: neighbours that are surely {side} {limit}.",
        "change": f"The unit's change in {changing} each period, in percent.",
        **_ends("change", "change", percent),
        "alert": f"Whether the row lies {side} its unit's usual level.",
        "forecast": f"The unit's number of {count} in the next period, if it keeps its size.",
        **_ends("forecast", "that count", percent),
        "periods": "How many of the unit's periods were fitted. Its figures are of those together.",
        "hotspot_periods": "In how many periods the unit's own row is flagged.",
        "alerts": f"In how many periods the unit lies {side} its usual level.",
        "gap": "The rate less that of the group with a gap of 0. Any standardised rate is used.",
        **_ends("gap", "gap", percent),
        "gap_ratio": "The same as a ratio.",
        **_ends("gap_ratio", "gap_ratio", percent),
        "note": "Why the row was not fitted or is masked, or how its count was read.",
    }


def when_rolled_up(result: Result) -> dict[str, str]:
    """The columns of a rollup that differ from the table's."""
    baseline = compared_with(result, summed=True)
    return {
        "relative_risk": f"The rate over the group's baseline, which is {baseline}.",
        "rows": "How many fitted rows were summed, in a model with an effect for each group.",
    }


def when_monitored(counts: Counts, options: TableOptions) -> dict[str, str]:
    """The columns of monitored periods."""
    count = counts.count_name
    return {
        "usual": f"The {count} to expect from the unit's level, the trend and the season.",
        "limit": "The highest count that gives no alert.",
        "p_value": "The chance of so high a count if all is ordinary; less after a high period.",
        "alert": "Whether the count passes its limit.",
        "forecast": f"The {count} to expect, with the latest earlier periods remembered.",
        **_ends("forecast", "that count", options.percent),
        "log_score": "The logarithm of the chance that this forecast gave the count.",
        "shared_alert": "The row's group, or 'all', if that total's rise is the period's finding.",
    }
