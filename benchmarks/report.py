"""The report at 100,000 units, in Chromium, beside the same page at 1,000."""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measure import parser, start
from playwright.sync_api import Page, sync_playwright

import countshrink as cs


def seconds(work: Callable[[], object]) -> float:
    begin = time.perf_counter()
    work()
    return time.perf_counter() - begin


def use(page: Page, path: Path) -> dict[str, float]:
    """How long each thing that a reader does takes, until the page has been painted again."""
    funnel = page.locator(".plot[data-layer]").nth(1)
    steps = {
        "open": lambda: page.goto(path.as_uri()),
        "point": lambda: funnel.hover(),
        "click": lambda: funnel.click(),
        "search": lambda: page.fill("#search", "u77"),
        "clear": lambda: page.click("#clear"),
        "sort by name": lambda: page.locator("#units th").first.click(),
    }
    painted = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
    return {
        k: seconds(lambda step=step: (step(), page.evaluate(painted))) for k, step in steps.items()
    }


def main() -> None:
    parser(__doc__, data=False).parse_args()
    start()
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for size in (1000, 100_000):
            rng, path = np.random.default_rng(0), Path(folder) / f"{size}.html"
            expected = rng.lognormal(2, 1, size)
            y, ids = (
                rng.poisson(expected * rng.gamma(9, 1 / 9, size)),
                [f"u{k}" for k in range(size)],
            )
            fit = cs.Model.from_arrays(y, expected=expected, id=ids).fit(random_seed=1)
            times = {"write": seconds(lambda fit=fit, path=path: fit.report(path))}
            times |= use(browser.new_page(), path)
            listed = ", ".join(f"{name} {value:.2f}" for name, value in times.items())
            print(f"{size:,} units, {path.stat().st_size / 1e6:.1f} MB. Seconds: {listed}")


if __name__ == "__main__":
    main()
