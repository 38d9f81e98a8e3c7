"""The part of a PyMC model that ``cs.Gibbs`` updates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations


class PoissonCounts(NamedTuple):
    """Counts whose means are each an ``exposure`` times ``rate`` at the flat position ``unit``."""

    variable: Any
    rate: Any
    exposure: Any
    unit: Any


@dataclass(frozen=True)
class Block:
    """One rate and what belongs to it, by role: ``alpha``, ``beta``, ``log_u``, ``log_lam``...

    The step updates ``free`` and reads ``given``.
    """

    hierarchy: Hierarchy
    free: dict[str, Any]
    given: dict[str, Any]
    #: The variable that the rate is conjugate to, if there is one.
    counts: Any = None
    #: The covariates, where the sweeps apply them.
    X: Any = None
    #: The data, in a model that we built.
    data: Observations | None = None

    def with_counts(self, counts: PoissonCounts | None, X: Any = None) -> Block:
        """The block, which now also reads any counts' ``exposure`` and ``unit``."""
        if counts is None:
            return self
        given = self.given | {"exposure": counts.exposure, "unit": counts.unit}
        return replace(self, given=given, counts=counts.variable, X=X)
