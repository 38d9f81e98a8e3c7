"""The result table: one row for each row of the input."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, warn
from countshrink.custom_samplers.quadrature.conditional import Summary
from countshrink.data.counts import Counts
from countshrink.data.prepare import counts_like
from countshrink.data.table import Table
from countshrink.decisions.calibrated import calibrated_chances
from countshrink.decisions.exact_intervals import exact_intervals
from countshrink.decisions.flags import adjusted_p_values, q_values
from countshrink.decisions.options import TableOptions
from countshrink.errors import InputError
from countshrink.models.empirical import ML
from countshrink.models.igeh import IGEH
from countshrink.result import Result

#: Ratios are often given in percent. A larger ``per`` is meant for a rate.
_MOST_PER_OF_A_RATIO = 100


def with_ids(ids: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A frame that starts with the ids. An id named like a result gains the suffix ``_id``."""
    ids = ids.reset_index(drop=True).rename(columns={k: f"{k}_id" for k in columns})
    return pd.concat([ids, pd.DataFrame(columns, copy=False)], axis=1)


def with_columns(table: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The table with more columns before its note. An id of the same name gains ``_id``."""
    table = table.rename(columns={name: f"{name}_id" for name in columns})
    for name, values in columns.items():
        table.insert(table.shape[1] - 1, name, values)
    return table


def warn_of_new_effects(fitted: Counts, new: Counts) -> None:
    """Name the new rows' units and groups that the fit has not seen."""
    if not (fitted.structure and new.structure):
        return
    if unknown := fitted.structure.effects.unknown(new.structure.effects):
        warn(f"The fit has no effect for {listing(unknown)}, so each takes one from the prior.")


def score_table(result: Result, new_rows: Table, options: TableOptions) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.score`."""
    counts = counts_like(result.counts, new_rows)
    if not counts.fitted.any():
        raise InputError(f"No new row has both a {counts.count_name} and an exposure to score.")
    warn_of_new_effects(result.counts, counts)
    return rate_table(result.for_new_rows(counts), options)


def _flags(result: Result, options: TableOptions, baseline_count: Array) -> dict[str, np.ndarray]:
    counts = result.counts
    summary = result.summarise(options.probs, options.threshold)
    eligible = counts.listable(options.min_count)[counts.fitted]
    extra = {}
    prob = summary.exceed if options.direction == "high" else 1 - summary.exceed
    exact = options.method == "exact"
    if exact or isinstance(result.prior, ML):
        null = options.threshold * baseline_count
        p = counts.every_row.chances.p_values(
            counts.lower, counts.upper, null, counts.truncated, options.direction
        )
        p = p[counts.fitted]
        q = adjusted_p_values(np.where(eligible, p, np.nan))
        extra = {"p_value": counts.by_row(p)} if exact else {}
    else:
        if options.method == "calibrated":
            prob = calibrated_chances(result, options.threshold, options.direction)
        q = q_values(np.where(eligible, prob, np.nan))
    listed = (q <= (options.fdr or 0)) & (exact | (prob >= options.min_prob))
    return {"q_value": counts.by_row(q), "hotspot": counts.by_row(listed) == 1, **extra}


def _grades(
    counts: Counts, columns: dict[str, np.ndarray], options: TableOptions, tail: Array, ratio: Array
) -> np.ndarray:
    """``tail`` is each row's chance of being an outlier, and ``ratio`` says on which side."""
    high = options.direction == "high"
    side = options.side
    hotspot = columns["hotspot"]
    clear = (
        columns["rr_lower"] > options.threshold if high else columns["rr_upper"] < options.threshold
    )
    eligible = counts.listable(options.min_count) & ((ratio > 1) == high)
    q = q_values(np.where(eligible, tail, np.nan))
    outlier = (q <= (options.fdr or 0)) & (tail >= options.min_prob)
    names = np.array(["", f"probably {side}", f"clearly {side}", "outlier"], dtype=object)
    return names[hotspot * (1 + clear * (1 + outlier))]


def _interval(result: Result, summary: Summary, options: TableOptions) -> tuple[Array, Array]:
    # With no population to draw on, ml's own interval is Garwood's exact one.
    if options.interval == "exact" and not isinstance(result.prior, ML):
        lower, upper = map(result.counts.by_row, exact_intervals(result, options.ci_prob))
        return lower, upper
    lowers, uppers = np.split(summary.quantiles[:, 1:], 2, axis=1)
    with np.errstate(invalid="ignore"):
        shortest = (uppers - lowers).argmin(1)[:, None]
    lower, upper = (np.take_along_axis(ends, shortest, 1)[:, 0] for ends in (lowers, uppers))
    return lower, upper


def _standardised(
    result: Result, rates: dict[str, Array], options: TableOptions
) -> dict[str, Array]:
    counts = result.counts
    if counts.standard_mix and counts.cases:
        coef = result.posterior.theta["coef"].mean(0)
        columns = {}
        for name in ("rate", "lower", "upper"):
            own = rates[name if name == "rate" else f"rate_{name}"]
            log_lam = counts.cases.log_odds_for(own, coef) - counts.X @ coef
            columns[f"std_{name}"] = options.per * counts.standard_mix.proportion(log_lam, coef)
        return columns
    if counts.reference is None or counts.population is None:
        if counts.expected and options.per > _MOST_PER_OF_A_RATIO:
            warn(
                f"The rates are ratios to expected counts, so --per {options.per:.10g} (in Python, "
                f"per=) multiplies a ratio, and gives no rate per {options.per:,.10g} people. "
                "For that, fit the populations, with --exposure and --strata."
            )
        return {}
    scale = counts.reference.overall_rate * options.per
    columns = {"population": counts.population.copy(), "std_rate": scale * rates["rate"]}
    columns |= {f"std_{end}": scale * rates[f"rate_{end}"] for end in ("lower", "upper")}
    if direct := counts.direct:
        values = direct.rate, *direct.interval(options.ci_prob)
        names = "direct_rate", "direct_lower", "direct_upper"
        columns |= {name: options.per * v for name, v in zip(names, values, strict=True)}
    return columns


def rate_table(result: Result, options: TableOptions) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.table`."""
    counts = result.counts
    summary = result.summarise_rows(options.probs, options.threshold)
    rates = {"rate": summary.mean, "rate_median": summary.quantiles[:, 0], "rate_sd": summary.sd}
    rates["rate_lower"], rates["rate_upper"] = _interval(result, summary, options)
    base = result.baseline_rates
    flags = {} if options.fdr is None else _flags(result, options, base * counts.exposure)
    count = np.where(counts.lower == counts.upper, counts.lower, np.nan)
    columns: dict[str, np.ndarray] = {
        "count": count,
        "exposure": counts.exposure.copy(),
        "raw_rate": options.per * count / np.where(counts.exposure > 0, counts.exposure, np.nan),
        **{name: values * options.per for name, values in rates.items()},
        "relative_risk": summary.mean / base,
        "prob_exceed": summary.exceed.copy(),
        **flags,
        "baseline_count": base * counts.exposure,
        **{f"rr_{end}": rates[f"rate_{end}"] / base for end in ("median", "lower", "upper")},
    }
    if counts.structure:
        columns["smooth_rr"] = np.where(counts.fitted | counts.inferred, result.smooth_rr, np.nan)
    columns |= _standardised(result, rates, options)
    if flags:
        tail = summary.tail * isinstance(result.prior, IGEH)
        ratio = columns["rr_median"] if summary.departure is None else summary.departure
        columns["grade"] = _grades(
            counts, columns, options, np.where(tail > 0, tail, np.nan), ratio
        )
    return with_ids(counts.titled(counts.ids), columns | {"note": counts.notes.copy()})
