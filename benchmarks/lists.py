"""The default list against true rates, beside an oracle. Exits with 1 on a missed target.

Each data set is fitted by the default prior, with one chain of 200 draws. The oracle knows the true
population and baseline. Every list is at a false-discovery rate of 5%.
"""

from __future__ import annotations

import sys
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from measure import judge, parser, start
from scipy import special

import countshrink as cs
from countshrink.decisions.calibrated import calibrated_chances
from countshrink.decisions.flags import q_values
from countshrink.study.scenarios import SCENARIOS

Rates = Callable[[np.random.Generator, int], np.ndarray]
METHODS = ("calibrated", "posterior", "exact")
SIDE = 20


def scenario(name: str, outliers: float = 0.05) -> Rates:
    return lambda rng, size: SCENARIOS[name].sample(size, outliers, rng).lam


def lognormal(sd: float) -> Rates:
    return lambda rng, size: rng.lognormal(0, sd, size)


def steps(shares: dict[float, float]) -> Rates:
    """These shares of the units at these ratios, and the rest at 1."""
    chances = [*shares.values(), 1 - sum(shares.values())]
    return lambda rng, size: rng.choice([*shares, 1.0], size, p=chances)


def border(columns: int, ratio: float) -> Rates:
    """On a square map, the first columns at a ratio, and the rest at 1."""
    return lambda rng, size: np.where(np.arange(size) % SIDE < columns, ratio, 1.0)


