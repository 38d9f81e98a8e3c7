"""Write docs/api.md from the docstrings. With --check, fail if it is out of date.

Signatures and docstrings are read from the source, so the text is the same on every Python.
"""

import argparse
import ast
import difflib
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import countshrink
from countshrink.data.prepare import prepare
from countshrink.models.prior import GLOBALS

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

`import countshrink as cs`. Built from the docstrings by `python docs/build_api.py`."""

Function = ast.FunctionDef


def markdown(node: ast.Module | ast.ClassDef | Function) -> str:
    """A docstring, with its roles, literals and sections as Markdown."""
    text = ast.get_docstring(node) or ""
    text = re.sub(r":\w+:`~?(?:countshrink\.)?([^`]+)`", r"`\1`", text).replace("``", "`")
    text = re.sub(r"^::\n\n", "", text, flags=re.M)
    text = re.sub(r"::$", ":", text, flags=re.M)
    text, *sections = re.split(r"^(\w+)\n-{3,}\n", text, flags=re.M)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Parameters":
            body = re.sub(r"^(\S.*)\n {4}", r"- `\1`: ", body, flags=re.M).replace("\n    ", "\n  ")
        text += f"{title}:\n\n{body}"
    return text


def signature(name: str, node: Function, owner: Any) -> str:
    """How a function is called, without annotations, and with named defaults spelled out."""
    arguments = node.args
    arguments.args = [a for a in arguments.args if a.arg not in ("self", "cls")]
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    constants = vars(inspect.getmodule(owner))
    for defaults in (arguments.defaults, arguments.kw_defaults):
        for k, default in enumerate(defaults):
            if isinstance(value := constants.get(getattr(default, "id", "")), str | int | float):
                defaults[k] = ast.Constant(value)
    call = f"{name}({ast.unparse(arguments)})"
    return f"```python\n{textwrap.fill(call, 96, subsequent_indent='    ')}\n```"


def source(thing: Any) -> Any:
    """The syntax tree of a module, or of a class or function at the top of one."""
    tree = ast.parse(Path(inspect.getfile(inspect.getmodule(thing))).read_text("utf-8"))
    if inspect.ismodule(thing):
        return tree
    return next(node for node in tree.body if getattr(node, "name", "") == thing.__name__)


def describe(name: str, thing: Any, level: int = 2) -> Iterator[str]:
    """The blocks of text for one public name."""
    node = source(thing)
    yield f"{'#' * level} {name}"
    if inspect.ismodule(thing):
        yield markdown(node)
        for inner in thing.__all__:
            if callable(member := getattr(thing, inner)):
                yield from describe(f"{name}.{inner}", member, level + 1)
        return
    if isinstance(node, Function):
        yield from (
            signature(name if name.startswith("input.") else f"cs.{name}", node, thing),
            markdown(node),
        )
        return
    methods = {item.name: item for item in node.body if isinstance(item, Function)}
    if "__init__" in methods and name != "Fit":  # Users get a fit from a model.
        yield signature(f"cs.{name}", methods["__init__"], thing)
    elif issubclass(thing, countshrink.Prior) and thing.generative:
        keywords = ", ".join(f"{keyword}=..." for keyword in (*thing.defaults, *GLOBALS))
        yield f"```python\ncs.{name}(*, {keywords})\n```"
    yield markdown(node)
    if name == "Model":  # Its options are documented where they are read.
        yield from describe("input.prepare", prepare, level + 1)
    for inner, method in methods.items():
        if inner.startswith("_") or not ast.get_docstring(method):
            continue
        yield f"{'#' * (level + 1)} {name}.{inner}"
        if not any("property" in ast.unparse(mark) for mark in method.decorator_list):
            yield signature(inner, method, thing)
        yield markdown(method)


def build() -> str:
    """The whole page."""
    stub = ast.parse(Path(countshrink.__file__).with_suffix(".pyi").read_text("utf-8"))
    listed = [node.names[0].name for node in stub.body if isinstance(node, ast.ImportFrom)]
    names = [name for name in listed if name in countshrink.__all__]
    links = ", ".join(f"[{name}](#{name.lower()})" for name in names)
    blocks = [block for name in names for block in describe(name, getattr(countshrink, name))]
    return "\n\n".join(filter(None, [HEAD, textwrap.fill(links, 100), *blocks])) + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compare, and write nothing")
    check, text = parser.parse_args().check, build()
    if not check:
        PAGE.write_text(text, "utf-8")
    elif (old := PAGE.read_text("utf-8")) != text:
        sys.stderr.writelines(difflib.unified_diff(old.splitlines(True), text.splitlines(True)))
        sys.exit("docs/api.md is out of date. Run: python docs/build_api.py")
