"""cs.Gibbs in models that are not one Poisson count a rate, or that are written out."""

from importlib import import_module

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from zoo import log_normal

import countshrink as cs
from countshrink.custom_samplers.gibbs import any_likelihood
from countshrink.custom_samplers.gibbs.finding import find_block
from countshrink.custom_samplers.gibbs.likelihood import UnitLikelihoods

pytestmark = pytest.mark.usefixtures("interpreted")
Y = np.array([0, 3, 12, 0, 25, 4, 7, 0])
SIZE = np.array([10, 20, 30, 40, 30, 30, 20, 5])
GROUP = np.array([0, 1, 2, 0, 3, 1, 2, 0])
#: Each hyperparameter's median and the deviation of its log.
HYPERPRIORS = {"alpha": (3, 0.7), "beta": (10, 0.7), "gamma": (3, 0.7)}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def zero_inflated(rate):
    return np.log(0.3 * (Y == 0) + 0.7 * stats.poisson.pmf(Y, rate * SIZE) + 1e-300)


def by_group(rate):
    return stats.poisson.logpmf(Y, rate * SIZE) @ np.eye(4)[GROUP]


#: How each likelihood is written in PyMC, its log for a column of rates, and how many rates it has.
LIKELIHOODS = {
    "zero-inflated": (
        lambda lam: pm.ZeroInflatedPoisson("y", 0.7, lam * SIZE, observed=Y),
        zero_inflated,
        8,
    ),
    "binomial": (
        lambda lam: pm.Binomial("y", SIZE, lam, observed=Y),
        lambda rate: np.where(rate < 1, stats.binom.logpmf(Y, SIZE, np.minimum(rate, 1)), -1e9),
        8,
    ),
    "shared rates": (lambda lam: pm.Poisson("y", lam[GROUP] * SIZE, observed=Y), by_group, 4),
}


def quadrature(log_likelihood):
    """The means of the logs, under IG: there beta * lam / gamma has a beta prime distribution."""
    axes = [np.log(middle) + sd * np.linspace(-4, 4, 17) for middle, sd in HYPERPRIORS.values()]
    logs = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    alpha, beta, gamma = np.exp(logs.T)[..., None]
    x = np.arange(-25, 25, 0.04) + 0.02
    odds = x + np.log(beta / gamma)
    density = np.exp(
        alpha * odds - (alpha + gamma) * np.logaddexp(0, odds) - special.betaln(alpha, gamma)
    )
    likelihood = np.exp(log_likelihood(np.exp(x)[:, None]))
    evidence = density @ likelihood
    middles, sds = np.array(list(HYPERPRIORS.values())).T
    log_prior = stats.norm.logpdf(logs, np.log(middles), sds).sum(1)
    mass = special.softmax(log_prior + np.log(evidence).sum(1))
    return np.append(mass @ logs, mass @ ((density * x) @ likelihood / evidence))


def columns(posterior, names):
    return np.dstack([np.log(posterior[name].values) for name in names])


def errors(draws):
    return np.array([np.asarray(az.mcse(column)).item() for column in draws.transpose(2, 0, 1)])


def largest_z(name):
    write, log_likelihood, units = LIKELIHOODS[name]
    prior = cs.IG(**{k: log_normal(*given) for k, given in HYPERPRIORS.items()})
    with pm.Model():
        write(cs.ShrinkageRate("lam", prior, shape=units))
        posterior = pm.sample(600, tune=30, chains=1, step=cs.Gibbs(), **QUIET).posterior
    draws = columns(posterior, ["lam_alpha", "lam_beta", "lam_gamma", "lam"])
    return np.abs((draws.mean((0, 1)) - quadrature(log_likelihood)) / errors(draws)).max()


@pytest.mark.thorough
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_any_likelihood_agrees_with_quadrature(name):
    assert largest_z(name) < 4


@pytest.mark.thorough
def test_that_catches_hyperparameters_that_carry_the_rates_without_the_data(monkeypatch):
    monkeypatch.setattr(any_likelihood.UnitLikelihoods, "total", lambda self, log_rates: 0.0)
    assert largest_z("binomial") > 5


@pytest.mark.parametrize("prior", ["igeh", "gh"])
@pytest.mark.thorough
def test_poisson_counts_in_disguise_give_the_collapsed_samplers_posterior(prior):
    model = cs.Model.from_arrays(Y, 100 * SIZE, prior=prior)
    with pm.Model():
        rate = model.hierarchy.reference_rate
        lam = cs.ShrinkageRate("lam", prior, shape=8, reference_rate=rate)
        pm.Potential("y", Y * pm.math.log(lam) - lam * 100 * SIZE)
        posterior = pm.sample(800, tune=50, chains=1, step=cs.Gibbs(), **QUIET).posterior
    names = model.hierarchy.names
    ours = columns(posterior, [*(f"lam_{name}" for name in names), "lam"])
    theirs = columns(model.fit(random_seed=1).idata.posterior, [*names, "lam"])
    gaps = ours.mean((0, 1)) - theirs.mean((0, 1))
    assert np.abs(gaps / np.hypot(errors(ours), errors(theirs))).max() < 4


def poisson(mu, name="y", y=Y[:3]):
    return pm.Poisson(name, mu, observed=y)


