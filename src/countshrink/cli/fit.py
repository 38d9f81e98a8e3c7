"""Estimate a rate for each row of a table of counts, and mark the hotspots.

The table goes to standard output or --out, and everything else to standard error.
"""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from contextlib import ExitStack, redirect_stdout
from typing import TYPE_CHECKING, Any

from countshrink import output
from countshrink.cli import options, results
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
  Standardised by age and sex, from a row per county and stratum:
    countshrink fit lung.csv --count cases --exposure population --id county --strata age,sex
  Neighbours from the file's own borders, with clusters:
    countshrink fit tracts.geojson --count injuries --exposure children --id tract --spatial
  Counties over years, with trends, alerts and next year's forecast:
    countshrink fit lung.csv --count deaths --exposure population --id county --time year \\
        --spatial counties.gal
  Drug-safety signals:
    countshrink fit reports.csv --count reports --id drug,event --margins \\
        --comparator Other_drugs --signals
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --count C [--exposure E | --expected E] [--id ID] [options]"
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, xlsx, Parquet, GeoJSON, GeoPackage or shapefile; - for standard input",
    )
    group = parser.add_argument_group("columns")
    group.add_argument("--count", required=True, metavar="C", help="the counts")
    size = group.add_mutually_exclusive_group()
    size.add_argument("--exposure", metavar="E", help="the population, time or area at risk")
    size.add_argument("--expected", metavar="E", help="the expected counts")
    size.add_argument("--offset", metavar="E", help="the logarithm of the exposure")
    size.add_argument(
        "--margins", action="store_true", help="expect counts from the margins of two id columns"
    )
    options.add_list(group, "--id", "the column or columns that name each unit", "ID")
    options.add_list(group, "--covariates", "numbers or categories that explain the rate")
    options.add_list(group, "--categorical", "covariates whose numbers are codes for categories")
    options.add_list(group, "--strata", "standardise over these, such as age,sex")
    group.add_argument("--reference-rates", metavar="FILE", help="each stratum's standard rate")
    group.add_argument(
        "--comparator",
        action="append",
        default=[],
        metavar="ID",
        help="an id that counts in the margins and is not fitted; may be repeated",
    )
    options.add_list(group, "--by", "fit each group of rows on its own")
    options.add_list(
        group, "--group", "units at one level of these share an effect, such as region"
    )
    group.add_argument("--time", metavar="T", help="each row's period: a year, a date or the like")

    group = parser.add_argument_group("what the cells mean")
    add = group.add_argument
    add("--suppressed", metavar="RANGE", help="the range of cells marked Suppressed or *, as 1-9")
    add(
        "--truncated",
        type=options.WHOLE,
        default=0,
        metavar="K",
        help="only counts from K are listed",
    )
    add("--fractional", choices=["round", "keep"], help="what to do with fractional counts")
    options.add_list(group, "--missing", "a code for a missing value, such as -999", "CODE")
    add("--sum-repeats", action="store_true", help="add up the rows that share an id")
    add(
        "--skip-zero-exposure",
        action="store_true",
        help="leave out rows with events but no exposure",
    )
    options.add_reading(parser)
    add_fitting(parser)


