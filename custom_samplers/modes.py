"""Find a density's modes and their curvature, by Newton's method on batches of differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countshrink.models.observations import Array

#: No direction is taken to be wider than this, however flat the density is along it.
_WIDEST = 3.0
_DIFFERENCE = 0.05
_STEP_SIZES = np.array([3.0, 1.5, 1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-5])


class Mode(NamedTuple):
    """A normal approximation: the covariance is ``root @ root.T``."""

    mean: Array
    root: Array
    height: float


def find_mode(
    log_density: Callable[[Array], Array], start: Array, root: Array | None = None
) -> Mode:
    """Climb from ``start``. Differences are taken along the latest approximation's own axes."""
    size = len(start)
    root = 0.1 * np.eye(size) if root is None else root
    eye, (i, j) = np.eye(size), np.triu_indices(size, 1)
    stencil = _DIFFERENCE * np.concatenate([eye, -eye, eye[i] + eye[j]])
    point, height = start, float(log_density(start[None])[0])
    for _ in range(60):
        rise = log_density(point + stencil @ root.T) - height
        if not np.isfinite(rise).all():
            root = root / 4
            continue
        up, down, both = np.split(rise, [size, 2 * size])
        hessian = np.diag(up + down)
        hessian[i, j] = hessian[j, i] = both - up[i] - up[j]
        curvature, axes = np.linalg.eigh(-hessian / _DIFFERENCE**2)
        gradient = axes.T @ (up - down) / (2 * _DIFFERENCE)
        axes = root @ axes
        curvature = np.maximum(np.abs(curvature), (axes**2).sum(0) / _WIDEST**2)
        root, step = axes / np.sqrt(curvature), axes @ (gradient / curvature)
        step *= min(1.0, _WIDEST / (np.abs(step).max() + 1e-300))
        trials = point + _STEP_SIZES[:, None] * step
        heights = log_density(trials)
        gain = heights.max() - height
        if gain > 0:
            point, height = trials[heights.argmax()], float(heights.max())
        if gain < 0.05 and 0.1 < curvature.min() <= curvature.max() < 10:
            break
    return Mode(point, root, height)
