"""The collapsed sampler, against exact posteriors and against its PyMC model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
from pymc.model.transform.conditioning import remove_value_transforms

import countshrink as cs
from countshrink.common import memory
from countshrink.common.threads import workers
from countshrink.custom_samplers.collapsed import adaptation, sharpen
from countshrink.custom_samplers.collapsed import sampler as collapsed
from countshrink.custom_samplers.collapsed.proposal import Mixture
from countshrink.custom_samplers.collapsed.target import Target


def simulate(size, seed, covariates=0):
    rng = np.random.default_rng(seed)
    X, coef = rng.normal(size=(size, covariates)), rng.normal(0, 0.15, covariates)
    exposure = np.exp(rng.normal(1.5, 0.7, size))
    y = rng.poisson(exposure * np.exp(X @ coef) * rng.gamma(3, 1 / 3, size))
    return y, exposure, X if covariates else None, coef


@pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
@pytest.mark.parametrize("prior", ["pg", "ig", "eh"])
@pytest.mark.parametrize("name", reference.COLUMNS)
def test_agrees_with_the_reference(folder, name, prior):
    fit = reference.paper_model(folder, name, prior).fit(random_seed=1)
    assert fit.sampler == "collapsed"
    assert fit.diagnostics()["r_hat"].max() <= 1.01
    figures = reference.assert_agrees(fit.idata.posterior, folder, name, prior)
    print(name, prior, figures)

    table, exact = fit.table(), pd.read_csv(folder / "reference" / f"{name}.csv")
    exact = exact[exact.prior == prior].set_index("parameter")
    if name == "authors_example":  # With no covariates, the rate is lam.
        lam = exact[exact.index.str.startswith("lam")]
        assert np.abs((table["rate"] - lam["mean"].values) / lam["sd"].values).max() < 0.03
        np.testing.assert_allclose(table["rate_sd"], lam["sd"], rtol=0.01)
    if name != "tokyo":
        elpd = cs.compare({prior: fit}).loc[prior, "elpd"]
        assert elpd == pytest.approx(exact.loc["elpd_loo", "mean"], abs=0.5)


def test_the_reference_check_catches_a_missing_proposal_ratio(simulated, monkeypatch):
    learn = collapsed.Adaptation.learn

    def learn_but_keep_the_first_proposal(self, *draws):
        learn(self, *draws)
        self.proposal = self.first

    monkeypatch.setattr(collapsed, "_metropolis", lambda w, e: np.arange(len(w)))
    monkeypatch.setattr(collapsed.Adaptation, "learn", learn_but_keep_the_first_proposal)
    monkeypatch.setattr(sharpen, "_LEAST_CHANCE", 1.0)
    fit = reference.paper_model(simulated, "simulated", "ig").fit(random_seed=1)
    with pytest.raises(AssertionError):
        reference.assert_agrees(fit.idata.posterior, simulated, "simulated", "ig")


@pytest.mark.parametrize(
    ("prior", "hyperpriors", "options"),
    [
        ("igeh", "default", {}),
        ("eh", "paper", {"truncated": 1}),
        (cs.IG(typical_rate=cs.Hyperprior("Gamma", 2, 1), alpha=3), "default", {}),
        ("gh", "default", {}),
    ],
    ids=repr,
)
@pytest.mark.parametrize("form", ["integrated", "nuts"])
@pytest.mark.thorough
def test_the_target_is_the_pymc_models_logp(prior, hyperpriors, options, form, interpreted):
    y, exposure, X, _ = simulate(30, 5, covariates=2)
    counts = [*(y[:-2] + 1).tolist(), "1-9", ">20"]
    model = cs.Model.from_arrays(
        counts, exposure, X, prior=prior, hyperpriors=hyperpriors, **options
    )
    pymc = remove_value_transforms(model.pymc(form=form))
    logp = pymc.compile_logp()
    with workers(1) as run:
        target = Target(model.hierarchy, model.counts.observations, run)
        z = target.start() + np.random.default_rng(6).normal(0, 0.7, (4, target.size))
        theta, _, log_jacobian = target.theta(z)
        ours = target(z) - log_jacobian
    for k, expected in enumerate(ours):
        point = {rv.name: theta[rv.name][k] for rv in pymc.free_RVs}
        assert logp(point) == pytest.approx(expected, abs=1e-4)


def test_the_change_of_variables_has_the_right_jacobian():
    y, exposure, X, _ = simulate(30, 5, covariates=2)
    model = cs.Model.from_arrays(y, exposure, X)
    with workers(1) as run:
        target = Target(model.hierarchy, model.counts.observations, run)
    z = np.array([1.5, 11.0, -1.0, 0.3, 0.2, -0.4])
    theta = target.theta(z + 1e-6 * np.vstack([np.eye(6), -np.eye(6)]))[0]
    up, down = np.split(np.column_stack(list(theta.values())), 2)
    numeric = np.linalg.slogdet((up - down) / 2e-6)[1]
    assert target.theta(z[None])[2][0] == pytest.approx(numeric, abs=1e-5)


@pytest.mark.parametrize("prior", ["pg", "ig", "eh", "igeh"])
@pytest.mark.parametrize("seed", range(3))
def test_five_units_converge(prior, seed):
    fit = cs.Model.from_arrays([3, 0, 12, 5, 41], [12, 4.5, 52, 26, 39], prior=prior).fit(
        random_seed=seed
    )
    assert fit.converged, fit.verdict
    assert fit.diagnostics()["ess_bulk"].min() > 0.3 * 4000


@pytest.mark.thorough
def test_thirty_covariates_converge_to_the_truth():
    y, exposure, X, coef = simulate(400, 7, covariates=30)
    fit = cs.Model.from_arrays(y, exposure, X, prior="ig").fit(random_seed=1)
    assert fit.converged, fit.verdict
    z = (fit.hyper["coef"].mean((0, 1)) - coef) / fit.hyper["coef"].std((0, 1))
    assert 0.6 < z.std() < 1.4


def test_says_when_its_proposal_fails(monkeypatch):
    monkeypatch.setattr(collapsed, "_MAX_STEPS", 1)
    y, exposure, X, _ = simulate(24, 8, covariates=20)
    with pytest.warns(cs.CountshrinkWarning, match="proposal does not fit.*fewer covariates"):
        fit = cs.Model.from_arrays(y // 8, exposure, X, prior="pg").fit(random_seed=1)
    assert not fit.converged


def test_a_seed_fixes_the_result_on_any_number_of_cores():
    model = cs.Model.from_arrays(*simulate(80, 9, covariates=1)[:3])
    one, two = (model.fit(random_seed=3, cores=cores) for cores in (1, 2))
    pd.testing.assert_frame_equal(one.table(), two.table(), check_exact=True)
    np.testing.assert_array_equal(one.idata.posterior["lam"], two.idata.posterior["lam"])
    assert not np.array_equal(one.hyper["alpha"], model.fit(random_seed=4).hyper["alpha"])


def test_an_unseeded_fit_records_its_seed():
    model = cs.Model.from_arrays(*simulate(20, 9)[:2], prior="pg")
    fit = model.fit()
    again = model.fit(random_seed=fit.settings.seed)
    np.testing.assert_array_equal(fit.hyper["beta"], again.hyper["beta"])


def test_two_seeds_give_the_same_table():
    model = cs.Model.from_arrays(*simulate(200, 10)[:2])
    a, b = (model.fit(random_seed=seed).table() for seed in (1, 2))
    # Averaging 4,000 independent draws, the two would differ by 0.022 deviations in the mean
    # and 0.06 at the interval's ends.
    for column in ("rate", "rate_median", "rate_lower", "rate_upper"):
        assert np.sqrt((((a[column] - b[column]) / a["rate_sd"]) ** 2).mean()) < 0.01


def test_with_everything_fixed_the_posterior_is_conjugate():
    fit = cs.Model.from_arrays([0, 7], [1, 2], prior=cs.PG(alpha=2, beta=3)).fit(random_seed=1)
    assert fit.converged
    np.testing.assert_allclose(fit.table()["rate"], [2 / 4, 9 / 5], rtol=1e-5)
    np.testing.assert_allclose(fit.idata.posterior["lam"].mean(("chain", "draw")), [0.5, 1.8], 0.05)


def test_the_lattices_change_nothing(monkeypatch):
    y, exposure, _, _ = simulate(20_000, 11)
    model = cs.Model.from_arrays(y, exposure, prior="eh")
    with pytest.warns(cs.CountshrinkWarning, match="cannot shrink|Not converged"):
        fit = model.fit(random_seed=1, draws=50)
    table, some = fit.table(), slice(0, 20_000, 100)
    assert len(fit.result.posterior._stand_ins.points) < 8000
    direct = fit.score(pd.DataFrame({"count": y[some], "exposure": exposure[some]}))
    for column in ("rate", "rate_sd", "rate_lower", "rate_upper", "prob_exceed"):
        np.testing.assert_allclose(table[column][some], direct[column], rtol=2e-3, atol=2e-4)


def test_large_data_keep_only_the_hyperparameters(monkeypatch):
    monkeypatch.setattr(memory, "MOST_UNIT_DRAWS", 100_000)
    monkeypatch.setattr(memory, "CHUNK", 100_000)
    fit = cs.Model.from_arrays(*simulate(60, 12)[:2]).fit(random_seed=1)
    assert set(fit.idata.posterior.data_vars) == {"alpha", "beta", "gamma", *fit.model.var_names}
    chunks, table = list(fit.unit_draws()), fit.table()
    assert [chunk.sizes["unit"] for chunk in chunks] == [25, 25, 10]
    means = np.concatenate([chunk["rate"].mean(("chain", "draw")) for chunk in chunks])
    assert np.abs((means - table["rate"]) / table["rate_sd"]).max() < 4.5 / np.sqrt(4000)


@pytest.mark.parametrize(
    ("options", "way_out"),
    [({"draws": 10**11}, "fewer draws"), ({"sampler": "gibbs", "draws": 10**6}, "collapsed")],
)
def test_what_would_not_fit_in_memory_is_refused(options, way_out):
    model = cs.Model.from_arrays(np.arange(50_000) % 7)
    with pytest.raises(cs.InputError, match=f"GB of memory.*{way_out}"):
        model.fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "slice"}, "It has collapsed, gibbs, nuts"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"chains": 1.5}, "chains must be a whole number"),
        ({"random_seed": -1}, "random_seed must be"),
        ({"baseline": "mean"}, "'typical', 'pooled' or a positive rate"),
        ({"target_accept": 0.9}, "collapsed sampler takes no target_accept"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.Model.from_arrays([1, 2, 3]).fit(**options)


def test_a_short_run_says_what_to_do():
    with pytest.warns(cs.CountshrinkWarning, match=r"Not converged: .*ESS.*raise draws"):
        cs.Model.from_arrays([1, 2, 3], prior="pg").fit(draws=20, random_seed=1)


def test_its_draws_are_valid_for_the_pymc_model():
    y, exposure, X, _ = simulate(40, 13, covariates=1)
    model = cs.Model.from_arrays(y, exposure, X)
    fit, pymc = model.fit(draws=250, random_seed=1), model.pymc()
    assert {rv.name for rv in pymc.free_RVs} <= set(fit.idata.posterior.data_vars)
    predicted = pm.sample_posterior_predictive(fit.idata, pymc, random_seed=1, progressbar=False)
    table = fit.table()
    mean = table["rate"] * exposure
    error = np.sqrt((mean + (table["rate_sd"] * exposure) ** 2) / 1000)
    z = (predicted.posterior_predictive["y"].mean(("chain", "draw")).values - mean) / error
    assert np.abs(z).max() < 4.5


def test_a_sharpened_proposal_is_closer_and_has_the_density_that_it_states():
    def log_target(z):  # Independent logs of Gamma(4) variates.
        return (4 * z - np.exp(z)).sum(1)

    rng = np.random.default_rng(14)
    mixture = Mixture.guarded(np.ones(1), np.full((1, 2), 1.25), 0.5 * np.eye(2)[None], 2)
    seen = mixture.draw(600, rng)
    sharp = sharpen.sharpen(mixture, seen, log_target(seen), mixture.log_density(seen), False)
    with workers(1) as run:
        z, log_density = sharp.draw(40_000, rng, run)
    log_weights = log_target(z) - log_density
    before = adaptation._efficiency(log_target(seen) - mixture.log_density(seen))
    assert adaptation._efficiency(log_weights) > 0.9 > before
    mean = adaptation._normalise(log_weights) @ np.exp(z)
    np.testing.assert_allclose(mean, 4, atol=4 * 2 / np.sqrt(0.9 * 40_000))
