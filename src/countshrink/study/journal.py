"""A study's folder: what was asked for, and a line for each result as it arrives."""

from __future__ import annotations

import inspect
import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from countshrink.errors import InputError
from countshrink.io.files import atomic
from countshrink.study.methods import Method, PriorMethod
from countshrink.study.replication import Record
from countshrink.study.scenarios import Scenario

KEY = ("m", "scenario", "omega", "replication", "method")
_PLAN, _LINES = "study.json", "replications.jsonl"


def _describe(method: Method) -> Any:
    if isinstance(method, PriorMethod):
        return repr(method)
    try:
        return zlib.crc32(inspect.getsource(method).encode())
    except (OSError, TypeError):
        return getattr(method, "__qualname__", type(method).__qualname__)


def claim(
    folder: Path, seed: int, scenarios: Mapping[str, Scenario], methods: Mapping[str, Method]
) -> None:
    """Start a study here, or check that the one already here means the same by each name."""
    plan = {"seed": seed} | {f"method {name}": _describe(m) for name, m in methods.items()}
    for name, scenario in scenarios.items():
        sample = scenario.sample(40, 0.5, np.random.default_rng(0))
        plan[f"scenario {name}"] = f"{sample.lam.sum():.10g} {sample.exposure.sum():.10g}"
    saved = {}
    if (folder / _PLAN).is_file():
        try:
            saved = json.loads((folder / _PLAN).read_text())
        except ValueError:
            raise InputError(f"{folder / _PLAN} is damaged. Use a new folder.") from None
        # A name is taken only once it has results, so a method that failed can be mended.
        used = {
            f"{kind} {r[kind]}" for r in read(folder).values() for kind in ("method", "scenario")
        }
        saved = {name: value for name, value in saved.items() if name in used or name == "seed"}
    elif folder.exists() and (not folder.is_dir() or any(folder.glob("[!.]*"))):
        raise InputError(f"{folder} holds something other than a study. Use a new folder.")
    if changed := [name for name in plan if saved.get(name, plan[name]) != plan[name]]:
        raise InputError(
            f"{folder} holds a study with another {' and '.join(changed)}. "
            "Use a new folder, or a new name for what changed."
        )
    folder.mkdir(parents=True, exist_ok=True)
    with atomic(folder / _PLAN) as path:
        path.write_text(json.dumps(saved | plan, indent=1))


def append(folder: Path, records: list[Record]) -> None:
    """Add results. They start on a new line, in case a kill left the last one unfinished."""
    with (folder / _LINES).open("a") as file:
        file.write("".join("\n" + json.dumps(record) for record in records))


def read(folder: Path) -> dict[tuple[Any, ...], Record]:
    """The finished results by ``KEY``, in an order that does not depend on their arrival."""
    if not (folder / _PLAN).is_file():
        raise InputError(f"There is no study in {folder}.")
    records = {}
    for line in (folder / _LINES).read_bytes().splitlines() if (folder / _LINES).exists() else []:
        try:
            record = json.loads(line)
        except ValueError:
            continue  # Cut short by a kill. The next run computes it again.
        records[tuple(record[name] for name in KEY)] = record
    return {key: records[key] for key in sorted(records)}
