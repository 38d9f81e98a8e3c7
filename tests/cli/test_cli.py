"""The command, end to end. Most tests run it in this process."""

import io
import os
import re
import signal
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose
from reading import INPUTS

import countshrink as cs
from countshrink.cli import main
from countshrink.models.registry import PRIORS

COLUMNS = ["--count", "cases", "--exposure", "population", "--id", "area"]
SHORT = ["--seed", "1", "--draws", "200", "--chains", "2", "--cores", "1"]
RATES = ["rate", "rate_median", "rate_sd", "rate_lower", "rate_upper"]
SMALL = (
    "area,cases,population,x\n01,3,1200,1\n02,0,450,4\n03,12,5200,2\n04,41,3900,3\n05,5,2600,2\n"
)


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out), dtype={"area": str, "note": str})

    @property
    def warnings(self):
        """Those about the data: a run this short may also be warned of."""
        lines = self.err.splitlines()
        return [line for line in lines if line.startswith("warning:") and "onverge" not in line]


@pytest.fixture
def run(capsys):
    def command(*args):
        return Result(main([str(arg) for arg in args]), *capsys.readouterr())

    return command


@pytest.fixture
def awkward(run):
    return lambda name, *more: run("fit", INPUTS / name, *COLUMNS, *SHORT, *more)


@pytest.fixture
def clean(awkward, _kept={}):  # noqa: B006
    if not _kept:
        _kept["result"] = awkward("clean.csv")
    return _kept["result"]


@pytest.fixture
def small(tmp_path):
    (tmp_path / "in.csv").write_text(SMALL)
    return tmp_path / "in.csv"


def test_clean(clean):
    table = clean.table
    assert list(table) == [
        *("area", "count", "exposure", "raw_rate", *RATES),
        *("relative_risk", "prob_exceed", "q_value", "hotspot"),
        *("baseline_count", "rr_median", "rr_lower", "rr_upper", "grade", "note"),
    ]
    assert list(table["area"]) == [f"0{k}" for k in range(1001, 1016, 2)]
    assert clean.out.splitlines()[1].startswith("01001,3,1200,0.0025,")
    assert list(table["area"][table["hotspot"]]) == ["01009"]
    assert table["rate"][4] > 0.8 * table["raw_rate"][4]
    assert "onverge" in clean.err and "01009" in clean.err and not clean.warnings


@pytest.mark.parametrize(
    "name, warning",
    [
        ("whole_floats.csv", None),
        ("excel_german.csv", None),
        ("footnotes.tsv", None),
        ("hidden_rows.tsv", None),
        ("total_row.csv", "Left out row Total"),
    ],
)
def test_the_same_table_as_clean(awkward, clean, name, warning):
    result = awkward(name)
    assert result.out == clean.out
    assert [warning in line for line in result.warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    "name, options, extra",
    [
        ("zero_exposure.csv", [], ["01017"]),
        ("missing_count.csv", [], ["01017", "01019"]),
        ("events_without_exposure.csv", ["--skip-zero-exposure"], ["01017"]),
    ],
)
def test_unfitted_rows_stay(awkward, clean, name, options, extra):
    result = awkward(name, *options)
    assert result.out.startswith(clean.out)
    rest = result.table[8:]
    assert list(rest["area"]) == extra
    assert rest["rate"].isna().all() and rest["note"].notna().all() and not rest["hotspot"].any()
    assert len(result.warnings) == 1


@pytest.mark.parametrize(
    "name, options, words",
    [
        ("events_without_exposure.csv", [], ["01017", "--skip-zero-exposure"]),
        ("fractional.csv", [], ["01007", "--fractional"]),
        ("negative_code.csv", [], ["01003", "code for missing", "--missing -999"]),
        ("log_exposure.csv", [], ["logarithm", "--offset"]),
        ("repeated_id.csv", [], ["01005", "--sum-repeats"]),
        ("collinear.csv", ["--covariates", "urban,rural"], ["'urban'", "'rural'"]),
        ("absent.csv", [], ["absent.csv"]),
        ("clean.csv", ["--covariates", "populaton"], ["Did you mean 'population'"]),
        ("clean.csv", ["--prior", "other"], ["other", "igeh"]),
        ("clean.csv", ["--sampler", "other"], ["other", "gibbs"]),
        ("clean.csv", ["--fdr", "5"], ["--fdr", "between 0 and 1"]),
        ("clean.csv", ["--per", "nan"], ["--per"]),
        ("clean.csv", ["--expected", "population"], ["--expected", "--exposure"]),
        ("clean.csv", ["--comparator", "x"], ["--margins"]),
    ],
)
def test_refusals(awkward, name, options, words):
    result = awkward(name, *options)
    assert (result.status, result.out) == (2, "")
    assert result.err.startswith("error: ") and "in Python" not in result.err
    assert all(word in result.err for word in words), result.err


