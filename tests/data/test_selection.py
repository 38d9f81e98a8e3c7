"""Choosing rows, and joining a second table."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from reading import prepare

import countshrink as cs
from countshrink.cli import main

pytestmark = pytest.mark.filterwarnings("error::countshrink.errors.CountshrinkWarning")

AREAS = ["01", "02", "03", "04"]
EVENTS = pd.DataFrame({"area": AREAS * 2, "year": [2020] * 4 + [2021] * 4, "y": range(1, 9)})
EVENTS["age=band"] = [">=65", "Young"] * 4
PEOPLE = EVENTS[["area", "year"]].assign(n=np.arange(1, 9) * 1013 + 5000)[::-1]
REGIONS = pd.DataFrame({"area": AREAS, "region": list("nnss")})


def read(formula="y ~ 1", data=EVENTS, **options):
    return prepare(formula, data, **{"id": ["area", "year"], **options})


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("year=2020", [1, 2, 3, 4]),
        (" YEAR = 2020.0", [1, 2, 3, 4]),
        ({"year": 2021, "area": ["01", "03"]}, [5, 7]),
        (["area=01", "area=02", "year!=2020"], [5, 6]),
        (["area!=01", "area!=02"], [3, 4, 7, 8]),
        ("age=band=>=65", [1, 3, 5, 7]),
        ("age=band=young", [2, 4, 6, 8]),
    ],
)
def test_where(where, kept):
    counts = read(where=where, exposure=np.arange(1, 9) * 1013 + 5000)
    assert list(counts.lower) == kept
    assert list(counts.exposure) == [1013 * y + 5000 for y in kept]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("year=2019", "matched no row. 'year' is '2020', '2021'"),
        ("yaer=2020", "Did you mean 'year'"),
        ("year>2019", "no condition"),
        ("year>=2020", "no condition"),
        ("area=__import__('os').mkdir('ran')", "matched no row"),
        (["area=01", "age=band=Young"], "No row meets all"),
        ({"area": []}, "no value"),
    ],
)
def test_a_condition_that_cannot_be_met(where, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(cs.InputError, match=message):
        read(where=where)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("where", [{"year": [2020, 2021, 2022]}, "year!=2022"])
def test_a_value_that_matches_nothing_warns(where):
    with pytest.warns(cs.CountshrinkWarning, match="2022.* matched no row"):
        assert len(read(where=where)) == 8


def test_joins_go_by_id_and_leave_the_frames_alone():
    before = EVENTS.copy()
    counts = read("y ~ region", join=[PEOPLE, REGIONS], exposure="n")
    assert list(counts.exposure) == list(PEOPLE["n"][::-1])
    assert list(counts.X[:, 0]) == [0, 0, 1, 1] * 2
    pd.testing.assert_frame_equal(EVENTS, before)
    assert not EVENTS.attrs


def test_a_condition_applies_to_each_table_that_has_its_column():
    assert list(read(join=REGIONS, where="region=s").lower) == [3, 4, 7, 8]
    options = {"id": "area", "join": PEOPLE, "exposure": "n"}
    for data in (EVENTS, EVENTS[4:].drop(columns="year")):
        assert list(read(data=data, where="year=2021", **options).exposure) == list(
            PEOPLE["n"][3::-1]
        )
    with pytest.raises(cs.InputError, match=r"repeats rows.*--where year=2020"):
        read(data=EVENTS[4:].drop(columns="year"), **options)
    assert read(sum_repeats=True, **options).exposure.sum() == PEOPLE["n"].sum()


def test_what_does_not_match_is_reported():
    other = PEOPLE.assign(area=PEOPLE["area"].replace("04", "05"))
    with pytest.warns(cs.CountshrinkWarning) as caught:
        counts = read(join=other, exposure="n")
    assert "'04 / 2020'" in str(caught[0].message) and "'05 / 2020'" in str(caught[0].message)
    assert list(counts.notes[[2, 3]]) == ["", "not fitted: missing exposure"]
    with pytest.raises(cs.InputError, match=r"Nothing could be joined.*leading zeros"):
        read(join=REGIONS.assign(area=[1, 2, 3, 4]))
    with pytest.raises(cs.InputError, match="give --id"):
        read(join=REGIONS, id=None)
    with pytest.raises(cs.InputError, match="same name"):
        read(join=REGIONS[["region"]])


def test_nothing_is_overwritten_and_another_name_for_the_id_is_said():
    with pytest.warns(cs.CountshrinkWarning, match="Both tables have 'y'"):
        assert list(read(join=REGIONS.assign(y=0)).lower) == list(EVENTS["y"])
    with pytest.warns(cs.CountshrinkWarning, match="its 'GEOID' was matched"):
        assert read("y ~ region", join=REGIONS.rename(columns={"area": "GEOID"})).X.sum() == 4


def test_a_joined_file_keeps_its_own_decimal_mark():
    text = "area;n;x\n01;1.234;0,5\n02;2.345 p;1,5\n03;3.456;2,5\n04;4.567;3,5\n"
    data = io.StringIO(EVENTS[:4].to_csv(index=False))
    with pytest.warns(cs.CountshrinkWarning, match="flag"):
        counts = read("y ~ x", data, join=io.StringIO(text), exposure="n")
    assert (list(counts.exposure), counts.X[0, 0]) == ([1234, 2345, 3456, 4567], 0.5)


def test_strata_margins_and_groups_take_both():
    ages = {"id": "area", "strata": "year", "join": PEOPLE, "where": "area!=04"}
    assert list(read(exposure="n", **ages).population) == [16078, 18104, 20130]
    assert list(cs.expected_from_strata(EVENTS, "y", "n", **ages)["y"]) == [6, 8, 10]
    cells = cs.expected_from_margins(EVENTS, "y", id=["area", "year"], where="area!=04")
    assert cells["grand_total"][0] == 24
    options = {"id": "area", "join": PEOPLE, "where": "area!=04", "exposure": "n", "prior": "ml"}
    table = cs.fit_groups("y ~ 1", EVENTS, by="year", **options).table()
    assert list(table["exposure"]) == [1013 * y + 5000 for y in (1, 2, 3, 5, 6, 7)]


def test_causes_within_strata_share_their_people():
    rows = EVENTS.merge(PEOPLE).merge(pd.DataFrame({"cause": ["a", "b"]}), "cross")
    options = {"data": rows, "id": "area", "strata": "year", "exposure": "n"}
    with pytest.warns(cs.CountshrinkWarning, match="--sum-counts"):
        read(**options)
    counts = read(sum_counts=True, **options)
    assert (counts.lower[0], counts.population[0]) == (12, 16078)


@pytest.mark.filterwarnings("ignore::countshrink.errors.CountshrinkWarning")
def test_the_command_joins_borders_and_scores_likewise(tmp_path, monkeypatch, capsys):
    geopandas = pytest.importorskip("geopandas")
    monkeypatch.chdir(tmp_path)
    counties = cs.datasets.nc_sids(geometry=True)
    counties[["county", "births74", "geometry"]][::-1].to_file("map.gpkg")
    counties[["county", "deaths74"]].to_csv("deaths.csv", index=False)
    fit = "fit deaths.csv --count deaths74 --exposure births74 --id county --prior pg --draws 50"
    more = "--join map.gpkg --where county!=Anson"
    assert main(shlex.split(f"{fit} {more} --save f.nc --out out.geojson")) == 0
    found, kept = geopandas.read_file("out.geojson"), counties[counties["county"] != "Anson"]
    np.testing.assert_allclose(found.bounds, kept.bounds, atol=1e-3)
    assert list(found["exposure"]) == list(kept["births74"])
    assert main(shlex.split("score f.nc deaths.csv --join map.gpkg --where county=Anson -q")) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("Anson,15,1570,")
    assert main(shlex.split(f"{fit} {more} --out map.gpkg")) == 2
