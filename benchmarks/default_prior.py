"""The evidence for the default prior: LOO, false alarms, Tokyo's flags and a real forecast."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measure import SETS, judge, model, parser, start
from scipy import stats

import countshrink as cs

PRIORS = ["igeh", "ig", "pg", "eh"]


def leave_one_out(folder: Path) -> list[bool]:
    """Each prior's score under the default hyperpriors, and Tokyo's hotspots from the same fits."""
    met = []
    for name in SETS:
        fits = {prior: model(folder, name, prior).fit(random_seed=1) for prior in PRIORS}
        table = cs.compare(fits).loc[PRIORS]
        print(name, table["elpd"].round(1).to_dict(), "unreliable", table["unreliable"].tolist())
        met.append(judge("IGEH's shortfall", table.loc["igeh", "elpd_diff"], 3, at_most=True))
        if name == "tokyo":
            found = fits["igeh"].hotspots()
            print(f"  {len(found)} hotspots and {len(fits['igeh'].outliers())} outliers")
            met.append(judge("hotspots with no crime", (found["count"] == 0).sum(), 0, True))
    return met


def equal_rates(data_sets: int, levels: tuple[int, ...] = (3, 50, 2000)) -> list[bool]:
    """200 units with one rate."""
    met = []
    for expected in levels:
        print(f"Equal rates, expected counts near {expected}")
        for prior in PRIORS:
            flags = []
            for seed in range(data_sets):
                rng = np.random.default_rng([expected, seed])
                exposure = expected * rng.uniform(0.5, 1.5, 200)
                subject = cs.Model.from_arrays(rng.poisson(exposure), exposure, prior=prior)
                flags.append(len(subject.fit(draws=500, chains=1, random_seed=seed).hotspots()))
            share = np.mean(np.array(flags) > 0)
            print(f"  {prior}: any in {share:.0%} of {len(flags)}, mean {np.mean(flags):.2f}")
            met.append(judge("that share", share, 0.1, at_most=True))
    return met


def forecast() -> None:
    """North Carolina's 1974 deaths forecast those of 1979."""
    data, rows = cs.datasets.nc_sids(), {}
    pooled = data.deaths74.sum() / data.births74.sum()
    for name, rate in (("raw rate", data.deaths74 / data.births74), ("pooled rate", pooled)):
        mean = rate * data.births79
        rows[name] = (mean, stats.poisson.logpmf(data.deaths79, mean))
    for prior in [*PRIORS, "gh", "ig-mean", "tpb", "geh", "gh-eb", "kw"]:
        fit = cs.Model("deaths74 ~ 1", data, exposure="births74", prior=prior).fit(random_seed=1)
        table = fit.forecast(data.births79, data.deaths79)
        rows[prior] = (table["forecast"], table["log_score"])
    scores = {
        name: {"log score": np.sum(score), "RMSE": np.sqrt(np.mean((mean - data.deaths79) ** 2))}
        for name, (mean, score) in rows.items()
    }
    print(pd.DataFrame(scores).T.round(2))


def main() -> int:
    arguments = parser(__doc__)
    arguments.add_argument("--data-sets", type=int, default=100, help="with equal rates")
    options = arguments.parse_args()
    start()
    met = leave_one_out(options.data)
    forecast()
    return int(not all(met + equal_rates(options.data_sets)))


if __name__ == "__main__":
    sys.exit(main())
