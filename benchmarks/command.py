"""The whole command, from start to a written table. Exits with 1 on a missed target."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pandas as pd
from measure import judge, parser, start
from simulated import TOKYO_COVARIATES

PARTS = ["tokyo", "nuts", "cold", "gibbs", "million", "faers", "space", "years", "levels"]

GIBBS = """
import countshrink as cs, pymc as pm
with cs.Model("deaths74 ~ 1", cs.datasets.nc_sids(), exposure="births74").pymc():
    pm.sample(step=cs.Gibbs(), random_seed=1)
"""


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    said: str


def run(arguments: list[str], folder: Path, **environment: str) -> Run:
    """Run ``countshrink fit`` in a new process, with bytecode cached as it is once installed."""
    command = [sys.executable, "-m", "countshrink", "fit", *arguments, "-o", str(folder / "o.csv")]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", **environment}
    begin = time.perf_counter()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
        said = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(said)
    return Run(time.perf_counter() - begin, usage.ru_maxrss / 1e6, said)


def timed(label: str, arguments: list[str], folder: Path, seeds: list[int]) -> list[Run]:
    """One run for each seed."""
    runs = [run([*arguments, "--seed", str(seed)], folder) for seed in seeds]
    times = ", ".join(f"{one.seconds:.1f}" for one in runs)
    converged = sum("Converged" in one.said for one in runs)
    peak = max(one.gigabytes for one in runs)
    print(f"{label}: {times} s, {peak:.2f} GB, {converged} of {len(runs)} converged", flush=True)
    return runs


def seconds(runs: list[Run]) -> float:
    """The median time."""
    return median(one.seconds for one in runs)


def many_units(size: int, folder: Path) -> list[str]:
    """Populations from tens to millions, gamma rates, and 2% of units at eight times the rate."""
    rng, path = np.random.default_rng(0), folder / f"{size}.csv"
    people = np.round(np.exp(rng.normal(8, 1.3, size))) + 1
    rate = 1e-3 * rng.gamma(4, 0.25, size) * np.where(rng.random(size) < 0.02, 8, 1)
    pd.DataFrame({"y": rng.poisson(rate * people), "people": people}).to_csv(path, index_label="id")
    return [str(path), "--count", "y", "--exposure", "people", "--id", "id"]


def many_levels(folder: Path) -> list[str]:
    """190 levels of a category, with five rows each."""
    rng, path = np.random.default_rng(0), folder / "levels.csv"
    level, expected = np.arange(950) // 5, rng.lognormal(2, 0.7, 950)
    y = rng.poisson(expected * rng.lognormal(0, 0.5, 190)[level] * rng.gamma(10, 0.1, 950))
    pd.DataFrame({"y": y, "expected": expected, "level": level}).to_csv(path, index=False)
    return [str(path), "--count", "y", "--expected", "expected", "--categorical", "level"]


def first_runs(commands: dict[str, list[str]], folder: Path, seeds: list[int]) -> list[bool]:
    """Each command with no kernel compiled, and then again."""
    met = []
    for label, command in commands.items():
        caches = [{"NUMBA_CACHE_DIR": str(folder / f"{label} {seed}")} for seed in seeds]
        pairs = [[run(command, folder, **cache) for _ in range(2)] for cache in caches]
        first, later = map(list, zip(*pairs, strict=True))
        print(f"{label}: {seconds(first):.1f} s at first, and then {seconds(later):.1f} s")
        met.append(all("Compiling" in one.said for one in first))
        met.append(judge("first / later", seconds(first) / seconds(later), 3, at_most=True))
    return met


def gibbs_seconds(caches: Path) -> float:
    """``pm.sample`` with ``cs.Gibbs`` in a new process, whose compiled code goes to this folder."""
    environment = os.environ | {
        "PYTHONDONTWRITEBYTECODE": "",
        "NUMBA_CACHE_DIR": str(caches / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={caches / 'pytensor'}",
    }
    begin = time.perf_counter()
    subprocess.run([sys.executable, "-c", GIBBS], env=environment, check=True, capture_output=True)
    return time.perf_counter() - begin


def structured(data: Path, folder: Path) -> dict[str, list[tuple[str, list[str], float, float]]]:
    """Each part's commands, with the seconds and gigabytes that they may take."""
    spain = ["--count", "deaths", "--expected", "expected", "--id", "town"]
    spain += ["--spatial", str(data / "spain_neighbours.csv")]
    york = [str(data / "nyc_injuries.geojson"), "--count", "injuries", "--exposure", "children"]
    york += ["--id", "tract", "--spatial", str(data / "nyc_neighbours.csv")]
    ohio = [str(data / "ohio_lung.csv"), "--count", "deaths", "--exposure", "population"]
    ohio += ["--id", "county", "--strata", "sex,race", "--time", "year"]
    ohio += ["--spatial", str(data / "ohio_counties.geojson")]
    years = [str(data / "spain_lung_years.csv.gz"), *spain, "--time", "year"]
    return {
        "space": [
            ("New York", york, 15, 4),
            ("Ohio", ohio, 15, 4),
            ("Spain", [str(data / "spain_colorectal.csv"), *spain], 45, 4),
        ],
        "years": [("Spain by 25 years", years, 600, 4)],
        "levels": [("190 levels", many_levels(folder), 20, 1)],
    }


