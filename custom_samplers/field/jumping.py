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


def _doubt(chances: Array) -> float:
    return float(np.minimum(chances, 1 - chances).sum())


class Cavities(NamedTuple):
    """All but its own prior gives an effect ``x`` the log density ``pull x - precision x^2 / 2``."""

    precision: Array
    pull: Array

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
    #: The row that has the effect to itself, or -1.
    lone_rows: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[Term], owners: np.ndarray, design: sparse.csr_array) -> Jumping:
        """``owners`` has the term of each entry of the block, counted from 1."""
        chance, mean, sd = np.zeros((3, len(owners)))
        for k, term in enumerate(terms):
            if term.jumps:
                own = owners == k + 1
                chance[own], mean[own], sd[own] = term.jumps
        at = np.flatnonzero(chance)
        columns = design[:, at].tocsc()
        lone = np.diff(columns.indptr) == 1
        rows = np.full(len(at), -1)
        rows[lone] = columns.indices[columns.indptr[:-1][lone]]
        return cls(at, owners[at] - 1, special.logit(chance[at]), mean[at], sd[at] ** 2, rows)

    def heard(self, cavities: Cavities, chosen: np.ndarray) -> Cavities:
        """The cavities given each row's component. A row that is held in the tail says nothing."""
        heard = (self.lone_rows < 0) | (chosen[self.lone_rows] <= 0)
        return Cavities(cavities.precision * heard, cavities.pull * heard)

    def chances(self, cavities: Cavities, sigma: Array) -> Array:
        """Roughly each one's posterior chance of having jumped, and never quite 0 or 1."""
        variance = sigma[self.terms] ** 2
        jumped = cavities.log_evidence(self.mean, variance + self.variance)
        log_odds = self.log_odds + jumped - cavities.log_evidence(0.0, variance)
        least = _DEFIANT / (len(log_odds) + 1)
        return np.clip(special.expit(log_odds), least, 1 - least)

    def doubt(self, cavities: Cavities, sigma: Array) -> float:
        """How many are expected to be in their less likely state."""
        return _doubt(self.chances(cavities, sigma))

    def propose(
        self, rng: np.random.Generator, cavities: Cavities, jumped: Mask, old: Array, new: Array
    ) -> tuple[Mask, float]:
        """Jumps to go with the sigmas ``new`` in place of ``old``, and the log proposal ratio.

        A random share of them is drawn afresh, since where many are in doubt all would be refused.
        """
        if not len(jumped):
            return jumped, 0.0
        back, forth = (self.chances(cavities, sigma) for sigma in (old, new))
        doubt = _doubt(back) + _doubt(forth)
        drawn = rng.random(len(jumped)) < (1 + doubt) ** -rng.uniform(-0.5, 1)
        proposed = np.where(drawn, rng.random(len(jumped)) < forth, jumped)
        ratios = np.where(jumped, back, 1 - back) / np.where(proposed, forth, 1 - forth)
        return proposed, float(np.log(ratios[drawn]).sum())
