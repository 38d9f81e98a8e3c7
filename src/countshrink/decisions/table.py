"""The result table: one row for each row of the input."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from countshrink.arguments import keywords_for, require_between
from countshrink.custom_samplers.units.conditional import Summary
from countshrink.decisions.flags import q_values
from countshrink.errors import InputError
from countshrink.input import Counts, prepare_like
from countshrink.posterior.baseline import Baseline
from countshrink.posterior.maximum_likelihood import ExactTests
from countshrink.result import Result

#: Called with the probabilities of the quantiles wanted, and the threshold.
Summarise = Callable[[tuple[float, ...], float], Summary]

_HDI_TRIALS = 61


class TableKeywords(TypedDict, total=False):
    """:class:`TableOptions` as keywords, for functions that pass them on."""

    ci_prob: float
    interval: str
    threshold: float
    per: float
    fdr: float | None
    direction: str
    min_prob: float
    min_count: float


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

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> TableOptions:
        """The options among a method's ``locals()``."""
        return cls(**keywords_for(cls, arguments))

    @classmethod
    def given_to(cls, function: str, keywords: Mapping[str, Any], **defaults: Any) -> TableOptions:
        """The options in a function's spare keywords, which must all be options."""
        names = [option.name for option in fields(cls)]
        if unknown := set(keywords) - set(names):
            raise TypeError(
                f"{function}() got an unexpected keyword argument {min(unknown)!r}. "
                f"The table's options are {', '.join(names)}."
            )
        return cls(**{**defaults, **keywords})

    @property
    def probs(self) -> tuple[float, ...]:
        """The median's probability, then those of each trial interval's two ends."""
        spare = 1 - self.ci_prob
        lower = np.array([spare / 2])
        if self.interval == "hdi":
            lower = spare * np.linspace(0, 1, _HDI_TRIALS).clip(1e-4, 1 - 1e-3)
        return (0.5, *lower, *(lower + self.ci_prob))


def with_ids(counts: Counts, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A frame that starts with the ids. An id named like a result gains the suffix ``_id``."""
    ids = counts.ids.reset_index(drop=True).rename(columns={k: f"{k}_id" for k in columns})
    return pd.concat([ids, pd.DataFrame(columns, copy=False)], axis=1)


def rate_table(result: Result, options: TableOptions) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.table`."""
    return _build(result.counts, result.baseline, result.summarise, options)


def score_table(result: Result, data: Any, options: TableOptions) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.score`."""
    counts = prepare_like(result.counts, data)
    if not counts.fitted.any():
        raise InputError(f"No new row has both a {counts.count_name} and an exposure to score.")
    summarise = partial(result.summarise_new, counts.observations)
    return _build(counts, result.baseline, summarise, options)


def _build(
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
        **{name: counts.by_row(values * options.per) for name, values in rates.items()},
        "relative_risk": counts.by_row(summary.mean / base),
        "prob_exceed": counts.by_row(summary.exceed),
    }
    if options.fdr is not None:
        prob = summary.exceed if options.direction == "high" else 1 - summary.exceed
        q = q_values(np.where(data.lower >= options.min_count, prob, np.nan))
        if isinstance(summary, ExactTests):
            q = np.where(np.isnan(q), np.nan, summary.q_values(options.direction))
        columns["q_value"] = counts.by_row(q)
        columns["hotspot"] = counts.by_row((q <= options.fdr) & (prob >= options.min_prob)) == 1
    columns["baseline_count"] = counts.by_row(base * data.exposure)
    for end in ("median", "lower", "upper"):
        columns[f"rr_{end}"] = counts.by_row(rates[f"rate_{end}"] / base)
    return with_ids(counts, columns | {"note": counts.notes.copy()})
