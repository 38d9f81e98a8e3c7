"""Counts over time, each with draws of the count that is usual for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from countshrink.common.arrays import Array
from countshrink.models.scatter import (
    MOST_ROWS,
    WILD,
    Scatter,
    Scattered,
    log_mean_of,
    mean_count,
    plain_variance,
)

#: A small table's scatter is fitted under up to this many draws at once.
_MOST_COPIES = 20
#: The multiples of the table's scatter that a unit may have, and how far their logs may vary.
_FACTORS = np.exp(0.4 * np.arange(-5, 6))
_DEVIATIONS = np.array([0.05, 0.2, 0.35, 0.5, 0.7, 1.0])


class Totals(NamedTuple):
    """Rows that are summed by period within each of some sets, such as regions."""

    #: A line for each total and a column for each row, with 1 where the total has the row.
    matrix: sparse.csr_array
    member: np.ndarray
    position: Array
    #: The rows' trials, if they have any.
    row_trials: Array | None

    @classmethod
    def of(cls, member: np.ndarray, position: Array, trials: Array | None) -> Totals:
        """In order of time. A row whose ``member`` is -1 is in no total."""
        (rows,) = np.nonzero(member >= 0)
        keys, total_of = np.unique(
            np.column_stack([position, member])[rows], axis=0, return_inverse=True
        )
        entries = np.ones(len(rows)), (total_of.ravel(), rows)
        matrix = sparse.csr_array(entries, (len(keys), len(member)))
        return cls(matrix, keys[:, 1].astype(int), keys[:, 0], trials)

    @property
    def trials(self) -> Array | None:
        return None if self.row_trials is None else self.matrix @ self.row_trials

    @property
    def first_rows(self) -> np.ndarray:
        """A row of each total."""
        return self.matrix.indices[self.matrix.indptr[:-1]]

    def of_logs(self, logs: Array) -> Array:
        """The totals' logs, from the rows', both shaped (draw, ...)."""
        means = [self.matrix @ mean_count(draw, self.row_trials) for draw in logs]
        return log_mean_of(np.array(means), self.trials)

    def if_apart(self, logs: Array, rows: Scatter) -> Scatter:
        """The totals' scatter if their rows scatter independently. Each has its own quadratic."""
        means = mean_count(logs.mean(0, dtype=float), self.row_trials)
        of_totals = plain_variance(self.matrix @ means, self.trials)
        evenness = self.matrix @ plain_variance(means, self.row_trials) ** 2 / of_totals**2
        return rows._replace(quadratic=rows.quadratic * evenness)

    def counts(self, logs: Array, rows: Scatter, own: Scatter, doubt: float = 0) -> Scattered:
        """Totals with the greater scatter: their ``own``, or what their ``rows`` give them."""
        totals = self.of_logs(logs)
        least, found = (
            one._replace(intercept=rows.intercept).around(
                totals.mean(0), totals.var(0) + doubt, self.trials
            )
            for one in (self.if_apart(logs, rows), own)
        )
        return replace(found, shape=np.minimum(found.shape, least.shape))


@dataclass(frozen=True, eq=False)
class Course:
    """``unit`` numbers the units as the fit does, with any new ones after them."""

    unit: np.ndarray
    position: Array
    #: The ends of each count's range.
    lower: Array
    upper: Array
    #: The log of the usual count, shaped (draw, row). It has no shock, no surge and no memory.
    #: With trials, it is the log of those times the usual odds.
    usual: Array
    trials: Array | None = None

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, rows: Any) -> Course:
        by_row = (self.unit, self.position, self.lower, self.upper)
        unit, position, lower, upper = (values[rows] for values in by_row)
        trials = None if self.trials is None else self.trials[rows]
        return Course(unit, position, lower, upper, self.usual[:, rows], trials)

    @cached_property
    def log_usual(self) -> Array:
        """Its posterior mean."""
        return self.usual.mean(0, dtype=float)

    @cached_property
    def doubt(self) -> Array:
        """Its posterior variance."""
        return self.usual.var(0).astype(float)

    @property
    def midpoint(self) -> Array:
        """A stand-in for each count."""
        return np.where(np.isinf(self.upper), self.lower, (self.lower + self.upper) / 2)

    @property
    def few_draws(self) -> slice:
        """As many draws as the fit of a scatter can use."""
        copies = int(np.clip(MOST_ROWS // len(self), 1, _MOST_COPIES))
        return slice(None, None, -(-len(self.usual) // copies))

    def under(self, draws: slice) -> Course:
        """The same, with only these draws."""
        return replace(self, usual=self.usual[draws])

    def summed(self, totals: Totals) -> Course:
        """The course of some totals."""
        lower, upper = (totals.matrix @ ends for ends in (self.lower, self.upper))
        usual = totals.of_logs(self.usual)
        return Course(totals.member, totals.position, lower, upper, usual, totals.trials)

    def _copies(self, count: int) -> Course:
        """The rows this many times over, with no draws."""
        return self.under(slice(0))[np.tile(np.arange(len(self)), count)]

    @property
    def _wild(self) -> float:
        """A small table may have an outbreak too."""
        return max(WILD, 1 / (len(self) + 20))

    def unit_factors(self, scatter: Scatter, logs: Array, least: int) -> Array:
        """How many times ``scatter`` each unit's own is, shrunk as far as units are alike."""
        rows, flat = self._copies(len(logs)), logs.ravel().astype(float)
        candidates = (scatter.times(factor).around(flat, 0.0, rows.trials) for factor in _FACTORS)
        by_row = (
            one.robust_log_chance(rows.lower, rows.upper, self._wild, least) for one in candidates
        )
        fits = np.column_stack([np.bincount(rows.unit, values) for values in by_row]) / len(logs)
        # Log-normal populations with a mean of 1, shaped (deviation, 1, factor).
        scores = np.log(_FACTORS) / _DEVIATIONS[:, None] + _DEVIATIONS[:, None] / 2
        joint = fits + special.log_softmax(-(scores**2) / 2, axis=1)[:, None]
        weights = special.softmax(special.logsumexp(joint, axis=2).sum(1))
        return weights @ (special.softmax(joint, axis=2) @ _FACTORS)

    def scatter(self, logs: Array, X: Array | None = None, least: int = 0) -> Scatter:
        """How the counts scatter about draws of their log means, given any ``X`` for each draw.

        They would lie too close to the posterior mean, which has been fitted to them.
        """
        rows = self._copies(len(logs))
        flat = None if X is None else X.reshape(len(rows), X.shape[-1])
        given = logs.ravel().astype(float), flat, least, self._wild, rows.trials
        return Scatter.fitted_to(rows.lower, rows.upper, *given)
