"""Populations of ratios: atoms where units are exactly alike, gamma bulks, and a wide tail."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countshrink.calibration.evidence import Evidence
from countshrink.common.arrays import Array

#: The tail is a fixed mixture of gammas. Most of it lies from 2 to 20 times the centre.
_TAIL = np.array(
    [  # log mean, shape, percent
        *([-14, 1, 0.5], [-8, 1, 0.5], [-4, 1, 1], [-2, 1, 4], [0, 1, 6]),
        *([1.2, 4, 35], [2, 4, 30], [2.8, 4, 10]),
        *([4, 1, 6], [7, 1, 3], [11, 1, 2], [17, 1, 1], [26, 1, 0.5], [40, 1, 0.5]),
    ]
)


class Bulk(NamedTuple):
    """A gamma distribution of ratios, and the share of units that it holds."""

    share: Array
    shape: Array
    log_mean: Array

    def log_chance(self, rows: Evidence) -> Array:
        return rows.log_chance_under(self.shape, self.log_mean)

    def below(self, rows: Evidence, log_ratio: Array) -> Array:
        return rows.share_below(self.shape, self.log_mean, log_ratio)


class Atom(NamedTuple):
    """Units whose log ratio is exactly ``offset`` from the population's origin."""

    share: Array
    offset: float


def _tail_gammas(centre: float, rows: Evidence) -> Bulk:
    table = np.vstack([_TAIL * [side, 1, 0.5] for side in (1, -1)]) if rows.two_sided else _TAIL
    log_means, shapes, percents = table.T[:, :, None]
    return Bulk(percents / 100, shapes, centre + log_means)


class Tail:
    """The tail's gammas around a centre, and what they say of some rows."""

    def __init__(self, centre: float, rows: Evidence) -> None:
        self.rows = rows
        self.gammas = _tail_gammas(centre, rows)
        self._joint = np.log(self.gammas.share) + self.gammas.log_chance(rows)
        self.log_chance = np.logaddexp.reduce(self._joint)

    def chance_beyond(self, log_limit: Array, high: bool) -> Array:
        """Each row's posterior chance of passing a limit, if it is in the tail."""
        each = self.rows.chance_beyond(self.gammas.shape, self.gammas.log_mean, log_limit, high)
        return (np.exp(self._joint - self.log_chance) * each).sum(0)


@dataclass(frozen=True)
class Populations:
    """One population for each of a batch of draws. Arrays are shaped (draw, 1 or row)."""

    origin: Array
    atoms: list[Atom]
    bulks: list[Bulk]
    tail_share: Array

    def _joint(self, rows: Evidence, tail: Tail) -> Iterator[Array]:
        """Each atom's and bulk's share times its chance of the count, over the tail's chance."""
        chances = [rows.log_chance_at(self.origin + atom.offset) for atom in self.atoms]
        chances += [bulk.log_chance(rows) for bulk in self.bulks]
        shares = [atom.share for atom in self.atoms] + [bulk.share for bulk in self.bulks]
        for share, log_chance in zip(shares, chances, strict=True):
            # Single precision is ample for these ratios, and several times as quick.
            log_ratio = (log_chance - tail.log_chance).clip(-60, 60).astype(np.float32)
            yield share.astype(np.float32) * np.exp(log_ratio)

    def log_likelihood(self, rows: Evidence, tail: Tail) -> Array:
        """For each draw, less the tail's own."""
        return (
            np.log(sum(self._joint(rows, tail), self.tail_share.astype(np.float32))) @ rows.weight
        )

    def chance_beyond(self, rows: Evidence, tail: Tail, offset: float, high: bool) -> Array:
        """For each draw, each row's chance of a log ratio beyond ``offset`` from the origin."""
        limit = self.origin + offset
        joint = list(self._joint(rows, tail))
        passes: list[Array | bool] = [
            atom.offset > offset if high else atom.offset < offset for atom in self.atoms
        ]
        passes += [
            rows.chance_beyond(bulk.shape, bulk.log_mean, limit, high) for bulk in self.bulks
        ]
        passing = self.tail_share * tail.chance_beyond(limit.mean(0), high)
        for part, chance in zip(joint, passes, strict=True):
            passing = passing + part * chance
        return passing / sum(joint, self.tail_share)

    def log_quantiles(self, rows: Evidence, centre: float, probs: Array) -> Array:
        """Shaped (draw, prob), by bisection."""
        gammas = _tail_gammas(centre, rows)
        grid = centre + np.linspace(-16, 16, 129)
        tail = gammas.below(rows, grid).T @ gammas.share[:, 0]
        low, high = (np.full((len(self.origin), len(probs)), end) for end in grid[[0, -1]])
        for _ in range(26):
            middle = (low + high) / 2
            below = self.tail_share * np.interp(middle, grid, tail)
            below += sum(bulk.share * bulk.below(rows, middle) for bulk in self.bulks)
            below += sum(atom.share * (self.origin + atom.offset <= middle) for atom in self.atoms)
            short = below < probs
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        return (low + high) / 2
