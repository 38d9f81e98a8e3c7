"""The options of ``countshrink fit``, and which of them go together."""

from __future__ import annotations

import argparse
from functools import partial

from countshrink.cli import monitoring, options, results, summing
from countshrink.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s FILE --count C [--exposure E | --expected E | --trials N] [--id ID] [options]"
    )
    parser.add_argument(
        "file",
        metavar="FILE",
        help="text, a workbook, Parquet, Stata, SAS, SPSS, dBase or a map; - for standard input",
    )
    group = parser.add_argument_group("columns")
    group.add_argument("--count", metavar="C", help="the counts")
    size = group.add_mutually_exclusive_group()
    size.add_argument("--exposure", metavar="E", help="the population, time or area at risk")
    size.add_argument("--expected", metavar="E", help="the expected counts")
    size.add_argument("--offset", metavar="E", help="the logarithm of the exposure")
    size.add_argument(
        "--trials",
        metavar="N",
        help="for proportions, what each count is out of: a column, or a number",
    )
    size.add_argument("--margins", action="store_true", help="expect counts from two ids' margins")
    options.add_list(group, "--id", "the column or columns that name each unit", "ID")
    group.add_argument("--label", metavar="NAME", help="a name to show beside the id")
    options.add_list(group, "--time", "each row's period, or two columns: year,week", "T")
    options.add_list(group, "--covariates", "numbers or categories that explain the rate")
    options.add_list(group, "--categorical", "covariates whose numbers are codes")
    options.add_list(group, "--group", "levels that share an effect, such as region")
    options.add_list(group, "--by", "fit each group of rows on its own")

    add = parser.add_argument_group("the table's shape").add_argument
    add("--cases", action="store_true", help="a row is one case; in place of --count")
    add("--case-mix", action="store_true", help="a row is a patient; results are for each --id")
    add("--wide", action="store_true", help="periods run across the columns")
    add(
        "--every",
        choices=["week", "month", "quarter", "year"],
        metavar="PERIOD",
        help="gather dates by week, month, quarter or year",
    )
    add("--absent", choices=["zero", "missing"], help="what a row that is not listed means")
    add("--cumulative", choices=["yes", "no"], help="whether the counts are running totals")
    add("--report-id", metavar="R", help="with --margins and a row per report, count R")

    group = parser.add_argument_group("standardising")
    options.add_list(group, "--strata", "standardise over these, such as age,sex")
    group.add_argument("--reference-rates", metavar="FILE", help="each stratum's standard rate")
    group.add_argument(
        "--standard", metavar="S", help="directly, to us2000, esp2013, who2000 or a file"
    )
    options.add_list(group, "--comparator", "an id that counts only in the margins", "ID")

    group = parser.add_argument_group("what the cells mean")
    add = group.add_argument
    add("--suppressed", metavar="RANGE", help="the range of cells marked Suppressed or *, as 1-9")
    options.add_list(group, "--suppressed-mark", "another such mark; may be repeated", "MARK")
    add(
        "--truncated",
        type=options.WHOLE,
        metavar="K",
        help="only counts from K are listed; 0 if no row is left out",
    )
    add("--recurrent", action="store_true", help="events can repeat, so they are no proportions")
    add("--fractional", choices=["round", "keep"], help="what to do with fractional counts")
    options.add_list(group, "--missing", "a code for a missing value, such as -999", "CODE")
    options.add_list(group, "--zero-mark", "a mark for a count of 0, as in --zero-mark=-", "MARK")
    either = group.add_mutually_exclusive_group().add_argument
    either("--sum-repeats", action="store_true", help="add up the rows that share an id")
    either("--sum-counts", action="store_true", help="the same, where they repeat one exposure")
    add(
        "--skip-zero-exposure",
        action="store_true",
        help="leave out rows with events but no exposure",
    )
    add(
        "--keep-totals", action="store_true", help="fit even the rows that look like sums of others"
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
        help="let neighbours inform each other: from the data's geometry, or from a map, a list "
        "(.gal, .gwt, .graph), pairs or a matrix",
    )
    add(
        "--no-season",
        dest="season",
        action="store_false",
        default=None,
        help="with --time, leave out the season of days, weeks, months or quarters",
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
        help="typical, pooled, or a rate per one unit of exposure, such as 0.95 for 95%%",
    )
    add(
        "--sampler",
        type=str.lower,
        default="auto",
        metavar="S",
        help="auto (default), collapsed, field, gibbs or nuts",
    )
    # These settle how the answer is reached, not what is asked, so a later one may override.
    run = partial(add, action="store", metavar="N")
    run("--draws", type=options.NATURAL, help="draws per chain (1000)")
    run("--tune", type=options.WHOLE, help="tuning steps per chain")
    run("--chains", type=options.NATURAL, help="chains (4)")
    run("--cores", type=options.NATURAL, help="cores to use")
    run("--seed", type=options.WHOLE, help="makes the result repeatable")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler for the groups of --by")
    add = options.add_table(parser).add_argument
    add(
        "--step",
        type=_step,
        action="append",
        default=[],
        metavar="NAME=SIZE",
        help="give a covariate's ratio per this step; may be repeated",
    )
    add("--signals", action="store_true", help="add EBGM, EB05, PRR, ROR and IC, and rank by EB05")
    add(
        "--min-eb05",
        type=options.NON_NEGATIVE,
        metavar="X",
        help="the EB05 that a signal passes (2)",
    )
    add("--min-reports", type=options.WHOLE, metavar="N", help="a signal's least count (3)")
    add(
        "--monitor",
        type=options.NATURAL,
        metavar="N",
        help="fit all but the last N periods, and give a table of those, each judged on its past",
    )
    add(
        "--save", metavar="FIT.nc", help="keep the fit, for 'countshrink score' or countshrink.load"
    )
    add("--compact", action="store_true", help="save without the units' draws: a far smaller file")
    add("--report", metavar="FILE.html", help="write the finding, plots and table as one page")
    add(
        "--noun",
        type=_noun,
        action="append",
        default=[],
        metavar="WORD",
        help="the report's word for a unit, such as county; or count=WORD, exposure=WORD",
    )
    add(
        "--mask-below",
        type=options.NATURAL,
        metavar="N",
        help="hide counts under N, and every figure of their rows",
    )
    summing.add_arguments(parser)


