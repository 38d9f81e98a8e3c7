"""A standardised proportion: what a unit would have, were its people those of a standard."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from countshrink.common.arrays import Array

_LOG_ODDS = np.linspace(-60, 60, 481)


@dataclass(frozen=True)
class StandardMix:
    """The standard's covariates, and the share of people who have each row of them."""

    X: list[list[float]]
    weights: list[float]
    text: str

    def proportion(self, log_lam: Array, coef: Array) -> Array:
        """For units whose log odds are these, plus the covariates' term."""
        offsets = np.array(self.X) @ coef
        middle = np.dot(self.weights, offsets)
        events, failures = (
            np.array(
                [
                    np.dot(self.weights, special.expit(side * (x + offsets)))
                    for x in _LOG_ODDS - middle
                ]
            )
            for side in (1, -1)
        )
        smooth = interpolate.CubicSpline(_LOG_ODDS, np.log(events / failures))
        return special.expit(smooth(np.clip(log_lam + middle, *_LOG_ODDS[[0, -1]])))
