"""Rates in groups give the default prior several modes. Each sampler must find those that count."""

import numpy as np
import pytest
import reference
from arviz_stats.base import array_stats
from grouped import grouped, highest_mode, sparse, tight
from scipy import special

import countshrink as cs
from countshrink.common.threads import in_turn, workers
from countshrink.custom_samplers.collapsed import sampler as collapsed
from countshrink.custom_samplers.collapsed import search
from countshrink.custom_samplers.collapsed.modes import Mode, find_mode
from countshrink.custom_samplers.collapsed.peaks import Peaks
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.models.hierarchy import resolve

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


def two_groups(**options):
    """80 units at one rate, and the last 20 at three times it."""
    rng = np.random.default_rng(1)
    exposure = rng.uniform(2e5, 1e6, 100)
    y = rng.poisson(exposure * np.repeat([0.001, 0.003], [80, 20]))
    return cs.Model.from_arrays(y, exposure, **options)


def test_the_larger_group_is_the_bulk():
    fit = two_groups().fit(random_seed=1)
    assert fit.converged
    assert fit.baseline_rates[0] == pytest.approx(0.001, rel=0.015)
    # Given 20 units in the tail, w is Beta(21, 99).
    assert fit.hyper["w"].mean() == pytest.approx(21 / 120, abs=0.015)
    assert list(fit.outliers().index) == list(range(80, 100))
    assert fit.hotspots(direction="low").empty


def heights(table):
    """Our search's highest mode, and a function for the independent search's."""
    data = table.model.counts.observations
    with workers(1) as run:
        target = Target(table.model.hierarchy, data, run)
        peaks, target.likelihood = search.search(target, data)
    ours = target(np.array([mode.mean for peak in peaks for mode in peak])).max()
    return ours, lambda generations: highest_mode(table, target, generations)


@pytest.mark.thorough
def test_no_higher_mode_is_missed_unless_clusters_are_ignored(monkeypatch):
    tables = [grouped(seed, most_units=100) for seed in range(16)] + [sparse(2)]
    found = [heights(table) for table in tables]
    best = np.array([independent(10) for _, independent in found])
    assert (best - [ours for ours, _ in found]).max() < 2
    monkeypatch.setattr(search, "_try_clusters", lambda *_: None)
    assert (best - [heights(table)[0] for table in tables]).max() > 2


@pytest.mark.parametrize("seed", [13, 159], ids=["plain", "covariate"])
def test_a_tight_group_is_told_from_one_close_by(seed):
    ours, independent = heights(tight(seed))
    assert independent(1) - ours < 2


@pytest.mark.slow
@pytest.mark.parametrize(("make", "tables"), [(grouped, 300), (sparse, 80), (tight, 300)])
def test_the_whole_sweep(make, tables):
    found = [heights(make(seed)) for seed in range(tables)]
    missed = np.array([independent(60) - ours for ours, independent in found])
    print(f"{make.__name__}: {tables} tables, largest shortfall {missed.max():.2f}")
    assert missed.max() < 2, np.flatnonzero(missed >= 2)


@pytest.mark.parametrize("second_rate", [0.2, 0.87])
def test_a_lattice_neither_hides_a_tight_bulk_nor_moves_it(second_rate):
    """Counts of a million fix a rate far more finely than any lattice that would pay."""
    rng = np.random.default_rng(0)
    exposure = rng.lognormal(np.log(1e6), 0.2, 1500)
    rate = np.repeat([1, second_rate, 0.04], [900, 300, 300])
    fit = cs.Model.from_arrays(rng.poisson(exposure * rate), exposure).fit(random_seed=1)
    assert fit.converged
    # Given 600 units in the tail, w is Beta(601, 919).
    assert fit.hyper["w"].mean() == pytest.approx(601 / 1520, abs=0.005)


def test_a_short_cut_is_not_trusted_on_the_word_of_one_point():
    """This one has a spike, beside which every other point seems too low to matter."""

    def target(z, exact=None):
        return -(z[:, 0] ** 2) + (0 if exact else 3000 * (z[:, 0] == 0))

    assert search.shortcut_error(target, "exact", np.array([[0.0], [-1.0], [1.0]])) == 3000


def test_a_low_mode_is_kept_if_its_width_gives_it_weight():
    narrow, wide = (Mode(np.zeros(8), sd * np.eye(8), 0.0) for sd in (0.01, 0.1))
    assert search._floor([[narrow]], narrow._replace(log_posterior=-15.0)) > -15
    assert search._floor([[narrow]], wide._replace(log_posterior=-15.0)) < -15


def rivals():
    """Two groups, either of which may be the bulk. Only ``w`` and the level are free."""
    y = np.repeat([1000, 4000], [13, 12])
    return cs.Model.from_arrays(y, prior=cs.IGEH(alpha=2000, gamma=2000))


