"""Where a study's true rates and counts come from."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.errors import InputError

Draw = Callable[[np.random.Generator, int], Array]


class Setting(NamedTuple):
    """A scenario's name, the number of units, and the share of them that are outliers."""

    m: int
    scenario: str
    omega: float

    def stream(self, seed: int, replication: int, purpose: str) -> np.random.Generator:
        """Random numbers that depend on these arguments and on nothing else in the study."""
        names = (zlib.crc32(text.encode()) for text in (self.scenario, repr(self.omega), purpose))
        return np.random.default_rng([seed, self.m, replication, *names])


class Sample(NamedTuple):
    """One simulated data set."""

    y: np.ndarray
    exposure: Array
    lam: Array
    outlier: np.ndarray


def _exposure(rng: np.random.Generator, size: int) -> Array:
    return rng.uniform(1, 5, size)


@dataclass(frozen=True)
class Scenario:
    """Functions of ``(rng, size)`` that draw ordinary rates, outlying rates and exposures.

    Parameters
    ----------
    ordinary, outlier
        The functions for the two kinds of rate.
    exposure
        By default ``Uniform(1, 5)``, as in the paper.

    Examples
    --------
    >>> flat = cs.study.Scenario(lambda rng, n: [1.0] * n, lambda rng, n: rng.uniform(3, 6, n))
    """

    ordinary: Draw
    outlier: Draw
    exposure: Draw = _exposure

    def _draw(self, part: str, rng: np.random.Generator, size: int) -> Array:
        values = np.asarray(getattr(self, part)(rng, size), dtype=float)
        if values.shape != (size,) or not (np.isfinite(values) & (values > 0)).all():
            raise InputError(f"A scenario's {part} must return {size} positive, finite numbers.")
        return values

    def sample(self, m: int, omega: float, rng: np.random.Generator) -> Sample:
        """Counts for ``m`` units, of which exactly ``round(m * omega)`` are outliers."""
        outliers = round(m * omega)
        parts = self._draw("outlier", rng, outliers), self._draw("ordinary", rng, m - outliers)
        lam = np.concatenate(parts)
        exposure = self._draw("exposure", rng, m)
        return Sample(rng.poisson(lam * exposure), exposure, lam, np.arange(m) < outliers)


def _gamma_or_one(share_at_one: float, rng: np.random.Generator, size: int) -> Array:
    return np.where(rng.random(size) < share_at_one, 1.0, rng.gamma(2, 1 / 2, size))


def _gamma_outlier(rng: np.random.Generator, size: int) -> Array:
    # The paper's text says Gamma(10, 2). Its tables, and its authors' script, have this.
    return rng.gamma(14, 1 / 2, size)


def _uniform(rng: np.random.Generator, size: int) -> Array:
    return rng.uniform(0, 2, size)


def _student_outlier(rng: np.random.Generator, size: int) -> Array:
    return 4 + np.abs(rng.standard_t(3, size))


#: The paper's four scenarios.
SCENARIOS = {
    "I": Scenario(partial(_gamma_or_one, 0.0), _gamma_outlier),
    "II": Scenario(partial(_gamma_or_one, 0.25), _gamma_outlier),
    "III": Scenario(partial(_gamma_or_one, 0.5), _gamma_outlier),
    "IV": Scenario(_uniform, _student_outlier),
}
