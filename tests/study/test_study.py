import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countshrink as cs
from countshrink import study
from countshrink.cli import main
from countshrink.study import runner
from countshrink.study.replication import score
from countshrink.study.scenarios import Sample

ROOT = Path(__file__).parents[2]
ONE = {"scenarios": {"I": study.SCENARIOS["I"]}, "omegas": [0.1], "sizes": [40]}
ML = {"ML": study.METHODS["ML"]}


def lines(folder):
    path = folder / "replications.jsonl"
    return path.read_text().count("\n") if path.exists() else 0


@pytest.mark.parametrize(("name", "at_one"), [("I", 0), ("II", 0.25), ("III", 0.5), ("IV", 0)])
def test_scenarios_are_the_papers(name, at_one):
    data = study.SCENARIOS[name].sample(20_000, 0.1, np.random.default_rng(1))
    ordinary, outliers = data.lam[~data.outlier], data.lam[data.outlier]
    low, high = stats.gamma(2, scale=0.5).cdf, stats.gamma(14, scale=0.5).cdf
    if name == "IV":
        low, high = stats.uniform(0, 2).cdf, lambda x: 2 * stats.t.cdf(x - 4, 3) - 1
    assert len(outliers) == 2000
    assert np.mean(ordinary == 1) == pytest.approx(at_one, abs=0.015)
    for values, cdf in [
        (ordinary[ordinary != 1], low),
        (outliers, high),
        (data.exposure, stats.uniform(1, 4).cdf),
    ]:
        assert stats.kstest(values, cdf).pvalue > 1e-3


def test_scores_by_hand():
    data = Sample(np.zeros(4), np.ones(4), np.array([8, 2, 1, 0.5]), np.arange(4) < 1)
    found = {
        "rate": [6, 3, 1, 1],
        "rate_lower": [5, 1, 0, 0.6],
        "rate_upper": [7, 4, 2, 1.6],
        "above_1": [True, False, True, True],
        "above_2": [False] * 4,
    }
    assert score(found, data) == pytest.approx(
        {"MSE/ordinary": 1.25 / 3, "MSE/outlier": 4, "MAPE/ordinary": 0.5, "MAPE/outlier": 0.25}
        | {"CP/ordinary": 200 / 3, "CP/outlier": 0, "AL/ordinary": 2, "AL/outlier": 2}
        | {"FDR/above_1": 200 / 3, "power/above_1": 50, "outliers_found/above_1": 100}
        | {"FDR_below/above_1": 100 / 3, "FDR_below/above_2": 0}
        | {"FDR/above_2": 0, "power/above_2": 0, "outliers_found/above_2": 0}
    )


def test_mls_error_and_lists_are_what_theory_says(tmp_path):
    results = study.run(tmp_path, replications=60, methods=ML, workers=1, **ONE)
    cells = results.summary().set_index(["metric", "group"])
    for group, mean in (("ordinary", 1), ("outlier", 7)):
        value, error = cells.loc[("MSE", group), ["value", "mcse"]]
        assert value == pytest.approx(mean * np.log(5) / 4, abs=4 * error)
    each = results.replications.query("metric == 'MSE' and group == 'outlier'")["value"]
    assert error == pytest.approx(stats.sem(each))
    data = study.SCENARIOS["I"].sample(200, 0.1, np.random.default_rng(0))
    flags = ML["ML"](data.y, data.exposure, np.random.default_rng(0))["above_2"]
    p = stats.poisson.sf(data.y - 1, 2 * data.exposure)
    assert flags.any() and (flags == (stats.false_discovery_control(p) <= 0.05)).all()


def test_a_small_study_agrees_with_the_paper_and_fills_the_page(tmp_path, shared, monkeypatch):
    folder, page = tmp_path / "study", tmp_path / "page.md"
    options = ["--scenarios", "III", "--omegas", "0.05", "--sizes", "200", "--workers", "1"]
    options += ["--no-timing", "--methods"]
    assert main(["study", str(folder), *options, "IG,KW,IGEH", "--replications", "2"]) == 0
    assert main(["study", str(folder), *options, "EH,GH,PG,ML", "--replications", "20"]) == 0
    script, tables = ROOT / "benchmarks/study_report.py", shared / "paper/tables.csv"
    compare, paper = runpy.run_path(str(script))["compare"], pd.read_csv(tables)
    summary = pd.read_csv(folder / "summary.csv").query("replications == 20")
    cells = compare(summary, paper).dropna(subset="paper")
    assert len(cells) == 28 and not cells["beyond"].any()
    swapped = paper.replace({"method": {"PG": "GH", "GH": "PG"}})
    assert compare(summary, swapped)["beyond"].sum() >= 6
    page.write_text((ROOT / "docs/study.md").read_text(encoding="utf-8"), encoding="utf-8")
    monkeypatch.setattr(sys, "argv", ["", str(folder), str(tables), "--page", str(page)])
    runpy.run_path(str(script), run_name="__main__")
    text = page.read_text(encoding="utf-8")
    assert "has 40 of the paper's 640 cells" in " ".join(text.split())
    written = pd.read_csv(page.with_suffix(".csv"))
    assert "IGEH less IG" in set(written["method"]) and 69.9 in set(written["paper"])
    coverage = summary.query("method == 'PG' and metric == 'CP' and group == 'outlier'")["value"]
    assert f"| {coverage.item():.1f} |" in text.split("Coverage, outliers")[1].splitlines()[0]


