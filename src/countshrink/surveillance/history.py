"""What a fit over time has learned that alerts and forecasts need. Each is found on first use."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, shown
from countshrink.custom_samplers.interface import Stream
from countshrink.custom_samplers.quadrature.batches import Theta, take
from countshrink.data.counts import Counts
from countshrink.errors import InputError
from countshrink.models.observations import Observations
from countshrink.models.scatter import Scatter, Scattered, log_mean_of, mean_count, plain_variance
from countshrink.models.terms.shock import Shock
from countshrink.posterior.from_draws import FromDraws
from countshrink.result import Result
from countshrink.surveillance.course import Course, Totals

#: The draws times fitted rows to work with, and the least and the most draws.
_BUDGET, _LEAST_DRAWS, _MOST_DRAWS = 4_000_000, 200, 1000
#: A count or a total that is less likely than this does not move the trend.
_NOT_FOLLOWED = 1e-3

#: Which totals: True for the whole table's, or the name of a group.
Scope = bool | str


def scopes_of(counts: Counts) -> list[Scope]:
    """The totals that can be judged: each group's, and then the whole table's."""
    return [] if counts.truncated or not counts.structure else [*counts.structure.groups, True]


def trials_of(data: Observations) -> Array | None:
    """The rows' trials, if they have any."""
    return data.exposure if data.likelihood.has_trials else None


def _over_the_case_mix(data: Observations, log_mean: Array, coef: Array) -> Array:
    """With trials, a unit's odds are those of its rows' mean chance."""
    if not (data.cases and data.likelihood.has_trials):
        return log_mean
    trials = np.maximum(data.exposure, 1)
    return log_mean_of(trials * data.cases.proportion(log_mean - np.log(trials), coef), trials)


