"""Saved fits open whole, and damaged ones are refused."""

import dataclasses
import warnings
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from zoo import log_normal, log_student

import countshrink as cs
from countshrink.common import compat
from countshrink.data.placing.periods import Calendar
from countshrink.io.saved import writing
from countshrink.io.saved.format import FORMAT_VERSION
from countshrink.io.saved.migrations import migrated

SAVED = Path(__file__).parents[1] / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


def example(sampler="auto"):
    """The fit that the files in tests/saved hold, up to format 3."""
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


def example_with_effects():
    """The fit that those of formats 4 to 7 hold."""
    months = pd.to_datetime(["2020-01-31", "2020-02-29", "2020-05-31"])
    frame = pd.MultiIndex.from_product(
        [["01", "02", "Århus", "04"], months], names=["area", "month"]
    )
    frame = frame.to_frame(index=False).assign(
        cases=[3, 0, 4, "<5", 7, None, 41, 38, 55, 12, 9, 14], people=1000, kind=[*"ab"] * 6
    )
    pairs = {"01": ["02"], "02": ["01", "Århus"], "Århus": ["02"], "04": []}
    options = {"exposure": "people", "id": "area", "time": "month", "spatial": pairs}
    return cs.Model("cases ~ (1 | kind)", frame, **options).fit(draws=100, chains=2, random_seed=1)


