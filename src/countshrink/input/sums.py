"""Find rows that equal the sum of other rows, and how often luck would give so close a match.

Each search returns a chance for every row, which is infinite where it found nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from countshrink.models.observations import Array

#: A search reports what luck would give less often than this.
SUSPECT = 0.002
#: However many sums are found, luck is expected to add at most so many units to them.
_MOST_FALSE = 0.2
#: A sum may miss by this share of its exposure, through rounding, and of its events, through those
#: of no known place.
_SIZE_SLACK, _COUNT_SLACK = 0.002, 0.02
#: Computed exposures can lie on a grid that their digits do not show, so a match proves no more.
_LEAST_CHANCE_OF_A_FRACTION = 1e-3
#: How many layers of sums are looked for, and of how many of the largest rows every set is tried.
_LAYERS, _LARGEST = 3, 12


class Amounts(NamedTuple):
    """What adds up, for rows or for sets of them.

    A count lies from ``least`` to ``least + width``, and has no upper end where ``unbounded`` is
    positive. ``size`` is the exposure, or the count if there is none.
    """

    least: Array
    width: Array
    unbounded: Array
    size: Array
    rows: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, exposure: Array | None) -> Amounts:
        least, bounded = np.nan_to_num(lower), np.isfinite(upper)
        size = least if exposure is None else np.nan_to_num(exposure)
        width = np.where(bounded, upper - least, 0)
        return cls(least, width, 1.0 * ~bounded, size, np.ones(len(least)))

    def each(self, change: Callable[[Array], Array]) -> Amounts:
        return Amounts(*map(change, self))

    def at(self, rows: np.ndarray | slice) -> Amounts:
        return self.each(lambda values: values[rows])

    def by(self, codes: np.ndarray) -> Amounts:
        """The sum of each group."""
        return self.each(lambda values: np.bincount(codes, values).astype(float))

    def less(self, other: Amounts) -> Amounts:
        return Amounts(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))


def _step(values: Array) -> float:
    """What all the values are multiples of, or 0 if they are not whole."""
    whole = (values == np.rint(values)).all() and values.max() < 2**53
    return float(np.gcd.reduce(values.astype(np.int64))) if whole else 0.0


class Precision(NamedTuple):
    """How finely a table's counts and sizes are written, and whether it has exposures."""

    count_step: float
    size_step: float
    whole_sizes: bool
    has_exposure: bool

    @classmethod
    def of(cls, amounts: Amounts, has_exposure: bool) -> Precision:
        exact = np.where(amounts.width == 0, amounts.least, 0)
        if not (step := _step(amounts.size)):  # Any grid is at most as wide as the least gap.
            gaps = np.diff(sizes := np.unique(np.append(amounts.size, 0)))
            least_gap = gaps[gaps > 1e-9 * sizes[1:]].min(initial=np.inf)
            return cls(max(_step(exact), 1), least_gap, False, has_exposure)
        return cls(max(_step(exact), 1), step, True, has_exposure)

    def count_chance(self, whole: Amounts, parts: Amounts, spacing: Array | None = None) -> Array:
        """The chance that the counts agree so well, or infinity where they disagree.

        Unless ``spacing`` says how far apart unrelated counts lie, they differ by Poisson noise.
        """
        excess, step = whole.least - parts.least, self.count_step
        over = np.where(parts.unbounded > 0, 0, excess - parts.width)
        under = np.where(whole.unbounded > 0, 0, -excess - whole.width)
        gap = np.maximum(np.maximum(over, under), 0)
        slack = (step > 1) * step * np.sqrt(parts.rows) + 1e-9 * whole.least
        slack = slack + self.has_exposure * _COUNT_SLACK * whole.least
        spacing = np.sqrt(4 * np.pi * whole.least) if spacing is None else spacing
        chance = (2 * gap + whole.width + parts.width + step) / np.maximum(spacing, step)
        chance = np.where(whole.unbounded + parts.unbounded > 0, 1, np.minimum(chance, 1))
        return np.where(gap <= slack, chance, np.inf)

    def size_chance(
        self, whole: Amounts, parts: Amounts, spacing: Array, step: Array | None = None
    ) -> Array:
        """The same for exposures."""
        gap, least = np.abs(whole.size - parts.size), _LEAST_CHANCE_OF_A_FRACTION
        chance = (2 * gap + (self.size_step if step is None else step)) / (spacing + 1e-100)
        chance = np.clip(chance, 0 if self.whole_sizes else least, 1)
        rounding = np.minimum(self.size_step * np.sqrt(parts.rows) / 2, 0.02 * whole.size)
        return np.where(gap <= _SIZE_SLACK * whole.size + rounding, chance, np.inf)

    def chance(
        self, whole: Amounts, parts: Amounts, spacing: Array, step: Array | None = None
    ) -> Array:
        """The chance of so close a match, if unrelated sizes lie ``spacing`` apart."""
        if not self.has_exposure:
            return self.count_chance(whole, parts, spacing)
        return self.size_chance(whole, parts, spacing, step) * self.count_chance(whole, parts)


