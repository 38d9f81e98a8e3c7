"""The files that are modelled on agencies' exports, and the advice that their faults get."""

import io
import re
import shlex

import pandas as pd
import pytest
from reading import INPUTS

import countshrink as cs
from countshrink.cli import main

TOWNS = ["Alder", "Birch", "Cedar", "Dunmore", "Elmwick", "Fenby", "Garth", "Holt"]
CASES = [3, 0, 12, 5, 41, 1, 7, 2]
PEOPLE = [1200, 450, 5200, 2600, 3900, 800, 3100, 1500]
COLUMNS = "--count cases --exposure population"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """The quiet command's table, or None if it refuses, and what it says."""
    monkeypatch.chdir(INPUTS)

    def run(file, options="--id area", columns=COLUMNS):
        if "\n" in file:
            (tmp_path / "t.csv").write_text(file, "utf-8")
            file = str(tmp_path / "t.csv")
        model = "--prior pg --draws 100 --chains 2 --seed 1 -q"
        status = main(["fit", file, *shlex.split(f"{columns} {options} {model}")])
        out, err = capsys.readouterr()
        assert status in (0, 2), err
        said = "\n".join(
            line for line in err.splitlines() if not re.search("R-hat|ESS|Compil", line)
        )
        if status:
            return None, said
        return pd.read_csv(io.StringIO(out), dtype={"note": str}).fillna({"note": ""}), said

    return run


def assert_towns(table, id="area"):
    assert list(table[id]) == TOWNS
    assert (list(table["count"]), list(table["exposure"])) == (CASES, PEOPLE)
    assert table["rate"].notna().all()


@pytest.mark.parametrize(
    "file", ["line_break_in_every_row.csv", "r_row_names.txt", "stata.dta", "attributes.dbf"]
)
def test_eight_rows_and_nothing_to_say(run, file):
    table, said = run(file)
    assert_towns(table)
    assert said == ""


def test_line_breaks_in_the_last_rows(run):
    table, said = run("line_break_in_last_rows.csv", "--id area,code")
    assert list(table["count"]) == CASES + [y + 1 for y in CASES] and said == ""


def test_merged_states(run):
    table, _ = run("merged_state.xlsx", "--id state,town")
    assert list(table["state"]) == ["Marland"] * 4 + ["Norvia"] * 4


def test_subtotals_that_share_a_population(run):
    table, said = run("subtotals_shared_population.tsv", "--id area,cause")
    assert (len(table), table["count"].sum()) == (12, 419) and "Left out" in said


def test_a_stratum_of_both_sexes(run):
    table, said = run("stratum_of_both_sexes.csv", "--id area --strata sex")
    assert (table["count"][0], table["population"][0]) == (16, 6000)
    assert re.search("Left out .*'Male and female'", said)


def test_nested_areas(run):
    _, said = run("nested_areas.csv")
    assert "rows Marland, North Marland, South Marland:" in said
    assert "--where level=District" in said
    table, said = run("nested_areas.csv", "--id area --where level=District")
    assert_towns(table)
    assert said == ""


def test_rows_by_cause(run):
    assert "repeat one exposure" in run("sum_over_causes.csv", "--id area --sum-repeats")[1]
    table, said = run("sum_over_causes.csv", "--id area --sum-counts")
    assert list(table.set_index("area").loc["Dunmore", ["count", "exposure"]]) == [120, 40_000]
    assert said == ""


def test_a_mark_of_the_files_own(run):
    options = "--id area --suppressed 1-9"
    assert "--suppressed 1-9 matched no cell" in run("double_dash_suppressed.csv", options)[1]
    table, said = run("double_dash_suppressed.csv", f"{options} --suppressed-mark=--")
    assert (table["note"] == "censored: 1 to 9").sum() == 5 and said == ""


def test_phrases(run):
    table, _ = run("suppressed_phrase.csv", "--id area --suppressed 1-4")
    assert list(table["note"][[0, 8]]) == ["censored: 1 to 4", "not fitted: missing count"]


