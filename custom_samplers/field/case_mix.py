"""What the rows within the units say of the coefficients, beyond what the units' totals do."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

_MOST_STEPS = 30


class Within(NamedTuple):
    """A fit within units: its ``coef``, and its log likelihood's curvature and slope there."""

    coef: Array
    precision: Array
    slope: Array
    #: With trials, each unit's log odds less those of its mean chance.
    gaps: Array


def _row_means(data: Observations, totals: Array, coef: Array, gaps: Array) -> Array:
    """The rows' expected counts, roughly, if their units expect these totals."""
    cases = data.cases
    assert cases is not None
    offsets = np.clip(cases.X @ coef, -50, 50)
    if data.likelihood.has_trials:
        log_odds = data.likelihood.linear(totals / data.exposure) + gaps
        return cases.exposure * special.expit(log_odds[cases.unit_of] + offsets)
    sizes = cases.exposure * np.exp(offsets)
    return sizes * (totals / cases.total(sizes))[cases.unit_of]


def coefficient_slopes(data: Observations, within: Within, coef: Array, slopes: Array) -> Array:
    """The log likelihood's slopes by the offsets' coefficients, given those by the log means.

    With trials they are approximate, which only costs Hamiltonian steps a little acceptance.
    """
    cases = data.cases
    assert cases is not None
    totals = cases.total(cases.counts) - slopes
    if data.likelihood.has_trials:
        totals = np.where(data.censored, 0.0, totals)
    return (cases.counts - _row_means(data, totals, coef, within.gaps)) @ cases.X


def centred_within(hierarchy: Hierarchy, data: Observations) -> tuple[Observations, Within]:
    """The same model, with each unit's covariates at the mean that its rows' information gives.

    A unit's log mean and the coefficients are then nearly independent in its likelihood.
    """
    cases = data.cases
    assert cases is not None
    totals, gaps = cases.total(cases.counts), np.zeros(len(data))
    coef, prior = np.zeros(data.X.shape[1]), hierarchy.coef_sd**-2.0
    for _ in range(_MOST_STEPS):
        if data.likelihood.has_trials:
            shares = np.clip(totals / data.exposure, 1e-9, 1 - 1e-9)
            gaps = cases.log_odds_for(shares, coef) - special.logit(shares)
        means = _row_means(data, totals, coef, gaps)
        weights = data.likelihood.out_of(cases.exposure).variance(means) + 1e-12 * cases.exposure
        centres = (cases.total(cases.X.T * weights) / cases.total(weights)).T
        centred = cases.X - centres[cases.unit_of]
        precision, slope = (centred.T * weights) @ centred, (cases.counts - means) @ centred
        pull = slope - prior * (coef - hierarchy.coef_mean)
        step = np.linalg.solve(precision + np.diag(prior), pull)
        if step @ pull < 0.01:
            break
        coef = coef + step / max(1.0, np.abs(centred @ step).max() / 2)
    data = replace(data, X=data.X + centres, cases=replace(cases, X=centred))
    return data, Within(coef, precision, slope, gaps + centres @ coef)
