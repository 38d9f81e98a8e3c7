"""Tables are written whole, exactly, and safely."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import countshrink as cs
from countshrink.io.files import atomic, check_writable
from countshrink.io.tables import write_table

IDS = ["01001", "=1+1", "+a", "-b", "@c", 'St. "Mary", é', "a-b=c"]


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "id": IDS,
            "count": [0, 3, np.nan, 1e12, 4.1e9, 1, 2],
            "rate": [1 / 3, 2e-30 / 3, np.nan, 1e25 / 7, 2050000.123456, 0, 1],
            "hotspot": [True, False] * 3 + [True],
        }
    )


@pytest.mark.parametrize("suffix", ["csv", "TSV", "xlsx", "parquet", "json"])
def test_round_trip(tmp_path, table, suffix):
    write_table(table, path := tmp_path / f"out.{suffix}")
    back = cs.read_table(path)
    guarded = ["'" + name if name[0] in "=+-@" else name for name in IDS]
    assert list(back["id"]) == (guarded if suffix in ("csv", "TSV") else IDS)
    np.testing.assert_array_equal(back["count"], table["count"])
    np.testing.assert_allclose(back["rate"], table["rate"], rtol=1e-9)
    assert list(tmp_path.iterdir()) == [path]


def test_plain_text(capsys, table):
    write_table(table.iloc[[0, 2, 3]].assign(id=["01001", "a b", "c"]))
    assert capsys.readouterr().out == (
        "id,count,rate,hotspot\n01001,0,0.3333333333,true\na b,,,true\n"
        f"c,1000000000000,{1e25 / 7},false\n"
    )


def test_a_workbook_holds_no_formula(tmp_path, table):
    write_table(table.rename(columns={"id": "=id"}), tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_replaced_file_keeps_its_links_and_its_mode(tmp_path):
    (path := tmp_path / "out.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(path)
    with atomic(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )


def test_paths_that_are_refused(tmp_path, table):
    (source := tmp_path / "in.csv").touch()
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for name in ("in.csv", "soft.csv", "hard.csv", f"../{tmp_path.name}/in.csv"):
        with pytest.raises(cs.InputError, match="overwrite"):
            check_writable(tmp_path / name, [source])
    for name, message in [
        ("no/out.csv", "no folder"),
        (".", "is a folder"),
        ("out.docx", "must end in"),
        ("out.gpkg", "no geometry|GeoPandas"),
        ("x" * 300 + ".csv", "too long"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            write_table(table, tmp_path / name)


def test_a_new_file_has_the_permissions_of_any_other_there(tmp_path, table):
    (other := tmp_path / "other").touch()
    write_table(table, path := tmp_path / "out.csv")
    assert path.stat().st_mode == other.stat().st_mode
