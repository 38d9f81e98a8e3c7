"""Fit the bundled counts of sudden infant deaths in North Carolina, 1974-78."""

from __future__ import annotations

import argparse
from importlib.util import find_spec
from pathlib import Path

from countshrink.cli import fit, fit_options
from countshrink.cli.console import say
from countshrink.io.tables import MAP_FORMATS

HELP = "fit the bundled North Carolina data"
EXAMPLES = """\
  countshrink demo
  countshrink demo --report report.html
  countshrink demo --prior eh --out rates.csv
  countshrink demo --spatial
  countshrink demo --out map.geojson
"""
_COLUMNS = ["nc_sids.csv", "--count", "deaths74", "--exposure", "births74", "--id", "county"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    whole = argparse.ArgumentParser()
    fit.add_arguments(whole)
    fit_options.add_fitting(parser)
    parser.set_defaults(**vars(whole.parse_args([*_COLUMNS, "--per", "1000", "--seed", "1"])))


def run(args: argparse.Namespace) -> None:
    fit_options.check(args, [])

    from countshrink.datasets import nc_sids

    if not args.quiet:
        say(
            f"Sudden infant deaths per {args.per:,.10g} births in North Carolina's counties, "
            "1974-78 (Cressie 1993).\n"
            f"On your own file: countshrink fit FILE {' '.join(_COLUMNS[1:])}\n"
        )
    args.noun = [("count", "deaths"), ("exposure", "births"), *args.noun]
    mapped = Path(args.out or "").suffix.lower() in MAP_FORMATS
    mapped |= args.spatial is True or bool(args.report and find_spec("geopandas"))
    fit.analyse(nc_sids(geometry=mapped), args)
