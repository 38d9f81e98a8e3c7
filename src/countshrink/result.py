"""What a fit holds, as a plain record. Decisions, checks, plots and saving are functions of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from countshrink.calibration import borrowing
from countshrink.calibration.averaging import Calibration
from countshrink.calibration.borrowing import Hints
from countshrink.calibration.rows import pooled_rates
from countshrink.common import memory
from countshrink.common.arrays import Array
from countshrink.common.messages import listing
from countshrink.custom_samplers.interface import Draws, Settings, Stream
from countshrink.custom_samplers.quadrature.batches import take
from countshrink.custom_samplers.quadrature.conditional import Summary
from countshrink.data.counts import Counts
from countshrink.data.placing.structure import Structure
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.prior import Prior
from countshrink.posterior.base import Posterior
from countshrink.posterior.baseline import Baseline, find_baseline
from countshrink.posterior.from_draws import FromDraws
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
    #: The last exact intervals, by their probability.
    exact_ends: dict[float, Array] = field(default_factory=dict)
    #: The population behind the calibrated list, by its threshold.
    calibrations: dict[float, Calibration] = field(default_factory=dict)
    #: The rows' last chances under it, by the threshold and the direction.
    chances: dict[tuple[float, str], Array] = field(default_factory=dict)
    #: The last findings of ``decisions.patterns``, by their options.
    patterns: dict[Any, Any] = field(default_factory=dict)
    #: What ``surveillance`` and ``decisions.units`` have worked out, by its class.
    learned: dict[type, Any] = field(default_factory=dict)
    #: What ``checks.cautions`` found, once it has looked.
    cautions: list[str] | None = None
    #: The same model fitted again to masked counts, by the least count that is shown.
    masked_fits: dict[int, Result] = field(default_factory=dict)
    #: The last fit with the further groups that a rollup needs, by their digest.
    grouped_fits: dict[Any, Result] = field(default_factory=dict)
    #: For new rows, the fit that they are scored against.
    scored_against: Result | None = None

    @property
    def prior(self) -> Prior:
        """The local prior."""
        return self.hierarchy.chosen_prior

    @property
    def data(self) -> Observations:
        """The fitted rows."""
        return self.counts.observations

    @cached_property
    def posterior(self) -> Posterior:
        """What the draws say about each unit."""
        kind = posterior_type(self.prior, self.data)
        return kind(self.hierarchy, self.draws.hyper, self.data, self.cores)

    @cached_property
    def baseline(self) -> Baseline:
        """What relative risks are relative to."""
        return find_baseline(
            self.posterior, self.settings.baseline, self.counts.expected, bool(self.counts.direct)
        )

    @property
    def baseline_rates(self) -> Array:
        """The baseline of each row."""
        counts = self.counts
        with np.errstate(invalid="ignore"):
            rates = self.baseline.rates(counts.every_row)
        return np.where(counts.fitted | counts.inferred, rates, np.nan)

    @cached_property
    def smooth_factor(self) -> Array:
        """Each row's effects, less the shared trend, as a ratio: their posterior geometric mean."""
        if (effects := self.counts.every_row.effects) is None:
            return np.ones(len(self.counts))
        means = self.posterior.theta["effects"].mean(0, float)
        return np.exp(effects.beyond_baseline.at(means, centred=True))

    @property
    def smooth_rr(self) -> Array:
        """What that makes of each row's baseline, as a relative risk."""
        return self.data.likelihood.rate_ratio(self.smooth_factor, self.baseline_rates)

    @cached_property
    def hints(self) -> Hints:
        """For each fitted row, the log of ``smooth_factor`` as the other rows would have it."""
        return self.hints_from_others(np.arange(len(self.data)))

    def hints_from_others(self, block_of: np.ndarray) -> Hints:
        """The same where no row hears from one of its own block, such as its unit's periods."""
        counts, data, theta = self.counts, self.data, self.posterior.theta
        if data.effects is None:
            return Hints.none(len(data))
        draws = theta["effects"][self.posterior.spread_rows(200)]
        own = (data.effects[span].beyond_baseline for span in self.chunks(len(data)))
        variance = np.concatenate([part.at(draws, centred=True).var(0, float) for part in own])
        smooth = Hints(np.log(self.smooth_factor[counts.fitted]), variance)
        if (fit := self.scored_against) is not None:
            known = fit.counts.row_keys().get_indexer(counts.row_keys())
            return Hints(*np.where(known < 0, smooth, np.array(fit.hints)[:, known]))
        coef = theta["coef"].mean(0)
        log_factor = data.effects.at(theta["effects"].mean(0, dtype=float)) - data.X.mean(0) @ coef
        mean = data.exposure * pooled_rates(data, log_factor, coef)[1]
        some = take(theta, self.posterior.spread_rows(200))
        sigmas = {
            term.name: term.deviations(some["effects"][:, span], some[term.sigma_name])
            for term, span in zip(data.effects.terms, data.effects.spans.values(), strict=True)
        }
        spread = np.median(self.hierarchy.spread(take(theta, self.posterior.spread_rows(50))))
        return borrowing.hints(data, mean, smooth, sigmas, spread, block_of)

    def structure_with(self, option: str) -> Structure:
        """The rows' structure, unless the model lacks ``"spatial"`` or ``"time"``."""
        structure = self.counts.structure
        if (
            structure is None
            or (structure.calendar if option == "time" else structure.graph) is None
        ):
            raise InputError(
                f"This needs a model of {'time' if option == 'time' else 'space'}. "
                f"Fit again with --{option} (in Python, {option}=)."
            )
        return structure

    def for_new_rows(self, counts: Counts) -> Result:
        """The same posterior over rows that it has not seen, with any effects that they need."""
        new = Result(
            counts, self.hierarchy, self.hyperpriors, self.settings, self.draws, self.cores
        )
        new.posterior, new.baseline, new.scored_against = self.posterior, self.baseline, self
        if counts.structure and self.counts.structure:
            theta = dict(self.posterior.subset.theta)
            rng = self.settings.rng(Stream.NEW_EFFECTS)
            theta["effects"] = self.counts.structure.effects.continued(
                counts.structure.effects, theta, rng
            )
            hyper = {name: values[None] for name, values in theta.items()}
            new.posterior = posterior = FromDraws(self.hierarchy, hyper, self.data, self.cores)
            posterior.new_counts = ~counts.row_keys().isin(self.counts.row_keys())
            if (draws := self.baseline.draws).effects is not None:
                new.baseline = replace(
                    self.baseline, draws=draws._replace(effects=theta["effects"])
                )
        return new

    @cached_property
    def spread(self) -> dict[str, Array]:
        """Draws of ``Hierarchy.spread`` under its name, or nothing if the prior has none."""
        if not self.prior.generative:
            return {}
        posterior, hierarchy = self.posterior, self.hierarchy
        spans = (slice(start, start + 500) for start in range(0, posterior.size, 500))
        parts = [hierarchy.spread(take(posterior.theta, span)) for span in spans]
        return {hierarchy.name_for("spread"): np.concatenate(parts).reshape(posterior.shape)}

    def summarise(self, probs: tuple[float, ...], threshold: float) -> Summary:
        """The fitted rates: quantiles at ``probs``, and the chance of passing ``threshold``."""
        if (probs, threshold) not in self.summaries:
            data = self.data
            limit = self.baseline.times(threshold)
            what = f"{len(probs)} quantiles of {len(data):,} units"
            memory.require(4 * len(data) * (len(probs) + 5), what, "Use equal-tailed intervals.")
            summary = self.posterior.summarise(data, limit, np.array(probs))
            self.summaries = dict(list(self.summaries.items())[-2:]) | {(probs, threshold): summary}
        return self.summaries[probs, threshold]

    def summarise_rows(self, probs: tuple[float, ...], threshold: float) -> Summary:
        """:meth:`summarise`, with a place for every row, and values for those ``inferred``."""
        counts, posterior = self.counts, self.posterior
        parts = [(counts.fitted, self.summarise(probs, threshold))]
        if isinstance(posterior, FromDraws) and (rows := counts.inferred).any():
            limit = self.baseline.times(threshold)
            unseen = posterior.summarise_unseen(counts.every_row[rows], limit, np.array(probs))
            parts.append((rows, unseen))
        elif counts.fitted.all():
            return parts[0][1]
        columns = {}
        for name, values in parts[0][1]._asdict().items():
            if values is not None:
                columns[name] = np.full((len(counts), *values.shape[1:]), np.nan)
                for rows, summary in parts:
                    columns[name][rows] = getattr(summary, name)
        return Summary(**columns)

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

    def chunks(self, units: int, copies: int = 1) -> list[slice]:
        """Slices of this many units, each small enough to hold so many copies of its draws."""
        size = max(memory.CHUNK // (copies * self.posterior.size), 1)
        return [slice(start, min(start + size, units)) for start in range(0, units, size)]


class HoldsResult(Protocol):
    """A :class:`countshrink.Fit`, as the layers below it see one."""

    result: Result


#: What the public functions take: a fit, or its record.
Fitted = HoldsResult | Result


def result_of(fit: Fitted) -> Result:
    """A fit's record."""
    return fit if isinstance(fit, Result) else fit.result
