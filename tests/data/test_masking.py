"""Tables that differ only in masked counts give the same output, wherever it is read."""

import base64
import io
import re
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from maps import grid_pairs
from reading import INPUTS
from seeding import seeded

import countshrink as cs
from countshrink.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

COLUMNS = "--count cases --exposure population --id area --mask-below 10"
SHORT = "--seed 1 --draws 40 --tune 30 --chains 1"
SMALL = [0, 3, 4, 9, 17, 23]
#: Each of the six small units has two rows, whose sum is under 10.
HIDDEN = st.lists(st.integers(0, 4), min_size=12, max_size=12)


def table(hidden):
    """24 areas with two rows each. The last area is alone in its region."""
    rng = np.random.default_rng(0)
    population = rng.integers(15_000, 40_000, (24, 2))
    population[SMALL] //= 12
    cases = rng.poisson(population * [0.002, 0.003] * rng.lognormal(0, 0.2, (24, 1)))
    cases[SMALL] = np.reshape(hidden, (6, 2))
    units = {
        "area": [f"u{k}" for k in range(24)],
        "region": [*["North", "South"] * 11, "North", "Isle"],
    }
    rows = pd.DataFrame(units).merge(pd.DataFrame({"age": ["0-64", "65+"]}), "cross")
    rows["year"] = np.tile([2020, 2021], 24)
    return rows.assign(cases=cases.ravel(), population=population.ravel())


def unpacked(workbook):
    """A workbook's parts, less the time at which it was written."""
    with zipfile.ZipFile(io.BytesIO(workbook)) as parts:
        return [parts.read(name) for name in parts.namelist() if "docProps" not in name]


def page(path):
    text, link = path.read_text("utf-8"), r'(?<=stream;base64,)[^"]*'
    return re.sub(link, "", text), [unpacked(base64.b64decode(b)) for b in re.findall(link, text)]


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid_pairs(6, 4).to_csv("pairs.csv", index=False)

    def run(frame, options):
        """All that the command prints and writes."""
        frame.to_csv("in.csv", index=False)
        assert main(f"fit in.csv {COLUMNS} {SHORT} {options}".split()) == 0
        out, err = capsys.readouterr()
        files = [page(path) for path in Path().glob("*.html")]
        files += [unpacked(path.read_bytes()) for path in Path().glob("*.xlsx")]
        return out, re.sub(r"Compiling.*\n", "", err), files

    return run


@pytest.mark.parametrize(
    "options",
    [
        "--sum-repeats --covariates region --report r.html",
        "--sum-repeats --prior kw --signals",
        "--sum-repeats --prior ml --out t.xlsx",
        "--sum-repeats --prior gh-eb --covariates region",
        "--sum-repeats --prior eh --hyperpriors paper --method exact --interval exact",
        "--strata age --out t.xlsx",
        "--strata age --standard esp2013",
        "--time year --spatial pairs.csv --group region --report r.html",
        "--time year --units",
        "--time year --rollup region --by-period --report r.html",
        "--by year --out t.xlsx",
    ],
)
@pytest.mark.thorough
def test_the_command_shows_nothing_of_masked_counts(command, options):
    first = command(table([0] * 12), options)

    @seeded(2)
    @given(HIDDEN.filter(any))
    def same(hidden):
        assert command(table(hidden), options) == first

    same()
    shown = table([0] * 12)
    shown.loc[2, "cases"] += 1
    assert command(shown, options) != first


def drawn(plot, *arguments, **options):
    figure = plot(*arguments, **options).figure
    figure.canvas.draw()
    pixels = bytes(figure.canvas.buffer_rgba())
    plt.close(figure)
    return pixels


def from_python(hidden, prior, path):
    """What a fit of the true counts shows when each call is asked to mask them."""
    options = {"exposure": "population", "id": "area", "strata": "age", "prior": prior}
    fit = cs.Model("cases ~ region", table(hidden), **options).fit(
        draws=40, chains=1, random_seed=1
    )
    fit.report(path, mask_below=10)
    plots = [cs.plots.funnel, cs.plots.shrinkage, cs.plots.intervals]
    pictures = [drawn(plot, fit, mask_below=10) for plot in plots]
    pictures.append(drawn(cs.plots.intervals, fit, value="lam", mask_below=10))
    return cs.masked_table(fit, 10, fdr=0.05).to_csv(), page(path), pictures


