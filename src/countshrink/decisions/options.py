"""The options that the table, the lists, the plots and the report share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from countshrink.common.arguments import require_between
from countshrink.errors import InputError

_HDI_TRIALS = 61


class RateKeywords(TypedDict, total=False):
    """The options of :class:`TableOptions` that any table of rates takes, for type checkers."""

    ci_prob: float
    interval: str
    per: float


class RowKeywords(RateKeywords, total=False):
    """Those that every list takes."""

    min_prob: float
    min_count: float


class TailKeywords(RowKeywords, total=False):
    """Those of outliers and alerts."""

    threshold: float


class ListKeywords(RowKeywords, total=False):
    """Those of hotspots."""

    direction: str
    method: str


class TableKeywords(TailKeywords, ListKeywords, total=False):
    """All of them."""

    fdr: float | None


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The options of the table, and of all that is made from it.

    Parameters
    ----------
    ci_prob
        The probability of each interval.
    interval
        ``"eti"`` for equal tails, or ``"hdi"`` for the highest density. With ``"exact"`` it is a
        confidence interval, which covers that often whatever the prior.
    threshold
        The relative risk that a unit must pass. ``prob_exceed`` is its probability of that.
    per
        Give rates per this much exposure, such as 100,000. No flag changes.
    fdr
        Flag the longest list whose expected share of false flags is at most this. None flags none.
    direction
        Flag units above the threshold, ``"high"``, or below it, ``"low"``.
    min_prob
        A flag's least probability, so that sure units cannot carry unlikely ones into the list.
    min_count
        A flag's least count.
    method
        ``"calibrated"`` takes probabilities from a population in which many units may lie exactly
        at the baseline, whatever the prior. ``"posterior"`` takes the prior's own ``prob_exceed``,
        as the paper does, and lists too many such units. ``"exact"`` tests each count against its
        ``baseline_count`` by Benjamini and Hochberg's rule, and ignores ``min_prob``.
    """

    ci_prob: float = 0.95
    interval: str = "eti"
    threshold: float = 1.0
    per: float = 1
    fdr: float | None = None
    direction: str = "high"
    min_prob: float = 0.5
    min_count: float = 0
    method: str = "calibrated"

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
        if self.interval not in ("eti", "hdi", "exact"):
            raise InputError(f"interval is 'eti', 'hdi' or 'exact', not {self.interval!r}.")
        if self.method not in ("calibrated", "posterior", "exact"):
            raise InputError(
                f"method is 'calibrated', 'posterior' or 'exact', not {self.method!r}."
            )
        if self.direction not in ("high", "low"):
            raise InputError(f"direction is 'high' or 'low', not {self.direction!r}.")

    @property
    def side(self) -> str:
        """The direction, as "above" or "below"."""
        return "above" if self.direction == "high" else "below"

    @property
    def percent(self) -> str:
        """The intervals' probability, as in "95%"."""
        return f"{self.ci_prob * 100:g}%"

    @property
    def probs(self) -> tuple[float, ...]:
        """The median's probability, then those of each trial interval's two ends."""
        spare = 1 - self.ci_prob
        lower = np.array([spare / 2])
        if self.interval == "hdi":
            lower = spare * np.linspace(0, 1, _HDI_TRIALS).clip(1e-4, 1 - 1e-3)
        return (0.5, *lower, *(lower + self.ci_prob))
