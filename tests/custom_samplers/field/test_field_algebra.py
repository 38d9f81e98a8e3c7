"""The factors, the map and crowds of rows, against dense algebra and the quadrature."""

from dataclasses import replace
from types import SimpleNamespace as Fake

import numpy as np
import pandas as pd
import pytest
from maps import grid_pairs, panel, with_islands
from scipy import linalg, sparse
from test_field_exact import everything, interpolated, z_scores

import countshrink as cs
from countshrink.custom_samplers.field import factor, torn, whitening_kernels
from countshrink.custom_samplers.field.block import GaussianBlock
from countshrink.custom_samplers.field.hyperparameters import HyperSpace
from countshrink.custom_samplers.field.likelihood import RowLikelihood
from countshrink.custom_samplers.field.whitening import Quadratics, RowMoments, Whitener
from countshrink.custom_samplers.quadrature.marginal import Pointwise
from countshrink.models.hierarchy import resolve
from countshrink.models.observations import Observations
from countshrink.models.registry import get_prior


@pytest.fixture(params=[False, True], ids=["sparse", "bordered"])
def mapped(request, monkeypatch):
    """A panel's whitener under each factor, its map, and the precision and pull written out."""
    bordered = request.param
    monkeypatch.setattr(factor, "_OVERHEAD", -np.inf if bordered else np.inf)
    pairs = pd.concat([grid_pairs(3, 2), pd.DataFrame({"a": ["u6", "u7"], "b": ["u7", "u8"]})])
    model = cs.Model("y ~ 1", panel(9), exposure="people", id="id", time="year", spatial=pairs)
    data = model.counts.observations
    hierarchy = resolve(get_prior("igeh"), "default", data)
    block = GaussianBlock(hierarchy, data)
    space = HyperSpace(hierarchy, data)
    whitener = Whitener(block, data, factor.factor_for(block.pattern, block.border))
    assert bool(len(whitener._factor.border)) == bordered
    rng = np.random.default_rng(0)
    rows = Quadratics(*rng.normal(size=(2, len(data))), rng.uniform(0, 9, len(data)))
    jumped = rng.random(len(block.jumping.entries)) < 0.3
    hyper = space.at(space.start()[None] + rng.normal(0, 0.5, space.size))[0]
    given = whitener(hyper, rows, jumped)
    design = block.design.toarray()
    upper = block.pattern.toarray() * given.map.prior.precisions
    precision = upper + np.triu(upper, 1).T + design.T @ (rows.curvatures[:, None] * design)
    pull = design.T @ (rows.slopes + rows.curvatures * (rows.at - block.arrays.offset))
    pull += given.map.prior.precisions * (block.structure @ given.map.prior.mean)
    return whitener, given, precision, pull


def squared(root):
    """The precision of which this is the root."""
    (starts, indices, values), diagonal, order, side, corner = root
    shape = (len(side), len(side))
    lower = sparse.csc_array((values, indices.astype(int), starts.astype(int)), shape).toarray()
    dense = np.block([[(np.eye(len(side)) + lower) * diagonal, 0 * side], [side.T, corner.T]])
    assert not np.triu(dense, 1).any()
    dense = dense[np.argsort(order)]
    return dense @ dense.T


def test_a_factor_is_a_root_of_the_precision(mapped):
    whitener, given, precision, _ = mapped
    np.testing.assert_allclose(squared(given.map.root), precision, atol=1e-9)
    assert whitener._factor(-given.factored.from_rows, -given.factored.scales) is None


def test_a_new_sigma_reuses_only_what_it_leaves_alone(mapped):
    whitener, given, _, _ = mapped
    factor, last = whitener._factor, given.factored
    assert factor.rescaled(last, last.scales.copy()) is last
    for term in np.unique(whitener.block.owners):
        changed = whitener.block.owners == term
        scales = np.where(changed, 3.0, 1.0) * last.scales
        found = factor.rescaled(last, scales).root
        np.testing.assert_allclose(squared(found), squared(factor(last.from_rows, scales).root))
        assert (found.lower is last.root.lower) == (changed.argmax() in factor.border)


def test_a_border_that_has_no_root_is_refused():
    upper = sparse.csc_matrix(np.triu(np.ones((3, 3)) + np.eye(3)))
    from_rows = upper.data.copy()
    upper.data[:] = 0.0
    bordered = factor.Factor(upper, np.array([2]))
    assert bordered(from_rows, np.ones(3)) is not None
    assert bordered(np.append(from_rows[:-1], 0.1), np.ones(3)) is None


def test_the_maps_moments_are_those_of_the_normal_whose_pieces_sum_to_zero(mapped):
    whitener, given, precision, pull = mapped
    block = whitener.block
    basis = linalg.null_space(1.0 * (block.arrays.pieces == np.arange(block.piece_count)[:, None]))
    covariance = basis @ np.linalg.solve(basis.T @ precision @ basis, basis.T)
    variances = whitening_kernels.variances(given.map, np.arange(block.size))
    np.testing.assert_allclose(variances, np.diag(covariance), rtol=1e-7)
    centre = whitening_kernels.unwhiten(given.block, given.map, np.zeros(block.size))[0]
    np.testing.assert_allclose(centre, covariance @ pull, atol=1e-8)


