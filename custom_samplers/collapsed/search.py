"""Search the collapsed posterior for every mode that holds weight.

A mixture prior has a mode for each cluster of rates that it could take for its bulk. Chains do not
cross between them, so R-hat cannot show that one was missed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.common import memory
from countshrink.common.arrays import Array
from countshrink.custom_samplers.collapsed.clusters import find_clusters
from countshrink.custom_samplers.collapsed.likelihood import (
    OnLattice,
    OnSurface,
    TotalLikelihood,
    WeightedSum,
)
from countshrink.custom_samplers.collapsed.modes import Mode, find_mode, follow_ridge
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.custom_samplers.quadrature.batches import Theta, take
from countshrink.custom_samplers.quadrature.surfaces import suits_surfaces
from countshrink.errors import InputError
from countshrink.models.observations import Observations

#: A part of the posterior this far below the top, in logarithms, holds no weight.
DEPTH = 9.0
_LATTICE_FROM, _LATTICE_WITH_COVARIATES_FROM = 1_000, 20_000
#: How many units are searched first, where there are covariates.
_PILOT = 5_000
#: How far a lattice's or a surface's log likelihood may vary from the units' own, around a mode.
_SHORTCUT_TOLERANCE = 0.01
#: That tolerance holds to this depth below the top, and then grows with the depth's square.
_NEAR = 12.0
#: The weight of an error that all points share. A sound lattice's varies by a larger share of it.
_SHARED_ERROR = 0.01
#: Points within this many deviations of a mode belong to it.
_SAME = 2.0
#: A point within this many, and no more than this much higher, is at that mode's top.
_AT_TOP, _SLIGHT_RISE = 0.5, 0.1
#: A cluster's start may lie below its own mode by this much, and by this much more for each unit.
_SHORTFALL, _SHORTFALL_PER_UNIT = 10.0, 0.15
#: A tail with more of the units, or a bulk with a smaller shape, is a sign of groups.
_SMALL_TAIL, _WIDE_SHAPE = 0.08, 0.8
#: The rough model places a cluster badly once its log rates deviate by more than this.
_WIDE_DEVIATION = 0.5
#: The values of ``alpha / gamma`` at which a cluster's spread is shared out between the two.
_SHAPE_RATIOS = np.exp([-2.5, 0.0, 2.5])
#: Where the way from a start to a known mode is checked for a valley.
_WAY = np.array([0.1, 0.3, 0.6, 1.0])[:, None]

#: A surface's range is that of this many points around each mode, which has this share beyond them.
_OUTPOSTS, _LEFT_OUT = 100, 1e-4

#: A mode, and then any normal approximations along its ridge.
Peak = list[Mode]


class Search(NamedTuple):
    """The peaks, and the exact likelihood, for which the target may now hold a short cut."""

    peaks: list[Peak]
    exact: TotalLikelihood


class _Start(NamedTuple):
    """A point to climb from, its log density, and whether its cluster is wide."""

    z: Array
    log_posterior: float
    wide: bool


def _top(peaks: list[Peak]) -> float:
    return max(mode.log_posterior for peak in peaks for mode in peak)


def _floor(peaks: list[Peak], mode: Mode) -> float:
    """The least log density at which a mode this wide holds weight. A wide one can lie lower."""
    heaviest = max(other.log_mass for other in [mode, *(peak[0] for peak in peaks)])
    log_volume = mode.log_mass - mode.log_posterior
    return min(max(_top(peaks), mode.log_posterior), heaviest - log_volume) - DEPTH


def _nearest(peaks: list[Peak], z: Array) -> tuple[Mode, float]:
    """The approximation that is fewest of its own deviations from ``z``, and how many."""
    modes = [mode for peak in peaks for mode in peak]
    gaps = z - np.array([mode.mean for mode in modes])
    standard = np.linalg.solve(np.array([mode.root for mode in modes]), gaps[..., None])
    distances = np.linalg.norm(standard[..., 0], axis=1)
    return modes[distances.argmin()], float(distances.min())


def _forks(target: Target) -> bool:
    """Leverage forks a mixture's ridge: a unit is in the tail, or the coefficients fit it."""
    return target.size > target.hyperparameters and target.mixture


def _climb(target: Target, peaks: list[Peak], start: Array, root: Array | None) -> None:
    """Climb from ``start``, and add the peak if it is new and holds weight."""
    # Another's ridge may pass close by, so only the modes themselves count as having been found.
    found = [peak[:1] for peak in peaks]

    def is_known(z: Array, log_posterior: float) -> bool:
        nearest, distance = _nearest(found, z)
        return distance < _AT_TOP and log_posterior < nearest.log_posterior + _SLIGHT_RISE

    mode = find_mode(target, start, root, is_known)
    floor = _floor(peaks, mode)
    nearest, distance = _nearest(found, mode.mean)
    # A climb can stop where a ridge forks, close to the top of the higher branch.
    rise = _SLIGHT_RISE if _forks(target) and distance > _AT_TOP else 1.0
    if mode.log_posterior > floor and (
        distance > _SAME or mode.log_posterior > nearest.log_posterior + rise
    ):
        peaks.append([mode, *(follow_ridge(target, mode, floor) if target.ridge else [])])


