"""The rate that a relative risk is relative to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from scipy import special

from countshrink.calibration.averaging import ListedRows, log_median
from countshrink.calibration.evidence import Evidence
from countshrink.calibration.proportions import BinomialEvidence
from countshrink.calibration.rows import evidence_of, pooled_rates
from countshrink.common import memory
from countshrink.common.arrays import Array
from countshrink.common.messages import option
from countshrink.common.threads import workers
from countshrink.custom_samplers.quadrature.conditional import LogLinear
from countshrink.errors import InputError
from countshrink.models.empirical import ML
from countshrink.models.observations import Observations
from countshrink.posterior.base import Posterior

Choice = str | float | None

POOLED = "the pooled rate"
_TYPICAL = "a typical unit (the median of the true rates)"
_ROBUST = "a robust pooled rate (events are too sparse for a typical unit to serve)"
_NONE = "none, as no unit has an event, so relative risks are left empty"
#: The median is no baseline if this share of units may have no event, and small ones among them
#: would come out this many times as high.
_MANY_ZEROS, _MOST_FOR_A_ZERO = 0.25, 1.5
#: A pooled rate needs the total count, of which ranges may leave this share in doubt.
_MOST_DOUBT = 0.1


def check_choice(choice: Choice, data: Observations) -> Choice:
    """Refuse anything but None, ``"typical"``, ``"pooled"`` or a rate that the data can have."""
    if isinstance(choice, Real) and not isinstance(choice, bool) and 0 < float(choice) < np.inf:
        if data.likelihood.has_trials and float(choice) >= 1:
            raise InputError(
                f"With trials, a baseline is a proportion under 1, not {choice:g}. For 95%, give "
                f"{option('baseline', 0.95)}."
            )
        return float(choice)
    if choice is None or (isinstance(choice, str) and choice in ("typical", "pooled")):
        return choice
    raise InputError(f"baseline is 'typical', 'pooled' or a positive rate, not {choice!r}.")


def can_pool(data: Observations) -> bool:
    """Whether the total count is known well enough for a pooled rate."""
    return bool((data.midpoint - data.lower).sum() <= _MOST_DOUBT * data.midpoint.sum())


@dataclass(frozen=True)
class Baseline:
    """``draws`` has a row for each draw in the posterior's ``subset``, and decides ``prob_exceed``.

    ``intercept``, ``slopes`` and the mean of any trend are its point estimate, which divides the
    rate. ``intercept`` is NaN where there is no baseline. ``name`` is ``text`` without any figure.
    """

    draws: LogLinear
    intercept: float
    slopes: Array
    text: str
    name: str
    #: Whether it was estimated from the counts.
    estimated: bool = True

    @cached_property
    def _mean_effects(self) -> Array | None:
        return None if self.draws.effects is None else self.draws.effects.mean(0, dtype=float)

    def rates(self, data: Observations) -> Array:
        """The baseline of these rows."""
        return np.exp(data.at_baseline.log_rate(self.intercept, self.slopes, self._mean_effects))

    def times(self, threshold: float) -> LogLinear:
        """The log rate at which the relative risk equals ``threshold``."""
        return self.draws._replace(ratio=threshold)


def _trend_draws(posterior: Posterior) -> Array | None:
    """The effects of each of the posterior's ``subset``, if they include a shared trend."""
    effects = posterior.data.effects
    return posterior.subset.theta["effects"] if effects and effects.moves_baseline else None


