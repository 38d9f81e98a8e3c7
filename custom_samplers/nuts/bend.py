"""How the posterior bends along the ridge of ``alpha`` and ``gamma``, from a short pilot run.

NUTS adapts to each coordinate's scale, but not to a curve. Subtracting the curve changes only how
fast it mixes, so a poor pilot cannot make it wrong.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.collapsed import sampler as collapsed
from countshrink.custom_samplers.field import sampler as field
from countshrink.custom_samplers.interface import Request, Settings
from countshrink.models.coordinates import to_ridge
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.prior import Params

#: One seed, so that the same data always give the same model.
_PILOT = Settings("collapsed", draws=500, tune=None, chains=1, seed=0, baseline=None)


def _features(values: Params) -> list[Any]:
    """Bounded measures of how the spread is shared between the two shapes, and of its size."""
    alpha = values["alpha"]
    gamma = values["gamma"]
    return [alpha / (alpha + gamma) - 0.5, 1 / (1 + alpha * gamma / (alpha + gamma))]


def _slopes(response: Array, features: list[Array]) -> Array:
    """Least squares, which leaves at zero the slope of a feature that hardly varies."""
    design = np.column_stack(features) - np.mean(features, axis=1)
    normal = design.T @ design / len(design) + 1e-4 * np.eye(len(features))
    return np.linalg.solve(normal, design.T @ response / len(design))


class Bend(NamedTuple):
    """Slopes on the features: of the coordinate across the ridge, and of the log typical rate."""

    across: float
    intercept: Array

    @classmethod
    def of(cls, hierarchy: Hierarchy, data: Observations) -> Bend:
        """Run the pilot."""
        if data.effects and not hierarchy.separates_coefficients:
            return cls(0.0, np.zeros(2))
        sample = field.sample if data.effects else collapsed.sample
        draws = {k: v[0] for k, v in sample(Request(hierarchy, data, _PILOT)).hyper.items()}
        across = to_ridge(np.log(draws["alpha"]), np.log(draws["gamma"]))[1]
        centred = replace(hierarchy, x_mean=data.X.mean(0))
        intercept = centred.log_beta_times_rate(draws) - np.log(draws["beta"])
        features = _features(draws)
        return cls(_slopes(across, features[:1])[0], _slopes(intercept, features))

    def offset(self, values: Params) -> Any:
        """What to add to the log typical rate, for it to be the same all along the ridge."""
        return -sum(slope * x for slope, x in zip(self.intercept, _features(values), strict=True))