@pytest.mark.parametrize("prior", ["igeh", "kw"])
def test_python_shows_nothing_of_masked_counts(prior, tmp_path):
    first = from_python([0] * 12, prior, tmp_path / "r.html")

    @seeded(1)
    @given(HIDDEN.filter(any))
    def same(hidden):
        assert from_python(hidden, prior, tmp_path / "r.html") == first

    same()


def test_a_masked_model_is_the_model_of_the_ranges():
    rows, options = table([2] * 12), {"exposure": "population", "id": ["area", "year"]}
    ranges = rows.assign(cases=rows["cases"].astype(str).mask(rows["cases"] < 10, "<10"))
    told = cs.Model("cases ~ 1", ranges, **options).fit(draws=50, random_seed=1).table()
    fit = cs.Model("cases ~ 1", rows, mask_below=10, **options).fit(draws=50, random_seed=1)
    shown = (rows["cases"] >= 10).to_numpy()
    pd.testing.assert_frame_equal(fit.table()[shown], told[shown], check_dtype=False)
    assert fit.table()[~shown].iloc[:, 2:-1].isna().all(axis=None)
    later = cs.Model("cases ~ 1", rows, **options).fit(draws=50, random_seed=1)
    pd.testing.assert_frame_equal(cs.masked_table(later, 10), fit.table())


@pytest.mark.parametrize(
    ("name", "options"), [("sparse_masked", ""), ("alone_in_level", "--covariates region")]
)
def test_sparse_tables_and_lone_levels(command, name, options):
    rows = pd.read_csv(INPUTS / f"{name}.csv")
    zeros = rows.assign(cases=rows["cases"].mask(rows["cases"] < 10, 0))
    assert command(rows, options) == command(zeros, options)


def test_a_sum_beside_a_masked_part_is_masked_too(command):
    rows = pd.read_csv(INPUTS / "both_beside_masked.csv")
    output = command(rows, "--by sex")
    shown = pd.read_csv(io.StringIO(output[0])).pivot(index="area", columns="sex", values="count")
    gaps = shown[["Male", "Female"]].isna().any(axis=1)
    assert 5 < gaps.sum() < 35 and shown["Both"].isna().equals(gaps)

    wide = rows.pivot(index="area", columns="sex", values="cases")
    for sex in ("Male", "Female"):
        wide[sex] = wide[sex].mask(wide[sex] < 10, 9 - wide[sex])
    wide["Both"] = wide["Male"] + wide["Female"]
    other = rows.assign(cases=[wide.at[row.area, row.sex] for row in rows.itertuples()])
    assert command(other, "--by sex") == output


def test_findings_are_shown_and_a_saved_fit_stays_masked(command):
    options = "--time year --spatial pairs.csv --save fit.nc"
    _, said, _ = command(table([3] * 12), options)
    assert all(f"\n{name}" in said for name in ("Clusters: ", "Trend: ", "Alerts: ", "Forecast"))
    fit = cs.load("fit.nc")
    assert fit.model.counts.lower[:2].tolist() == [0, 0] and fit.table()["note"][0] == "masked"
    assert fit.score(table([1] * 12)).loc[0, ["count", "rate"]].isna().all()


def test_what_cannot_be_masked_is_refused():
    rows = table([1] * 12)
    units = cs.expected_from_strata(rows, "cases", "population", id="area", strata="age")
    with pytest.raises(cs.InputError, match="pooled from these same counts"):
        cs.Model("cases ~ 1", units, expected="expected", mask_below=10)
    model = cs.Model(
        "cases ~ 1", INPUTS / "sparse_masked.csv", exposure="population", mask_below=10
    )
    with pytest.raises(cs.InputError, match="needs the total count"):
        model.fit(baseline="pooled")
