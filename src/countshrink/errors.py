"""The error and the warning that countshrink raises, and a record of the warnings."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the fix."""


class CountshrinkWarning(UserWarning):
    """The result stands, but the user should know something about it."""


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    """Yield a list of the warnings that are given in the block, after those of any outer block."""
    kept = kept_warnings()
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)


def kept_warnings() -> list[str]:
    """Those of the innermost such block, so far."""
    return list(_kept.get() or ())


def keep(messages: Iterable[str]) -> None:
    """Add to them, with no new warning."""
    if (kept := _kept.get()) is not None:
        kept += [message for message in messages if message not in kept]


def without_asides(text: str) -> str:
    """A text without its asides for users of the library."""
    return re.sub(r" \(in Python, [^()]*(\(\)[^()]*)?\)", "", text)
