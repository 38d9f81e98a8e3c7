"""The result table: one row for each row of the input."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array, Mask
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


def with_ends(name: str, values: Array, ends: str = "") -> dict[str, Array]:
    """A median and an interval, under ``name`` and ``ends`` with ``_lower`` and ``_upper``."""
    names = name, f"{ends or name}_lower", f"{ends or name}_upper"
    return dict(zip(names, values, strict=True))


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


def flag_columns(
    counts: Counts, options: TableOptions, baseline_count: Array, eligible: Mask, prob: Array
) -> dict[str, np.ndarray]:
    """The list among the ``eligible`` rows. ``prob`` is each fitted one's chance of being true."""
    eligible = eligible[counts.fitted]
    if options.method != "exact":
        q = q_values(np.where(eligible, prob, np.nan))
        listed = (q <= (options.fdr or 0)) & (prob >= options.min_prob)
        return {"q_value": counts.by_row(q), "hotspot": counts.by_row(listed) == 1}
    null = options.threshold * baseline_count
    p = counts.every_row.chances.p_values(
        counts.lower, counts.upper, null, counts.truncated, options.direction
    )[counts.fitted]
    q = counts.by_row(adjusted_p_values(np.where(eligible, p, np.nan)))
    return {"q_value": q, "hotspot": q <= (options.fdr or 0), "p_value": counts.by_row(p)}


def _flags(result: Result, options: TableOptions, baseline_count: Array) -> dict[str, np.ndarray]:
    counts = result.counts
    eligible = counts.listable(options.min_count)
    if counts.calendar:  # A unit's other periods can make it high, but not that period's hotspot.
        eligible &= counts.shows(options.direction)
    exceed = result.summarise(options.probs, options.threshold).exceed
    prob = exceed if options.direction == "high" else 1 - exceed
    if isinstance(result.prior, ML) and options.method != "exact":  # It has no population.
        exact = replace(options, method="exact")
        tests = flag_columns(counts, exact, baseline_count, eligible, prob)
        likely = counts.by_row(prob) >= options.min_prob
        return {"q_value": tests["q_value"], "hotspot": tests["hotspot"] & likely}
    if options.method == "calibrated":
        prob = calibrated_chances(result, options.threshold, options.direction)
    return flag_columns(counts, options, baseline_count, eligible, prob)


def grades(columns: dict[str, np.ndarray], options: TableOptions, outlier: Any) -> np.ndarray:
    """How strong each of the table's flags is."""
    side = options.side
    clear = columns["rr_upper"] < options.threshold
    if options.direction == "high":
        clear = columns["rr_lower"] > options.threshold
    names = np.array(["", f"probably {side}", f"clearly {side}", "outlier"], dtype=object)
    return names[columns["hotspot"] * (1 + clear * (1 + outlier))]


def _outliers(result: Result, summary: Summary, options: TableOptions, ratio: Array) -> Mask:
    """The rows that are listed as being in IGEH's tail. ``ratio`` says on which side they lie."""
    tail = summary.tail * isinstance(result.prior, IGEH)
    on_side = (ratio > 1) == (options.direction == "high")
    eligible = result.counts.listable(options.min_count) & on_side & (tail > 0)
    q = q_values(np.where(eligible, tail, np.nan))
    return (q <= (options.fdr or 0)) & (tail >= options.min_prob)


def interval_of(summary: Summary) -> tuple[Array, Array]:
    """The shortest of the intervals whose ends are the quantiles at ``TableOptions.probs``."""
    lowers, uppers = np.split(summary.quantiles[:, 1:], 2, axis=1)
    with np.errstate(invalid="ignore"):
        shortest = (uppers - lowers).argmin(1)[:, None]
    lower, upper = (np.take_along_axis(ends, shortest, 1)[:, 0] for ends in (lowers, uppers))
    return lower, upper


