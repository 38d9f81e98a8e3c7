"""Sums that hide among the units, and tables that have none."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest

import countshrink as cs
from countshrink.input import prepare


def read(data, **options):
    """The counts, and every warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counts = prepare("y ~ 1", data, **{"exposure": "n", "id": "area", **options})
    return counts, " ".join(str(warning.message) for warning in caught)


def districts(rng, size=24, rounding=1):
    n = rounding * np.ceil(rng.lognormal(9, 0.7, size) / rounding).astype(int)
    frame = pd.DataFrame({"area": [f"d{k}" for k in range(size)], "n": n})
    return frame.assign(y=rng.poisson(0.002 * n), region=[f"r{k // 6}" for k in range(size)])


def split(rng, frame, name, levels, shared=False):
    """Each row as one for each level, which share its people or part them."""
    rows = frame.merge(pd.DataFrame({name: levels}), "cross")
    n = rows["n"] if shared else rng.binomial(rows["n"], 1 / len(levels))
    return rows.assign(n=n, y=rng.poisson(0.002 * n))


def sums(frame, by, shared=False, **labels):
    found = frame.groupby(by, sort=False).agg({"y": "sum", "n": "first" if shared else "sum"})
    return found.reset_index().assign(**labels)


def with_regions(frame, nation=True):
    regions = sums(frame, "region").rename(columns={"region": "area"})
    whole = pd.DataFrame({"area": ["Marland"], "y": frame["y"].sum(), "n": frame["n"].sum()})
    return pd.concat([whole[: int(nation)], regions, frame], ignore_index=True)


def under_each_region(table):
    return table.loc[table["region"].fillna(table["area"]).sort_values(kind="stable").index]


