"""Priors for hyperparameters, as plain data that every sampler can read and a file can store."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from countshrink.errors import InputError
from countshrink.models.observations import Array

#: Each family's parameters, in order.
FAMILIES = {
    "Beta": ("alpha", "beta"),
    "Gamma": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "HalfNormal": ("sigma",),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "LogUniform": ("lower", "upper"),
    "Normal": ("mu", "sigma"),
    "Uniform": ("lower", "upper"),
}
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True, init=False)
class Hyperprior:
    """A distribution for a hyperparameter, such as ``Hyperprior("Gamma", 2, 1)``.

    The families are Beta, Gamma (shape, rate), HalfCauchy, HalfNormal, InverseGamma, LogNormal,
    LogUniform and Uniform, and Normal for coefficients. Parameters come in PyMC's order.
    ``pm.Gamma.dist(2, 1)`` is accepted in its place, at the cost of importing PyMC.
    """

    family: str
    args: tuple[float, ...]

    def __init__(self, family: str, *args: float) -> None:
        if family not in FAMILIES:
            raise InputError(f"No hyperprior family {family!r}. Use one of {', '.join(FAMILIES)}.")
        names = FAMILIES[family]
        if len(args) != len(names):
            raise InputError(f"A {family} hyperprior takes {' and '.join(names)}; got {args}.")
        for name, value in zip(names, args, strict=True):
            free = name == "mu" or (family == "Uniform" and value == 0)
            if not np.isfinite(value) or (value <= 0 and not free):
                raise InputError(f"A {family} hyperprior cannot have {name}={value}.")
        if names[0] == "lower" and args[0] >= args[1]:
            raise InputError(f"A {family} hyperprior needs lower < upper; got {args}.")
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "args", tuple(float(a) for a in args))

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(f'{a:.4g}' for a in self.args)})"

    @property
    def bounds(self) -> tuple[float, float]:
        """The support."""
        if self.family in ("Uniform", "LogUniform"):
            return self.args[0], self.args[1]
        return {"Beta": (0.0, 1.0), "Normal": (-np.inf, np.inf)}.get(self.family, (0.0, np.inf))

    def logpdf(self, x: Array) -> Array:
        """The log density at points inside the support."""
        a, b = self.args[0], self.args[-1]
        match self.family:
            case "Beta":
                return special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
            case "Gamma":
                return a * np.log(b) - special.gammaln(a) + (a - 1) * np.log(x) - b * x
            case "HalfCauchy":
                return np.log(2 / (np.pi * a)) - np.log1p((x / a) ** 2)
            case "HalfNormal":
                return np.log(2 / a) - _LOG_ROOT_2PI - 0.5 * (x / a) ** 2
            case "InverseGamma":
                return a * np.log(b) - special.gammaln(a) - (a + 1) * np.log(x) - b / x
            case "LogNormal":
                return -np.log(b * x) - _LOG_ROOT_2PI - 0.5 * ((np.log(x) - a) / b) ** 2
            case "LogUniform":
                return -np.log(x) - np.log(np.log(b / a))
            case "Normal":
                return -np.log(b) - _LOG_ROOT_2PI - 0.5 * ((x - a) / b) ** 2
        return np.full_like(x, -np.log(b - a))

    def frozen(self) -> Any:
        """The same distribution in ``scipy.stats``, for quantiles and draws."""
        from scipy import stats

        a, b = self.args[0], self.args[-1]
        return {
            "Beta": lambda: stats.beta(a, b),
            "Gamma": lambda: stats.gamma(a, scale=1 / b),
            "HalfCauchy": lambda: stats.halfcauchy(scale=a),
            "HalfNormal": lambda: stats.halfnorm(scale=a),
            "InverseGamma": lambda: stats.invgamma(a, scale=b),
            "LogNormal": lambda: stats.lognorm(b, scale=np.exp(a)),
            "LogUniform": lambda: stats.loguniform(a, b),
            "Normal": lambda: stats.norm(a, b),
            "Uniform": lambda: stats.uniform(a, b - a),
        }[self.family]()


#: For a shape, whose spread is ``1 / sqrt(shape)``: this makes that spread HalfNormal(1/2). A
#: density that piles up at no spread, as a log-uniform one does, makes intervals too short.
FLAT_SPREAD = Hyperprior("InverseGamma", 0.5, 2)
#: For ``alpha`` beside a ``u`` that cannot be narrow, where no value of it removes the spread.
ANY_SHAPE = Hyperprior("LogUniform", 0.01, 1e6)


def as_hyperprior(name: str, value: Any) -> Any:
    """Read what a user gave for a hyperparameter.

    Returns a float (fixed), a :class:`Hyperprior`, or a named variable of a PyMC model unchanged.
    """
    if isinstance(value, Hyperprior):
        return value
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return float(value)
    if type(value).__module__.startswith("pytensor"):
        from countshrink.models.from_pymc import from_pymc

        return from_pymc(name, value)
    raise InputError(
        f"{name}={value!r} is not a hyperprior. Give a number to fix it, "
        "cs.Hyperprior('Gamma', 2, 1) or pm.Gamma.dist(2, 1)."
    )
