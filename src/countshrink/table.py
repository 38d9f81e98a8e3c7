"""The result table: one row for each row of the input."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from countshrink.baseline import Baseline
from countshrink.custom_samplers.conditional import Summary
from countshrink.decisions.flags import q_values
from countshrink.errors import InputError
from countshrink.estimators.maximum_likelihood import ExactTests
from countshrink.input import Counts
from countshrink.models.observations import Array

#: Called with the probabilities of the quantiles wanted, and the threshold.
Summarise = Callable[[tuple[float, ...], float], Summary]

_HDI_TRIALS = 61


def require_between(name: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a number strictly between two others."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        wanted = "a positive number" if high == np.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {wanted}. Got {value!r}.")


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The options of :meth:`countshrink.Fit.table`."""

    ci_prob: float = 0.95
    interval: str = "eti"
    threshold: float = 1.0
    per: float = 1
    fdr: float | None = None
    direction: str = "high"
    min_prob: float = 0.5
    min_count: float = 0

    def __post_init__(self) -> None:
        require_between("ci_prob", self.ci_prob, 0, 1)
        require_between("threshold", self.threshold, 0, np.inf)
        require_between("per", self.per, 0, np.inf)
        if self.fdr is not None:
            require_between("fdr", self.fdr, 0, 1)
        if not 0 <= self.min_prob <= 1:
            raise InputError(f"min_prob must be from 0 to 1. Got {self.min_prob!r}.")
        if not self.min_count >= 0:
            raise InputError(f"min_count must be 0 or more. Got {self.min_count!r}.")
        if self.interval not in ("eti", "hdi"):
            raise InputError(f"interval is 'eti' or 'hdi', not {self.interval!r}.")
        if self.direction not in ("high", "low"):
            raise InputError(f"direction is 'high' or 'low', not {self.direction!r}.")

    @property
    def probs(self) -> tuple[float, ...]:
        """The median's probability, then those of each trial interval's two ends."""
        spare = 1 - self.ci_prob
        lower = np.array([spare / 2])
        if self.interval == "hdi":
            lower = spare * np.linspace(0, 1, _HDI_TRIALS).clip(1e-4, 1 - 1e-3)
        return (0.5, *lower, *(lower + self.ci_prob))


def spread(counts: Counts, values: np.ndarray) -> Array:
    """A value for each fitted unit, as a column with NaN in the other rows."""
    column = np.full(len(counts), np.nan)
    column[counts.fitted] = values
    return column


def with_ids(counts: Counts, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A frame that starts with the ids. An id named like a result gains the suffix ``_id``."""
    ids = counts.ids.reset_index(drop=True).rename(columns={k: f"{k}_id" for k in columns})
    return pd.concat([ids, pd.DataFrame(columns, copy=False)], axis=1)


def build_table(
    counts: Counts, baseline: Baseline, summarise: Summarise, options: TableOptions
) -> pd.DataFrame:
    """The table of these rows."""
    summary, data = summarise(options.probs, options.threshold), counts.observations
    lowers, uppers = np.split(summary.quantiles[:, 1:], 2, axis=1)
    with np.errstate(invalid="ignore"):
        shortest = (uppers - lowers).argmin(1)[:, None]
    rates = {
        "rate": summary.mean,
        "rate_median": summary.quantiles[:, 0],
        "rate_sd": summary.sd,
        "rate_lower": np.take_along_axis(lowers, shortest, 1)[:, 0],
        "rate_upper": np.take_along_axis(uppers, shortest, 1)[:, 0],
    }
    base = baseline.rates(data.X)
    count = np.where(counts.lower == counts.upper, counts.lower, np.nan)
    columns: dict[str, np.ndarray] = {
        "count": count,
        "exposure": counts.exposure.copy(),
        "raw_rate": options.per * count / np.where(counts.exposure > 0, counts.exposure, np.nan),
        **{name: spread(counts, values * options.per) for name, values in rates.items()},
        "relative_risk": spread(counts, summary.mean / base),
        "prob_exceed": spread(counts, summary.exceed),
    }
    if options.fdr is not None:
        prob = summary.exceed if options.direction == "high" else 1 - summary.exceed
        q = q_values(np.where(data.lower >= options.min_count, prob, np.nan))
        if isinstance(summary, ExactTests):
            q = np.where(np.isnan(q), np.nan, summary.q_values(options.direction))
        columns["q_value"] = spread(counts, q)
        columns["hotspot"] = spread(counts, (q <= options.fdr) & (prob >= options.min_prob)) == 1
    columns["baseline_count"] = spread(counts, base * data.exposure)
    for end in ("median", "lower", "upper"):
        columns[f"rr_{end}"] = spread(counts, rates[f"rate_{end}"] / base)
    return with_ids(counts, columns | {"note": counts.notes.copy()})
