"""Reading neighbours, groups and periods."""

import warnings

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from maps import grid_pairs, panel, with_islands

import countshrink as cs
from countshrink.data.placing.periods import Calendar

pytestmark = pytest.mark.filterwarnings("error::countshrink.CountshrinkWarning")

IDS = ["01", "02", "03", "04", "09"]
LINKS = {("01", "02"), ("02", "03"), ("03", "04")}
DATA = pd.DataFrame({"id": IDS, "y": [3, 0, 5, 2, 8], "e": 3.0})
LISTS = {"04": ["03"], "09": [], "02": ["01", "03"], "01": ["02"], "03": ["04", "02"]}
SHAPES = geopandas.GeoDataFrame(
    {"id": IDS}, geometry=[shapely.box(x, 0, x + 1, 1) for x in (0, 1, 2, 3, 9)], crs=4326
)[::-1]


def links(spatial, data=DATA, **options):
    structure = cs.Model("y ~ 1", data, id="id", spatial=spatial, **options).counts.structure
    return {tuple(sorted(pair)) for pair in structure.units.to_numpy()[structure.links]}


def gal(lists):
    lines = (f"{name} {len(others)}\n{' '.join(others)}\n" for name, others in lists.items())
    return f"0 {len(lists)} map id\n{''.join(lines)}"


def test_every_source_gives_the_same_links_whatever_its_order(tmp_path):
    pairs = with_islands(pd.DataFrame(sorted(LINKS), columns=["a", "b"]), "09")
    (tmp_path / "map.gal").write_text(gal(LISTS))
    pairs.to_csv(tmp_path / "pairs.csv", index=False)
    SHAPES.to_file(tmp_path / "map.geojson")
    graph = libpysal.graph.Graph.build_contiguity(SHAPES.set_index("id"))
    sources = [pairs, pd.concat([pairs, pairs.set_axis(["b", "a"], axis=1)]), SHAPES, LISTS, graph]
    sources += [SHAPES.set_index("id"), graph.adjacency, graph.adjacency.reset_index()]
    sources += [libpysal.weights.W(LISTS, silence_warnings=True), *tmp_path.iterdir()]
    for source in sources:
        assert links(source) == LINKS, source
    assert links(True, SHAPES.merge(DATA)) == LINKS


def test_a_file_of_pairs_with_no_header_keeps_its_first_pair(tmp_path):
    (tmp_path / "pairs.csv").write_text("Ash,Birch\nBirch,Cedar\n")
    found = links(tmp_path / "pairs.csv", {"id": ["Ash", "Birch", "Cedar"], "y": [1, 2, 3]})
    assert found == {("Ash", "Birch"), ("Birch", "Cedar")}


def test_points_take_their_six_nearest():
    data = pd.DataFrame({"id": range(20), "y": 1, "lon": np.arange(20) ** 1.1, "lat": 50.0})
    found = links(True, data)
    assert {b for a, b in found if a == "0"} == {*"123456"} and ("10", "19") not in found
    points = geopandas.points_from_xy(data["lon"], data["lat"])
    assert links(geopandas.GeoDataFrame(data[["id"]], geometry=points)[::-1], data) == found
    assert links(data[["id", "lon", "lat"]].set_axis(["id", "x", "y"], axis=1), data) == found


def test_one_way_links_become_mutual_with_a_warning():
    with pytest.warns(cs.CountshrinkWarning, match=r"now mutual: 1 \('03 to 04'\)"):
        assert links(LISTS | {"04": []}) == LINKS


def test_unmatched_ids_are_named():
    lists = {name.replace("09", "9"): others for name, others in LISTS.items()}
    with pytest.warns(cs.CountshrinkWarning, match=r"1 in the data but not.*'09'.*looks like '9'"):
        assert links(lists) == LINKS


