"""Check the arguments of public functions, and pass them on."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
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


def keywords_for(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``arguments``, such as a caller's ``locals()``, that ``function`` takes by name."""
    return {
        name: arguments[name]
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name in arguments
    }
