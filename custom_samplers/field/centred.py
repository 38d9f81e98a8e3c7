"""Draw some sigmas given their effects, which suits a term whose effects the counts fix well.

Those sigmas then leave the hyperparameters' proposal, which is accepted more often without them.
The step costs the same for any number of terms, so once it is taken the others have it too.
"""

from __future__ import annotations

import numpy as np

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.field.block import GaussianBlock
from countshrink.custom_samplers.field.hyperparameters import LEAST_SIGMA, HyperSpace

#: Given its effects, a log sigma must keep this share of its variance, and they must be this many.
_LEAST_SHARE, _LEAST_RANK = 0.2, 4
#: The step costs a factorisation, which one term does not repay.
_LEAST_TERMS = 2


def suited_terms(space: HyperSpace, block: GaussianBlock, root: Array) -> Mask:
    """Which terms to treat so, given a root of the positions' covariance."""
    variances = (root**2).sum(1)[space.coordinates.size :]
    suited = (2 * block.ranks * variances < 1 / _LEAST_SHARE) & (block.ranks >= _LEAST_RANK)
    suited[space.pair] = False
    return suited & (suited.sum() >= _LEAST_TERMS)


def draw_sigmas(
    rng: np.random.Generator,
    space: HyperSpace,
    block: GaussianBlock,
    sigma: Array,
    x: Array,
    jumped: Mask,
) -> Array:
    """A Metropolis step for each sigma, proposed from the effects that have not jumped."""
    jumping, count = block.jumping, len(sigma)
    entries, terms = jumping.entries[jumped], jumping.terms[jumped]
    squares = x * (block.structure @ x)
    squares[entries] = 0.0
    sums = np.bincount(block.owners, squares, count + 1)[1:]
    ranks = block.ranks - np.bincount(terms, minlength=count)
    proposed = np.where(ranks > 0, np.sqrt(sums / rng.chisquare(np.maximum(ranks, 1))), sigma)

    def log_weight(values: Array) -> Array:
        variance = values[terms] ** 2 + jumping.variance[jumped]
        misfit = (x[entries] - jumping.mean[jumped]) ** 2 / variance + np.log(variance)
        return np.log(values) - space.rates * values - np.bincount(terms, misfit, count) / 2

    accepted = -rng.standard_exponential(count) < log_weight(proposed) - log_weight(sigma)
    accepted[space.pair] = False
    return np.where(accepted & (proposed > LEAST_SIGMA), proposed, sigma)
