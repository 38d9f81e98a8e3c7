"""The error and the warning that countshrink raises."""


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the fix."""


class CountshrinkWarning(UserWarning):
    """The result stands, but the user should know something about it."""