@pytest.mark.parametrize(
    "spatial, options, message",
    [
        (True, {}, "no geometry.*--spatial FILE"),
        (LISTS, {"id": None}, "by id, never by position"),
        ({0: [1], 1: [0], 2: [], 3: [], 4: []}, {}, "numbered from 0"),
        ({"a": ["b"], "b": ["a"]}, {}, "5 in the data but not among the neighbours"),
        ({name: [] for name in IDS}, {}, "No two units are neighbours"),
        (pd.DataFrame({"a": IDS, "b": IDS, "c": "x"}), {}, "two columns of ids"),
        (SHAPES.rename(columns={"id": "name"}), {}, "neighbours' map: There is no column 'id'"),
        ("absent.gal", {}, "Cannot read absent.gal"),
        (LISTS, {"prior": "kw"}, "needs a fully Bayesian prior"),
    ],
)
def test_bad_neighbours_are_refused(spatial, options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.Model("y ~ 1", DATA, spatial=spatial, **{"id": "id"} | options)


def test_a_gal_file_that_is_cut_short_is_refused(tmp_path):
    for cut in (4, 12):
        (tmp_path / "map.gal").write_text(gal(LISTS)[:-cut])
        with pytest.raises(cs.InputError, match=r"not a whole \.gal file"):
            links(tmp_path / "map.gal")


@pytest.mark.parametrize(
    "periods, gaps, length",
    [
        ([2001, 1990, 1995], [5, 6], "when"),
        (["1999/00", "2000/01", "2003/04"], [1, 3], "year"),
        (["2010-11", "2011-12", "2009-10"], [1, 1], "year"),
        (["2020-11", "2020-12", "2021-03"], [1, 3], "month"),
        ([202011, 202012, 202103], [1, 3], "month"),
        ([202052, 202053, 202102], [1, 2], "week"),
        (["Nov 2020", "Dec 2020", "Mar 2021"], [1, 3], "month"),
        (pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30"]), [1, 2], "month"),
        (pd.to_datetime(["2018-07-01", "2019-07-01", "2022-07-01"]), [1, 3], "year"),
        (pd.DatetimeIndex(["2020-03", "2020-04", "2020-06"], tz="Europe/Oslo"), [1, 2], "month"),
        (pd.PeriodIndex(["2020Q3", "2020Q4", "2021Q2"], freq="Q"), [1, 2], "quarter"),
        (["Q3 2020", "Q4 2020", "Q2 2021"], [1, 2], "quarter"),
        (["2020-W52", "2020-W53", "2021-W02"], [1, 2], "week"),
        (["12/30/2020", "12/31/2020", "1/3/2021"], [1, 3], "day"),
        (["30.12.2020", "31.12.2020", "3.1.2021"], [1, 3], "day"),
        (["week 9", "week 10", "week 12"], [1, 2], "when"),
        (["April", "Jan", "Feb"], [1, 2], "when"),
        (pd.Categorical(["z", "y", "a"], [*"zyxa"], ordered=True), [1, 2], "period"),
    ],
)
def test_periods_keep_their_real_gaps(periods, gaps, length):
    data = pd.DataFrame({"id": [*"aaabbb"], "when": pd.Series(periods).take([0, 1, 2] * 2).array})
    structure = cs.Model("y ~ 1", data.assign(y=2), id="id", time="when").counts.structure
    calendar, positions = structure.calendar, structure.periods.index
    assert np.diff(positions) == pytest.approx(gaps) and calendar.length == length
    assert structure.effects.terms[0].graph.variances == pytest.approx(gaps)
    assert calendar.positions([calendar.label(positions[-1] + 1)]) == pytest.approx(
        positions[-1] + 1
    )


@pytest.mark.parametrize(
    "periods", [["spring", "autumn"], ["01/02/2020", "01/03/2020"], ["1", "x"]]
)
def test_periods_of_no_clear_order_are_refused(periods):
    with pytest.raises(cs.InputError, match=r"order of the periods in 'when'.*ordered Categorical"):
        Calendar.of("when", pd.Series(periods))


@pytest.mark.parametrize(
    "formula, change, options, message",
    [
        ("y ~ 1", {}, {}, "repeated.*--time"),
        ("y ~ 1", {}, {"time": "year", "id": None}, "name them too"),
        ("y ~ 1", {}, {"time": "yaer"}, "Did you mean 'year'"),
        (
            "y ~ 1",
            {"year": lambda d: d.year.mask(d.index == 3)},
            {"time": "year"},
            "is empty in row",
        ),
        ("y ~ 1", {"y": lambda d: d.y.where(d.year == 2000)}, {"time": "year"}, "one period"),
        ("y ~ (1 | g)", {"g": "a"}, {"id": None}, "'g' has one level"),
        ("y ~ (year | id)", {}, {"id": None}, r"written \(1 \| column\)"),
        ("y ~ (1 | id/year)", {}, {"id": None}, "nested groups"),
        ("y ~ (1 | y)", {}, {"id": None}, "cannot also explain itself"),
    ],
)
def test_bad_groups_and_periods_are_refused(formula, change, options, message):
    with pytest.raises(cs.InputError, match=message), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cs.Model(formula, panel().assign(**change), **{"id": "id"} | options)


def test_groups_may_be_many_and_have_any_name():
    data = pd.DataFrame({"y": 1, "level": np.arange(900) // 2, "a/b": np.arange(900) % 3})
    data.loc[0, "level"] = np.nan
    with pytest.warns(cs.CountshrinkWarning, match="missing group in row 0"):
        counts = cs.Model("y ~ (1 | level) + (1|`a/b`)", data).counts
    terms = counts.observations.effects.terms
    assert [(term.name, len(term)) for term in terms] == [("level_group", 450), ("a_b", 3)]
    assert counts.notes[0] == "not fitted: missing group" and not counts.inferred.any()


def test_the_collapsed_sampler_refuses_effects():
    data = {"id": ["u0", "u1", "u2", "u3"], "y": [1, 2, 3, 4]}
    with pytest.raises(cs.InputError, match=r"no sampler 'collapsed'. It has field, nuts, gibbs"):
        cs.Model("y ~ 1", data, id="id", spatial=grid_pairs(2, 2)).fit("collapsed")
