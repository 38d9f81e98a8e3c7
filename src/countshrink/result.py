"""What a fit holds, as a plain record. Decisions, checks, plots and saving are functions of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from countshrink import memory
from countshrink.custom_samplers.interface import Draws, Settings
from countshrink.custom_samplers.units.conditional import Summary
from countshrink.custom_samplers.units.marginal import take
from countshrink.errors import InputError
from countshrink.input import Counts
from countshrink.input.messages import listing
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Array, Observations
from countshrink.models.prior import Prior
from countshrink.posterior.base import Posterior
from countshrink.posterior.baseline import Baseline, find_baseline
from countshrink.posterior.registry import posterior_type


@dataclass(eq=False, repr=False)
class Result:
    """The data, the model and the draws. What follows from them is worked out on first use."""

    counts: Counts
    hierarchy: Hierarchy
    #: ``"default"`` or ``"paper"``.
    hyperpriors: str
    settings: Settings
    draws: Draws
    cores: int | None = None
    #: R-hat and effective sample sizes, once ``checks.convergence`` has found them.
    diagnostics: pd.DataFrame | None = None
    #: The last few answers of :meth:`summarise`.
    summaries: dict[Any, Summary] = field(default_factory=dict)

    @property
    def prior(self) -> Prior:
        """The local prior."""
        return self.hierarchy.prior

    @property
    def data(self) -> Observations:
        """The fitted rows."""
        return self.counts.observations

    @cached_property
    def posterior(self) -> Posterior:
        """What the draws say about each unit."""
        return posterior_type(self.prior)(self.hierarchy, self.draws.hyper, self.data, self.cores)

    @cached_property
    def baseline(self) -> Baseline:
        """What relative risks are relative to."""
        return find_baseline(self.posterior, self.settings.baseline, self.counts.expected)

    @property
    def baseline_rates(self) -> Array:
        """The baseline of each row."""
        return self.counts.by_row(self.baseline.rates(self.data.X))

    @cached_property
    def spread(self) -> dict[str, Array]:
        """Draws of ``Hierarchy.spread`` under its name, or nothing if the prior has none."""
        if not self.prior.generative:
            return {}
        posterior, hierarchy = self.posterior, self.hierarchy
        spans = (slice(start, start + 500) for start in range(0, posterior.size, 500))
        parts = [hierarchy.spread(take(posterior.theta, span)) for span in spans]
        return {hierarchy.name_for("spread"): np.concatenate(parts).reshape(posterior.shape)}

    def summarise_new(
        self, data: Observations, probs: tuple[float, ...], threshold: float
    ) -> Summary:
        """These units' rates: quantiles at ``probs``, and the chance of passing ``threshold``."""
        what = f"{len(probs)} quantiles of {len(data):,} units"
        memory.require(4 * len(data) * (len(probs) + 5), what, "Use equal-tailed intervals.")
        return self.posterior.summarise(data, self.baseline.times(threshold), np.array(probs))

    def summarise(self, probs: tuple[float, ...], threshold: float) -> Summary:
        """:meth:`summarise_new` for the fitted units."""
        if (probs, threshold) not in self.summaries:
            summary = self.summarise_new(self.data, probs, threshold)
            self.summaries = dict(list(self.summaries.items())[-2:]) | {(probs, threshold): summary}
        return self.summaries[probs, threshold]

    def locate(self, units: Sequence[Any]) -> np.ndarray:
        """Where these ids are among the fitted units."""
        index = pd.Index(self.counts.units).astype(str)
        labels = [" / ".join(map(str, u)) if isinstance(u, tuple) else str(u) for u in units]
        places = index.get_indexer(labels)
        if (places < 0).any():
            unknown = [label for label, place in zip(labels, places, strict=True) if place < 0]
            raise InputError(
                f"No fitted unit has the id {listing(unknown)}. Ids look like {index[0]}."
            )
        return places

    def chunks(self, units: int) -> list[slice]:
        """Slices of this many units, each small enough to hold all of its draws."""
        size = max(memory.CHUNK // self.posterior.size, 1)
        return [slice(start, min(start + size, units)) for start in range(0, units, size)]


class HoldsResult(Protocol):
    """A :class:`countshrink.Fit`, as the layers below it see one."""

    result: Result


#: What the public functions take: a fit, or its record.
Fitted = HoldsResult | Result


def result_of(fit: Fitted) -> Result:
    """A fit's record."""
    return fit if isinstance(fit, Result) else fit.result
