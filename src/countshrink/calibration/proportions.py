"""What each row's count out of its trials says of its odds ratio to a reference."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from countshrink.calibration.evidence import SMALL_COUNT, Evidence, log_of
from countshrink.common.arrays import Array
from countshrink.models import beta_binomial
from countshrink.models.beta_binomial import beta_shapes
from countshrink.models.likelihoods.binomial import Binomial, log_ways


@dataclass(frozen=True)
class BinomialEvidence(Evidence):
    """``size`` is the trials times the reference's odds. Betas take the place of gammas."""

    two_sided: ClassVar[bool] = True

    trials: Array

    @cached_property
    def _log_odds(self) -> Array:
        return np.log(self.size / self.trials)

    @cached_property
    def _median_log_odds(self) -> float:
        return float(np.median(self._log_odds))

    @cached_property
    def mirrored(self) -> BinomialEvidence:
        """With the failures counted."""
        trials = self.trials
        ends = {"lower": trials - self.upper, "upper": trials - self.lower}
        return replace(self, size=trials * (trials / self.size), hint=-self.hint, **ends)

    def means(self, ratio: Array | float = 1.0) -> Array:
        with np.errstate(divide="ignore"):
            return self.trials * special.expit(self._log_odds + np.log(ratio))

    def blurred(self, variance: Array) -> Evidence:
        if not variance.any():
            return self
        chances = Binomial(self.trials)
        information = (chances.variance(self.lower) + chances.variance(self.means())) / 2
        share = np.where(self.lower == self.upper, 1 / (1 + variance * information), 1.0)
        scaled = {name: share * getattr(self, name) for name in ("lower", "upper", "size")}
        return replace(self, trials=share * self.trials, **scaled)

    def listing(self, smallest: int) -> Evidence:
        return replace(super().listing(smallest), upper=self.trials)

    def _cells(self) -> tuple[Array, Array, list[Array]]:
        trials, mean = self.trials, self.means()
        count = (self.lower + self.upper) / 2
        angles = np.arcsin(np.sqrt(np.clip([count / trials, mean / trials], 0, 1)))
        rarer = np.minimum(count, trials - count).clip(0)
        key = np.where(rarer < SMALL_COUNT, 1 + 2 * np.ceil(rarer) + (count > trials / 2), 0)
        information = Binomial(trials).variance(mean).clip(1e-100)
        # Where events or failures are rare, the trials matter only through the information.
        side = 2 * np.tanh(self._log_odds / 2)
        return key, 2 * np.sqrt(trials) * (angles[0] - angles[1]), [np.log(information), side]

    def _kinds_of_range(self, fineness: float) -> np.ndarray:
        return self.lower + 1j * np.minimum(self.upper, 1e300)

    def robust_ratio(self) -> float:
        """The pooled odds ratio, with the highest and the lowest tenth of the rows moved in."""
        counts = (self.lower + self.upper) / 2
        most, most_failures = self._most(counts), self.mirrored._most(self.trials - counts)
        total, ratio = self.weight @ self.trials, 1.0
        for _ in range(100):
            kept = np.maximum(np.minimum(counts, most), self.trials - most_failures)
            events = np.clip(self.weight @ kept, 0.5, total - 0.5)
            expected = self.weight @ self.means(ratio), self.weight @ self.mirrored.means(1 / ratio)
            change = events / (total - events) * expected[1] / expected[0]
            ratio *= float(change)
            if abs(np.log(change)) < 1e-6:
                break
            if len(self._ranges):
                chances = Binomial(self.trials)
                counts = chances.expected_counts(self.lower, self.upper, self.means(ratio))
        return ratio

    def _most(self, counts: Array) -> Array:
        """Each row's count at the 90th percentile of the odds ratios above 0, and at least 1."""
        if not (some := counts > 0).any():
            return self.trials
        ratios = (counts * self.trials / np.maximum(self.trials - counts, 1e-9) / self.size)[some]
        cap = np.quantile(ratios, 0.9, weights=self.weight[some], method="inverted_cdf")
        return np.maximum(self.means(cap), 1)

    @cached_property
    def _constant(self) -> Array:
        return log_ways(self.lower, np.maximum(self.trials, self.lower))

    def log_chance_at(self, log_ratio: Array) -> Array:
        x = self._log_odds + log_ratio
        found = self._constant + self.lower * x - self.trials * np.logaddexp(0, x)
        if len(at := self._ranges):
            mean = self.trials[at] * special.expit(x[:, at])
            chances = Binomial(self.trials[at])
            found[:, at] = log_of(chances.range_chance(self.lower[at], self.upper[at], mean))
        return found

    def log_chance_under(self, shape: Array, log_mean: Array) -> Array:
        a, b = beta_shapes(shape, self._log_odds + log_mean)
        failures = np.maximum(self.trials - self.lower, 0)
        found = special.betaln(self.lower + a, failures + b) - special.betaln(a, b)
        found += self._constant
        if len(at := self._ranges):
            ends = self.lower[at], self.upper[at], self.trials[at]
            found[:, at] = log_of(beta_binomial.range_chance(*ends, a[:, at], b[:, at]))
        return found

    def chance_beyond(self, shape: Array, log_mean: Array, log_limit: Array, high: bool) -> Array:
        if high:
            return self.mirrored.chance_beyond(shape, -log_mean, -log_limit, False)
        a, b = beta_shapes(shape, self._log_odds + log_mean)
        failures = np.maximum(self.trials - self.upper, 0)
        limit = special.expit(self._log_odds + log_limit)
        return special.betainc(a + self.upper, b + failures, limit)

    def share_below(self, shape: Array, log_mean: Array, log_ratio: Array) -> Array:
        """For a row with the median odds."""
        log_odds = self._median_log_odds
        a, b = beta_shapes(shape, log_odds + log_mean)
        return special.betainc(a, b, special.expit(log_odds + log_ratio))
