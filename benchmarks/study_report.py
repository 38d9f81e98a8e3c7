"""Rewrite the results in docs/study.md and docs/study.csv, from a study and the paper's tables.

python benchmarks/study_report.py FOLDER PAPER_TABLES.csv
"""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

from countshrink.study import METHODS, Results

START, END = "<!-- generated: start -->", "<!-- generated: end -->"
SETTING = ["m", "scenario", "omega"]
CELL = [*SETTING, "metric", "group"]
PAPER_REPLICATIONS = 1000
#: The paper's seconds for m = 200, in R on a 3.2 GHz Xeon W, and its inefficiency factors.
PAPER_TIMES = {"IG": "2.00 (1.17)", "EH": "5.49 (4.39)", "GH": "19.24", "PG": "1.75 (1.01)"}
ALL = ("I", "II", "III", "IV")
#: The page's rows: a metric, a group, and the scenarios that it is averaged over.
HEADLINES = {
    "MSE, ordinary": ("MSE", "ordinary", ALL),
    "MSE, outliers": ("MSE", "outlier", ALL),
    "Coverage, ordinary": ("CP", "ordinary", ALL),
    "Coverage, outliers": ("CP", "outlier", ALL),
    "Length, ordinary": ("AL", "ordinary", ALL),
    "Length, outliers": ("AL", "outlier", ALL),
    "FDR above 1, scenarios I and IV": ("FDR", "above_1", ("I", "IV")),
    "FDR above 1, scenarios II and III": ("FDR", "above_1", ("II", "III")),
    "Power above 1": ("power", "above_1", ALL),
    "FDR above 2": ("FDR", "above_2", ALL),
    "Power above 2": ("power", "above_2", ALL),
}


def compare(summary: pd.DataFrame, paper: pd.DataFrame) -> pd.DataFrame:
    """Our cells with the paper's, and whether each differs by more than chance and rounding."""
    cells = summary.merge(paper.rename(columns={"value": "paper"}), "left", [*CELL, "method"])
    # The paper gives no errors. Its replications have our spread, and there are 1,000 of them.
    cells["combined"] = cells["mcse"] * np.sqrt(1 + cells["replications"] / PAPER_REPLICATIONS)
    cells["allowed"] = 4 * cells["combined"] + np.where(cells["metric"] == "CP", 0.05, 0.005)
    cells["no_mean"] = cells.eval(
        "scenario == 'IV' and metric == 'MAPE' and group == 'ordinary' and method != 'ML'"
    )
    cells["beyond"] = (cells["value"] - cells["paper"]).abs() > cells["allowed"]
    return cells


def markdown(frame: pd.DataFrame) -> str:
    rows = [list(frame), ["---"] * frame.shape[1], *frame.fillna("").to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def averages(cells: pd.DataFrame) -> str:
    """Each of ``HEADLINES`` under each method."""
    rows = []
    for label, (metric, group, scenarios) in HEADLINES.items():
        some = cells[(cells["metric"] == metric) & (cells["group"] == group)]
        means = some[some["scenario"].isin(scenarios)].groupby("method")["value"].mean()
        digits = 2 if metric in ("MSE", "AL") else 1
        rows.append({"Measure": label, **means.map(f"{{:.{digits}f}}".format)})
    table = pd.DataFrame(rows)
    return markdown(table[[name for name in dict.fromkeys(["Measure", *METHODS]) if name in table]])


def agreement(cells: pd.DataFrame, published: int) -> str:
    shared = cells.dropna(subset="paper")
    beyond = shared[shared["beyond"]]
    places = beyond[~beyond["no_mean"]].groupby(["method", "scenario"]).size()
    others = ", ".join(f"{n} under {m} in scenario {s}" for (m, s), n in places.items())
    return (
        f"The study has {len(shared)} of the paper's {published} cells, and {len(beyond)} differ: "
        f"{beyond['no_mean'].sum()} that have no finite mean, and {others or 'no other'}."
    )


def timing(folder: Path) -> list[str]:
    if not (folder / "timing.csv").exists():
        return []
    table = pd.read_csv(folder / "timing.csv").query("m == 200")
    table["text"] = [f"{row.seconds:.2f} ({row.inefficiency:.2f})" for row in table.itertuples()]
    wide = table.pivot(index="sampler", columns="method", values="text")
    wide.loc["The paper's"] = pd.Series(PAPER_TIMES)
    wide = wide[[name for name in METHODS if name in wide]].rename_axis("Sampler")
    return ["Seconds for 200 units, with the inefficiency factor:", markdown(wide.reset_index())]


def report(results: Results, cells: pd.DataFrame, published: int) -> str:
    """The generated part of the page."""
    fits = results.fits
    sizes = fits.groupby([*SETTING, "method"]).size()
    count = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
    size = (
        f"There are {len(fits[SETTING].drop_duplicates())} settings, with {count} replications of "
        f"each method. {fits['troubled'].sum():,} of {len(fits):,} fits reported a fault. "
    )
    opening = textwrap.fill(size + agreement(cells, published), 110)
    return "\n\n".join([opening, averages(cells), *timing(results.folder)])


def every_cell(results: Results, cells: pd.DataFrame) -> pd.DataFrame:
    """What the CSV holds: each method's cells, then the default prior's less IG's."""
    table = cells.assign(differs=cells["beyond"].where(cells["paper"].notna()))
    if {"IGEH", "IG"} <= set(results.fits["method"]):
        table = pd.concat([table, results.difference("IGEH", "IG").assign(method="IGEH less IG")])
    return table[[*CELL, "method", "value", "mcse", "paper", "differs"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tables", type=Path)
    parser.add_argument("--page", type=Path, default=Path(__file__).parents[1] / "docs/study.md")
    args = parser.parse_args()
    results, paper = Results(args.folder), pd.read_csv(args.tables)
    cells = compare(results.summary(), paper)
    every_cell(results, cells).to_csv(
        args.page.with_suffix(".csv"), index=False, float_format="%.4g"
    )
    before, rest = args.page.read_text(encoding="utf-8").split(START)
    text = f"{before}{START}\n\n{report(results, cells, len(paper))}\n\n{END}{rest.split(END)[1]}"
    args.page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
