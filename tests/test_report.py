"""The report and masking, from the library, the command and a browser."""

import base64
import io
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countshrink as cs
from countshrink.cli import main
from countshrink.decisions.flags import q_values

pytestmark = pytest.mark.filterwarnings("ignore:Not converged", "ignore:Left out")
ODD = ["<b>x</b>", "</script><!-- y", r"$\frac$ & 新宿"]
COLUMNS = ["--count", "cases", "--exposure", "people", "--id", "area"]
SHORT = ["--prior", "pg", "--seed", "1", "--draws", "200", "--chains", "2", "--cores", "1"]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    people = rng.integers(8000, 20000, 60)
    cases = rng.poisson(people * 0.003).astype(object)
    cases[:8], people[3:7] = [300, 250, 200, 9, 0, "1-9", 4, None], [137, 911, 613, 777]
    areas = [*ODD, "small z", "small y", "small x", "small w", *(f"a{k}" for k in range(53))]
    return pd.DataFrame({"area": areas, "cases": cases, "people": people, "half": [0, 1] * 30})


@pytest.fixture(scope="module")
def fit(frame):
    model = cs.Model("cases ~ 1", frame, exposure="people", id="area")
    return model.fit(draws=200, chains=2, cores=1, random_seed=1)


@pytest.fixture
def command(frame, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("in.csv", index=False)
    return lambda *more: (main(["fit", "in.csv", *COLUMNS, *SHORT, *more]), *capsys.readouterr())


def data_of(path):
    text = re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"), re.S)[1]
    return pd.DataFrame({column["name"]: column["values"] for column in json.loads(text)})


def test_in_a_browser(fit, tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on PATH")
    from playwright.sync_api import sync_playwright

    path = tmp_path / "report.html"
    fit.report(path, title=ODD[0], per=1000)
    requests, errors = [], []
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        page = playwright.chromium.launch(executable_path=chromium, args=flags).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(path.as_uri())
        ids = page.locator("#units td:first-child")
        surest = fit.hotspots().sort_values("rr_lower", ascending=False)["area"].tolist()
        assert set(ODD) <= set(surest) and ids.all_inner_texts()[: len(surest)] == surest
        assert page.inner_text("h1") == ODD[0]
        assert page.locator("b").count() == 0
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 7
        assert page.inner_text(".headline").startswith(f"{len(fit.hotspots())} of 59 units")
        page.click("#next")
        assert page.inner_text("#status") == "26 to 50 of 60"
        page.get_by_role("button", name="cases").click()
        assert ids.all_inner_texts()[:3] == ODD
        page.get_by_role("button", name="cases").click()
        assert ids.all_inner_texts()[:3] == ["small y", "small w", "small z"]
        page.fill("#search", "<B>")
        assert ids.all_inner_texts() == ODD[:1]
        page.fill("#search", "")
        page.check("#flagged")
        assert set(ids.all_inner_texts()) == set(fit.hotspots()["area"])
    assert not errors
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


@pytest.mark.parametrize("prior", ["kw", "ml", "gh-eb"])
def test_priors_with_no_chains(frame, tmp_path, prior):
    fit = cs.Model("cases ~ 1", frame.drop(5), exposure="people", id="area", prior=prior).fit()
    fit.report(tmp_path / "r.html")
    table, rates = fit.table(), data_of(tmp_path / "r.html").set_index("area")["Rate"]
    assert_allclose(rates[table["area"]], table["rate"], rtol=1e-4)


def test_the_demo_has_a_map(tmp_path):
    assert main(["demo", *SHORT, "-q", "--report", str(tmp_path / "r.html")]) == 0
    text = (tmp_path / "r.html").read_text("utf-8")
    assert 'alt="Relative risk"' in text and "Neighbours are alike" in text


def test_masking_hides_every_figure_and_the_order(fit):
    assert "small z" in set(fit.hotspots()["area"])
    table = cs.masked_table(fit, 10, signals=True, fdr=0.05)
    hidden, rest = table[-4:], table[:-4]
    assert hidden["area"].tolist() == ["small w", "small x", "small y", "small z"]
    assert hidden.drop(columns=["area", "note"]).isna().all(axis=None)
    assert set(hidden["note"]) == {"masked"}
    assert rest["note"].iloc[-1].startswith("not fitted")
    # The q-values follow from the visible rows alone, so they say nothing of the others.
    assert_allclose(rest["q_value"], q_values(rest["prob_exceed"].to_numpy()))


def test_one_masked_row_is_warned_of(frame):
    fit = cs.Model("cases ~ 1", frame[:4], exposure="people", prior="ml").fit(baseline=0.003)
    with pytest.warns(cs.CountshrinkWarning, match="Only one row"):
        cs.masked_table(fit, 10)


def test_the_command_masks_the_table_the_summary_and_the_report(command, tmp_path):
    status, out, err = command("--mask-below", "10", "--report", "r.html")
    assert status == 0 and "small" not in err
    text = (tmp_path / "r.html").read_text("utf-8")
    for table in (pd.read_csv(io.StringIO(out)), data_of(tmp_path / "r.html")):
        small, ordinary = (table["area"].str.startswith(start) for start in ("small", "a"))
        assert small.sum() == 4 and (table.isna() | table.eq(""))[small].iloc[:, 1:-1].all(
            axis=None
        )
        counted = ordinary & (table["area"] != "a0")
        assert counted.any() and table[counted].iloc[:, 1:4].notna().all(axis=None)
    images = [base64.b64decode(code).decode() for code in re.findall(r'base64,(.*?)"', text)]
    assert len(images) == 3 and not any("small z" in image for image in images)
    assert text.count("small z") == 1 and "1 to 9" not in text + out


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
def test_masking_by_group(command, name):
    assert command("--mask-below", "10", "--by", "half", "--out", name)[0] == 0
    table = cs.read_table(name)
    assert (
        table.loc[table["note"] == "masked", "area"].str.startswith("small").tolist() == [True] * 4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--report no/r.html", "no folder"),
        ("--report r.csv", "must end in .html"),
        ("--report r.html --by half", "--by"),
        ("--mask-below 10 --save f.nc", "every count"),
        ("--mask-below 10 --baseline pooled", "sum of the masked"),
    ],
)
def test_refusals_come_before_the_fit(command, monkeypatch, options, message):
    monkeypatch.setattr(cs.Model, "fit", None)
    status, out, err = command(*options.split())
    assert (status, out) == (2, "") and message in err


def test_a_pooled_baseline_cannot_be_masked(frame):
    fit = cs.Model("cases ~ 1", frame.drop(5), exposure="people", prior="ml").fit()
    with pytest.raises(cs.InputError, match="pooled"):
        cs.masked_table(fit, 10)
