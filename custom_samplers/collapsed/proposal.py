"""The independence proposal: a mixture of Student distributions, fitted to weighted draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from countshrink.common.arrays import Array

#: The share, width and degrees of freedom of one wide component, which covers what the rest miss.
_GUARD_SHARE, _GUARD_WIDTH, _GUARD_FREEDOM = 0.05, 1.7, 3.0
_FREEDOM = 9.0


def log_sum(values: Array) -> Array:
    """``logsumexp`` over the first axis, without SciPy's overhead."""
    top = values.max(0)
    return top + np.log(np.exp(values - top).sum(0))


def _whiten(z: Array, means: Array, roots: Array) -> tuple[Array, Array]:
    """Squared standardised coordinates, shaped (component, coordinate, point), and log volumes."""
    inverses = np.linalg.inv(roots)
    standard = (inverses.reshape(-1, z.shape[1]) @ z.T).reshape(*means.shape, len(z))
    standard -= inverses @ means[:, :, None]
    volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(1)
    return np.square(standard, out=standard), volumes


@dataclass(frozen=True)
class Mixture:
    """Each component is one Student distribution for the hyperparameters, times another for the
    coefficients given those. The second has light tails, as many coefficients need.
    """

    shares: Array
    means: Array
    roots: Array
    freedom: Array
    #: How many leading coordinates are not coefficients.
    hyperparameters: int

    @classmethod
    def guarded(
        cls, shares: Array, means: Array, covariances: Array, hyperparameters: int
    ) -> Mixture:
        """The mixture with these moments, and a wide component over all of it."""
        centre = shares @ means
        spread = np.tensordot(shares, covariances, 1) + (shares * (means - centre).T) @ (
            means - centre
        )
        guard = np.linalg.cholesky(spread)
        guard[:, :hyperparameters] *= _GUARD_WIDTH
        return cls(
            np.append(shares * (1 - _GUARD_SHARE), _GUARD_SHARE),
            np.vstack([means, centre]),
            np.concatenate([np.linalg.cholesky(covariances), guard[None]]),
            np.append(np.full(len(shares), _FREEDOM + hyperparameters), _GUARD_FREEDOM),
            hyperparameters,
        )

    @classmethod
    def blend(cls, *parts: tuple[float, Mixture]) -> Mixture:
        """One mixture of several, each with its share."""
        return cls(
            np.concatenate([share * part.shares for share, part in parts]),
            np.concatenate([part.means for _, part in parts]),
            np.concatenate([part.roots for _, part in parts]),
            np.concatenate([part.freedom for _, part in parts]),
            parts[0][1].hyperparameters,
        )

    def _blocks(self) -> list[tuple[slice, int, Array]]:
        tail = self.means.shape[1] - self.hyperparameters
        blocks = [
            (slice(0, self.hyperparameters), self.hyperparameters, self.freedom),
            (slice(self.hyperparameters, None), tail, self.freedom * (1 + tail / 4)),
        ]
        return [block for block in blocks if block[1]]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws."""
        which = rng.choice(len(self.shares), count, p=self.shares)
        z = rng.standard_normal((count, self.means.shape[1]))
        for columns, _, freedom in self._blocks():
            z[:, columns] *= np.sqrt(freedom[which] / rng.chisquare(freedom[which]))[:, None]
        for k in np.unique(which):
            own = np.flatnonzero(which == k)
            z[own] = z[own] @ self.roots[k].T + self.means[k]
        return z

    def log_density(self, z: Array) -> Array:
        """The log density at each row."""
        return log_sum(self._log_parts(z))

    def reweighted(self, z: Array, weights: Array) -> Mixture:
        """The same components, with half of their shares given out again by EM on these draws."""
        parts = self._log_parts(z)
        parts = np.exp(parts - parts.max(0))
        factors = np.ones(len(self.shares))
        for _ in range(12):
            factors *= parts @ (weights / (factors @ parts)) / self.shares
        return replace(self, shares=self.shares * (1 + factors) / (self.shares @ (1 + factors)))

    def _log_parts(self, z: Array) -> Array:
        squares, volumes = _whiten(z, self.means, self.roots)
        total = (np.log(self.shares) - volumes)[:, None]
        for columns, size, freedom in self._blocks():
            constant = [
                math.lgamma((f + size) / 2) - math.lgamma(f / 2) - size / 2 * math.log(f * math.pi)
                for f in freedom
            ]
            distance = np.log1p(squares[:, columns].sum(1) / freedom[:, None])
            total = total + (np.array(constant) - (freedom + size) / 2 * distance.T).T
        return total


def _moments(
    z: Array, weights: Array, effective: float, hyperparameters: int, laplace: Array
) -> tuple[Array, Array, Array]:
    """Each component's share, mean and covariance, from its row of ``weights``."""
    shares = weights.sum(1) + 1e-12
    means = weights @ z / shares[:, None]
    centred = z - means[:, None]
    covariances = (weights[:, :, None] * centred).transpose(0, 2, 1) @ centred
    # A few pseudo-observations from the pooled covariance keep a small component sound.
    size = z.shape[1]
    pooled = covariances.sum(0) + laplace * (size / effective) ** 2
    prior = (size + 1) / effective
    covariances = (covariances + prior * pooled) / (shares + prior)[:, None, None]
    if tail := size - hyperparameters:
        # Given the rest, coefficients lean on one shape, which the mode's curvature gives well.
        own = np.linalg.cholesky(covariances)[:, hyperparameters:, hyperparameters:]
        own = own @ own.transpose(0, 2, 1)
        guide = np.linalg.cholesky(laplace)[hyperparameters:, hyperparameters:]
        shape = np.tensordot(shares, own, 1)
        guide = guide @ guide.T
        guide *= np.trace(np.linalg.solve(guide, shape)) / tail
        shape += (guide - shape) * tail**2 / (tail**2 + effective)
        scales = np.trace(np.linalg.solve(shape, own), axis1=1, axis2=2) / tail
        trust = (shares * effective / (shares * effective + 2 * tail**2))[:, None, None]
        covariances[:, hyperparameters:, hyperparameters:] += (1 - trust) * (
            scales[:, None, None] * shape - own
        )
    return shares / shares.sum(), means, covariances


