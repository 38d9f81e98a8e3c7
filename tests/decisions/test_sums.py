"""Units over all their periods, and rollups."""

import io

import numpy as np
import pandas as pd
import pytest
from maps import panel
from numpy.testing import assert_allclose
from scipy import stats

import countshrink as cs
from countshrink.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*Not converged")
RUN = {"draws": 300, "chains": 2, "random_seed": 1}


@pytest.fixture(scope="module")
def rows():
    """u1 is high, and is too small to have an event in every year. u2 has none in 2010."""
    rows = panel().assign(half=lambda t: np.where(t["id"].str[1:].astype(int) < 12, "01", "02"))
    small = rows["id"] == "u1"
    rows.loc[small, ["people", "y"]] = np.column_stack([[300] * 8, [4, 5, 0, 4, 6, 5, 4, 7]])
    return rows.assign(y=rows["y"].mask((rows["id"] == "u2") & (rows["year"] == 2010)))


@pytest.fixture(scope="module")
def timed(rows):
    with pytest.warns(cs.CountshrinkWarning, match="Left out"):
        model = cs.Model("y ~ (1 | half)", rows, exposure="people", id="id", time="year")
    return model.fit(**RUN)


def test_a_unit_is_the_sum_of_its_periods_draws(timed, rows):
    units, table = timed.units(per=1000).set_index("id"), timed.table(per=1000, fdr=0.05)
    fitted = table[table["count"].notna()]
    sums = fitted.groupby("id")[["count", "exposure", "baseline_count", "hotspot", "alert"]].sum()
    own = units.loc[
        sums.index, ["count", "exposure", "baseline_count", "hotspot_periods", "alerts"]
    ]
    assert_allclose(own.to_numpy(float), sums.to_numpy(float))
    weights = pd.get_dummies(fitted["id"])[units.index].mul(fitted["exposure"], axis=0)
    draws = timed.idata["posterior"]["rate"].to_numpy().reshape(600, -1)
    draws = 1000 * draws @ (weights / weights.sum()).to_numpy()
    # A 2.5% quantile of 600 draws errs by 0.11 deviations, and two are compared.
    expected = np.array([draws.mean(0), *np.quantile(draws, [0.025, 0.975], axis=0)])
    gaps = (units[["rate", "rate_lower", "rate_upper"]].T - expected) / draws.std(0)
    assert np.abs(gaps).max(axis=None) < 0.65
    assert_allclose(units["change"], timed.trends()["change"])
    assert_allclose(units["forecast"], timed.forecast()["forecast"])
    assert units.loc["u2", ["periods", "note"]].tolist() == [7, "of its 8 rows: 1 not fitted"]


def test_units_are_flagged_against_their_periods_baselines(timed, rows):
    units = timed.units().set_index("id")
    truth = rows.groupby("id")["truth"].mean().drop("u1")
    ratio = truth / (units["baseline_count"] / units["exposure"])
    assert units["hotspot"][ratio > 1.15].all() and not units["hotspot"][ratio < 0.95].any()
    assert (ratio > 1.15).sum() > 3 and units.at["u1", "grade"] == "clearly above"
    exact = timed.units(method="exact", interval="exact")
    assert_allclose(exact["p_value"], stats.poisson.sf(exact["count"] - 1, exact["baseline_count"]))
    assert_allclose(exact["rate_lower"] * exact["exposure"], stats.gamma.ppf(0.025, exact["count"]))


def test_a_row_with_no_event_is_no_hotspot_of_its_period(timed):
    own = timed.table(fdr=0.05).query("id == 'u1'")
    # The empty row's is 0.955 in long runs, and errs by 0.015 in one as short as this.
    assert (own["prob_exceed"] > 0.9).all()
    assert own["hotspot"].tolist() == (own["count"] > 0).tolist()


def test_a_lone_unit_is_not_above_itself(rows):
    fit = cs.Model("y ~ 1", rows[:8], exposure="people", id="id", time="year").fit(**RUN)
    assert not fit.units(fdr=0.99, min_prob=0)["hotspot"].any()


def test_without_time_the_units_are_the_table():
    fit = cs.Model.from_arrays([1, 50, 2] * 7, exposure=[9.5] * 21).fit(**RUN)
    assert fit.units().equals(fit.table(fdr=0.05))


