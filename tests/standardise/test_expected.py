"""Expected counts from strata and from margins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reading import prepare
from scipy.stats.contingency import expected_freq

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("error::countshrink.errors.CountshrinkWarning")


@pytest.fixture
def strata():
    return pd.DataFrame(
        {
            "area": ["b", "b", "a", "a"],
            "age": ["young", "old"] * 2,
            "cases": [1, 9, 3, 1],
            "pop": [100, 300, 300, 200],
            "coastal": [1, 1, 0, 0],
        }
    )


def standardise(data, **options):
    return cs.expected_from_strata(data, "cases", "pop", id="area", strata="age", **options)


def test_own_rates(strata):
    result = standardise(strata)  # the rates are 0.01 and 0.02
    assert result.to_dict("list") == {
        "area": ["b", "a"],
        "cases": [10, 4],
        "pop": [400, 500],
        "coastal": [1, 0],
        "expected": [7, 7],
    }


@pytest.mark.parametrize(
    "rates",
    [
        {"young": 0.02, "old": 0.01},
        pd.Series({"old": 0.01, "young": 0.02}),
        pd.DataFrame({"Age": ["Old", "Young", "other"], "Rate": [0.01, 0.02, 1]}),
        pd.DataFrame({"age": ["old", "young"], "cases": [10, 40], "pop": [1000, 2000]}),
    ],
)
def test_supplied_rates(strata, rates):
    assert_allclose(standardise(strata, reference_rates=rates)["expected"], [5, 8])


def test_faulty_rates(strata):
    with pytest.raises(cs.InputError, match=r"lack 'age'.*old"):
        standardise(strata, reference_rates={"young": 0.02})
    with pytest.raises(cs.InputError, match="100,000"):
        standardise(strata, reference_rates={"young": 1000, "old": 2000})


def test_subtotals_do_not_count_twice(strata):
    totals = strata.groupby("area", as_index=False)[["cases", "pop"]].sum().assign(age="Total")
    with pytest.warns(cs.CountshrinkWarning, match="total"):
        assert list(standardise(pd.concat([strata, totals]))["expected"]) == [7, 7]


def test_a_censored_stratum_makes_a_censored_unit(strata):
    strata["cases"] = ["*", 9, 3, 1]
    result = standardise(strata, suppressed="1-3")
    counts = prepare("cases ~ 1", result, expected="expected", id="area")
    assert (list(counts.lower), list(counts.upper)) == ([10, 4], [12, 4])


def test_pennsylvania(shared):
    path, keys = shared / "data/penn_lung_strata.csv", ["race", "gender", "age"]
    result = cs.expected_from_strata(path, "cases", "population", id="county", strata=keys)
    data = pd.read_csv(path)
    people = data.pivot(index="county", columns=keys, values="population")
    cases = data.pivot(index="county", columns=keys, values="cases")
    assert_allclose(result["expected"], (people @ (cases.sum() / people.sum()))[result["county"]])
    assert result["expected"].sum() == pytest.approx(result["cases"].sum())


def test_faers(shared):
    path = shared / "data/faers_gadolinium.csv"
    result = cs.expected_from_margins(
        path, "reports", id=["drug", "event"], comparator="Other_drugs"
    )
    wide = pd.read_csv(path).pivot(index="drug", columns="event", values="reports")
    exact = pd.DataFrame(expected_freq(wide), wide.index, wide.columns).stack()
    assert len(result) == 7 * 1328 and "Other_drugs" not in set(result["drug"])
    assert_allclose(result["expected"], exact[pd.MultiIndex.from_frame(result[["drug", "event"]])])


def cells(*counts):
    return pd.DataFrame({"drug": list("aabb"), "event": list("xyxy"), "n": counts})


def margins(data, **options):
    return cs.expected_from_margins(data, "n", id=["drug", "event"], **options)


def test_margins_do_not_overflow():
    for count, kind in [(10**12, np.int64), (2 * 10**9, np.int32)]:
        assert_allclose(margins(cells(*[count] * 4).astype({"n": kind}))["expected"], count)


def test_a_cell_is_expected_in_strata_that_do_not_list_it():
    data = pd.concat([cells(1, 2, 3, 4).assign(sex="f"), cells(0, 5, 6, 9).assign(sex="m")])
    exact = expected_freq([[1, 2], [3, 4]]) + expected_freq([[0, 5], [6, 9]])
    result = margins(data[data["n"] > 0], strata="sex")
    assert_allclose(result["expected"], exact.ravel())
    assert list(result["n"]) == [1, 7, 9, 13]


def test_faulty_margins():
    with pytest.raises(cs.InputError, match="comparator 'c'"):
        margins(cells(1, 2, 3, 4), comparator="c")
    with pytest.raises(cs.InputError, match="--sum-repeats"):
        margins(pd.concat([cells(1, 2, 3, 4)] * 2))


def test_margins_that_lack_their_zeros_are_fitted_as_truncated():
    table = margins(cells(1, 2, 3, 4)[1:])
    with pytest.warns(cs.CountshrinkWarning, match="lists no zeros and lacks 1 of its cells"):
        assert prepare("n ~ 1", table, expected="expected").truncated == 1
    assert prepare("n ~ 1", table, expected="expected", truncated=0).truncated == 0
