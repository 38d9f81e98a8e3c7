"""The kinds of term by name, in the order in which a draw holds their effects."""

from __future__ import annotations

from countshrink.models.terms.base import Term
from countshrink.models.terms.group import Group
from countshrink.models.terms.season import Season
from countshrink.models.terms.shock import Shock, Surge
from countshrink.models.terms.space import Piece, Space
from countshrink.models.terms.trend import Drift, Trend
from countshrink.models.terms.unit import UnitLevel, UnitSlope, UnitStep

KINDS: dict[str, type[Term]] = {
    Space.kind: Space,
    Piece.kind: Piece,
    Group.kind: Group,
    Trend.kind: Trend,
    Drift.kind: Drift,
    Season.kind: Season,
    Shock.kind: Shock,
    Surge.kind: Surge,
    UnitStep.kind: UnitStep,
    UnitLevel.kind: UnitLevel,
    UnitSlope.kind: UnitSlope,
}