class _Trials(NamedTuple):
    """Rows that were each compared with one sum, and the chance of each match."""

    rows: np.ndarray
    chances: Array


def _beyond_luck(amounts: Amounts, tried: list[_Trials]) -> Array:
    """Keep the best matches, for as long as luck would seldom give so many as good."""
    found = np.full(len(amounts.size), np.inf)
    trials = sum(len(one.rows) for one in tried)
    for rows, chances in tried:
        np.minimum.at(found, rows, trials * chances)
    best = np.flatnonzero(found <= _MOST_FALSE)
    best = best[np.argsort(found[best], kind="stable")]
    # One coincidence among populations recurs in every period, so each size counts once.
    distinct = found[best[np.sort(np.unique(amounts.size[best], return_index=True)[1])]]
    limit = max(
        (
            by_luck
            for many, by_luck in enumerate(distinct, 1)
            if by_luck <= min(0.05 * many, _MOST_FALSE)
            and many * math.log(by_luck) - math.lgamma(many + 1) < math.log(SUSPECT)
        ),
        default=0,
    )
    return np.where(found <= limit, found, np.inf)


def _runs(amounts: Amounts, precision: Precision) -> Iterator[_Trials]:
    """Compare each row with the rows just after it, and with those just before it."""
    n = len(amounts.size)
    for way in (slice(None), slice(None, None, -1)):
        order, own = np.arange(n)[way], amounts.at(way)
        size, running = own.size, own.each(np.cumsum)
        rows = np.flatnonzero(size[:-2] >= 0.97 * (size[1:-1] + size[2:]))
        rows = rows[own.least[rows] > 0]
        target = running.size[rows] + size[rows]
        last = np.clip(np.searchsorted(running.size, target), rows + 2, n - 1)
        last -= (last > rows + 2) & (target - running.size[last - 1] < running.size[last] - target)
        parts, step = running.at(last).less(running.at(rows)), None
        if precision.whole_sizes:  # Round sizes add up easily, even in a table of others.
            step = 1.0 * np.gcd.reduce(size[[rows, rows + 1, last]].astype(np.int64))
        spacing = np.minimum(parts.size / parts.rows, size[rows] / 2)
        yield _Trials(order[rows], precision.chance(own.at(rows), parts, spacing, step))


def _groups(
    amounts: Amounts, precision: Precision, codes: np.ndarray, order: np.ndarray
) -> Iterator[_Trials]:
    """Compare the rows that share a label with the largest of them, and with the nearest of all.

    ``order`` sorts the rows by size.
    """
    sums = amounts.by(codes)
    sizes, largest = amounts.size[order], np.zeros(len(sums.size), int)
    largest[codes[order]] = order
    rows = largest[(sums.rows > 2) & (sums.least > 0)]
    whole = amounts.at(rows)
    yield _Trials(rows, precision.chance(whole, sums.at(codes[rows]).less(whole), whole.size / 2))
    labels = np.flatnonzero((sums.rows > 1) & (sums.least > 0) & (sums.size < 1.03 * sizes[-1]))
    sums = sums.at(labels)
    above = np.clip(np.searchsorted(sizes, sums.size), 1, len(sizes) - 1)
    rows = order[above - (sums.size - sizes[above - 1] < sizes[above] - sums.size)]
    rivals = np.maximum(len(sizes) - np.searchsorted(sizes, sums.size / 2), 1)
    chances = precision.chance(amounts.at(rows), sums, sums.size / 2 / rivals)
    yield _Trials(rows, np.where(codes[rows] != labels, chances, np.inf))


