"""Find rows that equal the sum of other rows, and how often luck would give so close a match."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array, Mask

#: A match is reported if luck gives it less often than the first, and trusted under the second.
SUSPECT, CERTAIN = 0.003, 1e-5
#: A total may hold this share, and so many more events, that none of its parts does.
_UNASSIGNED_SHARE, _UNASSIGNED_EVENTS = 0.15, 2
#: In a longer table, a lone sum of the next rows is mostly luck, and needs ten times the evidence.
_SHORT_TABLE = 30
#: Limits on the searches: the layers of sums, the largest rows, and the sets of one length.
_LAYERS, _LARGEST, _SETS = 3, 12, 5000


class Amounts(NamedTuple):
    """What adds up, for rows or sets of rows. ``size`` is the exposure, or else the count."""

    least: Array
    most: Array
    size: Array
    rows: Array

    def at(self, rows: np.ndarray) -> Amounts:
        return Amounts(*(values[rows] for values in self))

    def by(self, codes: np.ndarray) -> Amounts:
        return Amounts(*(np.bincount(codes, values) for values in self))

    def summed(self) -> Amounts:
        return Amounts(*(values.sum(axis=-1) for values in self))


class Sums(NamedTuple):
    """Rows that may be sums, each of the other rows with a ``place`` from ``first`` to ``last``."""

    rows: np.ndarray
    place: np.ndarray
    first: np.ndarray
    last: np.ndarray
    chance: float = 1
    #: Whether their names agree with the arithmetic, and the column whose values they are.
    named: bool = False
    column: str = ""

    @classmethod
    def within(cls, rows: np.ndarray, cells: np.ndarray) -> Sums:
        """Rows that each sum the rest of their cell."""
        return cls(rows, cells, cells[rows], cells[rows])

    @classmethod
    def of_the_rest(cls, found: Mask, chance: float = 1) -> Sums:
        """Rows whose parts could be any of the others."""
        zeros = np.zeros(found.sum(), dtype=int)
        return cls(np.flatnonzero(found), 1 * found, zeros, zeros, chance)

    def only(self, kept: np.ndarray) -> Sums:
        return self._replace(rows=self.rows[kept], first=self.first[kept], last=self.last[kept])

    def parts(self, amounts: Amounts) -> Amounts:
        inside = (self.first <= self.place[self.rows]) & (self.place[self.rows] <= self.last)
        sums = []
        for values in amounts:
            before = np.bincount(self.place + 1, values, self.last.max(initial=0) + 2).cumsum()
            sums.append(before[self.last + 1] - before[self.first] - inside * values[self.rows])
        return Amounts(*sums)


class Match(NamedTuple):
    """Whether rows equal sums, may also hold unassigned events (``near``), or fall ``short``."""

    exact: Mask
    near: Mask
    short: Mask
    chance: Array


def _step(values: Array) -> float:
    """What whole values are multiples of. For fractions, the least gap, which is no less."""
    if (values == np.rint(values)).all() and values.max() < 2**53:
        return max(float(np.gcd.reduce(values.astype(np.int64))), 1)
    ordered = np.unique(np.append(values, 0))
    gaps = np.diff(ordered)
    return gaps[gaps > 1e-9 * ordered[1:]].min()


@lru_cache(maxsize=16)
def _sets(rows: int, length: int) -> np.ndarray:
    """Every set of this many of the rows."""
    return np.array(list(combinations(range(rows), length)))


def _between(ordered: Array, low: Array, high: Array) -> tuple[np.ndarray, np.ndarray]:
    """Where the values that lie strictly between each pair of limits start and end."""
    first = ordered.searchsorted(low, side="right")
    return first, np.maximum(ordered.searchsorted(high), first)


class Units:
    """A list of units, and the searches for sums among them."""

    def __init__(self, amounts: Amounts, has_exposure: bool) -> None:
        if np.ptp(amounts.size) == 0:
            amounts = amounts._replace(size=amounts.least)
            has_exposure = False
        self.amounts = amounts
        self.has_exposure = has_exposure
        self.length = len(amounts.size)
        self.count_step = max(_step(amounts.least * (amounts.least == amounts.most)), 1)
        self.size_step = _step(amounts.size)
        # Where counts follow exposures more closely than chance allows, they add up when those do.
        means = amounts.size * amounts.least.sum() / max(amounts.size.sum(), 1e-100)
        self.dispersion = min(np.mean((amounts.least - means) ** 2 / np.maximum(means, 1)) * 4, 1)

    def compare(self, whole: Amounts, parts: Amounts, spacing: Array) -> Match:
        """Compare rows with sums, if sizes that are unrelated lie ``spacing`` apart."""
        # Counts that share a factor are taken as rounded to it.
        rounding = (self.count_step > 1) * self.count_step * np.sqrt(parts.rows)
        rounding = np.minimum(rounding, whole.most / 2) + 1e-9 * whole.least
        over = whole.least - parts.most - rounding
        short = whole.most < parts.least - rounding
        exact = ~short & (over <= 0)
        near = over <= _UNASSIGNED_SHARE * whole.least + _UNASSIGNED_EVENTS
        window = whole.most - whole.least + parts.most - parts.least + 2 * rounding + 1
        noise = np.sqrt(4 * np.pi * self.dispersion * whole.least) if self.has_exposure else spacing
        chance = np.where(exact, window / np.maximum(noise, window), 1)
        if self.has_exposure:
            # An exposure says nothing if it is blank, or if the parts repeat it, as causes do.
            times = parts.size / np.maximum(whole.size, 1e-100)
            telling = (whole.size > 0) & ((times < 1.5) | (np.abs(times - np.rint(times)) > 1e-9))
            over = telling * (whole.size - parts.size)
            rounding = np.minimum(self.size_step * np.sqrt(parts.rows) / 2, 0.05 * whole.size)
            same = np.abs(over) <= rounding + 1e-6 * whole.size
            window = 2 * np.abs(over) + self.size_step
            chance *= np.where(telling & same, window / np.maximum(spacing, window), 1)
            exact &= same
            short |= -over > rounding + 0.002 * whole.size
            near &= over <= rounding + _UNASSIGNED_SHARE * whole.size
        near &= ~short
        return Match(exact, near, short, np.where(near, chance, 1))

    def search(self, labels: Sequence[np.ndarray]) -> Sums | None:
        """The finding with most rows, and trusted if any is. ``labels`` number other columns."""
        found = [*self.runs(), *self.groups(labels), *self.layers(labels)] or list(self.subsets())
        return min(found, key=lambda sums: (sums.chance >= CERTAIN, -len(sums.rows)), default=None)

    def repeating(self, layer: Amounts, tries: float | Array) -> Array:
        """The chance that each set of rows repeats all the others, once or several times over."""
        rest = Amounts(*map(np.subtract, self.amounts.summed(), layer))
        times = np.clip(np.rint(rest.size / np.maximum(layer.size, 1e-100)), 1, _LAYERS)
        once = Amounts(rest.least / times, rest.most / times, rest.size / times, rest.rows)
        match = self.compare(layer, once, layer.size)
        chance = np.maximum(tries * times**2 * match.chance, CERTAIN * ~match.exact)
        # One row that has exactly the events and the exposure of all the others is always suspect.
        whole_table = match.exact & (layer.rows == 1) & (times == 1) & (rest.rows > 2)
        chance = np.minimum(chance, np.where(whole_table & self.has_exposure, SUSPECT / 2, np.inf))
        return np.where(rest.rows >= 1.5 * times * layer.rows, chance, 1)

    def beyond_luck(self, tried: Sums, rivals: int | np.ndarray = 1) -> Iterator[Sums]:
        """The best of many tries, by Benjamini and Hochberg's rule."""
        whole = self.amounts.at(tried.rows)
        parts = tried.parts(self.amounts)
        spacing = parts.size / np.maximum(np.maximum(parts.rows, rivals), 2)
        # Round sizes add up easily, even in a table of others.
        spacing[whole.size % 100 == 0] *= min(self.size_step / 100, 1)
        match = self.compare(whole, parts, spacing)
        several = parts.rows > 1
        chances = match.chance * max(int(several.sum()), 1)
        ordered = np.sort(chances[several & (match.chance < SUSPECT)])
        passed = ordered[ordered < SUSPECT * np.arange(1, len(ordered) + 1)]
        if len(passed):  # A region with one district is believed only beside others.
            kept = np.where(several, chances <= passed[-1], match.chance < SUSPECT)
            worst = np.maximum(chances, CERTAIN * ~match.exact)[kept].max()
            together = self.repeating(self.amounts.at(tried.rows[kept]).summed(), 1)
            yield tried.only(kept)._replace(chance=min(worst, float(together)))

    def runs(self) -> Iterator[Sums]:
        """Rows that sum those just after them, or those just before them."""
        for place in (np.arange(self.length), np.arange(self.length)[::-1]):
            size = self.amounts.size[place]
            next_two = size[1:] + np.append(size[2:], np.inf)
            fits = (size[:-1] >= 0.97 * next_two) | (size[:-1] == size[1:])
            at = np.flatnonzero(fits & (size[:-1] > 0))
            running = np.cumsum(size)
            last = np.searchsorted(running - size / 2, running[at] + size[at]) - 1
            tried = Sums(place[at], place, at + 1, np.maximum(last, at + 1))
            for sums in self.beyond_luck(tried):
                if len(sums.rows) > 1 or self.length <= _SHORT_TABLE or sums.chance < SUSPECT / 10:
                    yield sums

    def groups(self, labels: Sequence[np.ndarray]) -> Iterator[Sums]:
        """Rows that sum the others with one label, whether or not they have it themselves."""
        for codes in labels:
            order = np.argsort(self.amounts.size)
            sizes = self.amounts.size[order]
            for inside in (True, False):
                wanted = np.bincount(codes, self.amounts.size) / (2 if inside else 1)
                nearest = np.searchsorted(sizes, wanted)[:, None] + np.arange(-1, 2)
                label, side = np.nonzero((nearest >= 0) & (nearest < self.length))
                tried = Sums(order[nearest[label, side]], codes, label, label)
                tried = tried.only((codes[tried.rows] == label) == inside)
                rivals = self.length - np.searchsorted(sizes, wanted[tried.first] / 2)
                yield from self.beyond_luck(tried, rivals)

    def layers(self, labels: Sequence[np.ndarray]) -> Iterator[Sums]:
        """Rows that together repeat the others: all with one label, or some of the largest."""
        for codes in labels:
            chances = self.repeating(self.amounts.by(codes), len(labels) * (codes.max() + 1))
            if chances.min() < SUSPECT:
                yield Sums.of_the_rest(codes == chances.argmin(), chances.min())
        top = np.argpartition(-self.amounts.size, min(_LARGEST, self.length - 1))[:_LARGEST]
        top = top[np.argsort(-self.amounts.size[top], kind="stable")]
        number = np.arange(1, 2 ** len(top))
        chosen = (number[:, None] >> np.arange(len(top))) & 1
        # The likeliest sets are short, or skip few rows.
        skipped = np.log2(number).astype(int) + 1 - chosen.sum(axis=1)
        tries = np.minimum(number, np.bincount(skipped).cumsum()[skipped])
        sets = Amounts(*(chosen @ values for values in self.amounts.at(top)))
        chances = self.repeating(sets, tries * (1 + 4 * np.log(tries)))
        if chances.min() < SUSPECT:
            rows = top[chosen[chances.argmin()] == 1]
            yield Sums.of_the_rest(np.isin(np.arange(self.length), rows), chances.min())

    def subsets(self) -> Iterator[Sums]:
        """A row that sums a few others, wherever they stand. Only a short table can show it."""
        size, tries = self.amounts.size, 0
        for length in range(2, self.length):
            if math.comb(self.length, length) > _SETS:
                return
            sets = _sets(self.length, length)
            sums = self.amounts.at(sets).summed()
            # Each row is tried against the sums of others that are within a quarter of its size.
            low, high = 0.75 * size, 1.25 * size
            order = np.argsort(sums.size)
            ordered = sums.size[order]
            first, last = _between(ordered, low, high)
            own = (low[sets] < sums.size[:, None]) & (sums.size[:, None] < high[sets])
            tries += int((last - first).sum() - own.sum())
            if self.has_exposure:  # Past this, no rounding makes two exposures the same.
                reach = self.size_step * np.sqrt(sums.rows.max()) + 1e-5 * high
                low, high = np.maximum(low, size - reach), np.minimum(high, size + reach)
                first, last = _between(ordered, low, high)
            rows = np.arange(self.length).repeat(last - first)
            which = np.concatenate([np.sort(order[span]) for span in map(slice, first, last)])
            others = (sets[which] != rows[:, None]).all(axis=1)
            rows, which = rows[others], which[others]
            match = self.compare(self.amounts.at(rows), sums.at(which), size[rows] / 2)
            for k in np.flatnonzero(match.exact & (tries * match.chance < SUSPECT)):
                cells = np.isin(np.arange(self.length), [rows[k], *sets[which[k]]])
                yield Sums.within(rows[[k]], 1 * cells)._replace(chance=tries * match.chance[k])
