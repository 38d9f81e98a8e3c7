"""Guess the hyperparameters' importance weights from the moves that the chains have tried.

A move with ``white`` held changes the log density by about what the marginal posterior would.
So a regression on those changes can sharpen a proposal, as the collapsed sampler's is sharpened.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.collapsed.proposal import Mixture
from countshrink.custom_samplers.collapsed.sharpen import Sharpened

#: A larger change in the log weight counts only as being at least this large.
_DECISIVE = 3.0
_TRIALS_A_TERM = 4
#: With fewer hyperparameters the mixture fits well, and a guess can cost more than it gains.
_LEAST_SIZE = 6
#: Along each coordinate, the guess may bend this many deviations either side of the mean.
_KNOTS = np.array([0.7, 1.5, 2.5])[:, None, None]
#: A guess must leave less than this share of the squared changes, in trials left out of its fit.
_UNEXPLAINED = 0.6
#: Draws are always kept in this share of the posterior, and anywhere with at least this chance.
_ALWAYS_KEPT, _LEAST_CHANCE = 0.1, 0.05


class Trial(NamedTuple):
    """A proposed move of the hyperparameters, and its rise in the log density."""

    start: Array
    end: Array
    rise: float


def _terms(centre: Array, scale: Array, z: Array, log_mixture: Array) -> Array:
    """A quadratic with bends. In ten dimensions, trials are too few for a cubic."""
    x = np.clip((z - centre) / scale, -5, 5).T
    products = (x[:, None] * x)[np.tri(len(x), dtype=bool)]
    bends = np.maximum(np.hstack([x - _KNOTS, -x - _KNOTS]), 0.0)
    return np.vstack([np.ones(len(z)), log_mixture, x, products, *bends])


def _regress(changes: Array, rises: Array) -> Array:
    """Ridge regression, in which a decisive rise may be predicted at any size up to its own."""
    solver = np.linalg.solve(changes.T @ changes + np.eye(changes.shape[1]), changes.T)
    wanted = held = rises.clip(-_DECISIVE, _DECISIVE)
    for _ in range(20):
        predicted = changes @ (solver @ wanted)
        wanted = predicted.clip(np.minimum(held, rises), np.maximum(held, rises))
    return solver @ wanted


def sharpened_by(mixture: Mixture, starts: Array, ends: Array, rises: Array) -> Sharpened | None:
    """From moves and their rises in the log weight, or None if those cannot be predicted."""
    if starts.shape[1] < _LEAST_SIZE:
        return None
    terms = partial(_terms, starts.mean(0), starts.std(0) + 1e-12)
    at_start, at_end = (terms(z, mixture.log_density(z)).T for z in (starts, ends))
    changes = at_end - at_start
    if len(changes) < _TRIALS_A_TERM * changes.shape[1]:
        return None
    left_out = np.arange(len(rises)) % 4 == 0
    predicted = changes[left_out] @ _regress(changes[~left_out], rises[~left_out])
    predicted, seen = np.clip([predicted, rises[left_out]], -_DECISIVE, _DECISIVE)
    if not np.mean((seen - predicted) ** 2) < _UNEXPLAINED * np.mean(seen**2):
        return None
    coefficients = _regress(changes, rises)
    coefficients[0] -= np.quantile(at_start @ coefficients, 1 - _ALWAYS_KEPT)
    chances = np.exp(np.clip(at_end @ coefficients, np.log(_LEAST_CHANCE), 0.0))
    return Sharpened(mixture, terms, coefficients, float(chances.mean()), _LEAST_CHANCE)
