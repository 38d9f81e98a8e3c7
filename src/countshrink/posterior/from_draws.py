"""The rows' posterior from draws of their rates, a chunk of rows at a time, and not from a grid.

Beside effects, each draw moves a row's rate by more than its own conditional is wide. With trials
or a case mix, a rate is no multiple of ``lam`` and ``exp(x' coef)``.
"""

from __future__ import annotations

import zlib
from functools import cached_property

import numpy as np

from countshrink.common import memory
from countshrink.common.arrays import Array, Mask
from countshrink.common.threads import workers
from countshrink.custom_samplers.quadrature import marginal
from countshrink.custom_samplers.quadrature.batches import changes, take
from countshrink.custom_samplers.quadrature.binomial import typical_log_odds
from countshrink.custom_samplers.quadrature.conditional import LogLinear, Summary, WeightedDraws
from countshrink.custom_samplers.quadrature.population import Population
from countshrink.models.observations import Observations
from countshrink.posterior.global_local import GlobalLocal

#: Summaries use all draws up to this many draws times rows, and never fewer than the second.
_BUDGET, _LEAST_DRAWS = 4_000_000, 1000
#: A prior with no tail component takes a row this many spreads from typical to stand out.
_OUTLYING_SPREADS = 2.0


def _quantiles(draws: Array, probs: Array) -> Array:
    """A row for each column of ``draws``. Sorting is several times quicker than ``np.quantile``."""
    ordered = np.sort(draws.T.copy())
    position = probs * (len(draws) - 1)
    below = np.floor(position).astype(int)
    low = ordered[:, below]
    high = ordered[:, np.minimum(below + 1, len(draws) - 1)]
    return low + (high - low) * (position - below)


def _resampled(log_weights: Array, rng: np.random.Generator) -> np.ndarray:
    """For each column, draws picked in proportion to their weights."""
    count = len(log_weights)
    totals = np.exp(log_weights - log_weights.max(0)).cumsum(0)
    probs = (np.arange(count) + rng.random()) / count
    return np.column_stack([total.searchsorted(probs * total[-1]) for total in totals.T])


class FromDraws(GlobalLocal):
    """With effects, ``theta`` has ``effects``, and each term's sigma."""

    #: When rows are scored, those whose counts were not fitted. Each weighs the draws by its own.
    new_counts: Mask | None = None

    @cached_property
    def subset_rows(self) -> slice | np.ndarray:
        """Which draws :attr:`subset` has."""
        count = max(_BUDGET // len(self.data), _LEAST_DRAWS)
        return slice(None) if count >= self.size else self.spread_rows(count)

    @cached_property
    def subset(self) -> WeightedDraws:
        theta = take(self.theta, self.subset_rows)
        return WeightedDraws(theta, np.full(len(theta["alpha"]), 1 / len(theta["alpha"])))

    @cached_property
    def _own_values(self) -> tuple[Array, Array]:
        """The population's log median and its spread, for each of :attr:`subset`."""
        theta = {name: values for name, values in self.subset.theta.items() if name != "effects"}
        if self.hierarchy.prior.two_sided:
            return typical_log_odds(theta), self.hierarchy.spread(theta)
        fresh = changes({name: theta[name] for name in self.hierarchy.names})
        distinct = take(theta, fresh)

        def part(span: slice) -> Array:
            some = take(distinct, span)
            with workers(1) as alone:
                median = Population(self.hierarchy, some, alone, 0.0, 0.0).log_median()
            return np.column_stack([median, self.hierarchy.spread(some)])

        with workers(self.cores) as run:
            median, spread = np.concatenate(run(part, fresh.sum(), 250))[np.cumsum(fresh) - 1].T
        return median, spread

    def log_median(self) -> Array:
        return self._own_values[0]

    def _stream(self, start: int) -> np.random.SeedSequence:
        """Random numbers that follow from the draws, so that a fit always gives one table."""
        return np.random.SeedSequence(zlib.crc32(self.theta["beta"].tobytes()), spawn_key=(start,))

    def _summarise_chunk(
        self, data: Observations, threshold: LogLinear, probs: Array, start: int, new: Mask | None
    ) -> list[Array]:
        theta = self.subset.theta
        stream = self._stream(start)
        (median, spread) = self._own_values
        tail = np.full((len(median), len(data)), np.nan)
        rng = np.random.default_rng(stream)
        picks = None
        if new is None:
            lam = self.draw_population(data, self.subset_rows, rng)
        else:
            given = self.hierarchy, data, theta, stream, self.cores
            lam = marginal.draw_units(*given, tail, evenly=True)[1]
            if new.any():
                picks = _resampled(self.log_likelihood(data, self.subset_rows) * new, rng)

        def part(span: slice) -> list[Array]:
            log_lam = np.log(np.maximum(lam[:, span], 1e-300))
            log_rate = data[span].log_rate(log_lam, theta["coef"], theta.get("effects"))
            departure = log_lam - median[:, None]
            outlying = tail[:, span]
            if np.isnan(outlying[0, 0]):
                outlying = np.abs(departure) > _OUTLYING_SPREADS * spread[:, None]
            draws = [log_rate, log_rate > threshold.at(data[span]), outlying, departure]
            if picks is not None:
                draws = [np.take_along_axis(values, picks[:, span], 0) for values in draws]
            log_rate, exceed, outlying, departure = draws
            with np.errstate(over="ignore", invalid="ignore"):
                rate = np.exp(log_rate)
                moments = [rate.mean(0), rate.std(0), log_rate.mean(0)]
            ends = np.exp(_quantiles(log_rate, probs))
            found = [*moments, exceed.mean(0), outlying.mean(0), ends]
            if data.effects:
                found.append(np.exp(_quantiles(departure, np.array([0.5]))[:, 0]))
            return found

        with workers(self.cores) as run:
            parts = run(part, len(data), max(200_000 // len(median), 1))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def _summarise(
        self, data: Observations, threshold: LogLinear, probs: Array, new: Mask | None
    ) -> Summary:
        """``new`` marks the counts that the draws have not heard of. None is for no counts."""
        size = max(memory.CHUNK // len(self.subset.weights), 1)
        parts = []
        for start in range(0, len(data), size):
            span = slice(start, start + size)
            marks = None if new is None else new[span]
            parts.append(self._summarise_chunk(data[span], threshold, probs, start, marks))
        summary = Summary(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        self.drop_infinite_moments(summary, np.isinf(data.upper) | (new is None))
        return summary

    def summarise(self, data: Observations, threshold: LogLinear, probs: Array) -> Summary:
        new = np.zeros(len(data), bool) if self.new_counts is None else self.new_counts
        return self._summarise(data, threshold, probs, new)

    def summarise_unseen(self, data: Observations, threshold: LogLinear, probs: Array) -> Summary:
        """As :meth:`summarise`, for rows that have no count."""
        return self._summarise(data, threshold, probs, None)
