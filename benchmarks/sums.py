"""Rollups and units against simulated truths that the fitted model is not told of.

Fits have two chains of 500 draws. Each seed gives ``--data-sets`` of each setting.
"""

from __future__ import annotations

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from measure import parser, start

import countshrink as cs

RUN = {"chains": 2, "draws": 500, "cores": 1}
#: The ratio of each of five groups' rates, and the events that a unit expects.
GROUPS = {
    "No difference": (np.ones(5), 2.0),
    "A gradient of 1.5": (np.geomspace(1, 1.5, 5), 2.0),
    "The same, with 20 events a unit": (np.geomspace(1, 1.5, 5), 20.0),
    "One group doubled": (np.array([1, 1, 1, 1, 2.0]), 0.5),
}
#: The share of units at 1.5, the deviation of the units' log rates, and that of their periods'.
PANELS = {
    "Equal rates": (0.0, 0.0, 0.0),
    "20% at 1.5": (0.2, 0.0, 0.0),
    "Log-normal units": (0.0, 0.3, 0.0),
    "20% at 1.5, and rates that wander": (0.2, 0.0, 0.2),
}


def holds(table: pd.DataFrame, name: str, truth: object) -> float:
    return float(((table[f"{name}_lower"] <= truth) & (truth <= table[f"{name}_upper"])).mean())


def rollup(setting: str, seed: int) -> dict[str, float]:
    """500 units in five groups, which the first fit does not have."""
    warnings.simplefilter("ignore")
    rng, (ratios, events) = np.random.default_rng(seed), GROUPS[setting]
    units = pd.DataFrame({"group": np.arange(500) % 5, "n": events * rng.gamma(2, 0.5, 500)})
    means = units["n"] * ratios[units["group"]] * rng.lognormal(0, 0.2, 500)
    fit = cs.Model("y ~ 1", units.assign(y=rng.poisson(means)), expected="n").fit(
        random_seed=seed, **RUN
    )
    sizes = units.groupby("group")["n"].sum().to_numpy()
    truth = means.groupby(units["group"]).sum().to_numpy() / sizes
    table = fit.rollup("group", against=0)
    draws = fit.idata["posterior"]["rate"].to_numpy().reshape(-1, 500) * units["n"].to_numpy()
    plain = draws @ np.eye(5)[units["group"]] / sizes
    lower, upper = np.quantile(plain, [0.025, 0.975], axis=0)
    return {
        "coverage": holds(table, "rate", truth),
        "of the gap": holds(table[4:], "gap_ratio", truth[4] / truth[0]),
        "true ratio": truth[4] / truth[0],
        "ratio": table["gap_ratio"][4],
        "first fit's coverage": ((lower <= truth) & (truth <= upper)).mean(),
        "its ratio": np.median(plain[:, 4] / plain[:, 0]),
    }


def units(setting: str, seed: int) -> dict[str, float]:
    """100 units over 8 periods, with about 3 events a row, against a known baseline."""
    warnings.simplefilter("ignore")
    rng, (raised, spread, wander) = np.random.default_rng(seed), PANELS[setting]
    levels = np.where(np.arange(100) < 100 * raised, 1.5, 1.0) * rng.lognormal(0, spread, 100)
    walks = np.exp(rng.normal(0, wander, (100, 8)).cumsum(1))
    rates = levels[:, None] * walks / walks.mean(1, keepdims=True)
    sizes = 3 * rng.gamma(2, 0.5, (100, 1)) * np.ones(8)
    rows = pd.DataFrame(np.ndindex(100, 8), columns=["unit", "year"])
    rows = rows.assign(n=sizes.ravel(), y=rng.poisson(sizes * rates).ravel())
    model = cs.Model("y ~ 1", rows, expected="n", id="unit", time="year")
    table = model.fit(random_seed=seed, baseline=1, **RUN).units()
    listed, true = table["hotspot"].to_numpy(), levels > 1
    return {
        "coverage": holds(table, "rate", levels),
        "false share": (listed & ~true).sum() / max(listed.sum(), 1),
        "found": (listed & true).sum() / max(true.sum(), 1),
    }


def main() -> None:
    options = parser(__doc__, data=False)
    options.add_argument("--data-sets", type=int, default=20)
    args = options.parse_args()
    start()
    seeds = [1000 * seed + k for seed in args.seeds for k in range(args.data_sets)]
    with ProcessPoolExecutor() as pool:
        for simulate, settings in ((rollup, GROUPS), (units, PANELS)):
            for setting in settings:
                means = pd.DataFrame(pool.map(partial(simulate, setting), seeds)).mean()
                print(setting, *(f"{k} {v:.3f}" for k, v in means.items()), sep="; ", flush=True)


if __name__ == "__main__":
    main()
