"""The report in Chromium, at 1,000 and 100,000 units, and for Spain's towns by 25 years.

Spain's data have no borders, so each town gets a simulated shape of about 60 points. Its fit is a
short one, since the page is as large whatever the draws.
"""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import geopandas
import numpy as np
import shapely
from measure import parser, start
from playwright.sync_api import Page, sync_playwright

import countshrink as cs


def seconds(work: Callable[[], object]) -> float:
    begin = time.perf_counter()
    work()
    return time.perf_counter() - begin


def use(page: Page, path: Path) -> dict[str, float]:
    """How long each thing that a reader does takes, until the page has been painted again."""
    painted = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
    times = {"open": seconds(lambda: (page.goto(path.as_uri()), page.evaluate(painted)))}
    funnel = page.locator("#charts .plot").nth(1)
    steps = {
        "point": funnel.hover,
        "click": funnel.click,
        "search": partial(page.fill, "#search", "77"),
        "clear": partial(page.click, "#clear"),
        "sort by name": page.locator("#units th").first.click,
    }
    if page.is_visible("#period"):
        steps["period"] = partial(page.click, "#later")
        steps["zoom"] = page.get_by_title("Zoom in").click
    for name, step in steps.items():
        times[name] = seconds(lambda step=step: (step(), page.evaluate(painted)))
    return times


def shapes(count: int) -> np.ndarray:
    """Cells with wavy borders, which fill a square."""
    centres = shapely.multipoints(np.random.default_rng(0).random((count, 2)))
    cells = shapely.clip_by_rect(shapely.get_parts(shapely.voronoi_polygons(centres)), 0, 0, 1, 1)
    fine = shapely.segmentize(cells, 0.07 / np.sqrt(count))
    return shapely.transform(fine, lambda points: points + 0.0005 * np.sin(4000 * points[:, ::-1]))


def reports(data: Path) -> Iterator[tuple[str, Callable[[Path], None]]]:
    """Each one's name, and what writes it."""
    for size in (1000, 100_000):
        rng = np.random.default_rng(0)
        expected = rng.lognormal(2, 1, size)
        y = rng.poisson(expected * rng.gamma(9, 1 / 9, size))
        model = cs.Model.from_arrays(y, expected=expected, id=[f"u{k}" for k in range(size)])
        yield f"{size:,} units", model.fit(random_seed=1).report
    columns = {"expected": "expected", "id": "town", "time": "year"}
    years, neighbours = data / "spain_lung_years.csv.gz", data / "spain_neighbours.csv"
    model = cs.Model("deaths ~ 1", years, spatial=neighbours, **columns)
    fit = model.fit(draws=100, tune=150, chains=2, random_seed=1)
    towns = cs.read_table(years)["town"].unique()
    places = geopandas.GeoDataFrame({"town": towns}, geometry=shapes(len(towns)))
    yield "Spain by years", partial(fit.report, places=places)


def main() -> None:
    args = parser(__doc__).parse_args()
    start()
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        path = Path(folder) / "report.html"
        for name, write in reports(args.data):
            times = {"write": seconds(partial(write, path))}
            with browser.new_page() as page:
                times |= use(page, path)
            listed = ", ".join(f"{step} {value:.2f}" for step, value in times.items())
            print(f"{name}, {path.stat().st_size / 1e6:.1f} MB. Seconds: {listed}", flush=True)


if __name__ == "__main__":
    main()