def test_the_options_that_refusals_name(awkward, run):
    assert awkward("fractional.csv", "--fractional", "round").table["count"][3] == 5
    assert awkward("negative_code.csv", "--missing", "-999").table["rate"].isna().sum() == 1
    summed = awkward("repeated_id.csv", "--sum-repeats").table
    assert (len(summed), summed["count"][2], summed["exposure"][2]) == (8, 16, 7100)
    path = INPUTS / "log_exposure.csv"
    logged = run("fit", path, "--count", "cases", "--offset", "population", *SHORT).table
    assert logged["exposure"][0] == pytest.approx(np.exp(-0.511))
    assert list(logged["unit"]) == list(range(1, 9))


def test_suppressed(awkward):
    result = awkward("suppressed.csv")
    assert result.status == 2 and "row 01019" in result.err and "--suppressed 1-9" in result.err
    result = awkward("suppressed.csv", "--suppressed", "1-9")
    assert "0 to 4" in result.table["note"][8] and result.table["rate"][8] > 0
    assert 1 < result.table["rate"][9] * 700 < 9 and not result.warnings


@pytest.mark.parametrize("prior", PRIORS)
class TestUnderEveryPrior:
    def test_ranges(self, awkward, prior):
        result = awkward("count_ranges.csv", "--prior", prior)
        table = result.table[8:]
        assert list(table["note"]) == ["censored: 1 to 9", "censored: 10 to 50"]
        means = table["rate"] * table["exposure"]
        assert 1 < means[8] < 9 and 10 < means[9] < 50

    def test_all_zero(self, awkward, prior):
        result = awkward("all_zero.csv", "--prior", prior)
        assert np.isfinite(result.table[["rate", "rate_upper"]]).all(axis=None)
        assert not result.table["hotspot"].any()
        assert sum("prior decides the scale" in line for line in result.warnings) == 1

    def test_huge_count(self, awkward, prior):
        table = awkward("huge_count.csv", "--prior", prior).table
        assert table["rate"][8] == pytest.approx(2_050_000, rel=1e-6)
        assert (abs(table["rate"] - table["raw_rate"])[:8] < 0.005).all()

    def test_no_spread(self, awkward, prior):
        table = awkward("no_spread.csv", "--prior", prior).table
        assert_allclose(table["rate"], 0.02, rtol=0.1)
        assert not table["hotspot"].any()


def test_georgia(run, shared):
    columns = [
        "--count",
        "deaths",
        "--exposure",
        "at_risk",
        "--id",
        "county",
        "--suppressed",
        "1-9",
    ]
    table = run("fit", shared / "data/georgia_mortality.csv", *columns, *SHORT).table
    assert list(table["county"][table["note"].notna()]) == ["Echols", "Taliaferro", "Webster"]
    assert table["rate"].notna().all()


def test_new_york(run, shared):
    path = shared / "data/ny_leukemia.csv"
    command = ["fit", path, *COLUMNS[:4], "--id", "tract", *SHORT]
    assert run(*command).status == 2
    table = run(*command, "--fractional", "keep").table
    assert_allclose(table["count"], pd.read_csv(path)["cases"])
    assert table["rate"] @ table["exposure"] == pytest.approx(table["count"].sum(), rel=0.05)


def test_pennsylvania(run, shared):
    path = shared / "data/penn_lung_strata.csv"
    command = ["fit", path, *COLUMNS[:4], "--id", "county", *SHORT]
    table = run(*command, "--strata", "race,gender,age").table.set_index("county")
    assert len(table) == 67 and table["hotspot"]["philadelphia"]
    assert table["exposure"].sum() == pytest.approx(table["count"].sum())
    by_sex = run(*command, "--strata", "race,age", "--by", "gender").table
    sums = by_sex.groupby("gender")[["count", "exposure"]].sum()
    assert len(by_sex) == 134
    assert_allclose(sums["exposure"], sums["count"])


def test_faers(run, shared):
    path = shared / "data/faers_gadolinium.csv"
    options = ["--id", "drug,event", "--margins", "--comparator", "Other_drugs", "--signals"]
    table = run("fit", path, "--count", "reports", *options, *SHORT).table
    assert list(table)[:2] == ["drug", "event"] and len(table) == 7 * 1328
    assert table["eb05"].dropna().is_monotonic_decreasing
    assert table["hotspot"][table["event"] == "NEPHROGENIC SYSTEMIC FIBROSIS"].sum() >= 5


