"""Cross-validation, predictive checks, cautions and sensitivity."""

import warnings

import arviz as az
import numpy as np
import pytest
from scipy import stats

import countshrink as cs
from countshrink.common import compat
from countshrink.models.likelihoods.poisson import LARGEST_COUNT


@pytest.fixture(scope="module")
def fits():
    """Fits to ordinary units with four outliers."""
    rng = np.random.default_rng(1)
    exposure, rate = rng.uniform(5, 20, 300), rng.gamma(8, 1 / 8, 300)
    rate[:4] = [9, 12, 15, 20]
    y = rng.poisson(rate * exposure)
    return {
        prior: cs.Model.from_arrays(y, exposure, prior=prior).fit(random_seed=1)
        for prior in ("pg", "igeh")
    }


def test_compare_ranks_by_the_integrated_score(fits):
    table = cs.compare(fits)
    assert list(table.index) == ["igeh", "pg"]
    assert table.loc["pg", "elpd_diff"] > 2 * table.loc["pg", "dse"] > 0
    assert table.loc["igeh", "p"] < 6  # Given each lam, it would count about 150 parameters.


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_on_our_containers_gives_the_same_scores(fits):
    unrounded = {} if compat.OLD_ARVIZ else {"round_to": "none"}
    theirs = az.compare({name: fit.idata for name, fit in fits.items()}, **unrounded)
    column = "elpd_loo" if compat.OLD_ARVIZ else "elpd"
    np.testing.assert_allclose(theirs[column], cs.compare(fits)["elpd"], atol=0.5)
    direct = compat.loo_parts(az.loo(fits["igeh"].idata, pointwise=True))["elpd"]
    assert direct == pytest.approx(cs.compare(fits).loc["igeh", "elpd"], abs=0.1)


def test_loo_with_a_constant_likelihood_is_that_likelihood():
    y = np.array([0, 4, 9])
    fit = cs.Model.from_arrays(y, prior=cs.PG(alpha=2, beta=1)).fit()
    elpd = compat.loo_parts(fit.loo())["elpd"]
    assert elpd == pytest.approx(stats.nbinom.logpmf(y, 2, 0.5).sum(), abs=1e-6)


def test_fits_of_other_data_do_not_compare(fits):
    other = cs.Model.from_arrays([1, 2, 3], prior="pg").fit(random_seed=1)
    with pytest.raises(cs.InputError, match="different units or counts"):
        cs.compare({"a": fits["pg"], "b": other})


def test_the_checks_reject_pg_on_outliers_and_pass_the_default(fits):
    rejected, passed = fits["pg"].check(), fits["igeh"].check()
    assert passed.passed, passed
    assert not rejected.passed
    assert rejected.statistics.loc[["largest count", "spread of the PIT"], "p_value"].max() < 0.01
    assert "does not reproduce" in repr(rejected)
    assert stats.kstest(passed.pit, "uniform").pvalue > 0.05


def test_the_checks_catch_too_many_zeros():
    rng = np.random.default_rng(2)
    y = rng.poisson(8, 400) * (rng.random(400) > 0.15)
    check = cs.Model.from_arrays(y, prior="pg").fit(random_seed=1).check()
    assert check.statistics.loc["share of zeros", "p_value"] < 0.01
    zeros = check.rootogram.iloc[0]
    assert zeros["observed"] == (y == 0).sum() > zeros["upper"]


def test_replicates_come_from_the_population():
    fit = cs.Model.from_arrays([0, 500], [1, 3], prior=cs.PG(alpha=2, beta=1)).fit(random_seed=1)
    replicas = fit.replicate(20_000)
    np.testing.assert_allclose(replicas.mean(0), [2, 6], rtol=0.03)
    np.testing.assert_allclose(fit.replicate(20_000, exposure=10).mean(0), 20, rtol=0.03)


@pytest.mark.parametrize("expected", [3, 50, 2000])
def test_eh_warns_that_it_cannot_shrink_equal_rates(expected):
    y = np.random.default_rng(3).poisson(expected, 200)
    with pytest.warns(cs.CountshrinkWarning, match="eh prior cannot shrink.*igeh"):
        cs.Model.from_arrays(y, expected, prior="eh").fit(random_seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cs.CountshrinkWarning)
        assert cs.Model.from_arrays(y, expected).fit(random_seed=1).hotspots().empty


@pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
def test_which_flags_change_with_the_prior():
    y = np.random.default_rng(3).poisson(50, 100)
    y[5] = 150
    model = cs.Model.from_arrays(y, 50)
    assert list(cs.compare_priors(model, ["igeh", "eh"], random_seed=1).index) == [5]
    table = cs.compare_priors(model, ["igeh", "eh"], method="posterior", random_seed=1)
    assert list(table.index[table["agree"]]) == list(table.index[table["igeh"]]) == [5]
    assert table["eh"].sum() == len(table) > 1


@pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
@pytest.mark.thorough
def test_the_samplers_agree_under_the_default_prior():
    rng = np.random.default_rng(4)
    rate = np.append(rng.gamma(4, 0.25, 29), 12)
    prior = cs.IGEH(gamma=cs.Hyperprior("LogNormal", 2, 0.5), alpha=cs.Hyperprior("Gamma", 4, 1))
    model = cs.Model.from_arrays(rng.poisson(5 * rate), 5, prior=prior)
    table = cs.compare_samplers(model, random_seed=1, chains=2, cores=1)
    assert list(table.index) == ["collapsed", "gibbs", "nuts"]
    assert (table["largest_z"][1:] < 4.5).all(), table
    assert (table["least_ess"] > 100).all(), table
    assert table.loc["collapsed", "inefficiency"] < 1.3


@pytest.mark.parametrize(("prior", "largest"), [("eh", 15), ("pg", 400)])
def test_a_statistic_is_finite_and_passes_just_where_its_range_says(prior, largest):
    rng = np.random.default_rng(0)
    y = np.append(rng.poisson(rng.gamma(2, 5, 400)), largest)
    table = cs.Model.from_arrays(y, 1, prior=prior).fit(draws=200, random_seed=1).check().statistics
    inside = table["observed"].between(table["lower"], table["upper"])
    assert list(inside) == list(table["p_value"] >= 0.01) and table["upper"].max() <= 810
    assert inside["largest count"] == (prior == "eh")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_replicate_whose_mean_overflows_is_the_largest_count():
    data = cs.Model("y ~ x", {"y": [3, 5, 4], "x": [139.1, 139.5, 139.9]}).counts.observations
    counts = data.draw(np.random.default_rng(0), np.full((1, 3), 1e260), np.ones((1, 1)))
    np.testing.assert_allclose(counts, LARGEST_COUNT, rtol=1e-3)
