"""The report in Firefox, and workbooks in LibreOffice."""

import base64
import csv
import re
import shutil
import subprocess

import pandas as pd
import pytest

from countshrink.cli import main

pytestmark = pytest.mark.thorough
ODD = ["=1+1", "00123", "1-2", "@SUM(A1)"]


def program(*names):
    if not (found := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip(f"needs {names[0]} on PATH")
    return found


@pytest.fixture
def firefox(tmp_path):
    binary = program("firefox-esr", "firefox")
    from marionette_driver.marionette import Marionette

    log = str(tmp_path / "gecko.log")
    driver = Marionette(bin=binary, app="fxdesktop", headless=True, port=0, gecko_log=log)
    driver.start_session()
    yield driver
    driver.cleanup()


def test_in_firefox(firefox, yearly):
    from marionette_driver import Wait

    def find(selector):
        return firefox.find_element("css selector", selector)

    def texts(selector):
        return [one.text for one in firefox.find_elements("css selector", selector)]

    def picture():
        return firefox.execute_script("return document.querySelector('#map canvas').toDataURL()")

    fit, path, _ = yearly
    firefox.navigate(path.as_uri())
    assert f"{fit.units()['hotspot'].sum()} of 100 counties" in find("#findings").text
    whole = picture()
    find("#period option:nth-child(4)").click()
    assert "Alerts in 2003: 1" in find("#findings").text and picture() != whole
    assert all(" in 2003." in caption for caption in texts("#map strong, #charts strong"))
    find("#search").send_keys("wake")
    assert texts("#course strong") == ["The course of Wake."]
    assert len(texts("#course .count")) == 4 and len(texts("#course .alerted")) == 1
    assert texts("#units td:first-child") == ["Wake"]
    still = picture()
    find("#map .plot").send_keys("+")
    Wait(firefox).until(lambda _: picture() != still)
    find('[data-cluster="1"]').click()
    assert texts("#members button") == sorted(fit.clusters()["units"][0])
    assert find("#map .marked path").get_attribute("d").count("M") >= len(texts("#members button"))


def as_shown(*books):
    """Each workbook's sheets, as the text that LibreOffice shows in their cells."""
    folder = books[0].parent
    as_csv = "csv:Text - txt - csv (StarCalc):44,34,76,1,,1033,false,true,true,false,false,-1"
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = [program("soffice"), profile, "--headless", "--convert-to", as_csv, *books]
    subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=120)
    return {
        path.stem: list(csv.reader(path.read_text("utf-8").splitlines()))
        for path in folder.glob("*-*.csv")
    }


def test_workbooks_name_the_standard_and_lead_with_the_rate_to_publish(tmp_path, monkeypatch):
    program("soffice")
    monkeypatch.chdir(tmp_path)
    towns = [*ODD, *"efghijkl"]
    rows = pd.DataFrame({"town": towns}).merge(pd.DataFrame({"age": ["young", "old"]}), "cross")
    rows = rows.assign(cases=[(20 + k) * (1 + 3 * (k % 2)) for k in range(24)], people=100_000)
    rows.to_csv("in.csv", index=False)
    pd.DataFrame({"age": ["young", "old"], "weight": [3, 1]}).to_csv("nation.csv", index=False)
    options = "--count cases --exposure people --id town --strata age --standard nation.csv"
    outputs = "--per 100000 --seed 1 --out rates.xlsx --report page.html"
    assert main(f"fit in.csv {options} {outputs}".split()) == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "the standard in nation.csv" in re.search('id="findings">(.*?)</section>', page)[1]
    inside = base64.b64decode(re.search(r'stream;base64,(.*?)"', page)[1])
    (tmp_path / "page.xlsx").write_bytes(inside)
    sheets = as_shown(tmp_path / "rates.xlsx", tmp_path / "page.xlsx")
    for book in ("rates", "page"):
        headings, *cells = sheets[f"{book}-rates"]
        assert headings[:4] == ["town", "count", "population", "std_rate"]
        shown = pd.DataFrame(cells, columns=headings).set_index("town")
        assert set(shown.index) == set(towns)
        assert shown.at["=1+1", "direct_rate"] == "36.0"  # 20 * 3 / 4 + 84 / 4
        assert "the standard in nation.csv" in dict(sheets[f"{book}-about"])["std_rate"]
