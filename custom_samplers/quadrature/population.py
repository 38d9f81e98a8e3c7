"""The fitted population of ``lam``: its log density and its median, for each draw of a batch."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from countshrink.common.arrays import Array
from countshrink.common.threads import Run
from countshrink.custom_samplers.numerics.special_kernels import lagrange_matrix
from countshrink.custom_samplers.quadrature.batches import Theta, log_center, take
from countshrink.custom_samplers.quadrature.marginal import SortedUnits
from countshrink.custom_samplers.quadrature.summary_kernels import STEP
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

#: A count this large gives its rate exactly, so its likelihood is the density of the log rate.
_COUNT = 1e30
#: Either side of the typical log rate, the table reaches this many spreads, within these bounds.
_SPREADS, _REACH = 10, (4.0, 12.0)
_QUINTIC = lagrange_matrix(6).T


class Population:
    """The density of ``log lam - origin``, as ``pieces[draw, component, piece, power]``.

    It covers ``left`` to ``right`` around :func:`log_center`.
    """

    def __init__(
        self, hierarchy: Hierarchy, theta: Theta, run: Run, left: float, right: float
    ) -> None:
        reach = np.clip(_SPREADS * hierarchy.spread(theta).max(), *_REACH)
        left = np.clip(left, -120, -reach)
        right = np.clip(right, reach, 120)
        w = STEP * np.arange(np.floor(left / STEP) - 2, np.ceil(right / STEP) + 4)
        y = np.full(len(w), _COUNT)
        center = log_center(hierarchy, theta)
        units = SortedUnits(Observations(y, y, np.ones(len(w)), np.zeros((len(w), 0))))
        self.origin = center + w[2]

        components = len(hierarchy.prior.components(hierarchy.local_params(theta)))
        self.pieces = np.empty((len(center), components, len(w) - 5, 6))

        def part(span: slice) -> None:
            some = take(theta, span)
            s = (np.log(_COUNT) - center[span] - np.log(some["beta"]))[:, None] - w
            table = np.stack(list(units.log_components(hierarchy, some, s)), 1) + np.log(_COUNT)
            pieces = np.matmul(sliding_window_view(table, 6, axis=2), _QUINTIC, self.pieces[span])
            pieces[:, :, [0, -1], 2:] = 0.0
            pieces[:, :, 0, 1] = table[:, :, 3] - table[:, :, 2]

        run(part, len(center), 32)

    def _at(self, w: Array) -> Array:
        """Each component's log weighted density at ``w[draw, component or 1, point]``."""
        draws, parts, size, _ = self.pieces.shape
        cell = np.clip(w / STEP, 0, size - 1).astype(int)
        x = w / STEP - cell
        first_cells = size * np.arange(draws * parts).reshape(draws, parts, 1)
        rows = self.pieces.reshape(-1, 6).take(first_cells + cell, axis=0)
        total = rows[..., 5]
        for power in range(4, -1, -1):
            total = total * x + rows[..., power]
        return total

    def log_median(self) -> Array:
        """The log of the population's median, or the table's right end if it lies beyond."""
        draws, _, size, _ = self.pieces.shape
        mode = STEP * self.pieces[..., 0].argmax(2)[..., None]
        for probe in (0.05, 0.005, 0.005):
            before, here, after = np.split(self._at(mode + probe * np.arange(-1, 2)), 3, axis=2)
            bend = np.maximum((2 * here - before - after) / probe**2, 1.0)
            mode = mode + np.clip((after - before) / (2 * probe * bend), -STEP, STEP)
        # Centre a sinh grid on the narrowest component that has any weight.
        pick = np.where(here - np.log(bend) / 2 > -9, bend, 0.0).argmax(1)[:, :, None]
        centre, scale = (np.take_along_axis(v, pick, 1)[:, 0] for v in (mode, 1 / np.sqrt(bend)))
        first = np.arcsinh(-centre / scale)
        last = np.arcsinh((STEP * size - centre) / scale)
        step = (last - first) / 200
        z = first + step * np.arange(201)
        with np.errstate(over="ignore"):
            density = np.exp(self._at((centre + scale * np.sinh(z))[:, None]))
        mass = density.sum(1) * scale * np.cosh(z) * step
        slopes = np.maximum(self.pieces[:, :, 0, 1] / STEP, 1e-6)
        beyond = density[:, :, 0] / slopes
        below = beyond.sum(1)
        cdf = mass.cumsum(1) - (mass + mass[:, :1]) / 2 - np.gradient(mass, axis=1) / 12
        middle = np.array([np.interp(0.5 - below[j], cdf[j], z[j]) for j in range(draws)])
        # Left of the table the density is exponential, at its heaviest component's rate.
        rate = slopes[np.arange(draws), beyond.argmax(1)]
        further = np.log(np.maximum(2 * below, 1.0)) / rate
        return self.origin + centre[:, 0] + scale[:, 0] * np.sinh(middle) - np.minimum(further, 200)
