"""Sums that hide among the units, and tables that have none. Run it to measure both at length."""

import ast
import csv
import io
import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from reading import INPUTS, prepare

import countshrink as cs
from countshrink.data.rows import Rows
from countshrink.data.totals import all_sums


def read(data, **options):
    """The counts, and every warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counts = prepare("y ~ 1", data, **{"exposure": "n", "id": "area", **options})
    return counts, " ".join(str(warning.message) for warning in caught)


def outcome(table, real, **options):
    """What became of a table that has ``real`` units. Advice is followed to see that it works."""
    try:
        counts, _ = read(table, **options)
    except cs.InputError as error:
        assert "--where" in str(error) and "--keep-totals" in str(error)
        if real == len(table) or not (advice := re.search(r"where=(.+?)\)\. If", str(error))):
            return "refused"
        counts, _ = read(table, where=ast.literal_eval(advice[1]), keep_totals=True, **options)
        return "refused" if len(counts) == real else "misadvised"
    return "right" if len(counts) == real else "lost" if len(counts) < real else "missed"


def example(name):
    return pd.read_csv(INPUTS / name).rename(columns={"cases": "y", "population": "n"})


def total_of(frame, name, more=0.0):
    y, n = (round(frame[column].sum() * (1 + more)) for column in "yn")
    return pd.DataFrame({"area": [name], "y": y, "n": n})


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
    whole = total_of(frame, "Marland")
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
def test_regions_and_the_nation_are_left_out(layout, nation):
    frame = districts(np.random.default_rng(0))
    counts, said = read(LAYOUTS[layout](with_regions(frame, nation)))
    assert all(name in said for name in ["r0", "r1", "r2", "r3", *["Marland"] * nation])
    assert set(frame["area"]) == set(counts.labels)


def test_sums_are_found_although_counts_are_hidden_and_populations_rounded():
    table = under_each_region(with_regions(districts(np.random.default_rng(1), 240)))
    table = table.assign(y=table["y"].astype(str).mask(table["y"] < 5, "<5"))
    assert len(read(table)[0]) == 240
    with pytest.raises(cs.InputError, match="rows Marland, r0, r1, r10,"):
        read(table.assign(n=table["n"].round(-1)))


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


def test_a_level_that_lacks_a_part_in_one_unit_is_left_out():
    rng = np.random.default_rng(5)
    rows = split(rng, districts(rng), "cause", list("abc"), shared=True).drop(index=2)
    whole = sums(rows, "area", shared=True, cause="any")
    whole.loc[0, "y"] += 30
    counts, said = read(pd.concat([rows, whole]), sum_counts=True)
    assert "'cause' is 'any'" in said and counts.lower.sum() == rows["y"].sum()


def test_a_level_with_events_of_its_own_is_known_by_its_people():
    rng = np.random.default_rng(5)
    rows = split(rng, districts(rng), "sex", ["m", "f"])
    table = pd.concat([rows, sums(rows, "area", sex="p").eval("y = y + 2")])
    counts, said = read(table, strata="sex")
    assert "'sex' is 'p'" in said and counts.lower.sum() == rows["y"].sum()


@pytest.mark.parametrize("more", [0, 0.04, 0.11])
@pytest.mark.parametrize(
    "name", ["Georgia total", "Total, all counties", "All areas", "TOTAL (UK)", "Bayern insgesamt"]
)
def test_a_named_total_may_hold_more_than_its_parts(name, more):
    frame = districts(np.random.default_rng(8), 8).drop(columns="region")
    table = pd.concat([frame[:3], total_of(frame, name, more), frame[3:]])
    for spoilt in (
        table,
        table.assign(n=table["n"].round(-3)),
        table.assign(y=table["y"].astype(str).mask(table["y"] < 12, "1-11")),
        table.assign(y=table["y"].astype(str).mask(table["y"] < 12, "Suppressed")),
    ):
        counts, said = read(spoilt, suppressed="1-11")
        assert list(counts.labels) == list(frame["area"]) and f"Left out row {name}" in said


def test_a_total_is_named_outside_the_id():
    table = example("total_with_unassigned.csv").assign(code=range(9))
    assert list(read(table, id="code")[0].lower) == [3, 0, 12, 5, 41, 1, 7, 2]


def test_subtotals_hold_more_than_their_parts():
    frame = districts(np.random.default_rng(9))
    blocks = [(own, total_of(own, f"{name} total", 0.05)) for name, own in frame.groupby("region")]
    table = pd.concat([part for block in blocks for part in block])
    table = pd.concat([table, total_of(frame, "Grand total", 0.05)]).drop(columns="region")
    assert list(read(table)[0].labels) == list(frame["area"])


@pytest.mark.parametrize(
    "name, more", [("Marland", 0), ("Total", 3), ("Total", -0.2), ("Total hip", 0.05)]
)
def test_a_name_or_a_sum_alone_is_refused(name, more):
    frame = districts(np.random.default_rng(10), 8).drop(columns="region")
    table = pd.concat([frame, total_of(frame, name, more)])
    with pytest.raises(cs.InputError, match=f"row {name}: .*area!={name}.*--keep-totals"):
        read(table)
    assert len(read(table, keep_totals=True)[0]) == 9


@pytest.mark.parametrize(
    "name, real, expected",
    [
        ("nested_areas.csv", 8, "refused"),
        ("only_child.csv", 9, "right"),
        ("aggregates_among_districts.csv", 9, "refused"),
        ("total_with_unassigned.csv", 8, "right"),
        ("equal_by_design.csv", 5, "refused"),
    ],
)
def test_examples(name, real, expected):
    assert outcome(example(name), real) == expected


def test_examples_with_no_column_of_levels():
    counts, _ = read(example("only_child.csv").drop(columns="level"))
    assert len(counts) == 9 and counts.labels[-1] == "Ivel"
    with pytest.raises(cs.InputError, match="rows Eastern Marland, Marland:"):
        read(example("aggregates_among_districts.csv").drop(columns="level"))


def test_no_condition_is_advised_on_the_number_of_a_row():
    table = example("aggregates_among_districts.csv")[["y", "n"]]
    with pytest.raises(cs.InputError, match="remove them, or mark them"):
        read(table, id=None)


def with_lone_region(rng, size, clue):
    frame = districts(rng, size)
    inside = np.arange(size) < 3
    table = pd.concat([frame, total_of(frame[inside], "East")], ignore_index=True)
    table["parent"] = [*np.where(inside, "East", "West"), ""]
    table["level"] = ["District"] * size + ["Region"]
    return table[["area", "y", "n", *clue]].sample(frac=1, random_state=rng)


@pytest.mark.parametrize("size, clue", [(9, []), (200, ["parent"]), (200, ["level"])])
def test_a_lone_region_among_shuffled_districts_is_refused(size, clue):
    assert outcome(with_lone_region(np.random.default_rng(11), size, clue), size) == "refused"


def operations(rng, hospitals, total):
    """Three kinds of operation, of which the first is about ``total`` times the others."""
    kinds = pd.DataFrame({"k": ["Total", "Partial", "Revision"], "n": [400 * total, 250, 150]})
    table = pd.DataFrame({"area": [f"h{k}" for k in range(hospitals)]}).merge(kinds, "cross")
    n = rng.poisson(table["n"])
    return table.assign(n=n, y=rng.poisson(0.02 * n))


@pytest.mark.parametrize("total", [0.5, 1, 1.05, 1.5, 4])
def test_a_kind_called_total_is_a_unit(total):
    table = operations(np.random.default_rng(12), 20, total)
    assert outcome(table, 60, id=["area", "k"]) == "right"
    assert outcome(example("kind_called_total.csv"), 40, id=["area", "type"]) == "right"


def parts_of(table, ids):
    """The parts of each sum, by position."""
    y, n = (table[name].to_numpy(float) for name in "yn")
    parsed = Rows(table[ids], y, y, y < 0, n, table[[]], np.full(len(y), ""))
    parts = {}
    for found in all_sums(table[ids], parsed, has_exposure=True):
        for row, first, last in zip(found.rows, found.first, found.last, strict=True):
            inside = np.flatnonzero((first <= found.place) & (found.place <= last))
            parts[row] = [part for part in inside if part != row]
    return parts


def test_long_tables_are_not_refused_by_luck():
    rng = np.random.default_rng(13)
    for n in rng.integers(200, 5000, (150, 300)):
        table = pd.DataFrame({"area": range(300), "y": rng.poisson(0.003 * n), "n": n})
        assert outcome(table, 300) == "right"


def test_the_parts_of_a_level():
    table = example("both_beside_masked.csv")
    expected = {row: [row - 2, row - 1] for row in range(2, len(table), 3)}
    assert parts_of(table, ["area", "sex"]) == expected
    assert parts_of(table[table["sex"] != "Both"], ["area", "sex"]) == {}


def test_the_parts_of_regions():
    districts = [2, 3, 4, 5, 7, 8, 9, 10, 12]
    expected = {0: districts, 1: districts[:4], 6: districts[4:8], 11: [12]}
    assert parts_of(example("only_child.csv"), ["area", "level"]) == expected
    assert parts_of(example("aggregates_among_districts.csv"), ["area", "level"])[4] == [2, 5, 9]


def test_the_parts_of_a_region_are_of_its_year():
    rng = np.random.default_rng(13)
    years = [under_each_region(with_regions(districts(rng), False)).assign(year=k) for k in (1, 2)]
    parts = parts_of(pd.concat(years, ignore_index=True), ["area", "year"])
    assert parts == {row: list(range(row + 1, row + 7)) for row in range(0, 56, 7)}


def ordinary(rng):
    """A table with no sums, in shapes that invite coincidences."""
    frame = districts(rng, rng.choice([4, 5, 6, 8, 10, 30, 300]), rng.choice([1, 100, 5000]))
    if rng.random() < 0.25:  # Equal arms, and perhaps a larger control.
        frame["n"] = [10_000 * rng.integers(1, 5), *[10_000] * (len(frame) - 1)]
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


def ordinary_outcomes(tables, seed=6):
    rng = np.random.default_rng(seed)
    drawn = (ordinary(rng) for _ in range(tables))
    return Counter(outcome(table, len(table), **options) for table, options in drawn)


@pytest.mark.thorough
def test_ordinary_tables_lose_no_row_and_are_seldom_refused():
    found = ordinary_outcomes(300)
    assert found["lost"] == 0 and found["refused"] <= 2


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
def test_totals_flags_and_line_breaks_change_nothing(seed):
    rng = np.random.default_rng(seed)
    frame = districts(rng, rng.integers(4, 30), rng.choice([1, 50]))
    rows = split(rng, frame, "k", list("abc")[: rng.integers(2, 4)], shared=rng.random() < 0.5)
    text, has_sums = spoil(rng, rows)
    try:
        counts, said = read(io.StringIO(text), id=["area", "k"])
    except cs.InputError as error:  # Two sums are not many.
        assert rows["k"].nunique() == 2 and "'area' is 'Marland':" in str(error)
        counts, said = read(io.StringIO(text), id=["area", "k"], where="area!=Marland")
        has_sums = False
    found = set(zip(counts.labels, counts.lower, counts.exposure, strict=True))
    clean = set(zip(rows["area"] + " / " + rows["k"], rows["y"], rows["n"], strict=True))
    assert found == clean and ("total of other rows" in said) == has_sums


def planted(rng):
    """Tables with totals by kind, each with its number of units and its options."""
    size = rng.choice([12, 24, 60])
    frame = districts(rng, size, rng.choice([1, 10]))
    plain = frame.drop(columns="region")
    named = total_of(frame, "State total", rng.uniform(0, 0.1))
    yield "a named total", pd.concat([plain, named]), size, {}
    yield "a lone nation", pd.concat([plain, total_of(frame, "Marland")]), size, {}
    rows = split(rng, plain, "k", list("ab"), shared := rng.random() < 0.5)
    table = pd.concat([rows, sums(rows, "area", shared, k="z")])
    yield "a level", table, len(rows), {"id": ["area", "k"]}
    for name, layout in LAYOUTS.items():
        yield f"regions, {name}", layout(with_regions(frame)), size, {}
    for length, clue in [(9, []), (24, []), (60, []), (60, ["parent"]), (60, ["level"])]:
        yield f"a lone region of {length} {clue}", with_lone_region(rng, length, clue), length, {}


if __name__ == "__main__":
    print("no totals", dict(ordinary_outcomes(4000, seed=100)))
    rng, tally = np.random.default_rng(101), {}
    for _ in range(100):
        for kind, table, real, options in planted(rng):
            tally.setdefault(kind, Counter())[outcome(table, real, **options)] += 1
        for total in (1, 1.05, 1.5, 4):
            table = operations(rng, rng.choice([2, 5, 20]), total)
            found = outcome(table, len(table), id=["area", "k"])
            tally.setdefault("a kind called Total", Counter())[found] += 1
    for kind, found in tally.items():
        print(kind, dict(found))


def test_periods_that_share_an_exposure_are_no_totals():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        size = rng.lognormal(3, 0.9, 88).repeat(3)
        y = rng.poisson(size * rng.lognormal(0, 0.2, 88).repeat(3))
        rows = pd.DataFrame({"id": np.arange(264) // 3, "t": np.arange(264) % 3, "n": size, "y": y})
        assert len(cs.Model("y ~ 1", rows, exposure="n", id="id", time="t").counts) == 264
