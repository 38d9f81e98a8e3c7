"""The families of hyperpriors. Each is stated once, for NumPy, Numba, SciPy and PyMC."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import inf, lgamma, log, pi
from typing import Any, NamedTuple

import numpy as np


class Coefficients(NamedTuple):
    """The coefficients of a log density in the one form that :func:`add_terms` evaluates."""

    constant: float
    power: float = 0.0
    rate: float = 0.0
    inverse_rate: float = 0.0
    mean: float = 0.0
    precision: float = 0.0
    log_mean: float = 0.0
    log_precision: float = 0.0
    complement_power: float = 0.0
    cauchy_scale: float = 0.0
    lower: float = 0.0
    upper: float = inf


def add_terms(terms: Any, x: Any) -> Any:
    """The log density at ``x``, inside the support. Numba compiles this for the Gibbs sampler."""
    constant, power, rate, inverse_rate, mean, precision = terms[:6]
    log_mean, log_precision, complement_power, cauchy_scale = terms[6:10]
    total = constant - rate * x
    if power:
        total += power * np.log(x)
    if inverse_rate:
        total -= inverse_rate / x
    if precision:
        total -= precision * (x - mean) ** 2 / 2
    if log_precision:
        total -= log_precision * (np.log(x) - log_mean) ** 2 / 2
    if complement_power:
        total += complement_power * np.log1p(-x)
    if cauchy_scale:
        total -= np.log1p((x / cauchy_scale) ** 2)
    return total


class HyperpriorFamily(NamedTuple):
    """A family, under PyMC's name for it. Each function takes the parameters in PyMC's order."""

    parameters: tuple[str, ...]
    terms: Callable[..., Coefficients]
    #: The same distribution, given the module ``scipy.stats`` first.
    scipy: Callable[..., Any]
    #: PyTensor's random operations of this family, and the parameters from each one's own.
    pytensor: Mapping[str, Callable[..., tuple[float, ...]]]


def _log_normal_constant(sigma: float) -> float:
    return -log(sigma) - log(2 * pi) / 2


FAMILIES = {
    "Beta": HyperpriorFamily(
        ("alpha", "beta"),
        lambda a, b: Coefficients(
            lgamma(a + b) - lgamma(a) - lgamma(b), a - 1, complement_power=b - 1, upper=1.0
        ),
        lambda stats, a, b: stats.beta(a, b),
        {"beta": lambda a, b: (a, b)},
    ),
    "Gamma": HyperpriorFamily(
        ("alpha", "beta"),
        lambda a, b: Coefficients(a * log(b) - lgamma(a), a - 1, rate=b),
        lambda stats, a, b: stats.gamma(a, scale=1 / b),
        {"gamma": lambda a, scale: (a, 1 / scale), "exponential": lambda scale: (1, 1 / scale)},
    ),
    "HalfCauchy": HyperpriorFamily(
        ("beta",),
        lambda b: Coefficients(log(2 / (pi * b)), cauchy_scale=b),
        lambda stats, b: stats.halfcauchy(scale=b),
        {"halfcauchy": lambda *given: given[-1:]},
    ),
    "HalfNormal": HyperpriorFamily(
        ("sigma",),
        lambda sigma: Coefficients(log(2) + _log_normal_constant(sigma), precision=sigma**-2),
        lambda stats, sigma: stats.halfnorm(scale=sigma),
        {"halfnormal": lambda *given: given[-1:]},
    ),
    "InverseGamma": HyperpriorFamily(
        ("alpha", "beta"),
        lambda a, b: Coefficients(a * log(b) - lgamma(a), -a - 1, inverse_rate=b),
        lambda stats, a, b: stats.invgamma(a, scale=b),
        {"invgamma": lambda a, b: (a, b)},
    ),
    "LogNormal": HyperpriorFamily(
        ("mu", "sigma"),
        lambda mu, sigma: Coefficients(
            _log_normal_constant(sigma), -1.0, log_mean=mu, log_precision=sigma**-2
        ),
        lambda stats, mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
        {"lognormal": lambda mu, sigma: (mu, sigma)},
    ),
    "LogUniform": HyperpriorFamily(
        ("lower", "upper"),
        lambda a, b: Coefficients(-log(log(b / a)), -1.0, lower=a, upper=b),
        lambda stats, a, b: stats.loguniform(a, b),
        {},
    ),
    "Normal": HyperpriorFamily(
        ("mu", "sigma"),
        lambda mu, sigma: Coefficients(
            _log_normal_constant(sigma), mean=mu, precision=sigma**-2, lower=-inf
        ),
        lambda stats, mu, sigma: stats.norm(mu, sigma),
        {"normal": lambda mu, sigma: (mu, sigma)},
    ),
    "Uniform": HyperpriorFamily(
        ("lower", "upper"),
        lambda a, b: Coefficients(-log(b - a), lower=a, upper=b),
        lambda stats, a, b: stats.uniform(a, b - a),
        {"uniform": lambda a, b: (a, b)},
    ),
}
