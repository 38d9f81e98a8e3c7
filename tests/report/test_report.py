"""The report and masking, from the library and the command."""

import base64
import html
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countshrink as cs
from countshrink.cli import main
from countshrink.decisions.flags import q_values
from countshrink.explain.nouns import Nouns
from countshrink.report.payload import shortened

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


def embedded(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def data_of(path):
    """The page's first table, under its headings."""
    data = embedded(path)
    sheet = data["sheets"][0]
    ids = {one["name"]: np.array(one["values"], object)[sheet["units"]] for one in data["ids"]}
    return pd.DataFrame(
        ids | {one["name"]: sheet["values"][one["key"]] for one in sheet["columns"]}
    )


@pytest.mark.parametrize("prior", ["kw", "ml", "gh-eb"])
def test_priors_with_no_chains(frame, tmp_path, prior):
    fit = cs.Model("cases ~ 1", frame.drop(5), exposure="people", id="area", prior=prior).fit()
    fit.report(tmp_path / "r.html")
    table, rates = fit.table(), data_of(tmp_path / "r.html").set_index("area")["Rate"]
    assert_allclose(rates[table["area"]], table["rate"], rtol=1e-4)


def test_the_demo_has_a_map(tmp_path):
    assert main(["demo", *SHORT, "-q", "--report", str(tmp_path / "r.html")]) == 0
    text = (tmp_path / "r.html").read_text("utf-8")
    assert (
        len(embedded(tmp_path / "r.html")["map"]["paths"]) == 100 and "Neighbours are alike" in text
    )


def test_masking_hides_every_figure_and_the_order(fit):
    assert "small z" in set(fit.hotspots()["area"])
    table = cs.masked_table(fit, 10, signals=True, fdr=0.05)
    hidden, rest = table[-4:], table[:-4]
    assert hidden["area"].tolist() == ["small w", "small x", "small y", "small z"]
    assert hidden.drop(columns=["area", "note"]).isna().all(axis=None)
    assert set(hidden["note"]) == {"masked"}
    assert rest["note"].iloc[-1].startswith("not fitted")
    # The q-values follow from the visible rows alone, so they say nothing of the others.
    rest = cs.masked_table(fit, 10, fdr=0.05, method="posterior").dropna(subset="count")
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
    images = [base64.b64decode(code).decode() for code in re.findall(r'xml;base64,(.*?)"', text)]
    assert len(images) == 3 and not any("small z" in image for image in images)
    assert text.count("small z") == 1 and "1 to 9" not in text + out
    (sheet,) = embedded(tmp_path / "r.html")["sheets"]
    every = pd.DataFrame(sheet["values"]).drop(columns=["grade", "note"])
    assert every.shape[1] > len(sheet["columns"]) and every[small].isna().all(axis=None)
    book = base64.b64decode(re.search(r'stream;base64,(.*?)"', text)[1])
    book = pd.read_excel(io.BytesIO(book), engine="openpyxl").set_index("area")
    assert book.filter(like="small", axis=0).drop(columns="note").isna().all(axis=None)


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
        ("--noun county", "needs --report"),
        ("--count people", "--count takes one value, and was given 'cases' and 'people'"),
        ("--out a.csv --out b.csv", "--out takes one value"),
    ],
)
def test_refusals_come_before_the_fit(command, monkeypatch, options, message):
    monkeypatch.setattr(cs.Model, "fit", None)
    status, out, err = command(*options.split())
    assert (status, out) == (2, "") and message in err


def text_of(path, section):
    page = re.search(
        rf'<(section|details) id="{section}">(.*?)</\1>', path.read_text("utf-8"), re.S
    )
    return html.unescape(re.sub(r"<[^>]*>", " ", page[2]))


