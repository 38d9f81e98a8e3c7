"""How periods are written, and what is refused because it can be read in two ways."""

import numpy as np
import pandas as pd
import pytest
from reading import INPUTS, prepare

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("error::countshrink.CountshrinkWarning")


def structure_of(periods, name="when", **options):
    """``periods`` is one column's values, or a dict of several."""
    periods = pd.DataFrame(periods if isinstance(periods, dict) else {name: periods})
    data = pd.concat([periods.assign(id=id, y=0) for id in "ab"])
    return prepare("y ~ 1", data, id="id", time=list(periods), **options).structure


def check(structure, gaps, length, following=None):
    calendar, positions = structure.calendar, structure.periods.index
    assert np.diff(positions) == pytest.approx(gaps) and calendar.length == length
    assert structure.effects.terms[0].graph.variances == pytest.approx(gaps)
    label = calendar.label(positions[-1] + 1)
    assert calendar.positions(calendar.rows([label])) == pytest.approx(positions[-1] + 1)
    assert following in (None, label)


@pytest.mark.parametrize(
    "periods, gaps, length, following",
    [
        ([2001, 1990, 1995], [5, 6], "when", 2002),
        ([2020.25, 2020.5, 2020.75], [0.25, 0.25], "when", 2021.75),
        (["1999/00", "2000/01", "2003/04"], [1, 3], "year", "2004/05"),
        (["2010-11", "2011-12", "2009-10"], [1, 1], "year", "2012/13"),
        ([200910, 201011, 201112], [1, 1], "year", "2012/13"),
        (["18/19", "19/20", "20/21"], [1, 1], "year", "2021/22"),
        ([20152016, 20162017, 20172018], [1, 1], "year", "2018/19"),
        (["2001-03", "2004-06", "2007-09"], [3, 3], "year", "2008-2010"),
        (["2020-11", "2020-12", "2021-03"], [1, 3], "month", "2021-04"),
        (["2020-01", "2020-02", "2020-03"], [1, 1], "month", "2020-04"),
        ([202011, 202012, 202103], [1, 3], "month", "2021-04"),
        ([2020.09, 2020.1, 2020.11, 2020.12, 2021.01], [1] * 4, "month", "2021-02"),
        (["Nov 2020", "Dec 2020", "Mar 2021"], [1, 3], "month", "2021-04"),
        (["Nov-20", "Dec-20", "Jan-21"], [1, 1], "month", "2021-02"),
        (["2020 Sept.", "2020 October", "2020 nov"], [1, 1], "month", "2020-12"),
        (["11/2020", "12/2020", "1/2021"], [1, 1], "month", "2021-02"),
        (["01/11/2020", "01/12/2020", "01/01/2021"], [1, 1], "month", "2021-02"),
        (pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30"]), [1, 2], "month", "2020-05"),
        (pd.to_datetime(["2018-07-01", "2019-07-01", "2022-07-01"]), [1, 3], "year", "2023-07"),
        *(
            (months, [1, 2], "month", "2020-07")
            for zone in ("Europe/Oslo", "Europe/London", "America/Denver", "Pacific/Auckland")
            for local in [pd.DatetimeIndex(["2020-03", "2020-04", "2020-06"], tz=zone)]
            for months in (local, local.tz_convert("UTC"))
        ),
        (pd.PeriodIndex(["2020Q3", "2020Q4", "2021Q2"], freq="Q"), [1, 2], "quarter", "2021-Q3"),
        (["Q3 2020", "Q4 2020", "Q2 2021"], [1, 2], "quarter", "2021-Q3"),
        ([2020.3, 2020.4, 2021.1], [1, 1], "quarter", "2021-Q2"),
        ([202052, 202053, 202102], [1, 2], "week", "2021-W03"),
        (["2020-W52", "2020-W53", "2021-W02"], [1, 2], "week", "2021-W03"),
        (["2020-W51", "2020-W52", "2021-W02"], [1, 3], "week", "2021-W03"),
        (["2015w51", "2015w52", "2016w1"], [1, 1], "week", "2016-W02"),
        (["2020-W51", "2020-W52", "2021-W01"], [1, 1], "week", "2021-W02"),
        (["2018-52", "2018-53", "2019-01"], [1, 1], "week", "2019-W02"),
        (["12/30/2020", "12/31/2020", "1/3/2021"], [1, 3], "day", "2021-01-04"),
        (["12/30/20", "12/31/20", "1/3/21"], [1, 3], "day", "2021-01-04"),
        (["30.12.2020", "31.12.2020", "3.1.2021"], [1, 3], "day", "2021-01-04"),
        (["30DEC2020", "Dec 31, 2020", "3 January 2021"], [1, 3], "day", "2021-01-04"),
        (["2020-01-01 06:00", "2020-01-01 18:00", "2020-01-02 06:00"], [0.5] * 2, "day", None),
        (["week 9", "week 10", "week 12"], [1, 2], "when", 13),
        (["April", "Jan", "Feb"], [1, 2], "when", 5),
        (["Nov", "Dec", "Jan", "Feb"], [1, 1, 1], "when", "March"),
        (["week 2", "week 1", "week 52", "week 51"], [1, 1, 1], "when", "week 3"),
        ([*range(4, 13), 1, 2, 3], [1] * 11, "when", "after 3"),
        (pd.Categorical(["z", "y", "a"], [*"zyxa"], ordered=True), [1, 2], "period", "after a"),
    ],
)
def test_periods_keep_their_real_gaps(periods, gaps, length, following):
    structure = structure_of(periods)
    if periods[0] == "2020-01-01 06:00":
        assert np.diff(structure.periods.index) == pytest.approx(gaps)
    else:
        check(structure, gaps, length, following)


@pytest.mark.parametrize(
    "periods, length, following",
    [
        ({"year": [2014, 2014, 2015], "week": [52, 53, 1]}, "week", "2015-W02"),
        ({"month": [11, 12, 1], "year": [2020, 2020, 2021]}, "month", "2021-02"),
        ({"year": 2020, "month": ["Jan", "Feb", "Mar"]}, "month", "2020-04"),
        ({"year": 2020, "quarter": [2, 3, 4]}, "quarter", "2021-Q1"),
        ({"year": 2020, "month": [2, 2, 3], "day": [28, 29, 1]}, "day", "2020-03-02"),
        ({"season": "2018/19", "week": [51, 52, 1]}, "week", "2018/19 2"),
        ({"fy": ["2018/19"] * 2 + ["2019/20"], "quarter": ["Q3", "Q4", "Q1"]}, "quarter", None),
    ],
)
def test_a_period_in_several_columns(periods, length, following):
    check(structure_of(periods), [1, 1], length, following)


@pytest.mark.parametrize(
    "file, time, number, length, last",
    [
        ("week_53.csv", "week", 12, "week", "2015-W06"),
        ("week_53_dashed.csv", "week", 12, "week", "2015-W06"),
        ("season_weeks.csv", "week", 33, "week", "20"),
        ("season_weeks.csv", ["season", "week"], 33, "week", "2018/19 20"),
        ("fiscal_years.csv", "year", 6, "year", "2020/21"),
        ("months_in_utc.csv", "month", 12, "month", "2021-12"),
        ("year_and_week.csv", ["year", "week"], 12, "week", "2021-W06"),
        ("year_and_month.csv", ["year", "month"], 12, "month", "2021-06"),
        ("slashed_dates.csv", "month", 6, "month", "2020-04"),
        ("months_with_m.csv", "month", 6, "month", "2020-04"),
        ("months_with_stops.csv", "month", 6, "month", "2020-04"),
    ],
)
def test_exports_have_each_period_after_the_last(file, time, number, length, last):
    counts = prepare("cases ~ 1", INPUTS / file, exposure="population", id="area", time=time)
    structure = counts.structure
    check(structure, [1] * (number - 1), length)
    assert structure.calendar.label(structure.periods.index[-1]) == last
    slope = np.polyfit(structure.position_of, np.log(counts.lower / counts.exposure), 1)[0]
    assert 0.08 < np.expm1(slope) < 0.12


@pytest.mark.parametrize(
    "periods, message",
    [
        (["spring", "autumn"], "'spring' is no such period.*ordered Categorical"),
        (["1", "x"], "'x' is no such period"),
        ([202052, 202100, 202101], "'202100' is no such period"),
        (["Nov-29", "Nov-30", "Dec-01"], "not clear"),
        (["01/02/2020", "01/03/2020"], "day first or as dates, month first.*--every month"),
        ([1516, 1617, 1718], "two-digit years or as numbers.*--every year"),
        ([202001, 202002, 202003], "as months or as weeks.*--every month"),
        (
            [*range(1, 21), *range(40, 53)],
            "from 1 to 52 in one year, or cross New Year from 40 to 20",
        ),
        ({"year": 2021, "week": [53, 1, 2]}, "cross New Year"),
        ({"season": "2018/19", "week": [1, 2, 51, 52]}, "cross New Year"),
        (range(10_001), "10,001 periods, and the limit is 10,000"),
    ],
)
def test_unclear_periods_are_refused(periods, message):
    with pytest.raises(cs.InputError, match=message):
        structure_of(periods)


@pytest.mark.parametrize("kind", ["week", "month"])
def test_the_name_or_the_user_settles_two_readings(kind):
    periods = [202001, 202002, 202003]
    assert structure_of(periods, f"report_{kind}").calendar.length == kind
    assert structure_of(periods, every=kind).calendar.length == kind


@pytest.mark.thorough
def test_results_over_a_period_in_two_columns(tmp_path):
    file = INPUTS / "year_and_week.csv"
    model = cs.Model("cases ~ 1", file, exposure="population", id="area", time=["year", "week"])
    assert "read 'year', 'week' as ISO weeks, from 2020-W48 to 2021-W06" in repr(model)
    model.fit(random_seed=1).save(tmp_path / "fit.nc")
    fit = cs.load(tmp_path / "fit.nc")
    table = fit.table(fdr=0.05)
    assert table["change"].between(8, 12).all()
    # All rise alike, so that is shared, it goes on, and no row is high for its period.
    assert 8 < fit.trends()["shared_change"][0] < 12 and not table["hotspot"].any()
    last = table.dropna(subset="forecast")
    assert 1.06 < last["forecast"].sum() / last["count"].sum() < 1.14
    assert table.dropna(subset="forecast")[["year", "week"]].values.tolist() == [[2021, 6]] * 4
    assert fit.forecast().iloc[0, :3].tolist() == ["Alder", 2021, 7]
    pd.testing.assert_frame_equal(fit.forecast(period=(2021, 9)), fit.forecast(period="2021-W09"))
    assert fit.trends(shared=True).iloc[0, :2].tolist() == [2020, 48]
    assert len(fit.score(file)) == 48
