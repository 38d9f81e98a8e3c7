"""The collapsed sampler's integrals, draws and summaries, against adaptive quadrature."""

import exact
import numpy as np
import pytest
from numba import njit
from scipy import integrate, special, stats

import countshrink as cs
from countshrink.custom_samplers.quadrature import lattice, marginal
from countshrink.custom_samplers.quadrature import range_kernels as ranges
from countshrink.custom_samplers.quadrature.conditional import LogLinear
from countshrink.custom_samplers.quadrature.marginal import Pointwise, draw_units
from countshrink.models.hierarchy import resolve
from countshrink.models.observations import Observations
from countshrink.posterior.global_local import GlobalLocal

PRIORS = [cs.EH(), cs.IG(), cs.IGEH()]
pytestmark = pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")


@njit
def log_range_masses(rows, size, lower, upper, alpha):
    ranges.log_range_masses(rows, size, lower, upper, alpha)


def units(lower, exposure, upper=None, truncated=0):
    lower = np.asarray(lower, dtype=float)
    upper = lower if upper is None else np.asarray(upper, dtype=float)
    exposure = np.broadcast_to(exposure, lower.shape).astype(float)
    return Observations(lower, upper, exposure, np.zeros((len(lower), 0)), truncated)


def theta(size=1, **values):
    values = {"beta": values["alpha"], "w": 0.05} | values
    return {k: np.full(size, float(v)) for k, v in values.items()} | {"coef": np.zeros((size, 0))}


def log_likelihood(prior, data, **values):
    return Pointwise(resolve(prior), data)(theta(**values))[0]


def errors_at_random(prior, cases, seed):
    """Absolute errors, made relative where a log likelihood is far below anything that counts."""
    rng, errors = np.random.default_rng(seed), []
    corners = [(a, g) for a in (0.02, 1e5) for g in (0.02, 1e5)]
    shapes = np.exp(rng.uniform(np.log(0.02), np.log(1e5), (cases, 2)))
    for alpha, gamma in [*corners, *shapes]:
        y = np.array([0, rng.integers(1, 10), np.floor(10 ** rng.uniform(1, 12)), 1e12])
        exposure = 10 ** rng.uniform(-6, 6, 4)
        found = log_likelihood(prior, units(y, exposure), alpha=alpha, gamma=gamma)
        for count, s, value in zip(y, np.log(exposure / alpha), found, strict=True):
            truth = exact.log_marginal(prior, {"gamma": gamma, "w": 0.05}, count, alpha, s)
            errors.append((value - truth) / max(1, abs(truth) / 100))
    return np.abs(errors)


@pytest.mark.parametrize("prior", PRIORS, ids=repr)
@pytest.mark.parametrize("cases", [8, pytest.param(250, marks=pytest.mark.slow)])
def test_each_integral_over_the_whole_range(prior, cases):
    errors = errors_at_random(prior, cases, seed=1)
    print(f"{len(errors)} integrals: largest error {errors.max():.1e}, mean {errors.mean():.1e}")
    assert errors.max() < 5e-8
    # A million errors of the mean size, all of one sign, would move a log likelihood by under 0.01.
    assert 1e6 * errors.mean() < 0.01


@pytest.mark.parametrize("prior", PRIORS, ids=repr)
@pytest.mark.parametrize("ladder", [True, False])
def test_shared_work_matches_integrating_each_unit(prior, ladder, monkeypatch):
    for name in ("_WORTH_A_LADDER", "_WORTH_A_RUNG"):
        monkeypatch.setattr(marginal, name, 1 if ladder else 3000)
    rng = np.random.default_rng(2)
    exposure = np.exp(rng.normal(1, 1.2, 3000))
    data = units(rng.poisson(exposure * rng.gamma(2, 0.5, 3000)), exposure)
    some = rng.choice(3000, 60, replace=False)
    for alpha, gamma in np.exp(rng.uniform(np.log(0.02), np.log(1e5), (12, 2))):
        together = log_likelihood(prior, data, alpha=alpha, gamma=gamma)[some]
        alone = [log_likelihood(prior, data[[i]], alpha=alpha, gamma=gamma)[0] for i in some]
        np.testing.assert_allclose(together, alone, rtol=0, atol=5e-8)


