"""Age bands, and standard populations."""

import numpy as np
import pandas as pd
import pytest
from reading import INPUTS, prepare

import countshrink as cs
from countshrink.standardise.ages import read_bands
from countshrink.standardise.standards import STANDARDS, standard_weights

pytestmark = pytest.mark.filterwarnings("error::countshrink.CountshrinkWarning")


def weights(standard, ages):
    found = standard_weights(standard, pd.DataFrame({"age": ages}), "people")
    return found.weights[found.band_of]


@pytest.mark.parametrize(
    "labels",
    [
        ["<1", "1-4", "5-84", "85+"],
        ["< 1 year", "1-4 years", "5-84 years", "85+ years"],
        ["00 years", "01-04 years", "05-84 years", "85 years and over"],
        ["Under 1 year old", "Aged 1 to 4", "5 – 84 yrs", "85 or older"],
        ["Under.1", "1.4", "5.84", ">=85"],
        ["0", "age_1_4", "age_5_84", "age_85_plus"],
        ["Y_LT1", "Y1-4", "Y5-84", "Y_GE85"],
        ["0-1", "1-5", "5-85", "over 85"],
        ["Less than 1", "1-4y", "5-84y", ">84"],
        ["[0, 1)", "[1, 5)", "[5, 85)", "[85.0, inf)"],
        ["0", "1", "5", "85"],
        ["0-0", "1 through 4", "5-84", "85-120"],
    ],
    ids=lambda labels: labels[-1],
)
def test_spellings(labels):
    bands = read_bands(labels, "'age'")
    assert [bands[label] for label in labels] == [(0, 1), (1, 5), (5, 85), (85, np.inf)]


def test_the_bundled_standards_have_their_published_totals():
    totals = {name: sum(one.people) for name, one in STANDARDS.items()}
    assert totals == {"us2000": 1_000_000, "esp2013": 100_000, "who2000": 100_035}
    assert all(len(one.starts) == len(one.people) for one in STANDARDS.values())
    assert weights("ESP 2013", ["0-14", "15-64", "65+"]) == pytest.approx([0.16, 0.645, 0.195])
    assert weights("who", ["65+", "<65"])[0] == pytest.approx(8.235 / 100.035)


def test_the_us_standard_is_cdcs(shared):
    given = pd.read_csv(shared / "data/us_standard_2000.csv")
    assert weights("us2000", given["age"]) == pytest.approx(given["population"] / 1e6)


def test_finer_bands_are_merged_into_the_standards():
    found = standard_weights("who2000", pd.DataFrame({"age": ["<1", "5+", "1-4"]}), "people")
    assert found.band_of.tolist() == [0, 1, 0] and found.weights[0] == pytest.approx(8.86 / 100.035)
    assert weights("us2000", list(map(str, range(101))))[90] == pytest.approx(0.015508)


def test_a_standard_of_ones_own_is_matched_by_label_or_by_age(tmp_path):
    (tmp_path / "own.csv").write_text("Band,N\n0-19,1\n20-39,2\n40.59,3\n60+,4\n")
    frame = pd.DataFrame({"Age": ["Old", "Young"], "year": 2000, "Population": [7, 3]})
    assert weights(tmp_path / "own.csv", ["Under 40", "40+"]) == pytest.approx([0.3, 0.7])
    for standard in (frame, {"young": 30, "old": 70}, frame.set_index("Age")["Population"]):
        assert weights(standard, ["young", "old"]) == pytest.approx([0.3, 0.7])
    both = pd.DataFrame({"age": ["<40", "40+"] * 2, "sex": [*"ffmm"], "weight": [1, 2, 3, 4]})
    keys = pd.DataFrame({"sex": [*"MFMF"], "age": ["0-39", "0-39", "40 and over", "40 and over"]})
    assert standard_weights(both, keys, "people").weights == pytest.approx([0.3, 0.1, 0.4, 0.2])


def test_part_of_the_ages_and_strata_with_no_weights_are_warned_of():
    with pytest.warns(cs.CountshrinkWarning, match="lack the standard's rows 75-79, 80-84"):
        assert weights("esp2013", ["0-14", "15-74"]) == pytest.approx([16 / 91, 75 / 91])
    with pytest.warns(cs.CountshrinkWarning, match="no weights for 'sex'.*'age' alone"):
        standard_weights("us2000", pd.DataFrame({"sex": "f", "age": ["<40", "40+"]}), "people")


@pytest.mark.parametrize(
    "standard, ages, message",
    [
        ("us2000", ["0-17", "18-64", "65+"], "ages 0-17 in 'age' do not nest.*'15-19'"),
        ("us2000", ["0-84", "85-89"], "85-89 in 'age' do not nest"),
        ("us2000", ["0-44", "40+"], "'0-44' and '40\\+' overlap"),
        ("us2000", ["0-84", "85+", "Not Stated"], "'Not Stated' cannot be read as ages"),
        ("us2000", ["<28 days", "5-Sep", "10+"], "'<28 days', '5-Sep' cannot be read"),
        ("us2000", ["1", "2", "3"], "codes for bands"),
        ("us2001", ["0-84", "85+"], "not a file, nor one of 'us2000'"),
        ({"young": 1}, ["young", "old"], "no weight for 'age' of row old"),
        ({"young": 1, "old": -1}, ["young", "old"], "In the standard.*zero or more"),
        (pd.DataFrame({"age": ["a", "A"], "n": 1}), ["a"], "repeats row A"),
        (pd.DataFrame({"age": ["a"], "n": 1, "m": 2}), ["a"], "'population' or 'weight'"),
    ],
)
def test_refusals(standard, ages, message):
    with pytest.raises(cs.InputError, match=message):
        weights(standard, ages)


@pytest.mark.parametrize("name", ["ages_open.csv", "ages_cut.csv"])
def test_a_last_band_as_eurostat_and_r_write_it(name):
    options = {"exposure": "population", "id": "area", "strata": "age", "standard": "esp2013"}
    rates = prepare("cases ~ 1", INPUTS / name, **options).direct.rate
    assert 1e5 * rates[:2] == pytest.approx([243.90, 149.05], abs=0.005)


def test_intervals_that_are_closed_on_the_right():
    bands = read_bands(["(-0.001, 4.0]", "(4.0, 64.0]", "(64, Inf]"], "age")
    assert list(map(str, bands.values())) == ["0-4", "5-64", "65+"]