class History:
    """The usual level of the fitted rows, and how counts scatter about it."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self.structure = result.structure_with("time")
        posterior = result.posterior
        count = int(np.clip(_BUDGET // len(result.data), _LEAST_DRAWS, _MOST_DRAWS))
        self.theta: Theta = take(posterior.theta, posterior.spread_rows(count))
        hyper = {name: values[None] for name, values in self.theta.items()}
        thinned = FromDraws(result.hierarchy, hyper, result.data, result.cores)
        self._log_median = thinned.log_median()
        shocks = (term for term in self.structure.effects.terms if isinstance(term, Shock))
        self._shock = next(shocks, None)
        self._total_scatters: dict[Scope, Scatter] = {}

    @classmethod
    def of(cls, result: Result) -> History:
        """The fit's own."""
        if cls not in result.learned:
            result.learned[cls] = cls(result)
        return result.learned[cls]

    def _log_means(self, data: Observations, effects: Array, draws: slice = slice(None)) -> Array:
        assert data.effects is not None
        design = data.effects.design.astype(np.float32)
        logs = np.ascontiguousarray((design @ effects[draws].T).T)
        coefs, medians = self.theta["coef"][draws], self._log_median[draws]
        near = data.near(coefs)
        for log, coef, median in zip(logs, coefs, medians, strict=True):
            log[:] = _over_the_case_mix(near, log + (near.predictor.log_eta(coef) + median), coef)
        return np.clip(logs, -80, 80, out=logs)

    def _course(self, counts: Counts, data: Observations, effects: Array) -> Course:
        assert counts.structure is not None
        units = self.structure.units.append(counts.structure.units).unique()
        return Course(
            unit=units.get_indexer(counts.structure.units)[counts.structure.unit_of[counts.fitted]],
            position=counts.structure.position_of[counts.fitted],
            lower=data.lower,
            upper=data.upper,
            usual=self._log_means(data, effects),
            trials=trials_of(data),
        )

    @cached_property
    def course(self) -> Course:
        """The fitted rows."""
        data = self.result.data
        assert data.effects is not None
        usual = replace(data, effects=data.effects.usual)
        return self._course(self.result.counts, usual, self.theta["effects"])

    def course_of(self, counts: Counts) -> Course:
        """New rows. One in a fitted period has that period's shock, and any other has none."""
        data = counts.observations
        assert counts.structure is not None and data.effects is not None
        rng = self.result.settings.rng(Stream.NEW_EFFECTS)
        effects = self.structure.effects.continued(counts.structure.effects, self.theta, rng)
        seen = np.isin(counts.structure.position_of[counts.fitted], self.course.position)
        weights = np.where(seen[:, None], data.effects.weights, data.effects.usual.weights)
        data = replace(data, effects=replace(data.effects, weights=weights))
        return self._course(counts, data, effects)

    # What is ordinary

    @cached_property
    def _with_shocks(self) -> Array:
        return self._log_means(self.result.data, self.theta["effects"], self.course.few_draws)

    @cached_property
    def _mean_logs(self) -> Array:
        coef, effects = (self.theta[name].mean(0, dtype=float) for name in ("coef", "effects"))
        data = self.result.data
        log_mean = data.predictor.log_eta(coef, effects) + self._log_median.mean()
        return _over_the_case_mix(data, log_mean, coef)

    @cached_property
    def scatter(self) -> Scatter:
        """Of the rows, about all that the model's effects give them."""
        return self.course.scatter(self._with_shocks, least=self.result.data.truncated)

    @cached_property
    def _factors(self) -> Array:
        return self.course.unit_factors(self.scatter, self._with_shocks, self.result.data.truncated)

    def scatter_in(self, course: Course) -> Scatter:
        """The same for these rows, each with its unit's own if the fit has that unit."""
        return self.scatter.times(np.append(self._factors, 1.0).take(course.unit, mode="clip"))

    @cached_property
    def shock_variance(self) -> float:
        """Of the shocks that are not jumps."""
        return float(np.mean(self.theta[self._shock.sigma_name] ** 2)) if self._shock else 0.0

    @cached_property
    def ordinary_shocks(self) -> Array:
        """Each fitted row's shock, but for any jump."""
        effects, shock = self.result.data.effects, self._shock
        if shock is None or shock.jumps is None or effects is None:
            return np.zeros(len(self.course))
        draws = self.theta["effects"][:, effects.spans[shock.name]].astype(float)
        jumped = shock.jumps.chance_given(draws, self.theta[shock.sigma_name])
        return (draws * (1 - jumped)).mean(0)[effects.codes[:, effects.terms.index(shock)]]

    @cached_property
    def outbreaks(self) -> Array:
        """What jumps of shocks, and surges, add to each fitted row's log mean."""
        effects = self.result.data.effects
        assert effects is not None
        passing = effects.only(lambda term: not term.usual)
        return passing.at(self.theta["effects"].mean(0, dtype=float)) - self.ordinary_shocks

    def usual_counts(self, course: Course) -> Array:
        """What results call ``usual``."""
        return mean_count(course.log_usual + self.scatter.intercept, course.trials)

    def ordinary(self, course: Course) -> Scattered:
        """The counts of rows in which nothing unusual happens."""
        doubt = course.doubt + self.shock_variance
        return self.scatter_in(course).around(course.log_usual, doubt, course.trials)

    # Totals

    def totals(self, counts: Counts, scope: Scope) -> Totals:
        """The totals of these counts' fitted rows."""
        structure = counts.structure
        assert structure is not None
        if counts.truncated:
            raise InputError("A table that leaves out its small counts has no totals to judge.")
        if scope is True:
            member = np.zeros(len(counts), int)
        elif scope in structure.groups:
            member = pd.factorize(structure.groups[scope].replace("", None), sort=True)[0]
        else:
            groups = listing(structure.groups.columns) if structure.groups.shape[1] else "none"
            raise InputError(
                f"total is True or a group of the model, not '{shown(scope)}'. It has {groups}."
            )
        rows = counts.fitted
        return Totals.of(member[rows], structure.position_of[rows], trials_of(counts.observations))

    def ordinary_totals(self, course: Course, totals: Totals, scope: Scope) -> Scattered:
        """As :meth:`ordinary`, for totals."""
        return totals.counts(
            course.usual, self.scatter, self._scatter_of(scope), self.shock_variance
        )

    def _scatter_of(self, scope: Scope) -> Scatter:
        """What a region's rows share beyond the model's effects shows in its past totals."""
        if scope not in self._total_scatters:
            past = replace(self.course, usual=self._mean_logs[None])
            past = past.summed(self.totals(self.result.counts, scope))
            self._total_scatters[scope] = past.scatter(past.usual)
        return self._total_scatters[scope]

    def followed(self, course: Course) -> Course:
        """New rows whose shared trend has heard the totals of their earlier periods.

        It is a Kalman filter on the draws. Without it, the usual level would go stale.
        """
        if self.result.counts.truncated:
            return course
        totals = Totals.of(np.zeros(len(course), int), course.position, course.trials)
        rows = self.ordinary(course)
        wild = rows.at_least(course.lower) < _NOT_FOLLOWED
        lower, upper = (np.where(wild, rows.mean.round(), v) for v in (course.lower, course.upper))
        whole = replace(course, lower=lower, upper=upper).summed(totals)
        logs = whole.usual.copy()
        apart = totals.if_apart(course.usual, self.scatter)
        for k in range(len(whole) - 1):
            gaps = logs[:, k:] - logs[:, k:].mean(0)
            doubt = gaps[:, 0].var() + 1e-12
            scatter = apart._replace(quadratic=np.take(apart.quadratic, k))
            trials = None if whole.trials is None else whole.trials[[k]]
            ordinary = scatter.around(logs[:, [k]].mean(0), doubt + self.shock_variance, trials)
            middle = ordinary.at_most(whole.upper[k]) + 1 - ordinary.at_least(whole.lower[k])
            if _NOT_FOLLOWED < (share := middle.item() / 2) < 1 - _NOT_FOLLOWED:
                score = special.ndtri(share)
                variance = np.log1p(
                    ordinary.variance / plain_variance(ordinary.mean, trials) ** 2
                ).item()
                gain = min(doubt / variance, 1.0)
                change = gain * score * np.sqrt(variance) + (np.sqrt(1 - gain) - 1) * gaps[:, 0]
                logs[:, k + 1 :] += np.outer(change, gaps[:, 0] @ gaps[:, 1:] / len(gaps) / doubt)
        shifts = (logs - whole.usual)[:, totals.position.searchsorted(course.position)]
        return replace(course, usual=course.usual + shifts.astype(np.float32))
