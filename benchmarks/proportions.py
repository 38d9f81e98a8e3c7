"""Proportions beside lme4's glmer, exact tests and Bambi. Exits with 1 on a missed target.

``intervals`` needs R with lme4, and ``speed`` needs Bambi and nutpie.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from command import run
from measure import Speed, judge, parser, start
from scipy import special

import countshrink as cs
from countshrink.common.threads import available_cores

PEER = Path(__file__).with_name("proportions_peers.R")
SPREAD = 0.3
#: An outlier's departure in log odds, which is that of 60% from 93%.
FAR = 2.2
#: How ordinary units' log odds vary, at a deviation of 1. The model assumes the first.
TRUTHS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "skewed": lambda rng, size: rng.exponential(size=size) - 1,
    "t(3)": lambda rng, size: rng.standard_t(3, size) / np.sqrt(3),
    "two groups": lambda rng, size: rng.choice([-1.0, 1.0], size),
}


def table_of(rng: np.random.Generator, truth: np.ndarray) -> pd.DataFrame:
    """Units with 15 to 250 trials."""
    n = rng.integers(15, 251, len(truth))
    return pd.DataFrame({"id": range(len(n)), "n": n, "y": rng.binomial(n, truth), "truth": truth})


def fit(table: pd.DataFrame, seed: int = 1) -> cs.Fit:
    return cs.Model("y ~ 1", table, trials="n", id="id").fit(random_seed=seed)


def glmer(tables: list[pd.DataFrame]) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        given, out = Path(scratch, "tables.csv"), Path(scratch, "out.csv")
        pd.concat(dict(enumerate(tables)), names=["table", "row"]).to_csv(given)
        subprocess.run(["Rscript", PEER, given, out], check=True)
        return pd.read_csv(out)


def intervals(repeats: int) -> list[bool]:
    """Tables of 200 units, of which two lie far above the rest and two far below."""
    met = []
    for name, ordinary in TRUTHS.items():
        for share in (0.05, 0.5, 0.95):
            rng, tables = np.random.default_rng(1), []
            for _ in range(repeats):
                own = np.append([FAR, FAR, -FAR, -FAR], SPREAD * ordinary(rng, 196))
                tables.append(table_of(rng, special.expit(special.logit(share) + own)))
            rows = pd.concat(tables, ignore_index=True)
            ours = pd.concat([fit(table).table() for table in tables], ignore_index=True)
            print(f"{name} at {share:.0%}")
            for method, found in (("glmer", glmer(tables)), ("ours", ours)):
                covered = rows["truth"].between(found["rate_lower"], found["rate_upper"])
                kept = (found["rate"] - share) / (rows["y"] / rows["n"] - share)
                high, low = (kept[rows["id"].isin(ids)].median() for ids in ([0, 1], [2, 3]))
                error = np.sqrt(((found["rate"] - rows["truth"]) ** 2).mean())
                print(
                    f"  {method:6} covers {covered.mean():.1%}, and "
                    f"{covered[rows['id'] < 4].mean():.0%} of outliers. A high one keeps "
                    f"{high:.0%} and a low one {low:.0%}. Error {100 * error:.2f} points."
                )
            if name == "normal":
                met.append(judge("coverage, off 95% by", abs(covered.mean() - 0.95), 0.02, True))
                met += [judge("kept above", high, 0.9), judge("kept below", low, 0.9)]
    return met


def lists(repeats: int) -> list[bool]:
    """A tenth of 500 hospitals are raised from 32% to 45%. Each has 15 to 250 patients."""
    rng, raised, results = np.random.default_rng(2), np.arange(500) < 50, []
    for _ in range(5 * repeats):
        fitted = fit(table_of(rng, np.where(raised, 0.45, 0.32)))
        for method, options in (("ours", {}), ("exact", {"method": "exact"})):
            listed = fitted.table(fdr=0.05, **options)["hotspot"].to_numpy()
            false = listed[~raised].sum() / max(listed.sum(), 1)
            results.append({"method": method, "false": false, "found": listed[raised].sum()})
    grouped = pd.DataFrame(results).groupby("method")
    print(grouped.agg(["mean", "sem"]).round(3))
    ours, exact = (grouped.mean().loc[method] for method in ("ours", "exact"))
    return [
        judge("false share", ours["false"], 0.05, at_most=True),
        judge("found, over exact tests", ours["found"] / exact["found"], 1),
    ]


def rare(repeats: int) -> list[bool]:
    """North Carolina's infant deaths, at 2 in 1,000 births, as proportions and as rates."""
    sids = cs.datasets.nc_sids()
    ours, poisson = (
        cs.Model("deaths74 ~ 1", sids, **{role: "births74"}).fit(draws=5000, random_seed=1).table()
        for role in ("trials", "exposure")
    )
    columns = ["rate", "rate_lower", "rate_upper"]
    gaps = (ours[columns] / poisson[columns] - 1).abs()
    print(gaps.quantile([0.5, 0.95, 1]).round(3))
    return [judge("95th percentile of the rates' gaps", gaps["rate"].quantile(0.95), 0.05, True)]