def _step(text: str) -> tuple[str, float]:
    name, _, size = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"must be NAME=SIZE, such as income=1000, not {text!r}")
    return name, options.POSITIVE(size)


def _noun(text: str) -> tuple[str, str]:
    role, _, noun = text.rpartition("=")
    if role not in ("", "unit", "count", "exposure") or not noun.partition(",")[0].strip():
        raise argparse.ArgumentTypeError(
            f"must be a word, count=WORD or exposure=WORD, not {text!r}"
        )
    return role or "unit", noun


def _baseline(text: str) -> str | float:
    rate = options.number(float, "typical, pooled or a positive number", lambda value: value > 0)
    return text if text in ("typical", "pooled") else rate(text)


def check(args: argparse.Namespace, inputs: list[str | None]) -> None:
    """Refuse, before any work, options that clash and paths that cannot be written."""
    events = [bool(args.count or args.wide), args.cases, bool(args.report_id)]
    for wrong, message in [
        (sum(events) != 1, "Give one of --count, --cases, --wide and --report-id."),
        (
            args.margins and (args.cases or args.wide or args.absent or args.cumulative),
            "--margins takes a row for each cell, or with --report-id for each report, so it does "
            "not go with --cases, --wide, --absent or --cumulative.",
        ),
        (args.reference_rates and not args.strata, "--reference-rates needs --strata."),
        (args.standard and not args.strata, "--standard needs --strata, such as the age bands."),
        (
            args.margins and (args.standard or args.reference_rates),
            "--margins gives the expected counts, so it takes no --standard or --reference-rates.",
        ),
        (args.case_mix and args.margins, "--margins has no case mix, so it takes no --case-mix."),
        (args.report_id and not args.margins, "--report-id needs --margins."),
        (
            options.signal_rule(args) and not args.signals,
            "--min-eb05 and --min-reports need --signals.",
        ),
        (args.step and args.by, "--step is for one fit's summary, so it does not go with --by."),
        (args.time and not args.id, "--time follows units over time, so it needs --id."),
        (
            args.time and args.margins,
            "--margins expects one period, so it does not go with --time.",
        ),
        (args.comparator and not args.margins, "--comparator needs --margins."),
        (args.scheduler and not args.by, "--scheduler runs the groups of --by, so it needs --by."),
        (args.noun and not args.report, "--noun is for the report, so it needs --report."),
        (args.compact and not args.save, "--compact is for a saved fit, so it needs --save."),
        (
            args.save and args.mask_below and (args.case_mix or (args.trials and args.strata)),
            "A saved case mix holds each row's own count, so --save does not go with --mask-below.",
        ),
        (args.save and args.by, "--save keeps one fit, so it does not go with --by."),
        (args.report and args.by, "--report describes one fit, so it does not go with --by."),
        (
            args.report is not None and not args.report.lower().endswith((".html", ".htm")),
            "The name after --report must end in .html.",
        ),
        (
            args.mask_below and args.margins,
            "Expected counts from --margins give away the totals, and so the masked counts. "
            "They do not go with --mask-below.",
        ),
        (
            args.strata and not (args.exposure or args.margins or args.trials),
            "--strata needs --exposure, --trials or --margins.",
        ),
    ]:
        if wrong:
            raise InputError(message)
    monitoring.check(args)
    summing.check(args)
    inputs = [*inputs, *args.join, args.spatial if isinstance(args.spatial, str) else None]
    results.check_paths(args, inputs, args.save, args.report)
