"""Check a fit's settings, run the sampler that they name, and record its result."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from countshrink.checks.cautions import cautions
from countshrink.checks.convergence import verdict
from countshrink.common import memory
from countshrink.common.arguments import whole
from countshrink.common.messages import option
from countshrink.custom_samplers.interface import Request, Settings
from countshrink.custom_samplers.quadrature.conditional import compiling_summaries
from countshrink.custom_samplers.registry import IN_PYMC, get_sampler, samplers_for
from countshrink.data.counts import Counts
from countshrink.errors import InputError
from countshrink.inference_data import adopt_groups
from countshrink.models.custom import roughness
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.posterior.baseline import Choice, can_pool, check_choice
from countshrink.posterior.global_local import GlobalLocal
from countshrink.posterior.registry import estimate, posterior_type
from countshrink.result import Result


def checked_seed(seed: Any) -> int:
    """A whole number, drawn if the user gave none or a generator."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        seed = np.random.default_rng(seed).integers(2**63)
    return whole("random_seed", seed, 0)


@dataclass(frozen=True)
class Sampling:
    """The arguments of :meth:`countshrink.Model.fit`. ``options`` are the sampler's own."""

    sampler: str = "auto"
    draws: int = 1000
    tune: int | None = None
    chains: int = 4
    cores: int | None = None
    random_seed: Any = None
    progressbar: bool = False
    baseline: Choice = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **keywords: Any) -> Sampling:
        """From keywords, of which any that is not a field is for the sampler."""
        own = {one.name: keywords.pop(one.name) for one in fields(cls) if one.name in keywords}
        return cls(**own, options=keywords)

    def settings(self, hierarchy: Hierarchy, data: Observations) -> Settings:
        """What a fit of this model records, once all is checked."""
        offered = samplers_for(hierarchy, data)
        if self.sampler != "auto" and self.sampler not in offered:
            beside = ", with effects of space, groups or time," if data.effects else ""
            raise InputError(
                f"The {hierarchy.prior.name} prior{beside} has no sampler {self.sampler!r}. "
                f"It has {', '.join(offered)}."
            )
        if self.baseline == "pooled" and not can_pool(data):
            raise InputError(
                "A pooled baseline needs the total count, and too much of that is masked or known "
                f"only as ranges. Give {option('baseline', 'typical')}, or a rate of your own."
            )
        return Settings(
            sampler=offered[0] if self.sampler == "auto" else self.sampler,
            draws=whole("draws", self.draws, 1),
            tune=None if self.tune is None else whole("tune", self.tune, 0),
            chains=whole("chains", self.chains, 1),
            seed=checked_seed(self.random_seed),
            baseline=check_choice(self.baseline, data),
        )


def sample(counts: Counts, hierarchy: Hierarchy, hyperpriors: str, sampling: Sampling) -> Result:
    """Fit a model."""
    settings = sampling.settings(hierarchy, counts.observations)
    cores = None if sampling.cores is None else whole("cores", sampling.cores, 1)
    data = counts.observations
    size = settings.chains * settings.draws
    memory.require(40 * size * (8 + data.X.shape[1]), f"{size:,} draws", "Ask for fewer draws.")
    if settings.sampler in IN_PYMC:
        what = f"Keeping {size:,} draws of {len(data):,} units"
        memory.require(6 * size * len(data), what, "Use the collapsed sampler, or fewer draws.")
    sampler = get_sampler(settings.sampler) if hierarchy.prior.generative else estimate
    request = Request(
        hierarchy, data, settings, cores, sampling.progressbar, dict(sampling.options)
    )
    summarised = posterior_type(hierarchy.chosen_prior, data) is GlobalLocal
    with compiling_summaries(data) if summarised else nullcontext():
        draws = sampler(request)
    draws.problems += roughness(hierarchy, draws.hyper)
    settings = replace(settings, draws=draws.hyper["coef"].shape[1])  # Many effects are thinned.
    result = Result(counts, hierarchy, hyperpriors, settings, draws, cores)
    adopt_groups(result)
    return result


def advice(result: Result) -> list[str]:
    """What to warn of: a poor verdict, and any caution."""
    found = verdict(result)
    return ([] if found.converged else [found.text]) + cautions(result)
