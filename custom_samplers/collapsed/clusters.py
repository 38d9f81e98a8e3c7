"""Clusters of similar rates, each of which a mixture prior could take for its bulk.

They are starting points, so a rough model serves: a negative binomial bulk by its saddlepoint,
and EH's tail with the Poisson noise left out. EM fits it from many starts at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.observations import Observations

#: A sample of this size shows any cluster that is large enough to be the bulk.
_MOST_UNITS = 300
#: Starts that take the units between two quantiles of the rate for the bulk.
_WINDOWS = np.array(
    [(k / 8, (k + 1) / 8) for k in range(8)]
    + [(0, 0.4), (0.3, 0.7), (0.6, 1), (0, 0.7), (0.15, 0.85), (0.3, 1)]
)
#: Planes through a few random units: how many are tried, and how many are kept as starts.
_PLANES, _BEST_PLANES = 160, 10
#: With more covariates than this, random units are seldom all in one cluster.
_MOST_PLANE_COVARIATES = 8
#: Variances of log rates: that of a tight cluster, and the range that EM keeps to.
_TIGHT, _LEAST_VARIANCE, _MOST_VARIANCE = 0.01, 1e-7, 4.0
_ITERATIONS = 10


class Clusters(NamedTuple):
    """A row for each cluster, whose log rate is ``intercept + X @ coef``."""

    intercept: Array
    coef: Array
    #: The squared coefficient of variation of its rates.
    variance: Array
    #: The share of units outside it.
    tail: Array


class _RoughModel:
    """Arrays have a row for each start. ``shift`` moves the log means along ``design``."""

    def __init__(self, y: Array, log_mean: Array, design: Array) -> None:
        self.y, self.log_mean, self.design = y, log_mean, design
        self.residual = np.log(y + 0.5) - log_mean
        self._log_y = np.log(np.maximum(y, 1e-300))
        self._products = (design[:, :, None] * design[:, None]).reshape(len(y), -1)

    def regress(self, values: Array, weights: Array) -> Array:
        """Weighted least squares. A direction that the weighted units leave open stays at zero."""
        size = self.design.shape[1]
        normal = (weights @ self._products).reshape(-1, size, size) + 1e-3 * np.eye(size)
        return np.linalg.solve(normal, ((weights * values) @ self.design)[..., None])[..., 0]

    def likelihoods(self, shift: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Each unit's mean, and its count's probability in the bulk and in the tail."""
        y = self.y
        shape = 1 / variance[:, None]
        log_mean = np.clip(self.log_mean + shift @ self.design.T, -60, 60)
        mean = np.exp(log_mean)
        deviance = y * (self._log_y - log_mean) - (y + shape) * np.log((y + shape) / (mean + shape))
        bulk = np.exp(-np.maximum(deviance, 0)) / np.sqrt((2 * np.pi * y + 1) * (1 + y / shape))
        # EH's chance that u lies between y / mean and (y + 1) / mean.
        start = 1 + np.log1p(y / mean)
        width = np.log1p(1 / (mean + y))
        return mean, bulk, width / (start * (start + width))

    def step(self, shift: Array, variance: Array, tail: Array) -> tuple[Array, Array, Array]:
        """One step of EM."""
        mean, in_bulk, in_tail = self.likelihoods(shift, variance)
        member = in_bulk / (in_bulk + (tail / (1 - tail))[:, None] * in_tail)
        precision = 1 / (1 / mean + variance[:, None])
        error = self.y / mean - 1
        weights = member * precision**2 + 1e-300
        variance = (weights * (error**2 - 1 / mean)).sum(1) / weights.sum(1)
        # No variance is smaller than its own standard error can show.
        variance = np.maximum(variance, weights.sum(1) ** -0.5)
        return (
            shift + np.clip(self.regress(error, member * precision), -1, 1),
            np.clip(variance, _LEAST_VARIANCE, _MOST_VARIANCE),
            np.clip(1 - member.mean(1), 0.01, 0.9),
        )

    def windows(self) -> tuple[Array, Array, Array]:
        """Starts from runs of neighbouring rates, each narrow enough to leave out a close group."""
        rank = (self.residual.argsort().argsort() + 0.5) / len(self.y)
        inside = (_WINDOWS[:, :1] <= rank) & (rank <= _WINDOWS[:, 1:])
        inside = inside[inside.any(1)]
        intercept = np.quantile(self.residual, (inside @ rank) / inside.sum(1))
        spread = (inside * (self.residual - intercept[:, None]) ** 2).sum(1) / inside.sum(1)
        shift = intercept[:, None] * np.eye(self.design.shape[1])[0]
        variance = np.clip(spread, _LEAST_VARIANCE, _MOST_VARIANCE)
        return shift, variance, np.clip(1 - inside.mean(1), 0.1, 0.5)

    def planes(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Starts with slopes of their own: the best planes through as few units as fix one."""
        chosen = np.zeros((_PLANES, len(self.y)))
        units = rng.integers(len(self.y), size=(_PLANES, self.design.shape[1]))
        np.put_along_axis(chosen, units, 1.0, axis=1)
        shift = self.regress(self.residual, chosen)
        noise = _TIGHT + 1 / (self.y + 0.5)
        squares = (self.residual - shift @ self.design.T) ** 2
        best = np.minimum(squares / noise, 6.0).sum(1).argsort()[:_BEST_PLANES]
        variance = np.quantile(squares[best], 0.25, axis=1).clip(_LEAST_VARIANCE, _TIGHT)
        return shift[best], variance, np.full(len(best), 0.5)


def find_clusters(data: Observations, coef: Array) -> Clusters:
    """Clusters of the rates, searched for around the coefficients ``coef``. Many are repeats."""
    rng = np.random.default_rng(0)  # The same data always give the same starts.
    x_mean = data.X.mean(0)
    x_sd = data.x_sd
    data = data.as_poisson
    if len(data) > _MOST_UNITS:
        data = data[rng.choice(len(data), _MOST_UNITS, replace=False)]
    design = np.column_stack([np.ones(len(data)), (data.X - x_mean) / x_sd])
    model = _RoughModel(data.midpoint, data.predictor.log_eta(coef), design)
    starts = [model.windows()]
    if 0 < len(coef) <= _MOST_PLANE_COVARIATES:
        starts.append(model.planes(rng))
    shift, variance, tail = (np.concatenate(parts) for parts in zip(*starts, strict=True))
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            shift, variance, tail = model.step(shift, variance, tail)
    # The last two are all units together, however wide their spread. An inverse-gamma bulk lies
    # near their mean log rate, and a gamma one near their mean rate.
    whole = model.regress(model.residual, np.ones((2, len(data))))
    deviations = model.residual - design @ whole[0]
    whole[1, 0] += np.log(np.exp(deviations).mean())
    shift = np.vstack([shift, whole])
    tail = np.append(tail, [0.01, 0.01])
    variance = np.append(variance, [max(deviations.var(), _TIGHT)] * 2)
    slopes = shift[:, 1:] / x_sd
    return Clusters(shift[:, 0] - slopes @ x_mean, coef + slopes, variance, tail)