def in_tens(rates: Rates) -> Rates:
    return lambda rng, size: rates(rng, size // 10).repeat(10)


def surface(rng: np.random.Generator, size: int) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    logs = gaussian_filter(rng.standard_normal((SIDE, SIDE)), 2).ravel()
    return np.exp(0.3 * (logs - np.median(logs)) / logs.std())


@dataclass(frozen=True)
class Setting:
    """True ratios, and the range of events that a unit expects at a ratio of 1."""

    rates: Rates
    events: tuple[float, float]
    units: int = 200
    threshold: float = 1.0
    direction: str = "high"
    #: Whether the baseline is estimated. The truth is then relative to the population's median.
    estimated: bool = False
    covariates: int = 0
    #: A square map, groups of ten rows, or units with ten periods each.
    effect: Literal["space", "groups", "time"] | None = None
    #: Counts under this are known only as a range.
    censored: int = 0
    #: Rows with a count under this are left out.
    truncated: int = 0
    #: Whether each ten rows share a size, which is uniform in its logarithm.
    uneven: bool = False


PAPER = (1.0, 5.0)
DESIGN = {name: Setting(scenario(name), PAPER) for name in SCENARIOS} | {
    "log-normal 0.3": Setting(lognormal(0.3), (10, 30)),
    "10% at 1.6": Setting(steps({1.6: 0.1}), (12.5, 37.5)),
    "30% at 1.3": Setting(steps({1.3: 0.3}), (50, 150)),
}
FIFTH = Setting(steps({1.5: 0.2}), (10, 30))
BOTH = Setting(steps({0.6: 0.2, 1.5: 0.2}), (25, 75))
MAP = Setting(border(6, 1.5), (10, 30), SIDE**2, effect="space")
PARTS = {
    "design": DESIGN,
    "estimated": {
        name: replace(one, estimated=True)
        for name, one in (DESIGN | {"20% at 1.5": FIFTH, "both sides": BOTH}).items()
    },
    "others": {
        "20% at 1.5": FIFTH,
        "both sides": BOTH,
        "equal rates": Setting(steps({}), (10, 30)),
        "equal rates, estimated": Setting(steps({}), (10, 30), estimated=True),
        "20% at 1.5, 30 units": replace(FIFTH, units=30),
        "20% at 1.5, 5,000 units": replace(FIFTH, units=5000, estimated=True),
        "III, 5,000 units": replace(DESIGN["III"], units=5000),
        "20% at 0.6, low": Setting(steps({0.6: 0.2}), (20, 60), direction="low", estimated=True),
        "20% at 1.5, low": replace(FIFTH, direction="low", estimated=True),
        "III, low": Setting(scenario("III"), (5, 25), direction="low"),
        "IV, above 2": replace(DESIGN["IV"], threshold=2),
        "IV with 10% outliers, above 2": Setting(scenario("IV", 0.1), PAPER, 400, threshold=2),
        "20% at a threshold of 0.7, low": Setting(
            steps({0.7: 0.2, 0.4: 0.1}), (20, 60), threshold=0.7, direction="low"
        ),
        "20% at the threshold": Setting(steps({1.5: 0.2, 2.5: 0.1}), (20, 60), threshold=1.5),
        "five covariates": replace(FIFTH, covariates=5, estimated=True),
        "five covariates, 2,000 events": replace(
            FIFTH, events=(1000, 3000), covariates=5, estimated=True
        ),
        "ranges under 10": Setting(steps({2.0: 0.2}), (2, 20), estimated=True, censored=10),
        "listed from 10": Setting(lognormal(0.4), (3, 25), estimated=True, truncated=10),
        "listed from 10, 20% at 2": Setting(
            steps({2.0: 0.2}), (3, 25), estimated=True, truncated=10
        ),
    },
    "effects": {
        "border": MAP,
        "border, estimated": replace(MAP, estimated=True),
        "border, low": replace(MAP, rates=border(6, 0.6), direction="low", estimated=True),
        "border, the other side": replace(MAP, rates=border(4, 0.6), estimated=True),
        "border, 4 events": replace(MAP, rates=border(10, 2.0), events=(2, 6)),
        "border, 100 events": replace(MAP, rates=border(10, 1.3), events=(50, 150)),
        "smooth": replace(MAP, rates=surface),
        "groups, 20% at 1.5": Setting(in_tens(FIFTH.rates), (10, 30), 400, effect="groups"),
        "groups that explain nothing": replace(FIFTH, units=400, effect="groups"),
        "time, 20% of units at 1.5": Setting(
            in_tens(FIFTH.rates), (10, 30), 400, estimated=True, effect="time"
        ),
        "time, 20% of rows at 1.5": replace(FIFTH, units=400, estimated=True, effect="time"),
        "time, uneven units": Setting(
            in_tens(lognormal(0.2)), (1, 200), 600, estimated=True, effect="time", uneven=True
        ),
    },
}


def _model(setting: Setting, rng: np.random.Generator) -> tuple[cs.Model, pd.DataFrame]:
    size = setting.units
    frame = pd.DataFrame({"id": range(size), "expected": rng.uniform(*setting.events, size)})
    if setting.uneven:
        frame["expected"] = np.exp(rng.uniform(*np.log(setting.events), size // 10)).repeat(10)
    frame["ratio"], frame["base"] = setting.rates(rng, size), frame["expected"]
    for k in range(setting.covariates):
        frame[f"x{k}"] = rng.standard_normal(size)
        frame["base"] *= np.exp(0.2 * frame[f"x{k}"])
    frame["count"] = rng.poisson(frame["base"] * frame["ratio"])
    frame["y"] = frame["count"].astype(str)
    frame.loc[frame["count"] < setting.censored, "y"] = f"<{setting.censored}"
    frame = frame[frame["count"] >= setting.truncated]
    options: dict[str, object] = {"exposure" if setting.estimated else "expected": "expected"}
    options |= {"truncated": setting.truncated, "keep_totals": True}
    if setting.effect == "space":
        pairs = [(k, k + 1) for k in range(size) if (k + 1) % SIDE]
        options["spatial"] = pd.DataFrame(pairs + [(k, k + SIDE) for k in range(size - SIDE)])
    terms = " + ".join(f"x{k}" for k in range(setting.covariates)) or "1"
    if setting.effect == "groups":
        frame["group"], terms = frame["id"] // 10, "(1 | group)"
    if setting.effect == "time":
        frame["id"], frame["year"] = divmod(frame["id"], 10)
        options["time"] = "year"
    return cs.Model(f"y ~ {terms}", frame, id="id", **options), frame  # type: ignore[arg-type]


def replicate(part: str, name: str, seed: int, replication: int) -> dict[tuple[str, str], float]:
    """Each list's false share, and the share that it finds of the units that truly pass."""
    setting, rng = PARTS[part][name], np.random.default_rng([seed, zlib.crc32(name.encode())])
    rng = rng.spawn(replication + 1)[-1]
    model, frame = _model(setting, rng)
    fit = model.fit(draws=200, chains=1, cores=1, random_seed=rng)
    population = np.sort(setting.rates(rng, 100_000))[50::100] if not setting.effect else None
    ratios = frame["ratio"].to_numpy()
    typical = np.median(ratios if population is None else population) if setting.estimated else 1
    sign, limit = 1 if setting.direction == "high" else -1, typical * setting.threshold
    asked = {"fdr": 0.05, "threshold": setting.threshold, "direction": setting.direction}
    lists = {one: fit.table(method=one, **asked)["hotspot"].to_numpy() for one in METHODS}
    if population is not None:
        means = frame["base"].to_numpy()[:, None] * population
        logs = special.xlogy(frame["count"].to_numpy()[:, None], means) - means
        chance = special.softmax(logs, axis=1) @ (sign * population > sign * limit)
        lists["oracle"] = (q_values(chance) <= 0.05) & (chance >= 0.5)
    true, found = sign * ratios > sign * limit, {}
    for method, listed in lists.items():
        found[method, "false"] = 100 * (listed & ~true).sum() / max(listed.sum(), 1)
        found[method, "found"] = 100 * (listed & true).sum() / max(true.sum(), 1)
    return found


def cost(units: int, seed: int) -> dict[str, float]:
    """The seconds of a default fit with its table, and of the baseline and the list beside it."""
    rng = np.random.default_rng(seed)
    expected = rng.lognormal(2, 1, units)
    model = cs.Model.from_arrays(rng.poisson(expected * rng.lognormal(0, 0.3, units)), expected)
    times = [time.perf_counter()]
    fit = model.fit(random_seed=seed)
    fit.result.posterior.log_median()
    times.append(time.perf_counter())
    fit.baseline_text  # noqa: B018
    times.append(time.perf_counter())
    fit.table()
    times.append(time.perf_counter())
    calibrated_chances(fit.result, 1.0, "high")
    sampling, baseline, table, listing = np.diff([*times, time.perf_counter()])
    return {"fit": sampling + table, "baseline": baseline, "list": listing}


def _speed(seeds: list[int]) -> list[bool]:
    cost(100, 0)
    sizes = (50, 200, 2000, 20_000, 1_000_000)
    seconds = pd.DataFrame({n: pd.DataFrame(cost(n, s) for s in seeds).median() for n in sizes}).T
    shares = seconds[["baseline", "list"]].div(seconds["fit"], axis=0).add_suffix(" / fit")
    print(seconds.join(shares).round(3).to_string())
    return [judge("the list's largest share of a fit", shares["list / fit"].max(), 0.1, True)]


def _lists(part: str, seed: int, replications: int) -> list[bool]:
    runs = {}
    with ProcessPoolExecutor() as pool:
        for name, setting in PARTS[part].items():
            count = replications // (5 if setting.effect or setting.units > 1000 else 1)
            runs[name] = pd.DataFrame(pool.map(partial(replicate, part, name, seed), range(count)))
    means = pd.DataFrame({name: run.mean() for name, run in runs.items()}).T
    means.columns = pd.MultiIndex.from_tuples(means.columns)
    means["its", "error"] = [run["calibrated", "false"].sem() for run in runs.values()]
    print(f"\n{part}\n{means.round(1).to_string()}")
    met = [judge("largest false share", means["calibrated", "false"].max(), 6, at_most=True)]
    if part == "design":
        share = 100 * (means["calibrated", "found"] / means["oracle", "found"]).mean()
        met.append(judge("mean share of what the oracle finds", share, 85))
    return met


def main() -> int:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--replications", type=int, default=200)
    parts = [*PARTS, "speed"]
    arguments.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = arguments.parse_args()
    start()
    met = []
    for part in options.parts:
        if part == "speed":
            met += _speed(options.seeds)
        else:
            met += _lists(part, options.seeds[0], options.replications)
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