@pytest.mark.parametrize(
    "write, route",
    [
        (lambda lam: poisson(lam[::-1] / 2), "conjugate"),
        (lambda lam: poisson(lam * SIZE[:3], y=np.ones((2, 3))), "conjugate"),
        (lambda lam: poisson(lam[pm.Categorical("z", [0.5, 0.5], shape=3)]), "conjugate"),
        (lambda lam: poisson(lam + 1), "together"),
        (lambda lam: poisson(lam * lam), "together"),
        (lambda lam: poisson(1 / lam), "together"),
        (lambda lam: (poisson(lam), poisson(lam[[2, 2, 0]], "z")), "together"),
        (
            lambda lam: pm.Binomial("y", 40, (lam / (1 + lam))[[1, 1, 0]], observed=Y[:3]),
            "together",
        ),
        (lambda lam: pm.Uniform("y", 0, lam), "together"),
        (lambda lam: None, "together"),
        (
            lambda lam: pm.ZeroInflatedPoisson("y", pm.Beta("p", 9, 1), lam, observed=Y[:3]),
            "together",
        ),
        (lambda lam: pm.Censored("y", pm.Poisson.dist(lam), None, 12, observed=Y[:3]), "together"),
        (lambda lam: poisson(lam + lam[::-1]), "in turn"),
        (lambda lam: poisson(lam.cumsum()), "in turn"),
        (lambda lam: poisson(1 + lam[pm.Categorical("z", [0.5, 0.5], shape=3)]), "in turn"),
        (lambda lam: pm.Multinomial("y", 15, lam / lam.sum(), observed=Y[:3]), "in turn"),
    ],
)
def test_units_move_together_only_where_the_density_splits(write, route):
    with pm.Model() as model:
        write(cs.ShrinkageRate("lam", "pg", shape=3))
    block = find_block(model, None)
    assert (block.counts is not None) == (route == "conjugate")
    if route == "conjugate":
        return
    likelihood, point = UnitLikelihoods(model, block, {}), model.initial_point()
    likelihood.hold(point)
    assert len(likelihood.batches) == (1 if route == "together" else 3)
    whole = model.compile_logp()
    prior = model.compile_fn(
        model.logp(list(block.free.values())), inputs=model.value_vars, on_unused_input="ignore"
    )
    before = np.array([0.1, -0.4, 0.7])
    for unit, step in enumerate(0.3 * np.eye(3)):
        points = [point | {"lam_log__": x} for x in (before + step, before)]
        expected = np.subtract(*(whole(p) - prior(p) for p in points))
        assert (likelihood(before + step) - likelihood(before))[unit] == pytest.approx(expected)


def test_rates_that_share_a_term_agree_with_quadrature():
    with pm.Model():
        lam = cs.ShrinkageRate("lam", cs.PG(alpha=2, beta=1), shape=2)
        poisson(pm.math.stack([lam.sum(), lam[0]]), y=[12, 0])
        posterior = pm.sample(800, tune=20, chains=1, step=cs.Gibbs(), **QUIET).posterior
    rates = np.stack(np.meshgrid(*[np.linspace(0.01, 25, 500)] * 2), -1).reshape(-1, 2)
    log_mass = stats.gamma(2).logpdf(rates).sum(1) + stats.poisson.logpmf(12, rates.sum(1))
    exact = special.softmax(log_mass - rates[:, 0]) @ rates
    draws = posterior["lam"].values
    assert np.abs((draws.mean((0, 1)) - exact) / errors(draws)).max() < 4


@pytest.mark.parametrize(
    "name, covariates",
    [("pg", 0), ("ig", 1), ("eh", 0), ("eh", 2), ("gh", 1), ("igeh", 0), ("igeh", 2)],
)
def test_a_written_out_model_gives_the_posterior_of_the_built_one(name, covariates):
    X = np.column_stack([GROUP, SIZE / 20])[:, :covariates]
    hyperpriors = "default" if name == "igeh" else "paper"
    model = cs.Model.from_arrays(
        Y, SIZE / 10, X if covariates else None, prior=name, hyperpriors=hyperpriors
    )
    more = [model.hierarchy.reference_rate] * (name == "igeh")
    write = import_module(f"countshrink.models.{name}").pymc_model
    with write(Y, SIZE / 10, X, *more) as written:
        step = cs.Gibbs([written["lam"]], sweeps=3)
        assert len(step.vars) == len(written.value_vars)
        posterior = pm.sample(400, tune=30, chains=1, step=step, **QUIET).posterior
    names = [*model.hierarchy.names, "lam"]
    ours, theirs = (
        columns(p, names) for p in (posterior, model.fit(random_seed=1).idata.posterior)
    )
    gaps = ours.mean((0, 1)) - theirs.mean((0, 1))
    assert np.abs(gaps / np.hypot(errors(ours), errors(theirs))).max() < 4


@pytest.mark.parametrize(
    "write, reason",
    [
        (lambda a, t: pm.Gamma("lam", a, 1 / (1 + pm.math.exp(t))), "it is not Gamma"),
        (lambda a, t: pm.Gamma("lam", a * SIZE[:3], 1 / pm.math.exp(t)), "it is not Gamma"),
        (lambda a, t: pm.Gamma("lam", a, a / pm.math.exp(t)), "more than one part"),
        (
            lambda a, t: pm.Gamma("lam", a, pm.math.exp(-pm.Normal("n", shape=3))),
            "none of our priors",
        ),
    ],
)
def test_a_written_out_model_of_another_kind_is_refused(write, reason):
    with pm.Model():
        poisson(write(pm.Gamma("a", 2, 1), cs.LogEH("t", 2.0, shape=3)))
        with pytest.raises(cs.InputError, match=reason):
            cs.Gibbs()
