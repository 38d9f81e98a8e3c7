"""What every sampler is given, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

#: What ``Settings.sampler`` says of a run that the user made with PyMC.
OWN_RUN = "pymc"
#: nutpie's statistics, with ArviZ's standard names for them.
_STANDARD_NAMES = {
    "depth": "tree_depth",
    "logp": "lp",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}


class Stream(IntEnum):
    """What random numbers are for. A saved fit repeats its results only while these stay."""

    SAMPLER = 0
    UNITS = 1
    UNITS_IN_CHUNKS = 2
    RANKS = 3
    EXCESS = 4
    CAUTIONS = 6
    REPLICATES = 7
    FUNNEL = 8
    STARTS = 9
    POSTERIOR_PREDICTIVE = 10
    PRIOR_PREDICTIVE = 11
    NEW_EFFECTS = 12
    EXACT_INTERVALS = 13
    PREDICTIONS = 14
    SUMS = 15


@dataclass(frozen=True)
class Settings:
    """How a fit was made. The seed is always known, so that any fit can be repeated."""

    sampler: str
    draws: int
    tune: int | None
    chains: int
    seed: int
    baseline: str | float | None

    def stream(self, purpose: Stream, *part: int) -> np.random.SeedSequence:
        """Independent random numbers for one purpose, or for one part of it."""
        return np.random.SeedSequence(self.seed, spawn_key=(int(purpose), *part))

    def rng(self, purpose: Stream) -> np.random.Generator:
        """A generator of :meth:`stream`."""
        return np.random.default_rng(self.stream(purpose))


@dataclass(frozen=True)
class Request:
    """A call to a sampler. ``options`` are the sampler's own."""

    hierarchy: Hierarchy
    data: Observations
    settings: Settings
    cores: int | None = None
    progressbar: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    def refuse_options(self) -> None:
        """For a sampler that has no options."""
        if self.options:
            name = self.settings.sampler
            options = ", ".join(self.options)
            raise InputError(f"The {name} sampler takes no {options}.")


@dataclass
class Draws:
    """A sampler's output. Arrays are shaped (chain, draw, ...)."""

    #: The hyperparameters, fixed ones included, ``coef``, and any ``effects`` with their sigmas.
    hyper: Theta
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    #: What went wrong, beyond what R-hat and the effective sample size can show.
    problems: list[str] = field(default_factory=list)
    #: Time spent sampling, and the library that did it.
    seconds: float = 0.0
    library: str = "countshrink"
    #: Those of ArviZ's groups that exist so far, as xarray data sets.
    groups: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_groups(cls, hierarchy: Hierarchy, data: Observations, groups: dict[str, Any]) -> Draws:
        """The draws in ArviZ's groups, from PyMC or from a file."""
        posterior = groups["posterior"]
        stats = groups.get("sample_stats", {})
        names = [*hierarchy.names, "coef"]
        if not hierarchy.prior.generative:
            names = [name for name, draws in posterior.items() if "unit" not in draws.dims]
        hyper = {name: posterior[name].values for name in names if name in posterior}
        hyper.setdefault("coef", np.zeros((posterior.sizes["chain"], posterior.sizes["draw"], 0)))
        if effects := data.effects:
            hyper |= {term.sigma_name: posterior[term.sigma_name].values for term in effects.terms}
            hyper["effects"] = effects.join(posterior).astype(np.float32, copy=False)
        kept = {k: v.values for k, v in stats.items() if v.ndim == 2 and v.dtype != object}
        standard = {name: kept[own] for own, name in _STANDARD_NAMES.items() if own in kept}
        return cls(hyper, standard | kept, groups=groups)


class Sampler(Protocol):
    """Each sampler's module has such a function, named ``sample``."""

    def __call__(self, request: Request) -> Draws:
        """Draw from the posterior."""
