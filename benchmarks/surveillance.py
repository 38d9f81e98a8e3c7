"""Weekly monitoring beside R's surveillance package. Exits with 1 on a missed target."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from command import run, seconds, timed
from measure import judge, parser, start

import countshrink as cs

PEERS = Path(__file__).with_name("surveillance_peers.R")
UNITS = 60
#: Five years, and the three weeks by which Farrington's earliest window reaches further back.
HISTORY = 5 * 52 + 3
MONITORED = 52
#: The range of an outbreak's extra cases a week, in standard deviations of the usual count.
#: It was set from Farrington's method alone, so that it catches about half.
OUTBREAK_SIZES = (1.0, 3.3)
FALSE_ALARMS = 0.01
#: The first two weeks of the Newport outbreak.
ONSET = ["2011-10-31", "2011-11-07"]


def peer(name: str, counts: pd.DataFrame, past: int, *files: Path) -> tuple[pd.DataFrame, float]:
    """A peer's rows after ``past`` weeks, and its seconds. ``counts`` is weeks by units."""
    with tempfile.TemporaryDirectory() as scratch:
        given = Path(scratch, "counts.csv")
        out = Path(scratch, "out.csv")
        counts.to_csv(given, index=False)
        command = ["Rscript", PEERS, name, out, given, str(past), *files]
        said = subprocess.check_output(command, text=True)
        found = pd.read_csv(out)
    rows = counts.iloc[past:].melt(value_name="count", ignore_index=False).reset_index()
    return rows.join(found), float(said)


def farrington(rows: pd.DataFrame, unit: str, first_week: str) -> pd.DataFrame:
    """Farrington's alerts and p-values from ``first_week`` on."""
    counts = rows.pivot(index="week", columns=unit, values="cases")
    found, _ = peer("farrington", counts, counts.index.get_loc(first_week))
    return found


def hhh4(data: Path, last_year: int) -> tuple[pd.DataFrame, float]:
    """The forecasts of influenza after ``last_year``, and the seconds that the fit took."""
    rows = pd.read_csv(data / "flu_weekly.csv.gz")
    counts = rows.pivot(index=["year", "week"], columns="district", values="cases")
    past = len(counts.loc[:last_year])
    with tempfile.TemporaryDirectory() as scratch:
        people = Path(scratch, "population.csv")
        rows.groupby("district")["population"].first().to_csv(people)
        return peer("hhh4", counts, past, people, data / "flu_neighbours.csv")


def alarm_weeks(table: pd.DataFrame) -> pd.Series:
    """The week of each alarm, as an ISO date."""
    return pd.to_datetime(table["week"]).dt.strftime("%Y-%m-%d")[table["alert"]]


def newport_figures(by_state: pd.DataFrame, total: pd.DataFrame) -> dict[str, object]:
    """One method's alarms. Those before the week of 31 October count as false."""
    states = alarm_weeks(by_state)
    nation = alarm_weeks(total)
    return {
        "states, 7 November": (states == "2011-11-07").sum(),
        "states, 14 November": (states == "2011-11-14").sum(),
        "first national alarm from October": min(nation[nation >= "2011-10-01"], default="none"),
        "national alarms, 31 October to 7 November": nation.isin(ONSET).sum(),
        "false state-weeks": (states < ONSET[0]).sum(),
        "false national weeks": (nation < ONSET[0]).sum(),
    }


def newport(data: Path, seeds: list[int]) -> list[bool]:
    """Salmonella Newport, fitted to 2010 and monitored through 2011."""
    rows = pd.read_csv(data / "newport_weekly.csv").query("week < '2012'")
    past = rows.query("week < '2011'")
    new = rows.query("week >= '2011'")
    fit = cs.Model("cases ~ 1", past, id="state", time="week").fit(random_seed=seeds[0])
    ours = newport_figures(fit.monitor(new), fit.monitor(new, total=True))
    total = rows.groupby("week", as_index=False)["cases"].sum().assign(state="all")
    first = new["week"].min()
    theirs = newport_figures(farrington(rows, "state", first), farrington(total, "state", first))
    print("Newport", pd.DataFrame({"countshrink": ours, "Farrington": theirs}), sep="\n")
    national = "national alarms, 31 October to 7 November"
    states = "states, 7 November"
    false = ["false state-weeks", "false national weeks"]
    return [
        judge(national, ours[national], 1),
        judge(states, ours[states], theirs[states]),
        *(judge(name, ours[name], theirs[name], at_most=True) for name in false),
    ]


def usual_weeks(rng: np.random.Generator) -> pd.DataFrame:
    """Units of varied size that share a season, with variances of 1.2 to 3 times the mean."""
    weeks = pd.date_range("2015-01-05", periods=HISTORY + MONITORED, freq="7D")
    season = np.exp(0.6 * np.sin(2 * np.pi * weeks.day_of_year.to_numpy() / 365.25))
    mean = np.outer(rng.lognormal(np.log(5), 1, UNITS), season)
    dispersion = rng.uniform(1.2, 3, (UNITS, 1))
    index = pd.MultiIndex.from_product([range(UNITS), weeks.astype(str)], names=["unit", "week"])
    columns = {
        "cases": rng.negative_binomial(mean / (dispersion - 1), 1 / dispersion).ravel(),
        "sd": np.sqrt(dispersion * mean).ravel(),
    }
    return pd.DataFrame(columns, index).reset_index()


