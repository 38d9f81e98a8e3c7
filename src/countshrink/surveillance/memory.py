"""Memory of recent counts, as the covariates of a forecast.

Each is the log of a faded count over a faded usual count: the unit's own, or the whole table's.
With trials, the same for the failures is taken from it.
To fade is to take an exponentially weighted mean of earlier periods.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.scatter import mean_count
from countshrink.surveillance.course import Course

#: The share of a faded count that is kept from one period to the next.
_KEPT = np.array([0.2, 0.9])
#: Added to both, so that a ratio of small counts stays near 1.
_CUSHION = 0.1


def _log_ratios(faded: Array) -> Array:
    logs = np.log((faded[..., :1] + _CUSHION) / (faded[..., 1:] + _CUSHION))
    return logs[..., 0, :, :] - logs[..., 1:, :, :].sum(-3)


class Memory:
    """What is remembered of ``units``, under each of some draws of the usual counts.

    ``step`` is the length of a period. The whole table's counts are covariates too if ``shared``.
    There are two ``sides`` with trials, the events and the failures, and otherwise one.
    """

    def __init__(self, units: int, draws: int, step: float, shared: bool, sides: int) -> None:
        self.step, self.shared = step, shared
        #: The last period that has been taken in.
        self.position = -np.inf
        #: For each unit, side and speed, the faded count, and then each draw's faded usual count.
        self._faded = np.zeros((units, sides, len(_KEPT), 1 + draws))

    @property
    def size(self) -> int:
        """The number of covariates."""
        return (1 + self.shared) * len(_KEPT)

    def _at(self, position: float) -> Array:
        periods = (position - self.position) / self.step if position > self.position else 0
        return self._faded * (_KEPT**periods)[:, None]

    def after(self, period: Course) -> Memory:
        """The memory with one more period. A unit that the fit lacks is not remembered."""
        known = period.unit < len(self._faded)
        events = np.vstack([period.midpoint, mean_count(period.usual, period.trials)])
        sides = [events] if period.trials is None else [events, period.trials - events]
        counts = np.transpose(sides, (2, 0, 1))[known]
        later = copy(self)
        later.position = period.position[0]
        later._faded = self._at(later.position)
        later._faded[period.unit[known]] += (1 - _KEPT)[:, None] * counts[:, :, None]
        return later

    def covariates(self, units: np.ndarray, position: float) -> Array:
        """As they stand at a position, shaped (draw, unit, covariate)."""
        faded = self._at(position)
        known = (units < len(faded))[:, None, None]
        parts = [_log_ratios(faded.take(units, axis=0, mode="clip")) * known]
        if self.shared:
            parts.append(np.broadcast_to(_log_ratios(faded.sum(0)), parts[0].shape))
        return np.concatenate(parts, axis=1).transpose(2, 0, 1)


def by_period(course: Course) -> Iterator[np.ndarray]:
    """The rows of each period in turn."""
    order = np.argsort(course.position, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(course.position[order])) + 1))


def remembered(course: Course, memory: Memory, horizon: float) -> Array:
    """Each row's covariates ``horizon`` periods before it. ``memory`` starts empty."""
    X = np.zeros((*course.usual.shape, memory.size))
    waiting = list(by_period(course))[::-1]
    for rows in by_period(course):
        origin = course.position[rows[0]] - (horizon - 1e-6) * memory.step
        while course.position[waiting[-1][0]] <= origin:
            memory = memory.after(course[waiting.pop()])
        X[:, rows] = memory.covariates(course.unit[rows], origin)
    return X
