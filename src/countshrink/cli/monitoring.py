"""``--monitor``: judge the latest periods, each only on those before it."""

from __future__ import annotations

import argparse
import warnings
from typing import TYPE_CHECKING

from countshrink.cli import results
from countshrink.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from countshrink.data.table import Table
    from countshrink.result import Result


def check(args: argparse.Namespace) -> None:
    """Refuse the options that monitoring would ignore."""
    others = {
        "--by": args.by,
        "--signals": args.signals,
        "--direction low": args.direction == "low",
    }
    if args.monitor and (given := [flag for flag, value in others.items() if value]):
        raise InputError(f"--monitor watches one table for rises, so it takes no {given[0]}.")


def split(table: Table, periods: int) -> tuple[Table, Table]:
    """The table before its last ``periods`` that have counts, and from there on."""
    import numpy as np

    from countshrink.data.placing.periods import period_text
    from countshrink.data.prepare import counts_of
    from countshrink.errors import keeping_warnings
    from countshrink.read.columns import read_ids

    if not table.spec.time:
        raise InputError("--monitor needs each row's period: give --time.")
    # Each part will give its own warnings.
    with warnings.catch_warnings(action="ignore"), keeping_warnings():
        counts = counts_of(table)
    assert counts.structure is not None
    positions = counts.structure.position_of
    counted = np.unique(positions[counts.fitted])
    if len(counted) < periods + 2:
        raise InputError(
            f"--monitor {periods} leaves under two of the {len(counted):,} periods. Lower it."
        )
    labels = period_text(counts.ids[table.spec.time])[positions > counted[-periods - 1]]
    later = period_text(read_ids(table.frame, table.spec.time)).isin(labels).to_numpy()
    return table[~later], table[later]


def write(result: Result, new_rows: Table, shapes: pd.DataFrame, args: argparse.Namespace) -> None:
    """Say what alerts, and write a row for each of the new ones."""
    from countshrink.decisions.monitoring import Monitoring
    from countshrink.explain.alerts import monitoring_lines

    monitoring = Monitoring.of(result, new_rows, args.fdr, args.ci_prob, args.min_count)
    lines = [] if args.quiet else monitoring_lines(monitoring)
    results.write(monitoring.rows, shapes, new_rows.spec.ids, args, result, lines)
