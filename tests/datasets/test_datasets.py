"""The example data. The download is tested against a local server only."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

import countshrink as cs
from countshrink.datasets import tokyo_crime


def test_north_carolina(shared):
    other = pd.read_csv(shared / "data/nc_sids.csv", dtype={"fips": str})
    pd.testing.assert_frame_equal(cs.datasets.nc_sids()[other.columns], other)


def test_north_carolina_borders():
    shapely = pytest.importorskip("shapely")
    counties = cs.datasets.nc_sids(geometry=True).set_index("county")
    assert len(counties) == 100 and counties.is_valid.all()
    assert counties.geometry["Wake"].contains(shapely.Point(-78.64, 35.78))  # Raleigh


def test_tokyo_from_a_csv(shared):
    towns = cs.datasets.tokyo(shared / "data/tokyo.csv")
    pd.testing.assert_frame_equal(towns, pd.read_csv(shared / "data/tokyo.csv"))


@pytest.fixture
def served(tmp_path, monkeypatch):
    """An invented crimedata.RData, which the loader's address points to."""
    rdata = pytest.importorskip("rdata")
    file = tmp_path / "served.RData"
    objects = {
        "Y": np.array([3.0, 0.0]),
        "Area": np.array([0.5, 0.25]),
        "X": np.arange(10.0).reshape(2, 5),
        "Sp.original": np.array([[139.7, 35.6], [139.8, 35.7]]),
    }
    rdata.write_rda(file, objects)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(tokyo_crime, "URL", f"http://127.0.0.1:{server.server_port}/{file.name}")
    monkeypatch.setattr(tokyo_crime, "SHA256", hashlib.sha256(file.read_bytes()).hexdigest())
    monkeypatch.setenv("COUNTSHRINK_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield file
    server.shutdown()
    server.server_close()


def test_tokyo_is_downloaded_once(served, tmp_path):
    towns = cs.datasets.tokyo()
    assert list(towns.iloc[1]) == ["T0002", 0, 0.25, 5, 6, 7, 8, 9, 139.8, 35.7]
    assert towns.equals(cs.datasets.tokyo(served))
    (tmp_path / "cache/crimedata.RData").write_bytes(b"damaged")
    assert towns.equals(cs.datasets.tokyo())
    served.unlink()
    assert towns.equals(cs.datasets.tokyo())


def test_a_bad_download_is_not_kept(served, tmp_path):
    served.write_bytes(b"another file")
    with pytest.raises(cs.InputError, match="checksum"):
        cs.datasets.tokyo()
    served.unlink()
    with pytest.raises(cs.InputError, match=r"404.*tokyo\(path\)"):
        cs.datasets.tokyo()
    assert not (tmp_path / "cache").exists()


def test_an_rdata_file_of_other_towns_is_refused(tmp_path):
    rdata, file = pytest.importorskip("rdata"), tmp_path / "CrimeDataset.RData"

    def write(rows):
        shapes = {"Y": rows, "Area": rows, "X": (rows, 5), "Sp.original": (rows, 2)}
        rdata.write_rda(file, {name: np.ones(shape) for name, shape in shapes.items()})

    write(2791)
    with pytest.raises(cs.InputError, match=r"2,791 rows.*2,855 towns"):
        cs.datasets.tokyo(file)
    write(2855)
    with pytest.warns(cs.CountshrinkWarning, match="not the paper's data"):
        cs.datasets.tokyo(file)
