"""The workbook: its number formats, and the sheet that explains it."""

import openpyxl
import pandas as pd
import pytest
from maps import grid_pairs, panel

from countshrink.cli import main


def workbook(folder, data, options):
    data.to_csv(folder / "in.csv", index=False)
    run = f"--seed 987654 --draws 60 --tune 40 --chains 1 -q -o {folder}/out.xlsx"
    assert main(f"fit {folder}/in.csv --count y {options} {run}".split()) == 0
    book = openpyxl.load_workbook(folder / "out.xlsx")
    return book["rates"], [row for row in book["about"].values if any(row)]


def test_numbers_are_readable_and_keep_their_digits(tmp_path):
    sheet, about = workbook(tmp_path, panel(), "--exposure people --id id,year --mask-below 60")
    rows = [dict(zip((c.value for c in sheet[1]), row, strict=True)) for row in sheet.iter_rows(2)]
    row = next(row for row in rows if row["count"].value)
    formats = {name: row[name].number_format for name in ("year", "exposure", "rate", "rr_lower")}
    assert formats == {
        "year": "General",
        "exposure": "#,##0",
        "rate": "#,##0.00000",
        "rr_lower": "#,##0.000",
    }
    assert row["raw_rate"].value == row["count"].value / 50_000
    shown = [one["count"].value or 0 for one in rows]
    assert shown == panel()["y"].where(lambda y: y >= 60, 0).tolist()
    assert sheet.freeze_panes == "A2" and sheet["A1"].font.bold
    text = " ".join(str(cell) for line in about for cell in line)
    assert "The estimated y per people" in text and "IGEH" in text and "seed 987654" in text


@pytest.mark.parametrize("kind", ["over time", "signals", "groups"])
def test_every_column_is_defined(kind, tmp_path):
    data = pd.concat([panel(seed=k).assign(age=age) for k, age in enumerate(["<40", "40+"])])
    grid_pairs(6, 4).to_csv(tmp_path / "pairs.csv", index=False)
    direct = "--exposure people --strata age --standard us2000 --id id"
    options = {
        "over time": f"{direct} --time year --spatial {tmp_path}/pairs.csv --method exact",
        "signals": "--id id,year --strata age --margins --signals",
        "groups": f"{direct} --by year",
    }
    sheet, about = workbook(tmp_path, data, options[kind])
    names = [cell.value for cell in sheet[1]]
    first = about.index(("Column", "Meaning")) + 1
    meanings = dict(about[first : first + len(names)])
    assert list(meanings) == names and len(names) > 25
    assert {name for name in names if "as in the input" in meanings[name]} == {"id", "year"}
    assert {"Method", "The fit"} <= {line[0] for line in about}
