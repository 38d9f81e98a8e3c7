"""Signals that several rows share stay, on truths that normal effects would flatten."""

import pickle

import numpy as np
import pandas as pd
import pytest

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

RUN = {"chains": 2, "draws": 200, "tune": 100, "random_seed": 1}


def grid(units, years):
    index = pd.MultiIndex.from_product([range(units), range(years)], names=["unit", "year"])
    return index.to_frame(index=False)


def model(rows, truth, formula="y ~ 1", seed=0, **options):
    rows = rows.assign(y=np.random.default_rng(seed).poisson(truth))
    return cs.Model(formula, rows, id="unit", time="year", **options)


@pytest.mark.parametrize("tripled", [21, 43, 64])
def test_a_wide_outbreak_alerts_and_leaves_the_other_units_alone(tripled):
    rows = grid(64, 8)
    last = rows["year"] == 7
    hit = last & (rows["unit"] < tripled)
    fit = model(rows, 10 + 20 * hit).fit(**RUN)
    alerts, table = fit.alerts(), fit.table()
    assert hit[alerts.index].sum() >= 0.85 * tripled and hit[alerts.index].mean() > 0.85
    assert (alerts["count"] > alerts["usual"]).all()
    assert alerts["usual"].mean() == pytest.approx(10, rel=0.1)
    assert table["rate"][hit].mean() == pytest.approx(30, rel=0.1)
    assert fit.alerts(total=True)["year"].tolist() == [7]
    assert fit.forecast()["forecast"].mean() == pytest.approx(10, rel=0.12)
    if tripled < 64:
        others = table[last & ~hit]
        assert others["rate"].mean() == pytest.approx(10, rel=0.1)
        assert ((others["rate_lower"] < 10) & (others["rate_upper"] > 10)).mean() >= 0.9


@pytest.mark.thorough
def test_a_spike_alerts_in_a_small_table_and_stays_out_of_the_forecast():
    rows = grid(10, 7)
    truth = np.select([rows.eval("unit == 1 and year == 6"), rows.index == 30], [1e7, 45], 10)
    fit = model(rows, truth).fit(**RUN)
    assert fit.alerts().index.tolist() == [13, 30]
    assert not any(fit.result.counts.structure.screened)
    assert fit.result.draws.stats["hyperparameter_acceptance_rate"].mean() > 0.3
    for period in (7, 3, 3.5):
        assert fit.forecast(period=period)["forecast"].between(7, 14).all()


@pytest.mark.thorough
def test_a_wide_fall_alerts_only_downward():
    rows = grid(40, 8)
    hit = (rows["year"] == 5) & (rows["unit"] < 16)
    fit = model(rows, np.where(hit, 10, 40)).fit(**RUN)
    assert fit.alerts(direction="high").empty and fit.alerts(total=True, direction="high").empty
    assert set(hit.index[hit]) <= set(fit.alerts(direction="low").index)
    assert fit.table()["rate"][~hit & (rows["year"] == 5)].mean() == pytest.approx(40, rel=0.1)


