"""Forecasts: the usual level, moved by memory as far as that has helped in the fitted periods."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.scatter import Scatter, Scattered, mean_count
from countshrink.models.terms.shock import LONG_SERIES
from countshrink.result import Result
from countshrink.surveillance.course import Course, Totals
from countshrink.surveillance.history import History, Scope
from countshrink.surveillance.memory import Memory, by_period, remembered


class Forecasts(NamedTuple):
    """``middle`` is the median of each count's mean."""

    middle: Array
    counts: Scattered


class _Regression(NamedTuple):
    """For one horizon, with a few draws of the log means that it gives the fitted rows."""

    scatter: Scatter
    logs: Array
    #: The least and the most of each covariate. The regression knows nothing beyond them.
    limits: tuple[Array, Array]

    def shift(self, X: Array) -> Array:
        """What these covariates add to a log mean."""
        return np.clip(X, *self.limits) @ self.scatter.slopes


class Forecaster:
    """A negative binomial regression for each horizon, which is fitted on first use."""

    def __init__(self, history: History) -> None:
        self.history = history
        periods = np.unique(history.course.position)
        self.step = float(np.diff(periods).min())
        self._shared = len(periods) >= LONG_SERIES
        self._regressions: dict[float, _Regression] = {}

    @classmethod
    def of(cls, result: Result) -> Forecaster:
        """The fit's own."""
        if cls not in result.learned:
            result.learned[cls] = cls(History.of(result))
        return result.learned[cls]

    def _blank(self, course: Course) -> Memory:
        units, sides = len(self.history.structure.units), 1 if course.trials is None else 2
        return Memory(units, len(course.usual), self.step, self._shared, sides)

    @cached_property
    def _memory(self) -> Memory:
        """At the end of the fit."""
        course = self.history.course
        memory = self._blank(course)
        for rows in by_period(course):
            memory = memory.after(course[rows])
        return memory

    def _regression(self, horizon: float) -> _Regression:
        if horizon not in self._regressions:
            course = self.history.course
            # An outbreak that the model has set apart says little of the next period.
            past = replace(course, usual=course.usual[course.few_draws] + self.history.outbreaks)
            X = remembered(past, self._blank(past), horizon)
            scatter = past.scatter(past.usual, X, self.history.result.data.truncated)
            limits = X.min((0, 1)), X.max((0, 1))
            self._regressions[horizon] = _Regression(
                scatter, past.usual + X @ scatter.slopes, limits
            )
        return self._regressions[horizon]

    def _of_totals(
        self, regression: _Regression, logs: Array, totals: Totals, scope: Scope
    ) -> Forecasts:
        history, rows = self.history, regression.scatter
        earlier = history.totals(history.result.counts, scope)
        past = history.course.under(slice(1)).summed(earlier)
        own = past.scatter(earlier.of_logs(regression.logs))
        middle = totals.matrix @ mean_count(logs.mean(0) + rows.intercept, totals.row_trials)
        return Forecasts(middle, totals.counts(logs, rows, own))

    def __call__(
        self, course: Course, counted: bool, totals: Totals | None = None, scope: Scope = True
    ) -> Forecasts:
        """Forecasts of new rows, or of their ``totals``.

        If they are ``counted``, each period remembers the new periods before it.
        """
        memory = self._memory
        logs = course.usual.astype(float)
        horizons = np.empty(len(course))
        for rows in by_period(course):
            position = course.position[rows[0]]
            ahead = (position - memory.position) / self.step
            # Nearby horizons share a regression. A period within the fit has no memory.
            horizon = 2 ** np.ceil(np.log2(max(ahead, 1)) - 1e-6) if ahead > 0 else np.inf
            X = memory.covariates(course.unit[rows], memory.position)
            logs[:, rows] += self._regression(horizon).shift(X)
            horizons[rows] = horizon
            if counted:
                memory = memory.after(course[rows])
        wanted = horizons if totals is None else horizons[totals.first_rows]
        found = np.empty((3, len(wanted)))
        for horizon in np.unique(wanted):
            regression = self._regression(horizon)
            if totals is None:
                scatter, centre = regression.scatter, logs.mean(0)
                middle = mean_count(centre + scatter.intercept, course.trials)
                one = Forecasts(middle, scatter.around(centre, logs.var(0), course.trials))
            else:
                one = self._of_totals(regression, logs, totals, scope)
            columns = np.array([one.middle, one.counts.mean, one.counts.shape])
            found[:, wanted == horizon] = columns[:, wanted == horizon]
        return Forecasts(found[0], replace(one.counts, mean=found[1], shape=found[2]))