def test_differences_are_paired(tmp_path):
    def raw(y, exposure, rng):
        return pd.DataFrame({"rate": y / exposure})

    results = study.run(tmp_path, replications=5, methods=ML | {"raw": raw}, workers=1, **ONE)
    difference = results.difference("raw", "ML")
    assert len(difference) == 4 and np.allclose(difference[["value", "mcse"]], 0)
    with pytest.raises(cs.InputError, match="no method 'x'"):
        results.difference("x", "ML")


@pytest.mark.thorough
def test_results_depend_on_neither_the_workers_nor_a_lost_one(tmp_path):
    distributed = pytest.importorskip("distributed")
    parent, lost = os.getpid(), tmp_path / "lost"

    def fragile(y, exposure, rng):
        if os.getpid() != parent and lines(tmp_path / "many") and not lost.exists():
            lost.touch()
            os._exit(1)
        time.sleep(0.02)
        return {"rate": rng.gamma(y + 1) / exposure}

    options = ONE | {"replications": 12, "methods": {"PG": study.METHODS["PG"], "f": fragile}}
    alone = study.run(tmp_path / "one", workers=1, **options)
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"
    ) as cluster:
        many = study.run(tmp_path / "many", scheduler=cluster.scheduler_address, **options)
    assert lost.exists()
    pd.testing.assert_frame_equal(many.replications, alone.replications, check_exact=True)


EXTENSION = """
import time
from countshrink.study import Scenario

def slow(y, exposure, rng):
    time.sleep(0.05)
    return {"rate": rng.gamma(y + 1) / exposure}

SCENARIOS = {"flat": Scenario(lambda rng, n: [1.0] * n, lambda rng, n: rng.uniform(3, 4, n))}
METHODS = {"slow": slow}
"""


@pytest.mark.thorough
def test_a_killed_command_resumes_with_a_users_scenario_and_method(tmp_path, capsys):
    pytest.importorskip("distributed")
    (tmp_path / "mine.py").write_text(EXTENSION)
    options = ["--extend", str(tmp_path / "mine.py"), "--scenarios", "flat", "--methods", "slow"]
    options += ["--replications", "30", "--omegas", "0.1", "--sizes", "30"]
    killed, whole = tmp_path / "killed", tmp_path / "whole"
    command = [sys.executable, "-m", "countshrink", "study", str(killed), *options]
    with subprocess.Popen([*command, "--workers", "1"]) as process:
        while lines(killed) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    with (killed / "replications.jsonl").open("a") as file:
        file.write('\n{"m": 30, "scenario": "fl')
    assert 3 <= (done := len(study.Results(killed).fits)) < 30
    assert main(["study", str(killed), *options, "--workers", "2"]) == 0
    assert f"{done} of 30 replications done" in capsys.readouterr().err
    assert lines(killed) == 31
    assert main(["study", str(whole), *options, "--workers", "1"]) == 0
    assert (killed / "summary.csv").read_text() == (whole / "summary.csv").read_text()


def test_without_dask_it_runs_here(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "find_spec", lambda name: None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert len(study.run(tmp_path, replications=2, methods=ML, **ONE).fits) == 2
    with pytest.raises(cs.InputError, match=r"countshrink\[dask\]"):
        study.run(tmp_path, replications=3, methods=ML, workers=2, **ONE)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "another seed"),
        ({"methods": {"ML": "kw"}}, "another method ML"),
        ({"scenarios": {"I": study.SCENARIOS["IV"]}}, "another scenario I"),
        ({"methods": {"x": "nothing"}}, "no prior"),
        ({"methods": {"x": lambda y, exposure, rng: y}}, "Method x, in replication 0.*dict"),
        ({"methods": {"x": lambda y, exposure, rng: {"rate": [1]}}}, "for each unit"),
        ({"scenarios": {"x": study.Scenario(*[lambda rng, n: np.zeros(n)] * 2)}}, "positive"),
        ({"omegas": [5]}, "share"),
        ({"replications": 0}, "whole number"),
    ],
)
def test_refusals(tmp_path, change, message):
    options = ONE | {"replications": 1, "methods": ML, "workers": 1}
    study.run(tmp_path, **options)
    with pytest.raises(cs.InputError, match=message):
        study.run(tmp_path, **options | change)


def test_a_mended_method_may_keep_its_name_until_it_has_results(tmp_path):
    options = ONE | {"replications": 1, "workers": 1}
    with pytest.raises(ZeroDivisionError):
        study.run(tmp_path, methods={"x": lambda y, exposure, rng: 1 / 0}, **options)
    assert len(study.run(tmp_path, methods={"x": "ml"}, **options).fits) == 1


def test_a_folder_of_other_things_is_left_alone(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    assert main(["study", str(tmp_path), "--replications", "1"]) == 2
    assert os.listdir(tmp_path) == ["summary.csv"]


def test_independent_draws_have_an_inefficiency_of_one():
    methods = {name: study.METHODS[name] for name in ("GH", "KW")}
    table = study.time_samplers(methods, [50], draws=2000, repeats=1)
    assert table["method"].tolist() == ["GH"]
    assert table["inefficiency"][0] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_papers_sweep_is_less_efficient_under_eh():
    table = study.time_samplers({"EH": study.METHODS["EH"]}, [200], repeats=1).set_index("sampler")
    assert table["inefficiency"]["gibbs-paper"] > 1.5 * table["inefficiency"]["default"]
