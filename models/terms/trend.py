"""The course over time that all units share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from countshrink.common.arrays import Array
from countshrink.common.messages import counted
from countshrink.models.terms.base import IntrinsicTerm, Loading, Placing, Term
from countshrink.models.terms.graph import Graph
from countshrink.models.terms.group import free_name
from countshrink.models.terms.unit import UnitSlope


@dataclass(frozen=True, eq=False)
class Trend(IntrinsicTerm):
    """A random walk over the periods, whose steps vary with the time between them.

    Beside a season it takes one step a cycle, so that it cannot follow an epidemic.
    """

    kind = "trend"
    in_baseline = True
    lasting = False

    #: Each effect's place in time.
    positions: Array

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if rows.time is None:
            return
        labels = rows.period_labels.to_numpy(object)
        periods = rows.period_labels.index.to_numpy()
        positions, first = np.unique(_stretches(periods, fitted), return_index=True)
        steps = np.arange(len(positions) - 1)[:, None] + [0, 1]
        walk = Graph(len(positions), steps, np.diff(positions))
        summary = (
            f"Time: {counted(len(rows.units), 'unit')} over {counted(len(labels), 'period')} of "
            f"{rows.time}, from {labels[0]} to {labels[-1]}."
        )
        dimension = "stretch" if fitted.cycles else "period"
        term = cls(cls.kind, dimension, labels[first], walk, positions, summary=summary)
        yield Loading.of(term, positions.searchsorted(_stretches(rows.position_of, fitted)))

    def unknown(self, new: Self) -> np.ndarray:
        """None, since the walk leads to any period."""
        return new.labels[:0]

    def continued(self, new: Self, draws: Array, sigma: Array, rng: np.random.Generator) -> Array:
        step_sd = sigma / np.sqrt(self.graph.scales[0])
        return _walk_on(self.positions, draws, step_sd, new.positions, rng)


class Drift(Term):
    """The slope that all units share. Without it, a steady rise would pass for each unit's own."""

    kind = "drift"
    in_baseline = True
    lasting = False
    known_to = 0.05

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if rows.time is not None:
            term = cls(free_name(cls.kind, "time", fitted), "shared", np.array(["all"], object))
            everyone = np.zeros(len(rows.unit_of), int)
            yield Loading(term, everyone, UnitSlope.weights(rows.position_of, fitted))


def _stretches(positions: Array, fitted: Placing) -> Array:
    """Where the walk has these positions: in whole cycles up to the fit's end, then smoothly."""
    if not fitted.cycles:
        return positions
    cycles = (positions - fitted.period_labels.index[-1]) / fitted.cycles[0].length
    return np.where(cycles > 0, cycles, np.ceil(cycles))


def _walk_on(
    known: Array, draws: Array, step_sd: Array, wanted: Array, rng: np.random.Generator
) -> Array:
    """A random walk at the positions ``wanted``, given ``draws`` of it at those ``known``."""
    positions = known.tolist()
    values = list(draws.T)
    for position in np.setdiff1d(wanted, known):
        after = int(np.searchsorted(positions, position))
        sides = [k for k in (after - 1, after) if 0 <= k < len(positions)]
        precisions = np.array([1 / abs(positions[k] - position) for k in sides])
        mean = precisions @ np.array([values[k] for k in sides]) / precisions.sum()
        values.insert(after, rng.normal(mean, step_sd / np.sqrt(precisions.sum())))
        positions.insert(after, position)
    return np.array(values).T[:, np.searchsorted(positions, wanted)]
