"""Covariates' rate ratios, and what covariates do to the baseline."""

import numpy as np
import pandas as pd
import pytest

import countshrink as cs
from countshrink.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


@pytest.fixture(scope="module")
def data():
    """The rate rises by a tenth for each 10,000 of income, and is twice as high in the north."""
    rng, region = np.random.default_rng(0), np.array(["east", "north", "west"] * 60)
    income = rng.normal(50_000, 8000, 180).round()
    y = rng.poisson(40 * 1.1 ** (income / 10_000) * np.where(region == "north", 2, 1))
    return pd.DataFrame(
        {"y": y, "e": 60.0, "income": income, "region": region, "year": 2001 + np.arange(180) % 2}
    )


def test_ratios_are_per_step_or_against_the_reference_level(data):
    fit = cs.Model("y ~ income + region", data, expected="e").fit(draws=400, random_seed=1)
    table = fit.effects({"Income": 10_000}, ci_prob=0.99)
    assert table["comparison"].tolist() == ["per 10,000", "north against east", "west against east"]
    assert (table["ratio_lower"] < [1.1, 2, 1]).all() and (table["ratio_upper"] > [1.1, 2, 1]).all()
    assert (table["ratio_upper"] / table["ratio_lower"]).max() < 1.15
    draws = np.exp(fit.hyper["coef"][..., 0])
    assert fit.effects()["rate_ratio"][0] == pytest.approx(np.median(draws), rel=1e-9)
    assert table["ratio_lower"][0] == pytest.approx(np.quantile(draws, 0.005) ** 10_000)
    lines = [" ".join(line.split()) for line in fit.summary().splitlines()]
    assert any(
        line.startswith(f"income, per 10,000 {table['rate_ratio'][0]:.2f} ") for line in lines
    )
    assert "and not with its expected count" in fit.summary()
    fixed = fit.model.fit(draws=50, baseline=1, random_seed=1)
    assert "not with its expected" not in fixed.summary()
    for step, message in [
        ({"region": 1}, "not 'region'. Those are 'income'"),
        ({"income": 0}, "positive"),
        (5, "step="),
    ]:
        with pytest.raises(cs.InputError, match=message):
            fit.effects(step)


@pytest.mark.parametrize(
    "terms, comparisons",
    [
        ("1", []),
        ("C(year) + log(income)", ["2002 against 2001", "per 1"]),
        ("C(region, Treatment('west'))", ["east against west", "north against west"]),
        (
            "C(region, Sum)",
            [f"{name} against the mean of all levels" for name in ("east", "north")],
        ),
        ("poly(income, 2)", ["one part of its term, with no meaning alone"] * 2),
        (
            "scale(income) * C(year)",
            [
                "per 1, with C(year) at its reference",
                "2002 against 2001, with scale(income) at 0",
                "an interaction, which multiplies its parts' ratios",
            ],
        ),
    ],
)
def test_each_term_says_what_it_compares(data, terms, comparisons):
    table = cs.Model(f"y ~ {terms}", data, expected="e", prior="ml").fit().effects()
    assert sorted(table["comparison"]) == sorted(comparisons) and table["ratio_lower"].isna().all()


def test_the_command_takes_a_step(data, tmp_path, capsys):
    data.to_csv(tmp_path / "in.csv", index=False)
    command = f"fit {tmp_path}/in.csv --count y --expected e --covariates income --draws 100"
    assert main(f"{command} --step income=5000".split()) == 0
    said = capsys.readouterr().err
    assert "income, per 5,000" in said and "give --baseline 1." in said
    assert main(f"{command} --step incme=5".split()) == 2 and "'income'" in capsys.readouterr().err


def test_the_report_takes_the_commands_step(data, tmp_path):
    data.to_csv(tmp_path / "in.csv", index=False)
    command = f"fit {tmp_path}/in.csv --count y --expected e --covariates income --draws 100"
    options = f"--seed 1 --step Income=2500 --report {tmp_path}/page.html"
    assert main(f"{command} {options}".split()) == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Where income is higher by 2,500" in page and "income, per 2,500" in page
