"""Draws of the rows' rates together with their baselines, for figures that need both."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from countshrink.common import memory
from countshrink.common.arrays import Array
from countshrink.custom_samplers.interface import Stream
from countshrink.posterior.from_draws import FromDraws
from countshrink.result import Result


class JointDraws(NamedTuple):
    """A ``span`` of the fitted rows, with arrays shaped (draw, row)."""

    span: slice
    rate: Array
    baseline: Array
    #: With a standard mix, each row's proportion at that mix.
    standardised: Array | None


def joint_draws(result: Result, stream: Stream) -> Iterator[JointDraws]:
    """All the fitted rows, a chunk at a time. Each draw has the same parameters in every chunk."""
    posterior, data, mix = result.posterior, result.data, result.counts.standard_mix
    subset = posterior.subset
    # The baseline is known for a subset of the draws only, so rows are drawn given those.
    which = np.arange(len(subset.weights))
    if not isinstance(posterior, FromDraws):  # Its weights are equal.
        which = np.sort(result.settings.rng(stream).choice(which, posterior.size, p=subset.weights))
    hyper = {name: values[which][None] for name, values in subset.theta.items()}
    given = type(posterior)(posterior.hierarchy, hyper, data, posterior.cores)
    every = slice(None)
    size = max(memory.CHUNK // (2 * len(which)), 1)
    for start in range(0, len(data), size):
        span = slice(start, start + size)
        rows = data[span]
        lam = given.draw(rows, every, result.settings.stream(stream, start))["lam"]
        standardised = None
        if mix:
            coef = posterior.theta["coef"].mean(0)
            log_odds = np.log(lam) + rows.predictor.log_factor(*given.linear_terms(rows, every))
            standardised = mix.proportion(log_odds - rows.X @ coef, coef)
        baseline = np.exp(result.baseline.draws.at(rows))[which]
        yield JointDraws(span, given.rate(rows, every, lam), baseline, standardised)
