"""Rates and counts for rows that have none: known units keep their own rates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common import memory
from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import listing, warn
from countshrink.custom_samplers.interface import Stream
from countshrink.data.counts import Counts
from countshrink.data.prepare import counts_like, load_like
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import warn_of_new_effects, with_ids
from countshrink.errors import InputError
from countshrink.inference_data import dataset
from countshrink.posterior.from_draws import FromDraws
from countshrink.read.ids import id_text
from countshrink.read.names import candidates
from countshrink.result import Result


def _lacking(counts: Counts) -> np.ndarray:
    """Why each row cannot be predicted, or nothing."""
    reasons = np.full(len(counts), "", dtype=object)
    if counts.structure:
        reasons[(counts.structure.groups == "").any(axis=1).to_numpy()] = "missing group"
    reasons[~np.isfinite(counts.X).all(1)] = "missing covariate"
    reasons[np.isnan(counts.exposure)] = "missing exposure"
    return reasons


def rows_to_predict(fit: Counts, data: Any) -> Counts:
    """New rows, read as the fit's were. Any counts among them are ignored."""
    plain = replace(fit.spec, cases=False, wide=False, cumulative=None, absent=None, zero_mark=())
    table = load_like(replace(fit, spec=plain), data)
    uncounted = table.frame.drop(columns=candidates(table.frame.columns, table.spec.count))
    if fit.reference:  # Strata are summed only where each has a count.
        uncounted[table.spec.count] = 0
    every_row = replace(table.spec, keep_totals=True, truncated=0)
    counts = counts_like(fit, replace(table, frame=uncounted, spec=every_row))
    reasons = _lacking(counts)
    if not (usable := reasons == "").any():
        raise InputError(f"No row can be predicted: {' or '.join(sorted(set(reasons)))}.")
    none = np.zeros(len(counts))
    notes = np.where(usable, "", "not predicted: " + reasons)
    return replace(counts, lower=none, upper=none, direct=None, fitted=usable, notes=notes)


class Prediction:
    """A row with the ids of a fitted one has that row's ``lam``. Any other draws a new one."""

    def __init__(self, result: Result, data: Any) -> None:
        self.fit = result
        fitted = result.counts
        self.counts = counts = rows_to_predict(fitted, data)
        warn_of_new_effects(fitted, counts)
        self.new = result.for_new_rows(counts)
        #: Each row's place among the fitted ones, or -1. Row numbers name no unit.
        self.places = np.full(len(counts), -1)
        if counts.spec.ids:
            fitted_ids = pd.Index(id_text(fitted.ids)[fitted.fitted])
            self.places = fitted_ids.get_indexer(id_text(counts.ids))

    @property
    def known(self) -> Mask:
        """Which rows are of a unit that was fitted, in this period or another."""
        fitted, structure = self.fit.counts, self.counts.structure
        if structure and structure.calendar and fitted.structure:
            seen = fitted.structure.units[fitted.structure.unit_of[fitted.fitted]]
            return structure.units.isin(seen)[structure.unit_of]
        return self.places >= 0

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        """Draws of some rows' rates and counts, shaped (draw, row)."""
        fitted, posterior, settings = self.fit.posterior, self.new.posterior, self.fit.settings
        every = slice(None)
        same_draws = (
            fitted.subset_rows if isinstance(fitted, FromDraws) and fitted.data.effects else every
        )
        usable = self.places[self.counts.fitted]
        for span in self.new.chunks(len(usable)):
            rows, places = self.new.data[span], usable[span]
            own_seed, seed = settings.stream(Stream.PREDICTIONS, span.start).spawn(2)
            rng = np.random.default_rng(seed)
            lam = np.empty((posterior.size, len(rows)))
            if (own := places >= 0).any():
                lam[:, own] = fitted.draw(fitted.data[places[own]], same_draws, own_seed)["lam"]
            if not own.all():
                lam[:, ~own] = posterior.draw_population(rows[~own], every, rng)
            terms = posterior.linear_terms(rows, every)
            yield rows.rate(lam, *terms), rows.draw(rng, lam, *terms)

    def table(self, per: float, ci_prob: float) -> pd.DataFrame:
        """See :meth:`countshrink.Fit.predict`."""
        counts = self.counts
        probs = TableOptions(per=per, ci_prob=ci_prob).probs
        parts = [
            np.vstack(
                [per * np.quantile(rate, probs, 0), np.quantile(y, probs, 0, method="inverted_cdf")]
            )
            for rate, y in self._chunks()
        ]
        ends = ("median", "lower", "upper")
        names = [f"{what}_{end}" for what in ("rate", "count") for end in ends]
        figures = dict(zip(names, map(counts.by_row, np.hstack(parts)), strict=True))
        columns = {
            "known": self.known,
            "exposure": counts.exposure,
            **figures,
            "note": counts.notes,
        }
        return with_ids(counts.titled(counts.ids), columns)

    def draws(self, per: float) -> Any:
        """The same, as draws."""
        per = TableOptions(per=per).per
        posterior, rows = self.new.posterior, len(self.new.data)
        what = f"{posterior.size:,} draws of {rows:,} rows"
        memory.require(32 * posterior.size * rows, what, "Predict fewer rows at a time.")
        if not self.counts.fitted.all():
            left_out = self.counts.labels[~self.counts.fitted]
            warn(f"For lack of an exposure, covariate or group, {listing(left_out)} has no draws.")
        rate, y = (
            np.hstack(parts).reshape(*posterior.shape, rows)
            for parts in zip(*self._chunks(), strict=True)
        )
        group = dataset(self.new, {"rate": per * rate, "y": y})
        return group.assign_coords(known=("unit", self.known[self.counts.fitted]))
