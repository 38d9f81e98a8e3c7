"""Counts that a source has hidden are fitted as the file shows them, or refused."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from reading import counties, marked, prepare

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

WONDER = ["---", "Show Zero Values: False", "Show Suppressed: False"]


def read(frame, notes=(), **options):
    text = frame.to_csv(index=False) + "".join(f'"{note}"\n' for note in notes)
    return prepare("y ~ 1", io.BytesIO(text.encode()), exposure="n", id="area", **options)


def ranges(counts):
    at = counts.lower < counts.upper
    return set(zip(counts.lower[at], counts.upper[at], strict=True))


@pytest.mark.parametrize("mark", ["Suppressed", "*", "--", "[c]"])
@pytest.mark.parametrize(("low", "high"), [(1, 9), (0, 9), (1, 4), (1, 15)])
def test_a_gap_shows_the_range(mark, low, high):
    counts = read(marked(counties(size=400), low, high, mark))
    assert ranges(counts) == {(low, high)} and counts.fitted.all()
    assert f"fitted as {low} to {high}, since the counts" in counts.warnings[-1]


@pytest.mark.parametrize(
    "note",
    [
        "Counts of fewer than ten are suppressed.",
        "Note: cells with 1-9 deaths are withheld for confidentiality.",
        "Values of 9 or less are masked. Rates under 20 deaths are unreliable.",
    ],
)
def test_the_notes_show_the_range(note):
    few = pd.DataFrame(
        {"area": [*"abcde"], "y": [0, "*", 25, 61, 140], "n": [7, 31, 190, 530, 997]}
    )
    assert ranges(read(few, [note])) == {(1, 9)}
    with pytest.raises(cs.InputError, match=r"suppressed in row b.*--suppressed 1-"):
        read(few)


def test_marks_beside_small_counts_are_refused_until_the_user_says_what_they_are():
    frame = counties().astype({"y": str})
    frame.loc[7, "y"] = "Suppressed"
    with pytest.raises(cs.InputError, match=r"row c7.*--suppressed.*--missing Suppressed"):
        read(frame)
    assert read(frame, missing="Suppressed").fitted.sum() == len(frame) - 1


@pytest.mark.parametrize("notes", [WONDER, []], ids=["notes", "a gap alone"])
def test_hidden_rows_are_a_truncation(notes):
    listed = counties(size=600).query("y >= 10")
    counts = read(listed, notes)
    assert counts.truncated == 10 and "only counts from 10" in counts.warnings[-1]
    assert read(listed, notes, truncated=0).truncated == 0


def test_hidden_rows_that_would_be_summed_are_refused():
    rows = pd.concat([counties(k).assign(sex=k) for k in (0, 1)]).query("y >= 10")
    with pytest.raises(cs.InputError, match=r"Export it again.*--truncated 0"):
        read(rows, WONDER, strata="sex")


@pytest.mark.parametrize("repeats", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_whole_table_is_seldom_taken_for_a_truncated_one(repeats):
    rng, taken = np.random.default_rng(1), 0
    for _ in range(repeats):
        size, level, spread = rng.choice([20, 100, 1000]), rng.uniform(1, 4.5), rng.uniform(0, 1)
        y = rng.poisson(rng.lognormal(level, spread, size))
        taken += cs.Model.from_arrays(y).counts.truncated > 0
    print(f"{taken} of {repeats} were taken as truncated")
    assert taken <= repeats / 300


def test_a_large_unit_that_shields_another_is_no_low_outlier():
    frame = marked(counties(), 1, 9)
    large = frame["n"].idxmax()
    frame.loc[large, "y"] = "Suppressed"
    fit = cs.Model("y ~ 1", frame, exposure="n", id="area").fit(draws=200, random_seed=1)
    table = fit.table(fdr=0.05, direction="low")
    assert not table["hotspot"][large] and not table["relative_risk"][large] < 0.5
    assert table["rate"].isna().sum() == 1 and f"row c{large}." in " ".join(fit.warnings)


def test_groups_share_the_range_that_the_whole_table_shows():
    frame = marked(counties(size=300), 1, 9).assign(part=np.arange(300) % 30)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = cs.fit_groups("y ~ 1", frame, by="part", exposure="n", prior="ml")
    assert set.union(*(ranges(fit.model.counts) for fit in fits.values())) == {(1, 9)}
    assert sum("fitted as 1 to 9" in str(one.message) for one in caught) == 1


def test_what_one_table_showed_is_not_held_against_its_next_version():
    frame = counties(size=600).query("y >= 10").copy()
    assert prepare("y ~ 1", frame, exposure="n").truncated == 10
    frame.iloc[:3, 1] = [0, 1, 2]
    assert prepare("y ~ 1", frame, exposure="n").truncated == 0
