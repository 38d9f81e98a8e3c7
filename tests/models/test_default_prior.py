"""What the default prior promises on real and on null data."""

import numpy as np
import pandas as pd
import pytest

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


def test_no_tokyo_town_without_a_crime_is_a_hotspot(shared):
    formula = "crimes ~ popden + dpopden + forpden + single_hh + stau_len"
    fit = cs.Model(formula, shared / "data/tokyo.csv", exposure="area", id="town").fit(
        random_seed=1
    )
    assert fit.model.prior.name == "igeh"
    assert fit.converged, fit.verdict
    found = fit.hotspots()
    assert len(found) > 100
    assert found["count"].min() > 0


def test_its_score_is_near_the_best_on_north_carolina():
    data = cs.datasets.nc_sids()
    fits = {
        prior: cs.Model("deaths74 ~ 1", data, exposure="births74", prior=prior).fit(random_seed=1)
        for prior in ("igeh", "pg", "ig", "eh")
    }
    shortfall = cs.compare(fits)["elpd_diff"]
    assert shortfall["igeh"] < 3 < shortfall["eh"]


@pytest.mark.parametrize("expected", [3, 50, 2000])
def test_equal_rates_seldom_give_a_hotspot(expected):
    """A quick guard: benchmarks/default_prior.py measures the share on many data sets."""
    rng, flagged = np.random.default_rng(expected), 0
    for seed in range(6):
        exposure = expected * rng.uniform(0.5, 1.5, 200)
        model = cs.Model.from_arrays(rng.poisson(exposure), exposure)
        flagged += not model.fit(draws=250, chains=2, random_seed=seed).hotspots().empty
    assert flagged <= 1


def coverage(prior):
    """Of 95% intervals, where counts are small and rates differ a little."""
    rng, covered = np.random.default_rng(1), []
    for seed in range(30):
        exposure, rate = rng.uniform(1, 3, 200), rng.lognormal(0, 0.25, 200)
        model = cs.Model.from_arrays(rng.poisson(rate * exposure), exposure, prior=prior)
        table = model.fit(draws=150, chains=1, cores=1, random_seed=seed).table()
        covered.append(((table["rate_lower"] < rate) & (rate < table["rate_upper"])).mean())
    return np.mean(covered), np.std(covered) / np.sqrt(len(covered))


@pytest.mark.parametrize("kind", [cs.IGEH, cs.PG])
@pytest.mark.thorough
def test_intervals_cover_small_counts_as_they_do_not_under_log_uniform_shapes(kind):
    """A quick guard: benchmarks/intervals.py measures a whole grid."""
    mean, error = coverage(kind())
    assert mean > 0.95 - 3 * error and error < 0.02
    shapes = {"alpha", "gamma"} & {"alpha", *kind.defaults}
    mean, error = coverage(kind(**dict.fromkeys(shapes, cs.Hyperprior("LogUniform", 0.5, 1e6))))
    assert mean < 0.95 - 3 * error


@pytest.mark.parametrize("prior", ["igeh", "pg", "ig", "eh", "gh"])
def test_no_unit_of_measure_moves_a_relative_risk(prior):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"e": rng.uniform(1, 9, 60), "x": rng.normal(size=60)})
    frame["y"] = rng.poisson(frame.e * rng.gamma(3, 0.5, 60) * np.exp(0.3 * frame.x))
    tables = [
        cs.Model(
            "y ~ x", frame.assign(e=frame.e * k, x=frame.x / k + 5 / k), exposure="e", prior=prior
        )
        .fit(random_seed=seed)
        .table()
        for seed, k in enumerate([1, 1e-6, 1e6])
    ]
    # The baseline's posterior deviation is about 0.1 on a log scale, with an ESS over 1,400.
    for table in tables[1:]:
        np.testing.assert_allclose(table["relative_risk"], tables[0]["relative_risk"], rtol=0.025)
