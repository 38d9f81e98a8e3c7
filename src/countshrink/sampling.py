"""Check a fit's settings, run the sampler that they name, and record its result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from countshrink import memory
from countshrink.arguments import whole
from countshrink.checks.cautions import cautions
from countshrink.checks.convergence import verdict
from countshrink.custom_prior import roughness
from countshrink.custom_samplers.interface import OWN_RUN, Request, Settings
from countshrink.custom_samplers.registry import get_sampler, samplers_for
from countshrink.errors import InputError
from countshrink.inference_data import adopt_groups
from countshrink.input import Counts
from countshrink.input.masking import mask
from countshrink.input.messages import option, warn
from countshrink.models.hierarchy import Hierarchy, resolve
from countshrink.models.observations import Observations
from countshrink.posterior.baseline import Choice, can_pool, check_choice
from countshrink.posterior.registry import estimate
from countshrink.result import Result


def checked_seed(seed: Any) -> int:
    """A whole number, drawn if the user gave none or a generator."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        seed = np.random.default_rng(seed).integers(2**63)
    return whole("random_seed", seed, 0)


def checked_settings(
    hierarchy: Hierarchy,
    data: Observations,
    sampler: str,
    draws: int,
    tune: Any,
    chains: int,
    seed: Any,
    baseline: Choice,
) -> Settings:
    """Settings from a user's arguments."""
    offered = samplers_for(hierarchy, data)
    if sampler != "auto" and sampler not in offered:
        beside = ", with effects of space, groups or time," if data.effects else ""
        raise InputError(
            f"The {hierarchy.prior.name} prior{beside} has no sampler {sampler!r}. "
            f"It has {', '.join(offered)}."
        )
    if baseline == "pooled" and not can_pool(data):
        raise InputError(
            "A pooled baseline needs the total count, and too much of that is masked or known only "
            f"as ranges. Give {option('baseline', 'typical')}, or a rate of your own."
        )
    return Settings(
        offered[0] if sampler == "auto" else sampler,
        whole("draws", draws, 1),
        None if tune is None else whole("tune", tune, 0),
        whole("chains", chains, 1),
        checked_seed(seed),
        check_choice(baseline),
    )


def sample(
    counts: Counts,
    hierarchy: Hierarchy,
    hyperpriors: str,
    settings: Settings,
    *,
    cores: int | None,
    progressbar: bool = False,
    options: dict[str, Any] | None = None,
) -> Result:
    """Fit a model."""
    cores = None if cores is None else whole("cores", cores, 1)
    data, size = counts.observations, settings.chains * settings.draws
    memory.require(40 * size * (8 + data.X.shape[1]), f"{size:,} draws", "Ask for fewer draws.")
    if settings.sampler in ("gibbs", "nuts"):
        what = f"Keeping {size:,} draws of {len(data):,} units"
        memory.require(6 * size * len(data), what, "Use the collapsed sampler, or fewer draws.")
    sampler = get_sampler(settings.sampler) if hierarchy.prior.generative else estimate
    draws = sampler(Request(hierarchy, data, settings, cores, progressbar, options or {}))
    draws.problems += roughness(hierarchy, draws.hyper)
    settings = replace(settings, draws=draws.hyper["coef"].shape[1])  # Many effects are thinned.
    result = Result(counts, hierarchy, hyperpriors, settings, draws, cores)
    adopt_groups(result)
    return result


def fit_again(result: Result, counts: Counts) -> Result:
    """The same model, settings and seed, on counts that have since been masked."""
    data, before = counts.observations, result.settings
    hierarchy = resolve(result.prior, result.hyperpriors, data)
    sampler = "auto" if before.sampler == OWN_RUN else before.sampler
    settings = checked_settings(
        hierarchy,
        data,
        sampler,
        before.draws,
        before.tune,
        before.chains,
        before.seed,
        before.baseline,
    )
    return sample(counts, hierarchy, result.hyperpriors, settings, cores=result.cores)


def masked_result(result: Result, below: int | None) -> Result:
    """The fit that a reader may see, in which no count under ``below`` has a part."""
    if below is None or whole("mask_below", below, 1) <= result.counts.mask_below:
        return result
    if below not in result.masked_fits:
        masked = result.masked_fits[below] = fit_again(result, mask(result.counts, below))
        known = {*result.counts.warnings, *advice(result)}
        for message in [*masked.counts.warnings, *advice(masked)]:
            if message not in known:
                warn(message)
    return result.masked_fits[below]


def advice(result: Result) -> list[str]:
    """What to warn of: a poor verdict, and any caution."""
    found = verdict(result)
    return ([] if found.converged else [found.text]) + cautions(result)
