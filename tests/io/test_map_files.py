"""Maps are written whole, under their own CRS, and never over any part of the input."""

import json

import numpy as np
import pytest
import shapely

import countshrink as cs
from countshrink.cli import main
from countshrink.io.tables import write_table

geopandas = pytest.importorskip("geopandas")
pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")


def places(crs=27700, scale=1e5, id="area"):
    points = geopandas.points_from_xy([scale, 2 * scale, 3 * scale], [scale] * 3, crs=crs)
    return geopandas.GeoDataFrame({id: list("abc"), "cases": [3, 9, 4]}, geometry=points)


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, id="area"):
        status = main(f"fit {line} --count cases --id {id} --prior pg --seed 1".split())
        return status, capsys.readouterr().err

    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "outputs",
    ["--out map.SHP", "--save map.dbf", "--save map.PRJ", "--out new.shp --save new.shx"],
)
def test_no_part_of_a_shapefile_is_overwritten(fit, tmp_path, outputs):
    places().to_file("map.shp")
    before = contents(tmp_path)
    status, message = fit(f"map.shp {outputs}")
    assert status == 2 and "would overwrite" in message
    assert contents(tmp_path) == before


@pytest.mark.parametrize("out", ["out.shp", "out.SHP"])
def test_a_new_shapefile_keeps_nothing_of_the_old(fit, tmp_path, out):
    places().to_file("out.shp")
    (tmp_path / "out.qix").write_text("an index of the old shapes")
    (tmp_path / "out.csv").write_text("not a part")
    places(crs=None).to_file("in.gpkg")
    assert fit(f"in.gpkg --out {out}")[0] == 0
    assert set(contents(tmp_path)) == {"in.gpkg", "out.csv", out, "out.shx", "out.dbf", "out.cpg"}
    written = geopandas.read_file(out)
    assert written.crs is None and {"base_count", "rr_lower"} < set(written)


def test_geojson_needs_degrees_or_a_crs(fit, tmp_path):
    places(crs=None).to_file("metres.shp")
    status, message = fit("metres.shp --out out.geojson")
    assert status == 2 and "no CRS" in message and not (tmp_path / "out.geojson").exists()
    places(crs=None, scale=10).to_file("degrees.shp")
    status, message = fit("degrees.shp --out out.geojson")
    assert status == 0 and "warning: The input has no CRS" in message


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
@pytest.mark.parametrize(
    ("id", "column"), [("fid", "fid"), ("geom", "geom"), ("NOTE", "NOTE_id"), ("Rate", "Rate_id")]
)
def test_an_id_keeps_its_values_whatever_its_name(fit, id, column, suffix):
    places(id=id).to_parquet("in.parquet")
    assert fit(f"in.parquet --out out.{suffix}", id)[0] == 0
    written = cs.read_table(f"out.{suffix}")
    assert list(written[column]) == list("abc") and {"rate", "note"} < set(written)


def test_geojson_is_as_its_standard_says(tmp_path):
    clockwise = shapely.box(500_000, 5e6, 501_000, 5.001e6, ccw=False)
    shapes = geopandas.GeoDataFrame({"rate": [np.inf]}, geometry=[clockwise], crs=32632)
    write_table(shapes, tmp_path / "map.geojson")
    written = json.loads((tmp_path / "map.geojson").read_text(), parse_constant=pytest.fail)
    ring = shapely.geometry.shape(written["features"][0]["geometry"]).exterior
    assert "crs" not in written and ring.is_ccw and ring.bounds[0] == pytest.approx(9)
