"""Every format and spelling gives the clean result, or a message that names the cause."""

import csv
import gzip
import io
import json
import random
import warnings
from dataclasses import asdict
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reading import prepare

import countshrink as cs
from countshrink.common import limits

pytestmark = pytest.mark.filterwarnings("error::countshrink.errors.CountshrinkWarning")

CLEAN = "area,cases,population\n01001,3,1200\n01003,0,450\n01005,12,5200\n"


def read(data, formula="cases ~ 1", **options):
    source = io.BytesIO(data.encode() if isinstance(data, str) else data)
    return prepare(formula, source, **{"exposure": "population", "id": "area", **options})


def assert_clean(counts):
    assert list(counts.labels) == ["01001", "01003", "01005"]
    assert list(counts.lower) == [3, 0, 12]
    assert list(counts.exposure) == [1200, 450, 5200]


def written(rows, sep=",", number=str, end="\n", **dialect):
    text = io.StringIO()
    cells = ([cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows)
    csv.writer(text, delimiter=sep, lineterminator=end, **dialect).writerows(cells)
    return text.getvalue()


def marks(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for k, rows in enumerate(sheets):
        sheet = book.create_sheet(f"page {k}")
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SPELLINGS = {
    "plain": written,
    "tabs": lambda r: written(r, "\t"),
    "pipes": lambda r: written(r, "|"),
    "spaces": lambda r: written(r, " "),
    "colons": lambda r: written(r, ":"),
    "windows": lambda r: written(r, end="\r\n"),
    "old mac": lambda r: written(r, end="\r"),
    "all quoted": lambda r: written(r, quoting=csv.QUOTE_ALL),
    "spaced and quoted": lambda r: written(r, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "english": lambda r: written(r, ",", marks(",", ".")),
    "english tabs": lambda r: written(r, "\t", marks(",", ".")),
    "german": lambda r: written(r, ";", marks(".", ",")),
    "german with commas": lambda r: written(r, ",", marks("", ",")),
    "french": lambda r: written(r, ";", marks("\u202f", ",")),
    "swiss": lambda r: written(r, ";", marks("’", ".")),
    "exponents": lambda r: written(r, ",", "{:.8E}".format),
    "utf-8 mark": lambda r: written(r).encode("utf-8-sig"),
    "utf-16": lambda r: written(r, "\t", end="\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda r: written(r).encode("utf-16-be"),
    "windows-1252": lambda r: written(r).encode("cp1252"),
    "gzip": lambda r: gzip.compress(written(r).encode()),
    "declared separator": lambda r: "sep=;\n" + written(r, ";"),
    "titles": lambda r: "Table 1: deaths, by area\nSource,WHO\nYear,2020\n\n" + written(r),
    "footnotes": lambda r: written(r) + "\nSource: ONS, 2020\n* provisional\nNote: a, b, c, d, e\n",
    "empty rows": lambda r: written([r[0], [], r[1], [""] * 4, [" "], *r[2:], [""] * 4]),
    "units": lambda r: written([r[0], ["", "(n)", "(persons)", "(%)"], *r[1:]]),
    "one unit": lambda r: written([r[0], ["", "", "(persons)", ""], *r[1:]]),
    "header repeated": lambda r: written([*r[:9], r[0], *r[9:]]),
    "loud header": lambda r: written([[f" {name.upper()} " for name in r[0]], *r[1:]]),
    "trailing separator": lambda r: written([[*row, ""] for row in r]),
    "R's row names": lambda r: written(
        [r[0], *([str(k + 1), *row] for k, row in enumerate(r[1:]))], " ", quoting=csv.QUOTE_ALL
    ),
    "line breaks": lambda r: written([["about", *r[0]], *(["Note: a\nb.\n", *x] for x in r[1:])]),
    "xlsx": workbook,
    "xlsx with notes": lambda r: workbook([["About"]], [["Title"], [], *r, [], ["Source: ONS"]]),
    "json": lambda r: json.dumps([dict(zip(r[0], row, strict=True)) for row in r[1:]]),
    "parquet": lambda r: pd.DataFrame(r[1:], columns=r[0]).to_parquet(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("decimals", [False, True])
def test_a_real_table_in_every_spelling(decimals, spelling):
    warnings.filterwarnings("ignore", "The file is not UTF-8")
    columns = ["county", "deaths74", "births74", "nonwhite_births74"]
    clean = cs.datasets.nc_sids()[columns]
    if decimals:  # Expected counts to one decimal, and a share to two.
        share = clean["nonwhite_births74"] / clean["births74"]
        clean = clean.assign(
            births74=(clean["births74"] / 493).round(1), nonwhite_births74=share.round(2)
        )
    clean.iloc[0, 0] = "Côte d’Ör"
    data = SPELLINGS[spelling]([columns, *map(list, clean.itertuples(index=False))])
    data = data.encode() if isinstance(data, str) else data
    id, count, size, covariate = columns
    # With the columns' names to look for, and without.
    for source in (io.BytesIO(data), cs.read_table(io.BytesIO(data))):
        counts = prepare(f"{count} ~ {covariate}", source, expected=size, id=id)
        assert list(counts.labels) == list(clean[id])
        found = np.column_stack([counts.lower, counts.exposure, counts.X])
        np.testing.assert_array_equal(found, clean[columns[1:]])


@pytest.mark.parametrize(
    "cells, other, options, expected",
    [
        (["1,234", "2,345"], "0,5", {}, [1.234, 2.345]),
        (["1,234", "2,345"], "0.5", {}, [1234, 2345]),
        (["1.234", "2.345"], "0,5", {}, [1234, 2345]),
        (["1,234", "2,5"], "a", {}, [1.234, 2.5]),
        (["1,234", "1,234,567"], "a", {}, [1234, 1234567]),
        (["1.200", "450"], "a", {}, [1200, 450]),
        (["1,234", "12,34,567"], "a", {}, [1234, 1234567]),
        (["1,234", "2,345"], "a", {"decimal": ","}, [1.234, 2.345]),
        (["1,234", "2,345"], "a", {"decimal": "."}, [1234, 2345]),
        (["1 119,279", "4,579"], "a", {}, [1119.279, 4.579]),  # found by fuzzing
        (["１２００", "450"], "a", {}, [1200, 450]),
    ],
)
def test_a_mark_is_settled_by_the_rest_of_the_file(cells, other, options, expected):
    text = f"area;cases;population;other\na;0;{cells[0]};{other}\nb;1;{cells[1]};{other}\n"
    assert list(read(text, **options).exposure) == expected


def test_a_workbooks_stored_numbers_are_evidence_for_the_text_beside_them():
    def exposures(*cells):
        rows = pd.DataFrame({"area": list("abc"), "cases": 1, "population": cells})
        rows.to_excel(book := io.BytesIO(), index=False)
        return list(read(book.getvalue()).exposure)

    assert exposures("1.200", 450, 3.125) == [1200, 450, 3.125]
    with pytest.raises(cs.InputError, match=r"1\.091 could be"):
        exposures("1.091", 487, "3.188")


@pytest.mark.parametrize("whole", [487, 487.0, np.int64(487), np.float32(487)])
def test_so_are_a_frames_whole_numbers_of_any_type(whole):
    def exposures(*cells):
        rows = {"area": list("abc"), "cases": 1, "population": np.array(cells, object)}
        return list(
            cs.Model("cases ~ 1", pd.DataFrame(rows), exposure="population").counts.exposure
        )

    assert exposures("1.200", whole, 3.125) == [1200, 487, 3.125]
    with pytest.raises(cs.InputError, match=r"1\.091 could be"):
        exposures("1.091", whole, "3.188")


@pytest.mark.parametrize("sep, cell", [(";", "1,234"), (";", "1.234"), ("\t", "1,234")])
def test_an_unsettled_mark_is_refused_only_where_it_is_used(sep, cell):
    text = written([["area", "cases", "population", "x"], ["a", "1", cell, "90"]], sep)
    with pytest.raises(cs.InputError, match="--decimal"):
        read(text)
    assert list(read(text, exposure="x").exposure) == [90]


@pytest.mark.parametrize("sep, cell, value", [(",", "136,002", 136002), ("|", "4.944", 4.944)])
def test_a_mark_that_only_the_separator_suggests_is_warned_of(sep, cell, value):
    text = written([["area", "cases", "population", "x"], ["a", "1", cell, "90"]], sep)
    with pytest.warns(cs.CountshrinkWarning, match="--decimal"):
        assert list(read(text).exposure) == [value]
    read(text, exposure="x")


@pytest.mark.parametrize(
    "data, message",
    [
        ("", "empty"),
        ("area,cases,population\n", "no rows"),
        ("1,2,3\n4,5,6\n", "no header"),
        (CLEAN.replace("cases", "casse"), "Did you mean 'casse'"),
        ("area,cases,cases,population\na,1,2,30\n", "names 2 columns"),
        (CLEAN.replace("1200", "1,200"), "Line 2 has 4 fields"),
        ("area,cases,population\n1,3,1,200\n2,4,1,300\n", "name every column"),
        (CLEAN.replace("01003", '"01003'), "quote on line 3"),
        (CLEAN.replace("\n0100", '\n"0100', 2), "quote opens"),
        (CLEAN.replace("450", '"4,5"').replace("1200", "1.25"), "mixes decimal marks"),
        (CLEAN.replace(",12,", ",12¹,"), "not a count in row 01005"),
        (CLEAN.replace(",12,", ",9-Jan,"), "into a date"),
        (CLEAN.replace("450", "inf"), "not a finite number in row 01003"),
        (CLEAN.replace("450", "1e999"), "not a finite number in row 01003"),
        (CLEAN.replace("01001", "").replace("01003", ""), "is empty in"),
        (b"PK\3\4 broken", "damaged"),
        (pd.DataFrame({"cases": [1]}).to_parquet()[:-9], "damaged"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "Save the table as"),
        (bytes(range(1, 256)), "not text"),
        (CLEAN.encode("utf-16")[:-1], "--encoding"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(data, message):
    with pytest.raises(cs.InputError, match=message):
        read(data)


@pytest.mark.parametrize("last", ["01007,,", "New York,4", "Lake of the Woods,NA,NA", "\nX,..,NA"])
def test_a_last_row_with_gaps_is_no_footnote(last):
    with pytest.warns(cs.CountshrinkWarning):
        counts = read(CLEAN + last)
    assert counts.labels[3] == last.split(",")[0].strip()
    assert list(counts.fitted) == [True, True, True, False]


@pytest.mark.parametrize("note", ["\nData as of 1 May", "Figures for 2020 are provisional."])
def test_footnotes_below_a_table_separated_by_spaces(note):  # found by fuzzing
    assert_clean(read(CLEAN.replace(",", " ") + note))


def test_a_footnote_with_as_many_commas_as_a_row():
    assert_clean(read(CLEAN + "\nRetrieved May 3, 2024, from the portal"))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN + "The Isles of the Far Western Sea,,\n",
        CLEAN + "\nSource: a survey\nHolt,few,many\n",
        "Holt,2,1500\n" + CLEAN,
        CLEAN.replace("\n", "\nPlace,All deaths,People\n", 1),
    ],
)
@pytest.mark.parametrize("as_workbook", [False, True])
def test_a_row_of_the_tables_shape_is_never_skipped_in_silence(text, as_workbook):
    with pytest.warns(cs.CountshrinkWarning, match="Skipped"):
        assert_clean(read(workbook(csv.reader(text.splitlines())) if as_workbook else text))


def test_a_footnote_with_all_the_numbers_of_a_row_is_refused():
    with pytest.raises(cs.InputError, match="'Stand: Mitte' stands among the footnotes"):
        read(CLEAN + "Stand: Mitte,4,900\n")
    assert read(CLEAN.replace("\n", "\nStand: Mitte,4,900\n", 1)).labels[0] == "Stand: Mitte"


@pytest.mark.parametrize("cells", ["Data suppressed,Not available", "less than 5,NA", "see,below"])
def test_a_first_row_of_words_may_be_a_unit(cells):
    options = {"missing": ["see", "below"], "suppressed": "1-9"}
    with pytest.warns(cs.CountshrinkWarning) as caught:
        counts = read(CLEAN.replace("\n", f"\nHolt,{cells}\n", 1), **options)
    assert counts.labels[0] == "Holt" and not any("Skipped" in str(w.message) for w in caught)


def test_row_names_that_are_not_surely_rs_are_warned_of():
    with pytest.warns(cs.CountshrinkWarning, match="as R writes it"):
        assert_clean(
            read("area cases population\n1 01001 3 1200\n4 01003 0 450\n5 01005 12 5200\n")
        )


def test_two_stray_quotes_that_make_valid_text():
    with pytest.warns(cs.CountshrinkWarning, match="read as one cell"):
        assert len(read(CLEAN.replace("01001", '"01001').replace("01003", '01003"'))) == 2


def test_a_separator_inside_ids_is_not_taken():  # found by fuzzing
    frame = cs.read_table(io.StringIO("area cases\na;1 2\nb;2 3\nc 4\n"))
    assert frame.to_dict("list") == {"area": ["a;1", "b;2", "c"], "cases": [2, 3, 4]}


@pytest.mark.parametrize("sep", ",;\t|")
def test_a_short_table_among_many_sentences(sep):
    prose = "Deaths are hidden when under 10, as the notes say; see page 3.\n"
    assert_clean(read(prose * 3 + CLEAN.replace(",", sep) + "\n" + prose * 40))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("n of cases\n3\n4\n", [3, 4]),
        ("x\n1,5\n2,5\n", [1.5, 2.5]),
        ("x\nSan Jose\n", ["San Jose"]),
    ],
)
def test_a_lone_column_has_no_separator(text, values):
    assert cs.read_table(io.StringIO(text)).to_dict("list") == {text.split("\n")[0]: values}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
def test_one_accent_at_the_end_of_a_long_file(encoding):
    warnings.filterwarnings("ignore", "The file is not UTF-8")
    text = "area,cases\n" + "Leeds,3\n" * 50_000 + "Côte d’Ör,4\n"
    assert cs.read_table(io.BytesIO(text.encode(encoding)))["area"].iloc[-1] == "Côte d’Ör"


def test_a_border_as_text_in_one_field():
    border = "POLYGON ((" + "1.5 2.5, " * 20_000 + "))"
    header, *rows = csv.reader(CLEAN.splitlines())
    assert_clean(read(written([["WKT", *header], *([border, *row] for row in rows)])))


def test_types_and_notes():
    text = "Title\nid,code,n,x,y,long\n1.10,007,1,0.5,<5,12345678901234567891\n1.1,8,2,,7,1\n"
    frame = cs.read_table(io.StringIO(text), text="ID")
    assert list(frame["id"]) == ["1.10", "1.1"]
    assert list(frame["code"]) == ["007", "8"]
    assert list(frame["y"]) == ["<5", "7"]
    assert frame["long"][0] == "12345678901234567891"
    assert (frame["n"].dtype, frame["x"].dtype) == (np.int64, np.float64)
    assert frame.attrs["notes"] == ["Title"]


def test_an_id_that_reads_as_missing_or_holds_a_line_break_is_kept():
    text = CLEAN.replace("01001", "NA").replace("01003", '"a,\nb"')
    assert list(read(text).labels) == ["NA", "a,\nb", "01005"]


def test_another_encoding_is_warned_of_and_can_be_named():
    data = CLEAN.replace("01001", "東京都千代田区").encode("shift_jis")
    with pytest.warns(cs.CountshrinkWarning, match="--encoding"):
        read(data)
    assert read(data, encoding="shift_jis").labels[0] == "東京都千代田区"


def test_workbook_cells():
    header = ["area", "cases", "population"]
    book = openpyxl.load_workbook(
        io.BytesIO(workbook([header, [1001, 3, 1.234], [2, "<5", "2,5"]]))
    )
    book["page 0"]["A2"].number_format = "00000"
    book.save(file := io.BytesIO())
    counts = read(file.getvalue())
    assert list(counts.labels) == ["01001", "2"]
    assert (list(counts.upper), list(counts.exposure)) == ([3, 4], [1.234, 2.5])
    with pytest.raises(cs.InputError, match="into a date"):
        read(workbook([header, ["a", date(2024, 1, 9), 50]]))


def test_a_choice_of_sheets_is_never_silent():
    data = workbook(*([["area", "cases", "population"], ["a", k, 900]] for k in (1, 2)))
    with pytest.warns(cs.CountshrinkWarning, match="--sheet"):
        assert read(data).lower[0] == 1
    assert read(data, sheet="page 1").lower[0] == 2
    with pytest.raises(cs.InputError, match="'page 0'"):
        read(data, sheet="other")


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "parquet"])
def test_maps(tmp_path, suffix):
    geopandas = pytest.importorskip("geopandas")
    frame = cs.read_table(io.StringIO(CLEAN))
    frame.attrs = {}
    points = geopandas.points_from_xy([0, 1, 2], [0, 1, 2], crs=4326)
    shapes, path = geopandas.GeoDataFrame(frame, geometry=points), tmp_path / f"areas.{suffix}"
    shapes.to_parquet(path) if suffix == "parquet" else shapes.to_file(path)
    assert list(cs.read_table(path).geometry.x) == [0, 1, 2]
    assert_clean(prepare("cases ~ 1", path, exposure="population", id="area"))


def test_polars_frames():
    polars = pytest.importorskip("polars")
    frame = polars.read_csv(CLEAN.encode(), schema_overrides={"area": polars.String})
    for data in (frame, frame.lazy()):
        assert_clean(prepare("cases ~ 1", data, exposure="population", id="area"))
    assert_clean(prepare("cases ~ 1", frame, exposure=frame["population"], id="area"))


def test_the_limit_on_rows(monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 2)
    with pytest.raises(cs.InputError, match="limit is 2"):
        read(CLEAN)


def test_a_damaged_file_is_read_or_refused_and_never_crashes():
    rng = random.Random(1)
    bits = [b'"', b",", b";", b"\n", b"\r", b".", b"-", b"<", b"e999", b"\xff", b"\0", b"9" * 20]
    outcomes = set()
    for _ in range(120):
        data = bytearray(CLEAN.encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 2)] = rng.choice(bits)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cs.CountshrinkWarning)
                counts = read(bytes(data))
        except cs.InputError:
            outcomes.add("refused")
            continue
        outcomes.add("read")
        json.dumps(asdict(counts.spec))
        assert (counts.observations.lower >= 0).all() and (counts.observations.exposure > 0).all()
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("separator", [",", ";", "|", "\t"])
@pytest.mark.parametrize("name", ["Lake of the Woods", "A:1:2"])
def test_names_like_a_titles_words_do_not_hide_the_separator(name, separator):
    lines = ["Query Date: Jan 3, 2024 10:11:12 AM", "area name/cases", f"{name}/29", f"{name}/4"]
    text = "\n".join(lines).replace("/", separator)
    found = cs.read_table(io.StringIO(text), header="cases")
    assert found.to_dict("list") == {"area name": [name, name], "cases": [29, 4]}
