"""Second fits of a model: to masked counts, and with the groups that a rollup needs."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

from countshrink.checks.convergence import verdict
from countshrink.common.arguments import whole
from countshrink.common.messages import shown, warn
from countshrink.custom_samplers.interface import OWN_RUN
from countshrink.data.counts import Counts
from countshrink.data.hidden.masking import mask
from countshrink.data.levels import Levels, missing_groups, with_groups
from countshrink.data.screening import screened
from countshrink.decisions.options import TableOptions
from countshrink.decisions.rollups import Rollup
from countshrink.fitting.sampling import Sampling, advice, sample
from countshrink.models.hierarchy import resolve
from countshrink.models.registry import DEFAULT, get_prior
from countshrink.result import Result


def _sampling_of(result: Result) -> Sampling:
    before = result.settings
    return Sampling(
        sampler="auto" if before.sampler == OWN_RUN else before.sampler,
        draws=before.draws,
        tune=before.tune,
        chains=before.chains,
        cores=result.cores,
        random_seed=before.seed,
        baseline=before.baseline,
    )


def fit_again(result: Result, counts: Counts) -> Result:
    """The same model, settings and seed, on counts that have since been masked."""
    hierarchy = resolve(result.prior, result.hyperpriors, counts.observations)
    return sample(counts, hierarchy, result.hyperpriors, _sampling_of(result))


def masked_result(result: Result, below: int | None) -> Result:
    """The fit that a reader may see, in which no count under ``below`` has a part."""
    if below is None or whole("mask_below", below, 1) <= result.counts.mask_below:
        return result
    if below not in result.masked_fits:
        counts = screened(mask(result.counts, below))
        masked = result.masked_fits[below] = fit_again(result, counts)
        known = {*result.counts.warnings, *advice(result)}
        for message in [*masked.counts.warnings, *advice(masked)]:
            if message not in known:
                warn(message)
    return result.masked_fits[below]


def _grouped_result(result: Result, levels: Levels, by_period: bool) -> Result:
    """A fit in which each level has an effect of its own.

    Shrinking a unit costs little, but a region's units are all pulled the same way. Without its own
    effect, a region of small units comes out near the middle, and with a narrow interval.
    """
    groups = missing_groups(result.counts, levels, by_period)
    if groups.columns.empty:
        return result
    key = hashlib.sha256(levels.of_row.tobytes()).digest(), by_period
    if key not in result.grouped_fits:
        counts = with_groups(result.counts, groups)
        prior, hyperpriors = result.prior, result.hyperpriors
        if not prior.generative:  # It takes no effects.
            prior, hyperpriors = get_prior(DEFAULT), "default"
        hierarchy = resolve(prior, hyperpriors, counts.observations)
        sampling = replace(_sampling_of(result), sampler="auto", tune=None)
        result.grouped_fits = {key: sample(counts, hierarchy, hyperpriors, sampling)}
    grouped = result.grouped_fits[key]
    if not (found := verdict(grouped)).converged:
        warn(f"In the fit with an effect for each '{shown(levels.name)}': {found.text}")
    return grouped


def rollup_of(
    result: Result, levels: Levels, by_period: bool, options: TableOptions, against: Any = None
) -> Rollup:
    """See :meth:`countshrink.Fit.rollup`."""
    if by_period:
        result.structure_with("time")
    reference = None if against is None else levels.number_of(against)
    grouped = _grouped_result(result, levels, by_period)
    return Rollup(grouped, levels, by_period, options, reference)
