"""Exact lists and intervals in the study's 16 settings. Exits with 1 on a missed target.

Each fit is the default prior's, with one chain of 400 draws and a baseline of 1.
"""

from __future__ import annotations

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from measure import judge, parser, start

import countshrink as cs
from countshrink.study.methods import PriorMethod
from countshrink.study.replication import score
from countshrink.study.scenarios import SCENARIOS, Setting

SETTINGS = [Setting(*values) for values in product((200, 400), SCENARIOS, (0.05, 0.1))]
#: The columns that are printed, by the kind of result and the study's name for the measure.
MEASURES = {
    "FDR": ("exact", "FDR/above_1"),
    "posterior FDR": ("posterior", "FDR/above_1"),
    "power": ("exact", "power/above_1"),
    "posterior power": ("posterior", "power/above_1"),
    "FDR at 2": ("exact", "FDR/above_2"),
    "ordinary": ("exact", "CP/ordinary"),
    "outliers": ("exact", "CP/outlier"),
    "posterior outliers": ("posterior", "CP/outlier"),
    "length": ("exact", "AL/ordinary"),
    "posterior length": ("posterior", "AL/ordinary"),
    "Garwood's": ("Garwood", "AL/ordinary"),
}


def replicate(setting: Setting, seed: int, replication: int) -> dict[str, float]:
    """One data set's measures."""
    rng = setting.stream(seed, replication, "")
    sample = SCENARIOS[setting.scenario].sample(setting.m, setting.omega, rng)
    fit, raw = (PriorMethod(name).fit(sample.y, sample.exposure, rng) for name in ("igeh", "ml"))
    scores = {"Garwood": score(raw.table(), sample)}
    for method, interval in (("exact", "exact"), ("posterior", "eti")):
        lists = {
            f"above_{k}": fit.table(fdr=0.05, threshold=k, method=method).hotspot for k in (1, 2)
        }
        scores[method] = score(fit.table(interval=interval).assign(**lists), sample)
    return {name: scores[kind][measure] for name, (kind, measure) in MEASURES.items()}


def cost(mean: float) -> float:
    """The seconds that exact intervals add to a table of 20,000 units with counts near ``mean``."""
    rng = np.random.default_rng(0)
    expected = mean * rng.lognormal(0, 0.5, 20_000)
    model = cs.Model.from_arrays(
        rng.poisson(expected * rng.gamma(4, 0.25, 20_000)), expected, prior="pg"
    )
    fit = model.fit(draws=200, random_seed=1)
    fit.table()
    begin = time.perf_counter()
    fit.table(interval="exact")
    return time.perf_counter() - begin


def main() -> int:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--replications", type=int, default=100)
    options = arguments.parse_args()
    start()
    with ProcessPoolExecutor() as pool:
        runs = {
            one: pd.DataFrame(
                pool.map(partial(replicate, one, options.seeds[0]), range(options.replications))
            )
            for one in SETTINGS
        }
    groups = pd.concat(runs).groupby(level=[0, 1, 2])
    means, errors = groups.mean(), groups.sem()
    shorter = 100 * (1 - means["length"] / means["Garwood's"])
    print(means.assign(shorter=shorter).round(2).to_string())
    print("Largest standard errors:", errors.max().round(2).to_dict())
    met = [judge("largest FDR", means[["FDR", "FDR at 2"]].max(axis=None), 5, at_most=True)]
    for group in ("ordinary", "outliers"):
        met.append(
            judge(f"{group}, least coverage plus 2 errors", (means + 2 * errors)[group].min(), 95)
        )
    met.append(judge("least percent shorter than Garwood's", shorter.min(), 10))
    seconds = {mean: cost(mean) for mean in (10, 1e3, 1e6, 1e9)}
    print("Seconds, by the typical count:", {f"{k:g}": round(v, 2) for k, v in seconds.items()})
    met.append(judge("counts of a billion / of a thousand", seconds[1e9] / seconds[1e3], 1.5, True))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