def test_options_of_the_table(run, small):
    def table(*options):
        return run("fit", small, *COLUMNS, *SHORT, *options).table

    plain, scaled = table(), table("--per", "1000", "--ci-prob", "0.5", "--min-count", "50")
    assert_allclose(scaled["rate"], 1000 * plain["rate"], rtol=1e-6)
    assert (scaled["rate_upper"] < 1000 * plain["rate_upper"]).all()
    assert not scaled["hotspot"].any()
    low = table(
        "--baseline", "0.01", "--direction", "low", "--threshold", "0.9", "--interval", "hdi"
    )
    assert_allclose(low["relative_risk"], plain["rate"] / 0.01, rtol=1e-6)
    assert low["hotspot"][2] and not low["hotspot"][3]
    assert (low["rate_upper"] - low["rate_lower"] < plain["rate_upper"] - plain["rate_lower"])[1]


def test_groups_on_a_scheduler(run, tmp_path):
    distributed = pytest.importorskip("distributed")
    frame = pd.read_csv(io.StringIO(SMALL), dtype={"area": str})
    years = pd.concat([frame.assign(year="2020"), frame.assign(year="2021", cases=frame["x"])])
    years.sort_values("area", kind="stable").to_csv(tmp_path / "in.csv", index=False)
    command = ["fit", tmp_path / "in.csv", *COLUMNS, *SHORT, "--by", "year", "--prior", "pg"]
    here = run(*command)
    assert list(here.table["year"]) == [2020, 2021] * 5
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        assert run(*command, "--scheduler", cluster.scheduler_address).out == here.out
        assert cluster.scheduler.n_tasks == 2


def test_a_name_is_never_evaluated(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "x` + {open('ran', 'w')} + `x"
    frame = pd.read_csv(io.StringIO(SMALL)).rename(columns={"x": name})
    frame.assign(kind=list("ababa")).to_csv("in.csv", index=False)
    options = ["--covariates", name, "--covariates", "kind", "--save", "fit.nc"]
    assert run("fit", "in.csv", *COLUMNS, *SHORT, *options).status == 0
    assert cs.load("fit.nc").model.counts.covariates == (name, "kind[T.b]")
    assert run("score", "fit.nc", "in.csv").status == 0
    assert sorted(os.listdir()) == ["fit.nc", "in.csv"]


def test_score(run, small, tmp_path, monkeypatch):
    saved = tmp_path / "fit.nc"
    fitted = run("fit", small, *COLUMNS, *SHORT, "--covariates", "x", "--save", saved).table
    monkeypatch.setattr(sys, "stdin", io.StringIO("X;Area;Cases;Population\n3;04;41;3.900,0\n"))
    scored = run("score", saved, "-").table
    assert list(scored["area"]) == ["04"]
    assert_allclose(scored[RATES].iloc[0], fitted[RATES].iloc[3], rtol=0.01)
    assert run("score", small, small).status == 2


def test_outputs_are_checked_before_the_fit(run, small, tmp_path, monkeypatch):
    monkeypatch.setattr(cs.Model, "fit", lambda *_, **__: pytest.fail("the fit started"))
    for options in [
        ["--out", small],
        ["--save", small],
        ["--out", tmp_path / "no/out.csv"],
        ["--out", tmp_path / "out.docx"],
        ["--out", tmp_path / "out.geojson"],
        ["--out", tmp_path / "same", "--save", tmp_path / "same"],
    ]:
        assert run("fit", small, *COLUMNS, *options).status == 2
    assert list(tmp_path.iterdir()) == [small] and small.read_text() == SMALL


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "parquet"])
def test_a_map_keeps_each_unit_with_its_shape(run, tmp_path, suffix):
    geopandas = pytest.importorskip("geopandas")
    frame = pd.read_csv(io.StringIO(SMALL), dtype={"area": str})
    points = geopandas.points_from_xy(frame["cases"], frame["x"], crs=4326)
    geopandas.GeoDataFrame(frame, geometry=points).to_file(tmp_path / "in.gpkg")
    out, columns = tmp_path / f"out.{suffix}", COLUMNS[: 4 if suffix == "gpkg" else 6]
    result = run("fit", tmp_path / "in.gpkg", *columns, *SHORT, "--signals", "--out", out)
    assert (result.status, result.out, result.warnings) == (0, "", [])
    shapes = cs.read_table(out)
    assert shapes["count"][0] == 41 and list(shapes.geometry.x) == list(shapes["count"])


def test_truncation_is_not_advised_once_it_is_given(run, tmp_path):
    path = tmp_path / "in.csv"
    path.write_text(SMALL.replace("02,0,", "02,4,") + '"---"\n"Show Zero Values: False"\n')
    assert "only counts from 1," in run("fit", path, *COLUMNS, *SHORT).warnings[0]
    assert run("fit", path, *COLUMNS, *SHORT, "--truncated", "1").warnings == []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cs.Model("cases ~ 1", path, exposure="population", truncated=1)


