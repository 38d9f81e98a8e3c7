"""Fits with space, groups and time, as their users meet them."""

import re
import warnings

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from maps import grid_pairs, hill, panel, with_islands
from scipy import stats

import countshrink as cs
from countshrink.checks.structure import morans_i
from countshrink.cli import main
from countshrink.decisions.clusters import excursion_set
from countshrink.models.terms.trend import _walk_on

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

RUN = {"chains": 2, "draws": 500, "tune": 150, "random_seed": 1}
LONE, ABSENT, ISLAND = 66, 11, 100


def squares(width, count):
    down, across = np.divmod(np.arange(count), width)
    shapes = shapely.box(across, down, across + 1, down + 1)
    return geopandas.GeoDataFrame(
        {"id": [f"u{k}" for k in range(count)]}, geometry=shapes, crs=4326
    )


@pytest.fixture(scope="module")
def places():
    """A hill, with one lone hotspot, one unit with no count, and an island."""
    data, pairs = hill()
    data.loc[LONE, "y"], data.loc[ABSENT, "y"] = 160, np.nan
    data.loc[ISLAND] = ["island", 44, 40.0, 1.0]
    return data, with_islands(pairs, "island")


@pytest.fixture(scope="module")
def mapped(places):
    model = cs.Model("y ~ 1", places[0], expected="e", id="id", spatial=places[1])
    return model.fit(**RUN | {"draws": 1000})  # Half as many are seldom enough to converge.


@pytest.fixture(scope="module")
def timed():
    data = panel().drop(index=20).assign(region=lambda d: d["id"].str[-1].astype(int) % 3)
    options = {"exposure": "people", "id": "id", "time": "year", "spatial": grid_pairs(6, 4)}
    return cs.Model("y ~ (1 | region)", data.sample(frac=1, random_state=0), **options).fit(**RUN)


def test_a_lone_hotspot_stays_and_its_neighbours_do_not_follow(mapped, places):
    table = mapped.table()
    assert mapped.sampler == "field" and mapped.converged
    assert table["rate"][LONE] > 0.95 * 4 and table["smooth_rr"][LONE] < 1
    assert mapped.outliers()["id"].tolist() == [f"u{LONE}"]
    assert mapped.outliers()["departure"].item() == pytest.approx(4, rel=0.15)
    assert mapped.outliers(direction="low").empty
    assert table["rate"][[56, 65, 67, 76]].max() < 1.15
    rest = table.drop(index=[LONE, ABSENT])
    errors = rest[["rate", "raw_rate"]].sub(places[0]["truth"], axis=0).pow(2).mean()
    assert errors["rate"] < 0.4 * errors["raw_rate"]


def test_a_unit_with_no_count_is_estimated_and_an_island_has_no_smooth_term(mapped, places):
    table, truth = mapped.table(fdr=0.05), places[0]["truth"][ABSENT]
    row = table.loc[ABSENT]
    assert 1.3 < row["rate_lower"] < truth < row["rate_upper"] and row["smooth_rr"] > 1.4
    assert np.isnan(row["rate"]) and not row["hotspot"] and "estimated from" in row["note"]
    assert table["smooth_rr"][ISLAND] == 1 and "1 island" in mapped.summary()


def test_the_table_agrees_with_the_draws(mapped):
    table, posterior = mapped.table().dropna(subset="count"), mapped.idata.posterior
    rate = (posterior["lam"] * np.exp(posterior["space_effect"].sel(area=posterior["unit"]))).values
    assert np.allclose(next(mapped.unit_draws())["rate"], rate, rtol=1e-5)
    assert np.abs((rate.mean((0, 1)) - table["rate"]) / table["rate_sd"]).max() < 0.2
    assert np.abs((rate < table["rate_upper"].to_numpy()).mean((0, 1)) - 0.975).max() < 0.03
    assert np.abs((rate > 1).mean((0, 1)) - table["prob_exceed"]).max() < 0.08


def test_an_excursion_set_needs_its_units_to_pass_together():
    passes = np.ones((4, 100), bool)
    passes[0, :4], passes[1, 4:7], passes[3, :5] = False, False, False
    assert excursion_set(passes, 0.95).tolist() == [False, True, True, False]


def test_clusters_are_the_hill_and_not_the_lone_hotspot(mapped):
    clusters, table = mapped.clusters(1.2), mapped.table().set_index("id")
    assert len(clusters) == 1
    found = clusters.iloc[0]
    assert {"u0", "u1", "u10", f"u{ABSENT}"} <= set(found["units"]) and found["size"] < 15
    draws = mapped.idata.posterior["space_effect"].sel(area=found["units"]).values
    assert found["prob"] == (draws > np.log(1.2)).all(2).mean() >= 0.95
    assert found["count"] == table.loc[found["units"], "count"].sum()
    assert found["relative_risk"] == pytest.approx(
        found["count"] / found["baseline_count"], rel=0.1
    )
    assert mapped.clusters(5).columns.equals(clusters.columns) and mapped.clusters(5).empty
    assert not {"u0", "island"} & set(
        np.concatenate([[], *mapped.clusters(direction="low")["units"]])
    )


