"""Counts out of trials, as a user meets them."""

import io

import numpy as np
import pandas as pd
import pytest
from maps import grid_pairs
from proportions import errors, schools, summaries
from scipy import special, stats

import countshrink as cs
from countshrink.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


def fitted(frame, formula="y ~ 1", baseline=None, seed=1, **options):
    model = cs.Model(formula, frame, **{"trials": "n", "id": "id", **options})
    return model.fit(random_seed=seed, baseline=baseline)


@pytest.fixture(scope="module")
def frame():
    frame = schools(120, 0.93)
    frame.loc[:4, ["y", "n"]] = [[42, 70], [1500, 1500], [0, 0], [0, 1], [9, 9]]
    return frame


@pytest.fixture(scope="module")
def fit(frame):
    return fitted(frame)


def test_a_school_far_below_the_rest_is_kept_and_flagged(fit):
    school = fit.table(fdr=0.05, direction="low").iloc[0]
    assert school.hotspot and school.grade == "outlier"
    assert 0.6 < school.rate < 0.6 + 0.1 * (0.93 - 0.6)
    assert school.rate_lower < 0.6 < school.rate_upper < 0.75
    assert school.baseline_count == pytest.approx(0.93 * 70, rel=0.01)
    assert school.relative_risk == pytest.approx(school.rate / 0.93, rel=0.01)


def test_outliers_lie_on_both_sides(fit):
    assert {0, 1} <= set(fit.outliers()["id"])
    assert fit.table().rate[1] > 0.93 + 0.9 * 0.07


def test_units_with_none_all_or_no_trials_just_work(fit):
    table = fit.table()
    assert table.note[2] == "not fitted: no trials"
    rest = table.drop(index=2)
    assert ((rest.rate_lower >= 0) & (rest.rate_lower < rest.rate_upper)).all()
    assert (rest.rate_upper <= 1).all()
    assert table.rate[4] == pytest.approx(0.93, abs=0.02)


@pytest.mark.parametrize("y", [0, 1])
def test_a_table_of_none_or_of_all_is_fitted(y):
    table = fitted(pd.DataFrame({"id": range(20), "n": 50, "y": 50 * y})).table(fdr=0.05)
    assert table.rate_median.to_numpy() == pytest.approx(y, abs=0.005)
    assert not table.hotspot.any()


def test_counting_failures_gives_the_mirror_image(frame, fit):
    mirrored = fitted(frame.assign(y=frame.n - frame.y), seed=2)
    ours, theirs = summaries(fit), summaries(mirrored)
    theirs[0], theirs[3:] = -theirs[0], 1 - theirs[3:]
    gaps = ours.mean((1, 2)) - theirs.mean((1, 2))
    assert np.abs(gaps / np.hypot(errors(ours), errors(theirs))).max() < 4
    low, high = fit.table(fdr=0.05, direction="low"), mirrored.table(fdr=0.05)
    assert low.q_value.values == pytest.approx(high.q_value.values, abs=1e-4, nan_ok=True)
    assert low.rate_lower.values == pytest.approx(1 - high.rate_upper.values, abs=0.03, nan_ok=True)


@pytest.mark.parametrize("prior", ["igeh", "pg", "ig", "eh", "gh"])
def test_every_form_has_the_mirror_image_and_only_pg_flattens(prior):
    frame = schools(40, 0.8)
    frame.loc[0, ["y", "n"]] = [10, 100]
    ours, mirrored = (
        fitted(one, prior=prior).table() for one in (frame, frame.assign(y=frame.n - frame.y))
    )
    assert (np.abs(ours.rate + mirrored.rate - 1) < 0.15 * ours.rate_sd).all()
    if prior != "ig":
        assert (ours.rate[0] > 0.13) == (prior == "pg")


@pytest.mark.parametrize("share", [0.05, 0.5, 0.8, 0.95])
def test_intervals_cover_the_truth(share):
    frame = schools(1500, share, seed=5)
    table = fitted(frame).table()
    assert 0.93 < frame.truth.between(table.rate_lower, table.rate_upper).mean() < 0.97


def test_rare_events_give_what_rates_do():
    sids = cs.datasets.nc_sids()
    ours, rates = (
        cs.Model("deaths74 ~ 1", sids, **{role: "births74"}).fit(random_seed=1).table().rate
        for role in ("trials", "exposure")
    )
    assert ours.values == pytest.approx(rates.values, rel=0.05)


