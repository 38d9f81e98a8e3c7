"""The report in Chromium, as its reader meets it."""

import io
import re
import shutil
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.errors.CountshrinkWarning")

ODD = ["<img src=x onerror=alert(1)><b>x</b>", "</script><!-- y", r"$\frac$ & 新宿"]
AWKWARD = ['St. Mary\'s "Old" Town, East', "Côte / Nord", "=1+1", "00123"]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture(scope="module")
def counties():
    """North Carolina's, of which the three surest hotspots and four others have awkward names."""
    frame = cs.datasets.nc_sids(geometry=True)
    real = ["Anson", "Robeson", "Halifax", "Wake", "Pitt", "Wayne", "Guilford"]
    return frame.assign(county=frame["county"].replace(dict(zip(real, ODD + AWKWARD, strict=True))))


@pytest.fixture(scope="module")
def fit(counties):
    model = cs.Model("deaths74 ~ 1", counties, exposure="births74", id="county")
    return model.fit(draws=300, random_seed=1)


@pytest.fixture(scope="module")
def report(fit, counties, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "deaths.html"
    fit.report(path, places=counties, title=ODD[0], per=1000)
    return path


@pytest.fixture
def visit(browser):
    """Open a file. It must ask for no other, and raise no error."""
    contexts, faults = [], []

    def visit(path, width=1280, height=720, **options):
        contexts.append(browser.new_context(viewport={"width": width, "height": height}, **options))
        page = contexts[-1].new_page()
        page.set_default_timeout(20_000)
        own = ("data:", "blob:", path.as_uri())
        page.on("request", lambda r: r.url.startswith(own) or faults.append(r.url))
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda fault: faults.append(fault))
        page.goto(path.as_uri())
        return page

    yield visit
    for context in contexts:
        context.close()
    assert not faults


@pytest.fixture
def page(visit, report):
    return visit(report)


def listed(page):
    return page.locator("#units td:first-child").all_inner_texts()


def plot(page, name):
    found = page.locator(f'.plot:has(img[alt^="{name}"])')
    found.scroll_into_view_if_needed()
    return found


def spot(page, name, label):
    """Where the image itself has drawn the mark that it labels so, by the end of its leader."""
    found = plot(page, name)
    x, y = found.locator("img").evaluate(
        """(image, label) => {
          const bytes = Uint8Array.from(atob(image.src.split(",")[1]), (c) => c.charCodeAt(0));
          const source = new TextDecoder().decode(bytes);
          const svg = new DOMParser().parseFromString(source, "image/svg+xml");
          const texts = [...svg.querySelectorAll("text")];
          const text = texts.find((t) => t.textContent.startsWith(label));
          const leader = text.parentNode.previousElementSibling.querySelector("path");
          const [x, y] = leader.getAttribute("d").trim().split(/\\s+/).slice(-2);
          const page = svg.documentElement.viewBox.baseVal;
          return [x / page.width, y / page.height];
        }""",
        label,
    )
    box = found.bounding_box()
    return box["x"] + x * box["width"], box["y"] + y * box["height"]


def marked_plots(page):
    return page.locator(".plot .marked").evaluate_all(
        "paths => paths.map(p => !!p.getAttribute('d'))"
    )


def test_the_first_screen_and_the_table(page, fit):
    surest = fit.hotspots().sort_values("rr_lower", ascending=False)["county"].tolist()
    assert (
        listed(page)[: len(surest)]
        == surest
        == page.locator("#finding li strong").all_inner_texts()
    )
    box = page.locator("#finding").bounding_box()
    assert box["y"] + box["height"] < 720 and not page.locator("#technical pre").is_visible()
    assert page.inner_text("h1") == ODD[0] and page.locator("b").count() == 0
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 8
    page.click("#next")
    assert page.inner_text("#status") == "26 to 50 of 100"
    page.locator("#units th", has_text="deaths74").click()
    assert listed(page)[0] == "Mecklenburg"
    page.check("#flagged")
    assert set(listed(page)) == set(surest)


@pytest.mark.parametrize("name", ["Relative risk", "Counts against", "Raw and estimated"])
def test_pointing_names_a_place_and_a_click_marks_it_everywhere(page, name):
    page.click("#next")
    page.mouse.move(*spot(page, name, "<img src"))
    assert page.inner_text("#tip strong") == ODD[0] and "deaths74: 15" in page.inner_text("#tip")
    assert page.locator("#tip img, b").count() == 0 and not any(marked_plots(page))
    page.mouse.down()
    page.mouse.up()
    assert marked_plots(page) == [True] * 5
    assert page.inner_text("#units .selected td") == ODD[0]
    page.click("#clear")
    assert not any(marked_plots(page)) and page.locator("#units .selected").count() == 0


def test_a_row_of_the_table_is_marked_in_the_plots_that_have_it(page):
    page.locator("#units td:first-child", has_text="Ashe").click()
    assert marked_plots(page) == [True, False, True, True, False]
    assert page.locator(".absent", has_text="Ashe is not in this plot").count() == 2


def test_any_name_is_found_as_it_is_pasted(page):
    pasted = {name: name for name in ODD + AWKWARD}
    pasted |= {'"St. Mary\'s ""Old"" Town, East"': AWKWARD[0], "cote/nord": AWKWARD[1]}
    pasted |= {"St. Mary’s “Old” Town, East": AWKWARD[0], "Nord,\tCôte": AWKWARD[1]}
    for text, name in pasted.items():
        page.fill("#search", text)
        assert listed(page) == [name] and marked_plots(page)[0], text
        assert page.inner_text("#selection").startswith(name)


