"""``--units`` and ``--rollup``: a table of sums, in place of the rows'."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from countshrink.cli import options
from countshrink.cli.console import say
from countshrink.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from countshrink.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a table of sums, in place of the rows'").add_argument
    add("--units", action="store_true", help="with --time, a row for each unit over all periods")
    add("--rollup", metavar="COLUMN", help="a row for each region or other group, with the gaps")
    add("--by-period", action="store_true", help="with --rollup and --time, for each period")
    add("--against", metavar="VALUE", help="with --rollup, measure gaps from this, not the lowest")


def check(args: argparse.Namespace) -> None:
    """Refuse two tables at once, and options with nothing to act on."""
    tables = {
        "--units": args.units,
        "--rollup": args.rollup,
        "--signals": args.signals and (args.units or args.rollup),
        "--monitor": args.monitor,
    }
    if len(given := [flag for flag, value in tables.items() if value]) > 1:
        raise InputError(f"{given[0]} and {given[1]} each choose the table. Give one of them.")
    if args.rollup and args.by:
        raise InputError("--rollup sums the rows of one fit, so it does not go with --by.")
    if (args.by_period or args.against is not None) and not args.rollup:
        raise InputError("--by-period and --against need --rollup.")
    if (args.by_period or args.units) and not (args.time or args.wide):
        raise InputError("--units and --by-period need each row's period: give --time.")


def rollup(result: Result, args: argparse.Namespace) -> tuple[pd.DataFrame, list[str]]:
    """The table of ``--rollup``, and what to say of it."""
    from countshrink.cli.headlines import lined_up
    from countshrink.common.messages import shown
    from countshrink.data.levels import levels_of, missing_groups
    from countshrink.decisions.options import RateKeywords, TableOptions
    from countshrink.explain import rollups
    from countshrink.fitting.refits import rollup_of

    chosen = TableOptions(**options.given(args, *RateKeywords.__annotations__))
    levels = levels_of(result.counts, args.rollup)
    if not (args.quiet or missing_groups(result.counts, levels, args.by_period).columns.empty):
        say(f"Fitting again with an effect for each {shown(levels.name)}, lest the gaps be shrunk.")
    found = rollup_of(result, levels, args.by_period, chosen, args.against)
    if args.quiet:
        return found.table, []
    figures = rollups.figures(found)
    top = figures.head(25)
    listed = lined_up(top.index, top.to_dict("list"), len(figures))
    return found.table, [rollups.title(found), *listed, *rollups.gap_lines(found)]
