"""Leave out the rows of a table that only add up its other rows, and refuse those that may."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd

from countshrink.common.arrays import Mask
from countshrink.common.messages import listing, option, rows, shown, warn
from countshrink.data.rows import Rows
from countshrink.data.sums import CERTAIN, SUSPECT, Amounts, Sums, Units
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import codes_of, first_rows, joint_codes, names_in
from countshrink.read.names import candidates, fold

#: So many sums vouch for one another, and a unit can well be as large as so few others together.
_MANY_SUMS, _FEW_PARTS = 3, 3
#: The share of a level's rows that may fail to add up, as when a part is not listed.
_MOST_MISSES = 0.1
_MOST_NAMED, _MOST_COLUMNS = 20, 40

_WORD = (
    r"(\b((sub)?totals?|totale|totaal|totalt|sum|summe|(ins)?gesamt|gesamtergebnis|zusammen"
    r"|overall|statewide|nationwide|ensemble)\b|合計|総数|总计|合计|итого|всего)"
)
#: "Georgia total" and "All areas" say that they are totals. "Total hip" and "All Saints" only hint.
_SAYS = rf"(?i){_WORD}(\W*$|\s*[,:(–-]| (all|for|of|g[eé]n[eé]ral)\b)|^(all|both)( \w+)?$"
_HINTS = rf"(?i){_WORD}|^$|\b(all|both|national)\b"
_DEDICATION = r"(?i)^all (saints|souls|hallows)"
_UNNAMED, _HINTED, _NAMED = range(3)
#: What a column of levels calls areas, from the widest.
_TIERS = ["country", "nation", "state", "region", "province", "county", "district", "municipality"]


def _naming(values: pd.Series, is_id: bool) -> np.ndarray:
    """How plainly each cell calls its row a total."""
    naming = np.full(len(values), _UNNAMED, dtype=np.int8)
    if not numbers.is_numeric(values):
        text = numbers.as_text(values)
        hints = numbers.matches(text, _HINTS)
        text = text.filter(hints)
        says = numbers.matches(text, _SAYS) & ~numbers.matches(text, _DEDICATION)
        naming[hints] = np.where(says, _NAMED, _HINTED * is_id)
    # Outside the ids, a word on so many rows is a category's level.
    return naming * (is_id or np.count_nonzero(naming) <= max(1, len(values) / 3))


def _labels(frame: pd.DataFrame, table: Rows, measures: Sequence[str]) -> pd.DataFrame:
    """The ids, and then the other columns that may say what a row is."""
    taken = {fold(name) for name in (*measures, *table.ids.columns)}
    others = {
        str(name): values.array
        for name, values in frame.items()
        if fold(name) not in taken and values.dtype.kind != "f" and values.dtype.name != "geometry"
    }
    return table.ids.assign(**dict(list(others.items())[:_MOST_COLUMNS]))


class _Table:
    """The rows that are not yet known as sums. ``keys`` are the columns that tell them apart."""

    def __init__(self, labels: pd.DataFrame, table: Rows, has_exposure: bool) -> None:
        least = np.nan_to_num(table.lower)
        most = np.where(np.isfinite(table.upper), table.upper, least + least.sum() + 1000)
        size = np.nan_to_num(table.exposure) if has_exposure else least
        self.labels = labels
        self.length = len(labels)
        self.units = Units(Amounts(least, most, size, np.ones(self.length)), has_exposure)
        self.naming = {name: _naming(v, name in table.ids) for name, v in labels.items()}
        self.codes = {name: codes_of(values) for name, values in labels.items()}
        self.sorting = [name for name in labels if 0 < self.codes[name].max() < 0.7 * self.length]
        self.keys = self.find_keys(list(table.ids))

    def joint(self, names: Sequence[str]) -> np.ndarray:
        codes = [self.codes[name] for name in names]
        return codes[0] if len(codes) == 1 else joint_codes(codes, self.length)

    def cells(self, key: str) -> np.ndarray:
        """A number for each set of rows that differ only in this key."""
        return self.joint([name for name in self.keys if name != key])

    def find_keys(self, ids: list[str]) -> list[str]:
        """The ids and whatever parts their repeats, less any column that the others imply."""
        keys = ids
        distinct = self.joint(ids).max()
        for name in sorted(self.sorting, key=lambda name: numbers.is_numeric(self.labels[name])):
            if distinct + 1 < self.length and (more := self.joint([*keys, name]).max()) > distinct:
                keys = [*keys, name]
                distinct = more
        for name in sorted(keys, key=lambda name: (name in ids, self.codes[name].max())):
            fewer = [key for key in keys if key != name]
            if fewer and self.joint(fewer).max() == distinct:
                keys = fewer
        return keys

    def named_by(self, names: Sequence[str]) -> np.ndarray:
        """Each row's naming in these columns, or in any that is not a key."""
        columns = [name for name in self.labels if name in names or name not in self.keys]
        return np.max([self.naming[name] for name in columns], axis=0)

    def find(self) -> list[Sums]:
        """The sums that the first search to succeed finds."""
        crossed = self.keys if len(self.keys) > 1 else []
        levels = []
        for key in crossed:  # as "Both" sums the sexes in each county
            found = self.judge(self.codes[key], self.cells(key), self.named_by([key]))
            levels += [sums._replace(column=key) for sums in found]
        later = [self.subtotals(), *map(self.over_margin, crossed), self.nested(), self.unproven()]
        return levels or list(islice(chain(*later), 1))

    def judge(self, levels: np.ndarray, cells: np.ndarray, naming: np.ndarray) -> Iterator[Sums]:
        """Levels whose rows each sum the rest of their cell. A level stands or falls as one."""
        amounts = self.units.amounts
        large = amounts.most >= np.bincount(cells, amounts.least)[cells] / 3
        mostly_large = np.bincount(levels, large) > np.bincount(levels) / 2
        tried = Sums.within(np.flatnonzero(mostly_large[levels]), cells)
        level = codes_of(levels[tried.rows])
        whole = amounts.at(tried.rows)
        parts = tried.parts(amounts)
        compared = parts.rows > 0
        naming = naming[tried.rows]
        # Shares that are fixed by design leave only sampling noise between a row and its parts.
        noise = np.minimum(np.sqrt(4 * np.pi * whole.size), whole.size)
        if self.units.has_exposure:  # A population that recurs is no new evidence.
            noise[pd.DataFrame({"level": level, "size": whole.size}).duplicated()] = 0
        match = self.units.compare(whole, parts, noise)

        def total(values: np.ndarray | int) -> np.ndarray:
            return np.bincount(level, values * compared)

        length = total(1)
        misses = total(~match.near)
        evidence = total(np.log(match.chance) * ((parts.rows > 1) | (naming == _NAMED)))
        # The misses could have been any of the rows, and this bounds the number of ways.
        ways = misses * (1 + np.log(np.maximum(length, 1) / np.maximum(misses, 1)))
        chance = len(length) * np.exp(np.minimum(evidence + ways, 0))
        chance = np.maximum(chance, CERTAIN * (misses > _MOST_MISSES * length))
        recurs = (length > 1) & (misses < length / 2) & (chance < SUSPECT)

        # A name needs less of the arithmetic, and a plain one allows for unassigned events.
        named = total(naming < _NAMED) == 0
        hinted = total(naming < _HINTED) == 0
        many_parts = total(parts.rows) > _FEW_PARTS * length
        exact = (total(~match.exact) == 0) & (evidence < 0)
        covers = (total(match.short) == 0) & (exact | (total(parts.rows) > length))
        covers &= (total(whole.least) > 0) | (evidence < 0)
        covers &= many_parts | (total(whole.least) <= 2 * total(parts.most))
        near = covers & (misses == 0)
        agreed = (hinted & exact) | (named & near & many_parts)
        for k in np.flatnonzero(recurs | (hinted & near) | (named & covers)):
            yield tried.only(compared & (level == k))._replace(chance=chance[k], named=agreed[k])

    def subtotals(self) -> Iterator[Sums]:
        """Named rows that sum the table, the rows with their label, or those up to the next."""
        naming = self.named_by(self.keys)
        named = naming == _NAMED
        if naming.any():
            yield from self.judge(np.arange(self.length), np.zeros_like(naming), naming)
        if named.any():
            blocks = [np.cumsum(named), np.cumsum(named) - named]
            for cells in [*(self.codes[name] for name in self.sorting), *blocks]:
                yield from (sums for sums in self.judge(1 * named, cells, naming) if sums.named)

    def nested(self) -> Iterator[Sums]:
        """Regions among districts. Among years or strata, a true sum is never on one row alone."""
        sums = self.units.search([self.codes[name] for name in self.sorting])
        if sums is None:
            return
        # A row that only equals the next is no sum: a unit's periods often share an exposure.
        several = sums.parts(self.units.amounts).rows > 1
        if len(self.keys) == 1 or several.sum() >= _MANY_SUMS:
            yield sums

    def over_margin(self, key: str) -> Iterator[Sums]:
        """Values of a key that sum some others, as "65+" does, in all and in each cell."""
        unit = self.codes[key]
        first = first_rows(self.codes[key])
        labels = [self.codes[name] for name in self.sorting if name != key]
        constant = [codes[first] for codes in labels if (codes[first][unit] == codes).all()]
        amounts = self.units.amounts
        margin = Units(amounts.by(unit)._replace(rows=np.ones(len(first))), self.units.has_exposure)
        if len(first) > 2 and (sums := margin.search(constant)):
            which = np.full(len(first), -1)
            which[sums.rows] = np.arange(len(sums.rows))
            at = np.flatnonzero(which[unit] >= 0)
            cell = self.cells(key) * (sums.place.max() + 1)
            own = sums.only(which[unit[at]])
            found = Sums(at, cell + sums.place[unit], cell[at] + own.first, cell[at] + own.last)
            parts = found.parts(amounts)
            match = self.units.compare(amounts.at(at), parts, spacing=np.zeros(len(at)))
            exceeds = (parts.rows > 0) & ~match.exact & ~match.short
            chance = min(sums.chance, match.chance.prod())
            doubted = exceeds.mean() > _MOST_MISSES
            # A value that is now over its parts and mostly under them matched in all by luck.
            if not (doubted and match.short.mean() > 0.5):
                yield found._replace(chance=CERTAIN if doubted else chance, column=key)

    def unproven(self) -> Iterator[Sums]:
        """Rows whose parts cannot be told: a wider tier of area, or the largest, named a total."""
        size = self.units.amounts.size
        named = self.named_by(self.keys) == _NAMED
        largest = named & (size > size[~named].max(initial=0))
        if len(self.keys) == 1 and largest.any() and (~named).sum() > _FEW_PARTS * named.sum():
            yield Sums.of_the_rest(largest)
        for name in self.sorting:
            if self.codes[name].max() < len(_TIERS):
                tier = pd.Index(_TIERS).get_indexer(self.labels[name].astype(str).str.lower())
                if tier.min() >= 0 and (wider := tier < np.bincount(tier).argmax()).any():
                    yield Sums.of_the_rest(wider)


