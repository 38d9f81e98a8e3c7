"""A progress bar on standard error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Told the stage's name and the share of it that is done.
Progress = Callable[[str, float], None]


@contextmanager
def progress_bar(shown: bool) -> Iterator[Progress]:
    """Yields a function to tell the stage and the share of it that is done."""
    if not shown:
        yield lambda stage, share: None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda stage, share: bar.update(task, description=stage, completed=share)
