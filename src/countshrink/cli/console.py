"""What the command says on standard error."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from countshrink.errors import CountshrinkWarning, keeping_warnings, without_asides


def say(text: str) -> None:
    """Print to standard error, which may be closed."""
    with suppress(BrokenPipeError):
        print(text, file=sys.stderr, flush=True)


def for_command(message: object) -> str:
    """A message on one line, as the command gives it."""
    return " ".join(without_asides(str(message)).split())


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, as one plain line, and keep it for the outputs."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := f"warning: {for_command(message)}") not in seen:
            seen.add(line)
            say(line)

    with warnings.catch_warnings(), keeping_warnings():
        for category in (DeprecationWarning, FutureWarning):  # meant for programmers
            warnings.simplefilter("ignore", category)
        warnings.simplefilter("always", CountshrinkWarning)
        warnings.showwarning = show
        yield
