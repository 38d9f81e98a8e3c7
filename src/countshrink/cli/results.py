"""Check where results will go, write them, and sum them up."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from countshrink import output
from countshrink.cli import options
from countshrink.cli.console import say
from countshrink.frames import geometry_name

if TYPE_CHECKING:
    import pandas as pd

    from countshrink.fit import Fit

_LISTED = 10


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
            output.check_writable(path, taken)
            taken.append(path)
    if args.out:
        output.check_format(args.out)


def describe_input(frame: pd.DataFrame, args: argparse.Namespace) -> None:
    """Say which lines of the file were not part of its table."""
    from countshrink.input.messages import listing

    if (notes := frame.attrs.get("notes")) and not args.quiet:
        # A footnote may state a total.
        which = (
            f"{len(notes):,} of the lines" if vars(args).get("mask_below") else listing(notes, 3)
        )
        say(f"Skipped as titles or footnotes: {which}.")


def with_borders(frame: pd.DataFrame, args: argparse.Namespace) -> pd.DataFrame:
    """The frame, with the geometry of ``--spatial FILE`` if a map is wanted and it has none."""
    from countshrink.input.matching import id_text
    from countshrink.input.neighbours import as_table
    from countshrink.input.table import read_ids

    wanted = args.report or Path(args.out or "").suffix.lower() in output.MAP_FORMATS
    mapped = isinstance(args.spatial, str) and not args.spatial.lower().endswith(".gal")
    if not (wanted and mapped and args.id) or geometry_name(frame) is not None:
        return frame
    units = args.id[:-1] if args.time else args.id
    if (name := geometry_name(borders := as_table(args.spatial, units))) is None:
        return frame
    shapes = borders.dissolve(id_text(read_ids(borders, units)))[name]
    return frame.assign(geometry=shapes.reindex(id_text(read_ids(frame, units))).array)


def with_findings(
    table: pd.DataFrame, fit: Any, args: argparse.Namespace
) -> tuple[pd.DataFrame, list[str]]:
    """The table with the columns that space and time add, and their sentences."""
    if args.by or not (args.spatial or args.time):
        return table, []
    import pandas as pd

    from countshrink.decisions.table import TableOptions
    from countshrink.findings import findings

    found = findings(fit.result, TableOptions(**options.table(args)), bool(args.mask_below))
    table = table.rename(columns={name: f"{name}_id" for name in found.columns})
    for name, values in found.columns.items():
        table.insert(table.shape[1] - 1, name, pd.Series(values))
    return table, found.lines


def write(
    table: pd.DataFrame,
    frame: pd.DataFrame,
    ids: list[str],
    args: argparse.Namespace,
    lines: Sequence[str] = (),
) -> None:
    """Write the table, with the geometry of ``frame`` if it has one, and list the hotspots."""
    from countshrink.input.table import read_ids

    if not args.quiet:
        if args.per != 1:
            say(f"From here on, and in the table, rates are per {args.per:,.10g}.")
        if below := vars(args).get("mask_below"):
            hidden = (table["note"] == "masked").sum()
            say(f"Masked rows, whose counts are under {below:,} or are ranges: {hidden:,}.")
        say(_hotspots(table[table["note"] != "masked"] if below else table, args))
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
    output.write_table(table, args.out)
    if args.out and not args.quiet:
        say(f"Wrote {len(table):,} rows to {args.out}.")


def report(fit: Fit, frame: pd.DataFrame, ids: list[str], args: argparse.Namespace) -> None:
    """Write the report if one is wanted, with a map if ``frame`` has geometry."""
    if not args.report:
        return
    from countshrink.input.table import read_ids

    places, geometry = None, geometry_name(frame)
    if geometry is not None and not (frame[geometry].isna() | frame[geometry].array.is_empty).all():
        places = read_ids(frame, ids[:-1] if args.time else ids)
        keys = list(places.columns)
        places["geometry"] = frame[geometry].array
        places = places.drop_duplicates(keys)
    chosen = {"mask_below": args.mask_below, "signals": args.signals, **options.table(args)}
    fit.report(args.report, places=places, **chosen)
    if not args.quiet:
        say(f"Wrote the report to {args.report}.")


def _hotspots(table: pd.DataFrame, args: argparse.Namespace) -> str:
    from countshrink.input.messages import shown

    flagged = table[table["hotspot"].fillna(False).astype(bool)]
    side = "above" if args.direction == "high" else "below"
    title = (
        f"Hotspots: {len(flagged):,} of {len(table):,} have a relative risk {side} "
        f"{args.threshold:g}, at a false-discovery rate of {args.fdr * 100:g}%."
    )
    if flagged.empty:
        return title
    top = flagged.sort_values("relative_risk", ascending=args.direction == "low").head(_LISTED)
    ids = top.iloc[:, : list(top.columns).index("count")]
    lines = [("", "count", "raw rate", "rate", f"{args.ci_prob * 100:g}% interval", "rel. risk")]
    for label, row in zip(ids.itertuples(index=False), top.to_dict("records"), strict=True):
        raw, rate, low, high, risk = (
            _figure(row[name])
            for name in ("raw_rate", "rate", "rate_lower", "rate_upper", "relative_risk")
        )
        count = f"{row['count']:.13g}".replace("nan", "")
        lines.append((" / ".join(map(shown, label)), count, raw, rate, f"{low} to {high}", risk))
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    text = [
        "  ".join(["", name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines
    ]
    more = [f"  and {len(flagged) - _LISTED:,} more"] if len(flagged) > _LISTED else []
    return "\n".join([title, *text, *more])


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:#.3g}".replace("nan", "")
