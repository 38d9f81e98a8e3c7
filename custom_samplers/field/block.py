"""The Gaussian block: the intercept, the coefficients and every effect, as one vector."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.field.case_mix import Within
from countshrink.custom_samplers.field.hyperparameters import intercept_is_normal
from countshrink.custom_samplers.field.jumping import Jumping
from countshrink.custom_samplers.field.sparse_kernels import Sparse
from countshrink.custom_samplers.field.whitening_kernels import BlockArrays, BlockPrior
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.terms.base import Term

#: The precision that the factor gives the mean of a piece, which the constraint then removes.
_RIDGE = 0.05
#: A piece is large if it has over this share of its term's effects.
_LARGE_PIECE = 0.125


def for_kernels(matrix: sparse.csr_array | sparse.csc_array) -> Sparse:
    """A compressed matrix's arrays. Unsigned indices spare the kernels a check on each."""
    starts, indices = (v.astype(np.int32, copy=False) for v in (matrix.indptr, matrix.indices))
    return starts.view(np.uint32), indices.view(np.uint32), matrix.data


def _basis(term: Term) -> tuple[sparse.csc_array, np.ndarray]:
    """What turns a term's entries into its effects, and the sum to zero that holds each, or -1.

    A sum that is held costs a solve of the whole block, so only large pieces have one. In a small
    piece, an entry is what one effect gains and its neighbour loses, for each link of a spanning
    tree. Those effects sum to zero whatever the entries, and an island has none.
    """
    sets = term.zero_sums
    sizes = np.bincount(sets + 1)[sets + 1]
    small = (sets >= 0) & (sizes <= max(_LARGE_PIECE * len(term), 1))
    own = sparse.eye_array(len(term), format="csc")
    among_small = abs(sparse.csr_array(term.precision)[small][:, small])
    gains, loses = minimum_spanning_tree(sparse.csr_matrix(among_small)).nonzero()
    differences = own[:, small][:, gains] - own[:, small][:, loses]
    held = pd.factorize(np.where(sets < 0, np.nan, sets)[~small], sort=True)[0]
    basis = sparse.csc_array(sparse.hstack([own[:, ~small], differences]))
    return basis, np.append(held, np.full(len(gains), -1))


class OwnEffects(NamedTuple):
    """The effects that one row has to itself, and those ``rows``."""

    rows: np.ndarray
    #: For each, an entry of the block that has its prior's precision.
    entries: np.ndarray
    #: Their lines of the effects' structure, and the diagonal of that.
    structure: sparse.csr_array
    diagonal: Array