def add_fitting(parser: argparse.ArgumentParser) -> None:
    """Add the options of the model, the sampler and the results."""
    add = parser.add_argument_group("the model and the sampler").add_argument
    add(
        "--spatial",
        nargs="?",
        const=True,
        metavar="FILE",
        help="let neighbours inform each other: from the data's geometry, or from a map, a .gal "
        "file or a table of pairs",
    )
    add(
        "--prior",
        type=str.lower,
        default="igeh",
        metavar="P",
        help="igeh (default), eh, ig, pg or another",
    )
    add(
        "--hyperpriors",
        choices=["default", "paper"],
        default="default",
        help="ours, or the paper's",
    )
    add(
        "--baseline",
        type=_baseline,
        metavar="B",
        help="typical, pooled, or a rate per one unit of exposure",
    )
    add(
        "--sampler",
        type=str.lower,
        default="auto",
        metavar="S",
        help="auto (default), collapsed, field, gibbs or nuts",
    )
    add("--draws", type=options.NATURAL, metavar="N", help="draws per chain (1000)")
    add("--tune", type=options.WHOLE, metavar="N", help="tuning steps per chain")
    add("--chains", type=options.NATURAL, metavar="N", help="chains (4)")
    add("--cores", type=options.NATURAL, metavar="N", help="cores to use")
    add("--seed", type=options.WHOLE, metavar="N", help="makes the result repeatable")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler for the groups of --by")
    add = options.add_table(parser).add_argument
    add("--signals", action="store_true", help="add ebgm, eb05 and eb95, and sort by eb05")
    add(
        "--save", metavar="FIT.nc", help="keep the fit, for 'countshrink score' or countshrink.load"
    )
    add("--report", metavar="FILE.html", help="write the finding, plots and table as one page")
    add(
        "--mask-below",
        type=options.NATURAL,
        metavar="N",
        help="hide counts under N, and every figure of their rows",
    )


def _baseline(text: str) -> str | float:
    rate = options.number(float, "typical, pooled or a positive number", lambda value: value > 0)
    return text if text in ("typical", "pooled") else rate(text)


def run(args: argparse.Namespace) -> None:
    check(args, [args.file, args.reference_rates])

    from countshrink.input.read import as_frame

    labels = [*args.id, *args.by, *args.strata, *args.categorical, *args.group]
    frame, _ = as_frame(
        args.file,
        text=[*labels, *options.split(labels)],
        header=[args.count, *options.given(args, "exposure", "expected", "offset").values()],
        truncated=args.truncated,
        **options.reading(args),
    )
    results.describe_input(frame, args)
    analyse(frame, args)


def check(args: argparse.Namespace, inputs: list[str | None]) -> None:
    """Refuse, before any work, options that clash and paths that cannot be written."""
    for wrong, message in [
        (args.reference_rates and not args.strata, "--reference-rates needs --strata."),
        (args.time and not args.id, "--time follows units over time, so it needs --id."),
        (
            args.time and args.margins,
            "--margins expects one period, so it does not go with --time.",
        ),
        (args.comparator and not args.margins, "--comparator needs --margins."),
        (args.scheduler and not args.by, "--scheduler runs the groups of --by, so it needs --by."),
        (args.save and args.by, "--save keeps one fit, so it does not go with --by."),
        (args.report and args.by, "--report describes one fit, so it does not go with --by."),
        (
            args.report is not None and not args.report.lower().endswith((".html", ".htm")),
            "The name after --report must end in .html.",
        ),
        (
            args.mask_below and args.save,
            "A saved fit holds every count, so --save does not go with --mask-below.",
        ),
        (
            args.mask_below and args.margins,
            "Expected counts from --margins give away the totals, and so the masked counts. "
            "They do not go with --mask-below.",
        ),
        (
            args.mask_below and args.baseline == "pooled",
            "A pooled baseline gives away the sum of the masked counts. With --mask-below, give "
            "--baseline a rate of your own.",
        ),
        (
            args.strata and not (args.exposure or args.margins),
            "--strata needs --exposure or --margins.",
        ),
    ]:
        if wrong:
            raise InputError(message)
    inputs = [*inputs, args.spatial if isinstance(args.spatial, str) else None]
    results.check_paths(args, inputs, args.save, args.report)


