"""The quadrature for proportions, against adaptive quadrature and sums over a fine grid."""

import numpy as np
import pytest
from proportions import WEIGHTS, T, patients, schools, tail_beyond, tail_density
from scipy import integrate, special, stats

import countshrink as cs
from countshrink.common import limits
from countshrink.custom_samplers.quadrature import binomial_surface, marginal
from countshrink.custom_samplers.quadrature.binomial import BinomialUnits, Noise, mixture_of
from countshrink.models import beta_binomial
from countshrink.models.hierarchy import resolve
from countshrink.models.likelihoods.binomial import BINOMIAL
from countshrink.models.observations import Observations
from countshrink.models.registry import get_prior

#: The ends of each count's range, and its trials.
COUNTS = np.array(
    [
        *([y, y, n] for y, n in [(0, 1), (1, 1), (0, 40), (40, 40), (42, 70), (3, 250), (0, 5000)]),
        *([930, 930, 1000], [1, 1, 1e6], [1, 4, 30], [0, 9, 2000], [26, 30, 30], [5, 200, 200]),
    ]
)
SETTINGS = [
    ("igeh", {"alpha": 11.0, "w": 0.03}),
    ("igeh", {"alpha": 1e4, "w": 1e-4}),
    ("pg", {"alpha": 0.3}),
    ("ig", {"alpha": 1.0, "gamma": 30.0}),
    ("ig", {"alpha": 1.0, "gamma": 0.7}),
    ("eh", {"alpha": 1.0, "gamma": 2.0}),
    ("gh", {"alpha": 3.0, "gamma": 0.8}),
]


def prepared(prior, params, log_odds):
    lower, upper, trials = COUNTS.T
    data = Observations(lower, upper, trials, np.zeros((len(lower), 0)), likelihood=BINOMIAL)
    theta = {name: np.array([value]) for name, value in params.items()}
    theta |= {"beta": theta["alpha"] / np.exp(log_odds), "coef": np.zeros((1, 0))}
    return resolve(get_prior(prior), "default", data), data, theta


def joint_mass(prior, params, log_odds):
    """Of each unit's count and each ``t`` on the grid. The grid's ends take what lies beyond."""
    lower, upper, trials = COUNTS.T
    mass = np.exp(prior.log_density(T, params)) * WEIGHTS
    mass[[0, -1]] += round(1 - mass.sum(), 9) / 2
    columns = []
    for first, last, n in zip(lower, upper, trials, strict=True):
        y, x = np.arange(first, last + 1)[:, None], log_odds + T
        terms = y * special.log_expit(x) + (n - y) * special.log_expit(-x)
        columns.append((special.comb(n, y) * np.exp(terms)).sum(0) * mass)
    return np.array(columns)


@pytest.mark.parametrize(("name", "params"), SETTINGS)
def test_each_form_is_a_symmetric_density_of_its_own_draws(name, params):
    prior = prepared(name, params, 0.0)[0].prior
    density = np.exp(prior.log_density(T, params))
    assert density == pytest.approx(density[::-1], rel=1e-6)
    drawn = prior.draw(np.random.default_rng(1), params, (40_000,))
    for level in (0.3, 0.6, 0.9):
        end = np.quantile(np.abs(drawn), level)
        inside = 2 * integrate.quad(lambda t: np.exp(prior.log_density(t, params)), 0, end)[0]
        assert inside == pytest.approx(level, abs=4 * np.sqrt(0.25 / len(drawn)))
    assert (drawn > 0).mean() == pytest.approx(0.5, abs=4 * np.sqrt(0.25 / len(drawn)))


def test_the_default_is_a_normal_with_ehs_tail_on_both_sides():
    params = {"alpha": 4.0, "w": 0.1}
    wanted = 0.9 * stats.norm.pdf(T, 0, 0.5) + 0.1 * tail_density(T)
    assert np.exp(prepared("igeh", params, 0)[0].prior.log_density(T, params)) == pytest.approx(
        wanted
    )
    assert tail_density(T) @ WEIGHTS + 2 * tail_beyond(T[-1]) == pytest.approx(1)


@pytest.mark.parametrize("log_odds", [-4.0, 0.2, 2.6])
@pytest.mark.parametrize(("name", "params"), SETTINGS)
def test_integrals_and_quantiles_agree_with_a_fine_grid(name, params, log_odds):
    hierarchy, data, theta = prepared(name, params, log_odds)
    joint = joint_mass(hierarchy.prior, params, log_odds)
    found = marginal.Pointwise(hierarchy, data)(theta)[0]
    assert found == pytest.approx(np.log(joint.sum(1)), abs=2e-4)

    many = {name: values.repeat(4000, axis=0) for name, values in theta.items()}
    log_u, lam = np.empty((2, 4000, len(data)))
    BinomialUnits(data).draw(hierarchy, many, Noise.even(slice(0, 4000)), log_u, lam)
    # This is the trapezoid rule, with the first of Euler and Maclaurin's corrections.
    below = (joint.cumsum(1) - joint / 2 - np.gradient(joint, axis=1) / 12) / joint.sum(1)[:, None]
    for drawn, levels in zip(log_u.T, below, strict=True):
        probes = np.abs(T) < 20
        found = np.searchsorted(np.sort(drawn), T[probes]) / len(drawn)
        assert found == pytest.approx(levels[probes], abs=0.01)


