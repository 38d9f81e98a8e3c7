"""Directly standardised rates: the classical ones, and the counts that the model shrinks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.standardise.pooling import ByStratum
from countshrink.standardise.reference import Reference


class Direct(NamedTuple):
    """Each unit's classical ``rate``, its ``variance``, and its largest weight per person.

    The model takes a count from ``lower`` to ``upper`` against ``expected``. Their ratio is the
    direct rate over the pooled one. They are scaled so that the count's variance is its mean, where
    a unit's rates are proportional to the pooled rates.
    """

    rate: Array
    variance: Array
    largest_weight: Array
    lower: Array
    upper: Array
    expected: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, people: Array, weights: Array, rates: Array) -> Direct:
        """From counts and people shaped (unit, band), and each band's weight and pooled rate."""
        with np.errstate(divide="ignore", invalid="ignore"):
            each = np.where(people == 0, 0.0, weights / people)
            pooled = (people != 0) @ (weights * rates)
            scale = pooled / (each * weights * rates).sum(1)
            low, high = (np.where(each == 0, 0.0, each * y).sum(1) for y in (lower, upper))
        known = (low == high) & ((people > 0) | (weights == 0)).all(1)
        rate, variance = (np.where(known, v, np.nan) for v in (low, (each**2 * lower).sum(1)))
        # A range has whole ends.
        least = np.where(low == high, scale * low, np.floor(scale * low))
        most = np.where(low == high, scale * high, np.ceil(scale * high))
        return cls(rate, variance, each.max(1), least, most, scale * pooled)

    def interval(self, ci_prob: float) -> tuple[Array, Array]:
        """Fay and Feuer's (1997) gamma interval."""
        from scipy.special import gammaincinv

        def quantile(prob: float, mean: Array, variance: Array) -> Array:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(
                    mean == 0, 0.0, gammaincinv(mean**2 / variance, prob) * variance / mean
                )

        more = self.largest_weight
        spare = (1 - ci_prob) / 2
        upper = quantile(1 - spare, self.rate + more, self.variance + more**2)
        return quantile(spare, self.rate, self.variance), upper


def by_band(rows: ByStratum, values: Array, units: int, reference: Reference) -> Array:
    """The sums of the rows' values, shaped (unit, band)."""
    bands = len(reference.band_weights)
    cell = rows.unit * bands + np.array(reference.band_of)[rows.stratum]
    return np.bincount(cell, values, units * bands).reshape(units, bands)


def direct_rates(rows: ByStratum, units: int, reference: Reference) -> Direct:
    """Each unit's, under the reference's standard."""
    sums = (by_band(rows, v, units, reference) for v in (rows.lower, rows.upper, rows.people))
    lower, upper, people = sums
    weights = np.array(reference.band_weights)
    rates = np.array(reference.band_rates)
    return Direct.of(lower, upper, people, weights, rates)