@pytest.mark.thorough
def test_the_list_keeps_its_level_and_finds_what_exact_tests_do():
    rng, raised, false, found, exact = np.random.default_rng(0), np.arange(500) < 50, 0, 0, 0
    for seed in range(8):
        frame = schools(500, 0.32, seed)
        fit = fitted(frame.assign(y=rng.binomial(frame.n, np.where(raised, 0.45, 0.32))))
        listed = fit.table(fdr=0.05).hotspot
        false, found = false + listed[~raised].sum(), found + listed[raised].sum()
        exact += fit.table(fdr=0.05, method="exact").hotspot[raised].sum()
    assert false <= stats.binom.ppf(0.99, false + found, 0.05)
    assert found >= exact > 100


def test_a_target_is_the_baseline_of_exact_tests_and_intervals(frame):
    fit = fitted(frame, baseline=0.95)
    table = fit.table(fdr=0.05, direction="low", method="exact", interval="exact")
    assert "a target of 95%" in str(fit)
    for row in table.iloc[[0, 1, 3, 7, 8]].itertuples():
        counts = int(row.count), int(row.exposure)
        assert row.baseline_count == pytest.approx(0.95 * row.exposure)
        assert row.p_value == pytest.approx(stats.binomtest(*counts, 0.95, "less").pvalue)
        wanted = stats.binomtest(*counts).proportion_ci()
        assert (row.rate_lower, row.rate_upper) == pytest.approx(wanted)


def test_a_target_of_95_is_not_taken_for_a_percentage(frame):
    with pytest.raises(cs.InputError, match=r"0\.95"):
        fitted(frame, baseline=95)


def test_a_covariate_has_an_odds_ratio():
    frame, rng = schools(150, 0.8), np.random.default_rng(1)
    frame["x"] = rng.standard_normal(150)
    frame["y"] = rng.binomial(frame.n, special.expit(special.logit(frame.truth) + 0.5 * frame.x))
    effect = fitted(frame, "y ~ x").effects().iloc[0]
    assert effect.odds_ratio == pytest.approx(np.exp(0.5), rel=0.1)
    assert "rate_ratio" not in effect


def test_loo_and_checks_prefer_the_tail_where_there_are_outliers(frame, fit):
    assert fit.check().passed
    assert cs.compare({"pg": fitted(frame, prior="pg"), "default": fit}).index[0] == "default"


def test_ranks_and_scores_agree_with_the_table(frame, fit):
    ranks = fit.ranks().set_index("id")
    assert ranks["rank"].idxmin() == 1 and ranks["rank"].idxmax() == 0
    scored, table = fit.score(frame.iloc[5:20]), fit.table().iloc[5:20]
    assert (np.abs(scored.rate.values - table.rate.values) < 0.1 * table.rate_sd.values).all()


def test_a_forecast_never_passes_the_trials(fit):
    ahead = fit.forecast().dropna(subset="forecast")
    assert (ahead.forecast_upper <= fit.table().exposure[ahead.index]).all()
    assert ahead.forecast[0] == pytest.approx(70 * fit.table().rate[0], rel=0.01)


@pytest.mark.thorough
def test_a_map_lends_strength_to_small_units():
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(100), 10)
    truth = special.expit(1.5 + np.sin(row / 2) + 0.2 * (column - 5))
    pairs = grid_pairs(10, 10)
    ids = sorted(set(pairs.to_numpy().ravel()), key=lambda name: int(name[1:]))
    frame = pd.DataFrame({"id": ids, "n": 15, "y": rng.binomial(15, truth)})
    plain, mapped = fitted(frame).table(), fitted(frame, spatial=pairs).table()
    assert ((mapped.rate - truth) ** 2).mean() < 0.6 * ((plain.rate - truth) ** 2).mean()
    assert ((mapped.rate_lower < truth) & (truth < mapped.rate_upper)).mean() > 0.9