def _pooled(posterior: Posterior, events: float) -> Array:
    """For each draw, the log ``lam`` at which all units together expect this many events."""
    coef, trends = posterior.subset.theta["coef"], _trend_draws(posterior)
    data = posterior.data.at_baseline.near(coef)
    shares = data.exposure / data.exposure.sum()
    most = data.exposure.sum() - 0.5 if data.likelihood.has_trials else np.inf
    wanted = data.likelihood.linear(np.clip(events, 0.5, most) / data.exposure.sum())
    log_lam = np.zeros(len(coef))
    size = max(memory.CHUNK // len(data), 1)
    for span in (slice(start, start + size) for start in range(0, len(coef), size)):
        terms = coef[span], None if trends is None else trends[span]
        for _ in range(100 if data.likelihood.has_trials else 1):
            rate = np.exp(data.log_rate(log_lam[span, None], *terms)) @ shares
            log_lam[span] += (miss := wanted - data.likelihood.linear(rate))
            if np.abs(miss).max() < 1e-8:
                break
    return log_lam


def doubt(posterior: Posterior, data: Observations) -> Array:
    """The variance of each row's log baseline that its covariates and its period leave."""
    theta = posterior.theta
    variance = np.zeros(len(data))
    if data.X.shape[1]:
        centred = data.X - posterior.data.X.mean(0)
        gaps = theta["coef"] - theta["coef"].mean(0)
        variance += np.einsum("ij,ij->i", centred @ (gaps.T @ gaps / len(gaps)), centred)
    if data.effects and data.effects.moves_baseline:
        # The terms make up for each other, so their variances do not add.
        shared, draws = data.effects.in_baseline, theta["effects"][posterior.spread_rows(200)]
        fingerprints = shared.at(np.random.default_rng(0).random(shared.size))
        _, first, period_of = np.unique(fingerprints, return_index=True, return_inverse=True)
        variance += shared[first].at(draws).var(0, dtype=float)[period_of]
    return variance


def _centre(draws: Array, weights: Array) -> float:
    """A posterior mean, with far draws moved in to three robust deviations.

    Where data are few, a draw with a tiny shape has a median many orders of magnitude down.
    """
    middle = np.median(draws)
    reach = 3 * 1.4826 * np.median(np.abs(draws - middle))
    return float(weights @ np.clip(draws, middle - reach, middle + reach))


def _from_draws(
    posterior: Posterior, intercept: Array, name: str, expected: bool, centre: float | None = None
) -> Baseline:
    """The baseline whose log ``lam`` is ``intercept`` for each draw, moved to any ``centre``."""
    coef = posterior.subset.theta["coef"]
    weights = posterior.subset.weights
    x_mean = posterior.data.X.mean(0)
    slopes = weights @ coef
    estimate = _centre(intercept + coef @ x_mean, weights)
    if centre is not None:
        intercept = intercept + centre - estimate
        estimate = centre
    where = " at the covariates' means" if len(x_mean) else ""
    if (trends := _trend_draws(posterior)) is not None:
        where += " in an average period, and following the shared trend"
    level = f"{np.exp(estimate):.4g}{' times the expected count' * expected}"
    if posterior.data.likelihood.has_trials:
        level = f"{100 * special.expit(estimate):.4g}%"
    text = f"{name}, {level}{where}"
    return Baseline(
        LogLinear(intercept, coef, trends), float(estimate - slopes @ x_mean), slopes, text, name
    )


def _typical_effects(posterior: Posterior) -> tuple[Array | float, Array | float]:
    """The log of each row's mean factor from its effects, and a typical row's effects by draw.

    The first is relative to a typical row, one of the middle half, and includes the trend.
    """
    if (effects := posterior.data.effects) is None:
        return 0.0, 0.0
    draws = posterior.subset.theta["effects"]
    smooth = effects.beyond_baseline
    means = draws.mean(0, dtype=float)
    order = np.argsort(smooth.at(means), kind="stable")
    middle = smooth[order[len(order) // 4 : len(order) - len(order) // 4]]
    loads = np.bincount(middle.columns.ravel(), middle.weights.ravel(), effects.size)
    typical = draws @ (loads / len(middle.codes)).astype(draws.dtype)
    if posterior.data.likelihood.has_trials:  # A mean of odds would favour one side.
        return effects.at(means) - typical.mean(), typical
    some = range(0, len(draws), max(len(draws) // 50, 1))
    squares = sum((smooth.at(draws[k] - means) - typical[k] + typical.mean()) ** 2 for k in some)
    return effects.at(means) - typical.mean() + squares / len(some) / 2, typical


def _too_sparse(rows: Evidence, median: float) -> bool:
    """Whether units with no event would pass for high, where the mean ratio is 1."""
    if isinstance(rows, BinomialEvidence) and median > 1:
        rows, median = rows.mirrored, 1 / median
    zeros = rows.lower == 0
    if zeros.mean() < _MANY_ZEROS or median >= 1:
        return False
    shape = 1 / (9 * (1 - np.cbrt(median)))  # of such a gamma, by Wilson and Hilferty's rule
    small = np.quantile(rows.size[zeros], 0.05)
    return bool(shape / (shape + small) > _MOST_FOR_A_ZERO * median)


def _typical(posterior: Posterior, expected: bool, may_be_sparse: bool) -> Baseline:
    """The median of a population that is fitted apart from the prior, whatever that is.

    The prior's own median gives only the way in which it varies from draw to draw.
    """
    data, subset = posterior.data, posterior.subset
    x_mean = data.X.mean(0)
    slopes = subset.weights @ subset.theta["coef"]
    effects, typical_effects = _typical_effects(posterior)
    pooled, rates = pooled_rates(data, effects - x_mean @ slopes, slopes)
    rows = evidence_of(data, rates, slopes)
    with workers(posterior.cores) as run:
        log_ratio = log_median(ListedRows(rows, doubt(posterior, data), data.truncated), run)
    sparse = may_be_sparse and _too_sparse(rows, np.exp(log_ratio))
    name, log_ratio = (_ROBUST, 0.0) if sparse else (_TYPICAL, log_ratio)
    own = posterior.log_median() if name == _TYPICAL else None
    intercept = -subset.theta["coef"] @ x_mean if own is None else own + typical_effects
    return _from_draws(posterior, intercept, name, expected, np.log(pooled) + log_ratio)


def _fixed(posterior: Posterior, rate: float, expected: bool, direct: bool) -> Baseline:
    coef = posterior.subset.theta["coef"]
    likelihood = posterior.data.likelihood
    intercept = float(likelihood.linear(np.array(rate)))
    draws = LogLinear(np.full(len(coef), intercept), np.zeros_like(coef))
    text = "the expected count" if expected and rate == 1 else f"a rate of {rate:g}"
    if likelihood.has_trials:
        text = f"a target of {100 * rate:g}%"
    elif direct and rate == 1:
        text = "the standardised rate of all units together"
    elif expected and rate != 1:
        text = f"{rate:g} times the expected count"
    return Baseline(draws, intercept, draws.slopes[0], text, text, estimated=False)


def find_baseline(
    posterior: Posterior, choice: Choice, expected: bool, direct: bool = False
) -> Baseline:
    """The baseline that the user chose, or else the one that suits the data."""
    data = posterior.data
    if choice is None and expected and not data.X.shape[1] and _trend_draws(posterior) is None:
        choice = 1.0
    if isinstance(choice, float):
        return _fixed(posterior, choice, expected, direct)
    classical = choice is None and isinstance(posterior.hierarchy.prior, ML) and can_pool(data)
    if choice == "pooled" or classical:
        found = _from_draws(posterior, _pooled(posterior, data.midpoint.sum()), POOLED, expected)
    else:
        found = _typical(posterior, expected, may_be_sparse=choice is None)
    if choice is None and not data.upper.any():
        return replace(found, intercept=np.nan, text=_NONE, name=_NONE)
    return found
