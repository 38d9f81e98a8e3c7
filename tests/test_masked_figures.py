"""No figure beside a masked table gives a masked count away."""

import re

import numpy as np
import pandas as pd
import pytest

import countshrink as cs
from countshrink.cli import main

OPTIONS = "--count cases --exposure people --id area --mask-below 10 --seed 12345 --draws 200"


def frame(levels, last=8):
    """40 rows, of which only the last is masked. ``levels`` ends the column of regions."""
    cases = np.append(np.random.default_rng(1).poisson(60, 39), last)
    region = (["North", "South"] * 20)[: 40 - len(levels)] + levels
    return pd.DataFrame({"area": range(40), "cases": cases, "people": 2e4, "region": region})


@pytest.fixture
def shown(tmp_path, capsys):
    def run(data, *more):
        data.to_csv(path := tmp_path / "in.csv", index=False)
        report = tmp_path / "report.html"
        assert main(["fit", str(path), *OPTIONS.split(), "--report", str(report), *more]) == 0
        return capsys.readouterr().err, re.sub(r"base64,[^\"]*", "", report.read_text())

    return run


@pytest.mark.parametrize("level", ["Island", "West"], ids=["the reference", "another"])
def test_a_level_of_masked_rows_has_its_coefficient_withheld(shown, level):
    terminal, report = shown(frame([level]), "--covariates", "region")
    for text in (terminal, report):
        assert "parameters are withheld" in text
        assert not re.search(r"(against \w+|beta) +-?\d|covariates&?#?\w*;?'? means", text)
    assert "<th>mean</th>" not in report and "<th>r_hat</th>" in report
    assert "12345" in terminal and "12345" not in report


def test_harmless_coefficients_are_shown(shown):
    terminal, report = shown(frame([]), "--covariates", "region")
    assert re.search(r"South against North +\d", terminal) and "<th>mean</th>" in report
    assert "Merge small levels" not in terminal


def test_a_masked_row_that_decides_a_shown_one_is_warned_of(shown):
    terminal, _ = shown(frame(["Island"] * 2), "--covariates", "region")
    assert "The masked count of row 39 can be estimated" in terminal


def test_nothing_says_that_every_masked_count_is_zero(shown):
    for text in shown(frame([]).assign(cases=0)):
        assert "withheld" in text and not re.search("no unit (has|is known)", text, re.I)


def test_lam_is_not_plotted_where_it_gives_a_coefficient():
    model = cs.Model("cases ~ region", frame(["Island"]), exposure="people")
    with pytest.raises(cs.InputError, match="masked counts away"):
        cs.plots.intervals(model.fit(random_seed=1), value="lam", mask_below=10)
