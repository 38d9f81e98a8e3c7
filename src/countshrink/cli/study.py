"""Run the paper's simulation study, or one of your own.

Each result is kept in FOLDER as it arrives, so the same command resumes a study that was stopped.
The averages, with Monte Carlo errors, go to FOLDER/summary.csv, and the samplers' times and
inefficiency factors to FOLDER/timing.csv.
"""

from __future__ import annotations

import argparse
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from countshrink.cli.console import say
from countshrink.errors import InputError

HELP = "run the paper's simulation study"
EXAMPLES = """\
  countshrink study results --replications 200
  countshrink study quick --replications 20 --scenarios I --sizes 200 --methods EH,PG,geh
  countshrink study mine --extend my_study.py --scheduler tcp://127.0.0.1:8786
"""


def _list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def comma_separated(text: str) -> list[Any]:
        return [kind(part.strip()) for part in text.split(",")]

    return comma_separated


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    names = _list_of(str)
    add("folder", metavar="FOLDER", type=Path, help="where the results are kept")
    add("--replications", type=int, default=1000, metavar="N", help="of each setting (1000)")
    add("--scenarios", type=names, metavar="A,B", help="from I, II, III, IV and your own (all)")
    add(
        "--methods",
        type=names,
        metavar="A,B",
        help="from IG, EH, GH, PG, KW, ML, IGEH and your own (all); a prior's name in lower case "
        "is that prior with its default hyperpriors",
    )
    add("--omegas", type=_list_of(float), default=[0.05, 0.1], metavar="A,B", help="(0.05,0.1)")
    add("--sizes", type=_list_of(int), default=[200, 400], metavar="A,B", help="units (200,400)")
    add("--extend", type=Path, metavar="FILE.py", help="a script that sets SCENARIOS or METHODS")
    add("--seed", type=int, default=0, metavar="N", help="(0)")
    add("--workers", type=int, metavar="N", help="local Dask workers (one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--no-timing", action="store_true", help="skip the times and inefficiency factors")
    add("--quiet", action="store_true", help="show no progress")


def _extensions(path: Path | None) -> tuple[dict[str, Any], dict[str, Any]]:
    if path is None:
        return {}, {}
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    found = runpy.run_path(str(path))
    scenarios = found.get("SCENARIOS", {})
    methods = found.get("METHODS", {})
    if not (isinstance(scenarios, dict) and isinstance(methods, dict) and (scenarios or methods)):
        raise InputError(f"{path} must set SCENARIOS or METHODS to a dict, by name.")
    return scenarios, methods


def _pick(kind: str, names: list[str], known: dict[str, Any]) -> dict[str, Any]:
    for name in names:
        if name not in known:
            raise InputError(f"There is no {kind} {name!r}. Choose from {', '.join(known)}.")
    return {name: known[name] for name in names}


def run(args: argparse.Namespace) -> None:
    from countshrink import study
    from countshrink.io.tables import write_table
    from countshrink.models.registry import PRIORS

    scenarios, methods = _extensions(args.extend)
    scenarios = study.SCENARIOS | scenarios
    methods = study.METHODS | methods
    methods = _pick("method", args.methods or list(methods), {k: k for k in PRIORS} | methods)
    results = study.run(
        args.folder,
        replications=args.replications,
        scenarios=_pick("scenario", args.scenarios or list(scenarios), scenarios),
        methods=methods,
        omegas=args.omegas,
        sizes=args.sizes,
        seed=args.seed,
        workers=args.workers,
        scheduler=args.scheduler,
        progressbar=not args.quiet,
    )
    summary = results.summary()
    write_table(summary, results.folder / "summary.csv")
    if troubled := results.fits["troubled"].sum():
        say(f"warning: {troubled:,} of {len(results.fits):,} fits reported a fault. All count.")
    cell = ["m", "scenario", "omega", "metric", "group"]
    wide = summary.pivot(index=cell, columns="method", values="value")
    print(wide.to_string(float_format="{:.3f}".format, na_rep=""), flush=True)
    if not args.no_timing:
        if not args.quiet:
            say("Timing the samplers")
        timing = study.time_samplers(methods, args.sizes, seed=args.seed)
        if len(timing):
            write_table(timing, results.folder / "timing.csv")
            print("\n" + timing.to_string(index=False, float_format="{:.2f}".format))
    if not args.quiet:
        say(f"Monte Carlo errors are in {results.folder / 'summary.csv'}.")
