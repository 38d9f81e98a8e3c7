"""Lists and intervals that hold whatever the prior, and the grades of flags."""

import numpy as np
import pandas as pd
import pytest
from maps import panel
from scipy import stats

import countshrink as cs
from countshrink.cli import main
from countshrink.decisions import exact_intervals
from countshrink.decisions.exact_intervals import Gammas, mean_intervals
from countshrink.study.scenarios import SCENARIOS

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

SHORT = {"draws": 200, "chains": 2, "random_seed": 1}
COUNTS = np.arange(900.0)


def population(*parts):
    """Weights, shapes and means, with a wide gamma beside them as in a fit."""
    return Gammas(*map(np.array, zip(*parts, (0.03, 0.03, 1e14), strict=True)))


POPULATIONS = {
    "ordinary": population((0.97, 4, 3)),
    "narrow": population((0.97, 1e5, 40)),
    "two modes": population((0.8, 300, 20), (0.17, 300, 60)),
    "sparse": population((0.97, 0.05, 0.01)),
}


def intervals(gammas, y, truncated=0):
    return mean_intervals(y, y, np.ones(len(y)), gammas, truncated, 0.95)


def chances(means, truncated):
    table = stats.poisson.pmf(COUNTS[truncated:], means[:, None])
    return table / table.sum(1, keepdims=True)


def least_coverage(gammas, truncated=0):
    """The coverage is summed exactly, and is least just outside the intervals' ends."""
    lower, upper = intervals(gammas, COUNTS[truncated:], truncated)
    means = np.concatenate([lower * (1 - 1e-6), upper * (1 + 1e-6)])
    means = means[(means > 0) & (means < 500)]
    inside = (lower <= means[:, None]) & (means[:, None] <= upper)
    return (chances(means, truncated) * inside).sum(1).min()


@pytest.mark.parametrize("truncated", [0, 5])
@pytest.mark.parametrize("name", POPULATIONS)
def test_every_mean_is_covered(name, truncated):
    assert 0.95 - 1e-6 <= least_coverage(POPULATIONS[name], truncated) < 0.951


def test_coverage_fails_if_the_rival_tail_is_forgotten(monkeypatch):
    p_value = exact_intervals._End.p_value
    monkeypatch.setattr(
        exact_intervals._End, "p_value", lambda end, steps, at: p_value(end, steps + 1e4, at)
    )
    assert least_coverage(POPULATIONS["ordinary"]) < 0.92


@pytest.mark.parametrize("truncated", [0, 5])
@pytest.mark.parametrize("name", POPULATIONS)
def test_the_ends_are_those_of_the_tests_done_one_by_one(name, truncated):
    gammas, y = POPULATIONS[name], COUNTS[truncated:]
    parts = stats.nbinom.pmf(
        y[:, None], gammas.shapes, gammas.shapes / (gammas.shapes + gammas.means)
    )

    def accepted(means):
        """Whether each mean accepts each of the first counts."""
        order = np.argsort(stats.poisson.logpmf(y, means[:, None]) - np.log(parts @ gammas.weights))
        p_values = np.take_along_axis(chances(means, truncated), order, 1).cumsum(1)
        return np.take_along_axis(p_values, order.argsort(), 1)[:, :120] > 0.05

    lower, upper = intervals(gammas, y[:120], truncated)
    assert lower[0] == 0
    # The means just inside the ends accept, and none beyond them does.
    assert accepted(upper * (1 - 1e-7)).diagonal().all()
    assert accepted(lower[1:] * (1 + 1e-7)).diagonal(1).all()
    means = np.geomspace(1e-3, 200, 2000)
    assert not accepted(means)[(means[:, None] < lower) | (means[:, None] > upper)].any()


def test_huge_counts_take_the_same_work_and_have_normal_limits(monkeypatch):
    calls, moment = [], exact_intervals._Predictive.log_moment
    monkeypatch.setattr(
        exact_intervals._Predictive, "log_moment", lambda *a: calls.append(a[1].size) or moment(*a)
    )
    work = []
    for y in (3.0, 1e6, 1e12):
        ends = intervals(POPULATIONS["ordinary"], np.array([y]))[:, 0]
        work.append(sum(calls))
        calls.clear()
        assert y == 3 or (ends - y) / y**0.5 == pytest.approx([-1.96, 1.96], abs=0.03)
    assert work[0] == work[1] == work[2]


def test_a_range_takes_in_the_intervals_of_its_counts():
    gammas = POPULATIONS["ordinary"]
    ends = mean_intervals(np.array([1.0, 20]), np.array([9, np.inf]), np.ones(2), gammas, 0, 0.95)
    each = intervals(gammas, COUNTS[:21])
    assert ends.tolist() == [[each[0, 1], each[0, 20]], [each[1, 9], np.inf]]


@pytest.fixture(scope="module")
def ties():
    """Half of the ordinary rates equal the baseline, which misleads a posterior list."""
    sample = SCENARIOS["III"].sample(2000, 0.1, np.random.default_rng(0))
    return sample, cs.Model.from_arrays(sample.y, expected=sample.exposure).fit(**SHORT)


