"""The field sampler against quadrature, dense algebra, the collapsed sampler and calibration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from maps import grid_pairs, with_islands
from numba import njit
from scipy import special, stats

import countshrink as cs
from countshrink.common import memory
from countshrink.custom_samplers.field import chain, jumping, sampler, start, whitening_kernels
from countshrink.custom_samplers.field.crowd_kernels import log_likelihood
from countshrink.custom_samplers.field.hyperparameters import HyperSpace
from countshrink.custom_samplers.field.likelihood import RowLikelihood
from countshrink.custom_samplers.quadrature.marginal import Pointwise, SortedUnits
from countshrink.data import prepare
from countshrink.models.hierarchy import resolve
from countshrink.models.observations import Observations
from countshrink.models.registry import get_prior
from countshrink.models.terms import jumps, shock
from countshrink.models.terms.base import Screened
from countshrink.models.terms.graph import Graph

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


@njit
def interpolated(table, log_mean):
    return log_likelihood(table, log_mean)


def z_scores(ours, theirs):
    """Gaps between means in Monte Carlo errors, for draws shaped (chain, draw, variable)."""
    ours, theirs = (np.moveaxis(v, 2, 0).astype(float) for v in (ours, theirs))
    assert min(array_stats.ess(v).min() for v in (ours, theirs)) > 200
    errors = sum(v.var((1, 2)) / array_stats.ess(v, method="mean") for v in (ours, theirs))
    return (ours.mean((1, 2)) - theirs.mean((1, 2))) / np.sqrt(errors)


def everything(fit):
    """Every parameter that moves, on a scale that is roughly normal."""
    parts = [np.atleast_3d(v if v.ndim == 3 else np.log(v)) for v in fit.hyper.values()]
    draws = np.concatenate(parts, axis=2)
    return draws[..., np.ptp(draws, axis=(0, 1)) > 1e-9]


def test_a_graph_is_scaled_piece_by_piece_as_dense_algebra_says():
    rng = np.random.default_rng(0)
    cells = grid_pairs(6, 5).map(lambda name: int(name[1:])).to_numpy()
    links = rng.permutation(36)[np.vstack([cells, [[30, 31], [31, 32], [33, 34]]])]
    graph = Graph(36, links, rng.uniform(0.5, 3, len(links)))
    precision = graph.precision.toarray()
    covariance = np.linalg.pinv(precision, hermitian=True)
    assert sorted(graph.piece_sizes) == [1, 2, 3, 30] and graph.rank == 32
    for piece in np.flatnonzero(graph.piece_sizes > 1):
        assert np.log(np.diag(covariance)[graph.pieces == piece]).mean() == pytest.approx(
            0, abs=1e-9
        )
    assert graph.log_determinant == pytest.approx(np.log(np.linalg.eigvalsh(precision)[4:]).sum())
    draws = graph.draw(rng, 4000)
    assert not draws[:, graph.islands].any()
    errors = np.sqrt((np.outer(*[np.diag(covariance)] * 2) + covariance**2) / 4000) + 1e-9
    assert np.abs((draws.T @ draws / 4000 - covariance) / errors).max() < 4.5


@pytest.mark.parametrize("name", ["igeh", "pg", "ig", "eh", "gh", "tpb", "geh", "ig-mean"])
@pytest.mark.parametrize("truncated", [0, 3])
def test_the_interpolated_likelihood_and_its_slopes_are_the_quadratures(name, truncated):
    rng = np.random.default_rng(1)
    lower = np.append(rng.poisson(rng.lognormal(1.5, 1.5, 400)), [7.5, 1e6, 4, 4, 100, 300])
    lower = np.maximum(lower, truncated)
    upper = np.append(lower[:-4], [9, 60, np.inf, 900])
    data = Observations(lower, upper, np.ones(406), np.zeros((406, 0)), truncated)
    data = SortedUnits(data).data
    space = HyperSpace(resolve(get_prior(name), "default", data), data)
    for spread in (-1.0, 1.0, 3.0):
        position = (space.start() + spread * rng.uniform(0.5, 1.5, space.size))[None]
        hyper, theta = space.at(position)[0], space.values(position)[0]
        table = RowLikelihood(data).table(hyper)

        def exact(log_mean, hyper=hyper, theta=theta):
            rows = replace(data, exposure=np.exp(log_mean - hyper.intercept))
            return Pointwise(space.hierarchy, rows)(theta)[0]

        for _ in range(2):  # The second call meets the first's nodes.
            log_mean = np.log(data.lower + 0.5) + rng.normal(0, 0.7, len(data))
            total, slopes = interpolated(table, log_mean)
            assert total == pytest.approx(exact(log_mean).sum(), abs=2e-3)
            differences = (exact(log_mean + 1e-3) - exact(log_mean - 1e-3)) / 2e-3
            np.testing.assert_allclose(slopes, differences, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "prior, hyperpriors",
    [("igeh", "default"), ("gh", "default"), ("eh", "paper"), (cs.PG(typical_rate=2.0), "default")],
    ids=str,
)
def test_without_effects_it_agrees_with_the_collapsed_sampler(prior, hyperpriors):
    rng = np.random.default_rng(2)
    x, kind, size = rng.normal(3, 1, 90), np.arange(90) % 3, rng.uniform(1, 6, 90)
    y = rng.poisson(size * np.exp(0.3 * x + 0.4 * kind) * rng.gamma(4, 0.25, 90)).astype(object)
    y[y < 6] = "2-5"
    data = {"y": y, "x": x, "kind": kind, "size": size}
    options = {"prior": prior, "hyperpriors": hyperpriors, "truncated": 2}
    model = cs.Model("y ~ x + C(kind)", data, exposure="size", **options)
    ours, theirs = (model.fit(name, chains=2, random_seed=1) for name in ("field", "collapsed"))
    assert not ours.result.draws.problems
    assert np.abs(z_scores(everything(ours), everything(theirs))).max() < 4


CALIBRATED = cs.IGEH(
    typical_rate=cs.Hyperprior("LogNormal", 0, 0.3), w=cs.Hyperprior("Beta", 1, 200)
)


#: Ranks need independent draws. Those 10 sweeps apart leave the scores' variance near 1.6.
APART = 50


def fix_screening(monkeypatch, found):
    """Give every model these steps and surges, whatever its counts."""

    def screened(counts):
        return replace(counts, structure=replace(counts.structure, screened=found))

    monkeypatch.setattr(prepare, "screened", screened)


@pytest.fixture
def many_jumps(monkeypatch):
    """A surge in the last period, and about one jump in each other term that can have them."""
    fix_screening(monkeypatch, Screened(surges=[(4.0, 1.0)]))
    monkeypatch.setattr(jumps, "_RARITY", 1)
    monkeypatch.setattr(shock, "_SURGE_CHANCE", 0.25)
    # The search for the mode would take longer than these short chains.
    monkeypatch.setattr(start, "_MOST_CLIMBS", 1)
    monkeypatch.setattr(jumping, "_FEW", 0)


def derived(effects, values):
    """Some effects, and how many of each term's are far out, after any leading axes."""
    places = (0, 6, effects.spans["trend"].start, effects.size - 1)
    found = {place: values[..., place] for place in places}
    for term in effects.terms:
        if term.jumps:
            far = 0.1 if term.kind == "surge" else 0.7
            found[term.name] = (np.abs(values[..., effects.spans[term.name]]) > far).sum(-1)
    return found


