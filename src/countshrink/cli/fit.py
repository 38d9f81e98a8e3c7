"""Estimate a rate for each row of a table of counts, and mark the hotspots.

The table goes to standard output or --out, and everything else to standard error.
"""

from __future__ import annotations

import argparse
import sys
from contextlib import ExitStack, redirect_stdout
from typing import TYPE_CHECKING, Any

from countshrink import output
from countshrink.cli import fit_options, options, results
from countshrink.cli.console import say
from countshrink.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

HELP = "estimate rates and mark hotspots"
EXAMPLES = """\
  Rates per 100,000, into a workbook:
    countshrink fit deaths.csv --count deaths --exposure population --id county \\
        --per 100000 --out rates.xlsx
  A report to hand on, with counts under 10 hidden:
    countshrink fit deaths.csv --count deaths --exposure population --id county \\
        --report report.html --mask-below 10
  With covariates, keeping the fit for 'countshrink score':
    countshrink fit towns.csv --count crimes --exposure area --id town \\
        --covariates density,ward --save fit.nc
  A CDC WONDER export, whose counts from 1 to 9 read "Suppressed":
    countshrink fit wonder.txt --count Deaths --exposure Population --id County --suppressed 1-9
  Districts alone, with their populations from a second file:
    countshrink fit deaths.xlsx --count deaths --exposure population --id code \\
        --where level=District --join populations.csv
  Standardised by age and sex, from a row per county and stratum:
    countshrink fit lung.csv --count cases --exposure population --id county --strata age,sex \\
        --per 100000
  Age-adjusted to the US standard, with flags and intervals that hold whatever the prior:
    countshrink fit lung.csv --count cases --exposure population --id county --strata age \\
        --standard us2000 --per 100000 --method exact --interval exact
  Neighbours from the file's own borders, with clusters:
    countshrink fit tracts.geojson --count injuries --exposure children --id tract --spatial
  Counties over years, with trends, alerts and next year's forecast:
    countshrink fit lung.csv --count deaths --exposure population --id county --time year \\
        --spatial counties.gal
  Drug-safety signals:
    countshrink fit reports.csv --count reports --id drug,event --margins \\
        --comparator Other_drugs --signals
  The same, from a row per report, drug and event:
    countshrink fit cases.csv --report-id case --id drug,event --margins --signals
"""


add_arguments = fit_options.add_arguments


def run(args: argparse.Namespace) -> None:
    fit_options.check(args, [args.file, args.reference_rates, args.standard])

    from countshrink.input.meaning import meaning_among
    from countshrink.input.source import Source

    keys = [*args.id, *args.by, *args.strata]
    labels = [*keys, *args.categorical, *args.group, *filter(None, [args.report_id])]
    source = Source(
        args.count or args.report_id,
        meaning_among(vars(args) | {"missing": [*args.missing, *options.split(args.missing)]}),
        text=[*labels, *options.split(labels)],
        measures=list(options.given(args, "exposure", "expected", "offset").values()),
        where=args.where,
        join=args.join,
        reading=options.reading(args),
        stratified=bool(args.strata),
    )
    frame, style = source.read(args.file)
    # A code may hold a comma itself.
    whole = [code for code in args.missing if "," in code and frame.isin([code]).any(axis=None)]
    args.missing = options.split(args.missing, whole)
    source.meaning = meaning_among(vars(args))
    if args.id:
        source.ids = [*options.split(keys, frame.columns), *filter(None, [args.time])]
    frame, _ = source.select(frame, style)
    results.describe_input(frame, args)
    analyse(frame, args)


