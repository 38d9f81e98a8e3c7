"""Options that several subcommands share, and the types of their values."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterable
from typing import Any


def number(kind: type, wanted: str, valid: Callable[[Any], bool]) -> Callable[[str], Any]:
    """An argparse type for a finite number that passes ``valid``."""

    def convert(text: str) -> Any:
        try:
            value = kind(text)
            if abs(value) < math.inf and valid(value):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


POSITIVE = number(float, "a positive number", lambda value: value > 0)
NON_NEGATIVE = number(float, "0 or more", lambda value: value >= 0)
SHARE = number(float, "between 0 and 1, such as 0.05 or 0.95", lambda value: 0 < value < 1)
PROBABILITY = number(float, "from 0 to 1", lambda value: 0 <= value <= 1)
WHOLE = number(int, "a whole number, 0 or more", lambda value: value >= 0)
NATURAL = number(int, "a whole number, 1 or more", lambda value: value >= 1)


def split(values: Iterable[str], columns: Iterable[Any] = ()) -> list[str]:
    """The items of a repeatable, comma-separated option. A column's whole name stays whole."""
    known = {str(name).casefold() for name in columns}
    groups = ([value] if value.casefold() in known else value.split(",") for value in values)
    return [item.strip() for group in groups for item in group if item.strip()]


class Once(argparse.Action):
    """Store an option's value, and refuse a second that differs, which would silently win."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        first = vars(namespace).setdefault("first_values", {}).setdefault(self.dest, values)
        if first != values:
            parser.error(f"{flag} takes one value, and was given {first!r} and {values!r}.")
        setattr(namespace, self.dest, values)


class Append(argparse.Action):
    """Collect the values of a repeated option. Before Python 3.13, argparse loses one of ``--``."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        setattr(
            namespace, self.dest, [*getattr(namespace, self.dest), "--" if values == [] else values]
        )


def add_list(group: Any, flag: str, help: str, metavar: str = "A,B") -> None:
    """Add an option that may be repeated. Most also take a list, which :func:`split` parts."""
    group.add_argument(flag, action=Append, default=[], metavar=metavar, help=help)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that have a value."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose rows and join files, and those of `read_table`."""
    group = parser.add_argument_group("choosing rows and adding columns (each may be repeated)")
    add_list(group, "--where", "keep only these rows; or leave them out, with !=", "COLUMN=VALUE")
    add_list(
        group, "--join", "add a second file's populations, covariates or borders, by id", "FILE"
    )
    group = parser.add_argument_group("reading the file (each is detected unless given)")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--separator", metavar="CHAR", help="a character, 'tab' or 'space'")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1252 or shift_jis")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet or a GeoPackage's layer")


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments for `read_table`."""
    return given(args, "decimal", "separator", "encoding", "sheet")


def add_table(parser: argparse.ArgumentParser) -> Any:
    """Add the options of the result table, and return their group."""
    group = parser.add_argument_group("the table")
    add = group.add_argument
    add(
        "--out",
        "-o",
        metavar="FILE",
        help="write here, not to standard output: .csv, .tsv, .xlsx, .parquet, .json, or for a "
        "map .geojson, .gpkg or .shp",
    )
    add("--per", type=POSITIVE, default=1, metavar="N", help="give rates per N, such as 100000")
    add("--ci-prob", type=SHARE, default=0.95, metavar="P", help="the intervals' mass (0.95)")
    add(
        "--interval",
        choices=["eti", "hdi", "exact"],
        help="equal-tailed (default), highest-density, or exact whatever the prior",
    )
    add(
        "--method",
        choices=["calibrated", "posterior", "exact"],
        help="flag by calibrated chances (default), the prior's own, or exact tests",
    )
    add(
        "--fdr", type=SHARE, default=0.05, metavar="Q", help="hotspots' false-discovery rate (0.05)"
    )
    add(
        "--threshold",
        type=POSITIVE,
        default=1.0,
        metavar="RR",
        help="the relative risk that a hotspot must pass (1)",
    )
    add("--direction", choices=["high", "low"], default="high", help="which side to flag (high)")
    add("--min-prob", type=PROBABILITY, metavar="P", help="a hotspot's least probability (0.5)")
    add("--min-count", type=WHOLE, default=0, metavar="N", help="a hotspot's least count")
    add("--quiet", "-q", action="store_true", help="show only warnings and errors")
    return group


def table(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments for `Fit.table`."""
    from countshrink.decisions.options import TableKeywords

    return given(args, *TableKeywords.__annotations__)


def signal_rule(args: argparse.Namespace) -> dict[str, Any]:
    """What `Fit.signals` takes beyond those."""
    return given(args, "min_eb05", "min_reports")
