"""From a user's own PyMC run to a fit, and from a fit to ArviZ's plots."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import countshrink as cs
from countshrink.common import compat
from countshrink.models.ops import trigamma

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1, "cores": 1}
Y, EXPOSURE, X = [0, 3, 12, 1, 25, 4], [0.5, 2, 3, 1, 4, 3], [-1, 0, 1, -0.5, 1.5, 0]


def small(prior="ig", y=Y, exposure=EXPOSURE, X=X, **options):
    return cs.Model.from_arrays(y, exposure, X, prior=prior, **options)


@pytest.fixture(scope="module")
def run():
    with small().pymc():
        return pm.sample(300, tune=50, chains=2, step=cs.Gibbs(sweeps=4), **QUIET)


def changed(idata, **edits):
    groups = compat.groups_of(idata)
    return compat.container({k: edits.get(k, lambda group: group)(v) for k, v in groups.items()})


@pytest.mark.thorough
def test_a_plain_sample_of_the_nuts_form_gives_the_collapsed_samplers_table(tmp_path):
    model = cs.Model("deaths74 ~ 1", cs.datasets.nc_sids(), exposure="births74", id="county")
    fit = model.from_idata(pm.sample(model=model.pymc(form="nuts"), chains=2, **QUIET))
    assert fit.diagnostics()["r_hat"].max() <= 1.01 and fit.diagnostics()["ess_bulk"].min() > 400
    ours, exact = fit.table(), model.fit(random_seed=1).table()
    # A unit's mean moves by less than the hyperparameters' error, here under 1 / sqrt(400).
    assert (np.abs(ours["rate"] - exact["rate"]) / exact["rate_sd"]).max() < 3 / np.sqrt(400)
    assert "Sampler: pymc, 2 x 1,000 draws." in fit.summary()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cs.load(tmp_path / "fit.nc").table(), ours)


def test_a_run_of_the_full_model_keeps_its_draws_and_gets_the_integrated_likelihood(run):
    conditional = pm.compute_log_likelihood(changed(run), model=small().pymc(), progressbar=False)
    fit = small().from_idata(conditional)
    np.testing.assert_array_equal(fit.idata.posterior["lam"], run.posterior["lam"])
    assert fit.idata.log_likelihood["y"].mean() < conditional.log_likelihood["y"].mean() - 0.05
    assert "acceptance_rate" in fit.idata.sample_stats
    pd.testing.assert_frame_equal(fit.ranks(), small().from_idata(run).ranks())


@pytest.mark.parametrize("own_run", [False, True])
def test_arviz_finds_the_rates_and_what_can_be_read_comes_first(run, own_run):
    model = small()
    idata = (model.from_idata(run) if own_run else model.fit(draws=200, random_seed=1)).idata
    draws = idata.posterior
    assert list(draws.data_vars)[:7] == [*model.var_names, "rate"]
    assert len(az.summary(idata, var_names="rate")) == len(Y)
    coef, alpha, beta = (draws[name].values for name in ("coef", "alpha", "beta"))
    np.testing.assert_allclose(draws["rate"], draws["lam"] * np.exp(coef * X))
    np.testing.assert_allclose(
        draws["typical_rate"], alpha / beta * np.exp(coef[..., 0] * np.mean(X))
    )
    np.testing.assert_allclose(draws["log_alpha"], np.log(alpha))


def test_the_log_prior_has_each_hyperprior_and_serves_power_scaling():
    model = small(cs.IG(gamma=3))
    idata = model.fit(random_seed=1).idata
    draws, log_prior = idata.posterior, idata.log_prior
    expected = {
        "alpha": stats.invgamma(0.5, scale=2),
        "typical_rate": stats.lognorm(3, scale=model.hierarchy.reference_rate),
        "coef": stats.norm(0, 2.5 / np.std(X)),
    }
    assert set(log_prior.data_vars) == set(expected)
    for name, prior in expected.items():
        np.testing.assert_allclose(log_prior[name], prior.logpdf(draws[name]))
    if compat.OLD_ARVIZ:
        found = az.psens(idata, component="prior", var_names=["log_alpha", "coef"])
        alpha, coef = found["log_alpha"].item(), found["coef"].item()
    else:
        alpha, coef = az.psense_summary(idata, var_names=["log_alpha", "coef"])["prior"]
    assert alpha > 5 * coef > 0  # Six counts say far less of a shape than of a slope.


def test_set_data_predicts_new_units_in_the_integrated_form():
    model = small(cs.PG(alpha=2, beta=1), X=None)
    with model.pymc(form="integrated"):
        pm.set_data({"exposure": [10.0]}, coords={"unit": ["new"]})
        idata = model.fit(random_seed=1).idata
        y = pm.sample_posterior_predictive(idata, predictions=True, random_seed=1).predictions["y"]
    count = stats.nbinom(2, 1 / 11)
    assert abs(y.sel(unit="new").mean() - count.mean()) < 4 * count.std() / np.sqrt(y.size)


def test_a_thinned_run_or_one_without_its_units_serves(run):
    thinned = small().from_idata(run.sel(draw=slice(100, None, 2)), baseline=2)
    assert thinned.hyper["beta"].shape == (2, 100) and (thinned.baseline_rates == 2).all()
    bare = changed(run, posterior=lambda group: group[["alpha", "beta", "gamma", "coef"]])
    assert small().from_idata(bare).idata.posterior["lam"].shape == (2, 300, 6)


def test_a_poor_run_is_warned_of(run):
    with pytest.warns(cs.CountshrinkWarning, match="Not converged: .*bulk ESS"):
        small().from_idata(run.sel(draw=slice(20)))
    far = changed(run, posterior=lambda group: group.assign(beta=1e4 * group["beta"]))
    assert "below the main modes" in small().from_idata(far).verdict


@pytest.mark.parametrize(
    "other, reason",
    [
        ({"y": [0, 3, 13, 1, 25, 4]}, "y differs from this model's in row 2"),
        ({"exposure": [1] * 6}, "exposure differs"),
        ({"X": X[::-1]}, "X differs"),
        ({"X": None}, "covariates, which are not"),
        ({"id": list("abcdef")}, "units, which are not"),
        ({"prior": "igeh"}, "no draws of w"),
        ({"prior": "pg"}, "has gamma, which this model lacks"),
        ({"prior": "ig-mean"}, "another prior than ig-mean"),
        ({"prior": cs.IG(gamma=3)}, "draws of gamma do not fit"),
        ({"prior": cs.IG(gamma=cs.Hyperprior("Uniform", 1, 2))}, "draws of gamma do not fit"),
        ({"prior": "kw"}, "fully Bayesian"),
    ],
)
def test_a_run_of_another_model_is_refused(run, other, reason):
    with pytest.raises(cs.InputError, match=reason):
        small(**other).from_idata(run)


def test_only_a_container_is_taken(run):
    with pytest.raises(cs.InputError, match=r"what pm\.sample returns"):
        small().from_idata(run.posterior["alpha"])


def loo_pit(idata):
    return np.ravel(az.loo_pit(idata, y="y") if compat.OLD_ARVIZ else az.loo_pit(idata)["y"])


def test_loo_pit_is_uniform_on_small_counts_and_not_under_a_wrong_prior():
    rng = np.random.default_rng(1)
    exposure = rng.uniform(0.3, 3, 400)
    y = rng.poisson(exposure * rng.gamma(4, 0.25, 400))

    def p_value(prior):
        fit = cs.Model.from_arrays(y, exposure, prior=prior).fit(draws=250, random_seed=1)
        return stats.kstest(loo_pit(fit.predictive()), "uniform").pvalue

    assert p_value("igeh") > 0.01 and p_value(cs.PG(alpha=0.5)) < 1e-4


@pytest.mark.parametrize("prior", ["igeh", "eh"])
def test_arvizs_plots_take_one_line_under_a_heavy_tail(prior):
    idata = small(prior).fit(draws=100, random_seed=1).predictive()
    assert idata.posterior_predictive["y"].shape == (4, 100, 6)
    assert (
        idata.prior_predictive["y"].shape == (1, 500, 6) and idata.prior_predictive["y"].max() == 60
    )
    np.testing.assert_array_equal(idata.observed_data["y"], Y)
    if compat.OLD_ARVIZ:
        az.plot_ppc(idata, num_pp_samples=5)
        az.plot_ppc(idata, group="prior", num_pp_samples=5)
        az.plot_loo_pit(idata, y="y")
    else:
        az.plot_ppc_rootogram(idata)
        az.plot_ppc_dist(idata, group="prior_predictive", num_samples=5)
        az.plot_loo_pit(idata)
    assert len(plt.get_fignums()) >= 3
    plt.close("all")


def test_the_prior_predictive_is_pymcs(interpreted):
    model = small(cs.EH(gamma=3, typical_rate=cs.Hyperprior("Gamma", 2, 1)))
    ours = model.fit(draws=20, random_seed=1).predictive(prior_draws=1500, cap=np.inf)
    theirs = pm.sample_prior_predictive(600, model=model.pymc(), random_seed=1)
    for group, name in [("prior", "beta"), ("prior", "spread"), ("prior_predictive", "y")]:
        a, b = (
            np.reshape(v[group][name].values, (-1, 6 if name == "y" else 1)) for v in (ours, theirs)
        )
        assert stats.ks_2samp(a[:, -1], b[:, -1]).pvalue > 1e-3


def test_predictive_respects_censoring_and_truncation():
    fit = small("pg", ["2-4", 3, 12, 2, 25, 4], truncated=2).fit(draws=40, random_seed=1)
    with pytest.warns(cs.CountshrinkWarning, match="Censored counts are left out.* 1 of 6"):
        idata = fit.predictive(40, prior_draws=30)
    assert idata.log_likelihood["y"].shape == idata.posterior_predictive["y"].shape == (4, 10, 5)
    assert (
        min(idata[group]["y"].min() for group in ("prior_predictive", "posterior_predictive")) == 2
    )
    with pytest.raises(cs.InputError, match="above the largest count, 25"):
        fit.predictive(cap=25)


@pytest.mark.parametrize("prior", ["igeh", "ig", "pg"])
def test_spread_recovers_the_deviation_of_log_rates(prior):
    rng = np.random.default_rng(1)
    rates = np.exp(rng.normal(0, 0.25, 400))
    y = rng.poisson(200 * rates * np.where((np.arange(400) < 8) & (prior == "igeh"), 20, 1))
    fit = cs.Model.from_arrays(y, np.full(400, 1e5), prior=prior).fit(draws=250, random_seed=1)
    spread = fit.idata.posterior["spread"]
    assert abs(spread.mean() - np.log(rates).std()) < 2 * spread.std() < 0.03
    assert f"spread {np.median(spread):10.3g}" in fit.summary()


@pytest.mark.parametrize("prior", [cs.EH(), cs.GH(), cs.IG(), cs.IGMean()], ids=repr)
@pytest.mark.parametrize("gamma", [0.7, 30.0])
def test_spread_has_its_definition(prior, gamma):
    params = {"gamma": np.array(gamma), "beta": np.array(50.0)}
    log_u = prior.draw(np.random.default_rng(1), params, (20, 10_000))
    found = stats.iqr(log_u, 1, scale="normal") if prior.name in ("eh", "gh") else log_u.std(1)
    assert abs(np.sqrt(prior.bulk_variance(params)) - found.mean()) < 4 * stats.sem(found)
    assert trigamma(gamma) == pytest.approx(special.polygamma(1, gamma), rel=1e-6)
