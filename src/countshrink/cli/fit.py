"""Estimate a rate for each row of a table of counts, and mark the hotspots.

The table goes to standard output or --out, and everything else to standard error.
"""

from __future__ import annotations

import argparse
import sys
from contextlib import nullcontext, redirect_stdout
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from countshrink.cli import fit_options, monitoring, options, results, summing
from countshrink.cli.console import say
from countshrink.errors import InputError
from countshrink.io.tables import check_format

if TYPE_CHECKING:
    import pandas as pd

    from countshrink.data.table import Table
    from countshrink.fitting.sampling import Sampling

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
  Vaccination cover, with the schools that fall short of 95%:
    countshrink fit schools.csv --count vaccinated --trials pupils --id school \\
        --baseline 0.95 --direction low
  Hospitals, from a row per patient, each against what its own patients would give:
    countshrink fit patients.csv --count died --trials 1 --id hospital --case-mix \\
        --covariates age,admission
  Neighbours from the file's own borders, with clusters:
    countshrink fit tracts.geojson --count injuries --exposure children --id tract --spatial
  Counties over years, with trends, alerts and next year's forecast:
    countshrink fit lung.csv --count deaths --exposure population --id county --time year \\
        --spatial counties.gal
  Rates for each deprivation group, with the gaps from the first:
    countshrink fit towns.csv --count deaths --exposure population --id town \\
        --per 100000 --rollup quintile --against 1
  The weekly job: alerts for the last four weeks, each judged on the weeks before it:
    countshrink fit weekly.csv --count cases --id state --time year,week --monitor 4
  A row for each case, by week, with populations from a second file:
    countshrink fit cases.csv --cases --id district --time onset --every week \\
        --exposure population --join populations.csv
  Drug-safety signals:
    countshrink fit reports.csv --count reports --id drug,event --margins \\
        --comparator Other_drugs --signals
  The same, from a row per report, drug and event:
    countshrink fit cases.csv --report-id case --id drug,event --margins --signals
