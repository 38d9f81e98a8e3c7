"""The effects that may jump. Whether each has is part of the chain's state.

Given that, the block is normal, as the whitening needs. Tuning learns what the counts say of each
such effect, and proposals follow from it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from countshrink.common.arrays import Array, Mask
from countshrink.models.terms.base import Term

#: A proposal goes against the cavities in up to this many effects, on average.
_DEFIANT = 0.1
#: This many effects dominate a term if they have this share of its sum of squares.
_FEW, _MUCH = 3, 0.4


def _doubt(chances: Array) -> float:
    return float(np.minimum(chances, 1 - chances).sum())


class Cavities(NamedTuple):
    """Less its own prior, an effect ``x`` has the log density ``pull x - precision x^2 / 2``."""

    precision: Array
    pull: Array

    def only(self, heard: Mask) -> Cavities:
        """The same, but flat for the other effects."""
        return Cavities(self.precision * heard, self.pull * heard)

    def log_evidence(self, mean: Array | float, variance: Array) -> Array:
        """That density's log average under a normal prior."""
        widening = 1 + self.precision * variance
        fit = self.pull * (self.pull * variance + 2 * mean) - self.precision * mean**2
        return (fit / widening - np.log(widening)) / 2


class Jumping(NamedTuple):
    """Their ``entries`` in the block, and each one's term and prior."""

    entries: np.ndarray
    terms: np.ndarray
    log_odds: Array
    mean: Array
    variance: Array
    #: Which of them each row takes, and how many rows take each.
    reach: sparse.csr_array
    sizes: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[Term], owners: np.ndarray, design: sparse.csr_array) -> Jumping:
        """``owners`` has the term of each entry of the block, counted from 1."""
        chance, mean, sd = np.zeros((3, len(owners)))
        for k, term in enumerate(terms):
            if term.jumps:
                own = owners == k + 1
                chance[own], mean[own], sd[own] = term.jumps
        at = np.flatnonzero(chance)
        reach = design[:, at]
        sizes = np.bincount(reach.indices, minlength=len(at))
        log_odds = special.logit(chance[at])
        return cls(at, owners[at] - 1, log_odds, mean[at], sd[at] ** 2, reach, sizes)

    def heard(self, chosen: np.ndarray) -> Mask:
        """Which have a row that is not held in the tail, where a count says nothing of them."""
        left = self.sizes.copy()
        starts = self.reach.indptr
        for row in np.flatnonzero(chosen > 0):
            left[self.reach.indices[starts[row] : starts[row + 1]]] -= 1
        return left > 0

    def chances(self, cavities: Cavities, sigma: Array) -> Array:
        """Roughly each one's posterior chance of having jumped, and never quite 0 or 1.

        ``sigma`` may have several rows, and so then has the result.
        """
        variance = (sigma**2).take(self.terms, axis=-1)
        jumped = cavities.log_evidence(self.mean, variance + self.variance)
        log_odds = self.log_odds + jumped - cavities.log_evidence(0.0, variance)
        least = _DEFIANT / (len(self.terms) + 1)
        return np.clip(special.expit(log_odds), least, 1 - least)

    def dominant(self, term: int, x: Array, jumped: Mask) -> Mask:
        """Of the term's effects without a jump, any few that make much of its sigma."""
        still = (self.terms == term) & ~jumped
        squares = still * x[self.entries] ** 2
        for least in np.sort(squares)[::-1][: min(still.sum() // 3, _FEW)]:
            if squares[squares >= least].sum() > _MUCH * squares.sum():
                return squares >= least
        return np.zeros_like(jumped)

    def doubt(self, cavities: Cavities, sigma: Array) -> float:
        """How many are expected to be in their less likely state."""
        return _doubt(self.chances(cavities, sigma))

    def propose(
        self,
        rng: np.random.Generator,
        cavities: Cavities,
        jumped: Mask,
        terms: Mask,
        old: Array,
        new: Array,
    ) -> tuple[Mask, float]:
        """These terms' jumps for the sigmas ``new`` in place of ``old``, and the log ratio.

        A random share of them is drawn afresh, since where many are in doubt all would be refused.
        """
        if not (own := terms[self.terms]).any():
            return jumped, 0.0
        back, forth = both = self.chances(cavities, np.array([old, new]))
        doubt = _doubt(both.compress(own, axis=1))
        drawn = rng.random(len(jumped)) < (1 + doubt) ** -rng.uniform(-0.5, 1)
        return redraw(rng, jumped, drawn & own, back, forth)

    def follow(
        self,
        rng: np.random.Generator,
        cavities: Cavities,
        jumped: Mask,
        sigma: Array,
        old: np.ndarray,
        new: np.ndarray,
    ) -> tuple[Mask, float]:
        """The same, to go with the rows' components ``new`` in place of ``old``."""
        before, after = self.heard(old), self.heard(new)
        if (before == after).all():
            return jumped, 0.0
        back, forth = (self.chances(cavities.only(heard), sigma) for heard in (before, after))
        return redraw(rng, jumped, before != after, back, forth)


def redraw(
    rng: np.random.Generator, jumped: Mask, drawn: Mask, back: Array, forth: Array
) -> tuple[Mask, float]:
    """The jumps with those ``drawn`` taken from the chances ``forth``, and the log proposal ratio.

    The reverse move would take them from ``back``.
    """
    proposed = np.where(drawn, rng.random(len(jumped)) < forth, jumped)
    ratios = np.where(jumped, back, 1 - back) / np.where(proposed, forth, 1 - forth)
    return proposed, float(np.log(ratios[drawn]).sum())
