"""What a funnel plot shows, whoever draws it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.interface import Stream
from countshrink.plots.view import View, has_population
from countshrink.result import Result

#: The share of units beyond each limit, on either side.
LIMITS = {"95% limits": 0.025, "99.8% limits": 0.001}
_MOST_HEADROOM = 5


def funnel_limits(
    result: Result, sizes: Array, probs: Sequence[float], spread: bool = True
) -> Array:
    """Quantiles of count over baseline count, for new units with rising baseline ``sizes``.

    Without the ``spread`` of the population, they allow for chance alone.
    """
    posterior = result.posterior
    rng = result.settings.rng(Stream.FUNNEL)
    data = posterior.data[rng.integers(len(posterior.data), size=300)]
    draws = np.arange(400) * posterior.size // 400
    risks = np.ones(len(draws) * len(data))
    if spread and has_population(result):
        rates = posterior.rate(data, draws, posterior.draw_population(data, draws, rng))
        risks = (rates / result.baseline.rates(data)).ravel()
    baselines = np.tile(result.baseline.rates(data), len(draws))
    # Spreading each count over its unit interval joins the steps into a curve.
    jitter = rng.random(len(risks)) - 0.5
    limits = np.full((len(probs), len(sizes)), np.nan)
    counts, exposure = np.zeros((2, len(risks)))
    whole = rng.random(len(risks)) if data.likelihood.has_trials else None
    # Each simulated unit keeps its events as it grows, so that the curves are smooth.
    for k, size in enumerate(sizes):
        grown = size / baselines if whole is None else np.floor(size / baselines + whole).clip(1)
        growth, exposure = grown - exposure, grown
        counts += data.likelihood.out_of(growth).draw(rng, risks * baselines * growth)
        smoothed = np.clip(counts + jitter, 0, None if whole is None else exposure)
        if (listed := counts >= data.truncated).sum() >= 2000:
            limits[:, k] = np.quantile((smoothed / (baselines * exposure))[listed], probs)
    return limits


class Funnel(NamedTuple):
    """Each row's ``size``, and its ``raw`` figure with the ends of any range.

    A size is ``across`` times a baseline count, and a figure is ``centre`` at the baseline.
    """

    rows: View
    size: Array
    raw: Array
    size_label: str
    raw_label: str
    across: float
    centre: float

    @classmethod
    def of(cls, rows: View) -> Funnel:
        """Counts over baseline counts, or where proportions have one baseline, percentages."""
        counts = rows.counts
        size = np.where(rows.shown, rows.baseline_rates * counts.every_row.exposure, np.nan)
        name = "effective " * bool(counts.direct) + rows.spell(counts.count_name)
        labels = f"{name} expected at the baseline", f"Observed / expected {name}"
        baselines = rows.baseline_rates[counts.fitted]
        across, centre = 1.0, 1.0
        if counts.has_trials and np.allclose(baselines, baselines[0], rtol=1e-12, atol=0):
            across, centre = 1 / baselines[0], baselines[0] * rows.options.per
            labels = rows.label("exposure"), rows.label("raw_rate")
        return cls(rows, size * across, rows.raw(size / centre), *labels, across, centre)

    def limits(self, sizes: Array, spread: bool = True) -> Array:
        """Shaped (limit, lower and upper, size)."""
        probs = [p for tail in LIMITS.values() for p in (tail, 1 - tail)]
        ratios = funnel_limits(self.rows.result, sizes / self.across, probs, spread)
        return self.centre * ratios.reshape(len(LIMITS), 2, -1)

    def held(self, limits: Array) -> Array:
        """What the axis holds beside the rows. A heavy tail's outer limit might flatten them."""
        if self.rows.counts.has_trials:
            return limits[0].ravel()
        inner, outer = limits[:, 1, -1]
        near = outer < _MOST_HEADROOM * np.nanmax([*self.raw[2], inner, 1])
        return np.array([0.8, 1.25, inner, *[outer] * bool(near)])
