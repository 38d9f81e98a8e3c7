"""The result table: one row for each row of the input."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from countshrink.arguments import keywords_for, require_between
from countshrink.decisions.flags import q_values
from countshrink.errors import InputError
from countshrink.input import prepare_like
from countshrink.input.messages import listing, warn
from countshrink.posterior.maximum_likelihood import ExactTests
from countshrink.posterior.new_rows import unknown_labels
from countshrink.result import Result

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


def with_ids(ids: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A frame that starts with the ids. An id named like a result gains the suffix ``_id``."""
    ids = ids.reset_index(drop=True).rename(columns={k: f"{k}_id" for k in columns})
    return pd.concat([ids, pd.DataFrame(columns, copy=False)], axis=1)


def score_table(result: Result, data: Any, options: TableOptions) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.score`."""
    counts, fitted = prepare_like(result.counts, data), result.counts.structure
    if not counts.fitted.any():
        raise InputError(f"No new row has both a {counts.count_name} and an exposure to score.")
    if counts.structure and fitted and (unknown := unknown_labels(counts.structure, fitted)):
        warn(f"The fit has no effect for {listing(unknown)}, so each takes one from the prior.")
    return rate_table(result.for_new_rows(counts), options)


def _flags(result: Result, options: TableOptions) -> dict[str, np.ndarray]:
    counts, summary = result.counts, result.summarise(options.probs, options.threshold)
    prob = summary.exceed if options.direction == "high" else 1 - summary.exceed
    q = q_values(np.where(result.data.lower >= options.min_count, prob, np.nan))
    if isinstance(summary, ExactTests):
        q = np.where(np.isnan(q), np.nan, summary.q_values(options.direction))
    listed = (q <= (options.fdr or 0)) & (prob >= options.min_prob)
    return {"q_value": counts.by_row(q), "hotspot": counts.by_row(listed) == 1}


def rate_table(result: Result, options: TableOptions) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.table`."""
    counts, summary = result.counts, result.summarise_rows(options.probs, options.threshold)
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
    base = result.baseline_rates
    count = np.where(counts.lower == counts.upper, counts.lower, np.nan)
    columns: dict[str, np.ndarray] = {
        "count": count,
        "exposure": counts.exposure.copy(),
        "raw_rate": options.per * count / np.where(counts.exposure > 0, counts.exposure, np.nan),
        **{name: values * options.per for name, values in rates.items()},
        "relative_risk": summary.mean / base,
        "prob_exceed": summary.exceed.copy(),
        **({} if options.fdr is None else _flags(result, options)),
        "baseline_count": base * counts.exposure,
        **{f"rr_{end}": rates[f"rate_{end}"] / base for end in ("median", "lower", "upper")},
    }
    if counts.structure:
        columns["smooth_rr"] = np.where(counts.fitted | counts.inferred, result.smooth_rr, np.nan)
    return with_ids(counts.ids, columns | {"note": counts.notes.copy()})