def _layer(amounts: Amounts, precision: Precision, labels: Sequence[np.ndarray]) -> Array:
    """The set of large rows that most surely repeats the others, once or several times over.

    It is all the rows with one label, or any set of the largest rows.
    """
    found, total = np.full(len(amounts.size), np.inf), amounts.each(np.sum)
    top = np.argpartition(-amounts.size, min(_LARGEST, len(found) - 1))[:_LARGEST]
    top = top[np.argsort(-amounts.size[top], kind="stable")]
    subsets = np.arange(1, 2 ** len(top))
    members = (subsets[:, None] >> np.arange(len(top))) & 1 == 1
    # The number of sets that were tried to reach each one.
    searches: list[tuple[Amounts, Array, np.ndarray | None]] = [
        (amounts.at(top).each(lambda values: members @ values), 1.0 * subsets, None)
    ]
    for codes in labels:
        searches.append((amounts.by(codes), np.array(len(labels) * (codes.max() + 1.0)), codes))
    least, chosen = SUSPECT, None
    for sets, tried, own_codes in searches:
        rest = total.less(sets)
        times = np.clip(np.rint(rest.size / (sets.size + 1e-100)), 1, _LAYERS)
        parts = rest._replace(
            least=rest.least / times, width=rest.width / times, size=rest.size / times
        )
        # One row that sums the rest is by far the commonest, so it needs the least evidence.
        rarity = np.where(sets.rows > 1, np.maximum(times**2, _LAYERS), times**2)
        by_luck = rarity * tried * (1 + np.log(tried)) * precision.chance(sets, parts, sets.size)
        by_luck[(rest.rows < 1.5 * times * sets.rows) | (sets.least == 0)] = np.inf
        if by_luck[best := by_luck.argmin()] < least:
            least = by_luck[best]
            chosen = top[members[best]] if own_codes is None else own_codes == best
    if chosen is not None:
        found[chosen] = least
    return found


def nested(amounts: Amounts, has_exposure: bool, labels: Sequence[np.ndarray]) -> Array:
    """Sums among the rows, such as regions and a nation among districts.

    ``labels`` number the values of other columns, which may say what a row is, or what it lies in.
    """
    if has_exposure and np.ptp(amounts.size) == 0:
        amounts, has_exposure = amounts._replace(size=amounts.least), False
    found, precision = np.full(len(amounts.size), np.inf), Precision.of(amounts, has_exposure)
    for _ in range(_LAYERS + 1):
        if len(left := np.flatnonzero(np.isinf(found))) < 3:
            break
        own, own_labels = amounts.at(left), [codes[left] for codes in labels]
        order = np.argsort(own.size) if labels else left
        groups = [one for codes in own_labels for one in _groups(own, precision, codes, order)]
        searches = [_beyond_luck(own, list(_runs(own, precision))), _beyond_luck(own, groups)]
        found[left] = np.min([*searches, _layer(own, precision, own_labels)], axis=0)
        if np.isinf(found[left]).all():
            break
    return found


class Level(NamedTuple):
    """The rows of a level that sums the others, its chance, and whether it does so everywhere."""

    rows: np.ndarray
    chance: float
    everywhere: bool


def summing_level(
    amounts: Amounts, has_exposure: bool, levels: np.ndarray, groups: np.ndarray
) -> Level | None:
    """The level that sums the others in each group, as "Both" does the sexes in each county.

    Its exposure is the sum of theirs, or the one that they all repeat.
    """
    rest, precision = amounts.by(groups).at(groups).less(amounts), Precision.of(amounts, False)
    chances, compared = precision.count_chance(amounts, rest), rest.rows > 0
    exact = compared
    if has_exposure:
        repeats = np.isclose(amounts.size * rest.rows, rest.size, rtol=1e-9, atol=0)
        summed = precision._replace(has_exposure=True)
        by_size = summed.size_chance(amounts, rest, amounts.size)
        matched = np.flatnonzero(np.isfinite(by_size))
        # Sizes that recur are no new evidence.
        again = np.delete(matched, np.unique(amounts.size[matched], return_index=True)[1])
        by_size[again] = 1
        by_count = summed.count_chance(amounts, rest)
        # Events of no known level, such as of unknown sex, are in the total alone.
        more = (
            np.isinf(by_count)
            & (rest.least < amounts.least)
            & (amounts.least < 1.5 * rest.least + 3)
        )
        chances = np.where(repeats, chances, by_size * np.where(more, 1, by_count))
        exact = repeats | ~more
    telling = (rest.rows > 1) & (amounts.least + rest.least > 0)
    agrees = np.isfinite(chances)
    evidence = np.bincount(levels, np.log(np.where(agrees & telling, chances, 1)))
    hits, trials = (np.bincount(levels, mask) for mask in (agrees & telling, telling))
    # The misses could have been any of the groups, and this bounds the number of ways.
    misses = trials - hits
    evidence += misses * (1 + np.log((trials + 1e-9) / (misses + 1e-9)))
    evidence[2 * hits <= trials] = 0
    best = int(evidence.argmin())
    if (chance := len(evidence) * math.exp(evidence[best])) >= SUSPECT:
        return None
    rows = (levels == best) & compared
    return Level(rows, chance, bool((agrees & exact)[rows].all()))
