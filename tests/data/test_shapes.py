"""Line lists, wide tables, absent rows, running totals and labels."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from reading import INPUTS, prepare

import countshrink as cs
from countshrink.cli import main

pytestmark = pytest.mark.filterwarnings("error::countshrink.CountshrinkWarning")

PEOPLE = INPUTS / "line_list_population.csv"
LIST = pd.read_csv(INPUTS / "line_list.csv")


def read(data, formula="cases ~ 1", **options):
    data = INPUTS / data if isinstance(data, str) else data
    return prepare(formula, data, **{"exposure": "population", "id": "area"} | options)


def of(counts, unit):
    return counts.lower[counts.ids["area"] == unit].tolist()


def weekly(counts, **columns):
    """A frame from counts shaped (unit, week)."""
    unit, week = np.indices(np.shape(counts)).reshape(2, -1)
    cells = {"area": [f"u{k}" for k in unit], "week": week + 1, "cases": np.ravel(counts)}
    return pd.DataFrame(cells | {"population": 1000 + 37 * unit**2} | columns)


# A row for each case


def test_units_with_no_case_are_fitted_with_zero():
    counts = read("line_list.csv", cases=True, join=PEOPLE)
    assert counts.lower.tolist() == [3, 0, 12, 5, 21, 0, 7, 2] and counts.fitted.all()
    assert counts.exposure[1] == 450 and counts.truncated == 0


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y %H:%M", "%d%b%Y", "%Y-%m-%dT23:30:00-05:00", None],
)
def test_dates_are_gathered_however_they_are_written(spelling):
    dates = pd.to_datetime(LIST["onset"]) + pd.to_timedelta(LIST.index, "min")
    data = LIST.assign(onset=dates.dt.strftime(spelling) if spelling else dates)
    counts = read(data, cases=True, join=PEOPLE, time="onset", every="month")
    assert (len(counts), counts.lower.sum()) == (24, 50)
    assert [of(counts, unit) for unit in ("Alder", "Elmwick", "Birch")] == [
        [2, 0, 1],
        [4, 8, 9],
        [0, 0, 0],
    ]


@pytest.mark.parametrize(
    "every, first, last, number",
    [
        ("week", "2019-W52", "2021-W01", 55),
        ("month", "2019-12", "2021-01", 14),
        ("quarter", "2019-Q4", "2021-Q1", 6),
        ("year", 2019, 2021, 3),
    ],
)
def test_periods_with_no_case_are_kept(every, first, last, number):
    data = pd.DataFrame({"area": "Alder", "onset": ["2019-12-29", "2020-12-27", "2021-01-04"]})
    counts = read(data, cases=True, join=PEOPLE, time="onset", every=every)
    assert counts.ids["onset"].iloc[[0, -1]].tolist() == [first, last]
    assert len(counts) == 8 * number and sum(of(counts, "Alder")) == counts.lower.sum() == 3


def test_cases_by_age_and_year_equal_the_table_that_counts_them():
    rng = np.random.default_rng(0)
    people = pd.MultiIndex.from_product([[*"abcde"], ["0-39", "40-64", "65+"], [2020, 2021]])
    people = people.to_frame(index=False, name=["area", "age", "year"])
    people["population"] = rng.integers(500, 9000, len(people))
    table = people.assign(cases=rng.poisson(2, len(people)) * (people["area"] != "c"))
    listed = table.loc[table.index.repeat(table["cases"])].sample(frac=1, random_state=1)
    listed = pd.DataFrame(
        {
            "area": listed["area"],
            "age": listed["age"].map({"0-39": 39, "40-64": 40, "65+": 97}),
            "onset": listed["year"].astype(str) + "-06-15",
        }
    )
    options = {"strata": "age", "standard": "us2000"}
    found = read(listed, cases=True, join=people, time="onset", every="year", **options)
    expected = read(table, time="year", **options)
    assert found.labels.tolist() == expected.labels.tolist()
    np.testing.assert_allclose(found.direct.rate, expected.direct.rate)
    np.testing.assert_allclose(found.exposure, expected.exposure)


def test_each_group_of_cases_has_every_unit():
    data = LIST.assign(disease=["flu", "mumps"] * 25)
    options = {"exposure": "population", "id": "area", "cases": True, "join": PEOPLE}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = cs.fit_groups("cases ~ 1", data, by="disease", prior="ml", **options).table()
    assert table.groupby("disease")["count"].agg(["size", "sum"]).values.tolist() == [[8, 25]] * 2
    assert read(data, cases=True, join=PEOPLE, where="disease=flu").lower.sum() == 25


def test_a_name_that_was_typed_loosely_loses_no_case():
    data = LIST.assign(area=LIST["area"].mask(LIST.index < 20, LIST["area"].str.upper() + "."))
    assert read(data, cases=True, join=PEOPLE).lower.tolist() == [3, 0, 12, 5, 21, 0, 7, 2]


def test_a_total_among_the_populations_is_no_unit():
    people = pd.read_csv(PEOPLE)
    people.loc[8] = ["Total", people["population"].sum()]
    with pytest.warns(cs.CountshrinkWarning, match="Left out row Total"):
        assert len(read(LIST, cases=True, join=people)) == 8


def test_a_count_of_cases_is_no_code_for_missing():
    counts = read(LIST, cases=True, join=PEOPLE, missing=[21, 3])
    assert counts.fitted.all() and of(counts, "Elmwick") == [21]


def test_a_list_alone_has_only_units_with_a_case():
    with pytest.warns(cs.CountshrinkWarning, match="only counts from 1"):
        counts = read(LIST.merge(pd.read_csv(PEOPLE)), cases=True)
    assert counts.truncated == 1 and len(counts) == 6


def test_a_last_period_that_is_cut_short_is_warned_of():
    data = pd.DataFrame({"area": "Alder", "onset": pd.date_range("2022-01-01", "2022-03-08")})
    with pytest.warns(cs.CountshrinkWarning, match="only a part of the last month"):
        read(data, cases=True, join=PEOPLE, time="onset", every="month")


NORTH = LIST["area"].isin(["Alder", "Cedar"]).map({True: "north", False: "south"})


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({"area": LIST["area"].mask(LIST.index == 3)}, {}, "empty in row 3.*--where 'area!='"),
        ({"cases": 2}, {}, "has a column 'cases'"),
        ({"side": NORTH}, {"where": "side=north"}, "other units would be fitted with no events"),
        ({"side": NORTH}, {"id": ["side", "area"]}, "Only the data have 'side'"),
        ({"age": LIST.index}, {"strata": "age"}, "populations have no 'age'"),
        ({"age": LIST.index}, {"formula": "cases ~ age"}, "differs between the cases"),
        ({"onset": 44562 + LIST.index}, {"time": "onset", "every": "week"}, "cannot be gathered"),
        (
            {"onset": [f"{k % 12 + 1}/3/2022" for k in LIST.index]},
            {"time": "onset", "every": "month"},
            "day first or as dates, month first",
        ),
        ({}, {"every": "week"}, "needs --time"),
        ({}, {"every": "day", "time": "onset"}, "every is one of"),
    ],
)
def test_cases_that_cannot_be_counted_are_refused(change, options, message):
    with pytest.raises(cs.InputError, match=message):
        read(LIST.assign(**change), cases=True, join=PEOPLE, **options)


def test_daily_counts_are_summed_against_one_population():
    days = pd.date_range("2022-01-03", periods=14)
    data = weekly(np.arange(28).reshape(2, 14) % 3).assign(week=np.tile(days, 2))
    counts = read(data, time="week", every="week")
    assert of(counts, "u0") == [6, 7] and counts.exposure.tolist() == [1000, 1000, 1037, 1037]


def test_sums_that_would_not_compare():
    with pytest.warns(
        cs.CountshrinkWarning, match="only a part of the (first|last) quarter"
    ) as said:
        assert of(read("slashed_dates.csv", time="month", every="quarter"), "Alder")[0] == 495
    assert len(said) == 2
    months = pd.date_range("2022-01", periods=12, freq="MS")
    data = weekly(np.arange(24).reshape(2, 12) % 3)
    assert len(read(data.assign(week=np.tile(months, 2)), time="week", every="quarter")) == 8
    weeks = pd.date_range("2022-01-03", periods=12, freq="7D")
    with pytest.raises(cs.InputError, match="one month has more than another"):
        read(data.assign(week=np.tile(weeks, 2)), time="week", every="month")


# Periods across the columns


def test_years_across_the_columns():
    counts = read("wide_years.csv", wide=True)
    assert len(counts) == 32 and counts.ids["period"][:4].tolist() == [2018, 2019, 2020, 2021]
    assert of(counts, "Alder") == [21, 32, 30, 36] and (counts.exposure[:4] == 12000).all()
    assert read("wide_years.csv", wide=True, where="period=2019").lower[0] == 32


@pytest.mark.parametrize(
    "header, length",
    [
        ("X2019,X2020,X2021", "period"),
        ("cases_Nov_2020,cases_Dec_2020,cases_Jan_2021", "month"),
        ("2020Q4 deaths,2021Q1 deaths,2021Q2 deaths", "quarter"),
        ("12/30/20,12/31/20,1/1/21", "day"),
        ("Week 1,Week 2,Week 3", "period"),
    ],
)
def test_other_headers_of_periods(header, length):
    text = f"area,admin1,admin2,population,{header},Total\na,x,y,900,3,<5,.,9\nb,x,z,400,0,7,1,8\n"
    counts = read(io.StringIO(text), wide=True, zero_mark=".")
    assert counts.upper.tolist() == [3, 4, 0, 0, 7, 1]
    assert counts.structure.calendar.length == length


def test_the_exposure_may_run_across_the_columns_too():
    data = {"area": [*"ab"], "pop2020": [90, 40], "d2020": [3, 0], "d2021": [1, 2], "pop2021": 70}
    counts = read(data, wide=True, exposure="pop", time="year")
    assert counts.labels[1] == "a / 2021" and counts.exposure.tolist() == [90, 70, 40, 70]
    with pytest.raises(cs.InputError, match="'pop', 'd' all run over periods"):
        read(data, wide=True, exposure=None)
    assert read(data, "d ~ 1", wide=True, exposure=None).lower.tolist() == [3, 1, 0, 2]
    with pytest.raises(cs.InputError, match="No two of the columns"):
        read("clean.csv", wide=True)


# Absent rows


@pytest.mark.parametrize(
    "options", [{"time": "week"}, {"sum_repeats": True}, {"id": ["area", "week"]}], ids=str
)
def test_omitted_zeros_are_refused_and_put_back(options):
    warnings.filterwarnings("ignore", "Each unit's rows repeat one exposure")
    with pytest.raises(cs.InputError, match="No count in 'cases' is 0, and 31 of 96 rows are"):
        read("absent_zero_weeks.csv", **options)
    counts = read("absent_zero_weeks.csv", absent="zero", **options)
    assert (counts.lower.sum(), counts.exposure.sum()) == (122, 2_250_000)
    counts = read("absent_zero_weeks.csv", absent="missing", **options)
    assert counts.exposure.sum() < 1_900_000 and counts.truncated == 0


def test_the_rows_that_are_put_back_are_those_that_were_left_out():
    rng = np.random.default_rng(1)
    whole = weekly(rng.poisson(0.6, (9, 20)) * (np.arange(20) != 7))
    whole = whole.assign(size=whole["population"] / 7, week=202000 + whole["week"])
    found = read(whole[whole["cases"] > 0], "cases ~ size", time="week", absent="zero")
    expected = read(whole, "cases ~ size", time="week")
    for name in ("lower", "exposure", "X"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    np.testing.assert_array_equal(found.structure.position_of, expected.structure.position_of)


def test_what_changes_over_time_comes_from_the_nearest_period():
    data = weekly([[1, 0, 0, 2], [3, 1, 1, 1]], rain=[5, 0, 0, 8, 1, 2, 3, 4]).query("cases > 0")
    with pytest.warns(cs.CountshrinkWarning, match="took its 'rain' from its unit's nearest"):
        counts = read(data, "cases ~ rain", time="week", absent="zero")
    assert counts.fitted.all() and counts.X[:4, 0].tolist() == [5, 5, 8, 8]


def test_units_that_only_the_populations_have():
    whole = weekly(np.random.default_rng(2).poisson(0.8, (60, 1)))
    listed = whole.loc[whole["cases"] > 0, ["area", "cases"]]
    people = whole[["area", "population"]]
    with pytest.raises(cs.InputError, match="--absent zero"):
        read(listed, join=people)
    counts = read(listed, join=people, absent="zero")
    assert counts.labels.tolist() == whole["area"].tolist()
    assert dict(zip(counts.labels, counts.lower, strict=True)) == dict(
        whole[["area", "cases"]].values
    )


def test_an_uneven_panel_of_large_counts_lacks_no_zeros():
    data = weekly(np.random.default_rng(3).poisson(9, (9, 20))).query("cases > 0")
    assert len(read(data.sample(120, random_state=1), time="week")) == 120


def test_a_mark_for_zero():
    counts = read("dash_for_zero.csv", zero_mark="-")
    assert counts.lower.tolist() == [3, 0, 12, 5, 41, 0, 7, 2]
    with pytest.warns(cs.CountshrinkWarning, match="--zero-mark nil.*matched no cell"):
        read("clean.csv", zero_mark="nil")


# Running totals


def is_refused(data):
    try:
        read(data, time="week", exposure=None, keep_totals=True)
    except cs.InputError as error:
        assert "running total" in str(error)
        return True
    return False


def test_a_running_total_is_refused_and_taken_apart():
    with pytest.raises(cs.InputError, match=r"'cases' never falls.*running total"):
        read("cumulative.csv", time="week")
    assert sum(of(read("cumulative.csv", time="week", cumulative=True), "Alder")) == 44
    assert of(read("cumulative.csv", time="week", cumulative="no"), "Alder")[-1] == 44


@pytest.mark.parametrize("mean", [0.5, 5, 5000])
@pytest.mark.parametrize("restart", [24, 12])
def test_running_totals_of_any_size_give_back_their_counts(mean, restart):
    counts = np.random.default_rng(4).poisson(mean, (12, 24))
    totals = counts.reshape(12, -1, restart).cumsum(2).reshape(12, 24)
    data = weekly(totals).sample(frac=1, random_state=0)
    assert is_refused(data)
    found = read(data, time="week", cumulative=True)
    np.testing.assert_array_equal(found.lower, counts.ravel()[data.index])


@pytest.mark.parametrize("growth", [1, 1.05, 1.1, 1.3, 2])
def test_counts_that_grow_are_no_running_total(growth):
    rng = np.random.default_rng(5)
    for units, weeks, mean in [(3, 5, 2), (4, 12, 200), (30, 8, 0.3), (10, 12, 20)] * 3:
        assert not is_refused(
            weekly(rng.poisson(mean * growth ** np.arange(weeks), (units, weeks)))
        )


@pytest.mark.slow
def test_how_often_running_totals_are_known():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    found = []
    for _ in range(1500):
        units, weeks = rng.choice([1, 3, 10, 60]), rng.choice([3, 5, 8, 12, 30])
        course = np.minimum(rng.choice([1, 1, 1.03, 1.1, 1.3]) ** np.arange(weeks), 300)
        noise = rng.lognormal(0, rng.choice([0, 0.2]), (units, weeks))
        sizes = np.exp(rng.uniform(-1.5, 6)) * rng.lognormal(0, 0.7, (units, 1))
        counts = rng.poisson(sizes * course * noise)
        tables = (weekly(values) for values in (counts, counts.cumsum(1)))
        found.append([units * weeks >= 40 and weeks >= 5, *map(is_refused, tables)])
    found = pd.DataFrame(found, columns=["large", "counts", "totals"])
    print(found.groupby("large").agg(["sum", "size"]))
    assert found["counts"].mean() < 0.005 and found["totals"][found["large"]].mean() > 0.98


def test_what_a_running_total_does_not_give_is_missing():
    data = weekly([[900, 905, 903, 910, 914], [400, 402, 404, 409, 411]]).drop(index=7)
    with pytest.warns(cs.CountshrinkWarning) as caught:
        counts = read(data, time="week", cumulative=True)
    np.testing.assert_array_equal(counts.lower, [np.nan, 5, np.nan, 7, 4, np.nan, 2, np.nan, 2])
    assert all(why in str(caught[0].message) for why in ("fell", "no row", "began before"))


def test_counts_that_often_fall_are_not_taken_for_one():
    with pytest.raises(cs.InputError, match="falls in 8 of 32 rows"):
        read("wide_years.csv", wide=True, cumulative=True)


def test_a_range_in_a_running_total_stays_a_range():
    counts = read(weekly([["<5", 6, 9], [1, 4, 6]]), time="week", cumulative=True)
    assert (counts.lower[:3].tolist(), counts.upper[:3].tolist()) == ([0, 2, 3], [4, 6, 3])


# Names beside ids


def test_a_label_stands_beside_the_id_and_merges_nothing(capsys, tmp_path):
    columns = ["--count", "cases", "--exposure", "population", "--id", "area", "--label", "name"]
    outputs = ["--save", tmp_path / "fit.nc", "--report", tmp_path / "page.html", "--seed", "1"]
    assert main(list(map(str, ["fit", INPUTS / "labelled.csv", *columns, *outputs]))) == 0
    out, said = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out))
    assert table.iloc[[0, 4], :3].values.tolist() == [[350010, "Alder", 3], [350050, "Alder", 41]]
    assert "350050 / Alder" in said
    assert "<strong>Alder (350050)</strong>" in (tmp_path / "page.html").read_text()
    fit = cs.load(tmp_path / "fit.nc")
    for rows in (fit.table(), fit.ranks(), fit.forecast(), fit.score(INPUTS / "labelled.csv")):
        assert rows.iloc[1, :2].tolist() == ["350020", "Birch"]
    assert "name" not in fit.score({"area": ["new"], "cases": [1], "population": [500]})
    assert "Cedar" in [text.get_text() for text in cs.plots.intervals(fit).get_yticklabels()]


@pytest.mark.thorough
def test_a_label_from_the_populations_follows_units_over_time():
    people = pd.read_csv(PEOPLE).assign(name=lambda frame: frame["area"].str.upper())
    options = {"cases": True, "join": people, "time": "onset", "every": "month", "label": "name"}
    fit = cs.Model("cases ~ 1", LIST, exposure="population", id="area", **options).fit(
        random_seed=1
    )
    assert fit.table().iloc[3, :3].tolist() == ["Birch", "BIRCH", "2022-01"]
    assert fit.trends().iloc[1, :2].tolist() == ["Birch", "BIRCH"]
    assert fit.forecast().iloc[1, :3].tolist() == ["Birch", "BIRCH", "2022-04"]
    later = {"area": ["Birch"], "onset": ["2022-04"], "population": [450]}
    assert fit.predict(later)["known"].all()
    assert fit.score(later | {"cases": [2]})["count"].tolist() == [2]
