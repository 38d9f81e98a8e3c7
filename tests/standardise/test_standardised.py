"""Standardised rates, indirect and direct."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countshrink as cs
from countshrink.cli import main

pytestmark = pytest.mark.filterwarnings("error::countshrink.CountshrinkWarning")

AGES, RATES = ["0-39", "40-64", "65+"], np.array([2e-4, 1e-3, 6e-3])
WEIGHTS = np.array([0.569682, 0.303932, 0.126386])
READ = {"exposure": "people", "id": "town", "strata": "age"}


def towns(count=80, seed=0):
    """Rows by town and age, and each town's true direct rate. Their age curves differ."""
    rng = np.random.default_rng(seed)
    people = np.ceil(rng.lognormal(9, 0.8, (count, 1)) * rng.dirichlet([6, 4, 2], count))
    rates = RATES * rng.lognormal(0, 0.2, (count, 1)) * rng.lognormal(0, 0.2, (count, 3))
    rows = {"town": np.repeat([f"t{k}" for k in range(count)], 3), "age": AGES * count}
    rows |= {"cases": rng.poisson(rates * people).ravel(), "people": people.ravel()}
    return pd.DataFrame(rows), rates @ WEIGHTS


def fitted(rows, formula="cases ~ 1", **options):
    return cs.Model(formula, rows, **READ | options).fit(random_seed=1)


@pytest.fixture(scope="module")
def direct():
    return fitted(towns()[0], standard="us2000")


@pytest.fixture(scope="module")
def indirect():
    return fitted(towns()[0])


def test_indirect_rates_are_the_ratios_times_the_crude_rate(indirect):
    rows, table = towns()[0], indirect.table(per=100_000)
    units = cs.expected_from_strata(rows, "cases", "people", id="town", strata="age")
    plain = cs.Model("cases ~ 1", units, expected="expected", id="town").fit(random_seed=1)
    with pytest.warns(cs.CountshrinkWarning, match="multiplies a ratio"):
        ratios = plain.table(per=100_000)
    pd.testing.assert_frame_equal(table[ratios.columns], ratios)
    crude = rows["cases"].sum() / rows["people"].sum()
    for name, ratio in (
        ("std_rate", "rate"),
        ("std_lower", "rate_lower"),
        ("std_upper", "rate_upper"),
    ):
        assert_allclose(table[name], crude * ratios[ratio])
    assert table["population"].equals(units["people"]) and "direct_rate" not in table
    assert f"{crude * 1e5:.0f} cases per 100,000 people" in indirect.summary().splitlines()[1]
    assert "ratio of cases to expected" in plain.summary() and len(plain.table(per=100))


def test_a_reference_population_brings_its_own_crude_rate():
    rows, reference = (
        towns()[0],
        pd.DataFrame({"age": AGES, "cases": [1, 2, 6], "people": [5e3, 2e3, 1e3]}),
    )
    table = fitted(rows, reference_rates=reference, prior="ml").table()
    assert_allclose(table["std_rate"], table["count"] / table["exposure"] * 9 / 8000)
    table = fitted(rows, reference_rates=dict(zip(AGES, RATES, strict=True)), prior="ml").table()
    applied = table["exposure"].sum() / rows["people"].sum()
    assert_allclose(table["std_rate"], table["rate"] * applied)


def test_pennsylvanias_rates(shared):
    path, options = shared / "data/penn_lung_strata.csv", {"exposure": "population", "id": "county"}
    known = pd.read_csv(shared / "reference/penn_direct.csv", index_col="county")
    for standard in (shared / "data/penn_standard.csv", "us2000"):
        model = cs.Model("cases ~ 1", path, strata="age", standard=standard, prior="ml", **options)
        table = model.fit().table().set_index("county").loc[known.index]
        assert_allclose(table[["direct_rate", "direct_lower", "direct_upper"]], known, rtol=1e-7)
    fit = cs.Model("cases ~ 1", path, strata=["race", "gender", "age"], **options).fit(
        random_seed=1
    )
    assert fit.table(per=1e5).set_index("county")["std_rate"]["philadelphia"] == pytest.approx(
        96, abs=1
    )


