"""Find a density's modes and their curvature, by Newton's method on batches of differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array

#: No direction is taken to be wider than this, however flat the density is along it.
_WIDEST = 3.0
_DIFFERENCE = 0.05
_LONG_STEPS = np.array([3.0, 1.5, 1.0, 0.5])[:, None]
_SHORT_STEPS = np.array([0.2, 0.05, 0.01, 1e-3, 1e-5])[:, None]


class Mode(NamedTuple):
    """A normal approximation: the covariance is ``root @ root.T``."""

    mean: Array
    root: Array
    log_posterior: float

    @property
    def log_mass(self) -> float:
        """The log of its integral, less a constant that depends on the dimension alone."""
        return self.log_posterior + float(np.linalg.slogdet(self.root)[1])


def find_mode(
    log_density: Callable[[Array], Array],
    start: Array,
    root: Array | None = None,
    is_known: Callable[[Array, float], bool] = lambda point, log_posterior: False,
) -> Mode:
    """Climb from ``start`` to a mode, or to a point that ``is_known`` and so needs no more work.

    Differences are taken along the latest approximation's own axes.
    """
    size = len(start)
    root = 0.1 * np.eye(size) if root is None else root
    eye = np.eye(size)
    (i, j) = np.triu_indices(size, 1)
    stencil = _DIFFERENCE * np.concatenate([eye, -eye, eye[i] + eye[j]])
    point = start
    log_posterior = float(log_density(start[None])[0])
    for _ in range(60):
        rise = log_density(point + stencil @ root.T) - log_posterior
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
        root = axes / np.sqrt(curvature)
        step = axes @ (gradient / curvature)
        step *= min(1.0, _WIDEST / (np.abs(step).max() + 1e-300))
        trials = point + _LONG_STEPS * step
        log_posteriors = log_density(trials)
        if log_posteriors[:-1].max() <= max(log_posteriors[-1], log_posterior):
            shorter = point + _SHORT_STEPS * step
            trials = np.vstack([trials, shorter])
            log_posteriors = np.append(log_posteriors, log_density(shorter))
        gain = log_posteriors.max() - log_posterior
        if gain > 0:
            point = trials[log_posteriors.argmax()]
            log_posterior = float(log_posteriors.max())
        settled = gain < 0.05 and 0.1 < curvature.min() <= curvature.max() < 10
        if settled or is_known(point, log_posterior):
            break
    return Mode(point, root, log_posterior)


def _settle(log_density: Callable[[Array], Array], point: Array, root: Array) -> Mode | None:
    """Climb along the columns of ``root``, which are taken to be the density's own axes."""
    stencil = _DIFFERENCE * np.concatenate([np.zeros((1, len(point))), root.T, -root.T])
    for _ in range(8):
        log_posteriors = log_density(point + stencil)
        if not np.isfinite(log_posteriors).all():
            return None
        up, down = np.split(log_posteriors[1:] - log_posteriors[0], 2)
        scale = 1 / np.sqrt(np.clip(-(up + down) / _DIFFERENCE**2, 0.5, 1e6))
        step = (up - down) / (2 * _DIFFERENCE) * scale
        move = root @ (scale * step)
        point = point + move / max(1.0, np.abs(move).max())
        if step @ step < 0.5:
            return Mode(point, root * scale, float(log_posteriors[0] + step @ step / 2))
    return None


def _across(log_density: Callable[[Array], Array], point: Array, root: Array) -> Mode | None:
    """The mode with the first coordinate held, with its curvature measured afresh."""
    if not np.isfinite(log_density(point[None])[0]):
        return None
    found = find_mode(lambda z: log_density(np.insert(z, 0, point[0], axis=1)), point[1:], root[1:])
    return Mode(
        np.append(point[0], found.mean), np.insert(found.root, 0, 0, axis=0), found.log_posterior
    )


def follow_ridge(log_density: Callable[[Array], Array], mode: Mode, floor: float) -> list[Mode]:
    """Normal approximations along the first coordinate, while the ridge stays above ``floor``.

    A ridge can be flat for many times the width that the curvature at its top suggests. It bends
    near zero, and straightens exponentially on either side.
    """
    lower = np.linalg.cholesky(mode.root @ mode.root.T)
    pieces = []
    for direction in (-1.0, 1.0):
        last = Mode(mode.mean, lower[:, 1:], mode.log_posterior)
        slope = lower[:, 0] / lower[0, 0]
        for _ in range(16):
            length = min(0.8 + 0.15 * abs(last.mean[0]), 2.0)
            outward = direction * last.mean[0] > 1
            if outward:
                slope[1:] *= np.exp(-length / 2)
            # A fresh curvature costs the square of the dimension, so spend it where it changes.
            climb = _across if abs(last.mean[0]) < 3 and 4 < len(slope) < 14 else _settle
            found = climb(log_density, last.mean + direction * length * slope, last.root)
            if found is None or found.log_posterior < floor:
                break
            slope = (found.mean - last.mean) / (direction * length)
            last = found
            if outward:
                slope[1:] *= np.exp(-length / 2)
            pieces.append(found._replace(root=np.column_stack([0.6 * length * slope, found.root])))
    return pieces
