"""Workbooks with merged cells, the statistics packages' files, and files that are not read."""

import bz2
import gzip
import io
import warnings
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
    "sas 8": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=8),
    "dbf": dbf,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_its_content(kind, tmp_path):
    warnings.filterwarnings("ignore", "The file is not UTF-8")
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


def towns(name, **options):
    return prepare("cases ~ 1", INPUTS / name, id="area", **options)


@pytest.mark.parametrize("name", ["labelled_zero.sav", "labelled_zero.dta"])
def test_a_zero_that_is_labelled_none_is_a_zero(name):
    assert towns(name).lower.tolist() == [3, 0, 12, 5, 41, 0, 7, 2]


def test_codes_that_are_declared_missing(tmp_path):
    with pytest.warns(cs.CountshrinkWarning, match=r"missing count in row Fenby\."):
        counts = towns("user_missing.sav", suppressed="1-4")
    np.testing.assert_array_equal(counts.upper, [4, 0, 12, 5, 41, np.nan, 7, 4])
    frame = pd.DataFrame({"cases": [3, "a", "b", 0], "n": 9})
    labels = {"cases": {"a": "<5", "b": "Refused"}}
    options = {"missing_user_values": {"cases": [*"ab"]}, "variable_value_labels": labels}
    pyreadstat.write_dta(frame, tmp_path / "t.dta", **options)
    with pytest.warns(cs.CountshrinkWarning, match=r"missing count in row 3\."):
        np.testing.assert_array_equal(
            prepare("cases ~ 1", tmp_path / "t.dta").upper, [3, 4, np.nan, 0]
        )


def test_codes_that_share_an_unknown_label_are_no_counts(tmp_path):
    labels = {"cases": {997: "Refused", 998: "Refused"}}
    frame = pd.DataFrame({"cases": [3, 997, 998, 0]})
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels=labels)
    with pytest.raises(cs.InputError, match=r"not a count in rows 2 \(Refused \(997\)\)"):
        prepare("cases ~ 1", tmp_path / "t.sav")


@pytest.mark.parametrize(
    "write, padded",
    [
        (pyreadstat.write_sav, "N5"),
        (pyreadstat.write_dta, "%05.0f"),
        (pyreadstat.write_xport, "Z5"),
    ],
)
def test_a_statistical_format_keeps_an_ids_zeros(write, padded, tmp_path):
    write(pd.DataFrame({"area": [1001, 13]}), tmp_path / "t", variable_format={"area": padded})
    assert cs.read_table(tmp_path / "t")["area"].tolist() == ["01001", "00013"]


def strict(path):
    """The same workbook under the namespaces of ISO 29500's strict form."""
    with zipfile.ZipFile(path) as usual, zipfile.ZipFile(file := io.BytesIO(), "w") as other:
        for name in usual.namelist():
            text = usual.read(name).decode()
            for part in ("spreadsheetml", "officeDocument", "drawingml"):
                old = f"http://schemas.openxmlformats.org/{part}/2006/"
                text = text.replace(old, f"http://purl.oclc.org/ooxml/{part}/")
            other.writestr(name, text)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("name", ["float_ids.xlsx", "padded_ids.xlsx"])
def test_a_workbooks_format_keeps_an_ids_zeros(name):
    expected = cs.read_table(INPUTS / "clean.csv").to_dict("list")
    assert cs.read_table(INPUTS / name).to_dict("list") == expected
    assert cs.read_table(strict(INPUTS / name)).to_dict("list") == expected


def test_so_do_those_of_xls_and_ods(tmp_path):
    import odfdo
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("page")
    table = odfdo.Table("page")
    for k, row in enumerate([["area", "cases"], [1001, 3]]):
        sheet.write(k, 0, row[0], xlwt.easyxf(num_format_str="00000"))
        sheet.write(k, 1, row[1])
        table.set_row_values(k, row)
    table.set_cell((0, 1), odfdo.Cell(1001, text="01001"))
    book.save(tmp_path / "t.xls")
    document = odfdo.Document("spreadsheet")
    document.body.clear()
    document.body.append(table)
    document.save(tmp_path / "t.ods")
    for path in tmp_path.iterdir():
        assert cs.read_table(path).values.tolist() == [["01001", 3]], path


@pytest.mark.parametrize(
    "name, encoding, first",
    [
        ("cp1250.csv", "cp1250", "Łęgódź"),
        ("mac_roman.csv", "mac_roman", "Kölnau"),
        ("no_cpg.shp", "cp1250", "Łęgódź"),
    ],
)
def test_a_guessed_encoding_is_named_and_a_given_one_is_taken(name, encoding, first):
    with pytest.warns(cs.CountshrinkWarning, match="Windows-1252.*--encoding"):
        towns(name)
    assert towns(name, encoding=encoding).labels[0] == first


def test_a_code_page_beside_a_file_is_taken():
    assert towns("code_page.dbf").labels[0] == "Łęgódź"


@pytest.mark.parametrize("encodings", [("cp1250", "utf-8"), ("utf-8", "cp1250"), ["cp1250"] * 2])
def test_the_encoding_serves_each_file_that_needs_it(encodings, tmp_path):
    texts = {"data": "area,cases\nŁęgódź,3\nŻarno,0\n", "people": "area,n\nŻarno,50\nŁęgódź,900\n"}
    for (name, text), encoding in zip(texts.items(), encodings, strict=True):
        (tmp_path / name).write_text(text, encoding)
    (tmp_path / "map.gal").write_text("2\nŁęgódź 1\nŻarno\nŻarno 1\nŁęgódź\n", encodings[1])
    files = {"join": tmp_path / "people", "spatial": tmp_path / "map.gal"}
    counts = prepare(
        "cases ~ 1", tmp_path / "data", exposure="n", id="area", encoding="cp1250", **files
    )
    assert (counts.labels[0], counts.exposure[0], len(counts.structure.links)) == ("Łęgódź", 900, 1)


@pytest.mark.parametrize("terms", ["C(code) + log(x)", "C(code) + x"])
def test_codes_that_differ_in_a_last_zero_stay_apart(terms):
    file = INPUTS / "decimal_codes.csv"
    counts = prepare(f"cases ~ {terms}", file, exposure="population", id=["area", "code"])
    assert len(counts.covariates) == 3 and len(counts) == 24
    assert towns(file, where="code=250.1").lower.tolist() == [2, 1, 8, 7, 9, 4, 10, 0]


def test_one_endless_line_is_refused():
    with pytest.raises(cs.InputError, match="columns, and the limit is 20,000"):
        cs.read_table(io.StringIO("area,cases," + "Alder,3," * 50_000))