def all_sums(labels: pd.DataFrame, table: Rows, has_exposure: bool) -> list[Sums]:
    """Search, set aside what is found, and search the rest, until nothing more is found."""
    found = []
    left = np.arange(len(labels))
    rest = labels, table
    while len(left) > 2 and (more := _Table(*rest, has_exposure).find()):
        for sums in more:
            place = np.full(len(labels), -1)
            place[left] = sums.place
            found.append(sums._replace(rows=left[sums.rows], place=place))
        left = np.delete(left, np.concatenate([sums.rows for sums in more]))
        rest = labels.iloc[left], table[left]
    return found


def _rows_of(found: Sequence[Sums], length: int) -> Mask:
    return np.isin(np.arange(length), np.concatenate([[], *(sums.rows for sums in found)]))


def _conditions(labels: pd.DataFrame, totals: Mask) -> list[str]:
    """Conditions that leave out these rows and no others, or none if no short list does."""
    conditions = []
    left = totals.copy()
    texts = {name: numbers.as_text(values).to_pandas() for name, values in labels.items()}
    for name, text in sorted(texts.items(), key=lambda item: item[1].nunique()):
        of_units = text[~totals].unique()
        apart = ~text.isin(of_units).to_numpy()
        if len(of_units) == 1 and apart[totals].all():
            return [f"{name}={of_units[0]}"]
        conditions += [f"{name}!={value}" for value in text[left & apart].unique()]
        left &= ~apart
    return [] if left.any() or len(conditions) > _MOST_NAMED else conditions


