"""The table, and the decisions that follow from a fit."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import countshrink as cs
from countshrink.decisions.flags import q_values

COLUMNS = (
    "count exposure raw_rate rate rate_median rate_sd rate_lower rate_upper relative_risk "
    "prob_exceed baseline_count rr_median rr_lower rr_upper note"
)
Y, EXPOSURE = np.array([0, 3, 30, 9, 2]), np.array([1.0, 2, 4, 3, 20])
GAMMAS = stats.gamma(Y + 2, scale=1 / (EXPOSURE + 1.5))
BASELINE = 1.1


@pytest.fixture(scope="module")
def conjugate():
    """A fit whose posterior is GAMMAS exactly."""
    frame = pd.DataFrame({"place": list("abcde"), "y": Y, "e": EXPOSURE})
    model = cs.Model("y ~ 1", frame, exposure="e", id="place", prior=cs.PG(alpha=2, beta=1.5))
    return model.fit(draws=10_000, random_seed=1, baseline=BASELINE)


@pytest.fixture(scope="module")
def towns():
    """Large counts with an ordinary spread and a covariate. The first three are far out."""
    rng = np.random.default_rng(1)
    x, risk = rng.normal(size=150), rng.gamma(30, 1 / 30, 150)
    risk[:3] = 6
    frame = pd.DataFrame({"town": [f"t{i}" for i in range(150)], "x": x, "people": 1e5})
    frame["y"] = rng.poisson(400 * risk * np.exp(0.5 * x))
    return frame, cs.Model("y ~ x", frame, exposure="people", id="town").fit(random_seed=1)


def test_the_table_is_the_conjugate_posterior(conjugate):
    table = conjugate.table(ci_prob=0.9, threshold=2)
    assert list(table) == ["place", *COLUMNS.split()]
    expected = {
        "raw_rate": Y / EXPOSURE,
        "rate": GAMMAS.mean(),
        "rate_median": GAMMAS.median(),
        "rate_sd": GAMMAS.std(),
        "rate_lower": GAMMAS.ppf(0.05),
        "rate_upper": GAMMAS.ppf(0.95),
        "relative_risk": GAMMAS.mean() / BASELINE,
        "baseline_count": BASELINE * EXPOSURE,
        "rr_median": GAMMAS.median() / BASELINE,
        "rr_lower": GAMMAS.ppf(0.05) / BASELINE,
        "rr_upper": GAMMAS.ppf(0.95) / BASELINE,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values, rtol=1e-3, err_msg=name)
    np.testing.assert_allclose(table["prob_exceed"], GAMMAS.sf(2 * BASELINE), atol=3e-4)


def test_the_hdi_has_equal_density_at_its_ends(conjugate):
    table = conjugate.table(interval="hdi")
    lower, upper = table["rate_lower"], table["rate_upper"]
    np.testing.assert_allclose(GAMMAS.cdf(upper) - GAMMAS.cdf(lower), 0.95, atol=5e-4)
    np.testing.assert_allclose(GAMMAS.pdf(lower), GAMMAS.pdf(upper), rtol=0.15)


@pytest.mark.parametrize(
    ("options", "baseline", "rate", "words"),
    [
        ({"exposure": EXPOSURE}, "pooled", 44 / 30, "pooled"),
        ({"exposure": EXPOSURE}, 0.7, 0.7, "a rate of 0.7"),
        ({"expected": EXPOSURE}, None, 1, "the expected count"),
    ],
)
def test_baselines(options, baseline, rate, words):
    fit = cs.Model.from_arrays(Y, prior=cs.PG(alpha=2, beta=1.5), **options).fit(baseline=baseline)
    np.testing.assert_allclose(fit.table()["relative_risk"], GAMMAS.mean() / rate, rtol=1e-3)
    np.testing.assert_allclose(fit.table()["prob_exceed"], GAMMAS.sf(rate), atol=3e-4)
    assert words in fit.summary()


def test_with_covariates_the_table_agrees_with_the_draws(towns):
    _, fit = towns
    table, rate = fit.table(), next(fit.unit_draws())["rate"].values.reshape(4000, -1)
    assert np.abs((rate.mean(0) - table["rate"]) / table["rate_sd"]).max() < 4.5 / np.sqrt(4000)
    assert (rate < table["rate_lower"].values).mean() == pytest.approx(0.025, abs=0.001)
    assert (rate > table["rate_upper"].values).mean() == pytest.approx(0.025, abs=0.001)


def test_q_values_are_running_means_and_ties_enter_together():
    q = q_values(np.array([0.9, 1.0, np.nan, 0.6, 0.9]))
    np.testing.assert_allclose(q, [0.2 / 3, 0, np.nan, 0.6 / 4, 0.2 / 3])


def test_hotspots_are_the_longest_list_within_the_rate(towns):
    _, fit = towns
    doubt = np.sort(1 - fit.table()["prob_exceed"])
    found = fit.hotspots(fdr=0.05, min_prob=0, method="posterior")
    assert doubt[: len(found)].mean() <= 0.05 < doubt[: len(found) + 1].mean()
    paper = partial(fit.hotspots, method="posterior")
    assert paper(fdr=0.3, min_prob=0)["prob_exceed"].min() < 0.5
    assert paper(fdr=0.3)["prob_exceed"].min() >= 0.5
    assert paper(min_prob=0.999)["prob_exceed"].min() >= 0.999
    assert len(fit.hotspots(min_prob=0.999)) < len(fit.hotspots())
    assert fit.hotspots(min_count=600)["count"].min() >= 600
    assert list(fit.hotspots(threshold=3)["town"]) == ["t0", "t1", "t2"]
    low = fit.hotspots(direction="low")
    assert len(low) > 40
    assert (low["relative_risk"] < 1).all()


def test_many_are_above_typical_and_few_are_outliers(towns):
    _, fit = towns
    assert len(fit.hotspots()) > 50
    assert list(fit.outliers()["town"]) == ["t0", "t1", "t2"]
    assert len(fit.outliers(fdr=None)) == 150


def test_the_chance_of_the_tail_agrees_with_the_draws_of_u(towns):
    _, fit = towns
    draws, prior = fit.idata.posterior, fit.model.prior
    params = {name: draws[name].values[..., None] for name in ("gamma", "w")}
    bulk, tail = (w + f(draws["log_u"].values) for w, f in prior.components(params))
    chance = special.expit(tail - bulk).mean((0, 1))
    np.testing.assert_allclose(fit.outliers(fdr=None)["prob_outlier"], chance, atol=0.02)


def test_per_scales_rates_and_changes_no_flag(towns):
    _, fit = towns
    plain, scaled = fit.table(fdr=0.05), fit.table(fdr=0.05, per=1000)
    rates = [name for name in plain if "rate" in name]
    np.testing.assert_allclose(scaled[rates], 1000 * plain[rates])
    pd.testing.assert_frame_equal(scaled.drop(columns=rates), plain.drop(columns=rates))


def test_ranks(conjugate):
    draws = GAMMAS.rvs((200_000, 5), random_state=1)
    ranks = (-draws).argsort(1).argsort(1) + 1
    table = conjugate.ranks(top=2)
    np.testing.assert_allclose(table["prob_top"], (ranks <= 2).mean(0), atol=0.01)
    np.testing.assert_array_equal(table["rank"], np.median(ranks, axis=0))
    assert tuple(table.loc[4, ["rank_lower", "rank_upper"]]) == (4, 5)


def test_excess_events(conjugate):
    table = conjugate.excess()
    np.testing.assert_allclose(table["excess"], (GAMMAS.mean() - BASELINE) * EXPOSURE, rtol=2e-3)
    for name, level in (("excess_lower", 0.025), ("excess_upper", 0.975)):
        np.testing.assert_allclose(GAMMAS.cdf(table[name] / EXPOSURE + BASELINE), level, atol=0.004)


def test_comparing_two_units(conjugate):
    ratio = stats.betaprime(11, 5, scale=3.5 / 4.5)
    found = conjugate.compare_units("d", "b")
    assert found["prob_higher"] == pytest.approx(ratio.sf(1), abs=0.01)
    assert ratio.cdf(found["ratio_lower"]) == pytest.approx(0.025, abs=0.004)
    with pytest.raises(cs.InputError, match="No fitted unit has the id 'z'"):
        conjugate.compare_units("a", "z")


def test_signals_with_ids_of_two_columns():
    frame = pd.DataFrame({"drug": list("aabbc"), "event": list("xyxyx"), "n": Y, "e": EXPOSURE})
    model = cs.Model(
        "n ~ 1", frame, expected="e", id=["drug", "event"], prior=cs.PG(alpha=2, beta=1.5)
    )
    fit = model.fit(random_seed=1)
    signals = fit.signals()
    assert signals["eb05"].is_monotonic_decreasing
    assert list(signals.iloc[0, :2]) == ["b", "x"]
    geometric = np.exp(special.digamma(Y + 2)) / (EXPOSURE + 1.5)
    np.testing.assert_allclose(signals.sort_index()["ebgm"], geometric, rtol=1e-3)
    np.testing.assert_allclose(signals.sort_index()["eb05"], GAMMAS.ppf(0.05), rtol=1e-3)
    assert fit.compare_units(("b", "x"), ("a", "x"))["prob_higher"] > 0.99


def test_the_forecast_is_negative_binomial(conjugate):
    future = stats.nbinom(Y + 2, (EXPOSURE + 1.5) / (EXPOSURE + 6.5))
    seen = pd.Series([1, 8, 25, 14, 0], index=list("abcde"))
    table = conjugate.forecast(5, observed=seen[::-1])
    np.testing.assert_allclose(table["forecast"], future.mean(), rtol=1e-3)
    np.testing.assert_allclose(table["log_score"], future.logpmf(seen), atol=0.003)


@pytest.mark.parametrize("exposure", [0, 0.01, 5, 40, 3000, 1e9])
@pytest.mark.parametrize("ci_prob", [0.5, 0.95, 0.999])
def test_a_forecasts_ends_are_the_negative_binomials(conjugate, exposure, ci_prob):
    future = stats.nbinom(Y + 2, (EXPOSURE + 1.5) / (EXPOSURE + 1.5 + exposure))
    table, spare = conjugate.forecast(exposure, ci_prob=ci_prob), (1 - ci_prob) / 2
    # A future that is far larger than the past steps from node to node, 1/16 of a deviation apart.
    slack = stats.norm.pdf(stats.norm.ppf(spare)) / 28 if exposure > 100 else 1e-4
    for name, level in (("forecast_lower", spare), ("forecast_upper", 1 - spare)):
        assert (future.cdf(table[name]) >= level - slack).all()
        assert (future.cdf(table[name] - 1) < level + slack).all()


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        ([1, 2], "has shape"),
        ([1, 1, -1, 1, 1], "negative for 'c'"),
        (pd.Series(1.0, index=[4, 3, 2, 1, 0]), "neither the units' ids"),
    ],
)
def test_a_forecast_never_pairs_up_by_accident(conjugate, exposure, message):
    with pytest.raises(cs.InputError, match=message):
        conjugate.forecast(exposure)


def test_scoring_a_fitted_row_gives_its_row(towns):
    frame, fit = towns
    scored = fit.score(frame.iloc[[7, 0]])
    pd.testing.assert_frame_equal(
        scored, fit.table().iloc[[7, 0]].reset_index(drop=True), rtol=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [{"ci_prob": 95}, {"threshold": 0}, {"fdr": 5}, {"interval": "x"}, {"direction": "up"}],
)
def test_bad_options_are_named(conjugate, options):
    with pytest.raises(cs.InputError, match=next(iter(options))):
        conjugate.table(**options)


def test_outliers_keep_to_a_direction_and_a_least_count():
    y = np.append([2, 900, 30], np.random.default_rng(1).poisson(100, 60))
    exposure = np.append([1, 1, 0.02], np.ones(60))
    fit = cs.Model.from_arrays(y, exposure).fit(draws=300, random_seed=1)
    assert list(fit.outliers()["count"]) == [2, 900, 30]
    assert list(fit.outliers(direction="high")["count"]) == [900, 30]
    assert list(fit.outliers(direction="low")["count"]) == [2]
    assert list(fit.outliers(min_count=31)["count"]) == [900]
    assert list(fit.outliers(fdr=None, min_count=31)["q_value"].isna()[:3]) == [True, False, True]


def test_the_relative_risks_columns_ignore_per(conjugate):
    names = ["baseline_count", "rr_median", "rr_lower", "rr_upper"]
    pd.testing.assert_frame_equal(conjugate.table(per=1000)[names], conjugate.table()[names])


def test_outliers_need_igeh(conjugate):
    with pytest.raises(cs.InputError, match="prior='igeh'"):
        conjugate.outliers()


def test_an_id_named_like_a_result_is_kept():
    frame = pd.DataFrame({"note": list("abc"), "y": [1, 2, 3]})
    table = cs.Model("y ~ 1", frame, id="note", prior="pg").fit(random_seed=1).table()
    assert list(table["note_id"]) == list("abc")


def test_descriptions_escape_html():
    model = cs.Model("`<b>` ~ 1", pd.DataFrame({"<b>": [1, 2, 3]}), prior="pg")
    for shown in (model, model.fit(random_seed=1)):
        assert "<b>" in repr(shown)
        assert "&lt;b&gt;" in shown._repr_html_()