def _cluster_starts(target: Target, data: Observations, known: Mode) -> list[_Start]:
    """A start for each distinct cluster of rates, highest first."""
    hierarchy = target.hierarchy
    theta = target.theta(known.mean[None])[0]
    clusters = find_clusters(data, theta["coef"][0])
    intercept = clusters.intercept + clusters.coef @ data.X.mean(0)
    located = np.column_stack([intercept, clusters.coef * data.x_sd])
    deviation = np.sqrt(clusters.variance)
    alike = np.linalg.norm(located - located[:, None], axis=2) < 0.3 * deviation
    alike &= np.abs(np.log(deviation / deviation[:, None])) < 0.2
    distinct = np.flatnonzero(~np.tril(alike, -1).any(1) & np.isfinite(located.sum(1) + deviation))

    which = np.repeat(distinct, len(_SHAPE_RATIOS))
    ratio = np.tile(_SHAPE_RATIOS, len(distinct))
    theta = {name: np.repeat(values, len(which), axis=0) for name, values in theta.items()}
    alpha = (1 + ratio) / clusters.variance[which]
    guesses = {"alpha": alpha, "gamma": alpha / ratio}
    guesses |= dict.fromkeys(hierarchy.prior.probabilities, clusters.tail[which])
    theta |= {name: values for name, values in guesses.items() if name in target.shapes}
    theta["coef"] = clusters.coef[which]
    center = hierarchy.prior.center(hierarchy.local_params(theta))
    theta["beta"] = theta["alpha"] * np.exp(center - clusters.intercept[which])
    z = target.coordinates(theta).reshape(len(distinct), -1, target.size)
    log_posteriors = target(z.reshape(-1, target.size)).reshape(z.shape[:2])
    best = z[np.arange(len(z)), log_posteriors.argmax(1)]
    wide = deviation[distinct] > _WIDE_DEVIATION
    return sorted(
        map(_Start, best, log_posteriors.max(1), wide), key=lambda start: -start.log_posterior
    )


def _rises_to(target: Target, start: Array, log_posterior: float, end: Array) -> bool:
    """Whether no valley lies between two points, so that a climb would find nothing new."""
    log_posteriors = np.append(log_posterior, target(start + _WAY * (end - start)))
    return bool((log_posteriors > np.maximum.accumulate(log_posteriors) - 0.1).all())


def _try_ridge_ends(target: Target, peaks: list[Peak], mode: Mode) -> None:
    """Either end of a mode's ridge may hold a mode of its own."""
    for end in (-5.0, 5.0) if target.ridge else ():
        start = np.append(end, mode.mean[1:])
        near = any(np.abs(other.mean - start)[:2].max() < 1.5 for peak in peaks for other in peak)
        if (_forks(target) or not near) and np.isfinite(target(start[None])[0]):
            _climb(target, peaks, start, mode.root)


def _is_ordinary(target: Target, peaks: list[Peak]) -> bool:
    """Whether every peak so far has nearly all units in a bulk of moderate spread."""
    theta = target.theta(np.array([peak[0].mean for peak in peaks]))[0]
    if min(theta[name].min() for name in ("alpha", "gamma") if name in theta) < _WIDE_SHAPE:
        return False
    return all(theta[name].max() < _SMALL_TAIL for name in target.hierarchy.prior.probabilities)


def _try_clusters(target: Target, data: Observations, peaks: list[Peak], again: bool) -> None:
    """Climb from each cluster that could lead to a new peak. ``again`` is on a finer lattice."""
    reach = DEPTH + _SHORTFALL + _SHORTFALL_PER_UNIT * len(data)
    for start, log_posterior, wide in _cluster_starts(target, data, peaks[0][0]):
        nearest, distance = _nearest(peaks, start)
        # Shortcuts keep ordinary fits fast. Once there are groups, rough starts are all climbed.
        ordinary = _is_ordinary(target, peaks)
        if not log_posterior > (_top(peaks) - reach if ordinary or again else -np.inf):
            continue
        trusted = ordinary or not wide or distance < _SAME
        if trusted and _rises_to(target, start, log_posterior, nearest.mean):
            continue
        _climb(target, peaks, start, None)


def _find_peaks(target: Target, data: Observations, known: Sequence[Mode] = ()) -> list[Peak]:
    """``known`` are the modes on a coarser lattice, which replace the neutral start."""
    start = target.start()
    if not np.isfinite(target(start[None])[0]):
        raise InputError(
            "The posterior density is zero where sampling starts. Check the prior's density "
            "and any fixed hyperparameters."
        )
    first = find_mode(target, known[0].mean, known[0].root) if known else find_mode(target, start)
    peaks = [
        [first, *(follow_ridge(target, first, first.log_posterior - DEPTH) if target.ridge else [])]
    ]
    for mode in known[1:]:
        _climb(target, peaks, mode.mean, mode.root)
    _try_ridge_ends(target, peaks, first)
    if target.mixture:
        earlier = len(peaks)
        _try_clusters(target, data, peaks, bool(known))
        for peak in peaks[earlier:]:
            if peak[0].log_posterior > _floor(peaks, peak[0]):
                _try_ridge_ends(target, peaks, peak[0])
    peaks = [
        [mode for mode in peak if mode.log_posterior > _floor(peaks, peak[0])] for peak in peaks
    ]
    return [peak for peak in peaks if peak]


