"""Check where results will go, write them, and sum them up."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from countshrink.cli import options
from countshrink.cli.console import say
from countshrink.common.frames import geometry_name
from countshrink.errors import kept_warnings, without_asides
from countshrink.io.files import check_writable
from countshrink.io.tables import MAP_FORMATS, check_format, write_table

if TYPE_CHECKING:
    import pandas as pd

    from countshrink.data.table import Table
    from countshrink.decisions.options import TableOptions
    from countshrink.fit import Fit
    from countshrink.io.workbooks import About
    from countshrink.result import Result


def check_paths(
    args: argparse.Namespace, inputs: Sequence[str | None], *others: str | None
) -> None:
    """Refuse, before any work, an output that cannot be written or is a file in use."""
    if args.out in ("-", "/dev/stdout"):
        args.out = None
    # Standard input may be redirected from a file.
    taken = [
        ("/dev/stdin" if os.path.isfile("/dev/stdin") else None) if p == "-" else p for p in inputs
    ]
    for path in (args.out, *others):
        if path is not None:
            check_writable(path, taken)
            taken.append(path)
    if args.out:
        check_format(args.out)


def describe_input(frame: pd.DataFrame, args: argparse.Namespace) -> None:
    """Say how the file was decoded, unless a warning has, and which lines were not its table."""
    from countshrink.common.messages import listing
    from countshrink.read.files import GUESSED
    from countshrink.read.text import GUESS

    if frame.attrs.get(GUESSED) and GUESS not in kept_warnings() and not args.quiet:
        say(without_asides(GUESS))
    if (notes := frame.attrs.get("notes")) and not args.quiet:
        # A footnote may state a total.
        which = f"{len(notes):,} of the lines" if args.mask_below else listing(notes, 3)
        say(f"Skipped as titles or footnotes: {which}.")


def with_borders(table: Table, args: argparse.Namespace) -> pd.DataFrame:
    """The frame, with the geometry of ``--spatial FILE`` if a map is wanted and it has none."""
    from countshrink.data.placing.neighbours import borders_of
    from countshrink.read.columns import read_ids
    from countshrink.read.ids import id_text

    frame = table.frame
    wanted = args.report or Path(args.out or "").suffix.lower() in MAP_FORMATS
    if not (wanted and isinstance(args.spatial, str) and args.id) or geometry_name(frame):
        return frame
    shapes = borders_of(table.spec, id_text(read_ids(frame, table.spec.unit_ids)))
    return frame if shapes is None else frame.assign(geometry=shapes)


def table_options(args: argparse.Namespace) -> TableOptions:
    """The options of the table."""
    from countshrink.decisions.options import TableOptions

    return TableOptions(**options.table(args))


def summary(result: Result, args: argparse.Namespace) -> str:
    """The fit's summary, on the scales that the options name."""
    from countshrink.explain.summary import describe_fit

    per = None if args.per == 1 else args.per
    return without_asides(describe_fit(result, per, dict(args.step)))


def headline_lines(
    table: pd.DataFrame, result: Result, args: argparse.Namespace, units: pd.DataFrame | None = None
) -> list[str]:
    """The hotspots or the signals of a table of rates. Any ``units`` over time come first."""
    from countshrink.cli import headlines
    from countshrink.decisions.signals import SignalRule

    if args.quiet:
        return []
    chosen = table_options(args)
    lines = headlines.scale_lines(result.counts, args.per)
    if below := result.counts.mask_below:
        hidden = table["note"] == "masked"
        small = "counts or failures" if result.counts.has_trials else "counts"
        lines.append(
            f"Masked rows, whose {small} are under {below:,}, are ranges, or would give one away: "
            f"{hidden.sum():,}."
        )
        table = table[~hidden]
    if args.signals:
        lines += headlines.signal_lines(
            table, result, chosen, SignalRule(**options.signal_rule(args))
        )
    elif units is not None:
        lines += headlines.unit_lines(units[units["note"] != "masked"], table, result, chosen)
    else:
        lines += headlines.hotspot_lines(table, result, chosen)
    return lines


def _about(result: Result, args: argparse.Namespace) -> About:
    """What a workbook's second sheet says."""
    from countshrink.decisions.signals import SignalRule
    from countshrink.explain.glossary import definitions, when_monitored, when_rolled_up
    from countshrink.explain.method import roles, without_units
    from countshrink.explain.summary import about_sections
    from countshrink.io.workbooks import About

    chosen = table_options(args)
    sections = about_sections(result, chosen)
    sections["Method"] += roles(result) * args.signals
    if args.by:
        sections["Warnings"] = [without_units(without_asides(line)) for line in kept_warnings()]
        del sections["Hidden counts"]  # The notes have each row's.
        sections["The fit"] = [
            f"Each group of {', '.join(args.by)} has its own fit, baseline and list of flags."
        ]
        if reference := result.counts.reference:
            how = f"directly, to {reference.standard}" if reference.standard else "indirectly"
            sections["The fit"].append(f"Its rates are standardised {how}.")
    else:
        lines = summary(result, args).splitlines()
        sections["The fit"] = [without_units(line) for line in lines]
    rule = SignalRule(**options.signal_rule(args))
    columns = definitions(result, chosen, rule)
    if args.monitor:
        columns |= when_monitored(result.counts, chosen)
    if args.rollup:
        columns |= when_rolled_up(result)
    return About(sections, columns)


def write(
    table: pd.DataFrame,
    frame: pd.DataFrame,
    ids: list[str],
    args: argparse.Namespace,
    result: Result,
    lines: Sequence[str],
) -> None:
    """Write the table, with the geometry of ``frame`` if it has one, after saying the ``lines``.

    ``result`` is the fit's, or under ``--by`` any one group's.
    """
    from countshrink.read.columns import read_ids

    for line in lines:
        say(line)
    geometry = geometry_name(frame)
    if geometry is not None and args.out:
        shapes = read_ids(frame, ids)
        # An id that is named like a result has a suffix in the table.
        suffixed = set(table.columns) - set(shapes.columns)
        shapes.columns = [f"{name}_id" if f"{name}_id" in suffixed else name for name in shapes]
        keys = list(shapes.columns)
        shapes["geometry"] = frame[geometry].array
        table = table.merge(shapes.drop_duplicates(keys), on=keys, how="left")
    write_table(table, args.out, lambda: _about(result, args))
    if args.out and not args.quiet:
        say(f"Wrote {len(table):,} rows to {args.out}.")


def report(fit: Fit, frame: pd.DataFrame, args: argparse.Namespace, new_rows: Table | None) -> None:
    """Write the report if one is wanted, with a map if ``frame`` has geometry."""
    if not args.report:
        return
    from countshrink.decisions.signals import SignalRule
    from countshrink.read.columns import read_ids
    from countshrink.report import Contents, write

    places = None
    geometry = geometry_name(frame)
    if geometry is not None and not (frame[geometry].isna() | frame[geometry].array.is_empty).all():
        places = read_ids(frame, fit.result.counts.spec.unit_ids)
        keys = list(places.columns)
        places["geometry"] = frame[geometry].array
        places = places.drop_duplicates(keys)
    contents = Contents(
        nouns=dict(args.noun),
        places=places,
        step=dict(args.step),
        rule=SignalRule(**options.signal_rule(args)) if args.signals else None,
        new_rows=new_rows,
        rollup=args.rollup,
        by_period=args.by_period,
        against=args.against,
    )
    write(fit.result, args.report, table_options(args), contents)
    if not args.quiet:
        say(f"Wrote the report to {args.report}.")