def test_the_lattice_sums_a_million_units():
    rng = np.random.default_rng(3)
    exposure = np.exp(rng.normal(1, 1.3, 10**6))
    data = units(rng.poisson(exposure * rng.gamma(4, 0.25, 10**6)), exposure)
    points, weights = lattice.summed(data, 0.0625)
    assert len(points) < 20_000
    for alpha, gamma in [(4, 1e4), (8, 9)]:
        whole = log_likelihood(cs.IGEH(), data, alpha=alpha, gamma=gamma).sum()
        assert log_likelihood(cs.IGEH(), points, alpha=alpha, gamma=gamma) @ weights[:, 0] == (
            pytest.approx(whole, abs=0.01, rel=0)
        )


def test_pg_is_the_negative_binomial():
    y, exposure = np.array([0, 3, 500]), np.array([0.1, 2, 30])
    found = log_likelihood(cs.PG(), units(y, exposure), alpha=2.5, beta=0.4)
    np.testing.assert_allclose(found, stats.nbinom.logpmf(y, 2.5, 0.4 / (0.4 + exposure)), 1e-12)


@pytest.mark.parametrize("prior", [cs.PG(), *PRIORS], ids=repr)
@pytest.mark.parametrize(("alpha", "gamma"), [(0.3, 0.7), (3, 5), (2000, 500)])
@pytest.mark.parametrize("exposure", [0.05, 4, 150])
def test_ranges_are_sums_of_counts(prior, alpha, gamma, exposure):
    values = {"alpha": alpha, "gamma": gamma}
    each = log_likelihood(prior, units(np.arange(301), exposure), **values)
    lower, upper = [0, 1, 10, 40, 2], [4, 9, 50, 300, np.inf]
    found = log_likelihood(prior, units(lower, exposure, upper), **values)
    sums = [special.logsumexp(each[a : b + 1]) for a, b in zip(lower[:4], upper, strict=False)]
    np.testing.assert_allclose(found[:4], sums, rtol=1e-9, atol=1e-6)
    assert np.exp(found[4]) + np.exp(each[:2]).sum() == pytest.approx(1, abs=1e-6)
    listed = log_likelihood(prior, units([7], exposure, truncated=2), **values)
    assert listed[0] == pytest.approx(each[7] - found[4], abs=1e-6)


@pytest.mark.parametrize("alpha", [1e-4, 0.3, 7, 2000, 1e8])
@pytest.mark.parametrize(("lower", "upper"), [(1, 9), (0, 30), (10, 35), (740, 852), (3, 20_000)])
def test_a_window_of_ranges_is_sums_of_negative_binomials(alpha, lower, upper):
    x = np.log(upper / alpha) + np.sinh(np.linspace(-4, 3, 200))
    rows = np.full(ranges.ROWS * ranges.LENGTH, np.nan)
    rows[ranges.LOG_ODDS :][:200], rows[ranges.ODDS :][:200] = x, np.exp(x)
    log_range_masses(rows, 200, float(lower), float(upper), float(alpha))
    y = np.arange(lower, upper + 1)[:, None]
    ways = np.append(0, np.cumsum(np.log1p((alpha - 1) / y[1:])))[:, None]
    sums = special.logsumexp(ways - y * np.logaddexp(0, -x), axis=0) - alpha * np.logaddexp(0, x)
    np.testing.assert_allclose(rows[ranges.LOG_MASS :][:200], sums, rtol=1e-9, atol=1e-7)


CASES = [(0, 0.05, 0.5), (0, 4, 7), (3, 2, 3), (40, 300, 2), (5, 1e4, 1e4), (1e9, 3, 0.5)]


