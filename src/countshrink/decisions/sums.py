"""Rates for sums of a fit's rows, such as a unit's periods or a region's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from countshrink.common import memory
from countshrink.common.arrays import Array
from countshrink.custom_samplers.interface import Stream
from countshrink.custom_samplers.quadrature.conditional import Summary
from countshrink.data.counts import MASKED, Counts
from countshrink.decisions.joint import joint_draws
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import Estimates, interval_of
from countshrink.posterior.global_local import GlobalLocal
from countshrink.result import Result


class SummedDraws(NamedTuple):
    """The sums' rates, baselines and any standardised proportions, shaped (draw, sum)."""

    rate: Array
    baseline: Array
    standardised: Array | None = None


@dataclass(frozen=True, eq=False)
class Sums:
    """Row ``i`` of the table belongs to the sum in row ``sum_of[i]`` of ``ids``.

    Only fitted rows count. A rate is the mean of theirs, weighted by their exposures.
    """

    result: Result
    ids: pd.DataFrame
    sum_of: np.ndarray

    @cached_property
    def _sum_of_fitted(self) -> np.ndarray:
        return self.sum_of[self.result.counts.fitted]

    def total(self, values: np.ndarray) -> Array:
        """Of a value for each fitted row. It is NaN for a sum that has none."""
        totals = np.bincount(self._sum_of_fitted, values, len(self.ids))
        return np.where(self.rows > 0, totals, np.nan)

    @cached_property
    def rows(self) -> np.ndarray:
        """How many fitted rows each has."""
        return np.bincount(self._sum_of_fitted, minlength=len(self.ids))

    @cached_property
    def _weights(self) -> Array:
        exposure = self.result.counts.exposure[self.result.counts.fitted]
        return exposure / self.total(exposure)[self._sum_of_fitted]

    def mean(self, values: Array) -> Array:
        """The same as a weighted mean."""
        return self.total(self._weights * values)

    def _notes(self) -> np.ndarray:
        parts = self.result.counts
        every = np.bincount(self.sum_of, minlength=len(self.ids))
        masked = self.total(parts.masked[parts.fitted])
        ranges = self.total((~parts.masked & (parts.lower < parts.upper))[parts.fitted])
        kinds = {"not fitted": every - self.rows, "masked": masked, "censored": ranges}
        notes = np.full(len(self.ids), "", object)
        for k in np.flatnonzero(np.nansum(list(kinds.values()), axis=0)):
            found = (f"{many[k]:,.0f} {kind}" for kind, many in kinds.items() if many[k] > 0)
            notes[k] = f"of its {every[k]:,} rows: {', '.join(found)}"
        notes[self.rows == 0] = "not fitted"
        notes[masked == self.rows] = MASKED
        return notes

    @cached_property
    def counts(self) -> Counts:
        """The sums as rows of a table. One that holds a range is itself a range."""
        parts = self.result.counts
        fitted = parts.fitted
        return Counts(
            ids=self.ids,
            lower=self.total(parts.lower[fitted]),
            upper=self.total(parts.upper[fitted]),
            exposure=self.total(parts.exposure[fitted]),
            X=np.zeros((len(self.ids), 0)),
            covariates=(),
            fitted=self.rows > 0,
            notes=self._notes(),
            spec=replace(parts.spec, truncated=None),
            coding=parts.coding,
            reference=parts.reference,
            population=None if parts.population is None else self.total(parts.population[fitted]),
        )

    @cached_property
    def tested(self) -> Counts:
        """The same for tests, which rows that were listed for their counts would mislead.

        What such a count has beyond the least that is listed is no larger, in distribution, than a
        count that is always listed. So their sum is taken as a range from there.
        """
        return replace(
            self.counts, lower=self.counts.lower - self.rows * self.result.data.truncated
        )

    @cached_property
    def draws(self) -> SummedDraws:
        """From the joint draws, so they hold all that the rows have in common."""
        size, fitted = len(self.ids), len(self._weights)
        entries = self._weights, (self._sum_of_fitted, np.arange(fitted))
        matrix = sparse.csc_array(entries, (size, fitted))
        sums: list[Array] = []
        for span, *parts in joint_draws(self.result, Stream.SUMS):
            drawn = [part for part in parts if part is not None]
            if not sums:
                count = len(drawn[0])
                memory.require(5 * count * size, f"Draws of {size:,} sums", "Ask for fewer.")
                sums = [np.where(self.rows > 0, np.zeros((count, 1)), np.nan) for _ in drawn]
            for total, part in zip(sums, drawn, strict=True):
                total += (matrix[:, span] @ part.T).T
        return SummedDraws(*sums)

    @cached_property
    def baseline_rates(self) -> Array:
        """The estimate of each one's baseline."""
        return self.mean(self.result.baseline_rates[self.result.counts.fitted])

    def estimates(self, options: TableOptions, baselines: Array | None = None) -> Estimates:
        """Against the rows' own baselines, or against these draws of others."""
        draws, posterior = self.draws, self.result.posterior
        limits = options.threshold * (draws.baseline if baselines is None else baselines)
        exceed = np.where(self.rows > 0, (draws.rate > limits).mean(0), np.nan)
        summary = self._summary(draws.rate, exceed, options)
        if isinstance(posterior, GlobalLocal):
            posterior.drop_infinite_moments(summary, np.isinf(self.counts.upper))
        lower, upper = interval_of(summary)
        if options.interval == "exact":
            tested = self.tested.observations
            tails = np.c_[[1 - options.ci_prob, 1 + options.ci_prob]] / 2
            ends = tested.chances.confidence_limits(tested.lower, tested.upper, tails)
            lower, upper = map(self.counts.by_row, ends / tested.exposure)
        base = self.baseline_rates if baselines is None else np.median(baselines, axis=0)
        standardised = None
        if draws.standardised is not None:
            at_mix = self._summary(draws.standardised, exceed, options)
            standardised = at_mix.mean, *interval_of(at_mix)
        return Estimates(self.counts, summary, lower, upper, base, standardised)

    @staticmethod
    def _summary(draws: Array, exceed: Array, options: TableOptions) -> Summary:
        with np.errstate(all="ignore"):  # A count with no upper limit has enormous draws.
            moments = draws.mean(0), draws.std(0), np.log(draws).mean(0)
            quantiles = np.quantile(draws, options.probs, axis=0).T
        return Summary(*moments, exceed, np.zeros(len(exceed)), quantiles)
