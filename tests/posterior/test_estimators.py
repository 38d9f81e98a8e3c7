"""KW, ML and empirical Bayes GH, each against a calculation of its own."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import countshrink as cs
from countshrink.posterior import nonparametric
from countshrink.posterior.datta_dunson import two_means

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


def fitted(prior, y, exposure=None, X=None, **options):
    return cs.Model.from_arrays(y, exposure, X, prior=prior).fit(random_seed=1, **options)


def simulated(width, size=120):
    rng = np.random.default_rng(width)
    X, exposure = rng.normal(1, 1, (size, width)), rng.uniform(1, 5, size)
    lam = np.where(np.arange(size) < 10, 7, rng.gamma(2, 0.5, size))
    return rng.poisson(lam * exposure * np.exp(X @ np.full(width, 0.4))), exposure, X


def best_by_em(y, eta, grid, steps):
    likelihoods = stats.poisson.pmf(y[:, None], eta[:, None] * grid)
    weights = np.full(len(grid), 1 / len(grid))
    for _ in range(steps):
        weights *= (1 / (likelihoods @ weights)) @ likelihoods / len(y)
    return np.log(likelihoods @ weights).mean()


@pytest.mark.parametrize("width", [0, 2])
def test_kw_is_optimal_and_its_table_is_bayes_rule(width):
    y, exposure, X = simulated(width)
    fit = fitted("kw", y, exposure, X if width else None, baseline=1)
    coef, atoms, weights = (fit.hyper[k][0, 0] for k in ("coef", "rates", "weights"))
    eta = exposure * np.exp(X @ coef)
    joint = stats.poisson.pmf(y[:, None], eta[:, None] * atoms) * weights
    ours, grid = np.log(joint.sum(1)).mean(), np.linspace((y / eta).min(), (y / eta).max(), 300)
    assert fit.converged
    assert -1e-7 < ours - best_by_em(y, eta, grid, 10_000) < 1e-4
    # Lindsay's condition: moving weight to any rate of the grid gains nothing.
    gains = (1 / joint.sum(1)) @ stats.poisson.pmf(y[:, None], eta[:, None] * grid) / len(y)
    assert gains.max() < 1 + 1e-7
    for step in np.vstack([np.eye(width), -np.eye(width)]) * 0.05:
        assert best_by_em(y, exposure * np.exp(X @ (coef + step)), grid, 2000) < ours
    chances, rates = joint / joint.sum(1, keepdims=True), np.exp(X @ coef)[:, None] * atoms
    np.testing.assert_allclose(fit.table()["rate"], (chances * rates).sum(1))
    np.testing.assert_allclose(
        fit.table()["prob_exceed"], (chances * (rates > 1)).sum(1), atol=1e-12
    )


def test_kw_reports_a_gap_that_it_has_not_closed(monkeypatch):
    monkeypatch.setattr(nonparametric, "GAP", -1.0)
    assert "optimality gap" in fitted("kw", [0, 1, 5, 9]).verdict


def test_one_huge_count_leaves_kw_its_resolution():
    y, exposure, _ = simulated(0)
    alone = fitted("kw", y, exposure).table()["rate"]
    beside = fitted("kw", np.append(y, 10**9), np.append(exposure, 1)).table()["rate"]
    assert beside.iloc[-1] == pytest.approx(1e9, rel=1e-4)
    np.testing.assert_allclose(beside[:-1], alone, atol=0.1)


def test_ml_has_garwoods_intervals_and_exact_tests():
    y, exposure = np.array([0, 1, 10, 10**6]), np.array([2, 0.5, 4, 1e6])
    table = fitted("ml", y, exposure, baseline=1).table(ci_prob=0.9)
    np.testing.assert_allclose(table["rate"], y / exposure)
    np.testing.assert_allclose(stats.poisson.cdf(y, table["rate_upper"] * exposure), 0.05)
    np.testing.assert_allclose(stats.poisson.sf(y - 1, table["rate_lower"] * exposure)[1:], 0.05)
    np.testing.assert_allclose(1 - table["prob_exceed"], stats.poisson.sf(y - 1, exposure))
    assert table["rate_lower"][0] == 0


def adjusted(y, exposure, direction):
    null = stats.poisson(exposure)
    return stats.false_discovery_control(null.sf(y - 1) if direction == "high" else null.cdf(y))


@pytest.mark.parametrize("direction", ["high", "low"])
def test_ml_lists_are_benjamini_and_hochbergs(direction):
    y, exposure, _ = simulated(0)
    table = fitted("ml", y, exposure, baseline=1).table(fdr=0.05, direction=direction)
    np.testing.assert_allclose(table["q_value"], adjusted(y, exposure, direction))


def test_plugged_in_coefficients_are_poisson_regressions():
    y, exposure, X = simulated(2)
    design = np.column_stack([np.ones(len(y)), X])
    exact = optimize.root(lambda b: (y - exposure * np.exp(design @ b)) @ design, [0.5, 0.4, 0.4])
    for prior in ("ml", "gh-eb"):
        assert fitted(prior, y, exposure, X).hyper["coef"][0, 0] == pytest.approx(exact.x[1:], 1e-5)


def test_two_means_tries_every_split():
    y = np.sort(simulated(0)[0]).astype(float)
    k = min(range(1, len(y)), key=lambda k: k * y[:k].var() + (len(y) - k) * y[k:].var())
    assert two_means(y) == pytest.approx((y[:k].mean(), y[k:].mean()))


@pytest.mark.parametrize("width", [0, 2])
def test_gh_eb_is_datta_and_dunsons_posterior(width):
    y, exposure, X = simulated(width)
    fit = fitted("gh-eb", y, exposure, X if width else None, baseline=1.5)
    gamma, beta = np.mean(two_means(y)), np.sum(y == 0) / np.sum(y > 0)
    assert [fit.hyper[k][0, 0] for k in ("alpha", "beta", "gamma")] == [0.5, beta, gamma]
    factor = np.exp((X - X.mean(0)) @ fit.hyper["coef"][0, 0])[:, None]
    u, shape = np.exp(np.arange(-70, 50, 0.05)), y[:, None] + 0.5
    logs = np.log(u) / 2 - gamma * np.log1p(u) + (gamma - 1) * np.log(beta + u)
    logs = logs - y[:, None] * np.log1p(beta / u / factor) - np.log1p(factor * u / beta) / 2
    weights, scale = special.softmax(logs, 1), factor / (factor + beta / u) / exposure[:, None]

    def below(rate):
        return (weights * special.gammainc(shape, np.reshape(rate, (-1, 1)) / scale)).sum(1)

    table = fit.table()
    np.testing.assert_allclose(table["rate"], (weights * shape * scale).sum(1), rtol=1e-4)
    # The table is built to give probabilities to a thousandth.
    np.testing.assert_allclose(below(table["rate_lower"].to_numpy()), 0.025, atol=1e-3)
    np.testing.assert_allclose(below(table["rate_upper"].to_numpy()), 0.975, atol=1e-3)
    np.testing.assert_allclose(table["prob_exceed"], 1 - below(1.5), atol=1e-3)
    draws = next(fit.unit_draws())["rate"].values.reshape(-1, len(y))
    assert np.abs((draws.mean(0) - table["rate"]) / table["rate_sd"]).max() < 5 / np.sqrt(
        len(draws)
    )


@pytest.mark.parametrize("prior", ["kw", "ml", "gh-eb"])
@pytest.mark.parametrize("y", [[0, 0, 0], [4, 4, 4], [7], [0, 1, 2, 10**9], [10**6, 2 * 10**6, 9]])
def test_awkward_counts_give_ordered_finite_tables(prior, y):
    table = fitted(prior, y).table()
    assert np.isfinite(table[["rate", "rate_sd", "rate_upper", "prob_exceed"]]).all(axis=None)
    assert (table["rate_lower"] <= table["rate_median"]).all()
    assert (table["rate_median"] <= table["rate_upper"]).all()
    assert (np.diff(table["rate"].to_numpy()[np.argsort(y)]) > -1e-9).all()