def test_the_exact_list_is_benjamini_and_hochbergs_and_keeps_its_rate(ties):
    sample, fit = ties
    for direction, p in (
        ("high", stats.poisson.sf(sample.y - 1, 1.2 * sample.exposure)),
        ("low", stats.poisson.cdf(sample.y, 1.2 * sample.exposure)),
    ):
        table = fit.table(fdr=0.05, threshold=1.2, method="exact", direction=direction)
        np.testing.assert_allclose(table["p_value"], p)
        np.testing.assert_allclose(table["q_value"], stats.false_discovery_control(p))
        assert table["hotspot"].equals(table["q_value"] <= 0.05)
    false = [np.mean(sample.lam[fit.hotspots(method=m).index] <= 1) for m in ("exact", "posterior")]
    assert false[0] < 0.05 < 0.1 < false[1]


def test_the_exact_interval_covers_outliers_and_is_shorter_than_garwoods(ties):
    sample, fit = ties
    table = fit.table(interval="exact")
    covered = (table["rate_lower"] <= sample.lam) & (sample.lam <= table["rate_upper"])
    for group in (sample.outlier, ~sample.outlier):
        assert covered[group].mean() > 0.95 - 2 * np.sqrt(0.05 * 0.95 / group.sum())
    garwood = (
        cs.Model.from_arrays(sample.y, sample.exposure, prior="ml").fit().table(interval="exact")
    )
    assert garwood["rate_upper"][0] == pytest.approx(
        stats.gamma.ppf(0.975, sample.y[0] + 1) / sample.exposure[0]
    )
    ours, theirs = ((t["rate_upper"] - t["rate_lower"])[~sample.outlier] for t in (table, garwood))
    assert ours.mean() < 0.9 * theirs.mean()
    assert table["rr_upper"].equals(table["rate_upper"]) and table["rate"].equals(
        fit.table()["rate"]
    )


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ x", {"prior": "kw"}),
        ("y ~ x", {"prior": "gh-eb"}),
        ("y ~ x", {"prior": "eh"}),
        ("y ~ x", {"truncated": 20}),
        ("y ~ 1", {"time": "year"}),
    ],
    ids=str,
)
def test_any_fit_has_exact_results(formula, options):
    data = panel().assign(x=lambda d: d["year"] * 1.0)
    fit = cs.Model(formula, data, exposure="people", id=["id", "year"], **options).fit(**SHORT)
    for table in (
        fit.table(interval="exact", method="exact", fdr=0.05),
        fit.score(data, interval="exact", method="exact", fdr=0.05),
    ):
        assert data["truth"].between(table["rate_lower"], table["rate_upper"]).mean() > 0.92
        width = (table["rate_upper"] - table["rate_lower"]) * 50_000 / np.sqrt(data["y"])
        assert 3.3 < width.median() < 4.1
        assert table["hotspot"][(data["id"] == "u5") & (data["year"] == 2005)].all()


def test_censored_and_truncated_counts_are_tested_as_such():
    data = {"y": ["3-9", ">30", 4, 12, None], "e": [2.0, 8, 0.01, 3, 1]}
    fit = cs.Model("y ~ 1", data, expected="e", truncated=3).fit(**SHORT)
    p = stats.poisson.sf([2, 30, 3, 11], data["e"][:4]) / stats.poisson.sf(2, data["e"][:4])
    table = fit.table(fdr=0.05, method="exact", min_count=5, interval="exact")
    np.testing.assert_allclose(table["p_value"], [*p, np.nan])
    assert table["hotspot"].tolist() == [False, True, False, True, False]
    assert table["rate_lower"][0] == 0 and table["rate_upper"][1] == np.inf


@pytest.mark.parametrize("direction, side", [("high", "above"), ("low", "below")])
def test_flags_are_graded(direction, side):
    rng = np.random.default_rng(0)
    y = np.append(rng.poisson(60 * rng.lognormal(0, 0.2, 150)), [600, 2])
    fit = cs.Model.from_arrays(y, expected=np.full(152, 60.0)).fit(**SHORT)
    table = fit.table(fdr=0.05, direction=direction)
    grades = {name: set(rows.index) for name, rows in table.groupby("grade")}
    clear = table["rr_lower"] > 1 if direction == "high" else table["rr_upper"] < 1
    assert grades["outlier"] == set(fit.outliers(direction=direction).index)
    assert grades["outlier"] == {150 if direction == "high" else 151}
    assert grades[f"clearly {side}"] == set(table.index[clear]) - grades["outlier"]
    assert grades[f"probably {side}"] == set(table.index[table["hotspot"] & ~clear])
    assert grades[""] == set(table.index[~table["hotspot"]]) and "grade" not in fit.table()


def test_the_command_is_exact_on_request_and_leads_with_the_surest(tmp_path, capsys):
    data = pd.DataFrame({"id": [f"u{k}" for k in range(60)], "y": 10, "e": 10.0})
    data.loc[0, ["y", "e"]], data.loc[1, ["y", "e"]] = (2, 0.002), (3000, 30)
    data.to_csv(tmp_path / "in.csv", index=False)
    command = f"fit {tmp_path}/in.csv --count y --expected e --id id --seed 1 -o {tmp_path}/out.csv"
    more = f" --method exact --interval exact --report {tmp_path}/out.html"
    assert main((command + more).split()) == 0
    said, table = capsys.readouterr().err, pd.read_csv(tmp_path / "out.csv")
    assert table["rate"].idxmax() == 0 and table["rate_lower"].idxmax() == 1
    assert "by exact tests" in said and 0 < said.index("u1  3,000") < said.index("u0      2")
    assert table["p_value"][0] == pytest.approx(stats.poisson.sf(1, 0.002))
    page = (tmp_path / "out.html").read_text()
    assert (
        0 < page.index("<strong>u1</strong> 3,000 y") < page.index("<strong>u0</strong>")
        and "Benjamini" in page
    )