class GaussianBlock:
    """Lays the block out as ``arrays``. Its first ``fixed`` entries are not effects.

    ``basis`` turns the other entries into the effects.
    """

    def __init__(
        self, hierarchy: Hierarchy, data: Observations, within: Within | None = None
    ) -> None:
        self.hierarchy, self.within = hierarchy, within
        self._effects = data.effects
        self.holds_intercept = intercept_is_normal(hierarchy)
        self.log_reference = (
            hierarchy.hyper["typical_rate"].args[0] if self.holds_intercept else 0.0
        )
        design, structure, mean = self._coefficients(data.X)
        designs = [design]
        structures = [structure]
        self.fixed = len(mean)
        self.coefficients = slice(int(self.holds_intercept), self.fixed)
        pieces = [np.full(len(mean), -1)]
        bases = [sparse.csc_array((0, 0))]
        ranks = []
        self.piece_count = 0
        terms = data.effects.terms if data.effects else ()
        for k, term in enumerate(terms):
            assert data.effects is not None
            basis, held = _basis(term)
            entries = data.effects.weights[:, k], (np.arange(len(data)), data.effects.codes[:, k])
            designs.append(sparse.csc_array(entries, (len(data), len(term))) @ basis)
            structures.append(sparse.csr_array(basis.T @ term.precision @ basis))
            bases.append(basis)
            pieces.append(np.where(held < 0, -1, self.piece_count + held))
            count = int(held.max(initial=-1)) + 1
            ranks.append(len(held) - count)
            self.piece_count += count
        self.basis = sparse.csr_array(sparse.block_diag(bases))
        self.ranks = np.array(ranks, float)
        self.design = sparse.csr_array(sparse.hstack(designs))
        self.design.eliminate_zeros()
        self.design.sort_indices()
        self.structure, self.size = (
            sparse.csr_array(sparse.block_diag(structures)),
            self.design.shape[1],
        )
        self.prior_mean = np.pad(mean, (0, self.size - self.fixed))
        #: Each entry's term, counted from 1, with 0 for the intercept and the coefficients.
        self.owners = np.repeat(np.arange(len(designs)), [part.shape[1] for part in designs])
        self.jumping = Jumping.of(terms, self.owners, self.design)
        self.border = self._border(terms)
        self.pattern = self._upper_triangle(np.concatenate(pieces))
        self.arrays = BlockArrays(
            by_row=for_kernels(self.design),
            by_column=for_kernels(self.design.tocsc()),
            places=np.argsort(self.design.indices, kind="stable").astype(np.uint32),
            offset=data.predictor.log_exposure + self.log_reference,
            structure=for_kernels(self.structure),
            pieces=np.concatenate(pieces),
            pattern=for_kernels(self.pattern),
        )

    def _coefficients(self, X: Array) -> tuple[sparse.csc_array, sparse.csc_array, Array]:
        """The design, prior precision and prior mean of the intercept and the coefficients."""
        hierarchy = self.hierarchy
        precision = np.diag(hierarchy.coef_sd**-2.0)
        mean = hierarchy.coef_mean
        self.centre = hierarchy.x_mean * (hierarchy.scale == "typical_rate")
        if not self.holds_intercept:
            return sparse.csc_array(X - self.centre), sparse.csc_array(precision), mean
        # An indicator stays sparse, and the prior makes up for its not being centred.
        self.centre = np.where((X != 0).mean(0) > 0.5, X.mean(0), 0.0)
        to_typical = np.append(1.0, hierarchy.x_mean - self.centre)
        sd = hierarchy.hyper["typical_rate"].args[1]
        precision = np.pad(precision, (1, 0)) + np.outer(to_typical, to_typical) / sd**2
        design = sparse.csc_array(np.column_stack([np.ones(len(X)), X - self.centre]))
        return design, sparse.csc_array(precision), np.append(-to_typical[1:] @ mean, mean)

    def _border(self, terms: Sequence[Term]) -> np.ndarray:
        """Periods' effects meet all of the units'. These are the fewer, with the coefficients."""
        of_periods = np.array([False, *(term.in_baseline for term in terms)])[self.owners]
        if not of_periods.any():
            return np.zeros(0, int)
        fewer = of_periods if of_periods.mean() < 0.5 else ~of_periods
        return np.flatnonzero(fewer | (self.owners == 0))

    def _upper_triangle(self, pieces: np.ndarray) -> sparse.csc_matrix:
        """The posterior precision's pattern, which holds the prior's part at ``sigma = 1``."""
        ridge = np.where(pieces < 0, 0.0, _RIDGE / np.bincount(pieces + 1)[pieces + 1])
        prior = self.structure + sparse.diags_array(ridge)
        reach = abs(self.design)
        if self.within:  # A case mix ties every coefficient to every other.
            tied = np.zeros((1, self.size))
            tied[0, self.coefficients] = 1
            reach = sparse.csr_array(sparse.vstack([reach, sparse.csr_array(tied)]))
        upper = sparse.csc_matrix(sparse.triu(abs(prior) + reach.T @ reach))
        upper.sort_indices()
        upper.data[:] = prior[upper.tocoo().coords]
        return upper

    @cached_property
    def within_evidence(self) -> tuple[Array, Array]:
        """What the case mix's quadratic adds to the evidence's precision and pull."""
        within, first = self.within, self.coefficients.start
        assert within is not None
        rows, columns = (places - first for places in self.pattern.tocoo().coords)
        among = (rows >= 0) & (columns < len(within.coef))
        precision, pull = np.zeros(self.pattern.nnz), np.zeros(self.size)
        precision[among] = within.precision[rows[among], columns[among]]
        pull[self.coefficients] = within.slope + within.precision @ within.coef
        return precision, pull

    @cached_property
    def own_effects(self) -> OwnEffects | None:
        """They are what could explain one row's count, in place of the prior's tail."""
        if self._effects is None:
            return None
        design = sparse.csc_array(self._effects.design)
        own = np.flatnonzero((np.diff(design.indptr) == 1) & (np.diff(self.basis.indptr) > 0))
        own = own[design.data[design.indptr[own]] == 1]
        structure = sparse.csr_array(sparse.block_diag([t.precision for t in self._effects.terms]))
        return OwnEffects(
            rows=design.indices[design.indptr[own]],
            entries=self.fixed + self.basis.indices[self.basis.indptr[own]],
            structure=structure[own],
            diagonal=structure.diagonal()[own],
        )

    def prior(self, sigma: Array, jumped: Mask) -> tuple[BlockPrior, float]:
        """The prior given the sigmas and the jumps, and its log constant with the jumps' chance."""
        precisions = np.array([1.0, *sigma**-2.0])[self.owners]
        log_constant = -float(np.log(sigma) @ self.ranks)
        if not jumped.any():
            return BlockPrior(self.prior_mean, precisions), log_constant
        jumping = self.jumping
        entries = jumping.entries[jumped]
        widening = 1 + precisions[entries] * jumping.variance[jumped]
        precisions[entries] /= widening
        mean = self.prior_mean.copy()
        mean[entries] = jumping.mean[jumped]
        for_jumps = (jumping.log_odds[jumped] - np.log(widening) / 2).sum()
        return BlockPrior(mean, precisions), log_constant + for_jumps

    def effects(self, x: Array) -> Array:
        """The vector of all effects, islands included."""
        return self.basis @ x[self.fixed :]

    def on_model_scale(self, theta: Theta, fixed: Array) -> Theta:
        """``theta`` with the model's own ``coef`` and ``beta``, given the block's first entries."""
        coef = fixed[:, self.coefficients]
        intercept = fixed[:, 0] + self.log_reference if self.holds_intercept else 0.0
        return theta | {
            "coef": coef,
            "beta": theta["beta"] * np.exp(coef @ self.centre - intercept),
        }
