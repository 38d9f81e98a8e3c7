"""Ohio's last five years, each forecast from those before. Exits with 1 on a missed target."""

from __future__ import annotations

import sys
from pathlib import Path

import pandas as pd
from measure import judge, parser, start

import countshrink as cs

STRATA = ["sex", "race"]


def forecasts(folder: Path, rows: pd.DataFrame, year: int, seed: int) -> dict[str, pd.DataFrame]:
    """Each model's forecast of one year. The strata's rates come from the earlier years too."""
    rates = rows[rows["year"] < year].groupby(STRATA)[["deaths", "population"]].sum().reset_index()
    data = cs.expected_from_strata(
        rows, "deaths", "population", id=["county", "year"], strata=STRATA, reference_rates=rates
    )
    past, new = data[data["year"] < year], data[data["year"] == year].set_index("county")

    def fit(frame: pd.DataFrame, **options: object) -> cs.Fit:
        model = cs.Model("deaths ~ 1", frame, expected="expected", id="county", **options)
        return model.fit(random_seed=seed)

    timed = {
        "time and space": fit(past, time="year", spatial=folder / "ohio_counties.geojson"),
        "time": fit(past, time="year"),
    }
    steady = {
        f"no time, the last {span}": fit(past[past["year"] >= year - span], sum_repeats=True)
        for span in (1, 3, 5)
    }
    given = new["expected"], new["deaths"]
    return {name: one.forecast(*given, period=year) for name, one in timed.items()} | {
        name: one.forecast(*given) for name, one in steady.items()
    }


def main() -> int:
    arguments = parser(__doc__)
    arguments.set_defaults(seeds=[1])
    options = arguments.parse_args()
    start()
    rows = cs.read_table(options.data / "ohio_lung.csv")
    years = sorted(set(rows["year"]))[-5:]
    tables = [pd.concat(forecasts(options.data, rows, year, options.seeds[0])) for year in years]
    table = pd.concat(tables, keys=years)
    table["covered"] = 100 * table["observed"].between(
        table["forecast_lower"], table["forecast_upper"]
    )
    scores = table.groupby(level=1, sort=False)[["covered", "log_score"]].mean()
    print(
        scores.round(3),
        table["covered"].xs("time and space", level=1).groupby(level=0).mean().round(1),
        sep="\n",
    )
    ours, best_steady = scores.iloc[0], scores["log_score"].iloc[2:].max()
    met = [judge("coverage", ours["covered"], 93), judge("coverage", ours["covered"], 98, True)]
    met.append(judge("gain in mean log score", ours["log_score"] - best_steady, 0))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