def share_of_the_lower_group(model):
    """By quadrature, on a grid that shares nothing with the search or the proposal."""
    data = model.counts.observations
    rates = np.geomspace(800, 5000, 400)
    grid = np.meshgrid(np.linspace(-2.5, 1.5, 25), np.log(rates / data.reference_rate))
    with workers(1) as run:
        density = Target(model.hierarchy, data, run)(np.column_stack([v.ravel() for v in grid]))
    return special.softmax(density).reshape(len(rates), -1)[rates < 2000].sum()


def error_in_share(model, exact):
    hyper = model.fit(random_seed=1).hyper
    lower = (hyper["alpha"] / hyper["beta"] < 2000).astype(float)
    ess = array_stats.ess(lower, method="mean") if 0 < lower.mean() < 1 else lower.size
    return abs(lower.mean() - exact) / np.sqrt(exact * (1 - exact) / ess)


def test_modes_are_sampled_in_proportion(monkeypatch):
    exact = share_of_the_lower_group(rivals())
    assert 0.15 < exact < 0.85
    assert error_in_share(rivals(), exact) < 4

    def highest_only(target, data):
        found = search.search(target, data)
        return found._replace(peaks=[max(found.peaks, key=lambda peak: peak[0].log_posterior)])

    monkeypatch.setattr(collapsed, "search", highest_only)
    assert error_in_share(rivals(), exact) > 4


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "gibbs"},
        {"sampler": "nuts", "tune": 200},
        pytest.param({"sampler": "nuts", "nuts_sampler": "pymc"}, marks=pytest.mark.slow),
    ],
    ids=["gibbs", "nutpie", "pymc"],
)
@pytest.mark.thorough
def test_gibbs_and_nuts_start_in_the_highest_mode(options):
    fit = two_groups().fit(**options, draws=60, chains=2, cores=1, random_seed=1)
    assert list(fit.outliers().index) == list(range(80, 100))
    assert "mode" not in fit.verdict


def test_chains_in_a_lower_mode_fail_their_verdict(interpreted):
    model = two_groups()
    data = model.counts.observations
    start = {"alpha": 8, "gamma": 8, "beta": 6000, "w": 0.01, "lam": data.lower / data.exposure}
    fit = model.fit("gibbs", chains=2, draws=100, cores=1, random_seed=1, initvals=start)
    assert not fit.converged
    assert "2 of the 2 chains stayed" in fit.verdict and "use the collapsed" in fit.verdict


def test_chains_that_cannot_cross_between_modes_fail_their_verdict(interpreted):
    options = {"draws": 500, "cores": 1, "random_seed": 1}
    assert "no chain reached a mode" in rivals().fit("gibbs", chains=1, **options).verdict
    assert "Not converged: R-hat is" in rivals().fit("gibbs", chains=2, **options).verdict


@pytest.mark.parametrize("hyperpriors", ["default", "paper"])
@pytest.mark.parametrize(
    "prior", ["igeh", "gh", cs.IG(typical_rate=cs.Hyperprior("Uniform", 0.1, 9), alpha=2)]
)
def test_coordinates_undo_theta(prior, hyperpriors):
    X = [[1.0], [4], [2], [9]]
    model = cs.Model.from_arrays([1, 5, 2, 7], None, X, prior=prior, hyperpriors=hyperpriors)
    target = Peaks(model.hierarchy, model.counts.observations, 1).target
    z = np.random.default_rng(1).normal(size=(5, target.size))
    np.testing.assert_allclose(target.coordinates(target.theta(z)[0]), z, atol=1e-9)


def test_shapes_beyond_the_quadrature_give_the_table_of_no_spread():
    y, tables = [30, 41, 35, 300], []
    for shape in (1e8, 1e15):
        prior = cs.IGEH(alpha=shape, gamma=shape, w=0.1, typical_rate=35)
        tables.append(cs.Model.from_arrays(y, prior=prior).fit(draws=10).table())
    np.testing.assert_allclose(tables[1]["rate"], tables[0]["rate"], rtol=1e-4)


def test_the_higher_branch_of_tokyos_fork_is_kept(shared, monkeypatch):
    """A climb can stop at the fork, within two of its deviations from that branch's top."""
    data = reference.load(shared, "tokyo")[0]
    target = Target(resolve(cs.IGEH(), "default", data), data, in_turn)
    fork = np.array([0.23, 0.36, -2.35, -0.25, 0.26, 0.55, 0.24, 0.22, 0.13])
    root = np.diag([0.44, 0.1, 0.18, 0.07, 0.03, 0.03, 0.04, 0.06, 0.03])
    toward_branch = np.array([0.3, 0.07, 0.06, -0.03, 0, -0.02, 0, 0.04, 0])
    top = find_mode(target, fork + toward_branch, root)

    def peaks_after_climbing():
        peaks = [[Mode(fork, root, top.log_posterior - 0.2)]]
        search._climb(target, peaks, top.mean, top.root)
        return len(peaks)

    assert peaks_after_climbing() == 2
    monkeypatch.setattr(search, "_forks", lambda target: False)
    assert peaks_after_climbing() == 1
