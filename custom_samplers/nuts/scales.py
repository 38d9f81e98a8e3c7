"""The scale on which NUTS samples each variable, fitted to a short pilot run.

NUTS adapts to each coordinate's width, but not to a cliff or a curve. A scale changes only how fast
it mixes, so a poor pilot cannot make it wrong.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.collapsed import sampler as collapsed
from countshrink.custom_samplers.field import sampler as field
from countshrink.custom_samplers.interface import Request, Settings
from countshrink.custom_samplers.nuts.normal_scores import NormalScores
from countshrink.custom_samplers.nuts.proportions import ProportionScores
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.models.coordinates import Bounds, unconstrain
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops, undo_softplus
from countshrink.models.prior import Params
from countshrink.models.pymc.elementwise import PLAIN, Scale
from countshrink.models.pymc.layers import typical_rate_scale
from countshrink.models.pymc.transforms import Decorrelated, RateGivenCount, Softened

#: One seed, so that the same data always give the same model.
_PILOT = Settings("collapsed", draws=500, tune=None, chains=1, seed=0, baseline=None)
_SMALLEST_SD = 1e-3


def _pilot(hierarchy: Hierarchy, data: Observations) -> Theta:
    """Draws of the hyperparameters, or none where no quick sampler serves."""
    if not hierarchy.free or (data.effects and not hierarchy.separates_coefficients):
        return {}
    sample = field.sample if data.effects else collapsed.sample
    draws = sample(Request(hierarchy, data, _PILOT))
    return {name: values[0] for name, values in draws.hyper.items()}


def _slopes(response: Array, features: list[Array]) -> Array:
    """Least squares, which leaves at zero the slope of a feature that hardly varies."""
    design = np.column_stack(features) - np.mean(features, axis=1)
    normal = design.T @ design / len(design) + 1e-4 * np.eye(len(features))
    return np.linalg.solve(normal, design.T @ response / len(design))


def _softened(shape: Array, bounds: Bounds, alpha: Array | None) -> Softened:
    """The transform under which these draws are likeliest to be normal, and free of ``alpha``."""
    log_shape = unconstrain(shape, bounds)

    def at(log_knee: float) -> tuple[float, Softened]:
        inverse = np.exp(log_knee - log_shape)
        x = undo_softplus(inverse)
        pull = 0.0
        if alpha is not None:
            middle = np.median(alpha)
            pull = -middle * _slopes(x, [middle / alpha])[0]
            x = x + pull / alpha
        sd = max(x.std(), _SMALLEST_SD)
        log_likelihood = np.mean(np.log(inverse / -np.expm1(-inverse))) - np.log(sd)
        return log_likelihood, Softened(bounds, log_knee, pull, x.mean(), sd)

    knees = log_shape.min() + np.linspace(-3, 4, 71)
    return max(map(at, knees), key=lambda fitted: fitted[0])[1]


def _ridge_features(values: Params) -> list[Any]:
    """Bounded measures of how the spread is shared between the two shapes, and of its size."""
    alpha = values["alpha"]
    gamma = values["gamma"]
    return [alpha / (alpha + gamma) - 0.5, 1 / (1 + alpha * gamma / (alpha + gamma))]


class NutsScales:
    """Call it with a variable's name, and the model's variables so far, for its scale."""

    def __init__(self, hierarchy: Hierarchy, data: Observations) -> None:
        self.hierarchy, self.data = hierarchy, data
        self.pilot = _pilot(hierarchy, data)

    def __call__(self, name: str, values: Params) -> Scale:
        hierarchy, data = self.hierarchy, self.data
        linear = [values[part] for part in ("coef", "effects") if part in values]
        if name == "coef":
            return Scale(Decorrelated(data.X_by_row, hierarchy.coef_sd))
        if name == "beta":
            return self._of_beta(values)
        if name == "log_u":
            own = tuple(hierarchy.local_params(values, pytensor_ops()))
            if hierarchy.prior.two_sided:
                return Scale(
                    ProportionScores(data, hierarchy.prior, own), (values["beta"], *linear)
                )
            seen = values["alpha"], values["beta"], *linear
            return Scale(NormalScores(data, hierarchy.prior, own), seen)
        if name == "lam":
            return Scale(RateGivenCount(data), tuple(linear))
        if name in hierarchy.free and name not in hierarchy.prior.probabilities and self.pilot:
            return self._of_shape(name, values)
        return PLAIN

    def _of_shape(self, name: str, values: Params) -> Scale:
        draws = self.pilot[name]
        follows = name != "alpha" and "alpha" in self.hierarchy.free
        alpha = self.pilot["alpha"] if follows else None
        transform = _softened(draws, self.hierarchy.free[name].bounds, alpha)
        return Scale(transform, (values["alpha"],) if follows else ())

    def _of_beta(self, values: Params) -> Scale:
        """The typical rate at the data's own centre, less its drift along the shapes' ridge."""
        hierarchy = self.hierarchy
        if hierarchy.scale == "beta":
            hierarchy = replace(hierarchy, x_mean=self.data.X.mean(0))
        if not self.pilot:
            return typical_rate_scale(hierarchy, values, np.log(self.data.reference_rate))
        log_rate = hierarchy.log_beta_times_rate(self.pilot) - np.log(self.pilot["beta"])
        drift = 0.0
        if hierarchy.ridge:
            slopes = _slopes(log_rate, _ridge_features(self.pilot))
            log_rate = log_rate - slopes @ _ridge_features(self.pilot)
            drift = sum(map(np.multiply, slopes, _ridge_features(values)))
        width = max(log_rate.std(), _SMALLEST_SD)
        return typical_rate_scale(hierarchy, values, drift + log_rate.mean(), width)