class Estimates(NamedTuple):
    """The rates of some rows, or of sums of rows, with the ends of their intervals."""

    counts: Counts
    summary: Summary
    lower: Array
    upper: Array
    baseline_rates: Array
    #: With a standard mix, the proportions at that mix, and the ends of their intervals.
    at_mix: tuple[Array, ...] | None = None

    @classmethod
    def of(cls, result: Result, options: TableOptions) -> Estimates:
        """The table's rows."""
        counts = result.counts
        summary = result.summarise_rows(options.probs, options.threshold)
        lower, upper = interval_of(summary)
        # With no population to draw on, ml's own interval is Garwood's exact one.
        if options.interval == "exact" and not isinstance(result.prior, ML):
            lower, upper = map(counts.by_row, exact_intervals(result, options.ci_prob))
        at_mix = None
        if (mix := counts.standard_mix) and (cases := counts.cases):
            coef = result.posterior.theta["coef"].mean(0)
            log_odds = (cases.log_odds_for(own, coef) for own in (summary.mean, lower, upper))
            at_mix = tuple(mix.proportion(own - counts.X @ coef, coef) for own in log_odds)
        return cls(counts, summary, lower, upper, result.baseline_rates, at_mix)

    @property
    def baseline_count(self) -> Array:
        return self.baseline_rates * self.counts.exposure

    def _standardised(self, options: TableOptions) -> dict[str, Array]:
        counts = self.counts

        def named(start: str, values: Iterable[Array], scale: float = 1.0) -> dict[str, Array]:
            names = (f"{start}_{end}" for end in ("rate", "lower", "upper"))
            return {k: scale * options.per * v for k, v in zip(names, values, strict=True)}

        if self.at_mix:
            return named("std", self.at_mix)
        if counts.reference is None or counts.population is None:
            if counts.expected and options.per > _MOST_PER_OF_A_RATIO:
                per = options.per
                warn(
                    f"The rates are ratios to expected counts, so --per {per:.10g} (in Python, "
                    f"per=) multiplies a ratio, and gives no rate per {per:,.10g} people. "
                    "For that, fit the populations, with --exposure and --strata."
                )
            return {}
        ratios = self.summary.mean, self.lower, self.upper
        columns = {"population": counts.population.copy()}
        columns |= named("std", ratios, counts.reference.overall_rate)
        if direct := counts.direct:
            columns |= named("direct", (direct.rate, *direct.interval(options.ci_prob)))
        return columns

    def columns(
        self,
        options: TableOptions,
        flags: Mapping[str, np.ndarray] | None = None,
        smooth_rr: Array | None = None,
    ) -> dict[str, np.ndarray]:
        """The table's figures, in their order."""
        counts, summary, base = self.counts, self.summary, self.baseline_rates
        rates = {
            "rate": summary.mean,
            "rate_median": summary.quantiles[:, 0],
            "rate_sd": summary.sd,
            "rate_lower": self.lower,
            "rate_upper": self.upper,
        }
        count = np.where(counts.lower == counts.upper, counts.lower, np.nan)
        exposure = np.where(counts.exposure > 0, counts.exposure, np.nan)
        return {
            "count": count,
            "exposure": counts.exposure.copy(),
            "raw_rate": options.per * count / exposure,
            **{name: values * options.per for name, values in rates.items()},
            "relative_risk": summary.mean / base,
            "prob_exceed": summary.exceed.copy(),
            **(flags or {}),
            "baseline_count": self.baseline_count,
            **{f"rr_{end}": rates[f"rate_{end}"] / base for end in ("median", "lower", "upper")},
            **({} if smooth_rr is None else {"smooth_rr": smooth_rr}),
            **self._standardised(options),
        }


def rate_table(result: Result, options: TableOptions) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.table`."""
    counts = result.counts
    estimates = Estimates.of(result, options)
    flags = {} if options.fdr is None else _flags(result, options, estimates.baseline_count)
    smooth = None
    if counts.structure:
        smooth = np.where(counts.fitted | counts.inferred, result.smooth_rr, np.nan)
    columns = estimates.columns(options, flags, smooth)
    if flags:
        summary = estimates.summary
        ratio = columns["rr_median"] if summary.departure is None else summary.departure
        columns["grade"] = grades(columns, options, _outliers(result, summary, options, ratio))
    return with_ids(counts.titled(counts.ids), columns | {"note": counts.notes.copy()})
