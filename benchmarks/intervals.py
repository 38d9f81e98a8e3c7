"""How often 95% intervals cover log-normal rates, and how often equal rates give an alarm."""

from __future__ import annotations

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from measure import judge, parser, start

import countshrink as cs

#: How many data sets each number of units gets. Few units say less about coverage.
DATA_SETS = {20: 100, 50: 100, 200: 60, 1000: 30}
EXPECTED = (1, 5, 20, 100)
DEVIATIONS = (0.1, 0.25, 0.5, 1.0)
NULL_DATA_SETS = 40
#: Small counts and a modest spread, where intervals are most easily too short.
HARD = {"units": 100, "expected": 5, "deviation": 0.25}


class Trial(NamedTuple):
    prior: str
    units: int
    expected: int
    deviation: float
    seed: int


def run(trial: Trial) -> dict[str, float | str]:
    """Fit one simulated data set."""
    rng = np.random.default_rng(
        [trial.units, trial.expected, int(100 * trial.deviation), trial.seed]
    )
    exposure = trial.expected * rng.uniform(0.5, 1.5, trial.units)
    rate = rng.lognormal(0, trial.deviation, trial.units)
    model = cs.Model.from_arrays(rng.poisson(rate * exposure), exposure, prior=trial.prior)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(draws=500, chains=1, cores=1, random_seed=trial.seed)
    table = fit.table(fdr=0.05)
    return trial._asdict() | {
        "covered": ((table["rate_lower"] <= rate) & (rate <= table["rate_upper"])).mean(),
        "alarm": table["hotspot"].any(),
        "cautioned": any("onverged" not in str(warning.message) for warning in caught),
    }


def run_all(trials: list[Trial]) -> pd.DataFrame:
    with ProcessPoolExecutor() as pool:
        return pd.DataFrame(pool.map(run, trials, chunksize=10))


def coverage(prior: str) -> bool:
    cells = product(DATA_SETS, EXPECTED, DEVIATIONS)
    results = run_all([Trial(prior, *cell, k) for cell in cells for k in range(DATA_SETS[cell[0]])])
    by_cell = results.groupby(["units", "expected", "deviation"])["covered"]
    means = 100 * by_cell.mean()
    print(means.unstack().round(1))
    print(f"  standard errors up to {100 * by_cell.sem().max():.1f}")
    print(f"  fits with a caution: {results['cautioned'].sum()} of {len(results)}")
    return judge("least coverage", means.min(), 93)


def alarms(prior: str) -> bool:
    cells = product(DATA_SETS, EXPECTED, [0.0], range(NULL_DATA_SETS))
    results = run_all([Trial(prior, *cell) for cell in cells])
    print(results.groupby(["units", "expected"])["alarm"].sum().unstack())
    label = f"share of {len(results)} null data sets with a hotspot"
    return judge(label, results["alarm"].mean(), 0.05, at_most=True)


def main() -> int:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--prior", default="igeh", help="the prior for the whole grid")
    prior = arguments.parse_args().prior
    start()
    met = [coverage(prior), alarms(prior)]
    others = ("igeh", "pg", "ig", "ig-mean", "eh", "gh", "tpb", "geh")
    results = run_all([Trial(name, **HARD, seed=k) for name in others for k in range(100)])
    print(HARD, (100 * results.groupby("prior")["covered"].agg(["mean", "sem"])).round(1), sep="\n")
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
