"""Average over the families of populations and their parameters: a median, and rows' chances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.calibration import importance
from countshrink.calibration.borrowing import Hints
from countshrink.calibration.evidence import Evidence
from countshrink.calibration.families import Family, Shape
from countshrink.calibration.population import Tail
from countshrink.calibration.proportions import BinomialEvidence
from countshrink.common.arrays import Array
from countshrink.common.threads import Run, in_turn, run_all

_NO_ATOM, _ATOM, _ATOM_BETWEEN = Shape(()), Shape((0.0,)), Shape((0.0,), two_sided=True)
#: The prior chance of each shape of population.
_SHAPES = {_NO_ATOM: 0.55, _ATOM: 0.25, _ATOM_BETWEEN: 0.2}
#: Beside those, the weight of an atom at a threshold other than 1: alone, and with the first.
_AT_THRESHOLD, _AT_BOTH = 50.0, 20.0
#: An average takes about this many draws, from a sample with so many effective ones.
_DRAWS, _EFFECTIVE = 64, 80
#: Past this many rows, a quarter of the draws serve, and rows that are all but equal are pooled.
_MANY, _FINENESS = 1000, 5
#: The quantiles that stand for a population.
_PROBS = (np.arange(60) + 0.5) / 60
#: Arrays of this many numbers stay in the processor's cache.
_BATCH = 32_000


class ListedRows(NamedTuple):
    """Rows, the variance of each one's log size, and the least count that could be listed."""

    rows: Evidence
    variance: Array
    truncated: int

    @property
    def mostly_events(self) -> bool:
        """Whether failures are the rarer outcome.

        They are then counted in place of the events. So a table and its mirror image share their
        Monte Carlo error, and have one list.
        """
        rows = self.rows
        if self.truncated or not isinstance(rows, BinomialEvidence):
            return False
        return bool((rows.lower + rows.upper).sum() > rows.trials.sum())

    @property
    def mirrored(self) -> ListedRows:
        """With the failures counted."""
        assert isinstance(self.rows, BinomialEvidence)
        return self._replace(rows=self.rows.mirrored)


@dataclass(frozen=True)
class Calibration:
    """Draws of each family's parameters, as many as its posterior probability earns."""

    draws: dict[Family, Array]
    centre: float
    hint_mean: float
    of_failures: bool = False

    @classmethod
    def of(cls, table: ListedRows, origin_error: float, offset: float) -> Calibration:
        """``offset`` is the log of the threshold, where units may lie exactly, as at the origin."""
        if table.mostly_events:
            return replace(cls.of(table.mirrored, origin_error, -offset), of_failures=True)
        at_threshold = {
            Shape((offset,), group_beyond=True): _AT_THRESHOLD,
            Shape((0.0, offset)): _AT_BOTH,
        }
        return _fit(table, _SHAPES | at_threshold if offset else _SHAPES, origin_error)

    def chance_beyond(self, table: ListedRows, offset: float, high: bool) -> Array:
        """Each row's chance of a log ratio that passes ``offset``, upward if ``high``."""
        if self.of_failures:
            table, offset, high = table.mirrored, -offset, not high
        rows = table.rows.blurred(table.variance)
        rows = replace(rows, hint=rows.hint - self.hint_mean)
        place = np.arange(len(rows))
        step = 1
        if len(rows) > _MANY:
            rows, place = rows.pooled(_FINENESS)
            step = 4
        weights = [len(points) for points in self.draws.values()]
        parts = []
        for start in range(0, len(rows), _MANY):
            some = rows[start : start + _MANY]
            tail = Tail(self.centre, some)
            chances = [
                family.at(points[::step], some.hints)
                .chance_beyond(some, tail, offset, high)
                .mean(0)
                for family, points in self.draws.items()
            ]
            parts.append(np.average(chances, axis=0, weights=weights))
        return np.concatenate(parts)[place].clip(0, 1)


def log_median(table: ListedRows, run: Run = in_turn) -> float:
    """The log of the median ratio.

    The population gives it where counts are small, and the rows themselves where they are large:
    it is the median of all the rows' posteriors together, each within the fitted population.
    """
    if table.mostly_events:
        return -log_median(table.mirrored, run)
    found = _fit(table, {shape: _SHAPES[shape] for shape in (_NO_ATOM, _ATOM)}, np.inf, run)
    parts = [
        family.at(points[::4], Hints.none(1)).log_quantiles(table.rows, found.centre, _PROBS)
        for family, points in found.draws.items()
    ]
    quantiles = np.median(np.concatenate(parts), axis=0)
    shares = np.full(len(_PROBS), 1 / len(_PROBS))
    if not table.truncated:  # Rows that were listed for their counts are not typical.
        rows = table.rows.blurred(table.variance).pooled()[0]
        posteriors = special.softmax(rows.log_chance_at(quantiles[:, None]), axis=0)
        shares = posteriors @ rows.weight / rows.weight.sum()
    return float(np.interp(0.5, shares.cumsum() - shares / 2, quantiles))


def _fit(
    table: ListedRows, shapes: dict[Shape, float], origin_error: float, run: Run = in_turn
) -> Calibration:
    hint_mean = float(table.rows.hint.mean())
    hint_sd = float(table.rows.hint.std())
    rows = replace(table.rows, hint=table.rows.hint - hint_mean)
    pooled = rows.blurred(table.variance).pooled()[0]
    centre = float(np.log(pooled.robust_ratio()))
    if table.truncated:
        pooled += rows.listing(table.truncated).pooled()[0]
    families = [Family(shape, centre, origin_error, hint_sd) for shape in shapes]
    tail = Tail(centre, pooled)
    enough = _EFFECTIVE / (4 if len(rows) > _MANY else 1)
    samples = run_all(run, [partial(_sample, family, pooled, tail, enough) for family in families])
    log_odds = np.log([*shapes.values()]) + [one.log_evidence for one in samples]
    counts = np.rint(_DRAWS * special.softmax(log_odds)).astype(int)
    kept = zip(families, samples, counts, strict=True)
    draws = {family: one.resampled(count) for family, one, count in kept if count}
    return Calibration(draws, centre, hint_mean)


def _sample(family: Family, rows: Evidence, tail: Tail, enough: float) -> importance.WeightedSample:
    def log_likelihood(points: Array) -> Array:
        batches = np.array_split(points, min(len(points) * len(rows) // _BATCH + 1, len(points)))
        return np.concatenate(
            [family.at(batch, rows.hints).log_likelihood(rows, tail) for batch in batches]
        )

    return importance.sample(log_likelihood, family.size, enough)