@pytest.mark.parametrize("prior", PRIORS, ids=repr)
@pytest.mark.parametrize(("y", "alpha", "gamma"), CASES)
def test_draws_of_u_follow_their_conditional(prior, y, alpha, gamma):
    # Three units that share an envelope: the outer two are furthest from its middle.
    exposure, size = 2 * np.exp([-0.12, 0, 0.12]), 40_000
    hyper = theta(size, alpha=alpha, gamma=gamma)
    seed = np.random.SeedSequence(4)
    log_u, _ = draw_units(resolve(prior), units([y] * 3, exposure), hyper, seed, 1)
    for i in (0, 2):
        s = np.log(exposure[i] / alpha)
        log_f = exact.log_joint(prior, {"gamma": gamma, "w": 0.05}, y, alpha, s)
        edges = np.quantile(log_u[:, i], np.linspace(0.005, 0.995, 34))
        total = exact.log_integral(log_f)
        grid = np.linspace(edges[:-1], edges[1:], 201)
        shares = integrate.simpson(np.exp(log_f(grid) - total), x=grid, axis=0)
        z = (shares - 0.03) / np.sqrt(0.03 / size)
        assert stats.chi2.sf(z @ z, 33) > 1e-4


def exact_posterior(prior, y, exposure, alpha, gamma):
    """The rate's mean, deviation and distribution function, as mixtures of gammas over log u."""
    params, s = {"gamma": gamma, "w": 0.05}, np.log(exposure / alpha)
    log_f = exact.log_joint(prior, params, y, alpha, s)
    total = exact.log_integral(log_f)

    def expect(log_g):
        return np.exp(exact.log_integral(lambda t: log_f(t) + log_g(t)) - total)

    def log_scale(t):
        return -np.logaddexp(np.log(exposure), np.log(alpha) - t)

    def cdf(x):
        def log_g(t):
            return np.log(
                special.gammainc(y + alpha, x * np.exp(np.fmin(-log_scale(t), 300))) + 1e-300
            )

        return expect(log_g)

    mean = (y + alpha) * expect(log_scale)
    square = (y + alpha) * (y + alpha + 1) * expect(lambda t: 2 * log_scale(t))
    return mean, np.sqrt(square - mean**2), cdf


@pytest.mark.parametrize("prior", PRIORS, ids=repr)
@pytest.mark.parametrize(("y", "alpha", "gamma"), [*CASES[:5], (12, 3000, 3000)])
def test_summaries_match_the_exact_conditional(prior, y, alpha, gamma):
    data, probs = units([y], 2.0), np.array([0.025, 0.5, 0.975])
    hyper = {k: v[None] for k, v in theta(alpha=alpha, gamma=gamma).items()}
    posterior = GlobalLocal(resolve(prior), hyper, data, cores=1)
    mean, sd, cdf = exact_posterior(prior, y, 2.0, alpha, gamma)
    found = posterior.summarise(data, LogLinear(np.log([mean]), np.zeros((1, 0))), probs)
    assert found.mean[0] == pytest.approx(mean, abs=1e-3 * sd)
    assert found.sd[0] == pytest.approx(sd, rel=2e-3)
    assert found.exceed[0] == pytest.approx(1 - cdf(mean), abs=1e-3)
    np.testing.assert_allclose([cdf(q) for q in found.quantiles[0]], probs, atol=1e-3)


@pytest.mark.parametrize(("alpha", "gamma"), [(0.02, 3), (0.5, 0.3), (4, 9), (1e5, 2), (1e5, 1e5)])
def test_the_population_median_is_igs_closed_form(alpha, gamma):
    hyper = {k: v[None] for k, v in theta(alpha=alpha, gamma=gamma, beta=1).items()}
    found = np.exp(GlobalLocal(resolve(cs.IG()), hyper, units([1], 1.0)).log_median()[0])
    assert stats.betaprime.cdf(found / gamma, alpha, gamma) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("alpha", [0.05, 0.9, 1.0, 30])
def test_draws_of_lam_are_gamma(alpha):
    y, seed = np.array([0, 0.5, 7, 1e12]), np.random.SeedSequence(5)
    hyper = theta(20_000, alpha=alpha, beta=2)
    _, lam = draw_units(resolve(cs.PG()), units(y, 3.0), hyper, seed, 1)
    for count, draws in zip(y, lam.T, strict=True):
        assert stats.kstest(5 * draws, stats.gamma(count + alpha).cdf).pvalue > 1e-3
