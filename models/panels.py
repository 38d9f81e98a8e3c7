"""A distribution function and its inverse, from a density that has exponential tails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from countshrink.models.ops import Ops

_PANELS = 96
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NEWTON_STEPS = 8


class Panels:
    """Gauss's rule on even panels from ``left`` to ``right``, beyond which the log is a line.

    ``log_kernel`` is the log density, up to a constant, and falls at ``rate`` in both tails. It and
    the ends have two trailing axes of length 1, for the panels and their points.
    """

    def __init__(
        self, log_kernel: Callable[[Any], Any], left: Any, right: Any, rate: float, xp: Ops
    ) -> None:
        self.log_kernel = log_kernel
        self.left, self.right = left, right
        self.rate = rate
        self.xp = xp
        self.width = (right - left) / _PANELS
        self.starts = left + self.width * np.arange(float(_PANELS))[:, None]
        self.top = log_kernel(self.starts).max(-2, keepdims=True)
        self.masses = self._between(self.starts, self.starts + self.width)
        self.left_tail = self._density(left) / rate
        self.right_tail = self._density(right) / rate
        self.total = self.left_tail + self._over_panels(self.masses) + self.right_tail

    @staticmethod
    def _over_panels(values: Any) -> Any:
        return values.sum(-2, keepdims=True)

    def _density(self, t: Any) -> Any:
        return self.xp.exp(self.log_kernel(t) - self.top)

    def _between(self, low: Any, high: Any) -> Any:
        half = (high - low) / 2
        return half * (_WEIGHTS * self._density(low + half * (1 + _POINTS))).sum(-1, keepdims=True)

    def _after(self, passed: Any) -> tuple[Any, Any]:
        """Where the panels that have been ``passed`` end, and the mass below that."""
        start = self.left + self.width * self._over_panels(passed)
        return start, self.left_tail + self._over_panels(passed * self.masses)

    def log_cdf(self, t: Any) -> Any:
        """The log of the distribution function."""
        xp = self.xp
        t = xp.asarray(t)[..., None, None]
        inside = xp.clip(t, self.left, self.right)
        start, below = self._after(self.starts + self.width < inside)
        beyond = -self.right_tail * xp.expm1(-self.rate * xp.maximum(t - self.right, 0.0))
        log_mass = xp.log(below + self._between(start, inside) + beyond)
        before = self.rate * xp.minimum(t - self.left, 0.0)
        return xp.minimum(log_mass + before - xp.log(self.total), 0.0)[..., 0, 0]

    def quantile(self, level: Any) -> Any:
        """The inverse of the distribution function."""
        xp = self.xp
        level = xp.asarray(level)[..., None, None]
        wanted = xp.clip(level * self.total, self.left_tail, self.total - self.right_tail)
        passed = self.left_tail + xp.cumsum(self.masses, axis=-2) < wanted
        start, below = self._after(passed)
        t = start + self.width / 2
        for _ in range(_NEWTON_STEPS):
            mass = below + self._between(start, t)
            step = xp.log(wanted / mass) * mass / self._density(t)
            t = xp.clip(t + step, start, start + self.width)
        in_left = self.left + xp.log(level * self.total / self.left_tail) / self.rate
        in_right = self.right - xp.log((1 - level) * self.total / self.right_tail) / self.rate
        t = xp.where(in_left < self.left, in_left, xp.where(in_right > self.right, in_right, t))
        return t[..., 0, 0]
