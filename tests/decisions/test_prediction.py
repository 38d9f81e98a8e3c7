"""fit.predict, for known and new units."""

import numpy as np
import pandas as pd
import pytest
from maps import panel
from scipy import stats

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
TOWNS = pd.DataFrame({"town": list("abcd"), "y": [0, 30, 5, 9], "n": [2.0, 3, 4, 5]})
TOWNS["x"] = [0.0, 1, 2, 1]


def fit_of(formula="y ~ 1", **options):
    return cs.Model(formula, TOWNS, exposure="n", **options).fit(random_seed=1)


def test_known_and_new_units_have_their_negative_binomials():
    fit = fit_of(id="town", prior=cs.PG(alpha=2, beta=1))
    rows = {"town": ["new", "b", "a"], "n": [10.0, 10, 0]}
    table, draws = fit.predict(rows, per=100, ci_prob=0.8), fit.predict(rows, draws=True)
    assert table["known"].tolist() == draws["known"].values.tolist() == [False, True, True]
    assert table.loc[2, "count_upper"] == 0 < table.loc[2, "rate_lower"]
    for k, (shape, rate) in enumerate([(2, 1), (32, 4)]):
        own, count = stats.gamma(shape, scale=1 / rate), stats.nbinom(shape, rate / (rate + 10))
        found = table.loc[k, ["rate_median", "rate_lower", "rate_upper"]].to_numpy(float)
        assert own.cdf(found / 100) == pytest.approx([0.5, 0.1, 0.9], abs=4 * 0.5 / np.sqrt(4000))
        y = draws["y"].values[..., k]
        assert abs(y.mean() - count.mean()) < 4 * count.std() / np.sqrt(y.size)
        assert table.loc[k, "count_lower"] == np.quantile(y, 0.1, method="inverted_cdf")


def test_a_known_unit_takes_the_rows_covariates_and_ignores_its_count():
    fit = fit_of("y ~ x", id="town")
    same, more = (fit.predict(TOWNS.assign(x=TOWNS["x"] + d), draws=True) for d in (0, 1))
    np.testing.assert_allclose(more["rate"], same["rate"] * np.exp(fit.hyper["coef"]))
    np.testing.assert_allclose(fit.predict(TOWNS)["rate_median"], fit.table()["rate_median"], 0.1)
    pd.testing.assert_frame_equal(fit.predict(TOWNS.assign(y="?")), fit.predict(TOWNS))


def test_rows_with_no_id_are_new_and_rows_that_lack_a_number_stay():
    assert not fit_of().predict(TOWNS)["known"].any()
    fit = fit_of("y ~ x", id="town")
    assert not fit.predict(TOWNS[["n", "x"]])["known"].any()
    table = fit.predict(TOWNS.assign(n=[1, np.nan, 1, 1], x=[1, 1, np.nan, 1]))
    assert table["note"].tolist()[:3] == [
        "",
        *(f"not predicted: missing {k}" for k in ("exposure", "covariate")),
    ]
    assert table["count_median"].isna().tolist() == [False, True, True, False]
    assert table["known"].all()
    with pytest.raises(cs.InputError, match="No row can be predicted: missing exposure"):
        fit.predict(TOWNS.assign(n=np.nan))


def test_over_time_a_known_unit_follows_its_course():
    data = panel(9, (2000, 2001, 2002))
    fit = cs.Model("y ~ 1", data, exposure="people", id="id", time="year").fit(random_seed=1)
    np.testing.assert_allclose(fit.predict(data)["rate_median"], fit.table()["rate_median"], 0.03)
    later = data[data["year"] == 2002].assign(year=2003)
    table = fit.predict(pd.concat([later, later.iloc[:1].assign(id="new")]))
    assert table["known"].tolist() == [True] * 9 + [False]
    np.testing.assert_allclose(table["count_median"][:9], fit.forecast()["forecast"], 0.05, 1)


def test_standardised_rows_are_predicted_from_their_strata():
    rows = pd.DataFrame({"town": list("aabbcc"), "age": ["young", "old"] * 3, "n": 1000})
    data = rows.assign(y=[10, 50, 20, 100, 5, 25])
    fit = cs.Model("y ~ 1", data, exposure="n", id="town", strata="age").fit(random_seed=1)
    np.testing.assert_allclose(fit.predict(rows)["count_median"], [60, 120, 30], rtol=0.15)


@pytest.mark.parametrize("prior", ["kw", "gh-eb", "ml"])
def test_other_methods_predict_known_units(prior):
    fit = fit_of(id="town", prior=prior)
    assert fit.predict(TOWNS).loc[1, "rate_median"] == pytest.approx(
        fit.table().loc[1, "rate"], 0.1
    )