def test_trends_are_per_year_over_uneven_periods(timed):
    trends, shared = timed.trends().set_index("id"), timed.trends(shared=True)
    assert trends.loc["u0", "change"] == pytest.approx(12, abs=3.5)
    assert trends["own_lower"].idxmax() == "u0" and trends.loc["u0", "prob_above_shared"] > 0.99
    rest = trends.drop("u0")
    assert ((rest["change_lower"] < 4) & (rest["change_upper"] > 4)).mean() > 0.85
    assert shared["year"].tolist() == sorted(set(panel()["year"]))
    assert shared["ratio"].iloc[-1] / shared["ratio"].iloc[0] == pytest.approx(1.043**10, rel=0.06)
    assert shared.set_index("year")["change"][2008] == pytest.approx(4.3, abs=1.5)


def test_the_baseline_follows_the_trend_and_leaves_the_units_level_out(timed):
    table = timed.table()
    by_year = (
        (table["baseline_count"] / table["exposure"]).groupby(table["year"]).agg(["min", "max"])
    )
    assert np.allclose(by_year["min"], by_year["max"]) and by_year["min"].is_monotonic_increasing
    # One is against the units' median, and the other against their geometric mean. For 24 units
    # with a deviation of 0.3, those differ by 5% or so.
    gaps = np.log(table["relative_risk"] / table["smooth_rr"])
    assert abs(gaps.median()) < 0.05 and (gaps - gaps.median()).abs().median() < 0.01


def test_alerts_find_the_spike(timed):
    alerts = timed.alerts()
    assert alerts[["id", "year"]].to_numpy().tolist() == [["u5", 2005]]
    assert alerts["departure"].item() == pytest.approx(2.5, rel=0.2)
    assert len(timed.alerts(period=2005)) == 1 and timed.alerts(period="2008").empty
    assert len(timed.alerts(None, period=2005)) == 23 and timed.alerts(direction="low").empty
    with pytest.raises(cs.InputError, match=r"No row has the year 2003.*2000 to 2010"):
        timed.alerts(period=2003)


def test_forecasts_follow_each_units_trend_and_widen(timed):
    future = panel(years=[2011]).set_index("id")[::-1]
    near = timed.forecast(future["people"], future["y"], period=2011).set_index("id")
    assert np.abs(np.log(near["forecast"] / (future["truth"] * 50_000))).max() < 0.25
    assert near["observed"].equals(future["y"][near.index].astype(float))
    assert near["observed"].between(near["forecast_lower"], near["forecast_upper"]).mean() > 0.85
    poisson = stats.poisson.logpmf(future["y"], future["truth"] * 50_000).mean()
    assert poisson - 0.7 < near["log_score"].mean() < poisson + 0.1
    default, far = timed.forecast(), timed.forecast(period=2020)
    assert set(default["year"]) == {2011} and np.allclose(default["forecast"], near["forecast"])
    assert (
        (far.forecast_upper / far.forecast_lower) > default.forecast_upper / default.forecast_lower
    ).all()


def test_a_new_period_continues_or_bridges_the_walk():
    known = np.tile([0.0, 8.0], (20_000, 1))
    draws = _walk_on(
        np.array([0.0, 4]), known, 2.0, np.array([-1.0, 1, 4, 8, 13]), np.random.default_rng(0)
    )
    assert draws.mean(0) == pytest.approx([0, 2, 8, 8, 8], abs=0.15)
    assert draws.var(0) == pytest.approx([4, 3, 0, 16, 36], rel=0.05)
    assert np.cov(draws[:, 3:].T)[0, 1] == pytest.approx(16, rel=0.05)


def test_scoring_knows_fitted_rows_and_learns_from_new_ones(mapped, timed, places):
    table, scored = mapped.table(), mapped.score(places[0])
    assert (np.abs(scored["rate_median"] - table["rate_median"]) / table["rate_sd"]).max() < 0.25
    with pytest.warns(cs.CountshrinkWarning, match="no effect for 'new'"):
        new = mapped.score({"id": ["new"], "y": [1300], "e": [1000.0]}).iloc[0]
    assert new["rate"] == pytest.approx(1.3, abs=0.02) and 0.02 < new["rate_sd"] < 0.05
    future = panel(years=[2011]).assign(region=lambda d: d["id"].str[-1].astype(int) % 3)
    scored = timed.score(future)
    assert np.abs(np.log(scored["rate"] / future["truth"])).max() < 0.25
    assert scored["relative_risk"].median() == pytest.approx(1, abs=0.15)
    with pytest.raises(cs.InputError, match="need the column 'year'"):
        timed.score(future.drop(columns="year"))