def test_listed_rows_do_not_make_their_unit_high():
    """Every rate is at the baseline, and rows are listed from a count that few reach."""
    rows = pd.DataFrame(np.ndindex(40, 40), columns=["id", "year"]).assign(n=3.0)
    rows = rows.assign(y=np.random.default_rng(0).poisson(rows["n"])).query("y >= 5")
    model = cs.Model("y ~ 1", rows, expected="n", id="id", time="year", truncated=5)
    fit = model.fit(baseline=1, draws=100, chains=1, random_seed=1)
    for method in ("calibrated", "exact"):
        assert not fit.units(method=method)["hotspot"].any()


def test_a_rollup_of_a_group_in_the_model_is_from_its_joint_draws(timed):
    table, fitted = timed.rollup("half", per=1000), timed.table().dropna(subset="count")
    assert table["half"].tolist() == ["01", "02"] and not timed.result.grouped_fits
    first = fitted["id"].str[1:].astype(int) < 12
    weights = np.column_stack([first, ~first]) * fitted[["exposure"]].to_numpy()
    draws = timed.idata["posterior"]["rate"].to_numpy().reshape(600, -1)
    draws = 1000 * draws @ (weights / weights.sum(0))
    low, top = np.argsort(draws.mean(0))
    for name, values in (("gap", draws[:, top] - draws[:, low]), ("rate", draws[:, top])):
        ends = table.loc[top, [f"{name}_lower", f"{name}_upper"]].to_numpy(float)
        assert_allclose(ends, np.quantile(values, [0.025, 0.975]), atol=0.6 * values.std())
    assert table.loc[low, ["gap", "gap_ratio"]].tolist() == [0, 1]
    assert_allclose(table["baseline_count"].sum(), table["count"].sum(), rtol=0.005)


@pytest.fixture(scope="module")
def towns():
    """Each is small, and the groups' rates rise by a half from the first to the last."""
    rng = np.random.default_rng(0)
    towns = pd.DataFrame({"town": [f"t{k}" for k in range(900)], "fifth": np.arange(900) % 3 + 9})
    return towns.assign(n=2.0, y=rng.poisson(2 * 1.5 ** ((towns["fifth"] - 9) / 2)))


@pytest.mark.parametrize("prior", ["igeh", "kw"])
def test_shrinking_the_units_does_not_hide_the_gap_between_their_groups(towns, prior):
    fit = cs.Model("y ~ 1", towns, exposure="n", id="town", prior=prior).fit(**RUN)
    shrunk = fit.table().groupby(towns["fifth"])["rate"].mean()
    assert shrunk[11] / shrunk[9] < 1.15
    table = fit.rollup("fifth")
    assert table["fifth"].tolist() == [9, 10, 11] and table["rows"].tolist() == [300] * 3
    # With hundreds of events, a group's rate is known from its own count.
    error = np.sqrt(table["count"]) / table["exposure"]
    assert (abs(table["rate"] - table["raw_rate"]) < error / 2).all()
    assert_allclose(table["rate_sd"], error, rtol=0.15)
    assert table.at[2, "gap_ratio_lower"] < 1.5 < table.at[2, "gap_ratio_upper"]
    assert fit.rollup("fifth", against=11)["gap"].tolist()[::2] == [-table.at[2, "gap"], 0]


def test_a_count_with_no_upper_limit_does_not_move_the_other_groups(towns):
    rows = towns[:90].assign(y=[">3", *towns["y"][1:90]])
    table = cs.Model("y ~ 1", rows, exposure="n", id="town").fit(**RUN).rollup("fifth")
    assert table["rate"].isna().tolist() == [True, False, False]
    assert table["rr_median"].between(0.7, 1.3).all()


def test_a_rise_in_one_region_and_period_is_kept():
    rows = pd.DataFrame(np.ndindex(120, 4), columns=["id", "year"]).assign(n=2.0)
    rows["region"] = np.where(rows["id"] < 40, "north", "south")
    raised = (rows["region"] == "north") & (rows["year"] == 1)
    rows["y"] = np.random.default_rng(0).poisson(2 + 1.6 * raised)
    fit = cs.Model("y ~ 1", rows, exposure="n", id="id", time="year").fit(**RUN)
    table = fit.rollup("region", by_period=True, against="south").set_index(["region", "year"])
    assert len(table) == 8 and (table.loc["south", "gap"] == 0).all()
    assert (table.loc["north", "gap_lower"] > 0).tolist() == [False, True, False, False]
    assert (
        table.at[("north", 1), "gap_ratio_upper"] > 1.8 > table.at[("north", 1), "gap_ratio_lower"]
    )