def test_where_the_standard_is_a_units_own_people_its_interval_is_garwoods():
    rows = pd.DataFrame(
        {"town": [*"aabb"], "age": ["y", "o"] * 2, "cases": [3, 4, 0, 0], "people": [300, 100] * 2}
    )
    table = fitted(rows, standard={"y": 3, "o": 1}, prior="ml").table(ci_prob=0.9)
    assert_allclose(table["direct_rate"], [7 / 400, 0])
    assert_allclose(table["direct_lower"], [stats.gamma.ppf(0.05, 7) / 400, 0])
    assert_allclose(table["direct_upper"], stats.gamma.ppf(0.95, [8, 1]) / 400)
    assert_allclose(table["std_rate"], table["direct_rate"])


def test_the_effective_count_is_the_designs_and_the_table_keeps_the_real_one(direct):
    rows, table, data = towns()[0], direct.table(), direct.result.data
    y, people = (rows[name].to_numpy().reshape(-1, 3) for name in ("cases", "people"))
    pooled = y.sum(0) / people.sum(0)
    exposure = WEIGHTS @ pooled / (WEIGHTS**2 * pooled / people).sum(1)
    assert_allclose(table["direct_rate"], y / people @ WEIGHTS)
    assert_allclose(data.lower, exposure * table["direct_rate"])
    assert_allclose(data.exposure, exposure * (WEIGHTS @ pooled))
    assert_allclose(table[["count", "baseline_count"]].T, [y.sum(1), people @ pooled])
    excess = direct.excess()
    assert excess["excess"].between(excess["excess_lower"], excess["excess_upper"]).all()
    assert direct.check().passed


def test_shrunk_direct_rates_err_less_and_cover_where_age_curves_differ():
    rows, truth = towns(1000, seed=1)
    table = (
        cs.Model("cases ~ 1", rows, standard="us2000", **READ).fit(draws=300, random_seed=1).table()
    )
    errors = table[["std_rate", "direct_rate"]].sub(truth, axis=0).pow(2).mean()
    assert errors["std_rate"] < 0.5 * errors["direct_rate"]
    assert ((table["std_lower"] < truth) & (truth < table["std_upper"])).mean() > 0.93


def test_suppressed_missing_and_absent_strata():
    rows = towns()[0].astype({"cases": object})
    rows.loc[0, "cases"], rows.loc[3, "cases"] = "Suppressed", None
    with pytest.warns(cs.CountshrinkWarning) as caught:
        fit = fitted(rows.drop(index=8), standard="us2000", suppressed="1-9")
    assert any("no 'people' in row t2" in str(warning.message) for warning in caught)
    table = fit.table()[:4]
    assert table["direct_rate"].isna().tolist() == [True, True, True, False]
    assert table["std_rate"].isna().tolist() == [False, True, False, False]
    assert table["note"][0].startswith("censored") and fit.result.data.censored[0]
    assert 0.5 < table["relative_risk"][2] < 2


@pytest.mark.parametrize("name", ["direct", "indirect"])
def test_saving_and_scoring(name, request, tmp_path):
    fit, rows = request.getfixturevalue(name), towns()[0]
    fit.save(tmp_path / "fit.nc")
    loaded, table = cs.load(tmp_path / "fit.nc"), fit.table(interval="exact")
    pd.testing.assert_frame_equal(loaded.table(interval="exact"), table)
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.score(rows[:30]), fit.table()[:10], rtol=1e-3)
    with pytest.raises(cs.InputError, match="no rate for 'age' of row 65-99"):
        loaded.score(rows.replace("65+", "65-99"))
    units = cs.expected_from_strata(rows, "cases", "people", id="town", strata="age")
    if name == "indirect":
        pd.testing.assert_frame_equal(loaded.score(units), fit.table(), rtol=1e-3)
    else:
        with pytest.raises(cs.InputError, match="need the columns 'age', 'people'"):
            loaded.score(units)


def test_masking_goes_by_the_real_count(direct):
    table = cs.masked_table(direct, 10, fdr=0.05)
    small = direct.table()["count"] < 10
    assert (table["note"] == "masked").equals(small)
    assert table[small].drop(columns=["town", "note"]).isna().all(axis=None)


