"""A study's progress: a bar on a terminal, and an occasional line in a log."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

_SECONDS_BETWEEN_LINES = 30


@contextmanager
def progress(shown: bool, done: int, total: int) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each replication."""
    console = Console(stderr=True)
    said = -float("inf")
    live = shown and (console.is_terminal or console.is_jupyter)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, disable=not live) as bar:
        task = bar.add_task("Replications", total=total, completed=done)

        def advance(step: int = 1) -> None:
            nonlocal done, said
            done += step
            bar.advance(task, step)
            due = done == total or time.monotonic() - said > _SECONDS_BETWEEN_LINES
            if shown and not live and due:
                said = time.monotonic()
                console.print(f"{done:,} of {total:,} replications done", highlight=False)

        advance(0)
        yield advance
