"""The Gibbs updates against exact distributions, without PyMC."""

from dataclasses import replace
from types import SimpleNamespace
from typing import ClassVar

import mpmath
import numpy as np
import pytest
from numba import njit
from scipy import special, stats

import countshrink as cs
from countshrink.custom_samplers.collapsed import likelihood
from countshrink.custom_samplers.gibbs import compiled, gh_kernels, sweep_kernels
from countshrink.custom_samplers.gibbs import paper_kernels as paper
from countshrink.custom_samplers.gibbs import state_kernels as k
from countshrink.custom_samplers.gibbs.compiled import CompiledSweeps, compiled_kind
from countshrink.custom_samplers.gibbs.generic import GenericSweeps
from countshrink.custom_samplers.gibbs.hidden import CensoredSweeps, TruncatedSweeps
from countshrink.custom_samplers.numerics import special_kernels, variate_kernels
from countshrink.custom_samplers.quadrature import hidden_kernels
from countshrink.models.hierarchy import resolve
from countshrink.models.ig import draw_log_gamma
from countshrink.models.observations import Observations
from countshrink.models.ops import NUMPY

H = cs.Hyperprior
EXPOSURE = np.array([0.5, 1.0, 2.0, 4.0])
COVARIATES = np.array([[0.0, 1.0], [1.0, 0.5], [2.0, -1.0], [0.5, 2.0]])
GAMMAS = {"alpha": H("Gamma", 2, 1), "beta": H("Gamma", 2, 1)}
VAGUE = {"alpha": H("LogUniform", 0.2, 200), "typical_rate": H("LogNormal", 0.5, 1)}
COEF = {"coef": H("Normal", 0.2, 0.5)}


class WithBeta(cs.Prior):
    """A logistic log u that is centred by beta, so that beta's conjugate update would be wrong."""

    name = "with_beta"
    defaults: ClassVar = {"gamma": H("Gamma", 6, 4)}
    uses_beta = True

    def log_density(self, t, p, xp=NUMPY):
        z = (t - 0.7 * xp.log(p["beta"])) * p["gamma"]
        return xp.log(p["gamma"]) - xp.softplus(z) - xp.softplus(-z)

    def draw(self, rng, p, size):
        return 0.7 * np.log(p["beta"]) + rng.logistic(size=size) / p["gamma"]


class Mixture(cs.IGEH):
    """A subclass takes the generic route."""


def scores(hierarchy, state, y, X):
    """Bounded functions of the state that are sensitive to how its parts fit together."""
    alpha, beta = state["alpha"], state["beta"]
    t, log_lam = state["log_u"], state["log_lam"]
    eta = EXPOSURE * np.exp(state["coef"][:, 0] @ X.T)
    columns = [stats.norm.cdf(np.log(state[name])) for name in hierarchy.names]
    columns += [stats.norm.cdf(state["coef"][:, 0])]
    units = [
        special.gammainc(alpha, beta * np.exp(log_lam - t)),
        special.gammainc(alpha + y, np.exp(log_lam) * (eta + beta * np.exp(-t))),
        special.expit(log_lam),
    ]
    if hierarchy.prior.local:
        params = hierarchy.local_params(state)
        units += [special.expit(t), stats.norm.cdf(hierarchy.prior.forms(params)[0].inverse(t))]
    columns += [f.mean(1, keepdims=True) for u in units for f in (u, (2 * u - 1) ** 2)]
    first = np.hstack(columns)
    return first[:, np.ptp(first, axis=0) > 1e-9]


#: Censored counts are known to lie between two of these. A count of 3 stays exact.
EDGES = np.array([0, 3, 4, 60, np.inf])
LEAST_LISTED = 2