def with_outbreaks(usual: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Add three weeks of outbreak to each half of each unit's last year. ``outbreak`` 0 is none."""
    rows = usual.assign(outbreak=0)
    last_year = rows.groupby("unit").tail(MONITORED).index.to_numpy()
    for number, half in enumerate(last_year.reshape(2 * UNITS, -1), start=1):
        first = rng.integers(len(half) - 2)
        weeks = half[first : first + 3]
        size = rng.uniform(*OUTBREAK_SIZES)
        rows.loc[weeks, "cases"] += rng.poisson(size * rows.loc[weeks, "sd"])
        rows.loc[weeks, "outbreak"] = number
    return rows.drop(columns="sd")


def detection(found: pd.DataFrame, outbreak: np.ndarray) -> dict[str, float]:
    """Percentages, at the threshold that gives ``FALSE_ALARMS`` on the rows with no outbreak."""
    p_value = found["p_value"].fillna(1).to_numpy()
    quiet = outbreak == 0
    alarm = p_value < np.quantile(p_value[quiet], FALSE_ALARMS)
    caught = np.unique(outbreak[alarm & ~quiet])
    return {
        "caught": 100 * len(caught) / outbreak.max(),
        "false alarms": 100 * alarm[quiet].mean(),
    }


def simulated(data: Path, seeds: list[int]) -> list[bool]:
    """Outbreaks caught at an equal share of false alarms, in one data set for each seed."""
    figures = {}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        rows = with_outbreaks(usual_weeks(rng), rng)
        outbreak = rows.pop("outbreak")
        past = rows.groupby("unit").head(HISTORY)
        new = rows.groupby("unit").tail(MONITORED)
        truth = outbreak[new.index].to_numpy()
        fit = cs.Model("cases ~ 1", past, id="unit", time="week").fit(random_seed=seed)
        figures[seed, "countshrink"] = detection(fit.monitor(new), truth)
        figures[seed, "Farrington"] = detection(farrington(rows, "unit", new["week"].min()), truth)
    table = pd.DataFrame(figures).T.rename_axis(["seed", "method"])
    caught = table["caught"].groupby("method").mean()
    print(f"Simulated, % of {2 * UNITS} outbreaks and of the other rows", table.round(1), sep="\n")
    print(f"Caught in all: {caught['countshrink']:.1f}% against {caught['Farrington']:.1f}%")
    return [judge("caught / Farrington's", caught["countshrink"] / caught["Farrington"], 1.2)]


def forecast_figures(table: pd.DataFrame) -> dict[str, float]:
    """The mean log loss, and the percentage of counts within their 95% intervals."""
    covered = table["count"].between(table["forecast_lower"], table["forecast_upper"])
    return {"log loss": -table["log_score"].mean(skipna=False), "coverage": 100 * covered.mean()}


def monitor_seconds(fit: cs.Fit, rows: pd.DataFrame) -> float:
    """The time of one call."""
    begin = time.perf_counter()
    fit.monitor(rows)
    return time.perf_counter() - begin


def influenza(data: Path, seeds: list[int]) -> list[bool]:
    """Influenza, fitted to 2006 and forecast a week ahead through 2008."""
    rows = pd.read_csv(data / "flu_weekly.csv.gz")
    past = rows.query("year <= 2006")
    new = rows.query("year > 2006")
    week = new.query("year == 2007 and week == 1")
    reading = {"exposure": "population", "id": "district", "time": ["year", "week"]}
    ours = {}
    for name, spatial in (("time", None), ("time and space", data / "flu_neighbours.csv")):
        fit = cs.Model("cases ~ 1", past, spatial=spatial, **reading).fit(random_seed=seeds[0])
        times = {call: monitor_seconds(fit, week) for call in ("first call, s", "second call, s")}
        ours[name] = forecast_figures(fit.monitor(new)) | times
    forecasts, _ = hhh4(data, 2006)
    theirs = forecast_figures(forecasts)
    print("Influenza", pd.DataFrame(ours | {"hhh4": theirs}).T.round(3), sep="\n")
    met = []
    for name, one in ours.items():
        met.append(judge(f"{name}, log loss", one["log loss"], theirs["log loss"], at_most=True))
        met.append(judge(f"{name}, coverage", one["coverage"], 93))
        met.append(judge(f"{name}, seconds for a week", one["first call, s"], 1, at_most=True))
    return met


def speed(data: Path, seeds: list[int]) -> list[bool]:
    """The whole command on all 416 weeks of influenza, against hhh4's fit alone."""
    command = [str(data / "flu_weekly.csv.gz"), "--count", "cases", "--exposure", "population"]
    command += ["--id", "district", "--time", "year,week"]
    with tempfile.TemporaryDirectory() as scratch:
        run([*command, "--draws", "9", "--tune", "9"], Path(scratch))  # This fills the caches.
        runs = timed("Influenza, the whole command", command, Path(scratch), seeds[:1])
    _, theirs = hhh4(data, 2008)
    print(f"hhh4's fit: {theirs:.1f} s")
    return [
        judge("converged", "Converged" in runs[0].said, 1),
        judge("seconds / hhh4's", seconds(runs) / theirs, 5, at_most=True),
        judge("GB", runs[0].gigabytes, 2, at_most=True),
    ]


#: Speed goes first: on Linux, a child's peak memory is at least that of its parent so far.
PARTS = {"speed": speed, "newport": newport, "simulated": simulated, "influenza": influenza}


def main() -> int:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    options = arguments.parse_args()
    start()
    chosen = [part for name, part in PARTS.items() if name in options.parts]
    met = [one for part in chosen for one in part(options.data, options.seeds)]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
