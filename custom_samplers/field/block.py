"""The Gaussian block: the level, the coefficients and every effect, as one vector."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from countshrink.custom_samplers.field import sparse_kernels as kernels
from countshrink.custom_samplers.field.hyperparameters import level_is_normal
from countshrink.custom_samplers.units.marginal import Theta
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Array, Observations

#: The precision that the factor gives the mean of a piece, which the constraint then removes.
_RIDGE = 0.05


def for_kernels(matrix: sparse.csr_array | sparse.csc_array) -> kernels.Sparse:
    """A compressed matrix's arrays. Unsigned indices spare the kernels a check on each."""
    starts, indices = (v.astype(np.int32, copy=False) for v in (matrix.indptr, matrix.indices))
    return starts.view(np.uint32), indices.view(np.uint32), matrix.data


class GaussianBlock:
    """``log mean = offset + design @ x``, and ``x`` has the precision ``structure / sigma^2``.

    ``owners`` numbers each entry's term from 1, with 0 for the level and the coefficients. Each of
    ``pieces`` lists entries that sum to zero. Islands have no entry.
    """

    #: The prior mean of ``x``.
    mean: Array

    def __init__(self, hierarchy: Hierarchy, data: Observations) -> None:
        self.hierarchy, self.holds_level = hierarchy, level_is_normal(hierarchy)
        self.offset = data.predictor.log_exposure
        design, structure = self._add_coefficients(data)
        designs, structures, self.fixed = [design], [structure], design.shape[1]
        self.ranks, self.pieces, kept = list[int](), list[np.ndarray](), [np.zeros(0, bool)]
        for k, term in enumerate(data.effects.terms if data.effects else ()):
            assert data.effects is not None
            graph, first = term.graph, sum(part.shape[1] for part in designs)
            kept.append(np.ones(len(term), bool) if graph is None else ~graph.islands)
            entries = data.effects.weights[:, k], (np.arange(len(data)), data.effects.codes[:, k])
            designs.append(sparse.csc_array(entries, (len(data), len(term)))[:, kept[-1]])
            self.ranks.append(len(term) if graph is None else graph.rank)
            if graph is None:
                structures.append(sparse.eye_array(len(term)))
                continue
            structures.append(graph.precision[kept[-1]][:, kept[-1]])
            pieces = graph.pieces[kept[-1]]
            self.pieces += [first + np.flatnonzero(pieces == piece) for piece in np.unique(pieces)]
        self.kept = np.concatenate(kept)
        self.design = sparse.csr_array(sparse.hstack(designs))
        self.design.sort_indices()
        self.structure = sparse.csr_array(sparse.block_diag(structures))
        self.owners = np.repeat(np.arange(len(designs)), [part.shape[1] for part in designs])
        self.size = len(self.owners)
        self.mean = np.pad(self.mean, (0, self.size - self.fixed))
        self._by_row, self._by_column = for_kernels(self.design), for_kernels(self.design.tocsc())
        self._structure = for_kernels(self.structure)
        self._lay_out_precision()

    def _add_coefficients(self, data: Observations) -> tuple[sparse.csc_array, sparse.csc_array]:
        """The design and the prior precision of the level and the coefficients."""
        hierarchy, X = self.hierarchy, data.X
        precision, self.mean = np.diag(hierarchy.coef_sd**-2.0), hierarchy.coef_mean
        self.centre = hierarchy.x_mean * (hierarchy.scale == "typical_rate")
        if not self.holds_level:
            return sparse.csc_array(X - self.centre), sparse.csc_array(precision)
        # An indicator stays sparse, and the prior makes up for its not being centred.
        self.centre = np.where((X != 0).mean(0) > 0.5, X.mean(0), 0.0)
        self.log_reference, sd = hierarchy.hyper["typical_rate"].args
        self.offset = self.offset + self.log_reference
        to_typical = np.append(1.0, hierarchy.x_mean - self.centre)
        self.mean = np.append(-to_typical[1:] @ self.mean, self.mean)
        precision = np.pad(precision, (1, 0)) + np.outer(to_typical, to_typical) / sd**2
        design = np.column_stack([np.ones(len(X)), X - self.centre])
        return sparse.csc_array(design), sparse.csc_array(precision)

    def _lay_out_precision(self) -> None:
        """The upper triangle's pattern, holding the prior's part at ``sigma = 1``."""
        ridge = np.zeros(self.size)
        for piece in self.pieces:
            ridge[piece] = _RIDGE / len(piece)
        prior, reach = self.structure + sparse.diags_array(ridge), abs(self.design)
        self.pattern = sparse.csc_matrix(sparse.triu(abs(prior) + reach.T @ reach))
        self.pattern.sort_indices()
        rows, columns = self.pattern.tocoo().coords
        self._prior_entries, self._entry_owners = prior[rows, columns], self.owners[columns]

    def log_mean(self, x: Array, level: float) -> Array:
        """Each row's log mean at the typical rate."""
        return kernels.multiply(self._by_row, x) + (self.offset + level)

    def gather(self, by_row: Array) -> Array:
        """``design.T @ by_row``."""
        return kernels.multiply(self._by_column, by_row)

    def precisions(self, sigma: Array) -> Array:
        """What each owner's ``structure`` is multiplied by."""
        return np.append(1.0, sigma**-2.0)

    def prior_gradient(self, x: Array, precisions: Array) -> Array:
        """The gradient of the log prior, given each entry's factor on ``structure``."""
        return kernels.multiply(self._structure, self.mean - x) * precisions

    def fill_precision(self, upper: sparse.csc_matrix, sigma: Array, curvatures: Array) -> None:
        """Fill a copy of ``pattern``, for rows with these curvatures."""
        np.multiply(self._prior_entries, self.precisions(sigma)[self._entry_owners], upper.data)
        kernels.add_weighted_products(self._by_row, self._by_column, curvatures, for_kernels(upper))

    def effects(self, x: Array) -> Array:
        """The vector of all effects, islands included."""
        values = np.zeros(len(self.kept))
        values[self.kept] = x[self.fixed :]
        return values

    def on_model_scale(self, theta: Theta, fixed: Array) -> Theta:
        """``theta`` with the model's own ``coef`` and ``beta``, given the block's first entries."""
        coef = fixed[:, int(self.holds_level) :]
        level = fixed[:, 0] + self.log_reference if self.holds_level else 0.0
        return theta | {"coef": coef, "beta": theta["beta"] * np.exp(coef @ self.centre - level)}
