"""What passes with its period: a shock to all units, or a surge in many of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing
from countshrink.models.terms.base import Loading, Placing, Term
from countshrink.models.terms.group import free_name
from countshrink.models.terms.jumps import Jumps

#: Fewer periods cannot tell shocks from the steps of the trend, nor show how long a shock lasts.
LONG_SERIES = 30
#: The rate of a ``sigma`` that leaves a term little but its jumps.
_ONLY_JUMPS = 200.0
#: A surge reaches half the units, and most often multiplies a rate by 1.4 to 5.5.
_SURGE_CHANCE, _SURGE_MEAN, _SURGE_SD = 0.5, 1.0, 0.7


@dataclass(frozen=True, eq=False)
class Shock(Term):
    """A period's departure from the trend and the season, which all units share."""

    kind = "shock"
    in_baseline = True
    lasting = False
    usual = False

    #: Each period's place in time.
    positions: Array

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if rows.time is None:
            return
        positions, codes = np.unique(rows.position_of, return_inverse=True)
        name = free_name(cls.kind, "time", fitted)
        labels = rows.period_labels.to_numpy(object)
        term = cls(name, "period", labels, positions, jumps=Jumps.rare(codes, len(labels)))
        if not fitted.cycles and len(fitted.period_labels) < LONG_SERIES:
            term = replace(term, sigma_rate=_ONLY_JUMPS)
        yield Loading.of(term, codes)

    @property
    def keys(self) -> np.ndarray:
        return self.positions

    def unknown(self, new: Self) -> np.ndarray:
        """None, since every period has a shock of its own."""
        return new.labels[:0]


class Surge(Term):
    """An effect for each unit in a period when many of them, but not all, leave their course.

    The rows' own tail is too rare to hold so many. Those that the surge passes by hardly move.
    """

    kind = "surge"
    lasting = False
    usual = False

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if not (surges := fitted.screened.surges):
            return
        positions, directions = np.array(surges).T
        periods = fitted.period_labels.loc[positions]
        labels = [f"{unit} / {period}" for period in periods for unit in fitted.units]
        term = cls(
            free_name(cls.kind, "time", fitted),
            "area_period",
            np.array(labels, object),
            summary=f"Periods in which many units leave their course: {listing(periods)}.",
            jumps=Jumps(np.full(len(labels), _SURGE_CHANCE), _SURGE_MEAN, _SURGE_SD),
            sigma_rate=_ONLY_JUMPS,
        )
        period = pd.Index(positions).get_indexer(rows.position_of)
        unit = fitted.units.get_indexer(rows.units)[rows.unit_of]
        reached = (period >= 0) & (unit >= 0)
        yield Loading(
            term, reached * (period * len(fitted.units) + unit), reached * directions[period]
        )