def test_starred_counts(run):
    table, said = run("starred_counts.csv")
    assert_towns(table)
    assert list(table["note"][1:3]) == ["cases flagged **", ""] and said.count("warning:") == 1


def test_eurostats_flags(run):
    table, _ = run("flagged_counts.tsv")
    assert_towns(table[:8])
    assert list(table["note"][[2, 3, 6, 8, 9]]) == [
        *("cases flagged p", "population flagged p", "cases flagged bp"),
        *("not fitted: suppressed count", "not fitted: missing count"),
    ]


def test_two_header_rows(run):
    table, said = run("two_header_rows.csv", "--id GEO", "--count T01_002E --exposure T01_001E")
    assert_towns(table, "GEO")
    assert "second row of the header" in said


@pytest.mark.parametrize("more", ["", "--signals", "--mask-below 1"])
def test_an_empty_group(run, more):
    table, said = run("empty_group.csv", f"--id area --by group {more}")
    empty = table[table["group"] == "q5"]
    assert len(table) == 16 and table["rate"].notna().sum() >= 7 and "In group q5" in said
    assert sorted(empty["area"]) == TOWNS and empty["rate"].isna().all()
    assert (empty["note"] == ("masked" if "mask" in more else "not fitted: zero exposure")).all()


def test_an_empty_group_among_strata_and_a_table_of_nothing_else():
    rows = pd.read_csv(INPUTS / "empty_group.csv").merge(pd.DataFrame({"age": ["a", "b"]}), "cross")
    rows.loc[rows["age"] == "b", ["cases", "population"]] *= 2
    options = {"exposure": "population", "id": "area", "strata": "age", "prior": "ml"}
    with pytest.warns(cs.CountshrinkWarning, match="In group q5"):
        fits = cs.fit_groups("cases ~ 1", rows, by="group", **options)
    assert list(fits) == ["q1"] and set(fits.hotspots()["group"]) == {"q1"}
    assert list(fits.table()["std_rate"].notna()) == [True] * 8 + [False] * 8
    with pytest.raises(cs.InputError, match="No group can be fitted"):
        cs.fit_groups("cases ~ 1", rows, by="group", where="group=q5", **options)


def test_events_that_are_not_by_stratum(run):
    options = "--id area --strata age --reference-rates events_not_by_stratum_rates.csv"
    table, said = run("events_not_by_stratum.csv", options)
    assert table is None and "put it on one of its rows, and 0 on the others" in said
    text = (INPUTS / "events_not_by_stratum.csv").read_text()
    table, said = run(text.replace(",,", ",0,"), options)
    assert list(table["count"]) == CASES and said == ""
    assert table["exposure"][0] == pytest.approx(1200 * 0.001 + 400 * 0.004)
    repeated = pd.read_csv(io.StringIO(text)).ffill().eval("cases = cases + 5")
    assert "strata repeat one 'cases'" in run(repeated.to_csv(index=False), options)[1]


def towns(cases=CASES, notes=()):
    frame = pd.DataFrame({"area": TOWNS, "cases": cases, "population": PEOPLE})
    return frame.to_csv(index=False) + "".join(f'"{note}"\n' for note in notes)


def with_cell(cell):
    return towns([cell, *CASES[1:]])


