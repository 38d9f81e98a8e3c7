"""The weekly job and its forecasts, in Python and on the command."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countshrink as cs
from countshrink.cli import main
from countshrink.decisions.alerts import findings
from countshrink.models.scatter import NegativeBinomial, Scatter
from countshrink.surveillance.forecaster import Forecaster

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

RUN = {"chains": 2, "draws": 150, "tune": 80, "random_seed": 1}
MONTHS = pd.period_range("2015-01", "2020-12", freq="M").astype(str)
READING = {"exposure": "people", "id": "id", "time": "month"}


def months(seed=0, memory=0.0):
    """Twelve units in three regions, with a season, a covariate, and twice Poisson's variance."""
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(12), MONTHS], names=["id", "month"]).to_frame(False)
    t = np.tile(np.arange(len(MONTHS)), 12)
    rows = rows.assign(region=np.array([*"pqr"])[rows["id"] // 4], people=1000)
    rows["x"] = rng.normal(size=len(rows))
    waves = np.zeros(len(MONTHS))
    for k in range(1, len(MONTHS)):
        waves[k] = 0.8 * waves[k - 1] + memory * rng.normal()
    rows["truth"] = 15 * np.exp(0.8 * np.cos(np.pi * t / 6) + 0.3 * rows["x"] + waves[t])
    return rows.assign(y=rng.poisson(rng.gamma(rows["truth"])))


@pytest.fixture(scope="module")
def watched():
    """A fit to 2019, and 2020 with outbreaks in a unit, in a region and in the whole table."""
    rows = months()
    fit = cs.Model("y ~ x + (1 | region)", rows.query("month < '2020'"), **READING).fit(**RUN)
    new = rows.query("month > '2020'").reset_index(drop=True)
    for where, times in {
        "id == 3 and month in ('2020-02', '2020-03', '2020-04')": 4,
        "region == 'q' and month == '2020-09'": 2,
        "month == '2020-11'": 1.5,
    }.items():
        new.loc[new.eval(where), "y"] = (times * new["truth"]).round()
    return fit, new


def test_each_period_of_an_outbreak_alerts_and_a_shared_rise_is_found(watched):
    fit, new = watched
    table = fit.monitor(new)
    assert table[["id", "month"]].astype(str).equals(new[["id", "month"]].astype(str))
    assert np.abs(np.log(table["usual"] / new["truth"])).mean() < 0.1
    assert table["alert"].equals(table["count"] > table["limit"])
    alerts = table[table["alert"]]
    assert {"2020-02", "2020-03", "2020-04"} <= set(alerts["month"][new["id"] == 3])
    # No unit alone is sure of November.
    assert "2020-11" not in set(alerts["month"])
    assert set(table.query("month == '2020-11'")["shared_alert"]) == {"all"}
    assert "2020-11" in set(fit.monitor(new, total=True).query("alert")["month"])
    regions = fit.monitor(new, total="region").query("alert and month == '2020-09'")
    assert regions["region"].tolist() == ["q"]


@pytest.mark.parametrize(
    ("excess", "regions"), [([30, 2, -1], True), ([30, 20, 20], False), ([-30, -20, -20], False)]
)
def test_a_region_is_the_finding_only_if_it_accounts_for_the_rise(excess, regions):
    judged = {
        "region": pd.DataFrame({"alert": [True, False, False], "excess": excess}, [7.0] * 3),
        True: pd.DataFrame({"alert": [True], "excess": [sum(excess)]}, [7.0]),
    }
    found = findings(judged)
    assert found["region"].tolist() == [regions, False, False] and found[True].item() != regions


def test_p_values_are_calibrated_under_twice_poissons_variance(watched):
    fit, _ = watched
    tables = [fit.monitor(months(seed).query("month > '2020'")) for seed in range(1, 21)]
    table = pd.concat(tables, keys=range(20), names=["set", "row"])
    # 2,880 rows have an error of 0.2% here, and Poisson's variance would give 5%.
    assert 0.003 < (table["p_value"] < 0.01).mean() < 0.018
    alerted = table.eval("alert | shared_alert != ''").groupby([table["month"], "set"]).any()
    assert alerted.mean() < 0.05 + 2 * np.sqrt(0.05 / len(alerted))
    assert table["count"].between(table["forecast_lower"], table["forecast_upper"]).mean() > 0.93


def test_a_period_is_judged_only_on_those_before_it(watched):
    fit, new = watched
    early = new["month"] <= "2020-06"
    whole = fit.monitor(new)[early].reset_index(drop=True)
    changed = fit.monitor(new.assign(y=new["y"].where(early, 500)))[early].reset_index(drop=True)
    pd.testing.assert_frame_equal(changed, whole)
    pd.testing.assert_frame_equal(fit.monitor(new[early]), whole, rtol=1e-4)
    june = whole["month"] == "2020-06"
    own = fit.monitor(new[early].assign(y=new["y"].where(new["month"] != "2020-06", 500)))
    columns = ["usual", "forecast", "forecast_upper"]
    pd.testing.assert_frame_equal(own[june][columns], whole[june][columns], rtol=1e-4)


def test_a_saved_fit_monitors_and_says_which_rows_it_cannot(watched, tmp_path):
    fit, new = watched
    fit.save(tmp_path / "fit.nc", compact=True)
    back = cs.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(back.monitor(new), fit.monitor(new))
    rows = months().astype({"y": float})
    rows.loc[len(MONTHS) - 1, "y"] = np.nan
    table = back.monitor(rows)
    assert table["usual"].notna().equals((rows["month"] > "2020") & rows["y"].notna())
    assert set(table["note"][rows["month"] < "2020"]) == {"in the fit's periods"}
    with pytest.raises(cs.InputError, match="after 2019-12, the fit's last"):
        back.monitor(rows.query("month < '2020'"))
    with pytest.raises(cs.InputError, match=r"not 'county'. It has 'region'"):
        back.monitor(new, total="county")
    with pytest.warns(cs.CountshrinkWarning, match="no effect for '99'"):
        assert back.monitor(new.replace({"id": {3: 99}}))["usual"].notna().all()


def test_forecasts_know_the_season_and_future_covariates(watched):
    fit, new = watched
    table = fit.forecast(new.drop(columns="y"))
    assert np.abs(np.log(table["forecast"] / new["truth"])).mean() < 0.1
    ahead = fit.forecast(2000, ahead=12)
    assert list(ahead["month"].unique()) == list(MONTHS[-12:]) and len(ahead) == 144
    total = fit.forecast(2000, ahead=12, total=True)
    assert total["forecast"].tolist() == pytest.approx(ahead.groupby("month")["forecast"].sum())
    assert total["forecast"][0] / total["forecast"][6] == pytest.approx(np.exp(1.6), rel=0.2)
    truth = new.groupby("month")["truth"].sum().to_numpy()
    total = fit.forecast(new, total=True)
    assert ((total["forecast_lower"] < truth) & (truth < total["forecast_upper"])).all()
    assert (total["forecast_upper"] < 1.5 * truth).all()
    assert len(fit.forecast(total="region")) == 3
    with pytest.raises(cs.InputError, match="no period and no ahead"):
        fit.forecast(new, ahead=2)


@pytest.mark.thorough
def test_memory_follows_a_wave_that_the_usual_level_leaves_out():
    rows = months(memory=0.3)
    fit = cs.Model("y ~ x", rows.query("month < '2019'"), **READING).fit(**RUN)
    new = rows.query("month > '2019'").reset_index(drop=True)
    table = fit.monitor(new)
    errors = np.log(table[["usual", "forecast"]].div(new["truth"], axis=0)).pow(2).mean()
    assert errors["forecast"] < 0.75 * errors["usual"]
    totals = fit.monitor(new, total=True)
    assert totals["count"].between(totals["forecast_lower"], totals["forecast_upper"]).mean() > 0.8
    # The first monitored forecast is the plain one, and memory fades with the horizon.
    first = new["month"] == "2019-01"
    assert fit.forecast(new[first])["forecast"].tolist() == pytest.approx(table["forecast"][first])
    near, far = (Forecaster.of(fit.result)._regression(h).scatter.slopes.sum() for h in (1, 8))
    assert far < near / 2


@pytest.mark.thorough
def test_the_usual_level_follows_a_trend_that_goes_on_after_the_fit():
    rng = np.random.default_rng(0)
    walk = np.append(np.cumsum(rng.normal(0, 0.1, 20)), np.zeros(10))
    walk[20:] = walk[19] + 0.08 * np.arange(1, 11)
    rows = pd.MultiIndex.from_product([range(10), range(30)], names=["id", "t"]).to_frame(False)
    rows["y"] = rng.poisson(100 * np.exp(walk[rows["t"]]))
    fit = cs.Model("y ~ 1", rows.query("t < 20"), id="id", time="t").fit(**RUN)
    totals = fit.monitor(rows.query("t >= 20"), total=True)
    assert totals["usual"].iloc[-1] == pytest.approx(1000 * np.exp(walk[-2]), rel=0.1)


@pytest.mark.thorough
def test_units_that_a_new_line_list_lacks_had_no_case():
    rows = months().assign(y=lambda d: d["y"] // 8)
    cases = rows.loc[rows.index.repeat(rows["y"]), ["id", "month"]]
    fit = cs.Model("y ~ 1", cases.query("month < '2020'"), id="id", time="month", cases=True)
    table = fit.fit(**RUN).monitor(cases.query("month == '2020-01' and id < 3"))
    assert len(table) == 12 and table["usual"].notna().all()
    assert table["count"][3:].eq(0).all() and table["note"][3:].eq("none listed").all()


@pytest.mark.thorough
def test_masked_rows_stay_hidden():
    rows = months()
    model = cs.Model("y ~ 1", rows.query("month < '2018'"), mask_below=10, **READING)
    fit = model.fit(draws=40, tune=30, chains=1, random_seed=1)
    new = rows.query("month > '2018' and month < '2019'").reset_index(drop=True)
    other = new.assign(y=new["y"].mask(new["y"] < 10, 1))
    for total in (False, True):
        pd.testing.assert_frame_equal(
            fit.monitor(new, total=total), fit.monitor(other, total=total)
        )
    assert fit.monitor(new).loc[new["y"] < 10, "count":"log_score"].isna().all(axis=None)


def test_the_plot_marks_the_alerts(watched):
    fit, new = watched
    ax = cs.plots.monitor(fit, new, 3)
    (marks,) = (line for line in ax.lines if line.get_label() == "Alert")
    table = fit.monitor(new)[new["id"] == 3]
    assert list(marks.get_ydata()) == table.query("alert")["count"].tolist()
    assert cs.plots.monitor(fit, new).get_ylabel() == "y in all units"
    plt.close("all")


@pytest.mark.thorough
def test_the_command_monitors_the_last_periods(watched, tmp_path, capsys):
    rows = pd.concat([months().query("month < '2020'"), watched[1]])
    rows.to_csv(tmp_path / "rows.csv", index=False)
    file, saved = str(tmp_path / "rows.csv"), str(tmp_path / "fit.nc")
    command = ["fit", file, "--count", "y", "--id", "id", "--time", "month", "--group", "region"]
    command += ["--covariates", "x", "--draws", "150", "--tune", "80", "--chains", "2"]
    command += ["--seed", "1"]
    assert main([*command, "--monitor", "12", "--save", saved, "-o", f"{saved}.xlsx"]) == 0
    said = capsys.readouterr().err
    assert "Season: the year in 12 months." in said and "Monitored 12 periods, from 2020-01" in said
    assert "  region q in 2020-09: " in said and "  The whole table in 2020-11: " in said
    assert "The whole table in 2020-09" not in said and "  3 / 2020-03: " in said
    sheets = pd.read_excel(f"{saved}.xlsx", sheet_name=None, engine="calamine")
    table, about = sheets.values()
    assert len(table) == 144 and about.isin(["The highest count that gives no alert."]).any(
        axis=None
    )
    assert main(["score", saved, file, "--monitor", "-q", "-o", f"{saved}.csv"]) == 0
    again = pd.read_csv(f"{saved}.csv").dropna(subset="usual")
    assert again["p_value"].tolist() == pytest.approx(table["p_value"].tolist())
    for options, message in {
        "--monitor 71": "under two of the 72 periods",
        "--monitor 2 --direction low": "no --direction low",
    }.items():
        assert main([*command, *options.split()]) == 2 and message in capsys.readouterr().err
    assert main([*command[:6], "--sum-repeats", "--monitor", "2"]) == 2
    assert "give --time" in capsys.readouterr().err


@pytest.mark.thorough
def test_newport_is_found_with_no_false_alarm(shared):
    rows = pd.read_csv(shared / "data" / "newport_weekly.csv")
    fit = cs.Model("cases ~ 1", rows.query("week < '2011'"), id="state", time="week").fit(**RUN)
    table = fit.monitor(rows.query("'2011' < week < '2011-11-08'"))
    assert not table.query("week < '2011-10-31'").eval("alert | shared_alert != ''").any()
    week = table.query("week == '2011-11-07'")
    # Farrington's method alarms in four states.
    assert week["alert"].sum() >= 4 and set(week["shared_alert"]) == {"all"}


def test_the_negative_binomial_is_scipys():
    rng = np.random.default_rng(0)
    ours = NegativeBinomial(rng.lognormal(1, 3, 200), rng.lognormal(1, 2, 200))
    theirs = stats.nbinom(ours.shape, ours.shape / (ours.shape + ours.mean))
    y = theirs.rvs(random_state=rng).astype(float)
    assert ours.log_chance(y, y) == pytest.approx(theirs.logpmf(y))
    assert np.exp(ours.log_chance(y, y + 3)) == pytest.approx(theirs.cdf(y + 3) - theirs.cdf(y - 1))
    assert ours.at_least(y) == pytest.approx(theirs.sf(y - 1))
    assert ours.passed_with(0.003).tolist() == theirs.isf(0.003).tolist()


@pytest.mark.parametrize("hidden", ["none", "masked", "truncated"])
def test_scatter_is_recovered_beside_outbreaks_and_hidden_counts(hidden):
    rng = np.random.default_rng(0)
    mean = rng.lognormal(1.5, 1.5, 30_000)
    excess = 1 / mean + 0.05
    lower = rng.poisson(rng.gamma(1 / excess, mean * excess)).astype(float)
    lower[::200] += 20 * mean[::200].round() + 50
    upper = lower.copy()
    if hidden == "masked":
        lower, upper = np.where(lower < 5, [[0.0], [4.0]], lower)
    least = 3 * (hidden == "truncated")
    kept = lower >= least
    found = Scatter.fitted_to(lower[kept], upper[kept], np.log(mean[kept]), least=least)
    assert found[:2] == pytest.approx((1, 0.05), rel=0.2) and abs(found.intercept) < 0.02
