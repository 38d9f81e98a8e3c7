"""Saved fits open whole, and damaged ones are refused."""

import dataclasses
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import countshrink as cs
from countshrink import _compat, storage

SAVED = Path(__file__).parent / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


def example(sampler="auto"):
    """The fit that the files in tests/saved hold."""
    frame = pd.DataFrame(
        {
            "area": ["01", "02", "Århus", "04", "05", "06", "07"],
            "year": 2020,
            "cases": ["3", "0", "41", "<5", "7", None, "12"],
            "people": [1200, 450, 3900, 800, 3100, 500, 5200],
            "kind": list("ababbab"),
        }
    )
    prior = cs.IGEH(w=0.1, alpha=cs.Hyperprior("Gamma", 2, 0.5))
    model = cs.Model("cases ~ kind", frame, exposure="people", id=["area", "year"], prior=prior)
    return model.fit(sampler, draws=50, chains=2, random_seed=2**70, baseline="pooled")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fit, path = example(), tmp_path_factory.mktemp("fit") / "fit.nc"
    fit.save(path)
    return fit, path


def test_everything_comes_back(saved):
    fit, path = saved
    back = cs.load(path)
    pd.testing.assert_frame_equal(back.table(fdr=0.1), fit.table(fdr=0.1), check_exact=True)
    assert (back.settings, back.summary()) == (fit.settings, fit.summary())
    assert repr(back.model) == repr(fit.model)
    for name, group in _compat.groups_of(fit.idata).items():
        xr.testing.assert_equal(_compat.groups_of(back.idata)[name], group)
    new = pd.DataFrame({"cases": [9], "people": [1000], "kind": ["b"]})
    pd.testing.assert_frame_equal(back.score(new), fit.score(new))
    again = back.model.fit(draws=50, chains=2, random_seed=back.settings.seed)
    np.testing.assert_array_equal(again.hyper["beta"], fit.hyper["beta"])


def test_arviz_reads_the_file(saved):
    fit, path = saved
    np.testing.assert_array_equal(az.from_netcdf(path).posterior["lam"], fit.idata.posterior["lam"])


@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_the_pymc_samplers_fits_come_back(sampler, tmp_path):
    model = cs.Model.from_arrays([3, 0, 41, 7], [12, 4, 39, 31], prior="pg")
    fit = model.fit(sampler, draws=30, tune=30, chains=2, cores=1, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    back = cs.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(back.table(), fit.table())
    assert back.verdict == fit.verdict


@pytest.mark.parametrize(
    "ids",
    [
        pd.to_datetime(["2020-01-01", "2020-02-01", "2021-03-01"]),
        pd.Categorical(["b", "a", "c"]),
        [3, 1, 2**60],
        [1.5, 2.5, 0.1],
    ],
    ids=["dates", "categories", "integers", "floats"],
)
def test_ids_keep_their_type(ids, tmp_path):
    frame = pd.DataFrame({"id": ids, "y": [1, 2, 3]})
    fit = cs.Model("y ~ 1", frame, id="id", prior="pg").fit(draws=10, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cs.load(tmp_path / "fit.nc").table(), fit.table())


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_files_of_every_format_open(path):
    """Each format version was saved once under each PyMC, with its table beside it."""
    table = cs.load(path).table()
    expected = pd.read_csv(path.with_suffix(".csv"), dtype={"area": str})
    assert list(table["area"]) == list(expected["area"])
    numbers = expected.select_dtypes("number").columns.drop("year")
    np.testing.assert_allclose(table[numbers], expected[numbers], rtol=1e-3, atol=1e-4)


def test_the_current_format_has_its_files():
    assert len(list(SAVED.glob(f"format{storage.FORMAT_VERSION}_*.nc"))) == 2


def test_damage_is_reported(saved, tmp_path):
    fit, path = saved
    whole, target = path.read_bytes(), tmp_path / "bad.nc"
    at = whole.index(fit.hyper["beta"].tobytes()[:16]) + 3
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for content in (b"", b"area,cases\n", whole[: len(whole) // 2], flipped):
        target.write_bytes(content)
        with pytest.raises(cs.InputError, match="damaged, or is not a saved fit"):
            cs.load(target)
    with pytest.raises(cs.InputError, match="no file"):
        cs.load(tmp_path / "absent.nc")


def test_a_newer_file_asks_for_an_upgrade(saved, tmp_path):
    target = tmp_path / "new.nc"
    target.write_bytes(saved[1].read_bytes())
    with h5py.File(target, "r+") as file:
        file["countshrink"].attrs["format_version"] = storage.FORMAT_VERSION + 1
    with pytest.raises(cs.InputError, match="Upgrade countshrink"):
        cs.load(target)


def test_a_failed_save_leaves_the_old_file(saved, tmp_path, monkeypatch):
    target, write = tmp_path / "fit.nc", xr.Dataset.to_netcdf
    target.write_text("old")

    def fail_midway(self, path, mode, **options):
        if mode == "a":
            raise KeyboardInterrupt
        write(self, path, mode, **options)

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail_midway)
    with pytest.raises(KeyboardInterrupt):
        saved[0].save(target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_change_of_the_defaults_leaves_a_saved_fit_alone(saved, monkeypatch):
    monkeypatch.setitem(cs.IGEH.defaults, "gamma", cs.Hyperprior("Gamma", 1, 1))
    back = cs.load(saved[1])
    assert dataclasses.asdict(back.model.hierarchy.hyper["gamma"])["family"] == "LogUniform"