LAYOUTS = {
    "blocks with a parent": lambda t: t,
    "shuffled with a parent": lambda t: t.sample(frac=1, random_state=0),
    "above its districts": lambda t: under_each_region(t).drop(columns="region"),
    "below its districts": lambda t: under_each_region(t).drop(columns="region")[::-1],
    "shuffled with a level": lambda t: t.assign(region=t["area"].str[0]).sample(
        frac=1, random_state=0
    ),
    "shuffled with no clue": lambda t: t.drop(columns="region").sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("nation", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_regions_and_the_nation_are_named_and_no_district_is(layout, nation):
    frame = districts(np.random.default_rng(0))
    counts, said = read(LAYOUTS[layout](with_regions(frame, nation)))
    assert all(name in said for name in ["r0", "r1", "r2", "r3", *["Marland"] * nation])
    assert set(frame["area"]) <= set(counts.labels)
    assert not any(f" {name}," in said for name in frame["area"])


def test_sums_are_found_although_counts_are_hidden_and_populations_rounded():
    table = under_each_region(with_regions(districts(np.random.default_rng(1), 240)))
    table = table.assign(y=table["y"].astype(str).mask(table["y"] < 5, "<5"))
    assert len(read(table)[0]) == 240
    counts, said = read(table.assign(n=table["n"].round(-1)))
    assert "Kept rows Marland, r0, r1, r10," in said and len(counts) == 281


def test_regions_over_years():
    rng = np.random.default_rng(2)
    frame = districts(rng)
    years = (with_regions(frame.assign(y=rng.poisson(frame["y"]))).assign(year=k) for k in range(4))
    counts, _ = read(pd.concat(years).drop(columns="region"), time="year")
    assert len(counts) == 4 * 24


@pytest.mark.parametrize("options", [{"strata": ["sex", "age"]}, {"sum_repeats": True}])
def test_levels_that_sum_two_columns(options):
    rng = np.random.default_rng(3)
    rows = split(rng, split(rng, districts(rng), "sex", ["m", "f"]), "age", list("abc"))
    table = pd.concat([rows, sums(rows, ["area", "age"], sex="p")])
    table = pd.concat([table, sums(table, ["area", "sex"], age="z")]).drop(columns="region")
    counts, said = read(table, **options)
    assert list(counts.lower) == list(sums(rows, "area")["y"])
    assert "'sex' is 'p'" in said and "'age' is 'z'" in said


def test_a_band_that_sums_some_others():
    rng = np.random.default_rng(4)
    rows = split(rng, districts(rng), "age", ["0-19", "20-64", "65-74", "75+"])
    table = pd.concat([rows, sums(rows[rows["age"] > "6"], "area", age="65+")])
    counts, said = read(table, strata="age")
    assert "'age' is '65+'" in said and counts.lower.sum() == rows["y"].sum()


def test_a_level_that_is_not_always_the_sum_is_kept_with_a_way_to_leave_it_out():
    rng = np.random.default_rng(5)
    rows = split(rng, districts(rng), "cause", list("abc"), shared=True)
    table = pd.concat([rows[3:], rows[:2], sums(rows, "area", shared=True, cause="any")])
    counts, said = read(table, sum_counts=True)
    assert "--where 'cause!=any'" in said and counts.lower.sum() > 1.9 * rows["y"].sum()
    assert read(table, sum_counts=True, where="cause!=any")[1] == ""


def test_a_level_with_events_of_its_own_is_known_by_its_people():
    rng = np.random.default_rng(5)
    rows = split(rng, districts(rng), "sex", ["m", "f"])
    table = pd.concat([rows, sums(rows, "area", sex="p").eval("y = y + 2")])
    assert "--where 'sex!=p'" in read(table, strata="sex")[1]


def ordinary(rng):
    """A table with no sums, in shapes that invite coincidences."""
    frame = districts(rng, rng.choice([4, 8, 30, 300]), rng.choice([1, 100, 5000]))
    frame["y"] = rng.poisson(frame["n"] * rng.choice([1e-4, 2e-3]))
    match rng.integers(5):
        case 0:
            return frame, {"exposure": None}
        case 1:
            return frame.assign(n=frame["n"] / 493), {"exposure": None, "expected": "n"}
        case 2:
            return split(rng, frame, "k", list("abc"), shared=True), {"id": ["area", "k"]}
        case 3:
            return split(rng, frame, "k", list("abc")), {"id": ["area", "k"]}
    return frame, {}


def test_ordinary_tables_lose_no_row_and_are_seldom_doubted():
    rng, doubted = np.random.default_rng(6), 0
    for _ in range(300):
        table, options = ordinary(rng)
        counts, said = read(table, **options)
        assert len(counts) == len(table)
        doubted += "total" in said
    assert doubted <= 3


@pytest.mark.parametrize("options", [{"strata": "k"}, {"sum_repeats": True}, {"sum_counts": True}])
@pytest.mark.parametrize("id", ["area", ["region", "area"]])
def test_a_blank_id_is_never_summed(id, options):
    rng = np.random.default_rng(7)
    rows = split(rng, districts(rng), "k", list("ab"), shared=True)
    with pytest.raises(cs.InputError, match="is empty in rows"):
        read(rows.assign(area=rows["area"].mask(rows.index < 4)), id=id, **options)


def spoil(rng, rows):
    """The table as text, with some of what exports add."""
    table, shared = rows, rows.groupby("area")["n"].nunique().max() == 1
    name = rng.choice(["Total", "All", "Marland", "Zed"])
    if rng.random() < 0.5:
        table = pd.concat([table, sums(rows, "area", shared, k=name)])
    if rng.random() < 0.5:
        table = pd.concat([table, sums(table, "k", area=name)])
    table = table.sample(frac=1, random_state=rng) if rng.random() < 0.5 else table
    table = table.astype({"y": str, "n": str}).assign(about="Stings")
    if rng.random() < 0.3:
        flags = rng.choice(["", "", "*", "**", " p", " (e)", "†", "[u]"], (2, len(table)))
        table["y"], table["n"] = table["y"] + flags[0], table["n"] + flags[1]
    if rng.random() < 0.7:
        breaks = ["a", "Stings\n", "\nper head", 'Note: a "b"\n\nSource: c.', "per 1,000\npeople"]
        table["about"] = rng.choice(breaks, len(table))
    quoting = int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    table = table[rng.permutation(["area", "k", "y", "n", "about"])]
    text = table.to_csv(index=False, sep=rng.choice(list(",;\t")), quoting=quoting)
    return text + rng.choice(["", "\nSource: a survey\n"]), len(table) > len(rows)


@pytest.mark.parametrize("seed", range(80))
def test_totals_flags_and_line_breaks_change_nothing_or_warn(seed):
    rng = np.random.default_rng(seed)
    frame = districts(rng, rng.integers(4, 30), rng.choice([1, 50]))
    rows = split(rng, frame, "k", list("abc")[: rng.integers(2, 4)], shared=rng.random() < 0.5)
    text, has_sums = spoil(rng, rows)
    counts, said = read(io.StringIO(text), id=["area", "k"])
    found = set(zip(counts.labels, counts.lower, counts.exposure, strict=True))
    clean = set(zip(rows["area"] + " / " + rows["k"], rows["y"], rows["n"], strict=True))
    assert clean <= found
    assert found == clean or (has_sums and "total of other rows" in said and "Kept" in said)
