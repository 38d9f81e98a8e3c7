"""What each row's count says of its ratio to a reference rate."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from countshrink.calibration.borrowing import Hints
from countshrink.calibration.ranges import poisson_range_chance, range_chance
from countshrink.common.arrays import Array
from countshrink.models.likelihoods.poisson import POISSON

#: Rows are pooled within these steps of a count's deviation, the log size and the hint.
_DEVIATION_STEP, _SIZE_STEP, _HINT_STEP = 0.3, 0.8, 0.5
#: Counts under this keep their own value when pooled.
SMALL_COUNT = 12


@dataclass(frozen=True)
class Evidence:
    """Counts from ``lower`` to ``upper``, that are Poisson with a mean of ``size`` times a ratio.

    ``hint`` is what other rows say of a row's log ratio, and ``hint_variance`` how much they leave
    open. A row stands for ``weight`` like it.
    """

    #: Whether a low ratio is as likely as its reciprocal, before any count is seen.
    two_sided: ClassVar[bool] = False

    lower: Array
    upper: Array
    size: Array
    hint: Array
    hint_variance: Array
    weight: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, size: Array, hints: Hints | None = None) -> Evidence:
        """Rows that each stand for themselves."""
        hints = hints or Hints.none(len(size))
        return cls(lower, upper, size.clip(1e-100, 1e100), *hints, np.ones(len(size)))

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, rows: np.ndarray | slice) -> Evidence:
        return type(self)(*(values[rows] for values in self._columns))

    def __add__(self, other: Evidence) -> Evidence:
        return type(self)(*map(np.append, self._columns, other._columns))

    @property
    def hints(self) -> Hints:
        return Hints(self.hint, self.hint_variance)

    @property
    def _columns(self) -> tuple[Array, ...]:
        return tuple(getattr(self, column.name) for column in fields(self))

    def means(self, ratio: Array | float = 1.0) -> Array:
        """The expected counts at a ratio."""
        return ratio * self.size

    def blurred(self, variance: Array) -> Evidence:
        """The same ratios, known less well, as each log size has this ``variance``.

        A count and its size shrink together, until Poisson noise alone is as large as both doubts.
        """
        if not variance.any():
            return self
        share = 1 / (1 + variance * (self.lower + self.size) / 2)
        count = np.where(self.lower < 1, self.lower, np.maximum(np.rint(share * self.lower), 1))
        share = np.divide(count, self.lower, out=share, where=self.lower > 0)
        exact = self.lower == self.upper
        return replace(
            self,
            lower=np.where(exact, count, self.lower),
            upper=np.where(exact, count, self.upper),
            size=np.where(exact, share, 1) * self.size,
        )

    def listing(self, smallest: int) -> Evidence:
        """Rows of negative weight, which divide by the chance of a count from ``smallest``."""
        least = np.full(len(self), float(smallest))
        none = np.full(len(self), np.inf)
        return replace(self, lower=least, upper=none, weight=-self.weight)

    def _cells(self) -> tuple[Array, Array, list[Array]]:
        """What pooled rows share: any small count, its deviation, and their size in steps."""
        edge = np.where(np.isinf(self.upper), self.lower, self.upper)
        deviation = 2 * (np.sqrt(edge) - np.sqrt(self.size))
        return np.minimum(self.lower, SMALL_COUNT), deviation, [np.log(self.size)]

    def _kinds_of_range(self, fineness: float) -> np.ndarray:
        """What pooled ranges share: small ends, or else their width in steps of a deviation."""
        lower, upper = self.lower, np.minimum(self.upper, 1e300)
        width = np.floor(fineness * 2 * (np.sqrt(upper) - np.sqrt(lower)) / _DEVIATION_STEP)
        return np.where(lower < SMALL_COUNT, lower + 1j * upper, -1 - width)

    def pooled(self, fineness: float = 1.0) -> tuple[Evidence, np.ndarray]:
        """One row for each set of rows that are nearly alike, and each row's place among those."""
        small, deviation, sizes = self._cells()
        # Far from the reference, the steps grow with the deviation.
        steps = [np.arcsinh(deviation / 4) * 4 / _DEVIATION_STEP]
        steps += [size / _SIZE_STEP for size in sizes]
        if self.hint.any():
            steps.append(self.hint / (_HINT_STEP * self.hint.std() or 1))
        key = small.astype(np.int64)
        if len(at := self._ranges):
            kinds = self[at]._kinds_of_range(fineness)
            key[at] = key.max() + 1 + np.unique(kinds, return_inverse=True)[1]
        for step in steps:
            cell = (fineness * step - np.floor(fineness * step.min())).astype(np.int64)
            key = key * (cell.max() + 1) + cell
        place = pd.factorize(key, sort=True)[0]
        rows = np.bincount(place)
        means = type(self)(*(np.bincount(place, values) / rows for values in self._columns))
        return replace(means, weight=np.bincount(place, self.weight)), place

    def robust_ratio(self) -> float:
        """All events over all sizes, with ratios capped at the 90th percentile of those above 0."""
        counts = np.where(np.isinf(self.upper), self.lower, (self.lower + self.upper) / 2)
        cap = np.inf
        total = self.weight @ self.size
        if (some := counts > 0).any():
            ratios = (counts / self.size)[some]
            weights = self.weight[some]
            cap = np.quantile(ratios, 0.9, weights=weights, method="inverted_cdf")
        for _ in range(20 if len(self._ranges) else 1):
            events = float(self.weight @ np.minimum(counts, np.maximum(cap * self.size, 1)))
            ratio = max(events, 0.5) / total
            counts = POISSON.expected_counts(self.lower, self.upper, ratio * self.size)
        return float(ratio)

    @cached_property
    def _distinct(self) -> tuple[Array, np.ndarray]:
        return np.unique(self.lower, return_inverse=True)

    @cached_property
    def _ranges(self) -> np.ndarray:
        return np.flatnonzero(self.lower != self.upper)

    @cached_property
    def _constant(self) -> Array:
        return self.lower * np.log(self.size) - special.gammaln(self.lower + 1)

    def log_chance_at(self, log_ratio: Array) -> Array:
        """The log chance of each count, shaped (draw, row), at a log ratio shaped (draw, 1)."""
        mean = self.size * np.exp(log_ratio)
        found = self._constant + self.lower * log_ratio - mean
        if len(at := self._ranges):
            found[:, at] = log_of(poisson_range_chance(self.lower[at], self.upper[at], mean[:, at]))
        return found

    def log_chance_under(self, shape: Array, log_mean: Array) -> Array:
        """The same where the ratio is gamma. Its parameters may differ between rows."""
        shared = shape.shape[1] == 1
        counts, place = self._distinct if shared else (self.lower, np.arange(len(self)))
        rising = special.gammaln(counts + shape) - special.gammaln(shape)
        log_scale = log_mean - np.log(shape)
        odds = self.size * np.exp(log_scale)
        found = rising.take(place, axis=1)
        found += self._constant + self.lower * log_scale
        found -= (self.lower + shape) * np.log(1 + odds)
        if len(at := self._ranges):
            shapes = np.broadcast_to(shape, found.shape)[:, at]
            found[:, at] = log_of(range_chance(self.lower[at], self.upper[at], shapes, odds[:, at]))
        return found

    def chance_beyond(self, shape: Array, log_mean: Array, log_limit: Array, high: bool) -> Array:
        """The posterior chance that such a ratio is above a limit, or if not ``high``, below it.

        A range is taken at its end that gives the least.
        """
        limit = (self.size + shape * np.exp(-log_mean)) * np.exp(log_limit)
        if high:
            return special.gammaincc(shape + self.lower, limit)
        return special.gammainc(shape + self.upper, limit)

    def share_below(self, shape: Array, log_mean: Array, log_ratio: Array) -> Array:
        """The share of such ratios that lie below a value, before any count is seen."""
        return special.gammainc(shape, shape * np.exp(log_ratio - log_mean))


def log_of(chance: Array) -> Array:
    """A chance's logarithm, which is finite."""
    return np.log(np.maximum(chance, 1e-300))
