"""Sharpen a proposal with a cheap guess at the posterior's log density.

Adaptation leaves thousands of exact log densities, and a polynomial through them predicts others
well. Draws from the mixture are kept with a chance that follows the predicted importance weight.
That is still a proposal with a known density, so the guess affects efficiency alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations_with_replacement

import numpy as np

from countshrink.common.arrays import Array
from countshrink.common.threads import Run
from countshrink.custom_samplers.collapsed.proposal import Mixture

#: Every draw has at least this chance, which bounds the harm of a wrong guess.
_LEAST_CHANCE = 0.2
#: A mixture that fits worse than this may have missed a region, which the guess would miss too.
_LEAST_EFFICIENCY = 0.5
_MOST_TERMS = 400
_KNOTS = np.arange(-16.0, 17.0, 2.0)


@cache
def _recipe(size: int, degree: int) -> list[tuple[int, int]]:
    """Each monomial after the constant, as an earlier one's place and a variable to multiply by."""
    powers = [p for k in range(degree + 1) for p in combinations_with_replacement(range(size), k)]
    place = {power: index for index, power in enumerate(powers)}
    return [(place[power[:-1]], power[-1]) for power in powers[1:]]


@dataclass(frozen=True)
class Sharpened:
    """The mixture, times a chance of keeping each draw, over that chance's mean ``share``."""

    mixture: Mixture
    centre: Array
    scale: Array
    degree: int
    ridge: bool
    coefficients: Array
    share: float = 1.0

    def terms(self, z: Array, log_mixture: Array) -> Array:
        """The regression's terms, a row each."""
        x = _straightened(z, self.ridge)
        recipe = _recipe(z.shape[1], self.degree)
        x = np.ascontiguousarray(np.clip((x - self.centre) / self.scale, -5, 5).T)
        rows = np.ones((len(recipe) + 2 + self.ridge * len(_KNOTS), len(z)))
        for index, (earlier, variable) in enumerate(recipe, 1):
            np.multiply(rows[earlier], x[variable], out=rows[index])
        rows[len(recipe) + 1] = log_mixture
        if self.ridge:
            rows[-len(_KNOTS) :] = np.clip(z[:, 0] - _KNOTS[:, None], 0, 2)
        return rows

    def _log_chance(self, z: Array, log_mixture: Array) -> Array:
        guess = self.coefficients @ self.terms(z, log_mixture)
        return np.clip(guess, math.log(_LEAST_CHANCE), 0.0)

    def log_density(self, z: Array) -> Array:
        """The log density, whose constant is an estimate. Metropolis needs no constant."""
        log_mixture = self.mixture.log_density(z)
        return log_mixture + self._log_chance(z, log_mixture) - math.log(self.share)

    def _sift(self, z: Array, exponentials: Array, span: slice) -> Array:
        log_mixture = self.mixture.log_density(z[span])
        log_chance = self._log_chance(z[span], log_mixture)
        rows = np.column_stack([z[span], log_mixture + log_chance - math.log(self.share)])
        return rows[exponentials[span] >= -log_chance]

    def draw(self, count: int, rng: np.random.Generator, run: Run) -> tuple[Array, Array]:
        """Independent draws, and their log densities."""
        kept: list[Array] = []
        while (missing := count - sum(map(len, kept))) > 0:
            z = self.mixture.draw(int(1.03 * missing / self.share) + 20, rng)
            kept += run(partial(self._sift, z, rng.standard_exponential(len(z))), len(z), 1000)
        rows = np.vstack(kept)[:count]
        return rows[:, :-1], rows[:, -1]


def _straightened(z: Array, ridge: bool) -> Array:
    """Along a ridge, everything else follows the first coordinate's logistic function."""
    return np.column_stack([np.tanh(z[:, 0] / 2), z[:, 1:]]) if ridge else z


def sharpen(
    mixture: Mixture, z: Array, log_posteriors: Array, log_proposals: Array, ridge: bool
) -> Sharpened:
    """Fit the guess to ``log_posteriors`` at draws ``z``, whose density is ``log_proposals``.

    It is used only if it helps on draws left out of the fit. Otherwise every draw is kept.
    """
    finite = np.isfinite(log_posteriors)
    size = z.shape[1]
    z = z[finite][-6000:]
    log_posteriors = log_posteriors[finite][-6000:]
    log_proposals = log_proposals[finite][-6000:]
    log_mixture = mixture.log_density(z)
    posterior, proposal = (
        np.exp(v - v.max()) for v in (log_posteriors - log_proposals, log_mixture - log_proposals)
    )
    posterior = posterior / posterior.sum()
    proposal = proposal / proposal.sum()
    log_weights = np.log(np.maximum(posterior / np.maximum(proposal, 1e-300), 0.02))
    x = _straightened(z, ridge)
    most = min(len(z) / 5, _MOST_TERMS)
    degree = max(k for k in range(6) if k == 0 or math.comb(size + k, k) <= most)
    centre = posterior @ x
    guess = Sharpened(mixture, centre, x.std(0), degree, ridge, np.zeros(0))
    terms = guess.terms(z, log_mixture)
    plain = replace(guess, degree=0)
    plain = replace(plain, coefficients=np.zeros(len(plain.terms(z[:1], log_mixture[:1]))))

    if posterior @ np.exp(log_weights) > 1 / _LEAST_EFFICIENCY:
        return plain

    def fit(rows: np.ndarray) -> tuple[Array, Array]:
        """Coefficients under which a twentieth of the posterior is always kept, and the chances."""
        weighted = terms[:, rows] * np.sqrt(posterior[rows] / len(z))
        normal = weighted @ terms[:, rows].T + 1e-5 * np.eye(len(terms))
        coefficients = np.linalg.solve(normal, weighted @ log_weights[rows])
        predicted = coefficients @ terms
        top = np.quantile(predicted, 0.95, weights=posterior, method="inverted_cdf")
        coefficients[0] -= top
        return coefficients, np.exp(np.clip(predicted - top, math.log(_LEAST_CHANCE), 0.0))

    held = np.arange(len(z)) % 3 == 0
    chance = fit(~held)[1]
    waste = (posterior * np.exp(log_weights))[held]
    if not (proposal @ chance) * (waste @ (1 / chance[held])) < 0.97 * waste.sum():
        return plain
    coefficients, chance = fit(np.ones(len(z), dtype=bool))
    return replace(guess, coefficients=coefficients, share=float(proposal @ chance))
