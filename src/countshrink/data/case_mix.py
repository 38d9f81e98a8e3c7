"""``case_mix=True``: from a row for each patient to a row for each unit, which keeps its mix."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import counted, listing, shown, warn
from countshrink.data.repeats import refuse_blanks, summed
from countshrink.data.rows import Rows
from countshrink.data.spec import DataSpec
from countshrink.models.case_mix import CaseMix
from countshrink.read.columns import group_codes
from countshrink.read.flags import joined
from countshrink.standardise.labels import stratum_labels
from countshrink.standardise.mix import StandardMix
from countshrink.standardise.standards import standard_weights


class Patients(NamedTuple):
    """Parsed rows, each one's unit, and which of them can be ``used``."""

    rows: Rows
    unit_of: np.ndarray
    used: Mask

    @classmethod
    def of(cls, rows: Rows, groups: list[str], spec: DataSpec) -> Patients:
        """A row that lacks a value is left out of its unit. ``groups`` describe the units."""
        refuse_blanks(rows.ids)
        unit_of = group_codes(rows.ids)
        uncounted = np.isnan(rows.lower) & ~rows.hidden
        lacking = {
            # A unit with no count at all keeps its rows, so that it can be predicted.
            spec.count: uncounted & (np.bincount(unit_of, ~uncounted) > 0)[unit_of],
            spec.exposure_name: np.isnan(rows.exposure),
            **{k: v.isna().to_numpy() for k, v in rows.covariates.items() if k not in groups},
        }
        left_out = np.any(list(lacking.values()), axis=0)
        if left_out.any():
            names = listing(name for name, at in lacking.items() if at.any())
            warn(
                f"Left out {counted(int(left_out.sum()), 'row')} of {len(unit_of):,} with no "
                f"value in {names}. Their units are fitted on their other rows, and have a note."
            )
        impossible = rows.events_without_exposure(spec.exposure_name, spec.skip_zero_exposure)
        if impossible.any():
            warn(f"Left out {counted(int(impossible.sum()), 'row')} with events but zero exposure.")
        return cls(rows, unit_of, ~left_out & (rows.exposure > 0))

    def units(self, groups: list[str]) -> Rows:
        """A row for each unit, with the sums of its rows that are used."""
        rows, used = self.rows, self.used
        kept = {name: np.where(used, getattr(rows, name), 0) for name in ("lower", "upper")}
        kept["exposure"] = np.where(used, rows.exposure, 0)
        covariates = rows.covariates[groups]
        units = summed(replace(rows, hidden=rows.hidden & used, covariates=covariates, **kept))
        left_out = np.bincount(self.unit_of, ~used & (rows.exposure != 0)).astype(int)
        notes = np.full(len(left_out), "", object)
        notes[left_out > 0] = [f"{counted(k, 'row')} left out" for k in left_out[left_out > 0]]
        return replace(units, notes=joined(units.notes, notes))

    def mix(self, X: Array, units: Rows) -> tuple[Array, CaseMix]:
        """Each unit's mean covariates, and its rows. One with none to use gets a blank row."""
        (order,) = np.nonzero(self.used)
        (empty,) = np.nonzero(units.exposure == 0)
        unit_of = np.append(self.unit_of[order], empty)
        by_unit = np.argsort(unit_of, kind="stable")

        def arranged(values: Array, blank: float) -> Array:
            blanks = np.full((len(empty), *values.shape[1:]), blank)
            return np.concatenate([values[order], blanks])[by_unit]

        starts = np.append(0, np.bincount(unit_of).cumsum())
        counts, exposure = arranged(self.rows.lower, 0.0), arranged(self.rows.exposure, 1.0)
        cases = CaseMix(starts, counts, exposure, arranged(X, 0.0))
        means = (cases.total(cases.X.T * exposure) / cases.unit_exposure).T.copy()
        cases = replace(cases, X=cases.X - means[cases.unit_of])
        means[empty] = np.nan
        return means, cases.without_counts(units.lower != units.upper)

    def standard_mix(self, X: Array, spec: DataSpec) -> StandardMix:
        """All the rows together, or those reweighted to the spec's standard."""
        X, weights = X[self.used], self.rows.exposure[self.used]
        text = "all units together"
        if spec.standard is not None:
            labels = stratum_labels(self.rows.covariates[self.used], spec.strata)
            found = standard_weights(spec.standard, labels, spec.exposure_name, spec.encoding)
            weights = weights * (found.weights / np.bincount(found.band_of, weights))[found.band_of]
            text = found.text
        kinds = pd.Series(weights).groupby(list(X.T)).sum()
        rows = kinds.index.to_frame().to_numpy().tolist()
        strata = ", ".join(map(shown, spec.strata))
        return StandardMix(rows, (kinds / kinds.sum()).tolist(), f"the {strata} of {text}")