def test_a_fit_says_what_it_lacks(mapped, timed):
    with pytest.raises(cs.InputError, match="--time"):
        mapped.trends()
    with pytest.raises(cs.InputError, match="--time"):
        mapped.forecast(1, period=3)
    with pytest.raises(cs.InputError, match="--spatial"):
        cs.Model.from_arrays([1, 2, 3], prior="ml").fit().clusters()


@pytest.mark.parametrize("name", ["mapped", "timed"])
@pytest.mark.thorough
def test_everything_of_an_ordinary_fit_works(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    table, shapes = fit.table(), squares(10, 100) if name == "mapped" else squares(6, 24)
    assert fit.check().passed and fit.replicate(5).shape == (5, len(fit.result.data))
    top = table["rr_median"].idxmax()
    assert fit.ranks(top=1)["prob_top"].idxmax() == top
    excess = fit.excess().loc[top]
    assert 0 < excess["excess_lower"] < excess["excess"] < excess["excess_upper"]
    assert excess["excess_upper"] - excess["excess_lower"] < 6 * np.sqrt(excess["count"])
    assert fit.signals()["eb05"].idxmax() == top and len(fit.hotspots()) >= 5
    assert "space_effect" in fit.predictive(20, prior_draws=10).prior
    assert any("space_effect[" in label for label in fit.diagnostics().index)

    fit.save(tmp_path / "fit.nc")
    loaded = cs.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.table(), table)
    pd.testing.assert_frame_equal(loaded.clusters(), fit.clusters())
    pd.testing.assert_frame_equal(loaded.forecast(), fit.forecast())
    assert loaded.summary() == fit.summary()

    fit.report(tmp_path / "report.html", places=shapes)
    page = (tmp_path / "report.html").read_text()
    assert "Clusters: " in page and "What stands out" in page
    assert ("Alerts: 1 of" in page) == ("The shared trend" in page) == (name == "timed")
    fit.report(tmp_path / "masked.html", places=shapes, mask_below=60)
    assert "Clusters: " in (tmp_path / "masked.html").read_text()


def in_two_pieces(levels, expected=5.0):
    """Two grids of 50 units, at these ratios."""
    ids = [f"{piece}{k}" for piece in "ab" for k in range(50)]
    y = np.random.default_rng(0).poisson(expected * np.repeat(levels, 50))
    pairs = pd.concat([grid_pairs(10, 5, piece) for piece in "ab"])
    frame = pd.DataFrame({"id": ids, "y": y, "e": expected})
    return cs.Model("y ~ 1", frame, expected="e", id="id", spatial=pairs).fit(**RUN)


