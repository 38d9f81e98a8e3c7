"""A fit's table, in the form that the plots draw from."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.data.counts import Counts
from countshrink.decisions.flags import strongest_first
from countshrink.decisions.masking import hide
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import rate_table
from countshrink.errors import InputError
from countshrink.explain.measures import compared_with, lead_measure, per_to_show, rate_measure
from countshrink.fitting.refits import masked_result
from countshrink.inference_data import unit_draws
from countshrink.models.empirical import ML
from countshrink.plots.style import literal
from countshrink.result import Fitted, Result, result_of


def has_population(result: Result) -> bool:
    """Whether new units can be drawn from the fit. Raw rates describe only their own."""
    return not isinstance(result.prior, ML)


class View:
    """``shown`` marks the rows that are fitted and not masked."""

    def __init__(self, fit: Fitted, mask_below: int | None, options: TableOptions) -> None:
        self.result = result = masked_result(result_of(fit), mask_below)
        self.options = replace(options, per=per_to_show(result.counts, options.per))
        self._show(result.counts, rate_table(result, self.options), result.baseline_rates)
        #: What a plot shows unless it is told otherwise.
        self.lead = "std_rate" if self.counts.reference else "relative_risk"
        if self.counts.has_trials and not self.counts.covariates:
            self.lead = "rate"
        self.has_baseline = not np.isnan(result.baseline_rates).all()
        self.flag_name = "Hotspot" if self.options.direction == "high" else "Flagged as low"

    def _show(self, counts: Counts, table: pd.DataFrame, baseline_rates: Array) -> None:
        self.counts, self.baseline_rates = counts, baseline_rates
        self.table = hide(table, counts.mask_below).sort_index()
        self.masked = counts.masked
        self.shown = counts.fitted & ~self.masked
        self.flagged = np.zeros(len(counts), bool)
        for flag in ("hotspot", "signal"):
            if flag in self.table.loc[:, "count":]:
                self.flagged = self.table[flag].to_numpy(dtype=bool, na_value=False)

    def showing(self, counts: Counts, table: pd.DataFrame, baseline_rates: Array) -> Self:
        """The same view of another table of the fit. Any signals in it are its flags."""
        other = copy.copy(self)
        other._show(counts, table, baseline_rates)
        return other

    def spell(self, name: str) -> str:
        """A user's name for a column, as part of a label."""
        return literal(name, 24)

    @property
    def rate_scale(self) -> float:
        """What turns a rate of the model's into the one to publish."""
        reference = self.counts.reference
        return self.options.per * (reference.overall_rate if reference else 1)

    def __getitem__(self, name: str) -> Array:
        return self.table[name].to_numpy(dtype=float, na_value=np.nan)

    def label(self, value: str) -> str:
        """The name of an axis that shows ``value``."""
        rate, lead = (
            of(self.counts, self.options.per, self.spell) for of in (rate_measure, lead_measure)
        )
        calendar = self.counts.calendar
        odds = self.counts.has_trials and not (calendar and value == "departure")
        expected = "usual level" if calendar else "smooth surface"
        return {
            "relative_risk": "Relative risk",
            "smooth_rr": "Smooth relative risk",
            "departure": f"{'Odds' if odds else 'Rate'} over the {expected}",
            "lam": "Odds λ" if odds else "Risk factor λ",
            "rate": f"Estimated {rate}",
            "raw_rate": f"Raw {rate}",
            "std_rate": f"Standardised {lead}",
            "direct_rate": f"Classical direct {lead}",
            "prob_exceed": f"Chance of a relative risk over {self.options.threshold:g}",
            "count": self.spell(self.counts.count_name),
            "exposure": self.spell(self.counts.exposure_name),
        }.get(value, value.replace("_", " ").capitalize())

    def estimate(self, value: str) -> Array:
        """Each row's estimate and its interval's ends. A median stands in for a missing mean."""
        if value == "lam":
            spare = (1 - self.options.ci_prob) / 2
            parts = []
            for chunk in unit_draws(self.result):
                lam = chunk["lam"].values.reshape(-1, chunk.sizes["unit"])
                parts.append(np.vstack([lam.mean(0), np.quantile(lam, [spare, 1 - spare], axis=0)]))
            columns = np.array([self.counts.by_row(row) for row in np.hstack(parts)])
            return np.where(self.shown, columns, np.nan)
        if value not in ("rate", "relative_risk", self.lead):
            raise InputError(
                f"value is 'relative_risk', 'rate', 'lam' or 'std_rate', not {value!r}. "
                "The last needs strata."
            )
        middle = np.where(np.isnan(self["rate"]), self["rate_median"], self["rate"])
        rates = np.array([middle, self["rate_lower"], self["rate_upper"]])
        if value == "std_rate" and self.counts.reference:
            return rates * self.counts.reference.overall_rate
        return rates if value == "rate" else rates / (self.baseline_rates * self.options.per)

    def raw(self, divisor: Array) -> Array:
        """Each count over ``divisor``: the middle of its range, and the two ends."""
        lower, upper = self.counts.every_row.lower, self.counts.every_row.upper
        ends = np.array([lower, np.where(np.isinf(upper), lower, upper)])
        ends = ends / np.where(self.shown, divisor, np.nan)
        return np.array([ends.mean(0), *ends])

    def surest(self, among: np.ndarray | None = None) -> np.ndarray:
        """The flagged rows, or those ``among``, from the surest."""
        order = strongest_first(self.table, self.options.direction)
        return order[(self.flagged if among is None else among)[order]]

    def flags_against(self) -> str:
        """A few words on what the flags are relative to."""
        return f"Flags are against {compared_with(self.result)}"

    def left_out(self) -> str:
        """A few words on the rows that are not drawn, if there are any."""
        kinds = {"masked": self.masked, "not fitted": ~self.shown & ~self.masked}
        parts = [f"{which.sum():,} {name}" for name, which in kinds.items() if which.any()]
        return f"Not shown: {', '.join(parts)}" if parts else ""