def test_standardised_proportions_are_compared_at_one_mix():
    """The groups differ only in their ages."""
    rows = pd.DataFrame(np.ndindex(30, 2), columns=["id", "old"])
    rows["group"] = rows["id"] % 2
    rows["n"] = np.where(rows["old"] == rows["group"], 400, 100)
    rows["y"] = np.random.default_rng(0).binomial(rows["n"], 0.2 + 0.4 * rows["old"])
    fit = cs.Model("y ~ (1 | group)", rows, trials="n", id="id", strata="old").fit(**RUN)
    table = fit.rollup("group", per=100)
    assert_allclose(table["rate"], [28, 52], atol=1.5)
    assert_allclose(table["std_rate"], 40, atol=1.5)
    assert (table["gap_lower"] <= 0).all() and (table["gap_upper"] < 4).all()


def test_a_column_may_come_from_another_table_and_no_row_is_lost(timed, rows, tmp_path):
    timed.save(tmp_path / "fit.nc", compact=True)
    loaded = cs.load(tmp_path / "fit.nc")
    assert loaded.rollup("half").to_csv() == timed.rollup("half").to_csv()
    with pytest.raises(cs.InputError, match="Give data="):
        loaded.rollup("side")
    sides = rows.query("half == '01'")[["id"]].drop_duplicates().assign(side="left")
    sides.to_csv(tmp_path / "sides.csv", index=False)
    with pytest.warns(cs.CountshrinkWarning, match="12 in the data but not in the joined table"):
        table = loaded.rollup("side", data=tmp_path / "sides.csv")
    assert table["side"].isna().tolist() == [False, True] and table["rows"].sum() == 191


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("hlaf", {}, "Did you mean 'half'"),
        ("y", {}, "is what is summed"),
        ("half", {"against": "03"}, "has no '03'. It has '01', '02'"),
        (["half", "year"], {}, "Name one column"),
    ],
)
def test_refusals(timed, column, options, message):
    with pytest.raises(cs.InputError, match=message):
        timed.rollup(column, **options)


def test_a_column_that_differs_within_a_unit_is_refused():
    rows = pd.DataFrame({"id": [*"aabbcc"], "y": [0, 1] * 3, "ward": [*"xxxxyz"]})
    fit = cs.Model("y ~ 1", rows, trials=1, id="id", case_mix=True).fit(**RUN)
    with pytest.raises(cs.InputError, match="'ward' differs within one unit, in row c"):
        fit.rollup("ward")


@pytest.fixture
def command(rows, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows.assign(people=rows["people"] * 0.002).to_csv("in.csv", index=False)
    options = "fit in.csv --count y --expected people --id id --seed 1 --draws 100 --chains 2"
    return lambda more: (main(f"{options} {more}".split()), *capsys.readouterr())


def test_over_time_the_command_leads_with_units_and_says_what_flags_are_against(command):
    status, out, err = command("--time year --units")
    table = pd.read_csv(io.StringIO(out))
    assert status == 0 and len(table) == 24 and "year" not in table
    title, _, *listed = err[err.index("Units: ") : err.index("Hotspots: ")].splitlines()
    assert title.startswith(f"Units: {table['hotspot'].sum()} of 24")
    assert "from 2000 to 2010" in title and "a typical unit in the same year" in title
    names = [line.split()[0] for line in listed[:10]]
    assert names[0] == "u1" and len(set(names)) == len(names)
    assert f" {table['relative_risk'][1]:#.3g} " in listed[0]


def test_the_command_writes_a_rollup_and_names_the_gap(command, tmp_path):
    status, out, err = command("--time year --group half --rollup half --report r.html")
    table = pd.read_csv(io.StringIO(out), dtype={"half": str})
    assert status == 0 and table["half"].tolist() == ["01", "02"] and "Fitting again" not in err
    said = f"is {table['gap_ratio'].max():#.3g} times as high as"
    assert said in err and said in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--time year --rollup nowhere", "There is no column 'nowhere'"),
        ("--time year --rollup half --against 1", "has no '1'"),
        ("--time year --rollup half --units", "each choose the table"),
        ("--rollup half --by year", "does not go with --by"),
        ("--rollup half --by-period", "give --time"),
        ("--against 01", "need --rollup"),
    ],
)
def test_the_commands_refusals_come_before_the_fit(command, monkeypatch, options, message):
    monkeypatch.setattr("countshrink.model.fit_with_advice", None)
    status, out, err = command(options)
    assert (status, out) == (2, "") and message in err
