"""Reading neighbours, groups and periods."""

import warnings

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from maps import grid_pairs, panel, with_islands
from reading import INPUTS

import countshrink as cs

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
        (
            SHAPES.assign(name=[*"abcde"]).drop(columns="id"),
            {},
            "neighbours' map: There is no column 'id'",
        ),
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


def neighbours_in(file, spatial, **options):
    spatial = spatial is True or INPUTS / spatial
    options = {"exposure": "population", "id": "area", "spatial": spatial} | options
    structure = cs.Model("cases ~ 1", INPUTS / file, **options).counts.structure
    found = {unit: set() for unit in structure.units}
    for one, other in structure.units.to_numpy()[structure.links]:
        found[one].add(other)
        found[other].add(one)
    return found


@pytest.mark.parametrize(
    "file, spatial, number, unit, expected",
    [
        ("hairline_gaps.geojson", True, 16, "Birch", "Alder Cedar Elmwick Fenby Garth"),
        ("far_north.csv", True, 54, "Holt", "Birch Dunmore Fenby Ivel Larch Norwick"),
        ("date_line.csv", True, 63, "Alder", "Cedar Fenby Garth Juniper Larch Norwick"),
        ("numbered_towns.csv", "pairs_with_row_numbers.csv", 10, "2", "1 3 6"),
        ("numbered_towns.csv", "neighbours.graph", 10, "2", "1 3 6"),
        ("numbered_towns.csv", "neighbours.gwt", 10, "2", "1 3 6"),
        ("numbered_towns.csv", "feature_ids.geojson", 16, "2", "1 3 5 6 7"),
        ("towns.csv", "neighbour_matrix.csv", 10, "Birch", "Alder Cedar Fenby"),
        ("towns.csv", "towns.topojson", 16, "Alder", "Birch Elmwick Fenby"),
    ],
)
def test_neighbours_as_people_hold_them(file, spatial, number, unit, expected):
    found = neighbours_in(file, spatial)
    assert sum(map(len, found.values())) == 2 * number
    assert found[unit] == set(expected.split())


NUMBERED = pd.DataFrame({"id": [3, 1, 4, 2], "y": [3, 0, 5, 2]})
CHAIN = {("1", "2"), ("2", "3"), ("3", "4")}


@pytest.mark.parametrize(
    "name, text",
    [
        ("map.graph", "4 1 1 2 2 2 1 3 3 2 2 4 4 1 3"),
        ("map.adj", "# from spdep\n4\n4 1 3\n3 2 2 4\n2 2 1 3\n1 1 2\n"),
        ("map.gwt", "4\n1 2 0\n2 1 0\n2 3 5\n3 2 5\n3 4 1.5\n4 3 1.5\n"),
        (
            "bugs.txt",
            "list(N = 4, num = c(1, 2,\n 2, 1),\nadj = c(\n2,\n1, 3,\n2, 4,\n3), sum = 6)",
        ),
        ("matrix.csv", ",1,2,3,4\n1,0,1,0,0\n2,1,0,1,0\n3,0,1,0,1\n4,0,0,1,0\n"),
        ("r.csv", "id,X2,X1,X3,X4\n1,1,0,0,0\n2,0,.5,.5,0\n3,.5,0,0,.5\n4,0,0,1,0\n"),
        ("focal.csv", ",to,weight\n1,2,1\n2,1,1\n2,3,1\n3,2,1\n3,4,1\n4,3,1\n"),
        ("pandas.csv", ",a,b,weight\n0,1,2,1\n1,2,3,1\n2,3,4,1\n3,1,4,0\n"),
    ],
)
def test_a_chain_in_every_kind_of_list(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert links(tmp_path / name, NUMBERED) == CHAIN


def test_a_chain_from_python():
    matrix = pd.DataFrame(np.eye(4, k=1) + np.eye(4, k=-1), [1, 2, 3, 4], [1, 2, 3, 4])
    assert links(matrix, NUMBERED) == CHAIN
    assert links({"num": [1, 2, 2, 1], "adj": [2, 1, 3, 2, 4, 3]}, NUMBERED) == CHAIN
    distances = pd.DataFrame(
        abs(np.subtract.outer(*[[0, 1, 3, 7]] * 2)), matrix.index, matrix.index
    )
    with pytest.raises(cs.InputError, match="distances"):
        links(distances, NUMBERED)


def test_row_numbers_are_no_ids():
    with pytest.raises(cs.InputError, match="never by position"):
        neighbours_in("numbered_towns.csv", "neighbours.graph", id=None)
    with pytest.raises(cs.InputError, match="numbered from 1"):
        neighbours_in("towns.csv", "neighbours.graph")
    counted = SHAPES[:4].assign(OBJECTID=[1, 2, 3, 4]).drop(columns="id")
    with pytest.raises(cs.InputError, match="no column 'id'"):
        links(counted, NUMBERED)


def test_a_code_beside_a_name_finds_its_shape():
    found = neighbours_in("code_and_name.csv", "code_map.geojson")
    assert found["350010 Alder"] == {"350020 Birch", "350050 Elmwick", "350060 Fenby"}
    named = DATA.assign(id=[f"Town ({id})" for id in IDS])
    assert links(LISTS, named) == {(f"Town ({a})", f"Town ({b})") for a, b in LINKS}


def test_two_places_of_one_name_are_refused_and_two_parts_of_one_place_are_not():
    with pytest.raises(cs.InputError, match=r"2 shapes are called 'Alder'.*'region', 'code'"):
        neighbours_in("towns.csv", "same_name_map.geojson")
    exclave = SHAPES[SHAPES["id"] == "01"].assign(geometry=[shapely.box(10, 0, 11, 1)])
    parts = pd.concat([SHAPES, exclave]).assign(fid=range(6), size=np.arange(6) / 7)
    assert links(parts) == LINKS | {("01", "09")}
    options = {"exposure": "population", "strata": "age"}
    with pytest.raises(cs.InputError, match="'Alder' is in more than one 'region'"):
        cs.Model("cases ~ 1", INPUTS / "same_name.csv", id="area", **options)
    counts = cs.Model(
        "cases ~ 1", INPUTS / "same_name.csv", id=["area", "region"], **options
    ).counts
    assert list(counts.lower[counts.ids["area"] == "Alder"]) == [3, 41]


def test_a_real_gap_parts_two_shapes_and_the_island_is_named():
    shapes = SHAPES.assign(geometry=[shapely.box(x, 0, x + 1, 1) for x in (4.01, 3, 2, 1, 0)])
    assert links(shapes) == LINKS
    assert "Islands: '09'." in repr(cs.Model("y ~ 1", DATA, id="id", spatial=shapes))