@pytest.fixture(scope="module")
def lasting():
    """All rise by 8% a year. Unit 0 does by 22% more, unit 1 steps up, and region 9 is low."""
    rows = grid(40, 11).assign(region=lambda d: d["unit"] // 4)
    own = np.select(
        [rows["unit"] == 0, (rows["unit"] == 1) & (rows["year"] >= 5), rows["region"] == 9],
        [1.22 ** (rows["year"] - 4.5), 3.0, 0.1],
        1.0,
    )
    rows["truth"] = 30 * own * 1.08 ** (rows["year"] - 5)
    past = rows.query("year < 10")
    return rows, model(past, past["truth"], "y ~ (1 | region)").fit(**RUN)


def test_lasting_changes_are_estimated_and_forecast_in_full(lasting):
    rows, fit = lasting
    truth = rows.pivot(index="unit", columns="year", values="truth")
    estimates = fit.table().pivot(index="unit", columns="year", values="rate").to_numpy()
    forecasts = fit.forecast()["forecast"].to_numpy()
    for units in ([0], [1], [36, 37, 38, 39]):
        found = np.append(estimates[units].sum(0), forecasts[units].sum())
        assert found == pytest.approx(truth.loc[units].sum().to_numpy(), rel=0.25)
    assert fit.forecast(total=True)["forecast"].item() == pytest.approx(truth[10].sum(), rel=0.04)
    assert "Lasting steps: '1 from 5'." in fit.summary()
    trends = fit.trends()
    assert trends["own_change"][0] == pytest.approx(22, rel=0.25)
    assert trends["shared_change"][0] == pytest.approx(8, abs=1)
    assert trends["own_lower"][1] > 10 and fit.alerts().empty


@pytest.mark.thorough
def test_steps_and_surges_are_saved(lasting, tmp_path):
    rows = grid(30, 5)
    surged = model(rows, 20 + 40 * ((rows["year"] == 3) & (rows["unit"] < 15))).fit(
        draws=50, tune=30, chains=1, random_seed=1
    )
    for fit, name in ((lasting[1], "step_sigma"), (surged, "surge_sigma")):
        fit.save(tmp_path / "fit.nc", compact=True)
        back = cs.load(tmp_path / "fit.nc")
        assert name in back.summary()
        pd.testing.assert_frame_equal(back.alerts(None), fit.alerts(None))
        pd.testing.assert_frame_equal(back.forecast(ahead=2), fit.forecast(ahead=2))


def test_a_spike_a_slope_and_noise_are_no_steps_or_surges():
    rows = grid(40, 12)
    truth = 20 * np.where(rows["unit"] == 0, 1.2 ** (rows["year"] - 6), 1)
    truth *= np.where((rows["unit"] == 1) & (rows["year"] == 10), 10, 1)
    for seed in range(5):
        noise = np.random.default_rng(seed).gamma(10, 0.1, len(rows))
        assert not any(model(rows, truth * noise, seed=seed).counts.structure.screened)


def test_a_masked_count_cannot_show_through_a_step():
    rows = grid(20, 40)
    changing = (rows["unit"] == 0) & (rows["year"] >= 20)
    found = []
    for after in (0, 9):
        y = np.where(rows["unit"] == 0, np.where(changing, after, 9), 30)
        for below in (None, 10):
            one = cs.Model("y ~ 1", rows.assign(y=y), id="unit", time="year", mask_below=below)
            found.append(len(one.counts.structure.screened.steps))
    assert found == [1, 0, 0, 0]


DAYS = pd.date_range("2018-01-01", "2020-12-31")


@pytest.mark.parametrize(
    ("name", "periods", "seasons"),
    [
        ("day", DAYS, {"season": 52, "weekday": 7}),
        ("day", DAYS[:30], {"weekday": 7}),
        ("week", DAYS[::7], {"season": 52}),
        ("week", DAYS[:400:7], {}),
        ("month", DAYS[DAYS.day == 1], {"season": 12}),
        ("when", [f"{y}-Q{q}" for y in (2019, 2020) for q in range(1, 5)], {"season": 4}),
        ("month", range(1, 37), {"season": 12}),
        ("t", range(1, 37), {}),
        ("year", DAYS[DAYS.day_of_year == 1], {}),
    ],
)
def test_a_season_comes_with_periods_that_come_round(name, periods, seasons):
    rows = pd.MultiIndex.from_product([[*"ab"], periods], names=["id", name]).to_frame(index=False)

    def found(formula="y ~ 1", **options):
        one = cs.Model(formula, rows.assign(y=5), id="id", time=name, **options)
        structure = pickle.loads(pickle.dumps(one.counts)).structure
        return {t.name: len(t) for t in structure.effects.terms if t.kind == "season"}

    assert found() == seasons and found(season=False) == {}
    if seasons == {"season": 12}:
        rows["own"] = np.arange(len(rows)) % 12
        assert found("y ~ C(own)") == {}
