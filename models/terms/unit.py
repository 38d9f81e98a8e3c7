"""A unit's own line over time: its level and its slope."""

from __future__ import annotations

from collections.abc import Iterator

from countshrink.common.arrays import Array
from countshrink.models.terms.base import Loading, Placing, Term


class UnitLevel(Term):
    """What a unit's rows share over all periods."""

    kind = "level"

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if rows.time is not None:
            term = cls(cls.kind, "area", rows.units.to_numpy(), shared_with="its own other periods")
            yield Loading.of(term, rows.unit_of)


class UnitSlope(Term):
    """How a unit's course departs from the shared trend."""

    kind = "slope"
    lasting = False

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if rows.time is not None:
            term = cls(cls.kind, "area", rows.units.to_numpy())
            yield Loading(term, rows.unit_of, cls.weights(rows.position_of, fitted))

    @staticmethod
    def weights(positions: Array, fitted: Placing) -> Array:
        """What a slope is multiplied by: time, standardised over the fitted periods."""
        known = fitted.period_labels.index.to_numpy()
        return (positions - known.mean()) / known.std()