def _described(labels: pd.DataFrame, ids: pd.DataFrame, found: Sequence[Sums]) -> str:
    """The sums by their levels, or else by their ids."""
    phrases = []
    for name in dict.fromkeys(sums.column for sums in found):
        own = _rows_of([sums for sums in found if sums.column == name], len(ids))
        if name:
            values = listing(map(numbers.spell, labels[name][own].unique()), _MOST_NAMED)
            phrases.append(f"the rows where '{shown(name)}' is {values}")
        else:
            phrases.append(rows(ids, own, most=_MOST_NAMED))
    return ", and ".join(phrases)


def find_totals(frame: pd.DataFrame, table: Rows, measures: Sequence[str]) -> Mask:
    """Which rows are totals, with a warning. A table with rows that only may be is refused.

    ``measures`` name the count and any exposure.
    """
    labels = _labels(frame, table, measures)
    found = all_sums(labels, table, len(measures) > 1)
    if not found:
        return np.zeros(len(labels), dtype=bool)
    totals = _rows_of(found, len(labels))
    which = _described(labels, table.ids, found)
    trusted = [sums for sums in found if sums.named or sums.chance < CERTAIN]
    if _rows_of(trusted, len(labels)).sum() < _MANY_SUMS:
        trusted = [sums for sums in found if sums.named]
    if (_rows_of(trusted, len(labels)) == totals).all():
        warn(f"Left out {which}: a total of other rows, not a unit.")
        return totals
    given = [name for name in labels if candidates(names_in(frame), name)]
    remedy = "remove them, or mark them in a column for --where (in Python, where=)"
    if conditions := _conditions(labels[given], totals):
        remedy = f"give {option('where', conditions)}"
    raise InputError(
        f"The table may hold totals of its other rows, in {which}: names and sums do not settle "
        "it. A total counts events twice, and can pass for a hotspot. To leave these rows out, "
        f"{remedy}. If they are units, give {option('keep_totals')}."
    )