def rank(truth, draws, rng):
    """Uniform between 0 and 1, with ties broken at random."""
    return ((draws < truth).sum() + rng.random() * ((draws == truth).sum() + 1)) / (len(draws) + 1)


def calibration_ranks(seeds, draws=150, tune=60):
    """The truth's rank among posterior draws, on two pieces and an island, over three periods."""
    pairs = with_islands(pd.concat([grid_pairs(3, 2), grid_pairs(2, 1, "v")]), "w")
    units = pd.unique(pairs.to_numpy().ravel())
    data = pd.DataFrame({"id": units.repeat(3), "year": [1, 2, 4] * len(units), "e": 5.0, "y": 1})
    options = {"expected": "e", "id": "id", "time": "year", "spatial": pairs, "prior": CALIBRATED}
    effects, ranks = cs.Model("y ~ 1", data, **options).counts.observations.effects, []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        while True:  # Choosing by the counts alone leaves the ranks uniform.
            truth = {t.sigma_name: rng.exponential(1 / t.sigma_rate) for t in effects.terms}
            parts = [t.draw_given(np.array([truth[t.sigma_name]]), rng) for t in effects.terms]
            values = np.hstack(parts)[0]
            alpha, gamma = 2 / rng.gamma(0.5, size=2)
            log_u = CALIBRATED.draw(rng, {"gamma": gamma, "w": rng.beta(1, 200)}, (len(data),))
            lam = rng.lognormal(0, 0.3) * rng.gamma(alpha, 1 / alpha, len(data))
            y = rng.poisson(5 * lam * np.exp(np.minimum(log_u + effects.at(values), 20)))
            if y.max() < 1e5:
                break
        fit = cs.Model("y ~ 1", data.assign(y=y), **options).fit(
            draws=draws, tune=tune, chains=1, random_seed=seed
        )
        found = {name: fit.hyper[name][0] for name in truth}
        found["spread"] = (1 / fit.hyper["alpha"] + 1 / fit.hyper["gamma"])[0]
        truth["spread"] = 1 / alpha + 1 / gamma
        found |= derived(effects, fit.hyper["effects"][0])
        truth |= derived(effects, values)
        ranks.append(
            {name: rank(truth[name], found[name][APART - 1 :: APART], rng) for name in truth}
        )
    return pd.DataFrame(ranks)


def least_p_value(ranks):
    """Kolmogorov's test of each column, and a test of the scores' variance, with Bonferroni."""
    squares = (special.ndtri(ranks) ** 2).sum()
    tails = np.minimum(stats.chi2.cdf(squares, len(ranks)), stats.chi2.sf(squares, len(ranks)))
    shifts = stats.kstest(ranks, "uniform").pvalue
    return min(shifts.min(), 2 * tails.min()) * 2 * ranks.shape[1]


