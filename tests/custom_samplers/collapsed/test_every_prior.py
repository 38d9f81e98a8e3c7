"""The collapsed sampler under every prior: simulation-based calibration, and direct quadrature."""

import numpy as np
import pytest
from direct import ETA, Y, quadrature
from scipy import special, stats
from zoo import BAYESIAN, explicit

import countshrink as cs
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.fitting.sampling import Sampling
from countshrink.model import fit_silently
from countshrink.models import tpb

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
EXPOSURE = np.geomspace(0.5, 8, 10)
#: Either of two scores of up to nine ranks passes this by chance for one prior in 900.
LIMIT = 4.0


def fit(prior, y, exposure, draws, rng):
    model = cs.Model.from_arrays(y, exposure, prior=prior, hyperpriors="paper")
    sampling = Sampling(draws=draws, chains=1, cores=1, random_seed=rng, baseline=1)
    return fit_silently(model, sampling)


def simulate(prior, rng):
    # Leaving out data sets by their counts alone does not change the posterior of the others.
    while True:
        truth = {k: v.frozen().rvs(random_state=rng) for k, v in prior.settings.items()}
        params = {k: truth[k] for k in [*prior.defaults, *["beta"] * prior.uses_beta]}
        log_u = prior.draw(rng, params, EXPOSURE.shape) if prior.local else 0 * EXPOSURE
        lam = rng.gamma(truth["alpha"], size=len(EXPOSURE)) * np.exp(np.minimum(log_u, 100))
        lam /= truth["beta"]
        y = rng.poisson(np.minimum(lam * EXPOSURE, 1e12))
        if y.max() < 1e9:
            return truth, lam, y


def calibration(name, replications, seed=0):
    """For each quantity, z scores of its ranks' location and spread."""
    prior, rng, scores = explicit(name), np.random.default_rng([seed, *name.encode()]), []
    for _ in range(replications):
        truth, lam, y = simulate(prior, rng)
        result = fit(prior, y, EXPOSURE, 196, rng)
        rates = next(result.unit_draws())["lam"].values[0, ::4]
        pairs = {k: (v, result.hyper[k][0, ::4]) for k, v in truth.items()}
        pairs["lam"] = lam[0], rates[:, 0]
        # Draws from the prior would pass on all the others.
        pairs["fit"] = tuple(stats.poisson.logpmf(y, v * EXPOSURE).sum(-1) for v in (lam, rates))
        scores.append([((d < t).sum() + rng.random()) / (len(d) + 1) for t, d in pairs.values()])
    normal = special.ndtri(scores)
    location = normal.sum(0) / np.sqrt(replications)
    spread = stats.norm.isf(stats.chi2.sf((normal**2).sum(0), replications))
    return dict(zip(pairs, np.column_stack([location, spread]), strict=True))


def worst(scores):
    return np.abs(list(scores.values())).max()


@pytest.mark.parametrize("replications", [15, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", BAYESIAN)
def test_ranks_are_uniform(name, replications):
    scores = calibration(name, replications)
    print(f"{name}: largest |z| {worst(scores):.2f}")
    assert worst(scores) < LIMIT, scores


def drop_the_jacobian(monkeypatch):
    real = Target.theta
    monkeypatch.setattr(Target, "theta", lambda self, z: (*real(self, z)[:2], np.zeros(len(z))))


def test_calibration_fails_without_the_jacobian(monkeypatch):
    drop_the_jacobian(monkeypatch)
    assert worst(calibration("pg", 150)) > LIMIT


def distance_from_the_prior(name):
    """A vanishing exposure tells nothing, so each hyperparameter's normal score is standard."""
    from arviz_stats.base import array_stats

    prior, found = explicit(name), []
    result = fit(prior, [0], [1e-50], 2000, 1)
    for key, hyperprior in prior.settings.items():
        score = special.ndtri(hyperprior.frozen().cdf(result.hyper[key]))
        for draws in (score, score**2 - 1):
            found.append(draws.mean() / array_stats.mcse(draws, method="mean"))
    return np.abs(found).max()


@pytest.mark.parametrize("name", BAYESIAN)
def test_the_prior_comes_back_from_no_information_but_not_without_the_jacobian(name, monkeypatch):
    assert distance_from_the_prior(name) < LIMIT
    drop_the_jacobian(monkeypatch)
    assert distance_from_the_prior(name) > 2 * LIMIT


def disagreement(name, exact):
    from arviz_stats.base import array_stats

    prior = explicit(name)
    result = fit(prior, Y, ETA, 2000, 1)
    lam = next(result.unit_draws())["lam"].values
    rates, found = result.table()["rate"], []
    for key, (mean, error) in exact.items():
        draws = np.log(result.hyper[key]) if isinstance(key, str) else lam[..., key]
        ess = array_stats.ess(draws, method="mean")
        assert ess > 400
        error = np.hypot(error, draws.std() / np.sqrt(ess))
        found.append((draws.mean() - mean) / error)
        found += [] if isinstance(key, str) else [(rates[key] - mean) / error]
    return np.abs(found).max()


@pytest.mark.parametrize("name", BAYESIAN)
def test_agrees_with_direct_quadrature(name):
    assert disagreement(name, quadrature(explicit(name))) < LIMIT


def test_agreement_fails_without_ghs_normaliser(monkeypatch):
    exact = quadrature(explicit("gh"))
    monkeypatch.setattr(tpb, "log_sum", lambda terms, xp: 0.0)
    assert disagreement("gh", exact) > LIMIT