@pytest.mark.thorough
def test_over_time_a_fall_raises_an_alert_and_usual_years_do_not():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame([(u, t) for u in range(20) for t in range(2000, 2012)])
    frame = frame.set_axis(["id", "year"], axis=1).assign(n=rng.integers(50, 400, 240))
    log_odds = 1.5 + 0.3 * rng.standard_normal(20)[frame.id] + 0.08 * (frame.year - 2006)
    frame["y"] = rng.binomial(frame.n, special.expit(log_odds))
    frame.loc[150, "y"] = frame.n[150] // 3
    fit = fitted(frame, time="year")
    assert fit.alerts()[["id", "year"]].values.tolist() == [[12, 2006]]
    assert fit.trends().shared_change[0] == pytest.approx(100 * np.expm1(0.08), abs=1.5)


def test_strata_take_out_an_older_mix():
    rng, ages = np.random.default_rng(0), np.tile(["0-44", "45-64", "65+"], 30)
    frame = pd.DataFrame({"id": np.arange(30).repeat(3), "age": ages, "n": 200})
    frame.loc[:2, "n"] = [20, 40, 540]
    frame["y"] = rng.binomial(frame.n, np.tile([0.1, 0.5, 0.9], 30))
    table = fitted(frame, strata="age").table(fdr=0.05)
    assert table.raw_rate[0] > 0.8 and not table.hotspot.any()
    assert table.relative_risk[0] == pytest.approx(1, abs=0.03)
    assert table.std_rate[0] == pytest.approx(0.5, abs=0.04)


def test_masking_hides_few_events_and_few_failures_alike():
    frame = schools(60, 0.5)
    frame.loc[:2, ["y", "n"]] = [[2, 40], [38, 40], [3, 6]]
    other = frame.copy()
    other.loc[:2, "y"] = [4, 36, 1]
    ours, theirs = (fitted(one, mask_below=5).table(fdr=0.05) for one in (frame, other))
    assert ours["count"][:3].isna().all() and ours.raw_rate[:3].isna().all()
    pd.testing.assert_frame_equal(ours, theirs)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": 71}, {}, r"'y' is more than its trials in row 7 \(71 of 70\)"),
        ({"n": 70.5}, {}, r"'n' is fractional in row 7 \(70\.5\)"),
        ({"y": 60.5}, {}, "If they are percentages"),
        ({"n": 1e12}, {}, "the limit on trials, in row 7"),
        ({"n": 0}, {}, "row 7"),
        ({}, {"exposure": "n"}, "trials"),
        ({}, {"prior": "kw"}, "no form for proportions"),
        ({}, {"hyperpriors": "paper"}, "no hyperpriors for proportions"),
    ],
)
def test_what_cannot_be_a_proportion_is_refused(change, options, message):
    frame = schools(10, 0.5).astype(float).astype({"id": int})
    for column, value in ({"y": 42, "n": 70} | change).items():
        frame.loc[7, column] = value
    with pytest.raises(cs.InputError, match=message):
        fitted(frame, **options)


def test_rates_that_look_like_proportions_are_refused():
    common = schools(30, 0.3)
    with pytest.raises(cs.InputError, match=r"--trials n.*--recurrent"):
        cs.Model("y ~ 1", common, exposure="n")
    cs.Model("y ~ 1", common, exposure="n", recurrent=True)
    cs.Model("y ~ 1", common.assign(n=common.n + 0.5), exposure="n")
    cs.Model("y ~ 1", common.assign(y=[300, *common.y[1:]]), exposure="n")
    cs.Model("y ~ 1", common, expected="n")
    cs.Model("y ~ 1", schools(30, 0.15), exposure="n")


def test_the_command_speaks_in_percentages(frame, fit, tmp_path, capsys):
    frame.rename(columns={"y": "vaccinated", "n": "pupils"}).to_csv(tmp_path / "s.csv")
    options = "--count vaccinated --trials pupils --id id --seed 1 --direction low --report"
    assert main(["fit", str(tmp_path / "s.csv"), *options.split(), str(tmp_path / "r.html")]) == 0
    written, said = capsys.readouterr()
    assert pd.read_csv(io.StringIO(written)).rate.values == pytest.approx(
        fit.table().rate.values, nan_ok=True
    )
    assert "vaccinated out of pupils" in said and "60.0%" in said
    page = (tmp_path / "r.html").read_text()
    assert "as a percentage of pupils" in page and "42 of 70 vaccinated" in page
    assert "Poisson" not in page + said