def sweeps_for(hierarchy, counts, X, free, extra_moves, hidden):
    """A sampler, and what it knows of the counts."""
    if hidden == "truncated":
        data = Observations(counts, counts, EXPOSURE, X, LEAST_LISTED)
        return TruncatedSweeps(hierarchy, data, free, steady=False), counts
    if compiled_kind(hierarchy.prior) is not None:
        sweep = CompiledSweeps(hierarchy, counts, X, free, extra_moves)
    else:
        sweep = GenericSweeps(hierarchy, counts, X, free)
    at = np.searchsorted(EDGES, counts, side="right")
    data = Observations(EDGES[at - 1], EDGES[at] - 1, EXPOSURE, X)
    if hidden == "censored" and data.censored.any():
        return CensoredSweeps(sweep, data), data.lower
    return sweep, counts


def geweke(prior, replicates, *, extra_moves=True, sweeps=2, hidden=None):
    """The largest z by which sweeps change a moment of exact draws from the joint distribution."""
    rng = np.random.default_rng(1)
    X = COVARIATES if "coef" in prior.settings else COVARIATES[:, :0]
    hierarchy = resolve(prior, "default", Observations(EXPOSURE, EXPOSURE, EXPOSURE, X))
    size, shape = (replicates, 1), (replicates, len(EXPOSURE))
    state = {
        name: h.frozen().rvs(size, random_state=rng) if isinstance(h, H) else np.full(size, h)
        for name, h in hierarchy.hyper.items()
    }
    state["coef"] = rng.normal(hierarchy.coef_mean, hierarchy.coef_sd, (*size, X.shape[1]))
    if "beta" not in state:
        state["beta"] = np.exp(hierarchy.log_beta_times_rate(state)) / state.pop("typical_rate")
    params = hierarchy.local_params(state)
    state["log_u"], state["log_lam"], y = np.full((3, *shape), -1.0)
    # A unit that would not be listed is drawn again, whole.
    while (again := y < LEAST_LISTED * (hidden == "truncated")).any():
        log_u = prior.draw(rng, params, shape) if prior.local else np.zeros(shape)
        log_lam = draw_log_gamma(rng, state["alpha"], shape) - np.log(state["beta"]) + log_u
        log_mean = log_lam + np.log(EXPOSURE) + state["coef"][:, 0] @ X.T
        y[again] = rng.poisson(np.exp(np.minimum(log_mean, 30)))[again]
        state["log_u"][again], state["log_lam"][again] = log_u[again], log_lam[again]
    # Selecting on the data leaves each replicate an exact draw from its posterior. A censored
    # count is not part of the data.
    kept = (y.max(1) < 1e12) | (hidden == "censored")
    state, y = {name: v[kept] for name, v in state.items()}, y[kept].astype(float)

    moving = {name for name, h in hierarchy.hyper.items() if isinstance(h, H)}
    free = {"beta" if name == "typical_rate" else name for name in moving}
    free |= {"coef"} if X.size else set()
    after = {name: v.copy() for name, v in state.items()}
    for i, counts in enumerate(y):
        sweep, y[i] = sweeps_for(hierarchy, counts, X, free, extra_moves, hidden)
        one = {n: v[i] if n.startswith("log_") else v[i, 0] for n, v in state.items()}
        new, _ = sweep(rng, one, np.log(EXPOSURE), sweeps)
        for name in after:
            after[name][i] = new[name]

    with np.errstate(over="ignore"):
        old, new = scores(hierarchy, state, y, X), scores(hierarchy, after, y, X)
    assert (np.abs(new - old).mean(0) > 0.05 * old.std(0)).all(), "the sampler hardly moves"
    old, new = old - old.mean(0), new - old.mean(0)
    old, new = (np.vstack([np.ones(len(y)), v.T]) for v in (old, new))
    pairs = list(zip(*np.triu_indices(len(old)), strict=True))[1:]
    changes = (new[a] * new[b] - old[a] * old[b] for a, b in pairs)
    z = max(abs(np.nan_to_num(c.mean() / c.std(), nan=np.inf)) for c in changes) * np.sqrt(len(y))
    print(f"largest z {z:.1f} in {len(y)} replicates")
    return z


