"""Leave out the rows of a table that only add up its other rows, and warn of those that may."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from countshrink.input import numbers, sums
from countshrink.input.messages import listing, option, rows, shown, warn
from countshrink.input.names import fold
from countshrink.input.numbers import Mask
from countshrink.input.sums import Amounts
from countshrink.input.table import Rows, codes_of, first_rows, group_codes, joint_codes

#: Sums are left out if luck would give them less often than this, and are otherwise warned of.
_CERTAIN = 1e-4
_MOST_NAMED, _MOST_COLUMNS = 20, 40
_TOTAL = (
    r"(?i)^\W*((grand |sub-? ?|overall )?totals?|total g[eé]n[eé]ral|totale|totaal|totalt|sum"
    r"|summe|(ins)?gesamt|gesamtergebnis|zusammen|合計|総数|总计|合计|итого|всего)\W*$"
)
_PERHAPS = r"(?i)^$|\b(totals?|all|overall|national|statewide|ensemble|both)\b"


def _labelled(columns: list[pd.Series], pattern: str, length: int) -> Mask:
    found = np.zeros(length, dtype=bool)
    for column in columns:
        if not numbers.is_numeric(column) and column.dtype.name != "geometry":
            found |= numbers.matches(numbers.as_text(column), pattern)
    return found


def _named(ids: pd.DataFrame, totals: Mask) -> str:
    """These rows, of which some may share their id with a unit."""
    codes = group_codes(ids)
    shared = np.isin(codes[totals], codes[~totals]).any()
    first = np.flatnonzero(totals)[first_rows(codes[totals])]
    once = np.isin(np.arange(len(ids)), first)
    return "the sums among " * bool(shared) + rows(ids, once, most=_MOST_NAMED)


def _warn_of_removal(which: str) -> None:
    warn(f"Left out {which}: a total of other rows, not a unit.")


def _by_name(
    frame: pd.DataFrame, ids: pd.DataFrame, named: Mask, amounts: Amounts, has_exposure: bool
) -> Mask:
    """Rows called "Total" that are large enough to be, or a sum whose name or place hints."""
    n, count, size = len(ids), amounts.least, amounts.size

    def covers(mask: Mask) -> bool:
        """Whether these rows are as large as all the rest, and the rest is not empty."""
        if not mask.any() or mask.all():
            return False
        shared = count[mask].any() and np.isin(size[mask], size[~mask]).mean() >= 0.5
        given = [v for v in ([count] if shared else [count, size]) if v[mask].any()]
        return all(v[mask].sum() >= 0.9 * v[~mask].sum() for v in given)

    def adds_up(mask: Mask) -> bool:
        whole, rest = count[mask].sum(), amounts.at(~mask).each(np.sum)
        most = np.inf if rest.unbounded else rest.least + rest.width
        return bool(
            rest.least - 1e-9 * whole <= whole <= most + 1e-9 * whole
            and np.isclose(size[mask].sum(), rest.size, rtol=2e-3, atol=0)
            and size[mask].sum() > 0
        )

    marked = _labelled([v for name, v in frame.items() if name not in ids.columns], _TOTAL, n)
    if marked.sum() > max(1, n // 3):  # so many may be a category's level, unless they share ids
        marked &= ids.duplicated(keep=False).to_numpy()
    for totals in (named | marked, named):
        if covers(totals):
            return totals
    if n > 2:
        hinted, top = _labelled([v for _, v in ids.items()], _PERHAPS, n), int(size.argmax())
        at_an_end = has_exposure and n > 4 and count[top] >= 10 and top in (0, n - 1)
        if adds_up(hinted):
            return hinted
        if (hinted[top] or at_an_end) and adds_up(largest := np.arange(n) == top):
            return largest
    return np.zeros(n, dtype=bool)


class _Search:
    """The search by arithmetic. ``labels`` are the ids, and the columns that may sort the rows."""

    def __init__(
        self, ids: pd.DataFrame, others: pd.DataFrame, amounts: Amounts, has_exposure: bool
    ) -> None:
        self.ids, self.amounts, self.has_exposure = ids, amounts, has_exposure
        self.labels = {str(name): values for name, values in [*others.items(), *ids.items()]}
        self.codes = {name: codes_of(values) for name, values in self.labels.items()}
        few = (name for name in map(str, others) if 0 < self.codes[name].max() < len(ids) / 2)
        self.others = [name for name in few if name not in ids]
        self.certain, self.doubtful = np.zeros((2, len(ids)), dtype=bool)

    @property
    def left(self) -> np.ndarray:
        return np.flatnonzero(~(self.certain | self.doubtful))

    def joint(self, names: Sequence[str]) -> np.ndarray:
        left = self.left
        if len(names) == 1 and len(left) == len(self.ids):
            return self.codes[names[0]]
        return joint_codes([self.codes[name][left] for name in names], len(left))

    def keys(self) -> list[str]:
        """The ids, and then the columns that tell repeats apart, each of which says something."""
        keys: list[str] = []
        text = sorted(
            self.others, key=lambda n: (numbers.is_numeric(self.labels[n]), -self.codes[n].max())
        )
        distinct = 0
        for name in [*self.ids.columns, *text]:
            if (
                distinct + 1 < len(self.left)
                and (more := self.joint([*keys, name]).max()) > distinct
            ):
                keys, distinct = [*keys, name], more
        for name in [key for key in keys if key not in self.ids]:
            if self.joint(fewer := [key for key in keys if key != name]).max() == distinct:
                keys = fewer
        return keys

    def levels(self, keys: list[str]) -> None:
        """Find each key's level that sums its other levels."""
        for name in keys:
            groups = self.joint([other for other in keys if other != name])
            amounts, left = self.amounts.at(self.left), self.left
            level = sums.summing_level(amounts, self.has_exposure, self.joint([name]), groups)
            if level:
                self.record(
                    left[level.rows], bool(level.everywhere and level.chance < _CERTAIN), [name]
                )

    def nested(self, names: list[str]) -> None:
        """Find sums among the rows that these columns name, or among all rows if there are none."""
        left = self.left
        codes = self.joint(names) if names else np.arange(len(left))
        if names and not 2 <= codes.max() < len(left) - 1:
            return
        first = first_rows(codes) if names else codes
        columns = [*self.others, *(self.ids.columns if self.ids.shape[1] > 1 else ())]
        labels = (self.codes[name][left] for name in columns if name not in names)
        constant = [label[first] for label in labels if (label[first][codes] == label).all()]
        own = self.amounts.at(left)
        chances = sums.nested(own.by(codes) if names else own, self.has_exposure, constant)[codes]
        if (found := np.isfinite(chances)).any():
            # If they repeat the other rows a whole number of times, one is as sure as another.
            times = own.size[found].sum() / max(own.size[~found].sum(), 1e-100)
            decisive = np.min if times > 0.5 and abs(times - round(times)) < 1e-6 else np.max
            self.record(left[found], bool(decisive(chances[found]) < _CERTAIN), names)

    def record(self, at: np.ndarray, certain: bool, names: list[str]) -> None:
        """Mark these rows, and name them by these columns, or by their ids."""
        found = np.isin(np.arange(len(self.ids)), at)
        if len(names) == 1:
            values = self.labels[names[0]].iloc[at].drop_duplicates().map(numbers.spell)
            which = f"the rows where '{shown(names[0])}' is {listing(values, _MOST_NAMED)}"
        else:
            own = pd.DataFrame({n: self.labels[n].array for n in names}) if names else self.ids
            which = _named(own, found)
        if certain:
            _warn_of_removal(which)
        else:
            warn(
                f"Kept {which}: probably a total of other rows, not a unit. A total counts "
                f"events twice, and can pass for a hotspot. {self.remedy(found, names)}"
            )
        (self.certain if certain else self.doubtful)[at] = True

    def remedy(self, found: Mask, names: list[str]) -> str:
        """How to leave out these rows, and no others."""
        rest = ~(found | self.certain)
        for name in [*names, *self.others, *self.ids.columns]:
            codes, values = self.codes[name], self.labels[name]
            if np.isin(codes[found], codes[rest]).any():
                continue
            if np.ptp(codes[rest]) == 0:
                conditions = [f"{name}={numbers.spell(values[rest].iloc[0])}"]
            else:
                conditions = [f"{name}!={numbers.spell(v)}" for v in values[found].unique()]
            if len(conditions) <= _MOST_NAMED:
                return f"To leave totals out, give {option('where', conditions)}."
        return "Remove any totals from the table."


