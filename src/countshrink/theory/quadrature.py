"""Integrals over ``t = log u`` for a prior whose hyperparameters are all fixed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.errors import InputError
from countshrink.models.prior import Prior
from countshrink.models.registry import get_prior

LogDensity = Callable[[Array], Array]

_PAPER_FIGURES = 2.0
_SEARCH = np.sinh(np.linspace(-7.5, 7.5, 601))
_DISTANCES = np.geomspace(1e-7, 1e6, 131)
_DEPTH = 40.0


class Part(NamedTuple):
    """One component's share of an integral. ``log_density`` is None where ``u`` is 1."""

    t: Array
    log_mass: Array
    log_density: LogDensity | None


def checked(name: str, values: Any, zero: bool) -> Array:
    """Refuse values that are not finite and positive, or zero where that is allowed."""
    values = np.asarray(values, dtype=float)
    if not (np.isfinite(values) & ((values >= 0) if zero else (values > 0))).all():
        raise InputError(f"{name} must be finite and {'0 or more' if zero else 'positive'}.")
    return values


def _nodes(f: LogDensity) -> tuple[Array, Array]:
    """A trapezoid rule that is fine at the peak of ``exp(f)`` and stretches over its tails."""
    grid = _SEARCH
    for _ in range(6):
        best = int(np.clip(np.nanargmax(f(grid)), 1, len(grid) - 2))
        peak = grid[best]
        grid = np.linspace(grid[best - 1], grid[best + 1], 21)
    height = f(np.array([peak]))
    falls = [height - f(peak + side * _DISTANCES) for side in (-1, 1)]
    scale = min(2.0, *(float(_DISTANCES[fall < 1].max(initial=1e-7)) for fall in falls))
    left, right = (1.3 * _DISTANCES[fall < _DEPTH].max(initial=1e-7) for fall in falls)
    z, step = np.linspace(-np.arcsinh(left / scale), np.arcsinh(right / scale), 2001, retstep=True)
    return peak + scale * np.sinh(z), np.log(step * scale * np.cosh(z))


class FixedPrior:
    """A prior's ``alpha``, ``beta`` and ``params``, as numbers."""

    def __init__(self, prior: Prior | str) -> None:
        self.prior = prior = get_prior(prior)
        prior.require_generative("The theory")
        values = {"alpha": _PAPER_FIGURES, "beta": _PAPER_FIGURES, **prior.defaults}
        values |= {k: v for k, v in prior.settings.items() if k != "coef"}
        if free := [name for name, value in values.items() if not isinstance(value, float)]:
            raise InputError(
                f"The theory needs a number for each hyperparameter, and the {prior.name} prior "
                f"has none for {', '.join(free)}. Give each one, as in cs.EH(gamma=1)."
            )
        numbers: dict[str, Any] = values
        self.alpha = numbers["alpha"]
        self.beta = numbers["beta"]
        self.params = {name: numbers[name] for name in prior.defaults}
        if "typical_rate" in numbers:
            self.beta = self.alpha * np.exp(prior.center(self.params)) / numbers["typical_rate"]
        if prior.uses_beta:
            self.params["beta"] = self.beta

    def parts(self, log_factor: LogDensity) -> list[Part]:
        """Nodes and log masses for the prior times ``exp(log_factor(t))``."""
        parts = []
        for log_weight, density in self.prior.components(self.params):

            def f(t: Array, density: LogDensity | None = density) -> Array:
                return log_factor(t) + (density(t) if density else 0.0)

            with np.errstate(over="ignore", invalid="ignore"):
                t, log_steps = _nodes(f) if density else (np.zeros(1), np.zeros(1))
                parts.append(Part(t, log_weight + f(t) + log_steps, density))
        return parts

    def given_count(self, y: float) -> list[Part]:
        """Parts whose masses sum to ``p(y)`` over the negative binomial's coefficient."""

        def log_factor(t: Array) -> Array:
            x = t - np.log(self.beta)
            return y * special.log_expit(x) + self.alpha * special.log_expit(-x)

        return self.parts(log_factor)


def log_total(parts: list[Part]) -> float:
    """The log of the whole integral."""
    return float(special.logsumexp(np.concatenate([part.log_mass for part in parts])))


def for_each(function: Callable[[float], float], values: Array) -> Any:
    """An array shaped like ``values``, or a number for a number."""
    return np.array([function(v) for v in values.ravel()]).reshape(values.shape)[()]
