"""Relative risks where most units have no event."""

import matplotlib
import numpy as np
import pytest

import countshrink as cs

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore:No unit is known")


def mostly_zero(spread=0.0):
    rng = np.random.default_rng(1)
    exposure = 1000 * rng.lognormal(0, spread, 500)
    return rng.poisson(exposure * rng.gamma(0.04, 0.02, 500)), exposure


@pytest.mark.parametrize("spread", [0, 0.7])
@pytest.mark.parametrize("prior", ["igeh", "pg", "eh"])
def test_no_row_without_an_event_is_far_above_the_baseline(prior, spread):
    y, exposure = mostly_zero(spread)
    fit = cs.Model.from_arrays(y, exposure, prior=prior).fit(random_seed=1)
    assert "a robust pooled rate" in fit.summary()
    assert 0.5 < fit.baseline_rates[0] / (y.sum() / exposure.sum()) < 1.05
    assert fit.table()["relative_risk"][y == 0].max() < 1.5


def test_one_enormous_count_hardly_moves_it_and_typical_can_be_asked_for():
    y, exposure = mostly_zero()
    model = cs.Model.from_arrays(np.append(y, 10**6), np.append(exposure, 1000))
    assert model.fit(random_seed=1).baseline_rates[0] < 1.1 * y.sum() / exposure.sum()
    assert "a typical unit (" in model.fit(random_seed=1, baseline="typical").baseline_text


def test_rare_events_at_similar_rates_keep_the_typical_baseline():
    y = np.random.default_rng(1).poisson(0.3, 500)
    assert cs.Model.from_arrays(y).fit(random_seed=1).baseline_text.startswith("a typical unit")


def test_with_no_event_there_is_no_relative_risk(tmp_path):
    model = cs.Model.from_arrays(np.zeros(8), np.geomspace(400, 5000, 8))
    fit = model.fit(random_seed=1)
    table = fit.table(fdr=0.05)
    assert table[["relative_risk", "rr_upper", "baseline_count"]].isna().all(axis=None)
    assert (table["rate_upper"] > 0).all() and not table["hotspot"].any()
    assert "relative risks are left empty" in fit.summary()
    assert fit.excess()["excess_upper"].isna().all() and fit.outliers().empty
    assert "no baseline" in cs.plots.funnel(fit).get_title()
    assert cs.plots.intervals(fit).get_xlabel().startswith("Relative risk")
    fit.report(tmp_path / "report.html", per=1000)
    assert "left empty" in (tmp_path / "report.html").read_text()
    assert (model.fit(random_seed=1, baseline=0.001).table()["relative_risk"] < 1).all()


@pytest.mark.parametrize("prior", ["gh-eb", "kw", "ml"])
def test_the_methods_with_a_pooled_baseline_have_none_either(prior):
    table = cs.Model.from_arrays(np.zeros(8), prior=prior).fit().table()
    assert table["relative_risk"].isna().all()
