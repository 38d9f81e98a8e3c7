"""What a row's neighbours, group and other periods say of it, without its own count."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.observations import Observations

#: Rows are left out in this many folds.
_FOLDS = 16
#: A count that lies more deviations out tells its neighbours no more.
_MOST_DEVIATIONS = 3.0
#: This much precision ties down the mean of a map, and a unit that has no neighbour.
_TIE = 1e-3
#: A row's own count is taken to give at most this share of what is known of its effects.
_MOST_OWN_SHARE = 0.9


class Hints(NamedTuple):
    """The mean and the variance of each row's sum of effects, less the trend."""

    mean: Array
    variance: Array

    @classmethod
    def none(cls, rows: int) -> Hints:
        """For a model with no effects."""
        return cls(np.zeros(rows), np.zeros(rows))


def hints(
    data: Observations,
    mean: Array,
    fitted: Hints,
    sigmas: Mapping[str, Array],
    spread: float,
    block_of: np.ndarray,
) -> Hints:
    """Each row's effects, as the rows of the other folds predict them.

    The fit's own effects have heard the row's count, and a list would count it twice. So the model
    is made linear around the fit, which gives each row a ``mean`` count and its ``fitted`` effects.
    Rows with the same ``block_of`` are left out together.
    """
    import qdldl
    from scipy import sparse

    assert data.effects is not None
    effects = data.effects.beyond_baseline
    count = len(data)
    design = effects.design
    precisions = []
    for term in effects.terms:
        ties = sparse.diags_array(_TIE * (term.zero_sums >= 0))
        precisions.append((term.precision + ties) * np.maximum(sigmas[term.name], 1e-3) ** -2)
    prior = sparse.block_diag(precisions)
    # A range that holds its mean says little, as does a count that was listed only by luck.
    nearest = np.clip(mean, data.lower, data.upper)
    information = np.maximum(data.chances.variance(mean), 1e-100)
    variance = 1 / information + spread**2
    weights = ((nearest != mean) & (mean >= data.truncated)) / variance
    reach = _MOST_DEVIATIONS * np.sqrt(variance) + 1 / information
    response = fitted.mean + np.clip((nearest - mean) / information, -reach, reach)
    folds = np.random.default_rng(0).permutation(block_of.max() + 1)[block_of] % _FOLDS
    found = np.zeros(count)
    for fold in range(_FOLDS):
        weighted = design.T * (weights * (folds != fold))
        solver = qdldl.Solver(sparse.csc_matrix(prior + weighted @ design))
        found[folds == fold] = design[folds == fold] @ solver.solve(weighted @ response)
    own_weights = np.bincount(block_of, weights)[block_of]
    own_share = np.minimum(own_weights * fitted.variance, _MOST_OWN_SHARE)
    return Hints(found, fitted.variance / (1 - own_share))
