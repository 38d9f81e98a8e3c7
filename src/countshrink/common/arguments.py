"""Check the arguments of public functions."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any

from countshrink.errors import InputError


def whole(name: str, value: Any, least: int) -> int:
    """Refuse anything but a whole number from ``least`` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more. Got {value!r}.")
    return int(value)


def require_between(name: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a number strictly between two others."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        wanted = "a positive number" if high == float("inf") else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {wanted}. Got {value!r}.")
