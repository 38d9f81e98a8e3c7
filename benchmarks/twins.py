"""Awkward cases beside their plain twins. Exits with 1 on a missed target."""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from command import many_units, run, seconds, timed
from measure import judge, parser, start

import countshrink as cs


def table(folder: Path, name: str, **columns: object) -> list[str]:
    """Write a table of ``cases`` and ``people``, and return the arguments that read it."""
    pd.DataFrame(columns).to_csv(path := folder / f"{name}.csv", index=False)
    return [str(path), "--count", "cases", "--exposure", "people"]


def simulate(size: int, typical_count: float) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    people = np.round(1e4 * typical_count * rng.lognormal(0, 1, size))
    return rng.poisson(1e-4 * people * rng.gamma(9, 1 / 9, size)), people


def ranges(folder: Path, seeds: list[int]) -> list[bool]:
    """Every count is known only within a factor."""
    met = []
    for size, factors in ((50, (1.5, 10)), (1250, (1.5,))):
        cases, people = simulate(size, 150)
        plain = table(folder, "exact", cases=cases, people=people)
        exact = timed(f"{size:,} exact counts", plain, folder, seeds)
        for factor in factors:
            # The count lies anywhere in its range.
            lower = np.floor(cases / factor ** np.random.default_rng(1).random(size))
            cells = [f"{a:.0f}-{(a + 1) * factor:.0f}" for a in lower]
            command = table(folder, "ranges", cases=cells, people=people)
            run(command, folder)  # Ranges have kernels of their own.
            runs = timed(f"{size:,} ranges of a factor of {factor}", command, folder, seeds)
            met.append(judge("ranges / exact", seconds(runs) / seconds(exact), 2, at_most=True))
    return met


def truncated(folder: Path, seeds: list[int]) -> list[bool]:
    """Only counts of ten or more are listed."""
    cases, people = simulate(50, 15)
    command = table(folder, "listed", cases=cases[cases >= 10], people=people[cases >= 10])
    plain = timed(f"{np.sum(cases >= 10)} counts, taken for all", command, folder, seeds)
    runs = timed("The same, as truncated", [*command, "--truncated", "10"], folder, seeds)
    return [judge("truncated / plain", seconds(runs) / seconds(plain), 2, at_most=True)]


def covariates(folder: Path, seeds: list[int]) -> list[bool]:
    """A million rows, with a normal, a binary and a skewed covariate."""
    size, rng = 1_000_000, np.random.default_rng(0)
    plain = timed("A million rows", many_units(size, folder), folder, seeds)
    X = {"a": rng.normal(size=size), "b": 1.0 * (rng.random(size) < 0.3)}
    X["c"] = rng.lognormal(0, 0.5, size)
    people = np.round(rng.lognormal(8, 1.3, size)) + 1
    rate = 1e-3 * rng.gamma(4, 0.25, size) * np.where(rng.random(size) < 0.02, 8, 1)
    cases = rng.poisson(people * rate * np.exp(0.3 * X["a"] - 0.4 * X["b"] + 0.2 * X["c"]))
    command = table(folder, "covariates", id=np.arange(size), cases=cases, people=people, **X)
    command += ["--id", "id", "--covariates", "a,b,c"]
    runs = timed("The same with three covariates", command, folder, seeds)
    return [
        all("Converged" in one.said for one in runs),
        judge("covariates / none", seconds(runs) / seconds(plain), 6, at_most=True),
        judge("GB", max(one.gigabytes for one in runs), 2, at_most=True),
    ]


def forecast(folder: Path, seeds: list[int]) -> list[bool]:
    """``fit.forecast()`` on 50,000 units, in this process."""
    model, times = cs.Model("y ~ 1", many_units(50_000, folder)[0], exposure="people"), []
    model.fit(draws=50, random_seed=0).forecast()  # This loads the kernels.
    for seed in seeds:
        begin = time.perf_counter()
        fit, fitted = model.fit(random_seed=seed), time.perf_counter()
        fit.forecast()
        times.append((fitted - begin, time.perf_counter() - fitted))
    fitting, forecasting = map(median, zip(*times, strict=True))
    print(f"50,000 units: the fit {fitting:.1f} s, the forecast {forecasting:.1f} s")
    return [judge("forecast / fit", forecasting / fitting, 1, at_most=True)]


def groups(folder: Path, seeds: list[int]) -> list[bool]:
    """1,000 groups of 100 rows. It takes minutes, so one seed serves."""
    cases, people = simulate(100_000, 10)
    command = table(folder, "groups", cases=cases, people=people, group=np.arange(100_000) // 100)
    whole = timed("100,000 rows as one", command, folder, seeds)
    (one,) = timed("The same in 1,000 groups", [*command, "--by", "group"], folder, seeds[:1])
    return [
        judge("groups / one fit", one.seconds / seconds(whole), 3, at_most=True),
        judge("GB in the largest process", one.gigabytes, 1.5, at_most=True),
    ]


def listing(folder: Path, seeds: list[int]) -> list[bool]:
    """The calibrated list, beside one from the prior's own probabilities, which cost nothing."""
    met = []
    for size in (500, 100_000):
        command = many_units(size, folder)
        plain = timed(f"{size:,} units", [*command, "--method", "posterior"], folder, seeds)
        runs = timed("The same with the calibrated list", command, folder, seeds)
        met.append(judge("calibrated / posterior", seconds(runs) / seconds(plain), 2, at_most=True))
    return met


def saving(folder: Path, seeds: list[int]) -> list[bool]:
    """The file of a fit of 5,000 units."""
    command, sizes = [*many_units(5000, folder), "--save", str(path := folder / "fit.nc")], []
    for label, more in (("Saving 5,000 units", []), ("The same, compact", ["--compact"])):
        timed(label, command + more, folder, seeds[:1])
        sizes.append(path.stat().st_size / 1e6)
    return [judge(f"MB, against {sizes[0]:.0f}", sizes[1], 20, at_most=True)]


#: The part that fits in this process comes last, as a child's peak memory starts from its parent's.
PARTS = {
    part.__name__: part
    for part in (ranges, truncated, covariates, groups, listing, saving, forecast)
}


def main(folder: Path) -> int:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = arguments.parse_args()
    start()
    run([*many_units(50, folder), "--save", str(folder / "fit.nc")], folder)  # This fills caches.
    met = [one for name in options.parts for one in PARTS[name](folder, options.seeds)]
    return int(not all(met))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
