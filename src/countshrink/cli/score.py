"""Estimate the rates of new units against a saved fit, without refitting.

The file needs the columns that the fit used. The fit's options about meaning apply to it.
"""

from __future__ import annotations

import argparse

from countshrink.cli import monitoring, options, results
from countshrink.cli.console import say
from countshrink.io.tables import check_format

HELP = "score new units against a saved fit"
EXAMPLES = """\
  countshrink fit 2024.csv --count deaths --exposure population --id county --save fit.nc
  countshrink score fit.nc 2025.csv --per 100000 --out rates.csv
  countshrink score weekly.nc weeks_since.csv --monitor --out alerts.csv
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FIT FILE [options]"
    parser.add_argument("fit", metavar="FIT", help="a fit kept by 'countshrink fit --save'")
    parser.add_argument("file", metavar="FILE", help="the new units; - for standard input")
    options.add_reading(parser)
    options.add_table(parser).add_argument(
        "--monitor", action="store_true", help="give alerts and forecasts for the new periods"
    )
    # What 'fit' has options for, and the results that the two share read.
    parser.set_defaults(
        by=[], step=[], signals=False, rollup=None, mask_below=None, min_eb05=None, min_reports=None
    )


def run(args: argparse.Namespace) -> None:
    monitoring.check(args)
    results.check_paths(args, [args.fit, args.file, *args.join])

    import countshrink as cs
    from countshrink.data.prepare import load_like
    from countshrink.decisions.masking import hide
    from countshrink.decisions.table import score_table
    from countshrink.explain.summary import period_lines

    result = cs.load(args.fit).result
    table = load_like(
        result.counts, args.file, where=args.where, join=args.join, **options.reading(args)
    )
    results.describe_input(table.frame, args)
    if args.out:
        check_format(args.out, table.frame)
    if not args.quiet:
        for line in period_lines(result.counts.structure):
            say(f"As in the fit. {line}")
    if args.monitor:
        monitoring.write(result, table, table.frame, args)
        return
    rates = hide(score_table(result, table, results.table_options(args)), result.counts.mask_below)
    lines = results.headline_lines(rates, result, args)
    results.write(rates, table.frame, table.spec.ids, args, result, lines)