def main(folder: Path) -> int:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = arguments.parse_args()
    start()
    seeds, met = options.seeds, []
    tokyo = [str(options.data / "tokyo.csv"), "--count", "crimes", "--exposure", "area"]
    tokyo += ["--id", "town", "--covariates", ",".join(TOKYO_COVARIATES)]
    paper = [*tokyo, "--prior", "eh", "--hyperpriors", "paper"]
    run(tokyo, folder)  # This fills the caches.
    if "tokyo" in options.parts:
        for label, command in (("the paper's EH", paper), ("the default prior", tokyo)):
            runs = timed(f"Tokyo, {label}", command, folder, seeds)
            met.append(judge("seconds", seconds(runs), 6, at_most=True))
    if "nuts" in options.parts:
        ours = timed("Tokyo, the paper's EH", paper, folder, seeds)
        rival = timed("The same with NUTS", [*paper, "--sampler", "nuts"], folder, seeds)
        # The verdict's ESS covers a sample of the units, which can only flatter NUTS.
        ess = [re.search(r"ESS (?:at least|is) ([\d,]+)", one.said) for one in rival]
        ess = [float(found[1].replace(",", "")) if found else np.nan for found in ess]
        needed = np.nanmedian([one.seconds * 400 / e for one, e in zip(rival, ess, strict=True)])
        print(f"  NUTS's ESS: {ess}; pro rata, 400 takes {needed:.0f} s")
        met.append(judge("NUTS / collapsed", needed / seconds(ours), 20))
    if "cold" in options.parts:
        met += first_runs({"100 units": many_units(100, folder), "Tokyo": tokyo}, folder, seeds)
    if "gibbs" in options.parts:
        first, later = (gibbs_seconds(folder / "gibbs") for _ in range(2))
        print(f"cs.Gibbs on North Carolina: {first:.0f} s at first, and then {later:.0f} s")
    if "million" in options.parts:
        small, large = (
            timed(f"{size:,} units", many_units(size, folder), folder, seeds)
            for size in (100_000, 1_000_000)
        )
        met.append(judge("seconds", seconds(large), 30, at_most=True))
        met.append(judge("GB", max(one.gigabytes for one in large), 2, at_most=True))
        met.append(judge("million / 100,000", seconds(large) / seconds(small), 12, at_most=True))
    if "faers" in options.parts:
        faers = [str(options.data / "faers_gadolinium.csv"), "--count", "reports", "--margins"]
        faers += ["--id", "drug,event"]
        for label, more in (("every row", []), ("comparator", ["--comparator", "Other_drugs"])):
            runs = timed(f"FAERS, {label}", faers + more, folder, seeds)
            met.append(all("Converged" in one.said for one in runs))
            met.append(judge("seconds", seconds(runs), 20, at_most=True))
    for part, commands in structured(options.data, folder).items():
        for label, command, most_seconds, most_gigabytes in commands * (part in options.parts):
            for role in ("--categorical", "--group"):  # These fill the caches.
                run(
                    [*many_levels(folder)[:-2], role, "level", "--draws", "9", "--tune", "9"],
                    folder,
                )
            runs = timed(label, command, folder, seeds)
            met.append(all("Converged" in one.said for one in runs))
            met.append(judge("seconds", seconds(runs), most_seconds, at_most=True))
            met.append(judge("GB", max(r.gigabytes for r in runs), most_gigabytes, at_most=True))
    return int(not all(met))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