def example_of_patients():
    """The fit that those of format 8 hold."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"area": np.repeat(["01", "02", "Århus", "04"], 12)})
    rows = rows.assign(age=rng.integers(50, 90, 48), died=rng.integers(0, 2, 48))
    model = cs.Model("died ~ age", rows, trials=1, id="area", case_mix=True)
    return model.fit(draws=50, chains=2, random_seed=1)


def example_of_quarters():
    """The fit that columns/format7_quarters.nc holds, with a season, a step and a surge."""
    quarters = pd.period_range("2018", periods=16, freq="Q").astype(str)
    rows = pd.MultiIndex.from_product([range(12), quarters], names=["area", "quarter"])
    rows = rows.to_frame(index=False)
    mean = np.tile([40, 60, 50, 30], 48) * np.where(
        rows.eval("area == 0 and quarter > '2020'"), 3, 1
    )
    mean *= np.where(rows.eval("area > 6 and quarter == '2019Q2'"), 3, 1)
    rows["cases"] = np.random.default_rng(0).poisson(mean)
    model = cs.Model("cases ~ 1", rows, id="area", time="quarter")
    return model.fit(draws=50, chains=2, random_seed=1)


def examples_with_more_columns():
    """The fits that those in tests/saved/columns hold: a standard's, and margins'."""
    rows = pd.MultiIndex.from_product([["01", "02", "Århus"], ["0-39", "40-64", "65+"]])
    rows = rows.to_frame(index=False, name=["area", "age"])
    rows = rows.assign(cases=[1, 4, 9, 0, 7, 30, 2, 3, 12], people=[9000, 5000, 2000] * 3)
    cells = cs.expected_from_margins(rows, "cases", id=["area", "age"])
    models = {
        "direct": cs.Model(
            "cases ~ 1", rows, exposure="people", id="area", strata="age", standard="us2000"
        ),
        "margins": cs.Model("cases ~ 1", cells, expected="expected", id=["area", "age"]),
    }
    return {name: model.fit(draws=50, chains=2, random_seed=1) for name, model in models.items()}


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
    for name, group in compat.groups_of(fit.idata).items():
        xr.testing.assert_equal(compat.groups_of(back.idata)[name], group)
    new = pd.DataFrame({"cases": [9], "people": [1000], "kind": ["b"]})
    pd.testing.assert_frame_equal(back.score(new), fit.score(new))
    again = back.model.fit(draws=50, chains=2, random_seed=back.settings.seed)
    np.testing.assert_array_equal(again.hyper["beta"], fit.hyper["beta"])


def test_arviz_reads_the_file(saved):
    fit, path = saved
    np.testing.assert_array_equal(az.from_netcdf(path).posterior["lam"], fit.idata.posterior["lam"])


@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
@pytest.mark.thorough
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
    numbers = expected.select_dtypes("number").columns.drop(["year", "note"], errors="ignore")
    if "smooth_rr" in table:  # Its rates are 200 fresh draws, whose median errs by a tenth of a sd.
        gaps = (table["rate_median"] - expected["rate_median"]) / expected["rate_sd"]
        assert gaps.abs().max() < 0.5 and len(cs.load(path).forecast()) == 4
        numbers = ["count", "exposure", "smooth_rr"]
        # Before format 5, the typical rate was the prior's median.
        close = 0.05 if path.stem < "format5" else 1e-3
        np.testing.assert_allclose(table["baseline_count"], expected["baseline_count"], rtol=close)
    np.testing.assert_allclose(table[numbers], expected[numbers], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("name", "column"), [("direct", "direct_upper"), ("margins", "ror")])
def test_files_keep_their_standard_and_their_margins(name, column):
    path = SAVED / "columns" / f"format4_{name}.nc"
    expected = pd.read_csv(path.with_suffix(".csv")).dropna(axis=1, how="all")
    expected = expected.select_dtypes("number")
    assert column in expected
    table = cs.load(path).signals().sort_index()
    np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-3, atol=1e-6)


def test_a_file_keeps_its_season_step_and_surge():
    path = SAVED / "columns" / "format7_quarters.nc"
    fit, expected = cs.load(path), pd.read_csv(path.with_suffix(".csv"))
    assert {"season_sigma", "step_sigma", "surge_sigma"} <= set(fit.hyper)
    columns = ["smooth_rr", "usual"]
    np.testing.assert_allclose(fit.alerts(None)[columns], expected[columns], rtol=1e-2)


def test_effects_from_before_jumps_stay_normal():
    def terms(number):
        return cs.load(SAVED / f"format{number}_pymc6.nc").result.data.effects.terms

    assert any(term.jumps for term in terms(7)) and not any(term.jumps for term in terms(6))


def test_a_map_in_pieces_from_before_they_had_levels(tmp_path):
    """The fit is `example_with_effects`, with "04" joined to "Århus" in place of "02"."""
    path = SAVED / "columns" / "format4_pieces.nc"
    fit, expected = cs.load(path), pd.read_csv(path.with_suffix(".csv"))
    np.testing.assert_allclose(fit.table()["smooth_rr"], expected["smooth_rr"], rtol=1e-4)
    gaps = (fit.table()["rate_median"] - expected["rate_median"]) / expected["rate_sd"]
    assert gaps.abs().max() < 0.5 and len(fit.forecast()) == 4
    fit.save(tmp_path / "again.nc")
    assert "piece_sigma" not in fit.summary() == cs.load(tmp_path / "again.nc").summary()


@pytest.mark.parametrize(
    "reader, scale, step, labels",
    [
        ("spans", "numbers", 1, ["1999/00", "2001/02"]),
        ("iso", "months", 1, ["2020-12", "2021-02"]),
        ("packed days", "days", 1, [20201231, 20210102]),
        ("packed months", "months", 1, [202012, 202102]),
        ("packed weeks", "days", 7, [202052, 202101]),
        ("weeks", "days", 7, ["2020-W52", "2021-W01"]),
        ("short months", "months", 1, ["Dec 2020", "Feb 2021"]),
        ("long months", "months", 1, ["December 2020", "February 2021"]),
        ("month first", "days", 1, ["12/31/2020", "1/2/2021"]),
        ("day first", "days", 1, ["31.12.2020", "2.1.2021"]),
        ("month names", "numbers", 1, ["Jan", "March"]),
        ("numbered", "numbers", 1, ["week 9", "week 11"]),
    ],
)
def test_periods_of_earlier_formats_keep_their_gaps(reader, scale, step, labels):
    then = {"name": "when", "scale": scale, "reader": reader, "step": step, "order": []}
    now = migrated({"structure": {"calendar": then}}, 5)["structure"]["calendar"]
    assert np.diff(Calendar(**now).positions(pd.DataFrame({"when": labels}))) == pytest.approx([2])


def test_the_current_format_has_its_files():
    assert len(list(SAVED.glob(f"format{FORMAT_VERSION}_*.nc"))) == 2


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
        file["countshrink"].attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(cs.InputError, match="Upgrade countshrink"):
        cs.load(target)


def test_a_failed_save_leaves_the_old_file(saved, tmp_path, monkeypatch):
    target = tmp_path / "fit.nc"
    target.write_text("old")

    def fail_midway(path, content):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "write_bytes", fail_midway)
    with pytest.raises(KeyboardInterrupt):
        saved[0].save(target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_change_of_the_defaults_leaves_a_saved_fit_alone(saved, monkeypatch):
    monkeypatch.setitem(cs.IGEH.defaults, "gamma", cs.Hyperprior("Gamma", 1, 1))
    back = cs.load(saved[1])
    assert dataclasses.asdict(back.model.hierarchy.hyper["gamma"])["family"] == "InverseGamma"
    released = cs.load(SAVED / "format1_pymc6.nc").model.hierarchy
    assert released.hyper["gamma"] == cs.Hyperprior("LogUniform", 0.5, 1e6)


def changed(source, target, group, name):
    """A copy in which the first value of one variable differs."""
    target.write_bytes(source.read_bytes())
    with h5py.File(target, "r+") as file:
        variable = file[group][name]
        first = (0,) * variable.ndim
        variable[first] = "other" if variable.dtype == object else variable[first] + 1
    return target


@pytest.mark.parametrize(
    "where", ["log_likelihood y", "sample_stats lp", "observed_data y", "posterior unit"]
)
def test_damage_in_any_group_is_reported(saved, tmp_path, where):
    with pytest.raises(cs.InputError, match="damaged"):
        cs.load(changed(saved[1], tmp_path / "bad.nc", *where.split()))


def test_a_group_added_later_is_no_damage(saved, tmp_path):
    (target := tmp_path / "more.nc").write_bytes(saved[1].read_bytes())
    xr.Dataset({"x": ("k", [1.0])}).to_netcdf(target, "a", group="prior", engine="h5netcdf")
    assert cs.load(target).idata["prior"]["x"] == 1


def test_format_1s_log_likelihood_is_checked_and_mended(tmp_path):
    source = SAVED / "format1_pymc5.nc"
    with warnings.catch_warnings():
        warnings.simplefilter("error", cs.CountshrinkWarning)
        sound = cs.load(source).idata["log_likelihood"]["y"].values
    with pytest.warns(cs.CountshrinkWarning, match="computed again"):
        mended = cs.load(changed(source, tmp_path / "bad.nc", "log_likelihood", "y"))
    np.testing.assert_allclose(mended.idata["log_likelihood"]["y"].values, sound, atol=1e-6)


def test_a_broken_library_is_not_blamed_on_the_file(saved, monkeypatch):
    def broken(*args, **kwargs):
        raise ValueError("numpy.dtype size changed")

    monkeypatch.setattr(h5py.File, "__init__", broken)
    with pytest.raises(ImportError, match=r"h5py .* does not work here \(numpy.dtype"):
        cs.load(saved[1])


def student(power=1.0, **hyperpriors):
    hyperpriors = hyperpriors or {"nu": log_normal(4)}
    return cs.CustomPrior(lambda t, p, xp: power * log_student(t, p, xp), **hyperpriors)


@pytest.mark.parametrize("version", [1, 2])
def test_a_custom_prior_must_have_the_saved_density(tmp_path, version):
    """The released code saved custom/format1.nc from this model."""
    path = SAVED / "custom/format1.nc"
    if version == 2:
        model = cs.Model.from_arrays([3, 0, 41, 7], [12, 4, 39, 31], prior=student())
        model.fit(draws=20, chains=2, random_seed=1).save(path := tmp_path / "fit.nc")
    assert list(cs.load(path, prior=student()).table()["count"]) == [3, 0, 41, 7]
    for other in (student(1.05), student(nu=log_normal(4), extra=1.0)):
        with pytest.raises(cs.InputError, match="another density"):
            cs.load(path, prior=other)


def test_a_hyperprior_that_only_pymc_has_is_needed_only_to_fit_again(tmp_path, interpreted):
    def prior(scale):
        return cs.PG(alpha=pm.Weibull.dist(2, scale))

    fit, path = cs.Model.from_arrays([3, 0, 41], prior=prior(3)).fit(draws=50), tmp_path / "fit.nc"
    fit.save(path)
    back = cs.load(path)
    pd.testing.assert_frame_equal(back.table(), fit.table())
    assert "alpha ~ Weibull(2, 3)" in repr(back.model)
    for use in (back.model.fit, back.model.pymc):
        with pytest.raises(cs.InputError, match=r"cs.load\(path, prior="):
            use()
    again = cs.load(path, prior=prior(3)).model.fit(draws=50, random_seed=fit.settings.seed)
    np.testing.assert_array_equal(again.hyper["alpha"], fit.hyper["alpha"])
    with pytest.raises(cs.InputError, match=r"passed has Weibull\(2, 4\)"):
        cs.load(path, prior=prior(4))


@pytest.mark.parametrize("kind", ["auto", "gibbs", "effects", "gh-eb", "kw", "ml"])
def test_a_compact_file_loads_with_the_same_results(tmp_path, kind):
    counts, short = np.arange(40) % 9, {"draws": 50, "chains": 2, "cores": 1, "random_seed": 1}
    if kind == "effects":
        fit = example_with_effects()
    elif kind in ("auto", "gibbs"):
        fit = cs.Model.from_arrays(counts).fit(kind, **short)
    else:
        fit = cs.Model.from_arrays(counts, prior=kind).fit(**short)
    fit.save(path := tmp_path / "fit.nc", compact=True)
    assert "lam" not in xr.load_dataset(path, group="posterior")
    loaded = cs.load(path)
    pd.testing.assert_frame_equal(loaded.table(), fit.table())
    pd.testing.assert_frame_equal(loaded.diagnostics(), fit.diagnostics(), check_index_type=False)
    assert loaded.verdict == fit.verdict
    again, first = (one.idata.posterior["lam"].values for one in (loaded, fit))
    assert again.shape == first.shape and (kind == "gibbs" or (again == first).all())


def test_rates_that_equal_lam_are_stored_once(tmp_path):
    fit = cs.Model("y ~ 1", {"y": np.arange(400) % 9}).fit(draws=250, random_seed=1)
    fit.save(path := tmp_path / "fit.nc")
    rates = fit.idata.posterior["rate"]
    assert path.stat().st_size < 3.3 * rates.nbytes  # The others are log_u and the likelihood.
    for read in (az.from_netcdf(path), cs.load(path).idata):
        xr.testing.assert_equal(read.posterior["rate"], rates)
        xr.testing.assert_equal(read.posterior["lam"].rename("rate"), rates)


def test_a_large_file_mentions_the_compact_one(tmp_path, monkeypatch):
    fit = example()
    monkeypatch.setattr(writing, "_LARGE", 10_000)
    with pytest.warns(cs.CountshrinkWarning, match="give --compact .in Python, compact=True"):
        fit.save(tmp_path / "whole.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("error", cs.CountshrinkWarning)
        fit.save(tmp_path / "compact.nc", compact=True)
