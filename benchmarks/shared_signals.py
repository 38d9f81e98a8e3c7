"""Signals that several rows share, on simulated years. Exits with 1 on a missed target.

``wide`` and ``lasting`` use default fits. ``quiet`` has two chains of 500 draws.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from measure import judge, parser, start

import countshrink as cs

Rows = pd.DataFrame
SHORT_RUN = {"chains": 2, "draws": 500, "tune": 150}
#: Each truth, from the columns ``unit`` and ``year``, and how far an estimate may lie from it.
LASTING: dict[str, tuple[Callable[[Rows], np.ndarray], float]] = {
    "a lone slope of 22%": (lambda d: 20 * np.where(d.unit == 0, 1.22 ** (d.year - 4.5), 1), 25),
    "a step from 18 to 55": (lambda d: np.where((d.unit == 0) & (d.year >= 5), 55.0, 18.0), 25),
    "a group at a tenth": (lambda d: np.where(d.unit < 4, 3.0, 30.0), 25),
    "a shared 8%": (lambda d: 20 * 1.08**d.year, 4),
}


def grid(units: int, years: int) -> Rows:
    """A row for each unit in each year. Four units make a region."""
    index = pd.MultiIndex.from_product([range(units), range(years)], names=["unit", "year"])
    return index.to_frame(index=False).assign(region=lambda rows: rows["unit"] // 4)


def fitted(rows: Rows, seed: int, formula: str = "y ~ 1", **run: int) -> cs.Fit:
    """A fit on one core."""
    warnings.simplefilter("ignore")
    return cs.Model(formula, rows, id="unit", time="year").fit(random_seed=seed, cores=1, **run)


def wide_outbreak(tripled: int, seed: int) -> dict[str, float]:
    """Some of 64 units triple from 10 events in the last of eight years. All are percentages."""
    rows = grid(64, 8)
    last = rows["year"] == 7
    hit = last & (rows["unit"] < tripled)
    fit = fitted(rows.assign(y=np.random.default_rng(seed).poisson(10 + 20 * hit)), seed)
    alerts = pd.Series(rows.index.isin(fit.alerts().index))
    others = fit.table()[last & ~hit]
    return {
        "alert": 100 * alerts[hit].mean(),
        "false among alerts": 100 * (~hit[alerts]).mean(),
        "others' bias": 100 * (others["rate"].mean() / 10 - 1),
        "others' median error": 100 * (others["rate"] / 10 - 1).abs().median(),
        "others covered": 100 * ((others["rate_lower"] < 10) & (others["rate_upper"] > 10)).mean(),
        "converged": 100 * fit.converged,
    }


def lasting_change(name: str, seed: int) -> dict[str, float]:
    """The errors in percent of the last year's estimate and the next one's forecast."""
    rows = grid(40, 11)
    rows["truth"] = LASTING[name][0](rows)
    rows["y"] = np.random.default_rng(seed).poisson(rows["truth"])
    fit = fitted(rows.query("year < 10"), seed, "y ~ (1 | region)" if "group" in name else "y ~ 1")
    units = 40 if "shared" in name else 4 if "group" in name else 1
    truth = rows.query("unit < @units").groupby("year")["truth"].sum()
    estimate = fit.table().query("year == 9")["rate"][:units].sum()
    return {
        "estimate": 100 * abs(estimate / truth[9] - 1),
        "forecast": 100 * abs(fit.forecast()["forecast"][:units].sum() / truth[10] - 1),
        "converged": 100 * fit.converged,
    }


def quiet_year(variances: tuple[float, float], seed: int) -> dict[str, float]:
    """Whether anything alerts where nothing happens. Variances are a multiple of the mean."""
    rng = np.random.default_rng(seed)
    rows = grid(40, 13)
    mean = rng.lognormal(np.log(8), 1, 40)[rows["unit"]]
    excess = rng.uniform(*variances, 40)[rows["unit"]] - 1 + 1e-9
    rows["y"] = rng.poisson(rng.gamma(mean / excess, excess))
    fit = fitted(rows.query("year < 12"), seed, **SHORT_RUN)
    monitored = fit.monitor(rows.query("year == 12"))
    return {
        "last fitted year": 100 * (not fit.alerts(period=11).empty),
        "its total": 100 * (not fit.alerts(period=11, total=True).empty),
        "monitored year, a unit or the total": 100
        * monitored.eval("alert | shared_alert != ''").any(),
    }


def main() -> int:
    arguments = parser(__doc__, data=False)
    parts = ["wide", "lasting", "quiet"]
    arguments.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments.add_argument("--data-sets", type=int, default=10, help="and ten times that if quiet")
    options = arguments.parse_args()
    start()
    met = []
    with ProcessPoolExecutor() as pool:

        def figures(label: str, one: Callable[[int], dict[str, float]], times: int = 1) -> Rows:
            table = pd.DataFrame(pool.map(one, range(times * options.data_sets)))
            print(label, table.agg(["mean", "max"]).round(1).to_string(), sep="\n", flush=True)
            return table

        for tripled in (21, 43) * ("wide" in options.parts):
            found = figures(f"{tripled} of 64 triple", partial(wide_outbreak, tripled)).mean()
            met.append(judge("alert", found["alert"], 85))
            met.append(judge("others' bias", abs(found["others' bias"]), 10, at_most=True))
            met.append(judge("others covered", found["others covered"], 90))
        for name in list(LASTING) * ("lasting" in options.parts):
            found = figures(name, partial(lasting_change, name)).mean()
            met += [judge(k, found[k], LASTING[name][1], True) for k in ("estimate", "forecast")]
        for variances in ((1, 1), (3, 3), (1, 3)) * ("quiet" in options.parts):
            found = figures(f"Variances {variances}", partial(quiet_year, variances), 10).mean()
            met += [judge(name, value, 5, at_most=True) for name, value in found.items()]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