@pytest.mark.parametrize("large", [0.0, 0.3, 1.0])
def test_small_pieces_sum_to_zero_without_being_held(monkeypatch, large):
    """Whichever pieces are held, the effects have the intrinsic normal's covariance and rank."""
    monkeypatch.setattr("countshrink.custom_samplers.field.block._LARGE_PIECE", large)
    grids = [grid_pairs(3, 3, "a"), grid_pairs(2, 2, "b"), grid_pairs(2, 1, "c")]
    pairs = with_islands(pd.concat(grids), "d")
    rows = pd.DataFrame({"id": np.unique(pairs)}).sample(frac=1, random_state=0).assign(y=range(16))
    data = cs.Model("y ~ 1", rows, id="id", spatial=pairs).counts.observations
    block = GaussianBlock(resolve(get_prior("igeh"), "default", data), data)
    assert block.piece_count == {0.0: 3, 0.3: 1, 1.0: 0}[large]
    own = block.owners == 1
    sums = 1.0 * (block.arrays.pieces[own] == np.arange(block.piece_count)[:, None])
    free = linalg.null_space(sums) if len(sums) else np.eye(own.sum())
    effects = block.basis.toarray()[:16, own[block.fixed :]] @ free
    precision = free.T @ block.structure.toarray()[own][:, own] @ free
    expected = linalg.pinvh(data.effects.terms[0].precision.toarray(), atol=1e-9)
    np.testing.assert_allclose(effects @ np.linalg.solve(precision, effects.T), expected, atol=1e-9)
    assert block.ranks[0] == len(precision) == 12
    x = np.append(0, np.random.default_rng(0).normal(size=block.size - 1))
    np.testing.assert_allclose(block.design @ x, data.effects.at(block.effects(x)))


CROWDS = {
    "zeros far apart": ([0], [0], 0, 8.5),
    "small counts": ([0, 1, 2, 7], [0, 1, 2, 7], 0, 4.0),
    "a large count": ([150], [150], 0, 1.5),
    "ranges": ([1, 20], [9, np.inf], 0, 4.0),
    "listed from 3": ([3, 4], [3, 4], 3, 4.0),
}


@pytest.mark.parametrize("name", ["igeh", "pg", "gh"])
@pytest.mark.parametrize(("lower", "upper", "truncated", "reach"), CROWDS.values(), ids=CROWDS)
def test_crowds_have_the_quadratures_likelihood(name, lower, upper, truncated, reach):
    """Each count has 2,000 rows, and a last one has too few to be a crowd."""
    lower, upper = (np.append(np.repeat(ends, 2000), [300.0] * 5) for ends in (lower, upper))
    size = len(lower)
    data = Observations(lower, upper, np.ones(size), np.zeros((size, 0)), truncated=truncated)
    space = HyperSpace(resolve(get_prior(name), "default", data), data)
    position = space.start()[None] + 0.5
    hyper = space.at(position)[0]
    table = RowLikelihood(data).table(hyper)
    log_mean = np.log(lower + 0.5) + np.random.default_rng(0).uniform(-reach, reach, size)

    def exact(log_mean):
        rows = replace(data, exposure=np.exp(log_mean - hyper.intercept))
        return Pointwise(space.hierarchy, rows)(space.values(position)[0])[0]

    total, slopes = interpolated(table, log_mean)
    assert total == pytest.approx(exact(log_mean).sum(), abs=1e-6 * size)
    differences = (exact(log_mean + 1e-3) - exact(log_mean - 1e-3)) / 2e-3
    np.testing.assert_allclose(slopes, differences, atol=1e-3)
    # A row that is held to a component takes its own crowd off the knots, and no other.
    for first in range(0, size - 5, 2000):
        table.chosen[:] = -1
        table.chosen[first] = 0
        others = interpolated(table, log_mean)[1]
        others[first] = slopes[first]
        assert set(np.flatnonzero(others != slopes) // 2000) == {first // 2000}
        np.testing.assert_allclose(others, slopes, atol=1e-4)
    log_mean[1] = np.nan
    assert interpolated(RowLikelihood(data).table(hyper), log_mean)[0] == -np.inf


@pytest.fixture(scope="module")
def in_small_pieces():
    """Ten pieces of six units, of which the eighth unit is a lone hotspot."""
    pairs = pd.concat([grid_pairs(3, 2, f"p{k}_") for k in range(10)])
    ids, rng = np.unique(pairs), np.random.default_rng(0)
    means = 200 * np.repeat(rng.lognormal(0, 0.3, 30), 2) * np.where(ids == ids[7], 4, 1)
    return cs.Model("y ~ 1", {"id": ids, "y": rng.poisson(means)}, id="id", spatial=pairs)


def test_a_small_piece_can_have_a_torn_row(in_small_pieces):
    """Its effects explain each count, and one of them is far from its neighbours'."""
    data = in_small_pieces.counts.observations
    block = GaussianBlock(in_small_pieces.hierarchy, data)
    effects = np.zeros(data.effects.size)
    effects[6:12] = np.log(4) * ((np.arange(6) == 1) - 1 / 6)
    x = np.append(0, np.linalg.lstsq(block.basis.toarray(), effects)[0])
    prior = block.prior(np.array([0.2, 0.3]), np.zeros(len(block.jumping.entries), bool))[0]
    given = Fake(map=Fake(prior=prior), hyper=Fake(log_weights=np.log([0.99, 0.01])))
    counted = RowMoments(np.log(data.lower), np.full(len(data), 0.03))
    state = given, Fake(x=x, log_mean=counted.mean)
    assert block.piece_count == 0 and 7 in (rows := torn._could_be_tail(block, state, counted))
    assert set(rows) <= set(range(6, 12))


def test_small_pieces_have_the_posterior_of_pieces_that_are_held(in_small_pieces, monkeypatch):
    free = in_small_pieces.fit(chains=2, random_seed=1)
    monkeypatch.setattr("countshrink.custom_samplers.field.block._LARGE_PIECE", 0.0)
    z = z_scores(everything(free), everything(in_small_pieces.fit(chains=2, random_seed=2)))
    assert np.abs(z).max() < 4.5 and np.sqrt(np.mean(z**2)) < 1.5
