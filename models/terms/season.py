"""What comes round again: the time of year, and the day of the week."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from countshrink.common.messages import counted
from countshrink.models.terms.base import Cycle, IntrinsicTerm, Loading, Placing
from countshrink.models.terms.graph import Graph
from countshrink.models.terms.group import free_name


class Season(IntrinsicTerm):
    """A random walk around each cycle, which all units share."""

    kind = "season"
    in_baseline = True
    lasting = False

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        periods, period_of = np.unique(rows.position_of, return_inverse=True)
        for cycle in fitted.cycles:
            term = cls._around(cycle)
            term = replace(term, name=free_name(term.name, "time", fitted))
            yield Loading.of(term, cycle.phases(periods)[period_of])

    @classmethod
    def _around(cls, cycle: Cycle) -> Season:
        ring = (np.arange(cycle.size)[:, None] + [0, 1]) % cycle.size
        return cls(
            cls.kind if cycle.whole == "year" else "weekday",
            f"part_of_{cycle.whole}",
            np.arange(cycle.size) + 1,
            Graph(cycle.size, ring),
            summary=f"Season: the {cycle.whole} in {counted(cycle.size, cycle.part)}.",
        )
