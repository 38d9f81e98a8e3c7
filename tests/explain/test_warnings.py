"""What a fit warned of and assumed reaches every reader."""

import html
import io

import openpyxl
import pandas as pd
import pytest
from maps import panel
from reading import counties, marked

import countshrink as cs
from countshrink.cli import main

COLUMNS = "--count y --exposure n --id area --seed 1"
SAID = ["Suppressed counts were fitted as 1 to 9", "Left out row Total", "missing count in row c3"]


@pytest.fixture
def frame():
    frame = marked(counties(), 1, 9)
    total = pd.DataFrame({"area": ["Total"], "y": counties()["y"].sum(), "n": frame["n"].sum()})
    frame.loc[3, "y"] = ""
    return pd.concat([frame, total], ignore_index=True)


def sheet_text(workbook):
    rows = openpyxl.load_workbook(workbook)["about"].values
    return " ".join(str(cell) for row in rows for cell in row)


def test_the_terminal_the_report_and_the_workbook_agree(frame, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("in.csv", index=False)
    assert main(f"fit in.csv {COLUMNS} --out t.xlsx --report r.html --save f.nc".split()) == 0
    terminal, report = capsys.readouterr().err, html.unescape((tmp_path / "r.html").read_text())
    loaded = cs.load("f.nc")
    for text in (
        terminal,
        report,
        sheet_text("t.xlsx"),
        loaded.summary(),
        " ".join(loaded.warnings),
    ):
        assert [phrase for phrase in SAID if phrase not in text] == []


def test_a_report_from_python_has_the_readers_warnings_too(frame, tmp_path):
    text = frame.to_csv(index=False).replace("\nc5,", "\nc5 ,") + "c999,7 (p),9000\n"
    with pytest.warns(cs.CountshrinkWarning) as caught:
        table = cs.read_table(io.BytesIO(text.encode()))
        fit = cs.Model("y ~ 1", table.drop(index=120), exposure="n", id="area").fit(random_seed=1)
    assert fit.warnings == [str(one.message) for one in caught] and len(fit.warnings) == 3
    fit.report(tmp_path / "r.html")
    report = html.unescape((tmp_path / "r.html").read_text())
    assert all(line[:30] in report for line in fit.warnings)


def test_a_range_that_the_user_gave_is_stated_too(frame, tmp_path):
    with pytest.warns(cs.CountshrinkWarning):
        model = cs.Model("y ~ 1", frame, exposure="n", id="area", suppressed="1-9")
    model.fit(random_seed=1).report(tmp_path / "r.html")
    assert "suppressed" in (text := (tmp_path / "r.html").read_text()) and "1 to 9" in text


def test_units_that_repeat_over_years_are_called_so(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel().rename(columns={"id": "county"}).to_csv("in.csv", index=False)
    options = "--count y --exposure people --id county,year --seed 1 --report r.html"
    assert main(f"fit in.csv {options}".split()) == 0
    assert "of 192 county-years have" in capsys.readouterr().err
    assert "192 county-years" in (tmp_path / "r.html").read_text()
