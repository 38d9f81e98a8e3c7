"""Shrunk direct rates beside classical ones, in simulation. Exits with 1 on a missed target.

The populations and the age curve are Pennsylvania's. A county's log rate has a deviation of 0.2.
Where age curves differ, each county's also tilts, by a deviation of 0.3 at the youngest and oldest.
"""

from __future__ import annotations

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from measure import judge, parser, start

import countshrink as cs

SHARES_OF_EVENTS, TILTS = (1.0, 0.1), (0.0, 0.3)


def replicate(rows: pd.DataFrame, share: float, tilt: float, seed: int) -> dict[str, float]:
    """One data set's squared errors and coverage."""
    rng, people = np.random.default_rng(seed), rows["population"].to_numpy()
    county, (age, bands) = pd.factorize(rows["county"])[0], pd.factorize(rows["age"])
    pooled = np.bincount(age, rows["cases"]) / np.bincount(age, people)
    level, slope = rng.standard_normal((2, county.max() + 1))[:, county]
    rates = (
        share
        * pooled[age]
        * np.exp(0.2 * level + tilt * slope * np.linspace(-1, 1, len(bands))[age])
    )
    options = {"exposure": "population", "id": "county", "strata": "age", "standard": "us2000"}
    model = cs.Model("cases ~ 1", rows.assign(cases=rng.poisson(rates * people)), **options)
    table = model.fit(draws=500, chains=2, cores=1, random_seed=seed).table()
    truth, found = (
        np.bincount(county, np.array(model.counts.reference.band_weights)[age] * rates),
        {},
    )
    for kind in ("std", "direct"):
        found[f"{kind} error"] = np.mean((table[f"{kind}_rate"] - truth) ** 2)
        inside = (table[f"{kind}_lower"] <= truth) & (truth <= table[f"{kind}_upper"])
        found[f"{kind} coverage"] = 100 * inside.mean()
    return found


def main() -> int:
    arguments = parser(__doc__)
    arguments.add_argument("--data-sets", type=int, default=100)
    options, met = arguments.parse_args(), []
    start()
    rows = pd.read_csv(options.data / "penn_lung_strata.csv")
    rows = rows.groupby(["county", "age"], sort=False)[["cases", "population"]].sum().reset_index()
    with ProcessPoolExecutor() as pool:
        for share, tilt in product(SHARES_OF_EVENTS, TILTS):
            runs = pd.DataFrame(
                pool.map(partial(replicate, rows, share, tilt), range(options.data_sets))
            )
            means = runs.mean()
            print(
                f"Events times {share:g}, a tilt of {tilt:g}. The classical interval covers "
                f"{means['direct coverage']:.1f}%. Ours errs by {runs['std coverage'].sem():.1f}"
            )
            met.append(
                judge(
                    "squared error / classical", means["std error"] / means["direct error"], 1, True
                )
            )
            met.append(judge("coverage", means["std coverage"], 93))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