def shortcut_error(target: Target, exact: TotalLikelihood, z: Array) -> float:
    """How far the target's log likelihood varies from the units' own, over these points.

    An error counts for less where both put the point far below their best. One that all the points
    share counts a little, since a false mode can be too narrow to show that it varies.
    """
    found = target(z)
    z, found = z[found > -np.inf], found[found > -np.inf]
    true = target(z, exact)
    shared = (found - true)[found.argmax()]
    depths = np.minimum(found.max() - found, true.max() - true)
    errors = (found - true - shared) / np.maximum(depths / _NEAR, 1) ** 2
    return float(max(abs(shared) * _SHARED_ERROR, np.ptp(errors)))


def _tops(peaks: list[Peak]) -> list[Mode]:
    return [max(peak, key=lambda mode: mode.log_posterior) for peak in peaks]


def _error_around(
    target: Target, exact: TotalLikelihood, tops: list[Mode], starts: Sequence[_Start] = ()
) -> float:
    points = [top.mean + 2 * np.vstack([top.root.T, -top.root.T]) for top in tops]
    points += [top.mean for top in tops] + [start.z for start in starts]
    return shortcut_error(target, exact, np.vstack(points))


def _peaks_on_lattice(target: Target, data: Observations) -> list[Peak] | None:
    """The peaks on the coarsest lattice that serves, which the target then holds, if any does."""
    exact = target.likelihood
    tops = list[Mode]()
    covariates = data.X.shape[1]
    last_error = np.inf

    def lattice(step: float) -> OnLattice:
        highest = sorted(tops, key=lambda top: -top.log_posterior)
        z = np.array([top.mean for top in highest] or [target.start()])
        return OnLattice(data, step, list(target.theta(z)[0]["coef"]), exact)

    if covariates:  # A sample of the units says where to anchor.
        sample = data[np.random.default_rng(0).choice(len(data), _PILOT, replace=False)]
        target.likelihood = WeightedSum(sample)
        tops = _tops(_find_peaks(target, sample))
    for step in 0.25 / 2.0 ** np.arange(6):
        target.likelihood = lattice(step)
        if target.likelihood.work > exact.work / 2:
            break
        peaks = _find_peaks(target, data, tops)
        tops = _tops(peaks)
        if covariates:
            target.likelihood = lattice(step)
        # A lattice that suits the modes found may still hide that of a tighter cluster.
        starts = _cluster_starts(target, data, tops[0]) if target.mixture else []
        error = _error_around(target, exact, tops, starts)
        if error < _SHORTCUT_TOLERANCE:
            return peaks
        if covariates and last_error / 2 < error < 2 * last_error:
            break  # The series is at fault, and no finer step will mend it.
        last_error = error
    return None


def _around(target: Target, peaks: list[Peak]) -> Theta:
    """Points whose range holds nearly all proposals."""
    directions = np.random.default_rng(0).standard_normal((_OUTPOSTS, target.size))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[0] = 0.0
    radius = np.sqrt(special.chdtri(target.size, _LEFT_OUT))
    points = []
    for mode in (mode for peak in peaks for mode in peak):
        steps = radius * directions @ mode.root.T
        if "alpha" in target.shapes:
            # A log spread's posterior is skewed: short above, and where it may vanish, long below.
            column = int(target.ridge)
            steps[:, column] = -2 * np.log(np.maximum(1 - steps[:, column] / 2, 1e-3))
        points.append(mode.mean + steps)
    theta, log_prior = target.log_prior(np.vstack(points))
    return take(theta, log_prior > -np.inf)


def search(target: Target, data: Observations) -> Search:
    """Find the peaks, and leave the target with the quickest likelihood that serves."""
    # A Hessian takes a point for each pair of parameters, and about six copies of them.
    what = f"Finding the modes of {target.size:,} parameters"
    memory.require(3 * target.size**3, what, "Use the field sampler.")
    exact = target.likelihood
    enough = _LATTICE_WITH_COVARIATES_FROM if data.X.shape[1] else _LATTICE_FROM
    # A lattice rests on a Poisson count's depending on its exposure and covariates as one number.
    suits = not (data.likelihood.has_trials or data.cases)
    if suits and len(data) >= enough and (peaks := _peaks_on_lattice(target, data)):
        return Search(peaks, exact)
    target.likelihood = exact
    peaks = _find_peaks(target, data)
    if suits_surfaces(target.hierarchy, data):
        target.likelihood = OnSurface(target.hierarchy, data, _around(target, peaks), target.run)
        if not _error_around(target, exact, _tops(peaks)) < _SHORTCUT_TOLERANCE:
            target.likelihood = exact
    return Search(peaks, exact)