def analyse(frame: pd.DataFrame, args: argparse.Namespace) -> None:
    """Fit a frame as the options say, and write the results."""
    from countshrink.input.formula import quote
    from countshrink.input.margins import REPORTS
    from countshrink.input.names import find, fold

    for name in ("id", "by", "strata", "covariates", "categorical", "group"):
        setattr(args, name, options.split(getattr(args, name), frame.columns))
    args.by = [find(frame.columns, name) for name in args.by]
    if args.time:  # From here on, the period is the last id.
        args.id = [name for name in args.id if fold(name) != fold(args.time)] + [args.time]
    meaning = options.given(
        args, "missing", "suppressed", "suppressed_mark", "sum_repeats", "sum_counts", "keep_totals"
    )
    size = options.given(args, "exposure", "expected", "offset")
    if args.margins:
        frame, size = _from_margins(frame, args, meaning), {"expected": "expected"}
    elif args.strata:
        size |= options.given(args, "strata", "standard", "reference_rates")
    elif not size and not args.quiet:
        say("With no --exposure or --expected, every unit has an exposure of 1.")
    shapes = results.with_borders(frame, args)
    if args.out:
        output.check_format(args.out, shapes)
    # Quoted names are only ever looked up, never evaluated.
    covariates = dict.fromkeys([*args.covariates, *args.categorical])
    terms = [*map(quote, covariates), *(f"(1 | {quote(name)})" for name in args.group)]
    formula = f"{quote(args.count or REPORTS)} ~ {' + '.join(terms) or 1}"
    model = {
        **size,
        **meaning,
        **options.given(args, "prior", "hyperpriors", "truncated", "fractional", "mask_below"),
        "skip_zero_exposure": args.skip_zero_exposure,
        "categorical": args.categorical,
        **options.given(args, "spatial", "time"),
        "id": args.id or None,
    }
    sampling = options.given(args, "sampler", "draws", "tune", "chains", "cores", "baseline")
    sampling |= {"random_seed": args.seed, "progressbar": sys.stderr.isatty() and not args.quiet}
    # Nothing that a sampler prints may land in the table.
    with redirect_stdout(sys.stderr):
        fit = (_fit_groups if args.by else _fit_one)(formula, frame, model, sampling, args)
    ids = args.by + args.id if args.id else []
    table, lines = results.with_findings(_table(fit, args), fit, args)
    fits = list(fit.values()) if args.by else [fit]
    try:
        results.write(table, shapes, ids, args, fits[0].result, lines)
    except BrokenPipeError:  # A reader that stops early, such as head, must not cost the report.
        results.report(fit, shapes, ids, args)
        raise
    results.report(fit, shapes, ids, args)


def _from_margins(
    frame: pd.DataFrame, args: argparse.Namespace, meaning: dict[str, Any]
) -> pd.DataFrame:
    """A row per cell, with expected counts. Each group of ``--by`` is worked out on its own."""
    import pandas as pd

    from countshrink.input import expected_from_margins
    from countshrink.input.names import candidates, find
    from countshrink.input.source import ASSUMED

    names = ("id", "strata", "comparator", "report_id", "truncated")
    own = options.given(args, *names) | meaning
    groups = frame.groupby(args.by, sort=False, dropna=False) if args.by else [(None, frame)]
    parts = [expected_from_margins(rows, args.count, **own) for _, rows in groups]
    units = pd.concat(parts, join="inner", ignore_index=True)
    # A group's table may lack its zeros, and that then holds for all.
    units.attrs = max(parts, key=lambda part: "truncated" in part.attrs.get(ASSUMED, ())).attrs
    for name in args.covariates + args.categorical + args.group:
        if not candidates(units.columns, name):
            raise InputError(
                f"Covariate '{find(frame.columns, name)}' differs between the rows of one unit. "
                "Add it to --strata, or give it one value a unit."
            )
    return units


def _table(fit: Any, args: argparse.Namespace) -> pd.DataFrame:
    chosen = options.table(args) | options.signal_rule(args)
    return (fit.signals if args.signals else fit.table)(**chosen)


def _fit_one(
    formula: str,
    frame: pd.DataFrame,
    model: dict[str, Any],
    sampling: dict[str, Any],
    args: argparse.Namespace,
) -> Any:
    import countshrink as cs
    from countshrink.decisions.covariates import checked_steps

    made = cs.Model(formula, frame, **model)
    checked_steps(made.counts, dict(args.step))
    fit = made.fit(**sampling)
    if not args.quiet:
        # A poor verdict has just been warned of.
        summary = results.summary(fit.result, args)
        say(summary if fit.converged else summary.replace(fit.verdict, "").rstrip())
    if args.save:
        fit.save(args.save, compact=args.compact)
        if not args.quiet:
            say(f"Saved the fit to {args.save}.")
    return fit


def _fit_groups(
    formula: str,
    frame: pd.DataFrame,
    model: dict[str, Any],
    sampling: dict[str, Any],
    args: argparse.Namespace,
) -> Any:
    import countshrink as cs

    with ExitStack() as stack:
        client = stack.enter_context(_connect(args.scheduler)) if args.scheduler else None
        fits = cs.fit_groups(formula, frame, by=args.by, client=client, **model, **sampling)
    if not args.quiet:
        good = sum(fit.converged for fit in fits.values())
        say(f"Converged in {good:,} of {len(fits):,} groups, each with its own baseline and list.")
    return fits


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'countshrink[dask]'.") from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler at {address}: {error}") from None
