"""Write docs/api.md from the docstrings. With --check, fail if it is out of date."""

import argparse
import difflib
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import countshrink
from countshrink.models.prior import GLOBALS

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

`import countshrink as cs`. Built from the docstrings by `python docs/build_api.py`. The examples
build on those of [Model](#model) and [Fit](#fit), with pandas as `pd` and PyMC as `pm`.
[The glossary](glossary.md) has the words."""
#: Shared options are spelled out here, and elsewhere only named, though ``help`` has them all.
IN_FULL = ("Model", "Fit.table")


def markdown(name: str, thing: Any) -> str:
    """A docstring, with its roles, literals and sections as Markdown."""
    text = inspect.cleandoc((thing if name in IN_FULL else inspect.unwrap(thing)).__doc__ or "")
    text = re.sub(r":\w+:`~?(?:countshrink\.)?([^`]+)`", r"`\1`", text).replace("``", "`")
    text = re.sub(r"::$", ":", text, flags=re.M)
    text, *sections = re.split(r"^(\w+)\n-{3,}\n", text, flags=re.M)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            body = re.sub(r" *# doctest: .*", "", body)
            text += re.sub(r"(?s)>>>.*", lambda code: f"```pycon\n{code[0]}\n```", body)
        else:
            body = re.sub(r"^(\S.*)\n {4}", r"- `\1`: ", body, flags=re.M).replace("\n    ", "\n  ")
            text += f"{title}:\n\n{body}"
    return text


class Shown(str):
    """A default, as it is written."""

    __repr__ = str.__str__


def signature(name: str, function: Any) -> str:
    """How a function is called, without annotations. A large default goes by its name."""
    constants = {id(value): key for key, value in vars(inspect.getmodule(function)).items()}
    parameters = []
    for one in inspect.signature(function).parameters.values():
        default = one.default
        if not isinstance(default, str | int | float | tuple | None) and default is not one.empty:
            default = Shown(constants.get(id(default), "..."))
        if one.name not in ("self", "cls"):
            parameters.append(one.replace(annotation=one.empty, default=default))
    call = f"{name}{inspect.Signature(parameters)}"
    return f"```python\n{textwrap.fill(call, 96, subsequent_indent='    ')}\n```"


def describe(name: str, thing: Any, depth: int = 2) -> Iterator[str]:
    """The blocks of text for one public name."""
    yield f"{'#' * depth} {name}"
    if inspect.ismodule(thing):
        yield markdown(name, thing)
        for inner in thing.__all__:
            if callable(member := getattr(thing, inner)):
                yield from describe(f"{name}.{inner}", member, depth + 1)
        return
    own = vars(thing) if inspect.isclass(thing) else {}
    if inspect.isfunction(thing):
        yield signature(f"cs.{name}", thing)
    elif "__init__" in own and name != "Fit":  # Users get a fit from a model.
        yield signature(f"cs.{name}", thing.__init__)
    elif issubclass(thing, countshrink.Prior) and thing.generative:
        keywords = ", ".join(f"{keyword}=..." for keyword in (*thing.defaults, *GLOBALS))
        yield f"```python\ncs.{name}(*, {keywords})\n```"
    yield markdown(name, thing)
    for inner, member in own.items():
        function = getattr(member, "__func__", member)
        is_method = inspect.isfunction(function)
        is_member = is_method or type(member).__name__.endswith("property")
        if is_member and function.__doc__ and not inner.startswith("_"):
            yield f"{'#' * (depth + 1)} {name}.{inner}"
            if is_method:
                yield signature(inner, function)
            yield markdown(f"{name}.{inner}", function)


def build() -> str:
    """The whole page, in the order of the package's stub."""
    stub = Path(countshrink.__file__).with_suffix(".pyi").read_text("utf-8")
    names = [name for name in re.findall(r" as (\w+)", stub) if name in countshrink.__all__]
    links = ", ".join(f"[{name}](#{name.lower()})" for name in names)
    blocks = [block for name in names for block in describe(name, getattr(countshrink, name))]
    return "\n\n".join(filter(None, [HEAD, textwrap.fill(links, 100), *blocks])) + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compare, and write nothing")
    text = build()
    if not parser.parse_args().check:
        PAGE.write_text(text, "utf-8")
    elif (old := PAGE.read_text("utf-8")) != text:
        sys.stderr.writelines(difflib.unified_diff(old.splitlines(True), text.splitlines(True)))
        sys.exit("docs/api.md is out of date. Run: python docs/build_api.py")
