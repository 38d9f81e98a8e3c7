"""A unit's own course over time: its level, its slope, and any lasting step."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing
from countshrink.models.terms.base import Loading, Placing, Term
from countshrink.models.terms.group import free_name
from countshrink.models.terms.jumps import Jumps


class UnitLevel(Term):
    """What a unit's rows share over all periods."""

    kind = "level"

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if rows.time is not None:
            term = cls(
                cls.kind,
                "area",
                rows.units.to_numpy(),
                shared_with="its own other periods",
                jumps=Jumps.rare(rows.unit_of, len(rows.units)),
            )
            yield Loading.of(term, rows.unit_of)


class UnitSlope(Term):
    """How a unit's course departs from the shared trend."""

    kind = "slope"
    lasting = False

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if rows.time is not None:
            jumps = Jumps.rare(rows.unit_of, len(rows.units))
            term = cls(cls.kind, "area", rows.units.to_numpy(), jumps=jumps)
            yield Loading(term, rows.unit_of, cls.weights(rows.position_of, fitted))

    @staticmethod
    def weights(positions: Array, fitted: Placing) -> Array:
        """What a slope is multiplied by: time, standardised over the fitted periods."""
        known = fitted.period_labels.index.to_numpy()
        return (positions - known.mean()) / known.std()


class UnitStep(Term):
    """A change in a unit's level that has held ever since. Only a few units have one."""

    kind = "step"
    lasting = False
    known_to = 0.1

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if not (steps := fitted.screened.steps):
            return
        numbers, starts = zip(*steps, strict=True)
        units = fitted.units[list(numbers)]
        periods = fitted.period_labels.loc[list(starts)]
        named = [f"{unit} from {period}" for unit, period in zip(units, periods, strict=True)]
        term = cls(
            free_name(cls.kind, "time", fitted),
            "area_with_step",
            units.to_numpy(),
            summary=f"Lasting steps: {listing(named)}.",
        )
        codes = pd.Index(units).get_indexer(rows.units)[rows.unit_of]
        yield Loading.of(term, np.where(rows.position_of >= np.take(starts, codes), codes, -1))