def test_the_keyboard_reaches_every_plot_and_row(page):
    page.focus("#search")
    for _ in range(5):
        page.keyboard.press("Tab")
        assert page.inner_text("#tip strong") == ODD[0]
    page.keyboard.press("Shift+Tab")
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#tip strong") == listed(page)[1]
    page.keyboard.press("Enter")
    assert page.inner_text("#units .selected td") == listed(page)[1] and all(marked_plots(page))
    page.keyboard.press("Escape")
    assert page.locator("#tip").is_hidden()
    page.locator("#units td button").nth(4).press("Enter")
    assert page.inner_text("#selection").startswith(listed(page)[4])


def downloaded(page, button):
    with page.expect_download() as download:
        page.click(button)
    return io.BytesIO(download.value.path().read_bytes())


def test_the_downloads_keep_ids_as_text(page, fit):
    page.fill("#search", "Ashe")
    table = fit.table(per=1000).set_index("county")
    text = pd.read_csv(downloaded(page, "#download"), dtype={"county": str})
    assert "'=1+1" in set(text["county"])
    text = text.replace("'=1+1", "=1+1").set_index("county")
    np.testing.assert_allclose(text["Rate"][table.index], table["rate"], rtol=1e-4)
    book = pd.read_excel(downloaded(page, "#workbook"), dtype=object, engine="openpyxl")
    assert set(book["county"]) == set(table.index)


def test_a_masked_report_gives_no_figure_away(visit, fit, counties, tmp_path):
    fit.report(tmp_path / "masked.html", places=counties, mask_below=10)
    page, small = visit(tmp_path / "masked.html"), counties["county"][counties["deaths74"] < 10]
    table = pd.read_csv(downloaded(page, "#download")).set_index("county").loc[small]
    assert table.drop(columns="Note").isna().all(axis=None)
    page.fill("#search", "Northampton")
    assert marked_plots(page) == [True, False, False, False, False]
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    assert page.locator("#tip > *").all_inner_texts() == ["Northampton", "Note: masked"]


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_printing_gives_every_row_and_column_under_repeated_headings(page, paper):
    pypdf = pytest.importorskip("pypdf")
    pages = [
        one.extract_text() for one in pypdf.PdfReader(io.BytesIO(page.pdf(format=paper))).pages
    ]
    rows = [text for text in pages if re.search(r"Rowan .*0\.\d{3}|Brunswick .*0\.\d{3}", text)]
    assert len(rows) == 2 and all(re.search(r"county\s+Rate\s+Flag.*value", t, re.S) for t in rows)
    everything = " ".join(pages)
    assert "All 100 rows." in everything and everything.count("clearly") >= 4
    assert len(re.findall(r"\d (?:<?0\.\d{3}|>0\.999) <?0\.\d{3}$", "\n".join(pages), re.M)) == 100
    assert len(listed(page)) == 25
    page.check("#flagged")
    page.set_viewport_size({"width": 700, "height": 900})
    page.emulate_media(media="print")
    page.wait_for_selector("#printed:has-text('rows that are flagged')")
    assert page.evaluate("document.documentElement.scrollWidth") <= 700


def test_after_back_the_rows_agree_with_the_controls(page):
    page.check("#flagged")
    page.goto(f"data:text/html,{quote('<p>elsewhere')}")
    page.go_back()
    page.wait_for_timeout(200)
    assert (page.locator("#units tbody tr:not(.flagged)").count() == 0) == page.is_checked(
        "#flagged"
    )
    # Not every browser fires an event when it restores a control.
    page.evaluate("document.getElementById('flagged').checked = true")
    page.evaluate("dispatchEvent(new Event('pageshow'))")
    page.wait_for_timeout(200)
    assert page.locator("#units tbody tr.flagged").count() > 0
    assert page.locator("#units tbody tr:not(.flagged)").count() == 0


def test_on_a_phone(visit, report):
    page = visit(report, 360, 640, has_touch=True, is_mobile=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.touchscreen.tap(*spot(page, "Counts against", "<img src"))
    tip = page.locator("#tip").bounding_box()
    assert page.inner_text("#tip strong") == ODD[0] and 0 <= tip["x"] <= 360 - tip["width"]
    for heading in ("Rate", "Flag"):
        box = page.get_by_role("button", name=heading, exact=True).bounding_box()
        assert box["x"] + box["width"] <= 360
    name = page.locator("#units td").first
    before = name.bounding_box()["x"]
    page.locator("#table .scroll").evaluate("box => box.scrollLeft = 300")
    assert name.bounding_box()["x"] == pytest.approx(before, abs=1)
    page.locator("#next").scroll_into_view_if_needed()
    places = []
    for _ in range(3):
        places.append(page.locator("#previous").bounding_box())
        page.tap("#next")
    assert places == [page.locator("#previous").bounding_box()] * 3


def test_a_long_table_keeps_a_page_in_the_document_and_states_what_it_prints(visit, tmp_path):
    rng = np.random.default_rng(0)
    rows = {"id": [f"u{k}" for k in range(6000)], "n": rng.uniform(5, 50, 6000)}
    model = cs.Model(
        "y ~ 1", rows | {"y": rng.poisson(rows["n"])}, expected="n", id="id", prior="ml"
    )
    model.fit().report(tmp_path / "long.html")
    page = visit(tmp_path / "long.html")
    page.fill("#search", "u599")
    assert page.inner_text("#selection").startswith("u599:") and len(listed(page)) == 11
    page.click("#clear")
    page.emulate_media(media="print")
    page.wait_for_selector("#printed:has-text('The first 2,000 of 6,000 rows')")
    assert page.locator("#units tbody tr").count() == 2000