def bambi_on_nutpie(table: pd.DataFrame) -> Callable[[int], Speed]:
    """Its normal random intercept, compiled once. The ESS is of what ours is."""
    import bambi
    import nutpie

    begin = time.perf_counter()
    model = bambi.Model("p(y, n) ~ 1 + (1 | id)", table, family="binomial")
    model.build()
    compiled = nutpie.compile_pymc_model(model.backend.model)
    print(f"Not counted: {time.perf_counter() - begin:.0f} s for Bambi to build and compile.")

    def sample(seed: int) -> Speed:
        begin = time.perf_counter()
        draws = nutpie.sample(
            compiled,
            chains=4,
            cores=available_cores(),
            seed=seed,
            progress_bar=False,
            save_warmup=False,
        ).posterior
        seconds = time.perf_counter() - begin
        level, spread, own = (draws[name].values for name in ("Intercept", "1|id_sigma", "1|id"))
        columns = np.array([level, spread, *(level + np.moveaxis(own, 2, 0))])
        ess = array_stats.ess(columns, method="bulk")
        slowest = ["level", "spread", "a unit"][min(ess.argmin(), 2)]
        return Speed(ess.min(), slowest, level.size, seconds)

    return sample


def speed(repeats: int) -> list[bool]:
    """The median of five seeds, after a run that compiles. The Poisson fit is of the failures."""
    met = []
    for units in (200, 5000):
        rng = np.random.default_rng(units)
        log_odds = special.logit(0.93) + SPREAD * rng.standard_normal(units)
        table = table_of(rng, special.expit(log_odds))
        poisson = cs.Model("y ~ 1", table.assign(y=table["n"] - table["y"]), exposure="n")
        samplers = {
            "ours": lambda seed, table=table: Speed.of(fit(table, seed).idata.posterior),
            "Poisson": lambda seed, m=poisson: Speed.of(m.fit(random_seed=seed).idata.posterior),
            "Bambi": bambi_on_nutpie(table),
        }
        found = {}
        for name, sample in samplers.items():
            runs = [sample(seed) for seed in range(6)][1:]
            found[name] = sorted(runs, key=lambda run: run.per_second)[2]
            print(f"{units:5} units, {name:8} {found[name]}")
        for peer, target in (("Bambi", 20), ("Poisson", 1 / 3)):
            ratio = found["ours"].per_second / found[peer].per_second
            met.append(judge(f"over {peer}", ratio, target))
    return met


def million(repeats: int) -> list[bool]:
    """The whole command on a million patients in 500 hospitals, no two of them alike."""
    rng, size = np.random.default_rng(3), 1_000_000
    hospital = rng.choice(500, size, p=rng.dirichlet(np.full(500, 3.0)))
    rows = pd.DataFrame(
        {
            "hospital": hospital,
            "age": rng.normal(70, 12, size).round(2),
            "severity": (rng.normal(0, 0.4, 500)[hospital] + rng.normal(size=size)).round(3),
            "admission": rng.choice(["elective", "urgent", "emergency"], size),
        }
    )
    log_odds = -2.5 + 0.04 * (rows["age"] - 70) + 0.7 * rows["severity"]
    log_odds += 0.6 * (rows["admission"] == "emergency") + rng.normal(0, 0.2, 500)[hospital]
    rows["died"] = rng.binomial(1, special.expit(log_odds))
    with tempfile.TemporaryDirectory() as scratch:
        given = Path(scratch, "patients.csv")
        rows.to_csv(given, index=False)
        options = "--count died --trials 1 --id hospital --case-mix --seed 1 --covariates"
        used = run([str(given), *options.split(), "age,severity,admission"], Path(scratch))
    print(used.said)
    return [judge("seconds", used.seconds, 60, True), judge("GB", used.gigabytes, 2, True)]


#: The command comes first, as a child's peak memory starts from its parent's.
PARTS = {part.__name__: part for part in (million, intervals, lists, rare, speed)}

if __name__ == "__main__":
    options = parser(__doc__, data=False)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options.add_argument("--repeats", type=int, default=40, help="simulated tables of each kind")
    arguments = options.parse_args()
    start()
    sys.exit(not all([met for name in arguments.parts for met in PARTS[name](arguments.repeats)]))