def analyse(frame: pd.DataFrame, args: argparse.Namespace) -> None:
    """Fit a frame as the options say, and write the results."""
    from countshrink.checks.cautions import NO_EVENTS
    from countshrink.input.formula import quote
    from countshrink.input.names import find, fold

    for name in ("id", "by", "strata", "covariates", "categorical", "group"):
        setattr(args, name, options.split(getattr(args, name), frame.columns))
    args.by = [find(frame.columns, name) for name in args.by]
    if args.time:  # From here on, the period is the last id.
        args.id = [name for name in args.id if fold(name) != fold(args.time)] + [args.time]
    meaning = {"missing": options.split(args.missing), "suppressed": args.suppressed}
    size = options.given(args, "exposure", "expected", "offset")
    if args.strata or args.margins:
        frame, size = _with_expected(frame, args, meaning), {"expected": "expected"}
    elif not size and not args.quiet:
        say("With no --exposure or --expected, every unit has an exposure of 1.")
    shapes = results.with_borders(frame, args)
    if args.out:
        output.check_format(args.out, shapes)
    # Quoted names are only ever looked up, never evaluated.
    covariates = dict.fromkeys([*args.covariates, *args.categorical])
    terms = [*map(quote, covariates), *(f"(1 | {quote(name)})" for name in args.group)]
    formula = f"{quote(args.count)} ~ {' + '.join(terms) or 1}"
    model = {
        **size,
        **meaning,
        **options.given(args, "prior", "hyperpriors", "truncated", "fractional", "sum_repeats"),
        "skip_zero_exposure": args.skip_zero_exposure,
        "categorical": args.categorical,
        **options.given(args, "spatial", "time"),
        "id": args.id or None,
    }
    sampling = options.given(args, "sampler", "draws", "tune", "chains", "cores", "baseline")
    sampling |= {"random_seed": args.seed, "progressbar": sys.stderr.isatty() and not args.quiet}
    # Nothing that a sampler prints may land in the table.
    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        if args.mask_below:
            warnings.filterwarnings("ignore", f".*{re.escape(NO_EVENTS)}")
        fit = (_fit_groups if args.by else _fit_one)(formula, frame, model, sampling, args)
    ids = args.by + args.id if args.id else []
    table, lines = results.with_findings(_table(fit, args), fit, args)
    try:
        results.write(table, shapes, ids, args, lines)
    except BrokenPipeError:  # A reader that stops early, such as head, must not cost the report.
        results.report(fit, shapes, ids, args)
        raise
    results.report(fit, shapes, ids, args)


def _with_expected(
    frame: pd.DataFrame, args: argparse.Namespace, meaning: dict[str, Any]
) -> pd.DataFrame:
    """A row per unit, with expected counts. Each group of ``--by`` is worked out on its own."""
    import pandas as pd

    from countshrink.input import expected_from_margins, expected_from_strata
    from countshrink.input.names import candidates, find

    common = {"id": args.id, "strata": args.strata, **meaning}

    def expect(rows: pd.DataFrame) -> pd.DataFrame:
        if args.margins:
            own = options.given(args, "comparator", "sum_repeats", "truncated")
            return expected_from_margins(rows, args.count, **common, **own)
        own = options.given(args, "reference_rates", "skip_zero_exposure")
        return expected_from_strata(rows, args.count, args.exposure, **common, **own)

    groups = frame.groupby(args.by, sort=False, dropna=False) if args.by else [(None, frame)]
    units = pd.concat([expect(rows) for _, rows in groups], join="inner", ignore_index=True)
    for name in args.covariates + args.categorical + args.group:
        if not candidates(units.columns, name):
            raise InputError(
                f"Covariate '{find(frame.columns, name)}' differs between the rows of one unit. "
                "Add it to --strata, or give it one value a unit."
            )
    return units


def _table(fit: Any, args: argparse.Namespace) -> pd.DataFrame:
    if args.mask_below:
        from countshrink.masking import masked_table

        return masked_table(fit, args.mask_below, signals=args.signals, **options.table(args))
    return (fit.signals if args.signals else fit.table)(**options.table(args))


def _fit_one(
    formula: str,
    frame: pd.DataFrame,
    model: dict[str, Any],
    sampling: dict[str, Any],
    args: argparse.Namespace,
) -> Any:
    import countshrink as cs
    from countshrink.describe import describe_fit

    fit = cs.Model(formula, frame, **model).fit(**sampling)
    if args.mask_below:
        from countshrink.decisions.masking import require_maskable

        require_maskable(fit.result)  # before the summary states the baseline
    if not args.quiet:
        # A poor verdict has just been warned of.
        summary = describe_fit(fit.result, args.mask_below)
        say(summary if fit.converged else summary.replace(fit.verdict, "").rstrip())
    if args.save:
        fit.save(args.save)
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
