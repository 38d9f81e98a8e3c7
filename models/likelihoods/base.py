"""What a likelihood must state, and what follows from that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np

from countshrink.common.arrays import Array, Mask

#: Draws take their mean up to here, since NumPy's generators stop near 9e18.
LARGEST_COUNT = 1e18
_MOST_ROUNDS = 60
_SETTLED = 1e-4


class Likelihood(ABC):
    """The distribution of a count, given its ``mean``. Arguments broadcast against each other.

    A count is known from ``lower`` to ``upper``, which are equal if it is exact. In a table that is
    ``truncated``, only counts from that number up are listed.
    """

    #: As in "each count is taken as Poisson".
    name: ClassVar[str]
    #: Whether the exposure is a number of trials, which no count can pass.
    has_trials: ClassVar[bool] = False

    def out_of(self, exposure: Array) -> Likelihood:
        """The likelihood of counts with these exposures, where their means do not say enough."""
        return self

    # The link

    @abstractmethod
    def log_rate(self, linear: Array) -> Array:
        """From ``log lam + x' coef + effects``."""

    @abstractmethod
    def linear(self, rate: Array) -> Array:
        """The value of that sum at which this is the rate."""

    def rate_ratio(self, factor: Array, rate: Array) -> Array:
        """How many times ``rate`` a rate becomes when its ``lam`` is multiplied by ``factor``."""
        return factor / (1 + rate * (factor - 1)) if self.has_trials else factor

    # Chances

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """The count's variance, which is also what it says of the log of ``lam``."""

    @abstractmethod
    def log_chance(self, count: Array, mean: Array) -> Array:
        """The log probability of exactly this count."""

    @abstractmethod
    def range_chance(self, lower: Array, upper: Array, mean: Array) -> Array:
        """The probability of a count in this range."""

    @abstractmethod
    def at_least(self, count: Array, mean: Array, truncated: int) -> Array:
        """The probability of this count or more, given that it is listed."""

    @abstractmethod
    def at_most(self, count: Array, mean: Array, truncated: int) -> Array:
        """The probability of this count or less, given that it is listed."""

    # Ranges

    @abstractmethod
    def expected_counts(self, lower: Array, upper: Array, mean: Array) -> Array:
        """Each count if it is exact, and otherwise its expectation within its range."""

    def filled(self, lower: Array, upper: Array, means_given: Callable[[Array], Array]) -> Array:
        """The counts, with each range at its expectation under the means that they then give."""
        counts = np.where(np.isinf(upper), lower, (lower + upper) / 2)
        if not (lower < upper).any():
            return counts
        for _ in range(_MOST_ROUNDS):
            before = counts
            counts = self.expected_counts(lower, upper, means_given(before))
            if np.allclose(counts, before, rtol=_SETTLED, atol=_SETTLED, equal_nan=True):
                break
        return counts

    # Classical answers

    def p_values(
        self, lower: Array, upper: Array, mean: Array, truncated: int, direction: str
    ) -> Array:
        """Exact one-sided tests. A range is taken at its end that is nearer to chance."""
        if direction == "high":
            p = self.at_least(lower, mean, truncated)
        else:
            p = self.at_most(upper, mean, truncated)
        return np.where(np.isnan(mean), np.nan, p)

    @abstractmethod
    def confidence_limits(self, lower: Array, upper: Array, probs: Array) -> Array:
        """Exact limits for the mean: lower ones at ``probs`` under a half, and else upper ones."""

    # Draws

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Array) -> np.ndarray:
        """A count for each mean, however large that is."""

    @abstractmethod
    def draw_within(
        self, rng: np.random.Generator, mean: Array, lower: Array, upper: Array
    ) -> Array:
        """The same, given that each lies in its range."""

    # PyMC

    @abstractmethod
    def add_to_pymc(
        self, name: str, rate: Any, exposure: Any, observed: Observed, log_listed: Any, coef: Any
    ) -> Any:
        """Add the observed counts to the current PyMC model, along the dimension ``unit``.

        With trials, ``rate`` is the log odds. ``log_listed`` is each unit's log probability of
        being listed, with its rate unknown. ``coef`` is for any case mix.
        """


class Observed(Protocol):
    """The counts of a model's ``Observations``."""

    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def exposure(self) -> Array: ...
    @property
    def cases(self) -> Any: ...
    @property
    def likelihood(self) -> Likelihood: ...
    @property
    def truncated(self) -> int: ...
    @property
    def censored(self) -> Mask: ...
    @property
    def recorded(self) -> np.ndarray: ...
