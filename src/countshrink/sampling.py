"""Check a fit's settings, run the sampler that they name, and wrap its result."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from countshrink import _compat, memory
from countshrink.baseline import Choice, check_choice
from countshrink.checks.cautions import cautions
from countshrink.custom_prior import roughness
from countshrink.custom_samplers import collapsed
from countshrink.custom_samplers.starts import Peaks
from countshrink.errors import InputError
from countshrink.estimators import estimate

if TYPE_CHECKING:
    from countshrink.fit import Fit
    from countshrink.model import Model


def whole(name: str, value: Any, least: int) -> int:
    """Refuse anything but a whole number from ``least`` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more. Got {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Settings:
    """How a fit was made. The seed is always known, so that any fit can be repeated."""

    sampler: str
    draws: int
    tune: int | None
    chains: int
    seed: int
    baseline: Choice

    @classmethod
    def checked(
        cls, model: Model, sampler: str, draws: int, tune: Any, chains: int, seed: Any, base: Choice
    ) -> Settings:
        """Settings from a user's arguments."""
        offered = model.prior.samplers
        if sampler != "auto" and sampler not in offered:
            raise InputError(
                f"The {model.prior.name} prior has no sampler {sampler!r}. "
                f"It has {', '.join(offered)}."
            )
        if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
            seed = np.random.default_rng(seed).integers(2**63)
        return cls(
            offered[0] if sampler == "auto" else sampler,
            whole("draws", draws, 1),
            None if tune is None else whole("tune", tune, 0),
            whole("chains", chains, 1),
            whole("random_seed", seed, 0),
            check_choice(base),
        )

    def stream(self, *purpose: int) -> np.random.SeedSequence:
        """Independent random numbers for one purpose."""
        return np.random.SeedSequence(self.seed, spawn_key=purpose)


@contextmanager
def progress_bar(shown: bool) -> Iterator[collapsed.Progress]:
    """Yields a function to tell the stage and the share of it that is done."""
    if not shown:
        yield lambda stage, share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda stage, share: bar.update(task, description=stage, completed=share)


def _through_pymc(model: Model, settings: Settings, cores: int | None, **options: Any) -> Fit:
    from countshrink.fit import Fit
    from countshrink.models.layers import refuse_foreign_variables

    data = model.counts.observations
    refuse_foreign_variables(model.hierarchy)
    memory.require(
        6 * settings.chains * settings.draws * len(data),
        f"Keeping {settings.chains * settings.draws:,} draws of {len(data):,} units",
        "Use the collapsed sampler, or fewer draws.",
    )
    module = "run_gibbs" if settings.sampler == "gibbs" else "nuts"
    peaks = Peaks(model.hierarchy, data, cores)
    idata = import_module(f"countshrink.custom_samplers.{module}").sample(
        model.hierarchy,
        data,
        units=model.counts.units.tolist(),
        covariates=model.counts.covariates,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=cores,
        random_seed=settings.seed,
        starts=peaks.starts(settings.chains, settings.stream(9)),
        **options,
    )
    fit = Fit._from_groups(model, settings, _compat.groups_of(idata), cores=cores)
    fit._chains.problems += peaks.problems(fit.hyper) + roughness(model.hierarchy, fit.hyper)
    return fit


def sample(
    model: Model, settings: Settings, cores: int | None, progressbar: bool, options: dict[str, Any]
) -> Fit:
    """Fit a model."""
    from countshrink.fit import Fit

    cores = None if cores is None else whole("cores", cores, 1)
    data, size = model.counts.observations, settings.chains * settings.draws
    if options and settings.sampler not in ("gibbs", "nuts"):
        raise InputError(f"The {settings.sampler} sampler takes no {', '.join(options)}.")
    memory.require(40 * size * (8 + data.X.shape[1]), f"{size:,} draws", "Ask for fewer draws.")
    if settings.sampler in ("gibbs", "nuts"):
        return _through_pymc(model, settings, cores, progressbar=progressbar, **options)
    start = time.perf_counter()
    if settings.sampler == "exact":
        chains = estimate(model, settings)
    else:
        with progress_bar(progressbar) as progress:
            chains = collapsed.sample(
                model.hierarchy,
                data,
                draws=settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=cores,
                rng=np.random.default_rng(settings.stream(0)),
                progress=progress,
            )
        chains.problems += roughness(model.hierarchy, chains.hyper)
    return Fit(model, settings, chains, cores=cores, seconds=time.perf_counter() - start)


def advice(fit: Fit) -> list[str]:
    """What to warn of: a poor verdict, and any caution."""
    return ([] if fit.converged else [fit.verdict]) + cautions(fit)
