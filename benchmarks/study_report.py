"""Rewrite the generated tables of docs/study.md from a finished study and the paper's tables.

python benchmarks/study_report.py FOLDER PAPER_TABLES.csv
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from countshrink.study import METHODS, Results

START, END = "<!-- generated: start -->", "<!-- generated: end -->"
SETTING = ["m", "scenario", "omega"]
CELL = [*SETTING, "metric", "group"]
PAPER_REPLICATIONS = 1000
#: The paper's seconds for m = 200 and 400, in R on a 3.2 GHz Xeon W, and its inefficiency factors.
PAPER_SECONDS = {"IG": (2.00, 3.92), "EH": (5.49, 11.06), "GH": (19.24, 38.18), "PG": (1.75, 3.65)}
PAPER_INEFFICIENCY = {"IG": 1.17, "EH": 4.39, "PG": 1.01}
TITLES = {
    "MSE": "Mean squared error",
    "MAPE": "Mean absolute percentage error",
    "CP": "Coverage of 95% intervals, in percent",
    "AL": "Average length of 95% intervals",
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


def with_error(row: pd.Series) -> str:
    digits = 3 if row["metric"] in ("MSE", "MAPE", "AL") else 1
    return f"{row['value']:.{digits}f} ± {row['mcse']:.{digits}f}"


def with_paper(row: pd.Series) -> str:
    if np.isnan(row["paper"]):
        return with_error(row)
    text = f"{with_error(row)} ({row['paper']:.{1 if row['metric'] == 'CP' else 2}f})"
    return (f"**{text}**" if row["beyond"] else text) + " †" * row["no_mean"]


def by_method(cells: pd.DataFrame, rows: list[str]) -> str:
    texts = cells.assign(text=cells.apply(with_paper, axis=1))
    wide = texts.pivot(index=rows, columns="method", values="text")
    order = [name for name in dict.fromkeys([*METHODS, *wide]) if name in wide]
    return markdown(wide[order].reset_index())


def agreement(cells: pd.DataFrame, published: int) -> list[str]:
    shared = cells.dropna(subset="paper")
    counts = shared.assign(no_mean=shared["beyond"] & shared["no_mean"]).groupby("method")
    counts = counts.agg(cells=("beyond", "size"), beyond=("beyond", "sum"), a=("no_mean", "sum"))
    beyond = shared[shared["beyond"]].sort_values(["method", *CELL])
    parts = [
        "### Agreement with the paper",
        f"The study has {len(shared)} of the paper's {published} cells. Of those, {len(beyond)} "
        "differ by more than four combined Monte Carlo errors plus rounding.",
        markdown(counts.rename(columns={"a": "of which have no finite mean"}).reset_index()),
    ]
    if len(beyond):
        listed = beyond[["method", *CELL]].assign(
            **{"ours (paper)": beyond.apply(with_paper, axis=1)},
            errors=((beyond["value"] - beyond["paper"]) / beyond["combined"]).round(1),
        )
        parts.append(markdown(listed))
    return parts


def discoveries(cells: pd.DataFrame) -> list[str]:
    parts = []
    for threshold, extra in ((1, "FDR_below"), (2, "outliers_found")):
        metrics = ["FDR", "power", extra]
        some = cells[(cells["group"] == f"above_{threshold}") & cells["metric"].isin(metrics)]
        if len(some):
            parts += [f"### The 5% list of rates above {threshold}, in percent"]
            parts += [by_method(some, ["metric", *SETTING]).replace("| ML |", "| ML with BH |")]
    return parts


def paired(results: Results) -> list[str]:
    if not {"IGEH", "IG"} <= set(results.fits["method"]):
        return []
    cells = results.difference("IGEH", "IG")
    cells = cells[cells["metric"].isin(TITLES) | (cells["group"] == "above_1")]
    cells = cells.assign(
        text=cells.apply(with_error, axis=1), name=cells["metric"] + " " + cells["group"]
    )
    wide = cells.pivot(index=SETTING, columns="name", values="text")
    return ["### IGEH less IG, paired on the same data", markdown(wide.reset_index())]


def timing(folder: Path) -> list[str]:
    if not (folder / "timing.csv").exists():
        return []
    table = pd.read_csv(folder / "timing.csv").round(2)
    seconds = {
        (k, m): s for k, v in PAPER_SECONDS.items() for m, s in zip((200, 400), v, strict=True)
    }
    factors = {(k, 200): v for k, v in PAPER_INEFFICIENCY.items()}
    keys = list(zip(table["method"], table["m"], strict=True))
    table["paper's seconds"] = [seconds.get(key, "") for key in keys]
    table["paper's inefficiency"] = [factors.get(key, "") for key in keys]
    return ["### Times and inefficiency factors", markdown(table)]


def report(folder: Path, tables: Path) -> str:
    """The generated part of the page."""
    results, paper = Results(folder), pd.read_csv(tables)
    cells, fits = compare(results.summary(), paper), results.fits
    sizes = fits.groupby([*SETTING, "method"]).size()
    count = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
    cost = fits.groupby([*SETTING, "replication"])["seconds"].sum().median()
    parts = [
        f"{len(fits[SETTING].drop_duplicates())} settings, {count} replications each. The median "
        f"replication took {cost:.2f} CPU seconds over all methods. {fits['troubled'].sum():,} of "
        f"{len(fits):,} fits reported a fault, and all are counted. A cell is our mean ± its Monte "
        "Carlo error, with the paper's value in brackets. Bold cells differ by more than chance "
        "and rounding, and † marks those that have no finite mean.",
        *agreement(cells, len(paper)),
        *discoveries(cells),
        *paired(results),
        *timing(folder),
    ]
    for metric, title in TITLES.items():
        if len(some := cells[cells["metric"] == metric]):
            parts += [f"### {title}", by_method(some, ["group", *SETTING])]
    return "\n\n".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tables", type=Path)
    parser.add_argument("--page", type=Path, default=Path(__file__).parents[1] / "docs/study.md")
    args = parser.parse_args()
    before, rest = args.page.read_text(encoding="utf-8").split(START)
    text = f"{before}{START}\n\n{report(args.folder, args.tables)}\n\n{END}{rest.split(END)[1]}"
    args.page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
