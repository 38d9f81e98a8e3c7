"""Let several public functions take the options of one record, which states them once."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)
#: In a docstring's Parameters, the line that stands for the record's own entries.
PLACE = "**options"


def parameter_entries(docstring: str | None) -> dict[str, str]:
    """The entries of a NumPy-style section Parameters, by each name that they explain."""
    section = inspect.cleandoc(docstring or "").partition("Parameters\n----------\n")[2]
    entries = re.findall(r"^\S.*\n?(?: .*\n?)*", section.partition("\n\n")[0], re.MULTILINE)
    return {
        name: entry.rstrip() for entry in entries for name in entry.partition("\n")[0].split(", ")
    }


def _spelled_out(docstring: str | None, record: type, names: Iterable[str]) -> str | None:
    if docstring is None:
        return None
    explained = parameter_entries(record.__doc__)
    entries = dict.fromkeys(explained[name] for name in names if name in explained)
    place = parameter_entries(docstring).get(PLACE, PLACE)
    return inspect.cleandoc(docstring).replace(place, "\n".join(entries))


def explains(record: type) -> Callable[[Class], Class]:
    """For a class whose ``__init__`` :func:`takes` all the options of ``record``."""

    def decorate(cls: Class) -> Class:
        cls.__doc__ = _spelled_out(cls.__doc__, record, inspect.signature(record).parameters)
        return cls

    return decorate


def takes(
    record: type, keywords: type, *, without: Sequence[str] = (), **defaults: Any
) -> Callable[[Function], Function]:
    """Spell a function's ``**options`` out, in its signature and its docstring, and refuse others.

    ``record`` is the dataclass that has their defaults and explains them. ``keywords`` is the
    ``TypedDict`` of those that the function takes, ``without`` some. ``defaults`` are its own.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        options = {
            name: option.replace(default=defaults.get(name, option.default))
            for name, option in inspect.signature(record).parameters.items()
            if name in keywords.__annotations__ and name not in (*without, *signature.parameters)
        }

        @wraps(function)
        def checked(*args: Any, **given: Any) -> Any:
            if unknown := set(given) - {*options, *(one.name for one in named)}:
                raise TypeError(
                    f"{function.__qualname__}() got an unexpected keyword argument "
                    f"{min(unknown)!r}. Its options include {', '.join(options)}."
                )
            return function(*args, **(defaults | given))

        vars(checked)["__signature__"] = signature.replace(parameters=[*named, *options.values()])
        checked.__doc__ = _spelled_out(function.__doc__, record, options)
        return cast(Function, checked)

    return decorate