def test_the_opening_names_every_flag_with_its_count_and_how_sure_it_is(tmp_path):
    counties = cs.datasets.nc_sids(geometry=True)
    model = cs.Model(
        "deaths74 ~ 1", counties.drop(columns="geometry"), exposure="births74", id="county"
    )
    fit = model.fit(draws=400, random_seed=1)
    fit.report(path := tmp_path / "r.html", places=counties, per=1000, nouns={"count": "deaths"})
    warning, clearly, probably = re.split(
        "Clearly above:|Probably above:", text_of(path, "finding")
    )
    assert warning.index("Neighbours are alike") < warning.index("of 100 counties are flagged")
    assert "range includes the baseline" in probably
    for row in fit.hotspots().itertuples():
        assert f"{row.county}  {row.count:.0f} deaths" in (
            clearly if row.rr_lower > 1 else probably
        )
    rate = 1000 * (fit.table()["baseline_count"] / counties["births74"])[0]
    assert f"{rate:#.3g} deaths per 1,000 births74" in text_of(path, "baseline")
    page = path.read_text("utf-8").split("<body>")[1].split("<script")[0]
    pictures = (base64.b64decode(code).decode() for code in re.findall(r'xml;base64,(.*?)"', page))
    (sheet,) = embedded(path)["sheets"]
    words = re.sub(r"<[^>]*>", " ", page + "".join(pictures))
    words += " ".join(re.findall(r': "(.*?)"', json.dumps([sheet["charts"], sheet["layers"]])))
    assert not re.search(r"\b[Uu]nits?\b|0\.0019|deaths74|e\+1\d", words)
    defined = set(re.findall("<dt>(.*?)</dt>", html.unescape(page)))
    assert set(data_of(path).columns[1:]) | {"IGEH", "R-hat", "ESS", "PIT", "Moran's I"} <= defined
    assert '<details id="technical">' in page


def test_covariates_get_a_sentence_and_each_row_its_own_baseline(frame, tmp_path):
    rows = frame[8:].assign(kind=["town", "city"] * 26, income=np.arange(52) * 700.0)
    rows["cases"] *= 1 + 2 * (rows["kind"] == "town")
    model = cs.Model("cases ~ kind + income", rows, exposure="people", id="area", prior="pg")
    fit = model.fit(draws=200, random_seed=1)
    fit.report(path := tmp_path / "r.html", per=1000)
    said, ratio = text_of(path, "covariates"), fit.effects()["rate_ratio"][0]
    assert f"comparing town against city, the rate is {ratio:.2f} times as high" in said
    assert re.search("income is higher by 10,000, .* the link is not clear", said)
    assert "compared with areas like it in kind, income" in text_of(path, "baseline")
    table = data_of(path)
    assert_allclose(table["Own baseline"] * table["Times baseline"], table["Rate"], rtol=3e-4)


@pytest.mark.parametrize(
    ("ids", "one", "many"),
    [
        (["County Code"], "county", "counties"),
        (["state", "townName"], "town", "towns"),
        (["branch_id"], "branch", "branches"),
        (["GEOID"], "row", "rows"),
        (["drug", "event"], "pair", "pairs"),
    ],
)
def test_nouns_follow_the_ids(ids, one, many):
    assert Nouns.guessed(ids, mapped=False) == Nouns(one, many)


def test_a_name_keeps_the_word_that_the_report_replaces(frame, tmp_path):
    rows = frame[8:].assign(area=[f"Care unit {k}" for k in range(52)], cases=[900] + [40] * 51)
    fit = cs.Model("cases ~ 1", rows, exposure="people", id="area", prior="ml").fit(baseline=0.003)
    fit.report(path := tmp_path / "r.html", nouns="office,offices of ours")
    text = path.read_text("utf-8")
    assert "52 offices of ours" in text and "Care office" not in text
    assert "Care unit 0" in text_of(path, "finding")
    with pytest.raises(cs.InputError, match="roles are"):
        fit.report(path, nouns={"place": "town"})


def test_a_shortened_figure_rounds_as_the_whole_one_does():
    rng = np.random.default_rng(0)
    values = np.append(10 ** rng.uniform(-4, 7, 20_000), [12.249999, 0.0124999, 1234567.4])
    short = shortened(values, 5)
    for written in ("#.3g", ".0f"):
        assert [format(v, written) for v in short] == [format(v, written) for v in values]
    assert_allclose(short, values, rtol=5e-5)
    assert np.median([len(repr(value)) for value in short.tolist()]) < 9
