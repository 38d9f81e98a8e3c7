"""Where and when each row is: its unit, its groups and its period, and the effects that follow."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input.matching import id_text
from countshrink.input.messages import listing, shown
from countshrink.input.periods import Calendar, period_text
from countshrink.models.effects import LEVEL, PIECE, SLOPE, SPACE, TREND, Effects, Term
from countshrink.models.graph import Graph
from countshrink.models.observations import Array


@dataclass(frozen=True, eq=False)
class Structure:
    """``ids`` and ``groups`` have a row for each of the table's. A missing group is ``""``.

    With a ``calendar``, ``ids`` includes its column, and the others name the unit. ``links`` are
    pairs of numbers into :attr:`units`.
    """

    ids: pd.DataFrame
    groups: pd.DataFrame
    calendar: Calendar | None = None
    links: np.ndarray | None = None
    #: For new rows, the structure of the fit, whose terms they take.
    fitted: Structure | None = None
    #: Whether each piece of a map has a level of its own, or all share one.
    piece_levels: bool = True

    @property
    def unit_ids(self) -> pd.DataFrame:
        """The columns that name each row's unit."""
        return self.ids.drop(columns=self.calendar.name) if self.calendar else self.ids

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        return pd.factorize(id_text(self.unit_ids))

    @property
    def units(self) -> pd.Index:
        """The units' labels, in order of first appearance."""
        return pd.Index(self._units[1], dtype=object)

    @property
    def unit_of(self) -> np.ndarray:
        """Each row's number among :attr:`units`."""
        return self._units[0]

    @cached_property
    def position_of(self) -> Array:
        """Each row's place in time, counted in periods."""
        if self.calendar is None:
            return np.zeros(len(self.ids))
        return self.calendar.positions(self.ids[self.calendar.name])

    @cached_property
    def periods(self) -> pd.Series:
        """Each period as the data have it, in order, and indexed by its position."""
        assert self.calendar is not None
        positions, first = np.unique(self.position_of, return_index=True)
        return self.ids[self.calendar.name].iloc[first].set_axis(positions)

    def latest_rows(self, usable: np.ndarray | None = None) -> np.ndarray:
        """Each unit's last row in time, among the ``usable`` if it has any."""
        usable = np.ones(len(self.ids), bool) if usable is None else usable
        order = np.lexsort((self.position_of, usable, self.unit_of))
        return order[np.cumsum(np.bincount(self.unit_of)) - 1]

    def rows_in(self, period: object) -> np.ndarray:
        """Which rows are of this period, which must be one of the data's."""
        assert self.calendar is not None
        found = np.isclose(self.position_of, self.calendar.positions([period])[0], rtol=1e-12)
        if not found.any():
            first, last = period_text(self.periods).iloc[[0, -1]]
            raise InputError(
                f"No row has the {self.calendar.name} {shown(period)}. They run from {first} to "
                f"{last}."
            )
        return found

    @cached_property
    def graph(self) -> Graph | None:
        """The map, if there is one."""
        return None if self.links is None else Graph(len(self.units), self.links)

    @cached_property
    def group_terms(self) -> dict[str, str]:
        """The name of each group's term, which a posterior can hold, by its column."""
        taken, names = {SPACE, TREND, LEVEL, SLOPE}, dict[str, str]()
        for column in self.groups:
            name = re.sub(r"\W+", "_", column).strip("_") or "group"
            while name in taken:
                name += "_group"
            taken.add(names.setdefault(column, name))
        return names

    @cached_property
    def _pieces(self) -> tuple[Term, np.ndarray] | None:
        """A level for each piece of a map that has several, and each unit's. An island's is -1."""
        if (graph := self.graph) is None or not self.piece_levels:
            return None
        codes = pd.factorize(np.where(graph.islands, np.nan, graph.pieces))[0]
        if codes.max() < 1:
            return None
        _, first, sizes = np.unique(codes[codes >= 0], return_index=True, return_counts=True)
        name = f"{PIECE}_of_map" if PIECE in self.group_terms.values() else PIECE
        labels = self.units[codes >= 0][first].to_numpy()
        return Term(name, "map_piece", labels, shares=sizes / sizes.sum()), codes

    def slope_weights(self, positions: Array) -> Array:
        """What a unit's slope is multiplied by: time, standardised over the data's periods."""
        known = self.periods.index.to_numpy()
        return (positions - known.mean()) / known.std()

    @cached_property
    def effects(self) -> Effects:
        """The terms, over these rows' labels, and what each row takes of them."""
        model, ones, units, parts = self.fitted or self, np.ones(len(self.ids)), self._units[1], []
        if model.graph is not None:
            parts.append((Term(SPACE, "area", units, self.graph), self.unit_of, ones))
        if pieces := model._pieces:
            codes = np.append(pieces[1], -1)[model.units.get_indexer(self.units)][self.unit_of]
            parts.append((pieces[0], np.maximum(codes, 0), 1.0 * (codes >= 0)))
        for column, name in self.group_terms.items():
            codes, levels = pd.factorize(self.groups[column].replace("", None), sort=True)
            term = Term(name, f"{name}_level", np.asarray(levels, dtype=object))
            parts.append((term, np.maximum(codes, 0), 1.0 * (codes >= 0)))
        if self.calendar is not None:
            positions = self.periods.index.to_numpy()
            steps = np.arange(len(positions) - 1)[:, None] + [0, 1]
            walk = Graph(len(positions), steps, np.diff(positions))
            trend = Term(TREND, "period", period_text(self.periods).to_numpy(object), walk)
            parts.append((trend, positions.searchsorted(self.position_of), ones))
            parts.append((Term(LEVEL, "area", units), self.unit_of, ones))
            slopes = model.slope_weights(self.position_of)
            parts.append((Term(SLOPE, "area", units), self.unit_of, slopes))
        terms, codes, weights = zip(*parts, strict=True)
        return Effects(terms, np.column_stack(codes), np.column_stack(weights))

    def require_enough(self, fitted: np.ndarray) -> None:
        """Refuse a group with one level, a single period, and a period with two spellings."""
        for name, levels in self.groups[fitted].items():
            if levels.nunique() < 2:
                raise InputError(
                    f"The group '{shown(name)}' has one level over the fitted rows. Leave it out."
                )
        if self.calendar is None:
            return
        name, text = self.calendar.name, period_text(self.ids[self.calendar.name])
        if len(np.unique(self.position_of[fitted])) < 2:
            raise InputError(f"'{shown(name)}' has one period over the fitted rows. Leave it out.")
        spellings = text.groupby(self.position_of).unique()
        if len(twice := spellings[spellings.map(len) > 1]):
            raise InputError(
                f"In '{shown(name)}', {listing(twice.iloc[0])} are one period. Spell them alike."
            )
