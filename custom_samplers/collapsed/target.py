"""The posterior of the hyperparameters and coefficients alone, in coordinates that suit it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.common.threads import Run, batch_size
from countshrink.custom_samplers.collapsed.likelihood import TotalLikelihood, WeightedSum
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.models.coordinates import constrain, from_ridge, to_ridge, unconstrain
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.prior import SHAPE_RANGE

#: This many integrals take longer than handing them to another thread does.
_WORTH_THREADS = 10_000


def _constrain(z: Array, bounds: tuple[float, float]) -> tuple[Array, Array]:
    """A value inside ``bounds``, and its log Jacobian."""
    if bounds == (0.0, 1.0):  # On a log scale, a probability near zero would have a long tail.
        return special.ndtr(z), -(z**2 + np.log(2 * np.pi)) / 2
    return constrain(z, bounds)


def _unconstrain(x: Array, bounds: tuple[float, float]) -> Array:
    return special.ndtri(x) if bounds == (0.0, 1.0) else unconstrain(x, bounds)


class Coordinates:
    """``z`` holds the free shapes on a log scale, the log typical rate, and standardised
    coefficients. ``alpha`` and ``gamma`` are in the coordinates of their ridge.
    """

    def __init__(self, hierarchy: Hierarchy, data: Observations) -> None:
        self.hierarchy = hierarchy
        free, self.scale = hierarchy.free, hierarchy.scale
        self.ridge = hierarchy.ridge
        self.shapes = sorted(
            (name for name in free if name != self.scale), key=lambda n: n not in ("alpha", "gamma")
        )
        #: How many leading coordinates are not coefficients.
        self.hyperparameters = len(free)
        self.size = self.hyperparameters + data.X.shape[1]
        self._x_mean = data.X.mean(0)
        self._x_sd = data.x_sd
        self._log_reference = np.log(data.reference_rate)

    def start(self) -> Array:
        """A point of positive density."""
        z = np.zeros(self.size)
        for k, name in enumerate(self.shapes):
            lower, upper = self.hierarchy.hyper[name].bounds
            z[k] = -1.5 if upper == 1 else np.log(np.clip(3.0, lower, upper))
        return self._along_ridge(z)

    def _along_ridge(self, z: Array) -> Array:
        if self.ridge:
            z[..., 0], z[..., 1] = to_ridge(z[..., 0], z[..., 1])
        return z

    def _swap_scale(self, log_value: Array, theta: Theta) -> Array:
        """The log of the typical rate from that of the hierarchy's scale, or the reverse."""
        hierarchy = self.hierarchy
        return hierarchy.log_beta_times_rate(theta) - hierarchy.log_beta(log_value, theta)

    def coordinates(self, theta: Theta) -> Array:
        """The inverse of :meth:`theta`."""
        hierarchy = self.hierarchy
        columns = [_unconstrain(theta[name], hierarchy.hyper[name].bounds) for name in self.shapes]
        if self.hyperparameters > len(self.shapes):
            value = _unconstrain(
                np.exp(hierarchy.log_scale(theta)), hierarchy.hyper[self.scale].bounds
            )
            log_typical = self._swap_scale(value, theta)
            centring = theta["coef"] @ (self._x_mean - hierarchy.x_mean)
            columns.append(log_typical + centring - self._log_reference)
        return self._along_ridge(np.column_stack([*columns, theta["coef"] * self._x_sd]))

    def theta(self, z: Array) -> tuple[Theta, Array, Array]:
        """Hyperparameters on the user's scale, their log prior density, and the log Jacobian."""
        hierarchy = self.hierarchy
        count = len(z)
        shapes = z[:, : len(self.shapes)].copy()
        if self.ridge:
            shapes[:, 0], shapes[:, 1] = from_ridge(z[:, 0], z[:, 1])
        theta = {k: np.full(count, v) for k, v in hierarchy.hyper.items() if isinstance(v, float)}
        theta["coef"] = z[:, self.hyperparameters :] / self._x_sd
        log_prior = hierarchy.coef_log_priors(theta["coef"]).sum(1)
        log_jacobian = np.full(count, -np.log(self._x_sd).sum())
        for k, name in enumerate(self.shapes):
            theta[name], slope = _constrain(shapes[:, k], hierarchy.hyper[name].bounds)
            log_prior += hierarchy.hyper[name].logpdf(theta[name])
            log_jacobian += slope
        if self.hyperparameters > len(self.shapes):
            # Centre on the data's covariates, whatever the hyperprior is centred on.
            log_typical = z[:, self.hyperparameters - 1] + self._log_reference
            log_typical = log_typical - theta["coef"] @ (self._x_mean - hierarchy.x_mean)
            value = self._swap_scale(log_typical, theta)
            hyperprior = hierarchy.hyper[self.scale]
            theta[self.scale], slope = _constrain(value, hyperprior.bounds)
            log_prior += hyperprior.logpdf(theta[self.scale])
            log_jacobian += slope
        if self.scale == "typical_rate":
            typical = theta.pop("typical_rate")
            theta["beta"] = np.exp(hierarchy.log_beta(np.log(typical), theta))
            if self.hyperparameters > len(self.shapes):  # The model's free variable is beta.
                change = np.log(typical / theta["beta"])
                log_prior = log_prior + change
                log_jacobian = log_jacobian - change
        return theta, log_prior, log_jacobian

    def log_prior(self, z: Array) -> tuple[Theta, Array]:
        """The hyperparameters, and the log prior of ``z``, within what quadrature resolves."""
        with np.errstate(all="ignore"):
            theta, log_prior, log_jacobian = self.theta(z)
            total = log_prior + log_jacobian
        inside = np.isfinite(total) & (theta["beta"] > 1e-250) & (theta["beta"] < 1e250)
        for name in set(self.shapes) - set(self.hierarchy.prior.probabilities):
            inside &= (theta[name] > SHAPE_RANGE[0]) & (theta[name] < SHAPE_RANGE[1])
        return theta, np.where(inside, total, -np.inf)


class Target(Coordinates):
    """The log posterior density over ``z``, with every ``u`` and ``lam`` integrated out."""

    def __init__(self, hierarchy: Hierarchy, data: Observations, run: Run) -> None:
        super().__init__(hierarchy, data)
        self.run = run
        self.likelihood: TotalLikelihood = WeightedSum(data)

    @cached_property
    def mixture(self) -> bool:
        """Whether the prior has several components, and so a mode for each cluster of rates."""
        theta = self.theta(self.start()[None])[0]
        return bool(self.hierarchy.prior.probabilities) or self.hierarchy.is_mixture(theta)

    def __call__(self, z: Array, likelihood: TotalLikelihood | None = None) -> Array:
        """The log density at each row of ``z``, under another ``likelihood`` if given."""
        likelihood = likelihood or self.likelihood
        (theta, total) = self.log_prior(z)
        rows = np.flatnonzero(total > -np.inf)

        def part(span: slice) -> None:
            some = {name: values[rows[span]] for name, values in theta.items()}
            with np.errstate(all="ignore"):
                total[rows[span]] += likelihood(self.hierarchy, some)

        # A search asks for few points at once. Those are split evenly, if threads would pay.
        parts = -(-len(rows) // batch_size(likelihood.work, likelihood.most_draws))
        if len(rows) * likelihood.work >= _WORTH_THREADS:
            parts += parts % 2
        self.run(part, len(rows), -(-len(rows) // max(parts, 1)) or 1)
        return np.where(np.isfinite(total), total, -np.inf)
