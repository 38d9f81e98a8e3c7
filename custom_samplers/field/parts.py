"""Share the hyperparameters among parts, each of which moves on its own.

An independent proposal is seldom accepted in nine dimensions, and often in three. A part also
costs less than the whole: sigmas leave the rows' quadratics alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.field.hyperparameters import HyperSpace
from countshrink.models.terms.base import Term

#: Up to this many hyperparameters move as one.
_MOST_TOGETHER = 5


class Part(NamedTuple):
    """Some columns of a position."""

    columns: np.ndarray
    #: Whether they hold the prior's own hyperparameters, on which the rows' likelihood depends.
    has_likelihood: bool
    #: The terms whose sigmas they hold.
    terms: Mask

    def placed(self, values: Array, position: Array) -> Array:
        """For each row of values, the position with those in the part's columns."""
        positions = np.repeat(position[None], len(values), axis=0)
        positions[:, self.columns] = values
        return positions


def _company(term: Term, rows: int) -> str:
    """Which part a term's sigma joins. Effects of single rows trade with the rows' own spread."""
    if rows < 2 * len(term):
        return "rows"
    return "shared" if term.in_baseline else "units"


def parts_of(space: HyperSpace, rows: int) -> list[Part]:
    """The prior's own hyperparameters, the sigmas that all units share, and those of units."""
    own = space.coordinates.size
    company = np.full(space.size, "rows", object)
    if space.size > _MOST_TOGETHER:
        company[own:] = [_company(term, rows) for term in space.terms]
    members = (company == name for name in np.unique(company))
    return [Part(np.flatnonzero(one), bool(one[:own].any()), one[own:]) for one in members]