def fit_mixture(z: Array, weights: Array, hyperparameters: int, laplace: Array) -> Mixture:
    """Fit by EM for a few numbers of components, and keep the best.

    The penalty is half of Akaike's, since too few components cost more here than too many.
    """
    keep = weights > 1e-3 / len(weights)
    z = z[keep]
    weights = weights[keep] / weights[keep].sum()
    effective = float(1 / (weights @ weights))
    # Components start as slices across the widest of the leading coordinates, halved across the
    # most skewed of the others.
    centred = z - weights @ z
    variances = weights @ centred**2
    widest = variances[: max(hyperparameters, 1)].argmax()
    skews = np.abs(weights @ centred**3) / variances**1.5
    skewed = np.where(np.arange(len(skews)) == widest, -1, skews).argmax()
    order = np.argsort(z[:, widest])
    rank = np.empty(len(z))
    rank[order] = np.cumsum(weights[order]) - weights[order] / 2
    best_score, best = -np.inf, None
    for slices, halves in ((1, 1), (3, 1), (4, 2), (7, 2)):
        count = slices * halves
        group = (rank * slices).astype(int) * halves + (centred[:, skewed] > 0) * (halves - 1)
        shares_of: np.ndarray = group == np.arange(count)[:, None]
        for _ in range(1 if count == 1 else 9):
            shares, means, covariances = _moments(
                z, shares_of * weights, effective, hyperparameters, laplace
            )
            squares, volumes = _whiten(z, means, np.linalg.cholesky(covariances))
            joint = (np.log(shares) - volumes)[:, None] - squares.sum(1) / 2
            total = log_sum(joint)
            shares_of = np.exp(joint - total)
        parameters = count * (
            2 + z.shape[1] * (hyperparameters + 1) - hyperparameters * (hyperparameters - 1) / 2
        )
        score = weights @ total - parameters / (2 * effective)
        if best is not None and score < best_score + 0.01:
            break
        best_score = score
        best = (shares, means, covariances)
    assert best is not None
    return Mixture.guarded(*best, hyperparameters)