def _margins(keys: list[str]) -> Iterator[list[str]]:
    """Each key alone, all keys but one, and then none."""
    if len(keys) > 1:
        yield from ([name] for name in keys)
    if len(keys) > 2:
        yield from ([other for other in keys if other != name] for name in keys)
    yield []


def find_totals(frame: pd.DataFrame, table: Rows, measures: Sequence[str]) -> Mask:
    """Which rows are surely totals, with a warning of them, and of those that may be.

    ``measures`` name the count and any exposure.
    """
    has_exposure = len(measures) > 1
    ids, taken = table.ids, {fold(name) for name in (*measures, *table.ids.columns)}
    amounts = Amounts.of(table.lower, table.upper, table.exposure if has_exposure else None)
    others = frame.loc[
        :,
        [
            fold(name) not in taken and kind.kind != "f" and kind.name != "geometry"
            for name, kind in frame.dtypes.items()
        ],
    ]
    named = _labelled([values for _, values in ids.items()], _TOTAL, len(ids))
    totals = _by_name(frame, ids, named, amounts, has_exposure)
    if totals.any():
        _warn_of_removal(_named(ids, totals))
    search = _Search(ids, others.iloc[:, :_MOST_COLUMNS], amounts, has_exposure)
    search.certain |= totals
    keys = search.keys()
    if len(keys) > 1:
        search.levels(keys)
    for names in _margins(keys):
        search.nested(names)
    if (kept := named & ~(search.certain | search.doubtful)).any():
        warn(f"Kept {rows(ids, kept)}, which is named like a total but is less than the sum.")
    return search.certain