def test_the_slopes_are_those_of_the_integrals():
    hierarchy, data, theta = prepared(*SETTINGS[0], 0.0)
    units, mixture = BinomialUnits(data), mixture_of(hierarchy, theta)
    log_odds, free = np.full(len(data), -1.5), np.full(len(data), -1, np.int8)
    below, above = (units.integrals(mixture, log_odds[None] + step) for step in (-0.01, 0.01))
    slopes = units.with_slopes(mixture, log_odds, np.zeros(0), free)[1]
    assert slopes == pytest.approx((above - below)[0] / 0.02, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("size", [1e6, 1e8, limits.TRIALS])
def test_an_enormous_unit_is_its_own_proportion(size):
    counts, trials = np.array([0.3 * size]), np.array([size])
    data = Observations(counts, counts, trials, np.zeros((1, 0)), likelihood=BINOMIAL)
    hierarchy, _, theta = prepared("igeh", {"alpha": 11.0, "w": 0.03}, 2.0)
    # A count's chance tends to the prior's density of its proportion, over the trials.
    density = 0.03 * tail_density(special.logit(0.3) - 2.0) / (0.3 * 0.7)
    found = marginal.Pointwise(hierarchy, data)(theta)[0, 0]
    # A trial's log chance is right to 1e-12, which is what sets the limit on trials.
    assert found == pytest.approx(np.log(density / size), abs=2e-4 + 1e-12 * size)


@pytest.mark.parametrize("each", [3, 40, 900])
def test_a_case_mix_is_integrated_as_its_patients_are_one_by_one(each):
    rows = patients(4, each, seed=each)
    rows.loc[rows.id == 0, "y"] = 0
    model = cs.Model("y ~ frailty", rows, trials=1, id="id", case_mix=True)
    theta = {"alpha": [9.0], "beta": [20.0], "w": [0.05], "coef": [[1.3]]}
    found = marginal.Pointwise(model.hierarchy, model.counts.observations)(
        {name: np.array(values) for name, values in theta.items()}
    )
    mass = (0.95 * stats.norm.pdf(T, 0, 1 / 3) + 0.05 * tail_density(T)) * WEIGHTS
    mass[[0, -1]] += 0.05 * tail_beyond(T[-1])
    wanted = []
    for _, own in rows.groupby("id"):
        log_odds = np.log(9 / 20) + 1.3 * own.frailty.values + T[:, None]
        each_t = special.log_expit((2 * own.y.values - 1) * log_odds).sum(1)
        wanted.append(special.logsumexp(each_t, b=mass))
    assert found[0] == pytest.approx(wanted, abs=2e-4)


def test_many_patients_can_be_drawn_in_bands():
    model = cs.Model("y ~ frailty", patients(4, 5000), trials=1, id="id", case_mix=True)
    hierarchy, data, rng = model.hierarchy, model.counts.observations, np.random.default_rng(0)
    theta = {
        name: np.full(200, value) for name, value in [("alpha", 9.0), ("beta", 20.0), ("w", 0.1)]
    }
    theta["coef"] = rng.normal(0.8, 0.02, (200, 1))
    assert len(data.near(theta["coef"]).cases.counts) < 1000
    _, lam = marginal.draw_units(hierarchy, data, theta, np.random.SeedSequence(1), evenly=True)
    log_u, exact = np.empty((2, 200, 4))
    BinomialUnits(data).draw(hierarchy, theta, Noise.even(slice(0, 200)), log_u, exact)
    assert lam == pytest.approx(exact, rel=5e-4)
    rates = data.cases.proportion(np.log(exact) + theta["coef"] @ data.X.T, theta["coef"])
    assert data.rate(lam, theta["coef"]) == pytest.approx(rates, rel=5e-4)


@pytest.mark.parametrize("share", [0.002, 0.5, 0.93])
def test_the_polynomials_over_many_draws_agree_with_the_quadrature(share):
    frame = schools(60, share)
    frame.loc[:3, ["y", "n"]] = [[42, 70], [0, 30], [30, 30], [int(share * 1e6), 10**6]]
    model = cs.Model("y ~ 1", frame, trials="n")
    hierarchy, data, rng = model.hierarchy, model.counts.observations, np.random.default_rng(0)
    alpha = rng.uniform(0.03, 0.6, 400) ** -2
    theta = {
        "alpha": alpha,
        "beta": alpha / np.exp(rng.normal(special.logit(share), 0.08, 400)),
        "w": rng.beta(1, 19, 400),
        "coef": np.zeros((400, 0)),
    }
    units, surface = BinomialUnits(data), binomial_surface.DrawSurface(hierarchy, data, theta)
    assert len(surface.failing) < 12
    found = marginal.pointwise_for(hierarchy, data, theta)(theta)
    assert 0 < np.abs(found - marginal.Pointwise(hierarchy, data)(theta)).max() < 3e-4

    noise = Noise(np.full((400, 1), 0.5), rng.standard_normal((400, 1)))  # The likelier component.
    ours, exact = np.empty((2, 2, 400, 60))
    surface.draw(hierarchy, theta, noise, *ours)
    units.draw(hierarchy, theta, noise, *exact)
    assert (np.abs(ours[0] - exact[0]) / exact[0].std(0)).max() < 0.03


@pytest.mark.parametrize("trials", [12, 300, 20_000])
@pytest.mark.parametrize(("a", "b"), [(0.4, 0.7), (3.0, 50.0), (900.0, 100.0)])
def test_the_beta_binomial_chance_of_a_range_is_its_sum(trials, a, b):
    ends = np.rint(trials * np.array([0, 0.03, 0.2, 0.6, 0.88, 0.95, 1]))
    lower, upper = (ends[index] for index in np.triu_indices(len(ends)))
    chances = stats.betabinom.pmf(np.arange(trials + 1), trials, a, b)
    wanted = [chances[int(i) : int(j) + 1].sum() for i, j in zip(lower, upper, strict=True)]
    found = beta_binomial.range_chance(lower, upper, trials, a, b)
    assert found == pytest.approx(wanted, rel=0.005, abs=1e-290)