"""


add_arguments = fit_options.add_arguments


def run(args: argparse.Namespace) -> None:
    fit_options.check(args, [args.file, args.reference_rates, args.standard])
    analyse(args.file, args)


def _load(data: Any, args: argparse.Namespace) -> Table:
    """The table that the options describe.

    They list names with commas, and a name may hold one. So the files are read first.
    """
    from countshrink.data.formula import Formula
    from countshrink.data.loading import load_table
    from countshrink.data.margins import REPORTS
    from countshrink.data.spec import DataKeywords, DataSpec
    from countshrink.read.files import as_frame
    from countshrink.read.request import Request

    count = args.count or ("cases" if args.cases else "events" if args.wide else REPORTS)
    report_id = [args.report_id] if args.report_id else []
    labels = [*args.id, *args.by, *args.strata, *args.categorical, *args.group, *report_id]
    one_number = args.trials and args.trials.replace(".", "", 1).isdigit()
    trials = [args.trials] if args.trials and not one_number else []
    request = Request(
        header=[count, *options.given(args, "exposure", "expected", "offset").values(), *trials],
        text=[*labels, *options.split(labels), *options.given(args, "label", "rollup").values()],
        codes=[*args.missing, *options.split(args.missing), *args.suppressed_mark, *args.zero_mark],
        wide=args.wide,
        **options.reading(args),
    )
    frame, style = as_frame(data, request)
    joined = [as_frame(path, request.for_another_file(style.decimal))[0] for path in args.join]
    columns = [name for table in (frame, *joined) for name in table.columns]
    for name in ("id", "time", "by", "strata", "covariates", "categorical", "group"):
        setattr(args, name, options.split(getattr(args, name), columns))
    whole_codes = [
        code for code in args.missing if "," in code and frame.isin([code]).any(axis=None)
    ]

    formula = Formula(
        count,
        columns=list(dict.fromkeys([*args.covariates, *args.categorical])),
        groups=list(dict.fromkeys(args.group)),
    )
    given = options.given(args, *DataKeywords.__annotations__)
    given |= {"id": args.id or None, "join": joined}
    if one_number and args.trials not in map(str, columns):
        given["trials"] = float(args.trials)
    given["missing"] = options.split(args.missing, whole_codes)
    return load_table(DataSpec(formula, **given), frame, keys=[*args.by, *report_id])


def _from_margins(table: Table, args: argparse.Namespace) -> Table:
    """A row per cell, with expected counts. Each group of ``--by`` is worked out on its own."""
    import pandas as pd

    from countshrink.data.margins import two_way_table
    from countshrink.read.names import find

    by = [find(table.frame.columns, name) for name in args.by]
    groups = table.frame.groupby(by, sort=False, dropna=False) if by else [(None, table.frame)]
    parts = [
        two_way_table(replace(table, frame=rows), args.comparator, args.report_id)
        for _, rows in groups
    ]
    cells = pd.concat([part.frame for part in parts], join="inner", ignore_index=True)
    # A group's table may lack its zeros, and that then holds for all.
    return replace(max(parts, key=lambda part: part.spec.truncated or 0), frame=cells)


def analyse(data: Any, args: argparse.Namespace) -> None:
    """Fit a file or a frame as the options say, and write the results."""
    from countshrink.fitting.sampling import Sampling
    from countshrink.models.registry import get_prior

    get_prior(args.prior)
    table = _load(data, args)
    results.describe_input(table.frame, args)
    if args.margins:
        table = _from_margins(table, args)
    elif not table.spec.sizes and not args.quiet:
        say("With no --exposure or --expected, every unit has an exposure of 1.")
    shapes = results.with_borders(table, args)
    if args.out:
        check_format(args.out, shapes[[]] if args.rollup else shapes)

    latest = None
    if args.monitor:
        table, latest = monitoring.split(table, args.monitor)

    sampling = Sampling(
        **options.given(args, "sampler", "draws", "tune", "chains", "cores", "baseline"),
        random_seed=args.seed,
        progressbar=sys.stderr.isatty() and not args.quiet,
    )
    # Nothing that a sampler prints may land in the table.
    with redirect_stdout(sys.stderr):
        fit = _fit_groups(table, sampling, args) if args.by else _fit_one(table, sampling, args)
    try:
        if latest is not None:
            monitoring.write(fit.result, latest, shapes, args)
        else:
            _write_rates(fit, shapes, [*args.by, *table.spec.ids] if args.id else [], args)
    except BrokenPipeError:  # A reader that stops early, such as head, must not cost the report.
        results.report(fit, shapes, args, latest)
        raise
    results.report(fit, shapes, args, latest)


def _write_rates(fit: Any, shapes: pd.DataFrame, ids: list[str], args: argparse.Namespace) -> None:
    from countshrink.explain.findings import finding_lines, other_side_lines

    keywords = options.table(args) | options.signal_rule(args)
    rates = fit.signals(**keywords) if args.signals else fit.table(**keywords)
    result = next(iter(fit.values())).result if args.by else fit.result
    units = None
    if result.counts.calendar and not args.signals and (args.units or not args.quiet):
        units = fit.units(**keywords)
    lines = results.headline_lines(rates, result, args, units)
    if not (args.by or args.quiet):
        lines += other_side_lines(result, results.table_options(args))
        lines += finding_lines(result, results.table_options(args))
    if args.units and units is not None:
        rates, ids = units, [name for name in ids if name not in result.counts.spec.time]
    if args.rollup:
        with redirect_stdout(sys.stderr):
            rates, said = summing.rollup(result, args)
        shapes, lines = shapes[[]], lines + said
    results.write(rates, shapes, ids, args, result, lines)


def _fit_one(table: Table, sampling: Sampling, args: argparse.Namespace) -> Any:
    from countshrink.data.levels import levels_of
    from countshrink.data.prepare import counts_of
    from countshrink.decisions.covariates import checked_steps
    from countshrink.model import Model, fit_with_advice

    model = Model.from_counts(counts_of(table), prior=args.prior, hyperpriors=args.hyperpriors)
    checked_steps(model.counts, dict(args.step))
    if args.rollup:  # A wrong name is refused before the fit.
        levels = levels_of(model.counts, args.rollup)
        if args.against is not None:
            levels.number_of(args.against)
    fit = fit_with_advice(model, sampling)
    if not args.quiet:
        # A poor verdict has just been warned of.
        summary = results.summary(fit.result, args)
        say(summary if fit.converged else summary.replace(fit.verdict, "").rstrip())
    if args.save:
        fit.save(args.save, compact=args.compact)
        if not args.quiet:
            say(f"Saved the fit to {args.save}.")
    return fit


def _fit_groups(table: Table, sampling: Sampling, args: argparse.Namespace) -> Any:
    from countshrink.explain.summary import period_lines
    from countshrink.many_fits.groups import fit_by_group

    ready = options.table(args) | {"per": 1}  # Any warning of its scale comes once, later.
    with _connect(args.scheduler) if args.scheduler else nullcontext() as client:
        fits = fit_by_group(table, args.by, args.prior, args.hyperpriors, sampling, client, ready)
    if not args.quiet:
        structures = (fit.result.counts.structure for fit in fits.values())
        for line in dict.fromkeys(line for one in structures for line in period_lines(one)):
            say(line)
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
