"""Where and when each row is: its unit, its groups and its period, and the effects that follow."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, shown
from countshrink.data.placing.cycles import comes_round, cycles_of
from countshrink.data.placing.periods import Calendar, period_text
from countshrink.errors import InputError
from countshrink.models.terms.base import Cycle, Screened
from countshrink.models.terms.effects import Effects
from countshrink.models.terms.graph import Graph
from countshrink.models.terms.registry import KINDS
from countshrink.models.terms.season import Season
from countshrink.read.ids import id_text


@dataclass(frozen=True, eq=False)
class Structure:
    """``ids`` and ``groups`` have a row for each of the table's. A missing group is ``""``.

    With a ``calendar``, ``ids`` includes its columns, and the others name the unit. ``links`` are
    pairs of numbers into :attr:`units`.
    """

    ids: pd.DataFrame
    groups: pd.DataFrame
    calendar: Calendar | None = None
    links: np.ndarray | None = None
    #: For new rows, the structure of the fit, whose terms they take.
    fitted: Structure | None = None
    #: The kinds of term that the model may have. A saved fit keeps its own.
    kinds: tuple[str, ...] = field(default_factory=lambda: tuple(KINDS))
    #: Whether effects may jump. A saved fit keeps this too.
    heavy_tails: bool = True
    screened: Screened = field(default_factory=Screened)

    @property
    def time(self) -> str | None:
        """The column of periods, if there is one."""
        return self.calendar.name if self.calendar else None

    @property
    def unit_ids(self) -> pd.DataFrame:
        """The columns that name each row's unit."""
        return self.ids.drop(columns=self.calendar.columns) if self.calendar else self.ids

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
        return self.calendar.positions(self.ids)

    @cached_property
    def periods(self) -> pd.DataFrame:
        """Each period as the data have it, in order, and indexed by its position."""
        assert self.calendar is not None
        positions, first = np.unique(self.position_of, return_index=True)
        return self.ids[self.calendar.columns].iloc[first].set_axis(positions)

    @cached_property
    def period_labels(self) -> pd.Series:
        """The same, as text."""
        return self.labels_of(self.periods).set_axis(self.periods.index)

    @cached_property
    def cycles(self) -> list[Cycle]:
        """Those that have a season in the model, the longest first."""
        if self.calendar is None or Season.kind not in self.kinds:
            return []
        periods = self.periods.index.to_numpy()
        return [cycle for cycle in cycles_of(self.calendar) if comes_round(cycle, periods)]

    def without(self, kind: str) -> Structure:
        """The same, with no term of this kind."""
        return replace(self, kinds=tuple(other for other in self.kinds if other != kind))

    def labels_of(self, rows: pd.DataFrame) -> pd.Series:
        """The periods of any rows as text: as they are written, if that is in one column."""
        assert self.calendar is not None
        if len(self.calendar.columns) == 1:
            return period_text(rows[self.calendar.columns])
        return pd.Series(map(self.calendar.label, self.calendar.positions(rows)), dtype=object)

    def latest_rows(self, usable: np.ndarray | None = None) -> np.ndarray:
        """Each unit's last row in time, among the ``usable`` if it has any."""
        usable = np.ones(len(self.ids), bool) if usable is None else usable
        order = np.lexsort((self.position_of, usable, self.unit_of))
        return order[np.cumsum(np.bincount(self.unit_of)) - 1]

    def rows_in(self, period: object) -> np.ndarray:
        """Which rows are of this period, which must be one of the data's."""
        assert self.calendar is not None
        (position,) = self.calendar.positions(self.calendar.rows([period]))
        found = np.isclose(self.position_of, position, rtol=1e-12)
        if not found.any():
            first, last = self.period_labels.iloc[[0, -1]]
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
    def effects(self) -> Effects:
        """The terms, over these rows' labels, and what each row takes of them."""
        return Effects.of(self, self.fitted or self)

    def for_new_rows(self, ids: pd.DataFrame, groups: pd.DataFrame) -> Structure:
        """The structure of other rows, which take this one's terms."""
        return Structure(ids, groups, self.calendar, fitted=self)

    def require_enough(self, fitted: np.ndarray) -> None:
        """Refuse a group with one level, a single period, and a period with two spellings."""
        for name, levels in self.groups[fitted].items():
            if levels.nunique() < 2:
                raise InputError(
                    f"The group '{shown(name)}' has one level over the fitted rows. Leave it out."
                )
        if self.calendar is None:
            return
        name = self.calendar.name
        text = period_text(self.ids[self.calendar.columns])
        if len(np.unique(self.position_of[fitted])) < 2:
            raise InputError(f"'{shown(name)}' has one period over the fitted rows. Leave it out.")
        spellings = text.groupby(self.position_of).unique()
        if len(twice := spellings[spellings.map(len) > 1]):
            raise InputError(
                f"In '{shown(name)}', {listing(twice.iloc[0])} are one period. Spell them alike."
            )
