"""A fit's table, in the form that the plots draw from."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from countshrink.common.arrays import Array
from countshrink.decisions.flags import strongest_first
from countshrink.decisions.masking import hide
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import rate_table
from countshrink.errors import InputError
from countshrink.explain.measures import lead_measure, per_to_show, rate_measure
from countshrink.fitting.sampling import masked_result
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
        options = replace(options, per=per_to_show(result.counts, options.per))
        self.counts, self.options = result.counts, options
        self.table = hide(rate_table(result, options), self.counts.mask_below)
        self.masked = self.counts.masked
        self.shown = self.counts.fitted & ~self.masked
        self.flagged = np.zeros(len(self.counts), bool)
        if "hotspot" in self.table:
            self.flagged = self.table["hotspot"].to_numpy(dtype=bool, na_value=False)
        #: What a plot shows unless it is told otherwise.
        self.lead = "std_rate" if self.counts.reference else "relative_risk"
        if self.counts.has_trials and not self.counts.covariates:
            self.lead = "rate"
        self.has_baseline = not np.isnan(result.baseline_rates).all()
        self.flag_name = "Hotspot" if self.options.direction == "high" else "Flagged as low"

    def __getitem__(self, name: str) -> Array:
        return self.table[name].to_numpy(dtype=float, na_value=np.nan)

    def label(self, value: str) -> str:
        """The name of an axis that shows ``value``."""
        spell = partial(literal, most=24)
        rate, lead = (
            of(self.counts, self.options.per, spell) for of in (rate_measure, lead_measure)
        )
        calendar = self.counts.structure and self.counts.structure.calendar
        odds = self.counts.has_trials and not (calendar and value == "departure")
        return {
            "relative_risk": "Relative risk",
            "smooth_rr": "Smooth relative risk",
            "departure": f"{'Odds' if odds else 'Rate'} over the smooth surface",
            "lam": "Odds λ" if odds else "Risk factor λ",
            "rate": f"Estimated {rate}",
            "raw_rate": f"Raw {rate}",
            "std_rate": f"Standardised {lead}",
            "direct_rate": f"Classical direct {lead}",
            "prob_exceed": f"Chance of a relative risk over {self.options.threshold:g}",
            "count": literal(self.counts.count_name),
            "exposure": literal(self.counts.exposure_name),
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
        return rates if value == "rate" else rates / (self.result.baseline_rates * self.options.per)

    def surest(self, among: np.ndarray | None = None) -> np.ndarray:
        """The flagged rows, or those ``among``, from the surest."""
        order = strongest_first(self.table, self.options.direction)
        return order[(self.flagged if among is None else among)[order]]

    def left_out(self) -> str:
        """A few words on the rows that are not drawn, if there are any."""
        kinds = {"masked": self.masked, "not fitted": ~self.shown & ~self.masked}
        parts = [f"{which.sum():,} {name}" for name, which in kinds.items() if which.any()]
        return f"Not shown: {', '.join(parts)}" if parts else ""
