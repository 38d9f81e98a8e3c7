"""The error and the warning that countshrink raises."""

import re


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the fix."""


class CountshrinkWarning(UserWarning):
    """The result stands, but the user should know something about it."""


def without_asides(text: str) -> str:
    """A text without its asides for users of the library."""
    return re.sub(r" \(in Python, [^()]*(\(\)[^()]*)?\)", "", text)
