"""Workbooks with merged cells, the statistics packages' files, and files that are not read."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from reading import INPUTS, prepare

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("error::countshrink.errors.CountshrinkWarning")

DOCS = INPUTS.parents[1] / "docs"
TABLE = pd.DataFrame({"area": ["01001", "Côte", "b"], "cases": [3, 0, 12], "n": [900.5, 450, 5200]})


def dbf(path):
    import shapefile

    with open(path, "wb") as file, shapefile.Writer(dbf=file, encoding="cp1252") as table:
        for field in [("area", "C", 9), ("cases", "N", 9), ("n", "N", 9, 1)]:
            table.field(*field)
        for row in TABLE.itertuples(index=False):
            table.record(*row)


WRITERS = {
    "stata 114": lambda path: TABLE.to_stata(path, version=114),
    "stata 118": lambda path: TABLE.to_stata(path, version=118),
    "spss": lambda path: pyreadstat.write_sav(TABLE, path),
    "sas": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=5),
    "dbf": dbf,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_its_content(kind, tmp_path):
    WRITERS[kind](tmp_path / "table")
    counts = prepare("cases ~ 1", tmp_path / "table", exposure="n", id="area")
    assert list(counts.labels) == list(TABLE["area"])
    np.testing.assert_array_equal(np.c_[counts.lower, counts.exposure], TABLE[["cases", "n"]])


def test_a_labelled_code_among_statas_counts(tmp_path):
    labels = {"cases": {12: "Suppressed"}}
    TABLE.to_stata(tmp_path / "t.dta", value_labels=labels)
    counts = prepare("cases ~ 1", tmp_path / "t.dta", exposure="n", suppressed="1-9")
    assert list(counts.upper) == [3, 0, 9]


def test_two_codes_may_both_mean_missing(tmp_path):
    labels = {"cases": {0: "Missing", 12: "Missing"}}
    pyreadstat.write_dta(TABLE, tmp_path / "t.dta", variable_value_labels=labels)
    with pytest.warns(cs.CountshrinkWarning, match="missing count"):
        counts = prepare("cases ~ 1", tmp_path / "t.dta", exposure="n")
    assert list(counts.fitted) == [True, False, False]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_a_shared_label_merges_no_units(write, tmp_path):
    frame = pd.DataFrame({"town": [1, 2, 3], "age": [2, 1, 2]})
    labels = {"town": {1: "Holt", 2: "Holt", 3: "Alder"}, "age": {1: "young", 2: "old"}}
    write(frame, tmp_path / "table", variable_value_labels=labels)
    found = cs.read_table(tmp_path / "table")
    assert found.to_dict("list") == {"town": [1, 2, 3], "age": ["old", "young", "old"]}
    assert list(found["age"].cat.categories) == ["young", "old"]


PAGE = [
    ["Deaths by town", None, None, None],
    ["state", "town", "cases", "n"],
    ["Marland", "Alder", 3, 1200],
    [None, "Birch", 0, 450],
    ["Norvia", None, 12, 5200],
    ["Source: a survey", None, None, None],
]
#: First and last rows and columns.
MERGED = [(0, 0, 0, 3), (2, 3, 0, 0), (4, 4, 0, 1), (5, 5, 0, 3)]


def xlsx(path, merged=MERGED, rows=PAGE):
    import openpyxl

    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for top, bottom, left, right in merged:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)


def xls(path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("page")
    for (k, j), value in pd.DataFrame(PAGE).stack().dropna().items():
        sheet.write(k, j, value)
    for span in MERGED:
        sheet.merge(*span)
    book.save(path)


def ods(path):
    pytest.importorskip("odf")
    from odf import opendocument, table, text

    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="page")
    spans = {
        (top, left): (bottom - top + 1, right - left + 1) for top, bottom, left, right in MERGED
    }
    for k, values in enumerate(PAGE):
        sheet.addElement(row := table.TableRow())
        for j, value in enumerate(values):
            down, across = spans.get((k, j), (1, 1))
            kind = (
                {"valuetype": "float", "value": value}
                if isinstance(value, int)
                else {"valuetype": "string"}
            )
            cell = table.TableCell(numberrowsspanned=down, numbercolumnsspanned=across, **kind)
            cell.addElement(text.P(text=str(value)))
            row.addElement(table.CoveredTableCell() if value is None else cell)
    book.spreadsheet.addElement(sheet)
    book.save(path)


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_a_merged_cell_holds_for_its_range(write, tmp_path):
    write(path := str(tmp_path / "book"))
    for source in (path, cs.read_table(path)):
        counts = prepare("cases ~ 1", source, exposure="n", id=["state", "town"])
        assert list(counts.labels) == ["Marland / Alder", "Marland / Birch", "Norvia / Norvia"]
        assert list(counts.lower) == [3, 0, 12]


def test_a_header_over_two_rows_and_a_count_over_two(tmp_path):
    rows = [["town", "2020", None], [None, "cases", "n"], ["a", 3, 900], ["b", None, 800]]
    xlsx(tmp_path / "b.xlsx", [(0, 1, 0, 0), (0, 0, 1, 2), (2, 3, 1, 1)], rows)
    with pytest.raises(cs.InputError, match="'cases' is merged over the sheet's rows 3 to 4"):
        prepare("cases ~ 1", tmp_path / "b.xlsx", exposure="n", id="town")
    rows[3][1] = 4
    xlsx(tmp_path / "b.xlsx", [(0, 1, 0, 0), (0, 0, 1, 2)], rows)
    counts = prepare("cases ~ 1", tmp_path / "b.xlsx", exposure="n", id="town")
    assert (list(counts.labels), list(counts.lower)) == (["a", "b"], [3, 4])


def test_a_workbooks_parts_may_come_in_any_order(tmp_path):
    xlsx(tmp_path / "usual.xlsx")
    usual = zipfile.ZipFile(tmp_path / "usual.xlsx")
    with usual, zipfile.ZipFile(tmp_path / "other", "w") as other:
        for name in sorted(usual.namelist(), reverse=True):
            other.writestr(name, usual.read(name))
    assert list(cs.read_table(tmp_path / "other")["cases"]) == [3, 0, 12]


@pytest.mark.parametrize("name", ["SAS", "PAR1", "MZ", "ID3", "BMI", "SQLite"])
def test_text_that_starts_as_another_format_does(name):
    assert cs.read_table(io.StringIO(f"{name},cases\na,3\nb,4\n"))[name].tolist() == ["a", "b"]


def packed(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, "a,b\n1,2\n")
    return file.getvalue()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"%PDF-1.7\n1 0 obj", "PDF document"),
        ((DOCS / "picture.png").read_bytes(), "PNG image"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "R RDS"),
        ((INPUTS.parent / "saved/format1_pymc6.nc").read_bytes(), "Hierarchical Data Format"),
        (bz2.compress(b"a,b\n1,2\n"), "compressed"),
        (b"<html><table><tr><td>cases", "HTML"),
        (packed("t.csv"), "zip archive"),
        (packed("[Content_Types].xml"), "a document"),
        (np.random.default_rng(0).bytes(5000), "binary"),
        (np.arange(500.0).tobytes(), "binary"),
        (np.arange(65, 123).astype("<i8").tobytes(), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_other_file_is_named_for_what_it_is(data, message):
    with pytest.raises(cs.InputError, match=message):
        cs.read_table(io.BytesIO(data))