def test_demo(run):
    result = run("demo", "--quiet")
    table = result.table.set_index("county")
    assert len(table) == 100 and table["hotspot"]["Anson"]
    assert "Hotspots" not in result.err and "Fit of" not in result.err


def process(*args, code=None):
    start = ["-c", code] if code else ["-m", "countshrink"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([sys.executable, *start, *map(str, args)], **pipes)


def test_help_imports_nothing_heavy():
    code = "import sys, countshrink.cli as c; c.main(); sys.exit('numpy' in sys.modules)"
    child = process("fit", "--help", code=code)
    assert b"examples:" in child.communicate()[0] and child.returncode == 0


def test_standard_input_and_a_closed_pipe():
    with process("fit", "-", *COLUMNS, *SHORT) as child:
        child.stdout.close()
        child.stdin.write(SMALL.encode("utf-16"))
        child.stdin.close()
        said = child.stderr.read()
    assert child.returncode == 0
    assert b"Hotspots" in said and b"Traceback" not in said and b"Broken" not in said


# Stands for a compilation: a call that never returns to Python, here with a file half-written.
STUCK = """
import hashlib, signal, sys
from countshrink import cli
from countshrink.cli import demo
from countshrink.io.files import atomic

def run(args):
    with atomic(args.out) as path:
        path.write_text("half")
        print("busy", flush=True)
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests may run under nohup.
demo.run = run
sys.exit(cli.main())
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_ctrl_c_stops_compiled_code_and_leaves_nothing(tmp_path, number):
    (out := tmp_path / "out.csv").write_text("old")
    with process("demo", "--out", out, code=STUCK) as child:
        try:
            assert child.stdout.readline() == b"busy\n"
            child.send_signal(number)
            assert child.communicate(timeout=60) == (b"", b"Interrupted.\n")
        finally:
            child.kill()
    assert child.returncode == 128 + number
    assert list(tmp_path.iterdir()) == [out] and out.read_text() == "old"


@pytest.mark.thorough
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_processes_that_fit_groups_end_with_the_command(tmp_path, number):
    rows = pd.DataFrame({"y": np.arange(20_000) % 13, "g": np.arange(20_000) // 40})
    rows.to_csv(path := tmp_path / "groups.csv", index=False)
    with process("fit", path, "--count", "y", "--by", "g", "--cores", "2", "-q") as child:
        try:
            while len(workers := _busy_children(child.pid)) < 2:
                assert child.poll() is None
                time.sleep(0.2)
            child.send_signal(number)
            child.wait()
            said = child.communicate(timeout=60)[1].decode()
        finally:
            child.kill()
    assert re.sub(r"Compiling.*\n", "", said) == "Interrupted.\n" * (number == signal.SIGINT)
    _, alive = psutil.wait_procs(workers, timeout=1)
    assert all(one.status() == psutil.STATUS_ZOMBIE for one in alive)


def _busy_children(pid):
    return [one for one in psutil.Process(pid).children() if one.cpu_times().user > 0.5]


# No file may pass 20 kB once the fit is made.
FULL = """
import resource, sys
from countshrink import Fit, cli

def save(*arguments, save=Fit.save, **options):
    sys.dont_write_bytecode = True  # Python would cache a cut-off module, for later processes.
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
    save(*arguments, **options)

Fit.save = save
sys.exit(cli.main())
"""


def test_a_save_that_cannot_be_written_is_one_line_and_leaves_nothing(tmp_path):
    options = [*COLUMNS, "--seed", "1", "-q", "--save", tmp_path / "fit.nc"]
    with process("fit", INPUTS / "clean.csv", *options, code=FULL) as child:
        said = child.communicate(timeout=300)[1].decode()
    assert said == f"error: Cannot write {tmp_path / 'fit.nc'}: File too large.\n"
    assert child.returncode == 1 and not list(tmp_path.iterdir())


def test_ctrl_c_leaves_no_half_written_sheet(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    sheet = "import openpyxl; openpyxl.Workbook(write_only=True).create_sheet().append([1])"
    code = STUCK.replace('path.write_text("half")', sheet)
    with process("demo", "--out", tmp_path / "out.xlsx", code=code) as child:
        try:
            assert child.stdout.readline() == b"busy\n"
            assert list(tmp_path.glob("openpyxl*"))
            child.send_signal(signal.SIGINT)
            child.communicate(timeout=60)
        finally:
            child.kill()
    assert not list(tmp_path.iterdir())
