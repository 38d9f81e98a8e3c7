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
    found = page.locator(f'.plot[aria-label^="{name}"]').first
    found.evaluate("plot => plot.scrollIntoView()")
    return found


def painted(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")


def named(figure):
    """Where each name on a plot points: to the start of its line, or else to its own middle."""
    return dict(
        figure.locator(".name").evaluate_all(
            """names => names.map((name) => {
              const [text, line] = ["text", ".leader"].map((part) => name.querySelector(part));
              const box = text.getBoundingClientRect();
              const start = line?.getPointAtLength(0).matrixTransform(line.getScreenCTM());
              const middle = [box.x + box.width / 2, box.y + box.height / 2];
              return [text.textContent, start ? [start.x + 1, start.y] : middle];
            })"""
        )
    )


def spot(page, name, label):
    return next(at for text, at in named(plot(page, name)).items() if text.startswith(label))


def picture(page):
    painted(page)
    return page.locator("#map canvas").evaluate("canvas => canvas.toDataURL()")


def marked_plots(page):
    return page.locator(".plot .marks").evaluate_all("all => all.map(g => !!g.firstChild)")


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
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 3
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
        assert name in listed(page) and len(listed(page)) < 3 and marked_plots(page)[0], text
        assert page.inner_text("#selection").startswith(name)


def test_the_keyboard_reaches_every_plot_and_row(page):
    page.get_by_role("button", name="Whole map").focus()
    for _ in range(4):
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
    text = pd.read_csv(downloaded(page, "#download-all"), dtype={"county": str})
    assert "'=1+1" in set(text["county"])
    text = text.replace("'=1+1", "=1+1").set_index("county")
    np.testing.assert_allclose(text["Rate"][table.index], table["rate"], rtol=1e-4)
    book = pd.read_excel(downloaded(page, ".workbook"), dtype=object, engine="openpyxl")
    assert set(book["county"]) == set(table.index)


def test_a_masked_report_gives_no_figure_away(visit, fit, counties, tmp_path):
    fit.report(tmp_path / "masked.html", places=counties, mask_below=10)
    page, small = visit(tmp_path / "masked.html"), counties["county"][counties["deaths74"] < 10]
    table = pd.read_csv(downloaded(page, "#download")).set_index("county").loc[small]
    assert table.drop(columns="Note").isna().all(axis=None)
    page.fill("#search", "Northampton")
    assert marked_plots(page) == [True, False, False, False, False]
    page.locator("#map .plot").press("ArrowRight")
    assert page.locator("#tip > *").all_inner_texts() == ["Northampton", "Note: masked"]


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_printing_gives_every_row_and_column_under_repeated_headings(page, paper):
    pypdf = pytest.importorskip("pypdf")
    pages = [
        one.extract_text() for one in pypdf.PdfReader(io.BytesIO(page.pdf(format=paper))).pages
    ]
    rows = [text for text in pages if re.search(r"0\.\d{3} 0\.\d{3}$", text, re.M)]
    assert len(rows) > 1 and all(re.search(r"county\s+Rate\s+Flag.*value", t, re.S) for t in rows)
    everything = " ".join(pages)
    assert "All 100 rows." in everything and everything.count("clearly") >= 4
    assert len(re.findall(r"\d (?:<?0\.\d{3}|>0\.999) <?0\.\d{3}$", "\n".join(pages), re.M)) == 100
    assert len(listed(page)) == 25
    page.check("#flagged")
    page.set_viewport_size({"width": 700, "height": 900})
    page.emulate_media(media="print")
    page.wait_for_selector("#printed:has-text('flagged rows')")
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
    page.fill("#search", AWKWARD[0])
    for part in ("#selection", "#search", "#clear"):
        inner, bar = (page.locator(one).bounding_box() for one in (part, "#bar"))
        assert inner["y"] + inner["height"] <= bar["y"] + bar["height"] < 200
        assert inner["x"] + inner["width"] <= 360
    page.tap("#clear")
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
    assert page.inner_text("#selection").startswith("u599.") and len(listed(page)) == 11
    page.click("#clear")
    page.emulate_media(media="print")
    page.wait_for_selector("#printed:has-text('The first 2,000 of 6,000 rows')")
    assert page.locator("#units tbody tr").count() == 2000


def test_the_search_the_tick_box_and_the_download_have_the_same_rows(page):
    page.fill("#search", "on")
    page.check("#flagged")
    page.locator("#units th", has_text="deaths74").click()
    rows = listed(page)
    assert page.locator("#units th[aria-sort]").count() == 1
    assert 0 < len(rows) == page.locator("#units .flagged").count()
    assert page.inner_text("#download") == f"These {len(rows)} rows, as CSV"
    assert pd.read_csv(downloaded(page, "#download"))["county"].tolist() == rows
    page.fill("#search", "Ashe")
    assert page.inner_text("#status") == "No flagged row matches" and page.is_disabled("#download")


def test_a_list_of_flags_has_nothing_else(visit, fit, tmp_path):
    fit.report(tmp_path / "low.html", direction="low", fdr=0.15)
    low = fit.hotspots(fdr=0.15, direction="low")["county"]
    titles = plot(visit(tmp_path / "low.html"), "Most surely low").locator(".title")
    assert 0 < len(low) < 15 and set(titles.all_text_contents()) == set(low)


def test_signals(visit, tmp_path):
    events = ["pain", "back pain", "rash/itch", "own", *(f"e{k}" for k in range(20))]
    counts = pd.DataFrame(np.random.default_rng(0).poisson(20, (24, 6)), events, [*"abcdef"])
    counts.loc[["back pain", "rash/itch"], "a"] = 200
    counts.loc["e0", "b"] = 45  # A hotspot, but no signal.
    counts.loc["own"] = [30, 0, 0, 0, 0, 0]
    rows = counts.rename_axis(index="event", columns="drug").stack().reset_index(name="n")
    cells = cs.expected_from_margins(rows, "n", id=["drug", "event"])
    fit = cs.Model("n ~ 1", cells, expected="expected", id=["drug", "event"]).fit(random_seed=1)
    fit.report(tmp_path / "signals.html", signals=True)
    page, table = visit(tmp_path / "signals.html"), fit.signals(fdr=0.05)
    signals = set((table["drug"] + " / " + table["event"])[table["signal"]])
    assert (table["hotspot"] & ~table["signal"]).any() and "a / back pain" in signals
    assert set(plot(page, "The signals").locator(".title").all_text_contents()) == signals
    assert set(named(plot(page, "Counts against"))) == signals
    page.check("#flagged")
    for text, found in (("a / pain", "a / back pain"), ("itch/rash", "a / rash/itch")):
        page.fill("#search", text)
        assert listed(page) == [found]
    page.fill("#search", "a / own")
    assert page.locator("#units td", has_text="infinite").count() == 2
    assert pd.read_csv(downloaded(page, "#download"))["PRR"].tolist() == [np.inf]


def test_the_map_the_plots_the_finding_and_the_table_follow_the_period(visit, yearly):
    fit, path, _ = yearly
    page, table = visit(path), fit.table(per=1000, fdr=0.05)
    tally = "{} of 100 counties are flagged as above the baseline {}."
    said = page.inner_text("#findings")
    assert said.startswith(tally.format(fit.units()["hotspot"].sum(), "from 2001 to 2005"))
    assert "The baseline is a typical county in the same year." in said
    assert "Counties with an alert: 1." in said and "Wake in 2003" in said
    assert "as a number of deaths" in page.inner_text("#patterns")
    pictures = {picture(page)}
    for year, own in table.groupby("year"):
        page.click("#later")
        pictures.add(picture(page))
        said = page.inner_text("#findings")
        assert said.startswith(tally.format(own["hotspot"].sum(), f"in {year}"))
        assert ("Wake" in said) == (year == 2003) == ("Wake" in named(plot(page, "Relative risk")))
        captions = page.locator("#map strong, #charts strong").all_inner_texts()
        assert len(captions) == 4 and all(text.endswith(f" in {year}.") for text in captions)
        rows = pd.read_csv(downloaded(page, "#download")).set_index("county").loc[own["county"]]
        assert rows["deaths"].tolist() == own["count"].tolist() and set(rows["year"]) == {year}
    assert len(pictures) == 6 and len(pd.read_csv(downloaded(page, "#download-all"))) == 500


def test_a_selected_unit_shows_its_course(visit, yearly):
    fit, path, _ = yearly
    page = visit(path)
    page.fill("#search", "Wake")
    course = plot(page, "The course of Wake")
    marks = course.locator(".count, .alerted, .forecast").evaluate_all(
        "marks => marks.map((mark) => [mark.getAttribute('class'), mark.getBBox().y])"
    )
    kinds, heights = zip(*marks, strict=True)
    assert kinds == ("count", "count", "alerted", "count", "count", "forecast")
    counts = fit.table().query("county == 'Wake'")["count"].tolist()
    counts += fit.forecast().query("county == 'Wake'")["forecast_upper"].tolist()
    assert np.corrcoef(heights, counts)[0, 1] < -0.998 and course.locator(".fitted").count() == 1
    box = course.locator(".alerted").bounding_box()
    page.mouse.click(box["x"] + 5, box["y"] + 5)
    assert page.input_value("#period") == "2003" and "Wake in 2003" in page.inner_text("#selection")


def test_a_cluster_is_listed_and_outlined(visit, yearly):
    fit, path, _ = yearly
    page, members = visit(path), sorted(fit.clusters()["units"][0])
    page.get_by_role("button", name="Cluster 1").click()
    assert page.locator("#members button").all_inner_texts() == members == sorted(listed(page))
    painted(page)
    outline = page.locator("#map .marked path").first
    assert outline.get_attribute("d").count("M") == len(members) >= 6
    box = outline.bounding_box()
    assert box["height"] > 150 and 0 < box["y"] < 720 - box["height"]


def test_each_name_is_on_its_own_shape_or_joined_to_it(visit, yearly):
    page = visit(yearly[1])
    joined = []
    for _ in range(2):
        figure = plot(page, "Relative risk")
        places = named(figure)
        joined.append(figure.locator(".leader").count() / len(places))
        for name, at in places.items():
            page.mouse.move(*at)
            assert page.inner_text("#tip strong") == f"{name} from 2001 to 2005"
        assert places["Edgecombe"][1] < places["Lenoir"][1] and places["Wayne"] < places["Pitt"]
        page.get_by_role("button", name="Cluster 1").click()
        painted(page)
    assert joined[0] > 0.5 > joined[1]


def test_the_map_zooms_and_pans_by_touch_and_by_key_and_marks_outliers(visit, yearly):
    page = visit(yearly[1], 360, 640, has_touch=True, is_mobile=True)
    page.select_option("#period", "2003")
    figure, touch = plot(page, "Relative risk"), page.context.new_cdp_session(page)

    def marker():
        painted(page)
        box = figure.locator(".outlier").bounding_box()
        return np.array([box["x"] + box["width"] / 2, box["y"] + 6]), box["width"]

    def swipe(*fingers):
        for step in range(6):
            places = (start + step / 5 * np.array(move) for start, move in fingers)
            points = [{"x": x, "y": y, "id": k} for k, (x, y) in enumerate(places)]
            kind = "touchMove" if step else "touchStart"
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    (wake, size), whole = marker(), picture(page)
    centre = wake + np.array([0, 10])
    swipe((centre - [20, 0], [-40, 0]), (centre + np.array([20, 0]), [40, 0]))
    zoomed, same_size = marker()
    np.testing.assert_allclose(zoomed - centre, 3 * (wake - centre), atol=5)
    assert same_size == pytest.approx(size, abs=0.1) and size > 9
    swipe((centre, [-50, 0]))
    np.testing.assert_allclose(marker()[0] - zoomed, [-50, 0], atol=2)
    figure.press("Shift+ArrowLeft")
    np.testing.assert_allclose(marker()[0] - zoomed, [30, 0], atol=2)
    figure.press("0")
    assert picture(page) == whole
    figure.press("+")
    assert picture(page) != whole


def test_a_monitored_report_opens_on_its_last_period(visit, yearly, tmp_path):
    fit, _, later = yearly
    options = {"places": cs.datasets.nc_sids(geometry=True), "nouns": {"count": "losses"}}
    fit.report(tmp_path / "new.html", monitor=later, **options)
    page = visit(tmp_path / "new.html")
    assert page.inner_text("#findings").startswith("1 of 100 counties passes its limit in 2006.")
    assert list(named(plot(page, "Counts against their usual"))) == ["Ashe"]
    assert "deaths" not in (tmp_path / "new.html").read_text("utf-8")
    course = plot(page, "The course of Ashe")
    assert [course.locator(kind).count() for kind in (".count", ".alerted")] == [5, 1]
    rows = pd.read_csv(downloaded(page, "#download")).set_index("county")
    assert rows["Limit"][later["county"]].tolist() == fit.monitor(later)["limit"].tolist()


def test_a_percentage_near_100_keeps_what_it_lacks(visit, tmp_path):
    trials = np.full(30, 200_000)
    done = np.random.default_rng(0).binomial(trials, np.r_[0.99, [0.9996] * 29])
    fit = cs.Model.from_arrays(done, trials=trials).fit(draws=200, random_seed=1)
    fit.report(tmp_path / "cover.html", direction="low")
    page = visit(tmp_path / "cover.html")
    shown = page.locator("#units td:nth-child(2)").all_inner_texts()
    assert shown[1:] == [f"{100 * rate:.3f}" for rate in fit.table()["rate"][1:25]]
    baseline = f"{100 * fit.baseline_rates[0]:.3f}"
    assert f"about {shown[0]}% against {baseline}% expected" in page.inner_text("#findings")
