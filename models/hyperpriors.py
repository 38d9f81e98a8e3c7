"""Priors for hyperparameters, as plain data that every sampler can read and a file can store."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.errors import InputError
from countshrink.models.families import FAMILIES, add_terms


@dataclass(frozen=True, init=False)
class Hyperprior:
    """A distribution for a hyperparameter.

    Any positive ``pm.X.dist(...)`` is accepted in its place, at the cost of importing PyMC.

    Parameters
    ----------
    family
        Beta, Gamma (shape, rate), HalfCauchy, HalfNormal, InverseGamma, LogNormal, LogUniform or
        Uniform, or Normal for coefficients.
    *args
        Its parameters, in PyMC's order.

    Examples
    --------
    >>> cs.Hyperprior("Uniform", 1, 5).bounds
    (1.0, 5.0)
    """

    family: str
    args: tuple[float, ...]

    def __init__(self, family: str, *args: float) -> None:
        if family not in FAMILIES:
            raise InputError(f"No hyperprior family {family!r}. Use one of {', '.join(FAMILIES)}.")
        names = FAMILIES[family].parameters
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
        terms = FAMILIES[self.family].terms(*self.args)
        return terms.lower, terms.upper

    def logpdf(self, x: Array) -> Array:
        """The log density at points inside the support."""
        return add_terms(FAMILIES[self.family].terms(*self.args), np.asarray(x, dtype=float))

    def quantile(self, levels: Any) -> Any:
        """The values below which these shares of the distribution lie."""
        return self.frozen().ppf(levels)

    def frozen(self) -> Any:
        """The same distribution in ``scipy.stats``, for quantiles and draws."""
        from scipy import stats

        return FAMILIES[self.family].scipy(stats, *self.args)


class OtherHyperprior(Hyperprior):
    """A PyMC distribution of none of our families. A saved fit keeps only this much of it."""

    support: tuple[float, float]

    def __init__(self, description: str, lower: float, upper: float) -> None:
        vars(self).update(family=description, args=(), support=(lower, upper))

    def __repr__(self) -> str:
        return self.family

    @property
    def bounds(self) -> tuple[float, float]:
        return self.support

    def _unavailable(self) -> InputError:
        return InputError(
            f"The hyperprior {self} is PyMC's, and a saved fit holds no code. To use it again, "
            "pass the prior: cs.load(path, prior=...)."
        )

    def logpdf(self, x: Array) -> Array:
        raise self._unavailable()

    def quantile(self, levels: Any) -> Any:
        raise self._unavailable()

    def frozen(self) -> Any:
        raise InputError(f"The hyperprior {self} is PyMC's, and has no twin in SciPy.")


#: For a shape, whose spread is ``1 / sqrt(shape)``: this makes that spread HalfNormal(1/2). A
#: density that piles up at no spread, as a log-uniform one does, makes intervals too short.
FLAT_SPREAD = Hyperprior("InverseGamma", 0.5, 2)
#: For ``alpha`` beside a ``u`` that cannot be narrow, where no value of it removes the spread.
ANY_SHAPE = Hyperprior("LogUniform", 0.01, 1e6)