@pytest.mark.parametrize(
    ("replications", "draws", "tune"),
    [(50, 150, 60), pytest.param(500, 600, 250, marks=pytest.mark.slow)],
)
@pytest.mark.thorough
def test_simulation_based_calibration(replications, draws, tune, many_jumps):
    found = least_p_value(calibration_ranks(range(replications), draws, tune))
    print(f"Least p-value of {replications} replications, after Bonferroni: {found:.3g}")
    assert found > 0.01


@pytest.mark.thorough
def test_calibration_fails_without_the_log_determinant(monkeypatch, many_jumps):
    orient, start_chains = whitening_kernels.orient, sampler.start_chains

    def start_soundly(*parts):
        """The broken density has no mode, and the search for one would be long."""
        monkeypatch.setattr(whitening_kernels, "orient", orient)
        start_chains(*parts)
        monkeypatch.setattr(whitening_kernels, "orient", lambda *parts: (orient(*parts)[0], 0.0))

    monkeypatch.setattr(sampler, "start_chains", start_soundly)
    assert least_p_value(calibration_ranks(range(25))) < 1e-4


@pytest.mark.thorough
def test_calibration_fails_without_the_ratio_of_a_jumps_proposal(monkeypatch, many_jumps):
    redraw = jumping.redraw
    monkeypatch.setattr(jumping, "redraw", lambda *parts: (redraw(*parts)[0], 0.0))
    found = least_p_value(calibration_ranks(range(50)))
    print(f"Least p-value with the ratio broken: {found:.3g}")
    assert found < 0.01


def torn_fit():
    """A large count that is about as likely to be its own effect's doing as the tail's."""
    rng, pairs = np.random.default_rng(4), grid_pairs(8, 8)
    graph = Graph(64, pairs.map(lambda name: int(name[1:])).to_numpy())
    truth = np.exp(0.1 * graph.draw(rng, 1)[0])
    truth[27] = 1.36 * truth[[19, 26, 28, 35]].mean()
    data = {"id": [f"u{k}" for k in range(64)], "y": np.round(50_000 * truth), "e": 50_000}
    prior = cs.IGEH(alpha=1e5, gamma=1e5, w=0.002)
    model = cs.Model("y ~ 1", data, expected="e", id="id", spatial=pairs, prior=prior)
    return model.fit(draws=240, chains=4, random_seed=1), graph


def test_a_row_torn_between_the_field_and_the_tail_visits_both(monkeypatch):
    fit, graph = torn_fit()
    effects, sigma = fit.hyper["effects"], fit.hyper["space_sigma"]
    around = effects[..., [19, 26, 28, 35]].mean(-1)
    in_field = effects[..., 27] - around > 0.25
    assert np.abs(np.diff(in_field * 1)).sum(1).min() > 10
    # Given the rest, the row's effect has one dimension, which quadrature integrates.
    data, grid = fit.result.data, np.arange(-0.4, 0.6, 5e-4)
    row = Observations(
        *(np.full(len(grid), data.lower[27]),) * 2, np.exp(grid), np.zeros((len(grid), 0))
    )
    theta = {name: values[::8] for name, values in fit.result.posterior.theta.items()}
    theta["beta"] = theta["beta"] / (50_000 * np.exp(around.ravel()[::8]))
    del theta["effects"]
    precision = 4 * graph.scales[0] / sigma.ravel()[::8, None] ** 2
    logs = Pointwise(fit.result.hierarchy, row)(theta) - precision * grid**2 / 2
    chance = special.softmax(logs, axis=1)[:, grid > 0.25].sum(1).mean()
    assert 0.1 < chance < 0.9
    error = np.sqrt(chance * (1 - chance) / array_stats.ess(in_field * 1.0, method="mean"))
    assert abs(in_field.mean() - chance) < 4 * error

    monkeypatch.setattr(chain, "_MOST_SWITCHES", 0)
    effects = torn_fit()[0].hyper["effects"]
    in_field = effects[..., 27] - effects[..., [19, 26, 28, 35]].mean(-1) > 0.25
    assert np.abs(np.diff(in_field * 1)).sum(1).min() < 5


def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    model = cs.Model("y ~ (1 | g)", {"y": np.arange(3000) % 7, "g": np.arange(3000) % 5})
    one, two = (model.fit(draws=30, tune=20, cores=n, random_seed=1) for n in (1, 2))
    assert all(np.array_equal(one.hyper[name], two.hyper[name]) for name in one.hyper)
    pd.testing.assert_frame_equal(one.table(), two.table())


def test_many_effects_are_thinned_to_bounded_memory(monkeypatch):
    monkeypatch.setattr(memory, "MOST_EFFECT_DRAWS", 1500)
    model = cs.Model("y ~ (1 | g)", {"y": np.arange(30) % 7, "g": np.arange(30) % 5})
    fit = model.fit(draws=600, tune=20, chains=1, random_seed=1)
    assert fit.hyper["effects"].shape == (1, 300, 5) and "1 x 300 draws" in fit.summary()
    assert fit.result.draws.stats["n_steps"].min() >= 2
