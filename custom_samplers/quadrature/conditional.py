"""Units' posterior summaries from their conditional distributions, with no draws of the units."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.common.threads import Run
from countshrink.custom_samplers.numerics.compiling import compiling_meanwhile
from countshrink.custom_samplers.quadrature import summary_kernels as kernels
from countshrink.custom_samplers.quadrature.batches import Theta, log_center, take
from countshrink.custom_samplers.quadrature.marginal import Pointwise, ranged_for
from countshrink.custom_samplers.quadrature.population import Population
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.predictor import covariate_term

#: Units times draws that a table may cost, about half a second's work for each component.
_BUDGET = 1_000_000
#: With the most draws, what is lost by taking a subset is less than the Monte Carlo error of all.
_FEWEST_DRAWS, _MOST_DRAWS = 64, 256
_LATTICE_FROM = 5_000
#: A unit's covariates count as known if their term's deviation is this share of the rates' spread.
#: That moves its interval's ends by about 0.001 deviations.
_SLIGHT_DOUBT = 0.03


class Summary(NamedTuple):
    """Each unit's rate. ``tail`` is the last component's probability.

    Beside effects, ``departure`` is the median of ``lam`` over a typical one.
    """

    mean: Array
    sd: Array
    mean_log: Array
    exceed: Array
    tail: Array
    quantiles: Array
    departure: Array | None = None


@dataclass(frozen=True)
class WeightedDraws:
    """Some draws of the hyperparameters, weighted to stand for the whole posterior."""

    theta: Theta
    weights: Array


class LogLinear(NamedTuple):
    """The rates at a ``log lam`` of ``intercept``, under these slopes and any shared trend.

    Each has a row for each draw. The rates are then multiplied by ``ratio``.
    """

    intercept: Array
    slopes: Array
    effects: Array | None = None
    ratio: float = 1.0

    def at(self, data: Observations) -> Array:
        """The log rates of these rows, shaped (draw, unit)."""
        log_rates = data.at_baseline.log_rate(self.intercept[:, None], self.slopes, self.effects)
        return log_rates + np.log(self.ratio)


def represent(hierarchy: Hierarchy, theta: Theta, units: int) -> WeightedDraws:
    """A spread-out subset of the draws, weighted so that its moments are those of all of them.

    An average over it is then nearly as precise as one over every draw.
    """
    total = len(theta["alpha"])
    size = int(np.clip(min(_BUDGET // units, total // 4), _FEWEST_DRAWS, _MOST_DRAWS))
    shapes = [theta[name] for name in hierarchy.names if name != "beta"]
    # Rates depend on a large shape through its reciprocal, and on a small one through its log.
    columns = [*(np.log1p(1 / v) for v in shapes), log_center(hierarchy, theta), *theta["coef"].T]
    columns[len(shapes)] = columns[len(shapes)] + theta["coef"] @ hierarchy.x_mean
    features = np.array([v for v in columns if np.ptp(v) > 1e-12 * np.abs(v).max()]).T
    if not features.size:
        return WeightedDraws(take(theta, slice(1)), np.ones(1))
    if total <= size:
        return WeightedDraws(theta, np.full(total, 1 / total))
    features = np.clip((features - features.mean(0)) / features.std(0), -4, 4)
    rows = np.argsort(features[:, 0], kind="stable")[
        ((np.arange(size) + 0.5) * total / size).astype(int)
    ]
    i, j = np.triu_indices(features.shape[1])
    first = np.argsort(i != j, kind="stable")[: size // 5]
    features = np.column_stack([features, features[:, i[first]] * features[:, j[first]] / 2])
    features = features[:, : size // 5]
    gaps = features[rows] - features.mean(0)
    # Tilt the weights exponentially. A small ridge keeps the tilt finite where no match exists.
    weights: Array = np.full(size, 1 / size)
    tilt = np.zeros(gaps.shape[1])
    ridge = 2e-3
    for _ in range(10):
        miss = weights @ gaps
        hessian = (weights * gaps.T) @ gaps - np.outer(miss, miss) + ridge * np.eye(len(tilt))
        step = np.linalg.solve(hessian, miss + ridge * tilt)
        tilt -= step / max(1.0, np.abs(gaps @ step).max())
        weights = np.exp(gaps @ tilt - (gaps @ tilt).max())
        weights /= weights.sum()
    return WeightedDraws(take(theta, rows), weights)


class StandIns(NamedTuple):
    """Points to summarise, and any matrix that interpolates the units from them.

    ``shift`` is then added to each unit's log rate.
    """

    points: Observations
    matrix: Any = None
    shift: Array | None = None

    def to_units(self, rows: Array) -> Array:
        """The units' rows of :func:`summarise`, from the points'."""
        if self.matrix is not None:
            rows = self.matrix @ rows
        if self.shift is not None:
            for column in np.flatnonzero(_log_columns(rows.shape[1])):
                rows[:, column] += self.shift
        return rows


def stand_ins(hierarchy: Hierarchy, theta: Theta, data: Observations) -> StandIns:
    """Fewer points than the units, where they are many.

    With covariates, the points serve only a threshold that has the same coefficients as the rates.
    """
    if len(data) < _LATTICE_FROM or np.isinf(data.upper).any():
        return StandIns(data)
    from countshrink.custom_samplers.quadrature.lattice import Anchor, along_exposure

    step = 0.25 / np.sqrt(data.upper + 2)
    if not data.X.shape[1]:
        return StandIns(*along_exposure(data, step)[:2])
    anchor = Anchor(data.X.mean(0), theta["coef"].mean(0))
    centred = data.X - anchor.centre
    gaps = theta["coef"] - anchor.coef
    doubt = (centred @ (gaps.T @ gaps / len(gaps)) * centred).sum(1)
    some = take(theta, slice(None, None, max(len(gaps) // 100, 1)))
    spread = min(np.quantile(hierarchy.spread(some), 0.1), 1.0)
    found = along_exposure(data, step, anchor, apart=doubt > (_SLIGHT_DOUBT * spread) ** 2)
    if len(found.points) > len(data) / 2:
        return StandIns(data)
    return StandIns(found.points, found.matrix, anchor.shift(data) * ~found.alone)


def _log_columns(count: int) -> np.ndarray:
    """Which columns of a summary are log rates, and not probabilities."""
    return ~np.isin(np.arange(count), [kernels.EXCEED, kernels.TAIL])


def _log_raw_rate(data: Observations) -> Array:
    return np.log(np.maximum(data.lower, 0.5) / data.exposure)


def population_for(hierarchy: Hierarchy, theta: Theta, data: Observations, run: Run) -> Population:
    """The population's density, wherever these units' posteriors can lie."""
    raw = _log_raw_rate(data)
    top = np.where(np.isinf(data.upper), raw + 65, np.log((data.upper + 1) / data.exposure))
    center = log_center(hierarchy, theta)
    shift = covariate_term(data.X, theta["coef"].mean(0))
    doubt = theta["coef"].std(0)
    furthest = np.abs(data.X - data.X.mean(0))
    margin = 4 + np.minimum(np.ptp(data.X, axis=0) @ doubt, 4 * (furthest @ doubt).max())
    left = (raw - shift).min() - center.max()
    right = (top - shift).max() - center.min()
    return Population(hierarchy, theta, run, left - margin, right + margin)


def summarise(
    hierarchy: Hierarchy,
    subset: WeightedDraws,
    population: Population,
    data: Observations,
    threshold: LogLinear,
    probs: Array,
    run: Run,
) -> Array:
    """A row for each unit, in the columns of ``summary_kernels``, on the scale of the log rate."""
    theta = subset.theta
    size = len(subset.weights)
    raw = _log_raw_rate(data)
    unbounded = np.isinf(data.upper)
    out = np.zeros((len(data), kernels.QUANTILES + len(probs)))
    ranged = ranged_for(data)

    def part(span: slice) -> None:
        some = data[span]
        units = np.full((len(some), 3, size), np.nan)
        units[:, 0] = raw[span, None] - population.origin - covariate_term(some.X, theta["coef"]).T
        units[:, 1] = threshold.at(some).T - raw[span, None]
        if (here := unbounded[span]).any():
            units[here, 2] = Pointwise(hierarchy, replace(some[here], truncated=0))(theta).T
        kernels.summarise(
            np.zeros(kernels.ROWS_SHAPE),
            np.empty((*population.pieces.shape[:2], 3)),
            *(population.pieces, subset.weights, np.column_stack([some.lower, some.upper])),
            *(units, probs, out[span], ranged),
        )

    run(part, len(data), max(50_000 // size, 1))
    if np.isnan(out[:, kernels.LOG_MEAN]).any():
        raise FloatingPointError("A unit's posterior could not be computed. Please report this.")
    return out + raw[:, None] * _log_columns(out.shape[1])


def compiling_summaries(data: Observations) -> AbstractContextManager[bool]:
    """As :func:`compiling_meanwhile`, for the kernel of :func:`summarise`."""
    arrays = (np.empty((0,) * axes) for axes in (2, 3, 4, 1, 2, 3, 1, 2))
    return compiling_meanwhile(kernels.summarise, *arrays, ranged_for(data))


def as_summary(rows: Array) -> Summary:
    """Rows from :func:`summarise`, as rates."""
    with np.errstate(over="ignore"):
        return Summary(
            np.exp(rows[:, kernels.LOG_MEAN]),
            np.exp(rows[:, kernels.LOG_SD]),
            rows[:, kernels.MEAN_LOG].copy(),
            np.clip(rows[:, kernels.EXCEED], 0, 1),
            np.clip(rows[:, kernels.TAIL], 0, 1),
            np.exp(rows[:, kernels.QUANTILES :]),
        )
