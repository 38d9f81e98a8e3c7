"""The priors of a population's parameters, each as a function of a standard normal."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.calibration.borrowing import Hints
from countshrink.calibration.population import Atom, Bulk, Populations
from countshrink.common.arrays import Array

#: The tail's share is Beta(1, 9). An atom at the origin has Beta(2, 1), so mostly a majority.
_TAIL_RARITY, _ATOM_MAJORITY = 9, 2
#: A bulk's coefficient of variation is half Cauchy. On one side of an atom it has the second scale.
_SPREAD_SCALE, _SIDE_SPREAD_SCALE = 0.6, 0.2
#: A bulk's log mean is about this far from the centre, and one side's this far from the atom.
_MEAN_SCALE, _SIDE_DISTANCE = 0.3, 0.5
#: This share of a bulk with no atom is moved, by about this many of its deviations.
_SKEWED_SHARE, _SKEW_REACH = 0.1, 1.2
#: A group beyond a threshold has a share of Beta(1, 4), this spread, and about this distance.
_GROUP_RARITY, _GROUP_SPREAD_SCALE, _GROUP_DISTANCE = 4, 0.3, 0.7
#: Hints that vary less than this are mostly noise, and move the shares the less.
_FAINT_HINT = 0.15

Normals = Iterator[Array]


class Shape(NamedTuple):
    """Where a population's atoms lie from its origin, and whether a bulk lies on each side."""

    offsets: tuple[float, ...]
    two_sided: bool = False
    #: Whether a second bulk lies beyond the last atom, as a group that passes a threshold would.
    group_beyond: bool = False


@dataclass(frozen=True)
class Family:
    """Populations of one shape, around a ``centre`` that is roughly the log of the mean ratio.

    Their origin is within three times ``origin_error`` of 0, or if that is infinite, near the
    centre.
    """

    shape: Shape
    centre: float
    origin_error: float
    #: The deviation of the rows' hints, whose mean is 0.
    hint_sd: float

    @property
    def size(self) -> int:
        """How many normals a population takes."""
        supply = iter(np.zeros((20, 1, 1)))
        self._made_of(supply, Hints.none(1))
        return 20 - len(list(supply))

    @property
    def _hint_scale(self) -> float:
        return max(self.hint_sd, _FAINT_HINT)

    def at(self, points: Array, hints: Hints) -> Populations:
        """The populations of rows with these hints, at points shaped (draw, parameter)."""
        return self._made_of(iter(points.T[:, :, None].clip(-7, 7)), hints)

    def _made_of(self, normals: Normals, hints: Hints) -> Populations:
        hint = hints.mean
        tail_share = _rare_share(next(normals), _TAIL_RARITY)
        origin = self._origin(normals) + np.zeros_like(tail_share)
        left = 1 - tail_share
        atoms = []
        groups = []
        if self.shape.group_beyond:
            groups.append(self._group(normals, left, origin))
            left = left - groups[0].share
        for offset, share in zip(self.shape.offsets, self._atom_shares(normals, hint), strict=True):
            atoms.append(Atom(left * share, offset))
            left = left * (1 - share)
        if self.shape.two_sided:
            bulks = self._sides(normals, hint, left, origin)
        elif atoms:
            bulks = [self._bulk(normals, hints, left)]
        else:
            bulks = _skewed(self._bulk(normals, hints, left), next(normals))
        return Populations(origin, atoms, bulks + groups, tail_share)

    def _near_centre(self, normal: Array) -> Array:
        return self.centre + _MEAN_SCALE * np.sinh(normal)

    def _origin(self, normals: Normals) -> Array | float:
        if self.origin_error == np.inf:
            return self._near_centre(next(normals)) if self.shape.offsets else 0.0
        return 3 * self.origin_error * np.tanh(next(normals) / 3) if self.origin_error else 0.0

    def _atom_shares(self, normals: Normals, hint: Array) -> list[Array]:
        """Each atom's share of the units that the earlier ones leave."""
        shares = [special.ndtr(next(normals)) for _ in self.shape.offsets]
        if self.shape.offsets[:1] == (0,):
            shares[0] = shares[0] ** (1 / _ATOM_MAJORITY)
        if shares and self.hint_sd:  # The log odds are a parabola in the hint.
            score = hint / self._hint_scale
            variance = (self.hint_sd / self._hint_scale) ** 2
            tilt = 3 * next(normals) * score + next(normals) * (score**2 - variance)
            shares = [special.expit(special.logit(share) + tilt) for share in shares]
        return shares

    def _bulk(self, normals: Normals, hints: Hints, share: Array) -> Bulk:
        log_mean = self._near_centre(next(normals))
        if not self.hint_sd:
            return Bulk(share, _gamma_shape(next(normals), _SPREAD_SCALE), log_mean)
        log_mean = log_mean + (1 + next(normals) / 2) * hints.mean
        # A small unit's hint is less sure than a large one's, so its own count must weigh more.
        variance = 1 / _gamma_shape(next(normals), _SPREAD_SCALE) + hints.variance
        return Bulk(share, 1 / variance, log_mean)

    def _group(self, normals: Normals, left: Array, origin: Array) -> Bulk:
        share = _rare_share(next(normals), _GROUP_RARITY)
        shape = _gamma_shape(next(normals), _GROUP_SPREAD_SCALE)
        threshold = self.shape.offsets[-1]
        distance = _GROUP_DISTANCE * np.exp(0.7 * next(normals))
        return Bulk(left * share, shape, origin + threshold + np.sign(threshold) * distance)

    def _sides(self, normals: Normals, hint: Array, share: Array, origin: Array) -> list[Bulk]:
        upper = special.ndtr(next(normals))
        if self.hint_sd:
            tilt = 3 * next(normals) * hint / self._hint_scale
            upper = special.expit(special.logit(upper) + tilt)
        bulks = []
        for sign, part in ((1, upper), (-1, 1 - upper)):
            distance = _SIDE_DISTANCE * np.exp(0.7 * next(normals))
            shape = _gamma_shape(next(normals), _SIDE_SPREAD_SCALE)
            bulks.append(Bulk(share * part, shape, origin + sign * distance))
        return bulks


def _skewed(bulk: Bulk, normal: Array) -> list[Bulk]:
    """With a part of it moved. No one gamma fits very many log-normal rates."""
    moved = bulk.log_mean + _SKEW_REACH * normal * np.sqrt(np.log1p(1 / bulk.shape))
    return [
        bulk._replace(share=(1 - _SKEWED_SHARE) * bulk.share),
        bulk._replace(share=_SKEWED_SHARE * bulk.share, log_mean=moved),
    ]


def _rare_share(normal: Array, rarity: float) -> Array:
    """A Beta(1, ``rarity``) variate."""
    return -np.expm1(special.log_ndtr(-normal) / rarity)


def _gamma_shape(normal: Array, scale: float) -> Array:
    spread = scale * np.tan(np.pi / 2 * special.ndtr(normal))
    return spread.clip(1e-4, 10) ** -2.0