ECHO = ["---", "Show Zero Values: False", "Show Suppressed: False"]
HIDDEN = [
    *ECHO,
    "Messages:",
    "1. Rows with suppressed Deaths are hidden, but the Deaths are included.",
]
#: A table, the options that it came with, and the flags that its message must offer.
ADVICE = {
    "unknown word": (with_cell("few"), "", {"--suppressed-mark", "--missing"}),
    "word with a comma": (with_cell("see a, b"), "", {"--suppressed-mark", "--missing"}),
    "negative code": (with_cell(-999), "", {"--suppressed-mark", "--missing"}),
    "known count": (with_cell("about 3"), "", set()),
    "dash": (with_cell("--"), "", {"--suppressed-mark", "--zero-mark"}),
    "other mark": (with_cell("–"), "--suppressed 1-4", {"--suppressed-mark", "--zero-mark"}),
    "suppressed": (with_cell("Suppressed"), "", {"--suppressed", "--missing"}),
    "suppressed and truncated": (
        towns(["*", *range(12, 19)]),
        "--truncated 12",
        {"--suppressed", "--missing"},
    ),
    "fraction": (with_cell(2.5), "", {"--fractional"}),
    "no exposure": ("events_without_exposure.csv", "", {"--skip-zero-exposure"}),
    "repeats": ("repeated_id.csv", "", {"--sum-repeats"}),
    "causes": ("sum_over_causes.csv", "", {"--sum-counts"}),
    "copies": (towns() + "Alder,3,1200\n", "", set()),
    "sums": ("nested_areas.csv", "", {"--where", "--keep-totals"}),
    "hidden below 16": (towns(range(16, 24), HIDDEN), "", {"--truncated"}),
    "hidden beside zeros": (towns([0, *range(16, 23)], HIDDEN), "", {"--truncated"}),
    "zeros hidden": (towns(range(1, 9), ECHO[:2]), "", {"--truncated"}),
    "hidden past the truncation": (towns(range(16, 24), HIDDEN), "--truncated 1", {"--truncated"}),
}
VALUE = r"'[^']*'|-?\d[\d-]*|\S+=\w+|few|Suppressed|round|keep"
HINT = rf"(?:[Gg]ive|with|as in|or) (--[a-z-]+(?:=--|(?: (?:{VALUE}))?))"


@pytest.mark.parametrize("fault", ADVICE)
def test_each_hint_works_when_pasted(run, fault):
    file, options, flags = ADVICE[fault]
    options = f"--id area {options}"
    _, said = run(file, options)
    hints = set(re.findall(HINT, said)) - {"--strata"}
    assert said and {re.split("[ =]", hint)[0] for hint in hints} == flags
    for hint in hints:
        kept = "--id area" if hint.startswith(("--truncated", "--zero-mark")) else options
        table, after = run(file, f"{kept} {hint}")
        if table is None and hint.startswith("--suppressed-mark"):  # It then asks for the range.
            table, after = run(file, f"{kept} {hint} {re.search(HINT, after)[1]}")
        assert table is not None and table["rate"].notna().any(), after
        assert said.splitlines()[0] not in after and "matched no" not in after


@pytest.mark.parametrize(
    ("file", "options", "other"),
    [
        ("sum_over_causes.csv", "--sum-repeats", "--sum-counts"),
        ("repeated_id.csv", "--sum-counts", "--sum-repeats"),
    ],
)
def test_the_wrong_kind_of_sum_names_the_right_one(run, file, options, other):
    assert f"give {other} instead" in run(file, f"--id area {options}")[1]
    assert run(file, f"--id area {other}")[1] == ""


def test_a_condition_takes_every_spelling(run):
    sexes = ["Male", "Both", "both", "BOTH ", "male", "Female", "Female", "Both"]
    rows = pd.read_csv(io.StringIO(towns())).assign(sex=sexes).to_csv(index=False)
    kept = run(rows, "--id area --where 'sex!=Both'")[0]
    assert list(kept["area"]) == ["Alder", "Elmwick", "Fenby", "Garth"]
    assert list(run(rows, "--id area --where sex=Male")[0]["area"]) == ["Alder", "Elmwick"]


def test_options_that_match_nothing_warn_once_for_all_groups(run):
    options = "--id area --by group --suppressed 1-9 --suppressed-mark x --missing -9"
    assert run("empty_group.csv", options)[1].count("matched no cell") == 3
    text = towns(["*", *CASES[1:]]).replace("\n", ",a\n", 5).replace("00\n", "00,b\n")
    assert run(text, "--id area --by a --suppressed 1-9")[1] == ""
