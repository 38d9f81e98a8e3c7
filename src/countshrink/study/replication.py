"""One replication: simulate, apply each method, and score it against the truth."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.errors import InputError
from countshrink.study.methods import THRESHOLDS, Method
from countshrink.study.scenarios import Sample, Scenario, Setting

Record = dict[str, Any]


class Task(NamedTuple):
    """All that a worker needs."""

    seed: int
    setting: Setting
    replication: int
    scenario: Scenario
    methods: Mapping[str, Method]


def _column(found: Mapping[str, Any], name: str, size: int) -> Array:
    values = np.asarray(found[name] if name in found else [], dtype=float)  # noqa: SIM401
    if values.shape != (size,) or not np.isfinite(values).all():
        raise InputError(f"A method must return {name!r}, with a finite value for each unit.")
    return values


def score(found: Mapping[str, Any], sample: Sample) -> dict[str, float]:
    """Each measure, keyed ``"metric/group"``. One that has no units to average is left out."""
    lam = sample.lam
    error = _column(found, "rate", len(lam)) - lam
    by_unit: dict[str, Any] = {"MSE": error**2, "MAPE": np.abs(error) / lam}
    if "rate_lower" in found or "rate_upper" in found:
        lower, upper = (_column(found, end, len(lam)) for end in ("rate_lower", "rate_upper"))
        by_unit |= {"CP": 100.0 * ((lower <= lam) & (lam <= upper)), "AL": upper - lower}
    parts = {}
    for metric, values in by_unit.items():
        parts[f"{metric}/ordinary"] = values[~sample.outlier]
        parts[f"{metric}/outlier"] = values[sample.outlier]
    for threshold in THRESHOLDS:
        if (name := f"above_{threshold}") in found:
            flags = _column(found, name, len(lam)) != 0
            true = lam > threshold
            for metric, false in (("FDR", ~true), ("FDR_below", lam < threshold)):
                parts[f"{metric}/{name}"] = 100.0 * false[flags] if flags.any() else np.zeros(1)
            parts[f"power/{name}"] = 100.0 * flags[true]
            parts[f"outliers_found/{name}"] = 100.0 * flags[sample.outlier]
    return {key: float(values.mean()) for key, values in parts.items() if len(values)}


def replicate(task: Task) -> list[Record]:
    """A record for each method. All of them see the same data."""
    seed, setting, replication, scenario, methods = task
    sample = scenario.sample(setting.m, setting.omega, setting.stream(seed, replication, ""))
    records = []
    for name, method in methods.items():
        start = time.process_time()
        rng = setting.stream(seed, replication, name)
        where = f"Method {name}, in replication {replication} of {setting}"
        try:
            found = method(sample.y.copy(), sample.exposure.copy(), rng)
            if not hasattr(found, "keys"):
                raise InputError("A method must return a dict or a frame with 'rate'.")
            scores = score(found, sample)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        except Exception as error:
            error.add_note(where)
            raise
        records.append(
            setting._asdict()
            | {"replication": replication, "method": name, "scores": scores}
            | {"seconds": time.process_time() - start, "troubled": bool(found.get("troubled"))}
        )
    return records