def test_plots_and_the_report_lead_with_the_rate(direct, tmp_path):
    label, table = "Standardised cases per 1,000 people", direct.table(per=1000)
    ax = cs.plots.intervals(direct, per=1000, top=1)
    assert ax.get_xlabel().startswith(label)
    assert ax.lines[0].get_xdata() == pytest.approx(
        [table["std_rate"][table["std_lower"].idxmax()]]
    )
    ax = cs.plots.shrinkage(direct, per=1000, fdr=None)
    assert ax.get_ylabel() == label
    assert_allclose(ax.collections[0].get_offsets(), table[["direct_rate", "std_rate"]])
    places = table[["town"]].assign(x=np.arange(80), y=np.arange(80) % 9)
    assert cs.plots.map(direct, places, xy=("x", "y"), per=1000).child_axes[0].get_ylabel() == label
    plt.close("all")
    direct.report(tmp_path / "report.html", per=1000)
    page = (tmp_path / "report.html").read_text()
    assert "<h1>Standardised rates of cases per 1,000 people" in page and '"Ratio"' not in page
    assert page.index('"Standardised rate"') < page.index('"Times baseline"')


def test_direct_rates_over_time_and_by_group():
    rows = pd.concat([towns(12, seed)[0].assign(year=2000 + seed) for seed in range(3)])
    options = {**READ, "standard": "us2000"}
    apart = cs.fit_groups("cases ~ 1", rows, by="year", prior="ml", **options).table()
    with pytest.warns(cs.CountshrinkWarning, match="Not converged"):
        fit = cs.Model("cases ~ 1", rows, time="year", **options).fit(draws=50, tune=50, chains=1)
    assert_allclose(fit.table()["direct_rate"], apart["direct_rate"])
    assert fit.forecast()["exposure"].tolist() == fit.table()["exposure"][-12:].tolist()


def test_events_that_are_not_rare_are_warned_of_with_strata():
    rows = towns()[0].assign(cases=lambda rows: rows["people"] * 15 // 100)
    with pytest.warns(cs.CountshrinkWarning, match="not rare: 15%.* --trials people"):
        cs.Model("cases ~ 1", rows, **READ)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("cases ~ 1", {"strata": (), "standard": "us2000"}, "need --strata"),
        ("cases ~ 1", {"id": None}, "needs --id"),
        ("cases ~ 1", {"exposure": None, "expected": "people"}, "people at risk"),
        ("cases ~ 1", {"standard": "us2000", "reference_rates": {}}, "one of them"),
        ("cases ~ 1", {"standard": "us2000", "truncated": 1}, "--suppressed"),
        ("cases ~ x", {}, "'x' differs between the rows of one unit"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.Model(formula, towns()[0].assign(x=np.arange(240)), **READ | options)


def test_the_command_leads_with_the_rate(tmp_path, capsys):
    rows = towns()[0]
    rows.loc[:2, "cases"] = np.ceil(5 * RATES * rows["people"][:3]).astype(int)
    rows.to_csv(tmp_path / "in.csv", index=False)
    command = f"fit {tmp_path}/in.csv --count cases --exposure people --id town --strata age "
    command += f"--standard us2000 --per 100000 --seed 1 --save {tmp_path}/fit.nc"
    assert main(f"{command} -o {tmp_path}/a.csv".split()) == 0
    said, table = capsys.readouterr().err, pd.read_csv(tmp_path / "a.csv")
    first = next(line for line in said.splitlines() if line.startswith("  t0 ")).split()
    assert first[1:4] == [f"{table[name][0]:.0f}" for name in ("count", "direct_rate", "std_rate")]
    assert "warning" not in said and "US 2000 standard" in said
    assert (
        main(f"score {tmp_path}/fit.nc {tmp_path}/in.csv --per 100000 -o {tmp_path}/b.csv".split())
        == 0
    )
    assert_allclose(pd.read_csv(tmp_path / "b.csv")["std_rate"], table["std_rate"], rtol=1e-3)
