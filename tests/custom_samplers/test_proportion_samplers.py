"""Every sampler of proportions, against sums over a grid and against NUTS on a plain model."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from proportions import errors, exact_means, largest_z, patients, schools

import countshrink as cs
from countshrink.custom_samplers.quadrature import binomial

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


@cache
def case(kind):
    """A model, and its exact posterior means."""
    frame, options = schools(25, 0.07 if kind == "truncated" else 0.9, seed=3), {}
    if kind == "plain":
        frame.loc[:2, ["y", "n"]] = [[42, 70], [0, 4], [60, 60]]
    elif kind == "truncated":
        frame, options = frame[frame.y >= 4], {"truncated": 4}
    lower, upper = frame.y.to_numpy(copy=True), frame.y.to_numpy(copy=True)
    if kind == "ranges":
        lower[:8], upper[:8] = lower[:8] - 3, np.minimum(upper + 6, frame.n)[:8]
        frame["y"] = [f"{a}-{b}" if a < b else str(a) for a, b in zip(lower, upper, strict=True)]
    model = cs.Model("y ~ 1", frame, trials="n", id="id", **options)
    return model, exact_means(lower, upper, frame.n.to_numpy(), **options)


@pytest.mark.parametrize(
    "kind", ["plain", "ranges", pytest.param("truncated", marks=pytest.mark.thorough)]
)
def test_the_collapsed_sampler_agrees_with_a_grid(kind):
    model, exact = case(kind)
    assert largest_z(model.fit(random_seed=1), exact) < 4


@pytest.mark.thorough
@pytest.mark.parametrize("sampler", ["field", "gibbs", "nuts"])
def test_the_other_samplers_agree_with_a_grid(sampler):
    model, exact = case("plain")
    assert largest_z(model.fit(sampler, chains=2, cores=1, random_seed=1), exact) < 4


@pytest.mark.thorough
def test_a_plain_sample_of_the_full_model_agrees_with_a_grid():
    model, exact = case("plain")
    with model.pymc():
        idata = pm.sample(600, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
        again = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    assert largest_z(model.from_idata(idata), exact) < 4
    shares = again.posterior_predictive["y"].mean(("chain", "draw")) / model.counts.exposure
    assert shares.values == pytest.approx(exact[3:], abs=0.03)


def test_the_grid_catches_a_bulk_that_is_too_wide(monkeypatch):
    model, exact = case("ranges")
    right = binomial.BinomialUnits.integrals

    def wrong(self, mixture, *arguments):
        return right(self, mixture._replace(alpha=mixture.alpha / 1.3), *arguments)

    monkeypatch.setattr(binomial.BinomialUnits, "integrals", wrong)
    assert largest_z(model.fit(random_seed=1), exact) > 4


def by_nuts(rows, model, has_trials):
    """Draws from a model that has a term for every patient, and none of our code."""
    hierarchy, centred = model.hierarchy, rows.frailty.values - model.hierarchy.x_mean[0]
    with pm.Model():
        level = pm.Normal("level", np.log(hierarchy.reference_rate), 3)
        coef = pm.Normal("coef", 0, hierarchy.coef_sd[0])
        if has_trials:
            own = pm.HalfNormal("spread", 0.5) * pm.Normal("z", shape=12)
            each = pm.math.sigmoid(level + own[rows.id.values] + coef * centred)
            pm.Bernoulli("y", each, observed=rows.y)
        else:
            lam = pm.Gamma("lam", 8, model.prior.settings["beta"], shape=12)
            each = lam[rows.id.values] * pm.math.exp(coef * rows.frailty.values)
            pm.Poisson("y", each, observed=rows.y)
        pm.Deterministic("rate", each.reshape((12, -1)).mean(1))
        return pm.sample(chains=2, cores=1, random_seed=1, progressbar=False).posterior


def assert_agree(*posteriors):
    ours, theirs = (
        np.array([p["coef"].values.squeeze(), *np.moveaxis(p["rate"].values, 2, 0)])
        for p in posteriors
    )
    gaps = ours.mean((1, 2)) - theirs.mean((1, 2))
    assert np.abs(gaps / np.hypot(errors(ours), errors(theirs))).max() < 4
    assert ours.std((1, 2)) == pytest.approx(theirs.std((1, 2)), rel=0.12)


@pytest.mark.thorough
def test_a_case_mix_agrees_with_nuts_on_its_patients():
    rows = patients(12, 25, spread=0.6)
    model = cs.Model("y ~ frailty", rows, trials=1, id="id", case_mix=True, prior="pg")
    theirs = by_nuts(rows, model, has_trials=True)
    for sampler in ("collapsed", "field"):
        assert_agree(model.fit(sampler, random_seed=1).idata.posterior, theirs)


@pytest.mark.thorough
def test_a_case_mix_of_poisson_rows_agrees_with_nuts_on_them():
    rows = patients(12, 25, spread=0.6)
    rows["y"] = np.random.default_rng(0).poisson(3 * rows.truth)
    prior = cs.PG(alpha=8, beta=10)
    model = cs.Model("y ~ frailty", rows, id="id", case_mix=True, prior=prior)
    theirs = by_nuts(rows, model, has_trials=False)
    for sampler in ("collapsed", "field"):
        assert_agree(model.fit(sampler, random_seed=1).idata.posterior, theirs)