def test_each_piece_of_a_map_has_its_own_level():
    fit = in_two_pieces([0.7, 1.4])
    means = fit.table()[["raw_rate", "rate", "smooth_rr"]].groupby(np.arange(100) // 50).mean()
    assert means["rate"].tolist() == pytest.approx(means["raw_rate"].tolist(), rel=0.03)
    assert means["smooth_rr"].tolist() == pytest.approx([0.7, 1.4], rel=0.1)
    # Five events a unit leave room for a smooth term, so not all 50 surely pass together.
    raised = {f"b{k}" for k in range(50)}
    assert set(fit.clusters()["units"].sum()) <= raised
    assert set(in_two_pieces([0.7, 1.4], expected=20.0).clusters()["units"].item()) == raised
    level = in_two_pieces([1, 1])
    assert level.clusters().empty and np.ptp(level.table()["smooth_rr"]) < 0.25


def test_leave_one_out_prefers_the_map(mapped, places):
    plain = cs.Model("y ~ 1", places[0], expected="e", id="id").fit(random_seed=1)
    scores = cs.compare({"plain": plain, "mapped": mapped})
    assert scores.index[0] == "mapped" and scores["elpd_diff"].iloc[1] > 2 * scores["dse"].iloc[1]


def test_the_plots_say_what_they_show(mapped, timed):
    def legend(ax):
        return [text.get_text() for text in ax.get_legend().get_texts()]

    assert "Stands out" in legend(cs.plots.map(mapped, squares(10, 100), "departure"))
    assert "In a cluster" in legend(cs.plots.clusters(mapped, squares(10, 100)))
    ax = cs.plots.map(timed, squares(6, 24), "smooth_rr", period=2004)
    assert ax.child_axes[0].get_ylabel() == "Smooth relative risk, 2004"
    assert legend(cs.plots.trends(timed))[1] == "u0"
    assert [text.get_text() for text in cs.plots.alerts(timed).texts] == ["u5"]
    assert cs.plots.forecast(timed).get_xlabel() == "Number of y in 2011, with 95% interval"
    assert abs(cs.plots.morans_i(mapped, squares(10, 100))["z"]) < 3
    plt.close("all")


def advice(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cs.Model(*arguments, **options).fit(draws=200, random_seed=1)
    return " ".join(str(warning.message) for warning in caught)


def test_a_fit_that_ignores_structure_says_so():
    assert "give --time year" in advice("y ~ 1", panel(), exposure="people", id=["id", "year"])
    ages = panel().assign(age=lambda d: d["year"] - 1960)
    assert "--time" not in advice("y ~ 1", ages, exposure="people", id=["id", "age"])
    data = squares(10, 100).merge(hill()[0])
    assert re.search(r"I is 0\.[3-9].*give --spatial", advice("y ~ 1", data, expected="e", id="id"))
    shuffled = data.assign(y=np.random.default_rng(0).permutation(data["y"]))
    assert "--spatial" not in advice("y ~ 1", shuffled, expected="e", id="id")


def test_morans_i_is_esdas():
    import esda
    import libpysal

    links = grid_pairs(5, 4).map(lambda name: int(name[1:])).to_numpy()
    values = np.arange(20) + np.random.default_rng(0).normal(0, 6, 20)
    lists = {k: np.setdiff1d(links[(links == k).any(1)], k).tolist() for k in range(20)}
    scores = stats.norm.ppf((stats.rankdata(values) - 0.5) / 20)
    theirs = esda.Moran(scores, libpysal.weights.W(lists), "B", permutations=0)
    assert morans_i(values, links) == pytest.approx((theirs.I, theirs.z_norm))


def test_many_levels_go_to_the_field_sampler():
    rng, level = np.random.default_rng(0), np.arange(150) // 5
    effects = rng.normal(0, 0.6, 30)
    data = {"y": rng.poisson(60 * np.exp(effects[level])), "level": level}
    fit = cs.Model("y ~ C(level)", data).fit(**RUN)
    coef = fit.hyper["coef"].reshape(-1, 29)
    assert fit.sampler == "field" and fit.check().passed and "smooth_rr" not in fit.table()
    assert np.abs((coef.mean(0) - effects[1:] + effects[0]) / coef.std(0)).max() < 3.5


def test_the_command_takes_space_groups_time_and_strata(tmp_path, capsys):
    women = panel(seed=0).assign(sex="f")
    rows = pd.concat([women, women.assign(sex="m", y=women["y"] + 1)])
    rows.assign(region=rows["id"].str[-1]).to_csv(tmp_path / "rows.csv", index=False)
    squares(6, 24).to_file(tmp_path / "map.gpkg")
    command = ["fit", tmp_path / "rows.csv", "--count", "y", "--exposure", "people", "--id", "id"]
    command += ["--strata", "sex", "--time", "year", "--group", "region", "--seed", "1"]
    command += [
        "--spatial",
        tmp_path / "map.gpkg",
        "--draws",
        "150",
        "--tune",
        "60",
        "--chains",
        "2",
    ]
    assert main([*map(str, command), "--out", str(tmp_path / "out.gpkg")]) == 0
    said, table = capsys.readouterr().err, geopandas.read_file(tmp_path / "out.gpkg")
    for start in ("Group: region", "Clusters: ", "Trend: ", "  u5 / 2005: ", "Forecast for 2011"):
        assert f"\n{start}" in said
    assert table.loc[table["alert"], "id"].tolist() == ["u5"] and table.geometry.notna().all()
    assert set(table.dropna(subset="forecast")["year"]) == {2010}
    assert table.loc[table["change"].idxmax(), "id"] == "u0" and table["cluster"].notna().any()
    assert main([*map(str, command), "--out", str(tmp_path / "map.gpkg")]) == 2
    columns = {"exposure": "people", "id": "id", "strata": "sex", "time": "year"}
    model = cs.Model("y ~ (1 | region)", command[1], spatial=tmp_path / "map.gpkg", **columns)
    ours = model.fit(draws=150, tune=60, chains=2, random_seed=1).table(fdr=0.05)
    assert list(ours) == list(table.drop(columns="geometry"))
    numbers = ours.select_dtypes(["number", bool]).astype(float)
    pd.testing.assert_frame_equal(numbers, table[numbers.columns].astype(float))