#: About 130 z values a test: the largest passes this by chance once in a thousand tests.
LIMIT = 4.5
EH_GAMMAS = cs.EH(gamma=H("Gamma", 4, 2), **GAMMAS)
CASES = {
    "pg paper": (cs.PG(**GAMMAS, **COEF), False),
    "ig paper": (cs.IG(gamma=H("Uniform", 0.5, 10), **GAMMAS, **COEF), False),
    "eh paper": (EH_GAMMAS, False),
    "eh not conjugate": (cs.EH(gamma=H("LogNormal", 1, 0.5), **VAGUE, **COEF), False),
    "pg": (cs.PG(alpha=H("HalfCauchy", 3), beta=H("InverseGamma", 3, 2), **COEF), True),
    "ig": (cs.IG(gamma=H("LogUniform", 0.5, 1000), **VAGUE, **COEF), True),
    "eh": (cs.EH(gamma=H("Gamma", 4, 2), **VAGUE, **COEF), True),
    "igeh": (cs.IGEH(w=H("Beta", 2, 4), **VAGUE, **COEF), True),
    "fixed typical rate": (cs.EH(alpha=H("Gamma", 3, 1), typical_rate=2, **COEF), True),
    "fixed beta": (cs.IGEH(alpha=H("HalfNormal", 30), beta=2, w=0.3, **COEF), True),
}
GH = {
    "vague": cs.GH(**VAGUE, **COEF),
    "own beta": cs.GH(gamma=H("Gamma", 3, 1), **GAMMAS, **COEF),
    "fixed typical rate": cs.GH(alpha=H("Gamma", 3, 1), typical_rate=2),
}
GENERIC = {
    "density with beta": WithBeta(**GAMMAS, **COEF),
    "mixture": Mixture(w=H("Beta", 2, 4), **VAGUE),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("replicates", [4000, pytest.param(60_000, marks=pytest.mark.slow)])
def test_sweeps_keep_the_joint_distribution(case, replicates):
    prior, extra_moves = CASES[case]
    assert geweke(prior, replicates, extra_moves=extra_moves) < LIMIT


@pytest.mark.parametrize("case", GENERIC)
@pytest.mark.parametrize("replicates", [400, pytest.param(4000, marks=pytest.mark.slow)])
def test_generic_sweeps_keep_the_joint_distribution(case, replicates):
    assert geweke(GENERIC[case], replicates, sweeps=1) < LIMIT


@pytest.mark.parametrize("case", GH)
@pytest.mark.parametrize("replicates", [1500, pytest.param(30_000, marks=pytest.mark.slow)])
def test_gh_sweeps_keep_the_joint_distribution(case, replicates):
    assert geweke(GH[case], replicates) < LIMIT


def test_gh_fails_if_its_density_sees_another_beta(monkeypatch):
    def frame(log_rate, *rest):
        return gh_kernels.Frame(log_rate + 1, *rest)

    monkeypatch.setattr(compiled, "gh_kernels", SimpleNamespace(run=gh_kernels.run, Frame=frame))
    assert geweke(GH["own beta"], 1500) > LIMIT


@pytest.mark.parametrize("gamma", [1e-3, 0.4, 3.0, 2e4])
@pytest.mark.parametrize("beta", [1e-9, 0.3, 1.0, 50.0, 1e12])
def test_the_compiled_gh_density_is_the_priors(gamma, beta):
    t = np.log(beta / max(beta * gamma, 1)) + np.array([-30.0, -2, 0, 3])
    expected = cs.GH().log_density(t, {"gamma": gamma, "beta": beta})
    np.testing.assert_allclose(compiled_gh(t, np.log(beta), gamma), expected, 1e-9, 1e-6)


@njit
def compiled_gh(t, log_phi, gamma):
    density = gh_kernels._Density(log_phi, np.sign(log_phi + 1e-300), np.expm1(abs(log_phi)), gamma)
    return [gh_kernels.log_gh(one, density) - gh_kernels.log_normaliser(density) for one in t]


HIDDEN = {
    "censored": cs.IGEH(w=H("Beta", 2, 4), **VAGUE, **COEF),
    "truncated": cs.EH(
        alpha=H("Gamma", 8, 4),
        gamma=H("Gamma", 8, 4),
        typical_rate=H("LogNormal", 0.5, 0.5),
        **COEF,
    ),
}


@pytest.mark.parametrize("hidden", HIDDEN)
@pytest.mark.parametrize("replicates", [1000, pytest.param(20_000, marks=pytest.mark.slow)])
def test_sweeps_of_hidden_counts_keep_the_joint_distribution(hidden, replicates):
    assert geweke(HIDDEN[hidden], replicates, hidden=hidden) < LIMIT


@pytest.mark.parametrize("alpha", [0.7, 3.0, 150.0])
@pytest.mark.parametrize("log_odds", [25.0, 40.0, 300.0, 600.0])
def test_an_enormous_hidden_count_follows_its_gamma_limit(alpha, log_odds):
    levels = np.array([[0.01, 0.3, 0.5, 0.7, 0.99]])
    counts, bounds = levels.copy(), (np.full(5, 60.0), np.full(5, np.inf))
    hidden_kernels.draw_hidden(*bounds, np.array([alpha]), np.full((1, 5), log_odds), counts)
    np.testing.assert_allclose(
        special.gammainc(alpha, counts / np.exp(log_odds)), levels, atol=1e-5
    )


@pytest.mark.thorough
def test_those_tests_catch_counts_drawn_evenly_and_truncation_overlooked(monkeypatch):
    def evenly(lower, upper, alpha, x, levels):
        levels[:] = lower + np.floor(levels * np.minimum(upper - lower + 1, 100))

    monkeypatch.setattr(hidden_kernels, "draw_hidden", evenly)
    assert geweke(HIDDEN["censored"], 1000, hidden="censored") > LIMIT
    monkeypatch.setattr(
        likelihood,
        "at_least",
        lambda data: replace(data, lower=0 * data.lower, upper=np.inf + data.upper),
    )
    assert geweke(HIDDEN["truncated"], 1000, hidden="truncated") > LIMIT


@njit
def as_printed(rng, problem, late_alpha, sweeps, theta, units):
    """The paper's EH updates, with one of the two faults in the appendix's order.

    ``late_alpha`` picks which, and arrives in the place of ``extra_moves``.
    """
    k.fill_log_eta(problem, theta, units[k.LOG_ETA])
    for _ in range(sweeps):
        if not late_alpha:
            paper.draw_alpha(rng, problem, theta, units)
        paper.draw_lam(rng, problem, theta, units)
        paper.draw_beta(rng, problem, theta, units)
        if late_alpha:
            paper.draw_alpha(rng, problem, theta, units)
            paper.draw_eh_gamma(rng, problem, theta, units)
        paper.draw_eh_w(rng, problem, theta, units)
        paper.draw_eh_v(rng, problem, theta, units)
        if not late_alpha:
            paper.draw_eh_gamma(rng, problem, theta, units)
        paper.draw_eh_u(rng, problem, theta, units)
    return np.nan


@pytest.fixture
def printed_order(monkeypatch):
    monkeypatch.setattr(sweep_kernels, "run", as_printed)


@pytest.mark.thorough
def test_alpha_after_the_rates_as_the_appendix_prints_it_fails(printed_order):
    assert geweke(EH_GAMMAS, 5000, extra_moves=True) > 2 * LIMIT


@pytest.mark.parametrize("replicates", [15_000, pytest.param(800_000, marks=pytest.mark.slow)])
def test_gamma_after_v_as_the_appendix_prints_it_fails(replicates, printed_order):
    assert geweke(EH_GAMMAS, replicates, extra_moves=False) > LIMIT


@pytest.mark.slow
def test_the_right_order_passes_at_that_size():
    assert geweke(EH_GAMMAS, 800_000, extra_moves=False) < LIMIT


def test_the_vectorised_functions_keep_their_digits():
    @njit
    def apply(x):
        return [
            (
                special_kernels.fast_log(abs(v)),
                variate_kernels.exp_rest(v),
                variate_kernels.softplus(v),
            )
            for v in x
        ]

    x = np.geomspace(1e-12, 280, 300)
    x = np.concatenate([x, -x])
    with mpmath.workdps(60):
        exact = [float(mpmath.expm1(v) - mpmath.mpf(v)) for v in x]
    exact = np.column_stack([np.log(abs(x)), exact, np.logaddexp(0, x)])
    np.testing.assert_allclose(apply(x), exact, rtol=1e-9)


@pytest.mark.parametrize("p", [-1e6, -30, -0.5, 0, 1e-9, 0.02, 0.98, 50])
@pytest.mark.parametrize("log_a, log_b", [(0, 0), (-60, 3), (-900, 890), (25, 20), (-30, -70)])
def test_gig_draws_match_the_density(p, log_a, log_b):
    rng = np.random.default_rng(2)
    draws = np.array(
        [variate_kernels.log_gig_variate(rng, *map(float, (p, log_a, log_b))) for _ in range(1500)]
    )
    reach = 3 * np.ptp(draws)
    t = np.linspace(draws.min() - reach, draws.max() + reach, 40_001)
    with np.errstate(over="ignore"):
        log_density = p * t - (np.exp(log_a + t) + np.exp(log_b - t)) / 2
    mass = special.softmax(log_density)
    assert mass[0] + mass[-1] < 1e-9
    assert stats.kstest(np.interp(draws, t, mass.cumsum() - mass / 2), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("alpha", [1e-3, 0.7, 40.0, 1e5])
@pytest.mark.parametrize("counts", [[0, 2, 7], [k.AUGMENTED_EVENTS], [3] * 300 + [90]])
def test_table_counts_match_the_stirling_distribution(alpha, counts):
    exact = np.ones(1)
    for j in (j for y in counts for j in range(y)):
        exact = np.convolve(exact, [j / (alpha + j), alpha / (alpha + j)])
    reach = np.array([sum(y > j for y in counts) for j in range(max(counts))], float)
    rng = np.random.default_rng(3)
    draws = np.array([variate_kernels.table_count(rng, reach, alpha) for _ in range(3000)])
    assert (exact[draws] > 0).all()
    levels = exact.cumsum()[draws] - rng.random(len(draws)) * exact[draws]
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("extra_moves", [False, True])
@pytest.mark.parametrize("y", [[3e9, 1e9, 8e9, 5e8, 1e12], [0.4, 2.5, 0.0, 7.25, 600.5]])
def test_alpha_is_exact_for_huge_and_fractional_counts(y, extra_moves):
    y = np.array(y)
    hierarchy = resolve(cs.PG(alpha=H("Gamma", 2, 1), beta=1 / y.mean()))
    sweep = CompiledSweeps(hierarchy, y, np.zeros((5, 0)), {"alpha"}, extra_moves)
    assert len(sweep.problem.at_least) <= k.AUGMENTED_EVENTS
    rng, draws = np.random.default_rng(4), []
    state = {"alpha": 1.0, "beta": 1 / y.mean(), "log_lam": np.zeros(5)}
    for _ in range(1500):
        state, _ = sweep(rng, state, np.zeros(5), 10)
        draws.append(state["alpha"])
    grid = np.linspace(1e-3, 6, 6000)
    a = grid[:, None]
    terms = -special.betaln(y + 1, a) - np.log(y + a) - a * np.log1p(y.mean())
    mass = special.softmax(terms.sum(1) + stats.gamma(2).logpdf(grid))
    assert stats.kstest(np.interp(draws, grid, mass.cumsum() - mass / 2), "uniform").pvalue > 1e-3
